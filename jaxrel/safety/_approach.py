"""The nearest point of a path that was saved panel by panel."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import chebyshev

from .._cache import cached_jit
from .._core import AbstractOutcome, Status, StatusItem, fail, nan_unless, safe_norm, succeeded
from ..orbits._internal import dot, onto_axes, rtn_axes
from ..truth._internal import STAND_IN, Paths, chunk_size
from ._cone import Cone, cone_margin
from ._keep_out import KeepOut, is_plain_sphere, stretch_of
from ._least import LeastMargin, least_margin_by_panel
from ._panels import DEGREE, NODES, by_panel, powers_of

# The last two terms of the series, each about as large as all that is left out.
_TO_TAIL = np.linalg.inv(chebyshev.chebvander(NODES, DEGREE))[-2:] * np.array([[0.25], [1.0]])
_NEWTON_STEPS = 5
# A path is unresolved if its error is over this many metres, and this fraction of the distance.
_FLOOR, _SHARE = 1e-3, 1e-4

Values = Float[Array, "13 3 pairs panels"]


class Approach(AbstractOutcome):
    """The closest approach of a flight, or of each of many. NaN for a flight that failed.

    Attributes:
        distance: The least distance between the two craft, m.
        time: The time of closest approach, s.
        position: (3,) the deputy in the chief's RTN frame then, m.
        clearance: The least `KeepOut.clearance`, which is below 1 if the zone is entered. For an
            ellipsoid it comes at another time. `None` with no zone.
        error: The estimated interpolation error in those, beyond the truth model's own, m.
        status: A `Status`. See also `.ok` and `.message`.
        cone_margin: The least `Cone.margin` while the cone applies, m. It is negative if the deputy
            leaves the cone. `None` with no cone.
        cone_time: The time of `cone_margin`, s. It has no derivative.
        separation: The least `radial_normal_separation` of the mean elements, m. `None` unless a
            dispersion is asked for it.
    """

    distance: Float[Array, "*flights"]
    time: Float[Array, "*flights"]
    position: Float[Array, "*flights 3"]
    clearance: Float[Array, "*flights"] | None
    error: Float[Array, "*flights"]
    status: StatusItem
    cone_margin: Float[Array, "*flights"] | None = None
    cone_time: Float[Array, "*flights"] | None = None
    separation: Float[Array, "*flights"] | None = None

    @property
    def entered(self) -> Bool[Array, "..."]:
        """True for each flight that entered the zone. One that failed counts as false."""
        if self.clearance is None:
            raise ValueError("There is no zone to enter. Pass `keep_out`.")
        return self.clearance < 1

    @property
    def left_cone(self) -> Bool[Array, "..."]:
        """True for each flight that left the cone. One that failed counts as false."""
        if self.cone_margin is None:
            raise ValueError("There is no cone to leave. Pass `cone`.")
        return self.cone_margin < 0


class _Nearest(NamedTuple):
    point: Float[Array, "3 pairs"]
    time: Float[Array, " pairs"]
    error_estimate: Float[Array, " pairs"]


def allowed_error(distance: Array) -> Array:
    return jnp.maximum(_FLOOR, _SHARE * distance)


def nearest_shares(starts: Any, chords: Any) -> Any:
    """How far along each of (N, 3) chords it is nearest to the origin, in NumPy or JAX."""
    return (-(starts * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-30)).clip(0, 1)


def _at(powers: Array, x: Array) -> tuple[Array, Array, Array]:
    """The point, and half the first two derivatives of its squared length."""
    point, slope, bend = powers[-1], 0.0, 0.0
    for power in powers[-2::-1]:
        bend, slope, point = bend * x + slope, slope * x + point, point * x + power
    slope, bend = jnp.asarray(slope), jnp.asarray(bend)
    return point, dot(point, slope), dot(slope, slope) + 2 * dot(point, bend)


def _search(values: Values) -> tuple[Float[Array, "2 pairs panels"], Array]:
    """Where each half of each panel is nearest, and the squared distance there.

    Distance peaks twice an orbit, so a half holds one dip, beside its nearest node.
    """
    squares, half = dot(*2 * [jnp.moveaxis(values, 1, 0)]), DEGREE // 2
    halves = jnp.stack([squares[: half + 1], squares[half:]], axis=1)
    node = jnp.argmin(halves, axis=0) + np.array([0, half])[:, None, None]
    low, x, high = (jnp.asarray(NODES)[jnp.clip(node + k, 0, DEGREE)] for k in (-1, 0, 1))
    powers = powers_of(values)[:, :, None]

    # The derivatives ride in the carry so that XLA works them out once, and not at each use.
    def newton(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, x, high, slope, bend = carry
        low, high = jnp.where(slope < 0, x, low), jnp.where(slope > 0, x, high)
        aim = x - slope / jnp.where(bend > 0, bend, 1.0)
        usable = ((bend > 0) | (slope == 0)) & (aim >= low) & (aim <= high)
        x = jnp.where(usable, aim, (low + high) / 2)
        return low, x, high, *_at(powers, x[None])[1:]

    found = jax.lax.fori_loop(0, _NEWTON_STEPS + 1, newton, (low, x, high, 0 * x, 0 * x))[1]
    point = _at(powers, found[None])[0]
    better = dot(point, point) < halves.min(axis=0)
    return jnp.where(better, found, x), jnp.minimum(dot(point, point), halves.min(axis=0))


def nearest_point(values: Values, edges: Float[Array, "pairs edges"], tails: Array) -> _Nearest:
    places, squares = _search(jax.lax.stop_gradient(values))
    least, places = squares.min(axis=0), jnp.where(squares[1] < squares[0], places[1], places[0])
    pair, panel = np.arange(len(edges)), jnp.argmin(least, axis=1)
    x, powers = places[pair, panel], powers_of(values[:, :, pair, panel])

    # One Newton step that goes nowhere gives an inner minimum its implicit derivative.
    _, slope, bend = _at(powers, x[None])
    free = (jnp.abs(x) < 1) & (bend > 0)
    step = jnp.where(free, slope / jnp.where(free, bend, 1.0), 0.0)
    x -= step - jax.lax.stop_gradient(step)
    time = (edges[pair, panel] * (1 - x) + edges[pair, panel + 1] * (1 + x)) / 2

    lengths = jnp.sqrt(least)
    error_estimate = jnp.max(tails - (lengths - lengths.min(axis=1, keepdims=True)), axis=1)
    return _Nearest(_at(powers, x[None])[0], time, error_estimate)


def _positions(paths: Paths) -> Float[Array, "3 pairs times"]:
    ok = succeeded(paths.status)
    chiefs = jnp.moveaxis(jnp.where(ok[:, None, None], paths.chiefs, STAND_IN[None, None]), 2, 0)
    offsets = jnp.moveaxis(paths.deputies[..., :3], 2, 0) - chiefs[:3]
    return onto_axes(offsets, rtn_axes(chiefs[:3], chiefs[3:]))


def panel_values(paths: Paths) -> Values:
    """Each deputy's position in its chief's frame, at the nodes of each panel."""
    return by_panel(_positions(paths))


def truncation_errors(values: Values) -> Float[Array, "3 pairs panels"]:
    return jnp.abs(jnp.tensordot(_TO_TAIL, jax.lax.stop_gradient(values), 1)).sum(axis=0)


def _against_cone(
    cone: Cone, positions: Array, times: Array, tails: Array
) -> tuple[LeastMargin, Array, Array]:
    """The least margin, its estimated error, and whether that is too large for the range."""
    found, of_panels = least_margin_by_panel(
        lambda _, position: cone_margin(cone, position),
        *(jnp.moveaxis(positions, 0, 2), times, cone.start, cone.end),
    )
    error_estimates = jnp.where(
        of_panels < np.inf, tails - (of_panels - of_panels.min(axis=1)[:, None]), 0
    )
    ranges = by_panel(jnp.sqrt(dot(*2 * [jax.lax.stop_gradient(positions)]))[None]).min(axis=(0, 1))
    return found, error_estimates.max(axis=1), (error_estimates > allowed_error(ranges)).any(axis=1)


def _of_group(
    paths: Paths, times: Float[Array, "pairs times"], zone: KeepOut | None, cone: Cone | None
) -> Approach:
    positions, edges = _positions(paths), times[:, ::DEGREE]
    values = by_panel(positions)
    tails = truncation_errors(values)

    tail_lengths = jnp.sqrt(dot(tails, tails))
    nearest = nearest_point(values, edges, tail_lengths)
    distance, error = safe_norm(nearest.point.T), nearest.error_estimate
    clearance, unresolved = None, error > allowed_error(distance)
    if zone is not None and is_plain_sphere(zone):
        clearance = distance / zone.size
    elif zone is not None:
        scale, centre = (each[:, None, None] for each in stretch_of(zone))
        tails = jax.lax.stop_gradient(tails * scale)
        touch = nearest_point(
            (values - centre[None]) * scale[None], edges, jnp.sqrt(dot(tails, tails))
        )
        clearance, metres = safe_norm(touch.point.T), jax.lax.stop_gradient(1 / scale.max())
        unresolved |= touch.error_estimate > jnp.maximum(_FLOOR / metres, _SHARE * clearance)
        error = jnp.maximum(error, touch.error_estimate * metres)
    in_cone = ()
    if cone is not None:
        in_cone, error_estimate, unresolved_in_cone = _against_cone(
            cone, positions, times, tail_lengths
        )
        error, unresolved = jnp.maximum(error, error_estimate), unresolved | unresolved_in_cone
    status = fail(paths.status, unresolved, Status.unresolved)
    found = Approach(distance, nearest.time, nearest.point.T, clearance, error, None, *in_cone)
    return dataclasses.replace(nan_unless(succeeded(status), found), status=status)


@cached_jit
def approach_of(
    paths: Paths, times: Float[Array, "pairs times"], zone: KeepOut | None, cone: Cone | None = None
) -> Approach:
    """`paths` has a chief for each deputy, saved at `node_times`. The cone has an `end`."""
    # Groups of this size stay in a CPU's cache.
    width = math.gcd(len(times), chunk_size() // 8)
    if width < 8 or width == len(times):
        return _of_group(paths, times, zone, cone)
    groups = jax.tree.map(lambda leaf: leaf.reshape(-1, width, *leaf.shape[1:]), (paths, times))
    found = jax.lax.map(lambda group: _of_group(group[0], group[1], zone, cone), groups)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), found)
