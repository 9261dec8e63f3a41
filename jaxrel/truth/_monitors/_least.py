"""The least value of any function of time over a span, and the first time that it is negative.

The span is taken window by window. A window shrinks until nine samples resolve the function, or
show that it stays above the least so far. Golden-section search then closes in on each dip that
could go lower. That needs no derivative, so a kink or a jump does no harm.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from ..._core import materialize
from .._engine._batching import Mask, anywhere, pick_lanes
from .._forces._terms import PerLane

Function = Callable[[Float[Array, "points lanes"]], Float[Array, "points lanes"]]

_NODES = -np.cos(np.pi * np.arange(9) / 8)
_TO_TAIL = np.linalg.inv(chebyshev.chebvander(_NODES, 8))[-2:]
# The second point from each end tells whether the function falls or rises from that end.
_SHARES = np.insert((_NODES + 1) / 2, [1, 8], [1e-10, 1 - 1e-10])[:, None]
# Chosen. A window is resolved if its series' tail is this share of its spread, or is rounding.
_RESOLVED, _ROUNDING = 1e-3, 1e-9
# Chosen. Samples of a fast ripple may show little of its depth. So a window that is not resolved is
# passed over only if it is this many spreads above the least.
_CLEAR = 3.0
# Chosen, in seconds. A kink is never resolved, so windows stop shrinking at the first.
_SHORTEST_WINDOW, _SHORTEST_BRACKET = 1.0, 1e-9
# Chosen. A dip is found once it can go no lower than by this share of its value.
_PRECISION = 1e-8
_GOLDEN = (3 - np.sqrt(5)) / 2


class Lowest(NamedTuple):
    """The lowest point so far. A NaN stays."""

    value: PerLane
    time: PerLane
    width: PerLane  # within which the dip's true bottom lies, s. Zero for a point on no dip

    def lowered(self, other: "Lowest", counts: Mask) -> "Lowest":
        is_lower = (other.value <= self.value) | jnp.isnan(other.value)
        return materialize(pick_lanes(counts & is_lower, other, self))


class _Bracket(NamedTuple):
    """Three times in order, of which the middle one has the least value."""

    times: tuple
    values: tuple

    def could_fall_below(self, level: Array) -> Array:
        """If the function is convex here, it stays above each side's line, produced."""
        (a, b, c), (left, least, right) = self
        bound = least - level + _PRECISION * abs(least)
        falls = (left - least) * (c - b) > bound * (b - a)
        falls |= (right - least) * (b - a) > bound * (c - b)
        return falls & (c - a > _SHORTEST_BRACKET + 1e-15 * abs(b))

    def vertex(self) -> PerLane:
        (a, b, c), (left, least, right) = self
        behind, ahead = (b - a) * (right - least), (c - b) * (left - least)
        shift = ((c - b) * ahead - (b - a) * behind) / (2 * (ahead + behind))
        return b + jnp.where(jnp.isfinite(shift), shift, 0.0)

    def section(self) -> PerLane:
        a, b, c = self.times
        return b + _GOLDEN * jnp.where(c - b > b - a, c - b, a - b)

    def with_point(self, time: PerLane, value: PerLane) -> "_Bracket":
        is_later, is_lower = time > self.times[1], ~(value >= self.values[1])

        def narrow(old: tuple, new: PerLane) -> tuple:
            a, b, c = old
            edge = jnp.where(is_lower, b, new)
            moves_left = is_later == is_lower
            middle = jnp.where(is_lower, new, b)
            return jnp.where(moves_left, edge, a), middle, jnp.where(moves_left, c, edge)

        return _Bracket(narrow(self.times, time), narrow(self.values, value))


def _close_in(function: Function, bracket: _Bracket, going: Mask, lowest: Lowest) -> Lowest:
    """The last trial is the vertex of a parabola, which makes the time of a smooth dip exact."""

    def narrow(carry: tuple[_Bracket, Mask]) -> tuple[_Bracket, Mask]:
        bracket, going = carry
        is_open = materialize(
            bracket.could_fall_below(jnp.minimum(lowest.value, bracket.values[1]))
        )
        time = materialize(jnp.where(is_open, bracket.section(), bracket.vertex()))
        narrowed = bracket.with_point(time, materialize(function(time[None])[0]))
        return pick_lanes(going, narrowed, bracket), going & is_open

    (a, b, c), values = jax.lax.while_loop(lambda x: anywhere(x[1]), narrow, (bracket, going))[0]
    return lowest.lowered(Lowest(values[1], b, c - a), going)


def _search_dips(
    function: Function, times: Array, values: Array, wanted: Mask, lowest: Lowest
) -> Lowest:
    thirds = slice(None, -2), slice(1, -1), slice(2, None)
    all_three = _Bracket(*(tuple(each[third] for third in thirds) for each in (times, values)))
    left, middle, right = all_three.values
    is_dip = wanted[None] & (middle < left) & (middle <= right)
    is_dip = materialize(is_dip & all_three.could_fall_below(lowest.value[None]))

    def first_dip(after: PerLane) -> PerLane:
        places = [jnp.where(row & (after < k), k, np.inf) for k, row in enumerate(is_dip)]
        return materialize(functools.reduce(jnp.minimum, places))

    def search(carry: tuple[PerLane, Lowest]) -> tuple[PerLane, Lowest]:
        place, lowest = carry

        def row(rows: Array) -> PerLane:
            return functools.reduce(
                lambda found, k: jnp.where(place == k, rows[k], found), range(1, len(rows)), rows[0]
            )

        bracket = materialize(jax.tree.map(row, all_three))
        return first_dip(place), _close_in(function, bracket, place < np.inf, lowest)

    start = first_dip(0 * times[0] - 1), lowest
    return jax.lax.while_loop(lambda carry: anywhere(carry[0] < np.inf), search, start)[1]


def least_within(
    function: Function, start: PerLane, end: PerLane, wanted: Mask, lowest: Lowest, longest: Any
) -> Lowest:
    """`lowest`, or any lower point from the `start` to the `end`. No window is over `longest`."""

    def next_window(carry: tuple[PerLane, PerLane, Mask, Lowest]) -> tuple:
        since, length, going, lowest = carry
        until = materialize(jnp.where(since + 1.01 * length >= end, end, since + length))
        times = materialize(since[None] * (1 - _SHARES) + until[None] * _SHARES)
        values = materialize(function(times))
        least, most = (functools.reduce(each, values) for each in (jnp.minimum, jnp.maximum))
        least, when = materialize(least), times[-1]
        for time, value in zip(times[-2::-1], values[-2::-1], strict=True):
            when = jnp.where(value == least, time, when)
        lowest = lowest.lowered(Lowest(least, when, 0 * when), going & (least != lowest.value))

        at_nodes = [values[k] for k in (0, *range(2, 9), 10)]
        tail = sum(abs(sum(map(jnp.multiply, row, at_nodes))) for row in _TO_TAIL)
        is_rough = tail > _RESOLVED * (most - least) + _ROUNDING * (1 + abs(least))
        is_rough &= (least - _CLEAR * (most - least) < lowest.value) & (
            until - since > _SHORTEST_WINDOW
        )
        is_rough = materialize(is_rough)
        lowest = _search_dips(function, times, values, going & ~is_rough, lowest)
        length = jnp.minimum((until - since) * jnp.where(is_rough, 0.25, 2.0), longest)
        return jnp.where(is_rough, since, until), length, going & (is_rough | (until < end)), lowest

    first = start, jnp.minimum(end - start, longest), wanted, lowest
    return jax.lax.while_loop(lambda carry: anywhere(carry[2]), next_window, first)[3]


def first_crossing(
    function: Function, start: PerLane, end: PerLane, wanted: Mask, longest: Any
) -> tuple[PerLane, Mask]:
    """The last time before the function is first negative, and whether there is one."""

    def halve(bounds: tuple[PerLane, PerLane]) -> tuple[PerLane, PerLane]:
        low, high = bounds
        middle = materialize(jnp.where(is_wide(bounds), (low + high) / 2, low))
        is_negative = (function(middle[None])[0] < 0) & (middle > low)
        return jnp.where(is_negative, low, middle), jnp.where(is_negative, middle, high)

    def is_wide(bounds: tuple[PerLane, PerLane]) -> Mask:
        return bounds[1] - bounds[0] > _SHORTEST_BRACKET + 1e-15 * abs(bounds[1])

    # Bisection finds some crossing before the lowest point. What is left may hold an earlier one.
    def look_earlier(carry: tuple[PerLane, Mask, Mask]) -> tuple[PerLane, Mask, Mask]:
        end, going, crosses = carry
        found = least_within(function, start, end, going, Lowest(0 * end, end, 0 * end), longest)
        going &= found.value < 0
        bounds = start, jnp.where(going, found.time, start)
        low = jax.lax.while_loop(lambda each: anywhere(is_wide(each)), halve, bounds)[0]
        return jnp.where(going, low, end), going & (start < low) & (low < end), crosses | going

    first = end, wanted, jnp.zeros_like(wanted)
    end, _, crosses = jax.lax.while_loop(lambda carry: anywhere(carry[1]), look_earlier, first)
    return end, crosses
