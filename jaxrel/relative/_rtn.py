"""The chief's rotating frame: radial, along-track, normal."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import (
    Field,
    Numbers,
    Vector3,
    Vector6,
    as_vectors,
    broadcasting,
    materialize,
    with_fused_checks,
)
from ..orbits._internal import (
    as_planar_state,
    dot,
    has_a_plane,
    rtn_axes,
    state_from_axes,
    state_onto_axes,
)


def _frame(
    chief: Vector6, acceleration: Vector3 | None
) -> tuple[tuple[Vector3, Vector3, Vector3], Vector3]:
    """The axes, and their angular velocity in their own components."""
    axes = radial, along, normal = rtn_axes(chief[:3], chief[3:])
    speed = dot(chief[3:], along)
    roll = 0.0 if acceleration is None else dot(acceleration, normal) / speed
    return axes, jnp.array([roll, 0.0, speed / dot(chief[:3], radial)])


def rtn_from_offset(
    chief: Vector6, offset: Vector6, acceleration: Vector3 | None = None
) -> Vector6:
    """`rtn` of an inertial difference of states, in which it is linear."""
    axes, angular_velocity = _frame(chief, acceleration)
    local = state_onto_axes(offset, axes)
    return jnp.concatenate([local[:3], local[3:] - jnp.cross(angular_velocity, local[:3])])


def rtn_of_components(chief: Array, offset: Array) -> Float[Array, "6 *points"]:
    """`rtn_from_offset` for many states, components first, in a form that XLA vectorises."""
    r, v = list(chief[:3]), list(chief[3:])
    h = materialize([r[k - 2] * v[k - 1] - r[k - 1] * v[k - 2] for k in range(3)])
    r_r, r_v, h_h = (sum(map(jnp.multiply, *pair)) for pair in ((r, r), (r, v), (h, h)))
    per_r, per_h = materialize((jax.lax.rsqrt(r_r), jax.lax.rsqrt(h_h)))

    def onto(vector: Array) -> list[Array]:
        on_r, on_v, on_h = (sum(map(jnp.multiply, axis, vector)) for axis in (r, v, h))
        return materialize([on_r * per_r, (r_r * on_v - r_v * on_r) * per_r * per_h, on_h * per_h])

    (x, y, z), (dx, dy, dz), rate = onto(offset[:3]), onto(offset[3:]), h_h * per_h * per_r**2
    return jnp.stack([x, y, z, dx + rate * y, dy - rate * x, dz])


def offset_from_rtn(chief: Vector6, rtn: Vector6, acceleration: Vector3 | None = None) -> Vector6:
    axes, angular_velocity = _frame(chief, acceleration)
    return state_from_axes(
        jnp.concatenate([rtn[:3], rtn[3:] + jnp.cross(angular_velocity, rtn[:3])]), axes
    )


def _rtn_from_state(chief_state: Vector6, deputy_state: Vector6, acceleration: Vector3) -> Vector6:
    return rtn_from_offset(chief_state, deputy_state - chief_state, acceleration)


def _state_from_rtn(chief_state: Vector6, rtn: Vector6, acceleration: Vector3) -> Vector6:
    return chief_state + offset_from_rtn(chief_state, rtn, acceleration)


_TO_RTN = broadcasting(_rtn_from_state, "(6),(6),(3)->(6)")
_MANY_TO_RTN = with_fused_checks(
    lambda chief, deputy: rtn_from_offset(chief, deputy - chief),
    lambda chief, _: has_a_plane(chief),
    2,
)
_TO_STATE = broadcasting(_state_from_rtn, "(6),(6),(3)->(6)")


def _as_acceleration(value: Numbers | None) -> Field:
    return as_vectors(np.zeros(3) if value is None else value, "chief_acceleration", 3)


def state_to_rtn(
    chief_state: Numbers, deputy_state: Numbers, *, chief_acceleration: Numbers | None = None
) -> Float[Array, "... 6"]:
    """The deputy's position and velocity in the chief's rotating frame, with no approximation.

    R points away from the body, N along r × v, and T completes the set. The frame turns at h/r²
    about N.

    Args:
        chief_state: The chief's inertial state, m and m/s.
        deputy_state: The deputy's inertial state, m and m/s.
        chief_acceleration: The chief's inertial acceleration, m/s². With it the frame also rolls
            about R, and the velocity is the exact rate of the position under any force.

    Returns:
        Radial, along-track and normal position, then velocity in the rotating frame, m and m/s.

    Examples:
        >>> chief = [7000e3, 0, 0, 0, 7500, 0]
        >>> relative.state_to_rtn(chief, [7000e3, 0, 100, 0, 7500, 0])[:3].round(6).tolist()
        [0.0, 0.0, 100.0]
    """
    if chief_acceleration is None and (rtn := _MANY_TO_RTN(chief_state, deputy_state)) is not None:
        return rtn
    chief = as_planar_state(chief_state, "chief_state")
    deputy = as_vectors(deputy_state, "deputy_state", 6, absolute=True)
    return _TO_RTN(chief, deputy, _as_acceleration(chief_acceleration))


def rtn_to_state(
    chief_state: Numbers, rtn: Numbers, *, chief_acceleration: Numbers | None = None
) -> Float[Array, "... 6"]:
    """The exact inverse of `state_to_rtn`.

    Args:
        chief_state: The chief's inertial state, m and m/s.
        rtn: The deputy in the chief's rotating frame, m and m/s.
        chief_acceleration: As in `state_to_rtn`, m/s².

    Returns:
        The deputy's inertial state, m and m/s.
    """
    chief = as_planar_state(chief_state, "chief_state")
    return _TO_STATE(chief, as_vectors(rtn, "rtn", 6), _as_acceleration(chief_acceleration))
