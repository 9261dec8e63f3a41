"""Passive safety from the relative eccentricity and inclination vectors.

The idea is that of D'Amico and Montenbruck, "Proximity operations of formation-flying spacecraft
using an eccentricity/inclination vector separation", Journal of Guidance, Control, and Dynamics 29
(2006). For any δa, the separation is the distance from a point to an ellipse, found by bisection.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Numbers, Scalar, Vector6, as_vectors, broadcasting, rotation, safe_norm

# One more than the 53 bits of a float64, so bisection on [0, 1] ends at rounding error.
_BISECTIONS = 54


def _nearest_phase(shape: Float[Array, "2 2"], centre: Float[Array, "2"]) -> Float[Array, "2"]:
    """The unit vector w that makes `centre - shape @ w` shortest."""
    gram = shape.T @ shape
    difference, cross = gram[1, 1] - gram[0, 0], 2 * gram[0, 1]
    axes = rotation(jnp.arctan2(-cross, difference) / 2)
    projection, eigenvalue_gap = centre @ shape @ axes, jnp.hypot(difference, cross)

    def unit(tangent: Scalar) -> Float[Array, "2"]:
        return jnp.stack([1 - tangent**2, 2 * tangent]) / (1 + tangent**2)

    # In the ellipse's principal axes, the minimum is the only stationary point in the quadrant of
    # `projection`. The bisection is on the tangent of half the phase.
    def bisect(count: Array, low: Scalar) -> Scalar:
        middle = low + 0.5 ** (count + 1)
        cos, sin = unit(middle)
        is_past_minimum = (
            eigenvalue_gap * cos * sin + jnp.abs(projection[0]) * sin
            >= jnp.abs(projection[1]) * cos
        )
        return jnp.where(is_past_minimum, low, middle)

    tangent = jax.lax.fori_loop(0, _BISECTIONS, bisect, jnp.zeros(()))
    return axes @ (unit(tangent) * jnp.where(projection < 0, -1.0, 1.0))


def _separation(roe: Vector6) -> Scalar:
    da, _, dex, dey, dix, diy = roe
    shape, centre = jnp.array([[dex, dey], [diy, -dix]]), jnp.stack([da, 0.0])
    return safe_norm(centre - shape @ _nearest_phase(*jax.lax.stop_gradient((shape, centre))))


_SEPARATION = broadcasting(_separation, "(6)->()")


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
