"""The costly forces near some nominal flights, as polynomials in time and place.

Each flight is cut into short segments of equal duration. Within one, a force is a quadratic in the
offset from the flight, whose coefficients are polynomials in time. `_tabulation` makes the table.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core import Field, materialize
from ...orbits._internal import dot
from .._engine._batching import anywhere, pick_lanes
from ._terms import Lanes, PerLane

# Chosen. The degree in time of a value, of its gradient and of its Hessian, each of which matters
# less than the one before.
DEGREES = 7, 5, 3
PAIRS = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]
_NO_SEGMENT = np.iinfo(np.int32).max


class CostlyValues(NamedTuple):
    """What a force table replaces, at one time and place. Each is `None` if the forces lack it."""

    pull: Lanes | None  # the acceleration of the costly gravity fields
    air: tuple[Any, PerLane] | None  # the two factors of an atmosphere's density
    sun: Lanes | None  # the Sun's position, for radiation pressure

    @classmethod
    def from_table(cls, air_scale: Any, pull: Any, air: Any, sun: Any) -> "CostlyValues":
        factors = None if air is None else (air_scale, jnp.exp(air))
        return cls(pull and jnp.stack(pull), factors, sun and jnp.stack(sun))


class Quadratic(NamedTuple):
    """One quantity. The last axis is the power of time, which runs from -1 to 1 in a segment."""

    value: Float[Array, "*segments 8"]
    gradient: Float[Array, "*segments 3 6"]
    curvature: Float[Array, "*segments 6 4"]  # of the products in `PAIRS`


class Segment(NamedTuple):
    """One segment, or with leading axes many."""

    centre: Float[Array, "*segments 3 4"]  # a cubic near the nominal flight
    pull: tuple[Quadratic, ...] | None
    air: Quadratic | None  # the logarithm of the second factor
    sun: Float[Array, "*segments 3 2"] | None


def _polynomial(coefficients: Array, x: PerLane) -> PerLane:
    powers = [coefficients[..., k] for k in range(coefficients.shape[-1])]
    return functools.reduce(lambda total, each: total * x + each, powers[::-1])


def _rows(polynomials: Array, x: PerLane) -> list[PerLane]:
    return [_polynomial(polynomials[..., k, :], x) for k in range(polynomials.shape[-2])]


def _quadratic_at(quadratic: Quadratic, x: PerLane, offset: list[PerLane]) -> PerLane:
    slopes = _rows(quadratic.gradient, x)
    for (i, j), curvature in zip(PAIRS, _rows(quadratic.curvature, x), strict=True):
        slopes[i] += curvature * offset[j]
    return _polynomial(quadratic.value, x) + sum(map(jnp.multiply, slopes, offset))


def centre_at(centre: Array, x: PerLane) -> Lanes:
    return jnp.stack(_rows(centre, x))


def evaluate(segment: Segment, x: PerLane, offset: list[PerLane]) -> tuple[Any, Any, Any]:
    """The components of the pull, the logarithm for the air, and the components of the Sun."""
    return (
        segment.pull and [_quadratic_at(each, x, offset) for each in segment.pull],
        segment.air and _quadratic_at(segment.air, x, offset),
        None if segment.sun is None else _rows(segment.sun, x),
    )


class ForceTable(NamedTuple):
    """Times are those that the terms see."""

    segments: Segment  # leading axes (paths, segments)
    start: Field
    duration: Field  # of a segment
    air_scale: Field | None  # the first factor of the density
    # How far a craft may be from each path, along it and across it, for the table to be true, m.
    reach: Float[Array, "paths 2"]

    def look_up(self, t: PerLane, position: Lanes, path: Int[Array, " lanes"]) -> CostlyValues:
        """NaN for a craft that is beyond the table's reach, which makes its flight fail.

        Lanes keep nearly in step. So a pass takes all that share a segment, whose coefficients
        are then plain numbers, and there are seldom more than two passes.
        """
        count = self.segments.centre.shape[1]
        place = (t - self.start) * (1 / self.duration)
        number = jnp.floor(jax.lax.stop_gradient(place))
        key = path.astype(np.int32) * count + number.astype(np.int32)
        key = jnp.where((number >= 0) & (number < count), key, _NO_SEGMENT)
        x, key = materialize((2 * (place - number) - 1, key))

        def evaluate_earliest(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            earliest, key, found = carry
            row, column = (
                jax.lax.div(earliest, np.int32(count)),
                jax.lax.rem(earliest, np.int32(count)),
            )
            segment = materialize(jax.tree.map(lambda leaf: leaf[row, column], self.segments))
            offset = materialize(list(map(jnp.subtract, position, _rows(segment.centre, x))))
            is_due = key == earliest
            is_in_reach = materialize(is_due & _is_within(segment, self.reach[row], offset))
            found = materialize(pick_lanes(is_in_reach, evaluate(segment, x, offset), found))
            key = jnp.where(is_due, _NO_SEGMENT, key)
            return _least(key), key, found

        # Made from the position, these have its tangents, which spares JAX a second trace.
        nothing, (_, pull, air, sun) = np.nan + 0 * position[0] + 0 * x, self.segments
        blank = pull and [nothing] * 3, air and nothing, None if sun is None else [nothing] * 3
        found = jax.lax.while_loop(
            lambda carry: anywhere(carry[0][None] < _NO_SEGMENT),
            evaluate_earliest,
            (_least(key), key, blank),
        )[2]
        return CostlyValues.from_table(self.air_scale, *found)


@jax.custom_jvp
def is_differentiated(tree: Any) -> Any:
    """True if a derivative of any order is being taken in any of its leaves."""
    return jnp.asarray(False)


is_differentiated.defjvp(lambda *_: (jnp.asarray(True), np.zeros((), jax.dtypes.float0)))


def _least(values: Array) -> Array:
    """XLA vectorises the least of some arrays, but not the least of one."""
    if len(values) % 16 == 0:
        values = materialize(functools.reduce(jnp.minimum, jnp.split(values, 16)))
    return jnp.min(values)


def _is_within(segment: Segment, reach: Array, offset: list[PerLane]) -> Array:
    heading = segment.centre[:, 1]
    along = sum(map(jnp.multiply, heading, offset)) ** 2 * (1 / dot(heading, heading))
    across = sum(each * each for each in offset) - along
    return along * reach[1] ** 2 + across * reach[0] ** 2 < (reach[0] * reach[1]) ** 2
