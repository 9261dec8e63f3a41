"""Relative coordinates that bend with the chief's orbit."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import (
    Field,
    Numbers,
    Scalar,
    Vector3,
    Vector6,
    as_numbers,
    as_vectors,
    broadcasting,
    require,
)


def _curvilinear_position(position: Vector3, radius: Scalar) -> Vector3:
    x, y, z = position
    in_plane = jnp.hypot(radius + x, y)
    # The difference of the two radii, in the form that does not cancel.
    height = (2 * radius * x + x * x + y * y + z * z) / (jnp.hypot(in_plane, z) + radius)
    return jnp.stack(
        [height, radius * jnp.arctan2(y, radius + x), radius * jnp.arctan2(z, in_plane)]
    )


def _rectilinear_position(position: Vector3, radius: Scalar) -> Vector3:
    height, (phase, latitude) = position[0], position[1:] / radius
    deputy_radius, cos = radius + height, jnp.cos(latitude)
    one_minus_cos = 2 * jnp.sin(latitude / 2) ** 2 + 2 * cos * jnp.sin(phase / 2) ** 2
    return jnp.stack(
        [
            height - deputy_radius * one_minus_cos,
            deputy_radius * cos * jnp.sin(phase),
            deputy_radius * jnp.sin(latitude),
        ]
    )


def curvilinear_from_rtn(rtn: Vector6, radius: Scalar, radial_speed: Scalar) -> Vector6:
    return jnp.concatenate(
        jax.jvp(_curvilinear_position, (rtn[:3], radius), (rtn[3:], radial_speed))
    )


def rtn_from_curvilinear(curvilinear: Vector6, radius: Scalar, radial_speed: Scalar) -> Vector6:
    position, velocity = curvilinear[:3], curvilinear[3:]
    return jnp.concatenate(
        jax.jvp(_rectilinear_position, (position, radius), (velocity, radial_speed))
    )


_TO_CURVILINEAR = broadcasting(curvilinear_from_rtn, "(6),(),()->(6)")
_TO_RTN = broadcasting(rtn_from_curvilinear, "(6),(),()->(6)")


def _as_radius(radius: Numbers, radial_speed: Numbers) -> tuple[Field, Field]:
    radius = as_numbers(radius, "radius", absolute=True)
    require(np.greater, "`radius` must be positive, in metres.", radius, 0.0)
    return radius, as_numbers(radial_speed, "radial_speed")


def rtn_to_curvilinear(
    rtn: Numbers, radius: Numbers, radial_speed: Numbers = 0.0
) -> Float[Array, "... 6"]:
    """Height above the chief, arcs along and across its orbit, and their rates. It is exact.

    The arcs are the deputy's longitude and latitude over the chief's plane, times `radius`. These
    are the curved coordinates that Van der Ha and Mugellesi suggest in Section VI C. It broadcasts.

    Args:
        rtn: (..., 6) in the chief's RTN frame, m and m/s.
        radius: The chief's distance from the body's centre, m.
        radial_speed: The rate of change of `radius`, m/s.

    Returns:
        (..., 6) the height and the two arcs in m, then their rates in m/s.

    Examples:
        >>> relative.rtn_to_curvilinear([0, 100e3, 0, 0, 0, 0], 7000e3)[:2].round().tolist()
        [714.0, 99993.0]
    """
    return _TO_CURVILINEAR(as_vectors(rtn, "rtn", 6), *_as_radius(radius, radial_speed))


def curvilinear_to_rtn(
    curvilinear: Numbers, radius: Numbers, radial_speed: Numbers = 0.0
) -> Float[Array, "... 6"]:
    """The inverse of `rtn_to_curvilinear`. It broadcasts.

    Args:
        curvilinear: (..., 6) the height and the arcs along and across in m, then their rates.
        radius: The chief's distance from the body's centre, m.
        radial_speed: The rate of change of `radius`, m/s.

    Returns:
        (..., 6) in the chief's RTN frame, m and m/s.
    """
    return _TO_RTN(as_vectors(curvilinear, "curvilinear", 6), *_as_radius(radius, radial_speed))
