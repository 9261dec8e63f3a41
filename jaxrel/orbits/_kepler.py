"""Kepler's equation, and motion within the orbit's plane in elements regular at e = 0."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Scalar, arctan2, rough_power, sin_cos, wrap

Planar = Float[Array, "4"]


def _solve_kepler(mean: Scalar, e: Scalar) -> Scalar:
    """E for M in [0, π]: a cubic starter and one fifth-order correction.

    This is Markley, "Kepler equation solver", Celestial Mechanics and Dynamical Astronomy, 1995,
    with his constants. It does not iterate, so every member of a batch takes the same time.
    """
    alpha = (3 * np.pi**2 + 1.6 * np.pi * (np.pi - mean) / (1 + e)) / (np.pi**2 - 6)
    d = 3 * (1 - e) + alpha * e
    q = 2 * alpha * d * (1 - e) - mean**2
    r = 3 * alpha * d * (d - 1 + e) * mean + mean**3
    w = rough_power(jnp.abs(r) + jnp.sqrt(q**3 + r**2), 2 / 3)
    start = (2 * r * w / (w**2 + w * q + q**2) + mean) / d

    e_sin, e_cos = (e * each for each in sin_cos(start))
    residual, slope = start - e_sin - mean, 1 - e_cos
    step = -residual / (slope - residual * e_sin / (2 * slope))
    step = -residual / (slope + step * (e_sin / 2 + step * e_cos / 6))
    step = -residual / (slope + step * (e_sin / 2 + step * (e_cos / 6 - step * e_sin / 24)))
    return start + step


@jax.custom_jvp
def eccentric_longitude(mean_longitude: Scalar, ex: Scalar, ey: Scalar) -> Scalar:
    """The root F of F - ex sin F + ey cos F = λ, in the same revolution as λ."""
    mean = wrap(mean_longitude - arctan2(ey, ex))
    lead = _solve_kepler(jnp.abs(mean), jnp.sqrt(ex * ex + ey * ey)) - jnp.abs(mean)
    return mean_longitude + jnp.sign(mean) * lead


@eccentric_longitude.defjvp
def _implicit_derivative(
    primals: tuple[Scalar, Scalar, Scalar], tangents: tuple[Scalar, Scalar, Scalar]
) -> tuple[Scalar, Scalar]:
    _, ex, ey = primals
    d_longitude, d_ex, d_ey = tangents
    root = eccentric_longitude(*primals)
    sin, cos = sin_cos(root)
    return root, (d_longitude + sin * d_ex - cos * d_ey) / (1 - ex * cos - ey * sin)


def equation_of_centre(e_cos: Scalar, e_sin: Scalar) -> Scalar:
    """True minus mean anomaly, from e cos ν and e sin ν."""
    eta = jnp.sqrt(1 - e_cos**2 - e_sin**2)
    return 2 * arctan2(e_sin, 1 + eta + e_cos) + eta * e_sin / (1 + e_cos)


def planar_state(a: Scalar, ex: Scalar, ey: Scalar, mean_longitude: Scalar, mu: Scalar) -> Planar:
    """`[x, y, vx, vy]` along the in-plane axes from which ex, ey and the longitude are measured."""
    root = eccentric_longitude(mean_longitude, ex, ey)
    sin, cos = sin_cos(root)
    beta = 1 / (1 + jnp.sqrt(1 - ex**2 - ey**2))
    e_sin, e_cos = ex * sin - ey * cos, ex * cos + ey * sin
    speed = jnp.sqrt(mu / a) / (1 - e_cos)
    return jnp.stack(
        [
            a * (cos - ex + beta * ey * e_sin),
            a * (sin - ey - beta * ex * e_sin),
            speed * (beta * ey * e_cos - sin),
            speed * (cos - beta * ex * e_cos),
        ]
    )


def planar_elements(state: Planar, mu: Scalar) -> tuple[Scalar, Scalar, Scalar, Scalar]:
    """The inverse of `planar_state`: a, ex, ey and the mean longitude."""
    x, y, vx, vy = state
    r, h = jnp.sqrt(x * x + y * y), x * vy - y * vx
    e_cos, e_sin = h * h / (mu * r) - 1, h * (x * vx + y * vy) / (mu * r)
    return (
        1 / (2 / r - (vx * vx + vy * vy) / mu),
        (e_cos * x + e_sin * y) / r,
        (e_cos * y - e_sin * x) / r,
        arctan2(y, x) - equation_of_centre(e_cos, e_sin),
    )


def into_space(planar: Planar, axes: Float[Array, "2 3"]) -> Float[Array, "6"]:
    """A state from its components along two in-plane axes."""
    x, y, vx, vy = planar
    return jnp.concatenate([x * axes[0] + y * axes[1], vx * axes[0] + vy * axes[1]])


def into_plane(state: Float[Array, "6"], axes: Float[Array, "2 3"]) -> Planar:
    return jnp.stack([jnp.sum(part * axis) for part in (state[:3], state[3:]) for axis in axes])
