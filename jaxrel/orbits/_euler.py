"""An orbit as a radius and an attitude: Sengupta and Vadali's Euler-parameter state."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Field, Numbers, Vector6, as_vectors, broadcasting, require, safe_unit
from ._frame import dot, rtn_axes
from ._validate import as_planar_state

Euler = Float[Array, "7"]
Quaternion = Float[Array, "4"]


def quaternion_product(a: Quaternion, b: Quaternion) -> Quaternion:
    vector = a[0] * b[1:] + b[0] * a[1:] + jnp.cross(a[1:], b[1:])
    return jnp.concatenate([a[:1] * b[:1] - dot(a[1:], b[1:])[None], vector])


def axes_of(beta: Quaternion) -> Float[Array, "3 3"]:
    """Eq 4. The rows are R, T and N."""
    s, x, y, z = safe_unit(beta)
    return jnp.array(
        [
            [1 - 2 * (y * y + z * z), 2 * (x * y + s * z), 2 * (x * z - s * y)],
            [2 * (x * y - s * z), 1 - 2 * (x * x + z * z), 2 * (y * z + s * x)],
            [2 * (x * z + s * y), 2 * (y * z - s * x), 1 - 2 * (x * x + y * y)],
        ]
    )


def euler_from_state(state: Vector6) -> Euler:
    r, t, n = rtn_axes(state[:3], state[3:])
    # Each row is β times four times one of its components. The longest is never near zero
    # (Shepperd, "Quaternion from rotation matrix", J. Guidance and Control, 1978).
    rows = jnp.array(
        [
            [1 + r[0] + t[1] + n[2], t[2] - n[1], n[0] - r[2], r[1] - t[0]],
            [t[2] - n[1], 1 + r[0] - t[1] - n[2], r[1] + t[0], n[0] + r[2]],
            [n[0] - r[2], r[1] + t[0], 1 - r[0] + t[1] - n[2], t[2] + n[1]],
            [r[1] - t[0], n[0] + r[2], t[2] + n[1], 1 - r[0] - t[1] + n[2]],
        ]
    )
    radius = dot(state[:3], r)
    motion = jnp.stack([radius, dot(state[3:], r), dot(state[3:], t) / radius])
    # Chosen without indexing, which would not vectorise in a feedback loop.
    longest, size = rows[0], rows[0, 0]
    for k in range(1, 4):
        longest, size = (
            jnp.where(rows[k, k] > size, rows[k], longest),
            jnp.maximum(size, rows[k, k]),
        )
    return jnp.concatenate([motion, safe_unit(longest)])


def _state(euler: Euler) -> Vector6:
    (radius, radial_speed, turn_rate), (radial, along, _) = euler[:3], axes_of(euler[3:])
    return jnp.concatenate([radius * radial, radial_speed * radial + radius * turn_rate * along])


_TO_EULER = broadcasting(euler_from_state, "(6)->(7)")
_TO_STATE = broadcasting(_state, "(7)->(6)")


def as_euler(value: Numbers, name: str) -> Field:
    euler = as_vectors(value, name, 7, absolute=True)
    require(
        lambda x: (x[..., 0] > 0) & (x[..., 2] > 0) & (abs((x[..., 3:] ** 2).sum(-1) - 1) < 1e-3),
        f"`{name}` must be [r, r_dot, omega_h, *beta], with r and omega_h positive and beta of "
        "unit length.",
        euler,
    )
    return euler


def state_to_euler(state: Numbers) -> Float[Array, "... 7"]:
    """An orbit as a radius and an attitude (Sengupta and Vadali, Eq 3 and 4).

    ω_h is h/r², and β is the quaternion, scalar first, of the craft's RTN axes. Nothing is singular
    at e = 0 or any inclination. β and -β are the same orbit; the one returned has its largest
    component positive, so its sign flips along a flight.

    Args:
        state: Inertial `[x, y, z, vx, vy, vz]`, m and m/s.

    Returns:
        `[r, r_dot, omega_h, beta0, beta1, beta2, beta3]`: m, m/s, rad/s and a unit quaternion.

    Examples:
        >>> [round(x, 6) for x in orbits.state_to_euler([7000e3, 0, 0, 5, 7000, 0])[:4].tolist()]
        [7000000.0, 5.0, 0.001, 1.0]
    """
    return _TO_EULER(as_planar_state(state, "state"))


def euler_to_state(euler: Numbers) -> Float[Array, "... 6"]:
    """The inverse of `state_to_euler`, for either sign of β.

    Args:
        euler: `[r, r_dot, omega_h, *beta]`: m, m/s, rad/s and a unit quaternion.

    Returns:
        Inertial `[x, y, z, vx, vy, vz]`, m and m/s.
    """
    return _TO_STATE(as_euler(euler, "euler"))
