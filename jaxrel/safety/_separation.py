"""Passive safety from the relative eccentricity and inclination vectors.

The idea is that of D'Amico and Montenbruck, "Proximity operations of formation-flying spacecraft
using an eccentricity/inclination vector separation", Journal of Guidance, Control, and Dynamics 29
(2006). For any δa, the separation is the distance from a point to an ellipse, found by bisection.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Numbers, arctan2, as_vectors, broadcasting, materialize, sin_cos
from ._keep_out import safe_root

# One more than the 53 bits of a float64, so bisection on [0, 1] ends at rounding error.
_BISECTIONS = 54


def separation_of_components(roe: Float[Array, "6 *points"]) -> Float[Array, "*points"]:
    """The distance from (δa, 0) to the ellipse with conjugate radii (δex, δiy), (δey, -δix)."""
    da, _, dex, dey, dix, diy = jax.lax.stop_gradient(roe)
    difference, cross = dey**2 + dix**2 - dex**2 - diy**2, 2 * (dex * dey - dix * diy)
    sin, cos = sin_cos(arctan2(-cross, difference) / 2)
    major, minor = da * (dex * cos + dey * sin), da * (dey * cos - dex * sin)
    major, minor, gap = materialize((major, minor, jnp.sqrt(difference**2 + cross**2)))

    def unit(tangent: Array) -> tuple[Array, Array]:
        return (1 - tangent**2) / (1 + tangent**2), 2 * tangent / (1 + tangent**2)

    # In the ellipse's principal axes, the minimum is the only stationary point in the quadrant of
    # the centre's projection. The bisection is on the tangent of half the phase.
    def bisect(low: Array, step: Array) -> tuple[Array, None]:
        x, y = unit(low + step)
        return jnp.where(gap * x * y + abs(major) * y >= abs(minor) * x, low, low + step), None

    x, y = unit(jax.lax.scan(bisect, 0 * gap, 0.5 ** jnp.arange(1, _BISECTIONS + 1))[0])
    x, y = jnp.where(major < 0, -x, x), jnp.where(minor < 0, -y, y)
    (x, y), (da, _, dex, dey, dix, diy) = (cos * x - sin * y, sin * x + cos * y), roe
    return safe_root((da - dex * x - dey * y) ** 2 + (dix * y - diy * x) ** 2)


_SEPARATION = broadcasting(separation_of_components, "(6)->()")


def radial_normal_separation(roe: Numbers) -> Float[Array, "..."]:
    """The least distance across the flight direction during one orbit.

    It is the least of √(R² + N²) for R = δa - δex cos u - δey sin u and N = δix sin u - δiy cos u.
    While it is positive the two craft cannot meet, however wrong the along-track position is.

    It holds for a near-circular chief, and J2 turns δe by some degrees a day. For an eccentric
    chief or a long coast, give `closest_approach` a `KeepOut` that is infinite along track.
    At δa = 0 two phases tie, so the derivative in δa is one-sided.

    Args:
        roe: (..., 6) mean relative elements, m. Not equinoctial coordinates.

    Returns:
        (...) metres.

    Examples:
        >>> parallel, crossed = [0, 0, 0, 300, 0, 500], [0, 0, 300, 0, 0, 500]
        >>> safety.radial_normal_separation([parallel, crossed]).round(6).tolist()
        [300.0, 0.0]
    """
    return _SEPARATION(as_vectors(roe, "roe", 6))
