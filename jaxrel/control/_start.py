"""When to start the Euler-parameter law (Sengupta and Vadali, Eq 22 to 30)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._cache import cached_jit
from .._core import (
    Field,
    Numbers,
    Scalar,
    Vector6,
    as_numbers,
    as_shape,
    bracketed_roots,
    broadcasting,
    safe_angle,
    wrap_positive,
)
from ..orbits import EARTH, Body
from ..orbits._internal import Coast, as_state, eccentric_longitude, euler_from_state
from ._euler_law import as_gains, command

_SWEEP = np.linspace(0, 2 * np.pi, 721)


def _latitude(radius: Scalar, phase: Scalar, new_radius: Scalar, new_phase: Scalar) -> Scalar:
    x = new_radius * jnp.cos(new_phase) - radius * jnp.cos(phase)
    y = radius * jnp.sin(phase) - new_radius * jnp.sin(new_phase)
    return wrap_positive(2 * safe_angle(x, y, 0.0, 1e-9)) / 2


_LATITUDE = broadcasting(_latitude, "(),(),(),()->()")


def start_latitude(
    radius: Numbers, phase: Numbers, new_radius: Numbers, new_phase: Numbers
) -> Float[Array, "..."]:
    """Where to start from one `relative.projected_circle` to another, about a near-circular chief.

    It is where the two planes cross: Sengupta and Vadali's Eq 24. With equal phases that is
    π - `phase` (Eq 30). It broadcasts.

    Args:
        radius: The radius of the current circle, m.
        phase: The phase of the current circle, rad.
        new_radius: The radius of the desired circle, m.
        new_phase: The phase of the desired circle, rad.

    Returns:
        The argument of latitude, in radians in [0, π). The point half an orbit later is equally
            good.

    Examples:
        >>> round(float(jnp.degrees(control.start_latitude(1000, 0, 2000, jnp.pi / 2))), 2)
        63.43
    """
    named = {"radius": radius, "phase": phase, "new_radius": new_radius, "new_phase": new_phase}
    return _LATITUDE(*(as_numbers(value, name) for name, value in named.items()))


def _coasts(deputy: Vector6, target: Vector6, body: Body) -> Coast:
    return jax.vmap(lambda state: Coast.of(state, body))(jnp.stack([deputy, target]))


def _effort(t: Scalar, coasts: Coast, gains: Vector6, body: Body) -> Scalar:
    deputy, target = jax.vmap(lambda coast: euler_from_state(coast.keplerian(t)))(coasts)
    return jnp.sum(command(deputy, target, gains, body) ** 2)


def _effort_from(t: Scalar, deputy: Vector6, target: Vector6, gains: Vector6, body: Body) -> Scalar:
    return _effort(t, _coasts(deputy, target, body), gains, body)


_EFFORT = broadcasting(_effort_from, "()->()")


@cached_jit
def _least_effort_time(deputy: Vector6, target: Vector6, gains: Vector6, body: Body) -> Scalar:
    coasts = _coasts(deputy, target, body)
    frozen = jax.lax.stop_gradient((coasts, gains, body))
    own = jax.tree.map(lambda pair: pair[0], frozen[0])
    _, ex, ey, _, _, longitude = own.orbit
    # Equal steps of eccentric anomaly resolve the perigee.
    angles = eccentric_longitude(longitude, ex, ey) + _SWEEP
    means = angles - ex * jnp.sin(angles) + ey * jnp.cos(angles)
    grid = (means - means[0]) / own.n
    lowest = jnp.argmin(jax.vmap(lambda t: _effort(t, *frozen))(grid))

    def slope(t: Scalar) -> Scalar:
        return jax.jvp(lambda t: _effort(t, coasts, gains, body), (t,), (jnp.ones(()),))[1]

    around = grid[jnp.clip(lowest + np.array([-1, 1]), 0, len(grid) - 1)]
    times, found = bracketed_roots(jax.vmap(slope), around, 1)
    return jnp.where(found[0], times[0], grid[lowest])


def _as_inputs(deputy: Numbers, target: Numbers, gains: Numbers, body: Body) -> tuple[Field, ...]:
    return (
        as_state(deputy, "deputy_state", body),
        as_state(target, "target_state", body),
        as_shape(as_gains(gains), "gains", (6,)),
    )


def euler_effort(
    deputy_state: Numbers, target_state: Numbers, gains: Numbers, times: Numbers, body: Body = EARTH
) -> Float[Array, "..."]:
    """The squared first command, were control to start at each time (Sengupta and Vadali, Eq 25).

    Args:
        deputy_state: (6,) the deputy's inertial state at t = 0, m and m/s.
        target_state: (6,) the target's inertial state at t = 0, m and m/s.
        gains: (6,) the feedback gains. See `euler_gains`.
        times: Start times, s, of any shape. Both craft coast on conics until then.
        body: The central body. Its J2 plays no part.

    Returns:
        Ψ at each time, m²/s⁴.
    """
    inputs = _as_inputs(deputy_state, target_state, gains, body)
    return _EFFORT(as_numbers(times, "times"), *inputs, body)


def least_effort_start(
    deputy_state: Numbers, target_state: Numbers, gains: Numbers, body: Body = EARTH
) -> Scalar:
    """The time in the deputy's first revolution at which `euler_effort` is smallest.

    It replaces Sengupta and Vadali's Eq 26 to 29, with both orbits propagated exactly. On a very
    eccentric orbit a start there can cost a seventieth as much as a start at perigee. It is a rule
    of thumb, and not the cheapest start: `refine.gains` finds that.

    Args:
        deputy_state: (6,) the deputy's inertial state at t = 0, m and m/s.
        target_state: (6,) the target's inertial state at t = 0, m and m/s.
        gains: (6,) the feedback gains. See `euler_gains`.
        body: The central body. Its J2 plays no part.

    Returns:
        Seconds from t = 0, for the `start` of a `truth.Feedback`.
    """
    return _least_effort_time(*_as_inputs(deputy_state, target_state, gains, body), body)
