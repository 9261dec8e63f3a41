"""The corridor that the deputy must stay inside."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import (
    Field,
    Numbers,
    as_positive,
    as_shape,
    as_vectors,
    is_concrete,
    require,
    require_type,
)


class Cone(eqx.Module):
    """An approach corridor: a circular cone, fixed in the chief's RTN frame, with its apex there.

    Args:
        axis: (3,) from the chief along the middle of the cone, of any length. `[0, -1, 0]` is an
            approach along the V-bar from behind.
        half_angle: From the axis to the wall, in radians, and at most a right angle.
        start: The cone applies from this time, s.
        end: The cone applies until this time, s. By default, to the end of the problem or flight.
        within: The cone applies only within this range of the chief, m. By default, at any range.

    Examples:
        >>> cone = safety.Cone([0, -1, 0], jnp.radians(30))
        >>> cone.margin([[0, -100, 0], [0, 20, 0]]).round(6).tolist()
        [50.0, -20.0]
    """

    axis: Field
    half_angle: Field
    start: Field
    end: Field | None
    within: Field | None

    def __init__(
        self,
        axis: Numbers,
        half_angle: Numbers,
        *,
        start: Numbers = 0.0,
        end: Numbers | None = None,
        within: Numbers | None = None,
    ) -> None:
        axis = as_shape(axis, "axis", (3,))
        require(np.any, "`axis` must not be zero. Give the direction from the chief.", axis)
        # Scaling first keeps the square of a very short or long axis in range.
        axis = axis / abs(axis).max()
        self.axis = axis / (np if is_concrete(axis) else jnp).sqrt((axis**2).sum())
        self.half_angle = as_shape(half_angle, "half_angle", ())
        require(
            lambda angle: (angle > 0) & (angle <= np.pi / 2),
            "`half_angle` must be above 0 and at most π/2. It is in radians.",
            self.half_angle,
        )
        self.start = as_shape(start, "start", ())
        require(np.greater_equal, "`start` must not be negative.", self.start, 0.0)
        self.end = None if end is None else as_shape(end, "end", ())
        if self.end is not None:
            require(np.greater_equal, "`end` must not be before `start`.", self.end, self.start)
        self.within = None if within is None else as_positive(within, "within", "metres")

    def margin(self, position: Numbers) -> Float[Array, "..."]:
        """The distance to the cone's wall, m: positive inside and negative outside.

        With `within` it is the greater of that and the distance beyond that range. So it is
        positive wherever the deputy may be, and continuous. It takes no account of the time.

        Args:
            position: (..., 3) in the chief's RTN frame, m.
        """
        position = jnp.asarray(as_vectors(position, "position", 3))
        return cone_margin(self, jnp.moveaxis(position, -1, 0))


def _length(x: Array, y: Array, z: Array) -> Array:
    """As `safe_norm`, but XLA vectorises it, since the components stay apart."""
    square = x * x + y * y + z * z
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))


def cone_margin(cone: Cone, position: Float[Array, "3 ..."]) -> Float[Array, "..."]:
    """`Cone.margin`, with the components first."""
    (x, y, z), (a, b, c) = position, cone.axis
    along, across = a * x + b * y + c * z, _length(b * z - c * y, c * x - a * z, a * y - b * x)
    sin, cos, distance = jnp.sin(cone.half_angle), jnp.cos(cone.half_angle), _length(x, y, z)
    is_apex_nearest = along * cos + across * sin < 0
    margin = jnp.where(is_apex_nearest, -distance, along * sin - across * cos)
    return margin if cone.within is None else jnp.maximum(margin, distance - cone.within)


def cone_for_flight(cone: Cone | None, default_end: Field, watched: Field) -> Cone | None:
    """The cone with an `end`, for a flight that is watched for so many seconds."""
    require_type(cone, "cone", Cone, type(None))
    if cone is None:
        return None
    end = default_end if cone.end is None else cone.end
    require(
        lambda start, end, watched: start <= np.minimum(end, watched),
        "The cone's `start` is after the flight's end, so it would never apply. Make it earlier.",
        *(cone.start, end, watched),
    )
    return eqx.tree_at(lambda each: each.end, cone, end, is_leaf=lambda leaf: leaf is None)
