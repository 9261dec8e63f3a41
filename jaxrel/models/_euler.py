"""The motion of the Euler-parameter state (Sengupta and Vadali, Eq 1, 2 and 5)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Numbers, Vector3, as_vectors, broadcasting, require_type
from ..orbits import EARTH, Body
from ..orbits._internal import Euler, as_euler, axes_of, quaternion_product


def j2_acceleration(euler: Euler, body: Body) -> Vector3:
    pole = axes_of(euler[3:])[:, 2]
    strength = 1.5 * body.j2 * body.mu * (body.radius / euler[0] ** 2) ** 2
    return -strength * (2 * pole[0] * pole + (1 - 5 * pole[0] ** 2) * np.array([1.0, 0, 0]))


def radial_and_angular_rates(euler: Euler, acceleration: Vector3, body: Body) -> Vector3:
    """r̈, the rate of ω_h, and ω_r, under the point mass and this RTN acceleration."""
    r, radial_speed, turn_rate = euler[:3]
    radial = turn_rate**2 * r - body.mu / r**2 + acceleration[0]
    return jnp.stack(
        [
            radial,
            (acceleration[1] - 2 * turn_rate * radial_speed) / r,
            acceleration[2] / (r * turn_rate),
        ]
    )


def _rates(euler: Euler, acceleration: Vector3, body: Body) -> Euler:
    radial, angular_acceleration, roll = radial_and_angular_rates(
        euler, acceleration + j2_acceleration(euler, body), body
    )
    turning = quaternion_product(euler[3:], jnp.array([0, roll, 0, euler[2]])) / 2
    return jnp.concatenate([jnp.stack([euler[1], radial, angular_acceleration]), turning])


_J2 = broadcasting(j2_acceleration, "(7)->(3)")
_RATES = broadcasting(_rates, "(7),(3)->(7)")


def euler_j2(euler: Numbers, body: Body = EARTH) -> Float[Array, "... 3"]:
    """The acceleration of J2: Sengupta and Vadali's Eq 5, with its normal component corrected.

    Args:
        euler: (..., 7) a state as returned by `orbits.state_to_euler`.
        body: The central body.

    Returns:
        The acceleration in the spacecraft's own RTN axes, m/s².
    """
    require_type(body, "body", Body)
    return _J2(as_euler(euler, "euler"), body)


def euler_rates(
    euler: Numbers, acceleration: Numbers = (0.0, 0.0, 0.0), body: Body = EARTH
) -> Float[Array, "... 7"]:
    """The motion of the Euler-parameter state (Sengupta and Vadali, Eq 1 and 2). It broadcasts.

    Args:
        euler: (..., 7) a state as returned by `orbits.state_to_euler`.
        acceleration: (..., 3) m/s² along the craft's own RTN axes.
        body: The central body, whose point mass and J2 act too.

    Returns:
        The rate of each component, per second.

    Examples:
        >>> models.euler_rates([7000e3, 0, 1e-3, 1, 0, 0, 0])[6].item()
        0.0005
    """
    require_type(body, "body", Body)
    return _RATES(as_euler(euler, "euler"), as_vectors(acceleration, "acceleration", 3), body)
