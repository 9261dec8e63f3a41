"""The usual chance of collision, for an encounter so fast that the paths are straight."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from .._cache import cached_jit
from .._core import Numbers, Scalar, as_positive, as_shape, require, safe_unit

_QUADRATURE_NODES = 256
# Standard deviations beyond which the integrand is taken as nothing, from its greatest value.
_REACH = 10.0


def _over_disc(miss: Float[Array, "2"], covariance: Float[Array, "2 2"], radius: Scalar) -> Scalar:
    """Along the narrow axis by quadrature, and across each chord in closed form."""
    # Any axes give the same integral, so these carry no derivative.
    axes = jnp.linalg.eigh(jax.lax.stop_gradient(covariance))[1]
    (x, y), ((xx, xy), (_, yy)) = miss @ axes, axes.T @ covariance @ axes
    nearest = jnp.clip(x, -radius, radius) + _REACH * jnp.sqrt(xx) * np.array([-1.0, 1.0])
    # The sine takes out the square root at the ends of the disc.
    first, last = jnp.arcsin(jnp.clip(jax.lax.stop_gradient(nearest / radius), -1, 1))
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_NODES)
    angles = (first + last) / 2 + (last - first) / 2 * nodes
    along, half_chord = radius * jnp.sin(angles) - x, radius * jnp.cos(angles)
    middle, sigma = y + xy / xx * along, jnp.sqrt(yy - xy**2 / xx)
    middle = jnp.where(middle < 0, -middle, middle)
    inside = ndtr((half_chord - middle) / sigma) - ndtr((-half_chord - middle) / sigma)
    density = jnp.exp(-(along**2) / (2 * xx)) / jnp.sqrt(2 * np.pi * xx)
    return (last - first) / 2 * jnp.sum(weights * density * inside * half_chord)


@cached_jit
def _in_encounter_plane(state: Array, covariance: Array, radius: Array) -> Scalar:
    forward = safe_unit(state[3:])
    first = safe_unit(jnp.cross(forward, jnp.eye(3)[jnp.argmin(jnp.abs(forward))]))
    plane = jnp.stack([first, jnp.cross(forward, first)])
    return _over_disc(plane @ state[:3], plane @ covariance @ plane.T, radius)


def collision_probability_2d(
    relative_state: Numbers, covariance: Numbers, radius: Numbers
) -> Scalar:
    """The chance of passing within a distance, if the motion is straight and the errors constant.

    It integrates the Gaussian over a disc in the plane across the relative velocity, as in Foster
    and Estes, NASA JSC-25898 (1992). That fails for a slow encounter, as in any formation, by many
    orders of magnitude, and where errors along the track are long. See
    `dispersion.conjunction_risk` for those.

    Args:
        relative_state: (6,) one object's inertial state less the other's, near their closest
            approach, m and m/s.
        covariance: (3, 3) of that position, which is the sum of the two objects' own, m².
        radius: The sum of their radii, m.

    Examples:
        >>> spread = jnp.diag(jnp.array([25.0, 50.0, 1e3])) ** 2
        >>> f"{safety.collision_probability_2d([0, 10, 0, 0, 0, 1e4], spread, 5):.4g}"
        '0.009742'
    """
    state, covariance = (
        as_shape(relative_state, "relative_state", (6,)),
        as_shape(covariance, "covariance", (3, 3)),
    )
    require(np.any, "`relative_state` has no velocity, and so no encounter plane.", state[3:])
    message = "`covariance` must be symmetric and positive definite."
    require(lambda c: np.allclose(c, c.T) and np.linalg.eigvalsh(c)[0] > 0, message, covariance)
    return _in_encounter_plane(state, covariance, as_positive(radius, "radius", "metres"))
