"""Models of the air's density."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import (
    Boxed,
    Field,
    Numbers,
    Scalar,
    Vector3,
    as_positive,
    as_shape,
    require,
    require_type,
)
from ...orbits import Body
from ...orbits._internal import Vectors, dot

_FLATTENING = 1 / 298.257
# The tables of "U.S. Standard Atmosphere, 1976" (NOAA, NASA and USAF), in m and kg/m³.
_HEIGHTS = 1e3 * np.r_[0:130:5, 130:200:10, 200:1001:50]
_DENSITIES = [
    *(1.225, 7.364e-1, 4.135e-1, 1.948e-1, 8.891e-2, 4.008e-2, 1.841e-2, 8.463e-3, 3.996e-3),
    *(1.966e-3, 1.027e-3, 5.681e-4, 3.097e-4, 1.632e-4, 8.283e-5, 3.992e-5, 1.846e-5, 8.220e-6),
    *(3.416e-6, 1.393e-6, 5.604e-7, 2.325e-7, 9.708e-8, 4.289e-8, 2.222e-8, 1.291e-8),
    *(8.152e-9, 3.831e-9, 2.076e-9, 1.233e-9, 7.815e-10, 5.194e-10, 3.581e-10),
    *(2.541e-10, 6.073e-11, 1.916e-11, 7.014e-12, 2.803e-12, 1.184e-12, 5.215e-13, 2.384e-13),
    *(1.137e-13, 5.712e-14, 3.070e-14, 1.788e-14, 1.136e-14, 7.824e-15, 5.759e-15, 4.453e-15),
    3.561e-15,
]
# The standard's temperature rises fastest from 110 to 120 km, and the profile bends most there.
_BEND_HEIGHT, _BEND_WIDTH = 110e3, 10e3
# One series, since the joins of a spline would cost a high-order integrator its order. It favours
# the heights at which an orbit can last.
_STANDARD = np.polynomial.Chebyshev.fit(
    np.arcsinh((_HEIGHTS - _BEND_HEIGHT) / _BEND_WIDTH),
    np.log(_DENSITIES),
    deg=16,
    w=np.where(_HEIGHTS < 86e3, 0.2, 1.0),
)


class AbstractAtmosphere(eqx.Module):
    """A model of the air's density, for `Drag`. Subclass it and write `density_at`.

    Its parameters are fields of any shape, and `jax.grad` can differentiate with respect to them.
    The atmosphere rotates with the body.

    Examples:
        >>> class Storm(truth.AbstractAtmosphere):
        ...     peak: float
        ...     def density_at(self, t, position, body):
        ...         height = jnp.linalg.norm(position) - body.radius
        ...         surge = 1 + self.peak * jnp.exp(-(((t - 9000) / 4000) ** 2))
        ...         return 4e-12 * surge * jnp.exp((400e3 - height) / 58e3)
        >>> forces = truth.Forces(drag=truth.Drag(Storm(3.0), 0.010, 0.012))
    """

    # Whether a table of it would cost less. Its first factor must then be one number.
    _is_costly: ClassVar[bool] = False

    @abc.abstractmethod
    def density_at(self, t: Scalar, position: Vector3, body: Body) -> Numbers:
        """The density in kg/m³, at `t` seconds from the start and an inertial position in m.

        It must be smooth in both.
        """

    def _factors(self, t: Any, position: Vectors, body: Body) -> tuple[Any, Array]:
        """For many positions: a constant, and the square of what multiplies it to give density."""

        def density(t: Scalar, position: Vector3) -> Field:
            return as_shape(self.density_at(t, position, body), "density_at(...)", ())

        found = jax.vmap(density, (0, 1))(jnp.broadcast_to(t, position.shape[1:]), position)
        return found, jnp.ones_like(found)


class _StaticAtmosphere(AbstractAtmosphere):
    """One that does not change in time, and is written for many positions at once."""

    def density_at(self, t: Numbers, position: Numbers, body: Body) -> Scalar:
        """The density in kg/m³, at a (3,) inertial position in m. It does not depend on `t`."""
        position = jnp.asarray(as_shape(position, "position", (3,), absolute=True))
        constant, squared = self._factors(t, position[:, None], body)
        return constant * jnp.sqrt(squared[0])


class _BoxedAtmosphere(AbstractAtmosphere):
    inner: Boxed

    def density_at(self, t: Any, position: Any, body: Any) -> Numbers:
        return self.inner.unbox().density_at(t, position, body)


def as_atmosphere(atmosphere: AbstractAtmosphere) -> AbstractAtmosphere:
    """In a form that `jax.jit` takes, even if it holds a function or a string."""
    require_type(atmosphere, "atmosphere", AbstractAtmosphere)
    boxed = Boxed(atmosphere)
    return _BoxedAtmosphere(boxed) if jax.tree.leaves(boxed.others) else boxed.unbox()


def span_of(atmosphere: AbstractAtmosphere | None) -> Field | None:
    """The first and last times for which it has data, if it has such limits."""
    return getattr(atmosphere, "_span", None)


def is_static(atmosphere: AbstractAtmosphere) -> bool:
    return isinstance(atmosphere, _StaticAtmosphere)


class ExponentialAtmosphere(_StaticAtmosphere):
    """Density that falls by e every `scale_height` above a sphere of the body's radius.

    One exponential fits within a scale height or two of `altitude`, so choose that near the orbit
    (near perigee, if it is eccentric). The atmosphere rotates with the body.

    Args:
        density: The density at `altitude`, kg/m³.
        altitude: Reference altitude, m.
        scale_height: The height over which the density falls by a factor of e, m.
    """

    density: Field
    altitude: Field
    scale_height: Field

    def __init__(self, density: Numbers, altitude: Numbers, scale_height: Numbers) -> None:
        self.density = as_shape(density, "density", ())
        self.altitude = as_shape(altitude, "altitude", ())
        self.scale_height = as_positive(scale_height, "scale_height", "metres")
        require(np.greater_equal, "`density` must not be negative.", self.density, 0.0)

    def _factors(self, t: Any, position: Vectors, body: Body) -> tuple[Any, Array]:
        height = jnp.sqrt(dot(position, position)) - (body.radius + self.altitude)
        return self.density, jnp.exp(height * (-2 / self.scale_height))


class StandardAtmosphere(_StaticAtmosphere):
    """The Earth's density by the U.S. Standard Atmosphere of 1976, from the ground up.

    It is a smooth fit in the height above the ellipsoid: within 0.5 % from 150 to 1,000 km, 1.2 %
    from 86 km, and 4 % below. The standard ends at 1,000 km, and above that the density falls as a
    power of the height. The atmosphere rotates with the Earth.

    Args:
        scale: Multiplies the density. The standard is for moderate solar activity, and over a solar
            cycle the real density is from a tenth of it to ten times it.
    """

    scale: Field

    def __init__(self, scale: Numbers = 1.0) -> None:
        self.scale = as_shape(scale, "scale", ())
        require(np.greater_equal, "`scale` must not be negative.", self.scale, 0.0)

    def _factors(self, t: Any, position: Vectors, body: Body) -> tuple[Any, Array]:
        return self.scale, jnp.exp(2 * _standard_log_density(position, body))


def _standard_log_density(position: Vectors, body: Body) -> Float[Array, " lanes"]:
    squared = dot(position, position)
    height = jnp.sqrt(squared) - body.radius * (1 - _FLATTENING * position[2] ** 2 / squared)
    widths = (jnp.maximum(height, 0.0) - _BEND_HEIGHT) / _BEND_WIDTH
    offset, scale = map(float, _STANDARD.mapparms())
    x = offset + scale * jnp.log(widths + jnp.sqrt(widths**2 + 1))
    # Above the table, the tangent at its top.
    inside, slope = jnp.minimum(x, 1.0), float(_STANDARD.deriv()(_STANDARD.domain[1])) / scale
    series: Any = np.polynomial.chebyshev.chebval(inside, _STANDARD.coef.astype(x.dtype))
    return series + slope * (x - inside)
