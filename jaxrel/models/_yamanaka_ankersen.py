"""Yamanaka and Ankersen's solution of the Tschauner-Hempel equations, in RTN axes.

Yamanaka and Ankersen, "New state transition matrix for relative motion on an arbitrary elliptical
orbit", J. Guidance, Control, and Dynamics, 2002.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Matrix6, Numbers, Scalar, Vector6, as_numbers, broadcasting, require_type
from ..orbits import EARTH, Body
from ..orbits._internal import as_elements, keplerian_rate, true_from_mean


def _fundamental_matrix(nu: Scalar, e: Scalar, j: Scalar) -> Matrix6:
    """Six independent motions of ρ times position, and their rates by ν. J is ∫ dν/ρ²."""
    sin, cos = jnp.sin(nu), jnp.cos(nu)
    rho = 1 + e * cos
    s, c = rho * sin, rho * cos
    ds, dc = cos + e * (cos**2 - sin**2), -sin * (1 + 2 * e * cos)
    return jnp.array(
        [
            [s, c, 2 - 3 * e * s * j, 0, 0, 0],
            [c + cos, -s - sin, -3 * rho**2 * j, 1, 0, 0],
            [0, 0, 0, 0, cos, sin],
            [ds, dc, -3 * e * (ds * j + s / rho**2), 0, 0, 0],
            [-2 * s, e - 2 * c, 6 * e * s * j - 3, 0, 0, 0],
            [0, 0, 0, 0, -sin, cos],
        ]
    )


def _inverse_fundamental_matrix(nu: Scalar, e: Scalar) -> Matrix6:
    """The inverse of `_fundamental_matrix` at J = 0."""
    sin, cos = jnp.sin(nu), jnp.cos(nu)
    rho, eta2 = 1 + e * cos, 1 - e**2
    s, c = rho * sin, rho * cos
    in_plane = [
        [-3 * sin * (rho + e**2) / rho, 0, 0, c - 2 * e, -s - sin, 0],
        [-3 * (e + cos), 0, 0, -s, -c - cos - e, 0],
        [3 * rho - eta2, 0, 0, e * s, rho**2, 0],
        [-3 * e * sin * (1 + 1 / rho), eta2, 0, e * c - 2, -e * (s + sin), 0],
    ]
    normal = [[0, 0, cos, 0, 0, -sin], [0, 0, sin, 0, 0, cos]]
    return jnp.concatenate([jnp.array(in_plane) / eta2, jnp.array(normal)])


def _stm(chief: Vector6, t: Scalar, body: Body) -> Matrix6:
    a, e, _, _, _, mean_anomaly = chief
    n = keplerian_rate(a, body)
    k2 = n / (1 - e**2) ** 1.5
    start, end = true_from_mean(mean_anomaly, e), true_from_mean(mean_anomaly + n * t, e)
    rho_start, rho_end = 1 + e * jnp.cos(start), 1 + e * jnp.cos(end)
    scale = jnp.array([[rho_start, 0], [-e * jnp.sin(start), 1 / (k2 * rho_start)]])
    unscale = jnp.array([[1 / rho_end, 0], [k2 * e * jnp.sin(end), k2 * rho_end]])
    scaled = _fundamental_matrix(end, e, k2 * t) @ _inverse_fundamental_matrix(start, e)
    return jnp.kron(unscale, jnp.eye(3)) @ scaled @ jnp.kron(scale, jnp.eye(3))


_STM = broadcasting(_stm, "(6),()->(6,6)")


def yamanaka_ankersen_stm(
    chief: Numbers, t: Numbers, body: Body = EARTH
) -> Float[Array, "... 6 6"]:
    """The matrix that carries `rtn` forward about an elliptic Keplerian chief.

    This is Yamanaka and Ankersen's solution of the Tschauner-Hempel equations, which are Chernick
    and D'Amico's Eq 1 to first order in the separation. At e = 0 it is `hcw_stm`.

    Args:
        chief: The chief's classical elements at the start, m and rad.
        t: Seconds, of either sign.
        body: The central body. Only its `mu` enters the result.

    Returns:
        Φ, for `rtn` in m and m/s in the chief's rotating frame. `Φ @ rtn` is the state at `t`.
    """
    require_type(body, "body", Body)
    return _STM(as_elements(chief, "chief", body), as_numbers(t, "t"), body)
