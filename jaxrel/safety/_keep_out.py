"""The zone that the deputy must stay out of."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import (
    Field,
    Numbers,
    Scalar,
    Vector3,
    Vector6,
    as_float64,
    as_shape,
    as_vectors,
    require,
    safe_norm,
)
from ..orbits._internal import dot
from ._region import AbstractRegion


class KeepOut(AbstractRegion):
    """A sphere, or an ellipsoid whose axes are the chief's R, T and N.

    Args:
        size: The radius in metres, or three semi-axes. An infinite one makes a tube:
            `[r, inf, r]` asks for a separation r across the flight direction.
        centre: (3,) in the chief's frame, m. By default the chief itself.

    Examples:
        >>> float(safety.KeepOut([50, 200, 50]).clearance([0, 300, 0]))
        1.5
    """

    size: Field
    centre: Field | None

    def __init__(self, size: Numbers, centre: Numbers | None = None) -> None:
        size = as_float64(size, "size")
        if size.shape not in ((), (3,)):
            raise ValueError(f"`size` must be one number or three, but has shape {size.shape}.")
        require(
            lambda size: (size > 0).all() & np.isfinite(size).any(),
            "`size` must be positive, in metres, and finite along some axis.",
            size,
        )
        self.size = size.copy()
        self.centre = None if centre is None else as_shape(centre, "centre", (3,))

    def clearance(self, position: Numbers) -> Float[Array, "..."]:
        """The factor by which the zone would have to be scaled to reach a point.

        It is below 1 inside the zone. For a sphere it is the distance in radii.

        Args:
            position: (..., 3) in the chief's RTN frame, m.
        """
        position = as_vectors(position, "position", 3)
        scale, centre = (jnp.broadcast_to(each, position.shape) for each in stretch_of(self))
        return safe_norm((position - centre) * scale)

    def margin(self, t: Numbers, rtn: Numbers) -> Scalar:
        """The clearance less 1, times the shortest semi-axis, m. For a sphere it is the distance
        from the surface.

        Args:
            t: Seconds, which it ignores.
            rtn: (6,) in the chief's frame, m and m/s.
        """
        return self._from_searched(self._searched(t, jnp.asarray(as_shape(rtn, "rtn", (6,)))))

    def _searched(self, t: Numbers, rtn: Vector6) -> Scalar:
        scale, centre = stretch_of(self)
        return dot(*2 * [(rtn[:3] - centre) * scale])

    def _from_searched(self, value: Array) -> Array:
        return (safe_root(value) - 1) * jnp.min(self.size)


def safe_root(square: Array) -> Array:
    """With a derivative of zero at zero."""
    return jnp.where(square == 0, 0.0, jnp.sqrt(jnp.where(square == 0, 1.0, square)))


def stretch_of(zone: KeepOut) -> tuple[Vector3, Vector3]:
    """The scale and the origin in which the zone is the unit sphere."""
    return jnp.ones(3) / zone.size, jnp.zeros(3) + (0.0 if zone.centre is None else zone.centre)


def is_plain_sphere(zone: KeepOut) -> bool:
    return zone.size.ndim == 0 and zone.centre is None
