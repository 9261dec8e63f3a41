"""The least value of any function along a path that was saved panel by panel.

A grid over each panel brackets its deepest dips, and golden-section search closes in on each. That
needs no derivative, so a kink does no harm. The lowest panels are then searched again, on a finer
grid that crowds about the best point, where a fast pass may hide a second dip.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import polynomial

from .._core import Scalar, materialize
from ._panels import DEGREE, NODES, by_panel, powers_of

Margin = Callable[[Scalar, Float[Array, " components"]], Scalar]
Shares = Float[Array, "_points *lanes"]

_GOLDEN = (np.sqrt(5) - 1) / 2
_TO_POWERS_WITHOUT_LAST = np.linalg.inv(polynomial.polyvander(NODES[:-1], DEGREE - 1))
_PANELS_SEARCHED_AGAIN = 2
# As a share of a panel: wider than the last bracket, so the two sides of a kink are this far off.
_ASIDE = 2e-8


class _Effort(NamedTuple):
    cells: int
    dips: int
    sections: int


# In a panel of half a low orbit, the last brackets are 2 ms and 3 µs long.
_FIRST, _SECOND = _Effort(32, 3, 24), _Effort(128, 6, 36)


class _Pieces(NamedTuple):
    """The part of each panel that counts, from `low` to `high` in the panel's own -1 to 1."""

    powers: Float[Array, "13 components *lanes"]
    low: Float[Array, "*lanes"]
    high: Float[Array, "*lanes"]
    start: Float[Array, "*lanes"]
    end: Float[Array, "*lanes"]

    def times(self, shares: Shares) -> Shares:
        return self.start[None] * (1 - shares) + self.end[None] * shares

    def margins(self, margin: Margin, shares: Shares) -> Shares:
        x = self.low[None] + (self.high - self.low)[None] * shares
        point = self.powers[-1][:, None]
        for power in self.powers[-2::-1]:
            point = point * x[None] + power[:, None]
        for _ in range(shares.ndim):
            margin = jax.vmap(margin, (0, 1))
        return jnp.asarray(margin(self.times(shares), materialize(point)), float)


class LeastMargin(NamedTuple):
    least: Float[Array, " flights"]
    time: Float[Array, " flights"]


def _powers_with_jumps(values: Array, continuous: int) -> Array:
    """A panel's last node holds the state after any impulse there, so what jumps omits it."""
    smooth, jumping = powers_of(values[:, :continuous]), values[:-1, continuous:]
    jumping = jnp.tensordot(_TO_POWERS_WITHOUT_LAST, jumping - jumping[:1], 1)
    jumping = jnp.concatenate([jumping, 0 * jumping[:1]]).at[0].add(values[0, continuous:])
    return jnp.concatenate([smooth, jumping], axis=1)


def _pieces_within(
    values: Array, times: Array, start: Any, end: Any, continuous: int
) -> tuple[_Pieces, Bool[Array, "flights panels"]]:
    values, edges = by_panel(jnp.moveaxis(values, 2, 0)), times[:, ::DEGREE]
    if values.shape[1] > continuous:
        # A last panel of no length holds the state after an impulse at the very end.
        last = jnp.broadcast_to(values[-1:, ..., -1:], (*values.shape[:-1], 1))
        values = jnp.concatenate([values, last], axis=-1)
        edges = jnp.concatenate([edges, edges[:, -1:]], axis=1)
        powers = _powers_with_jumps(values, continuous)
    else:
        powers = powers_of(values)
    left, right = edges[:, :-1], edges[:, 1:]
    # Of a panel that ends at `start`, only the state before an impulse there would be left.
    is_behind = (right < start) | (
        (right == start) & (left < right) & (values.shape[1] > continuous)
    )
    counts = ~is_behind & (left <= end) & (start <= end)
    first = jnp.where(counts & (start > left), start, left)
    final = jnp.where(counts & (end < right), end, right)
    half = jnp.where(right > left, right - left, 2.0) / 2
    return _Pieces(
        powers, (first - left) / half - 1, 1 - (right - final) / half, first, final
    ), counts


def _lowest(values: Array, shares: Array) -> tuple[Array, Array]:
    """Along the first axis. A NaN wins."""
    is_least = (values == values.min(axis=0, keepdims=True)) | jnp.isnan(values)
    return values.min(axis=0), jnp.where(is_least, shares, 1.0).min(axis=0)


def _bracket_dips(values: Shares, grid: Shares, count: int) -> tuple[Shares, Shares]:
    """The grid's points on each side of the dips that could go deepest."""
    before = jnp.concatenate([values[1:2], values[:-1]])
    after = jnp.concatenate([values[1:], values[-2:-1]])
    index = np.arange(len(values)).reshape(-1, *(1,) * (values.ndim - 1))
    is_dip = ((values < before) | (index == 0)) & (values <= after)
    # A fast pass is a narrow V, whose bottom may lie far below its lowest point on the grid.
    depths = materialize(jnp.where(is_dip, 2 * values - jnp.maximum(before, after), np.inf))
    chosen = []
    for _ in range(count):
        is_deepest = depths == depths.min(axis=0, keepdims=True)
        chosen.append(jnp.where(is_deepest, index, len(values)).min(axis=0))
        depths = jnp.where(index == chosen[-1][None], np.inf, depths)
    sides = (jnp.clip(jnp.stack(chosen) + side, 0, len(values) - 1) for side in (-1, 1))
    low, high = (jnp.take_along_axis(grid, side, axis=0, mode="clip") for side in sides)
    return low, high


def _search(
    margin: Margin, pieces: _Pieces, grid: Shares, effort: _Effort
) -> tuple[Array, Float[Array, "*lanes"]]:
    """The least margin of each piece, and the share of the piece at which it comes."""
    values = materialize(pieces.margins(margin, grid))
    low, high = _bracket_dips(values, grid, effort.dips)

    # The best point is at the golden section nearer to `near`, which may be either end.
    def section(_: Array, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        near, far, least = bracket
        best, tried = far + _GOLDEN * (near - far), near + _GOLDEN * (far - near)
        found = materialize(pieces.margins(margin, tried))
        is_better = found <= least
        return (
            jnp.where(is_better, best, tried),
            jnp.where(is_better, far, near),
            jnp.minimum(found, least),
        )

    # Nothing is known of the first best point, so the first section only finds one.
    bracket = high + (low - high) / _GOLDEN, high, jnp.full_like(low, np.inf)
    near, far, least = jax.lax.fori_loop(0, effort.sections + 1, section, bracket)
    best = far + _GOLDEN * (near - far)
    return _lowest(jnp.concatenate([values, least]), jnp.concatenate([grid, best]))


def _take_panels(pieces: _Pieces, panels: Array) -> _Pieces:
    flights = np.arange(len(panels)).reshape(-1, *(1,) * (panels.ndim - 1))
    return jax.tree.map(lambda leaf: leaf[..., flights, panels], pieces)


def _crowded_grid(about: Array, cells: int) -> Shares:
    steps = np.linspace(0, 1, cells + 1).reshape(-1, *(1,) * about.ndim)
    roots = steps * jnp.sqrt(1 - about)[None] - (1 - steps) * jnp.sqrt(about)[None]
    return jnp.clip(about[None] + roots * abs(roots), 0, 1)


@jax.custom_jvp
def _fixed(weights: Array) -> Array:
    return weights


@_fixed.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "The least margin along a flight has first derivatives only. For second derivatives, take "
        "finite differences of the gradient."
    )


@jax.custom_jvp
def _envelope(values: Array, weights: Array) -> Array:
    """The first of the values, with the derivative of their weighted sum."""
    return values[0]


@_envelope.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _fixed(primals[0])[0], jnp.sum(primals[1] * tangents[0], axis=0)


def _margin_at_least(margin: Margin, pieces: _Pieces, share: Array) -> Array:
    """By the envelope theorem, its derivative is that at a fixed share of the piece.

    A kink moves, and stays the least. There it is the mean of the derivatives on the two sides,
    weighted so that their slopes in time cancel.
    """
    shares = jnp.clip(share[None] + np.array([[0.0], [-_ASIDE], [_ASIDE]]), 0, 1)
    values, slopes = jax.jvp(lambda x: pieces.margins(margin, x), (shares,), (1 + 0 * shares,))
    _, falling, rising = jax.lax.stop_gradient(slopes)
    is_between = (falling < 0) & (rising > 0)
    weight = rising / jnp.where(is_between, rising - falling, 1.0)
    weights = jnp.stack([~is_between, is_between * weight, is_between * (1 - weight)])
    return _envelope(values, weights)


def least_margin_by_panel(
    margin: Margin, values: Array, times: Array, start: Any, end: Any, continuous: int = 3
) -> tuple[LeastMargin, Float[Array, "flights panels"]]:
    """`least_margin`, and roughly the least of each panel, which has no derivative."""
    pieces, counts = _pieces_within(values, times, start, end, continuous)
    fixed = materialize(jax.lax.stop_gradient(pieces))

    def value_only(t: Array, components: Array) -> Array:
        return jax.lax.stop_gradient(margin(t, components))

    grid = jnp.zeros((1, *counts.shape)) + np.linspace(0, 1, _FIRST.cells + 1)[:, None, None]
    rough, shares = _search(value_only, fixed, grid, _FIRST)
    rough = jnp.where(counts, rough, np.inf)

    flights, ranked, panels = np.arange(len(counts)), rough, []
    for _ in range(_PANELS_SEARCHED_AGAIN):
        panels.append(jnp.argmin(ranked, axis=1))
        ranked = jnp.where(np.arange(counts.shape[1])[None] == panels[-1][:, None], np.inf, ranked)
    panels = jnp.stack(panels, axis=1)
    first = rough[flights[:, None], panels], shares[flights[:, None], panels]
    grid = _crowded_grid(first[1], _SECOND.cells)
    second = _search(value_only, _take_panels(fixed, panels), grid, _SECOND)
    least, shares = _lowest(*map(jnp.stack, zip(first, second, strict=True)))
    best = jnp.argmin(jnp.where(counts[flights[:, None], panels], least, np.inf), axis=1)

    piece, share = _take_panels(pieces, panels[flights, best]), shares[flights, best]
    found = _margin_at_least(margin, piece, share)
    found = jnp.where(jnp.isnan(least[flights, best]), np.nan, found)
    time, applies = jax.lax.stop_gradient(piece.times(share[None])[0]), counts.any(axis=1)
    return LeastMargin(jnp.where(applies, found, np.inf), jnp.where(applies, time, np.nan)), rough


def least_margin(
    margin: Margin,
    values: Float[Array, "flights times components"],
    times: Float[Array, "flights times"],
    start: Any,
    end: Any,
    *,
    continuous: int = 3,
) -> LeastMargin:
    """The least `margin(t, components)` of each flight for start <= t <= end, and its time.

    `values` were saved at the `times` of `node_times`. Their first `continuous` components are
    positions, and the rest may jump at an impulse. Both sides of a jump count, but at `start` only
    the state after it does.

    The least has first derivatives, in all the arguments and in whatever `margin` closes over. The
    time has none. If no part of the flight counts, the least is infinite and the time is NaN.
    """
    return least_margin_by_panel(margin, values, times, start, end, continuous)[0]
