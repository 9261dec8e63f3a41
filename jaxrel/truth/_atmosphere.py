"""Models of the air's density."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Field, Numbers, as_positive, as_shape, require
from ..orbits import Body
from ..orbits._frame import Vectors, dot

_FLATTENING = 1 / 298.257
# kg/m³ at every 50 km from 150 km.
_DENSITIES = [
    *(2.076e-9, 2.541e-10, 6.073e-11, 1.916e-11, 7.014e-12, 2.803e-12, 1.184e-12, 5.215e-13),
    *(2.384e-13, 1.137e-13, 5.712e-14, 3.070e-14, 1.788e-14, 1.136e-14, 7.824e-15, 5.759e-15),
    *(4.453e-15, 3.561e-15),
]
_STANDARD = np.polynomial.Polynomial.fit(
    np.log(np.arange(150e3, 1001e3, 50e3)), np.log(_DENSITIES), 8
)


class ExponentialAtmosphere(eqx.Module):
    """Density that falls by e every `scale_height` above a sphere of the body's radius.

    One exponential fits within a scale height or two of `altitude`, so choose that near the orbit
    (near perigee, if it is eccentric). The air turns with the body.

    Args:
        density: kg/m³ at `altitude`.
        altitude: Reference altitude, m.
        scale_height: m.
    """

    density: Field
    altitude: Field
    scale_height: Field

    def __init__(self, density: Numbers, altitude: Numbers, scale_height: Numbers) -> None:
        self.density = as_shape(density, "density", ())
        self.altitude = as_shape(altitude, "altitude", ())
        self.scale_height = as_positive(scale_height, "scale_height", "metres")
        require(np.greater_equal, "`density` must not be negative.", self.density, 0.0)


class StandardAtmosphere(eqx.Module):
    """The Earth's density by the U.S. Standard Atmosphere of 1976, from 150 to 1,000 km.

    It is a smooth fit, within 1 %, in the height above the ellipsoid. Outside that range it goes
    on as a power of the height. The air turns with the Earth.

    Args:
        scale: Multiplies the density. The standard is for moderate solar activity, and over a solar
            cycle the truth is from a tenth of it to ten times.
    """

    scale: Field

    def __init__(self, scale: Numbers = 1.0) -> None:
        self.scale = as_shape(scale, "scale", ())
        require(np.greater_equal, "`scale` must not be negative.", self.scale, 0.0)


Atmosphere = ExponentialAtmosphere | StandardAtmosphere


def _standard_log_density(position: Vectors, body: Body) -> Float[Array, " lanes"]:
    squared = dot(position, position)
    height = jnp.sqrt(squared) - body.radius * (1 - _FLATTENING * position[2] ** 2 / squared)
    offset, scale = map(float, _STANDARD.mapparms())
    x = offset + scale * jnp.log(jnp.maximum(height, 1e4))
    # Past either end, the tangent there.
    inside, slopes = jnp.clip(x, -1, 1), (_STANDARD.deriv()(_STANDARD.domain) / scale).tolist()
    beyond = (x - inside) * jnp.where(x < 0, slopes[0], slopes[1])
    return (
        functools.reduce(lambda total, c: total * inside + c, _STANDARD.coef[::-1].tolist())
        + beyond
    )


def density_factors(air: Atmosphere, position: Vectors, body: Body) -> tuple[Field, Array]:
    """A constant, and the square of what multiplies it to give the density."""
    if isinstance(air, StandardAtmosphere):
        return air.scale, jnp.exp(2 * _standard_log_density(position, body))
    height = jnp.sqrt(dot(position, position)) - (body.radius + air.altitude)
    return air.density, jnp.exp(height * (-2 / air.scale_height))
