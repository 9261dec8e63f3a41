"""The corridor that the deputy must stay inside."""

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
)
from ._keep_out import safe_root
from ._region import AbstractRegion


class Cone(AbstractRegion):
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

    def margin(self, t: Numbers, rtn: Numbers | None = None) -> Float[Array, "..."]:
        """The distance to the cone's wall, m: positive inside and negative outside.

        With `within` it is the greater of that and the distance beyond that range. So it is
        positive wherever the deputy may be, and continuous.

        Args:
            t: Seconds, which it ignores. So it may be left out, for positions alone: (..., 3), m.
            rtn: (..., 6) in the chief's frame, m and m/s.
        """
        given = as_vectors(t, "position", 3) if rtn is None else as_vectors(rtn, "rtn", 6)
        (x, y, z, *_), (a, b, c) = jnp.moveaxis(given, -1, 0), self.axis
        along = a * x + b * y + c * z
        across = safe_root((b * z - c * y) ** 2 + (c * x - a * z) ** 2 + (a * y - b * x) ** 2)
        sin, cos = jnp.sin(self.half_angle), jnp.cos(self.half_angle)
        distance, is_apex_nearest = safe_root(x**2 + y**2 + z**2), along * cos + across * sin < 0
        margin = jnp.where(is_apex_nearest, -distance, along * sin - across * cos)
        return margin if self.within is None else jnp.maximum(margin, distance - self.within)
