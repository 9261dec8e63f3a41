"""Sengupta and Vadali's Lyapunov law (Eq 6 to 15)."""

import functools
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._cache import cached_jit
from .._core import (
    Field,
    Numbers,
    Scalar,
    Vector3,
    Vector6,
    as_numbers,
    as_shape,
    as_vectors,
    broadcastable,
    broadcasting,
    require,
    require_choice,
    require_type,
)
from ..models._internal import j2_acceleration, radial_and_angular_rates
from ..orbits import EARTH, Body, osculating_to_mean_state
from ..orbits._internal import (
    Coast,
    Euler,
    Quaternion,
    as_euler,
    as_state,
    euler_from_state,
    osculating_from_mean,
    quaternion_product,
)
from ..relative._internal import rtn_from_offset
from ..truth import AbstractLaw, Observation


def _attitude_error(euler: Euler, target: Euler) -> Quaternion:
    """Eq 6."""
    return quaternion_product(target[3:] * np.array([1.0, -1, -1, -1]), euler[3:])


def tracking_command(
    euler: Euler, goal: Vector3, goal_rates: Vector3, turn: Quaternion, gains: Vector6, body: Body
) -> Vector3:
    """Eq 14, undisturbed. `goal` is r, ṙ and ω_h; `goal_rates` its `radial_and_angular_rates`."""
    c1, c2, c3, c4, c50, k = gains
    (r, _, turn_rate), (d_r, d_r_dot, d_rate) = euler[:3], euler[:3] - goal
    c5 = c50 * jnp.exp(-k * jnp.abs(turn[2]))
    restoring = jnp.stack([c1 * d_r_dot + c2 * d_r, c3 * d_rate + c4 * turn[3], c5 * turn[1]])
    needed = goal_rates - restoring - radial_and_angular_rates(euler, jnp.zeros(3), body)
    return needed * jnp.stack([jnp.ones(()), r, r * turn_rate])


def command(
    euler: Euler,
    target: Euler,
    gains: Vector6,
    body: Body,
    *,
    own_j2: bool = False,
    target_j2: bool = False,
    unwind: bool = False,
) -> Vector3:
    """Eq 14 for a thrust-free target. J2 enters by the craft's own term and the target's rates."""
    turn = _attitude_error(euler, target)
    if not unwind:
        turn *= jnp.where(turn[0] < 0, -1.0, 1.0)
    rates = radial_and_angular_rates(
        target, j2_acceleration(target, body) if target_j2 else jnp.zeros(3), body
    )
    acceleration = tracking_command(euler, target[:3], rates, turn, gains, body)
    return acceleration - j2_acceleration(euler, body) if own_j2 else acceleration


def _lyapunov(euler: Euler, target: Euler, gains: Vector6, weight: Scalar) -> Scalar:
    turn, (d_r, d_r_dot, d_rate) = _attitude_error(euler, target), euler[:3] - target[:3]
    # 2 (1 - |Δβ0|), in the form that does not cancel.
    attitude = 2 * jnp.sum(turn[1:] ** 2) / (1 + jnp.abs(turn[0]))
    return attitude + d_rate**2 / (2 * gains[3]) + weight * (gains[1] * d_r**2 + d_r_dot**2) / 2


_coast_of = cached_jit(Coast.of)
_ATTITUDE_ERROR = broadcasting(_attitude_error, "(7),(7)->(4)")
_LYAPUNOV = broadcasting(_lyapunov, "(7),(7),(6),()->()")
_COMMANDS = {
    (j2, unwind): broadcasting(
        functools.partial(command, own_j2=j2, target_j2=j2, unwind=unwind), "(7),(7),(6)->(3)"
    )
    for j2 in (False, True)
    for unwind in (False, True)
}


def as_gains(value: Numbers, name: str = "gains") -> Field:
    gains = as_vectors(value, name, 6)
    message = f"`{name}` must not be negative. They are c1, c2, c3, c4, c50 and k."
    require(np.greater_equal, message, gains, 0.0)
    return gains


def euler_gains(bandwidth: Numbers, k: Numbers = 0.0) -> Float[Array, "... 6"]:
    """The gains of `EulerFeedback`, by Sengupta and Vadali's rule below their Eq 19.

    Args:
        bandwidth: The loop's natural frequency w, rad/s. The target's mean motion is usual.
        k: The normal gain is c50 exp(-k |Δβ2|), so `k` moves that thrust towards the common nodes.
            Δβ2 is half the angle between the planes at most: 100 suits a transfer, and about
            a / separation a formation.

    Returns:
        `[c1, c2, c3, c4, c50, k]`, which is `[2w, w², 2w, 2w², 2w, k]`. c1 and c2 act on the radial
            errors in rate and position, c3 and c4 on those along track, and c50 on the plane's.
    """
    w, k = as_numbers(bandwidth, "bandwidth"), as_numbers(k, "k")
    require(np.greater, "`bandwidth` must be positive, in rad/s.", w, 0.0)
    broadcastable(bandwidth=w.shape, k=k.shape)
    return jnp.stack(jnp.broadcast_arrays(2 * w, w**2, 2 * w, 2 * w**2, 2 * w, k), axis=-1)


def euler_error(euler: Numbers, target: Numbers) -> Float[Array, "... 4"]:
    """The rotation from the target's RTN axes to the craft's: Δβ of Sengupta and Vadali's Eq 6.

    Args:
        euler: (..., 7) the spacecraft's state, as returned by `orbits.state_to_euler`.
        target: (..., 7) the target's state, in the same form.

    Returns:
        A unit quaternion, scalar first, whose sign is not normalised. Its last three components are
            about half the angles, in radians, about R, T and N.
    """
    return _ATTITUDE_ERROR(as_euler(euler, "euler"), as_euler(target, "target"))


def euler_acceleration(
    euler: Numbers,
    target: Numbers,
    gains: Numbers,
    body: Body = EARTH,
    *,
    j2: bool = False,
    unwind: bool = False,
) -> Float[Array, "... 3"]:
    """The command of Sengupta and Vadali's Eq 14, for a thrust-free target. It broadcasts.

    Args:
        euler: (..., 7) the spacecraft's state, as returned by `orbits.state_to_euler`.
        target: (..., 7) the target's state, in the same form.
        gains: (..., 6) the feedback gains. See `euler_gains`.
        body: The central body.
        j2: Cancel the difference in J2 acceleration between the spacecraft and the target.
        unwind: Do not normalise the sign of Δβ, which gives the paper's law. When Δβ0 is negative
            that law turns the orbit through a whole revolution, at a cost of tens of km/s.

    Returns:
        The acceleration in the craft's own RTN axes, m/s².
    """
    require_type(body, "body", Body)
    states = as_euler(euler, "euler"), as_euler(target, "target")
    return _COMMANDS[bool(j2), bool(unwind)](*states, as_gains(gains), body)


def euler_lyapunov(
    euler: Numbers, target: Numbers, gains: Numbers, radial_weight: Numbers
) -> Float[Array, "..."]:
    """V of Sengupta and Vadali's Eq 10, for either sign of Δβ.

    Args:
        euler: (..., 7) the spacecraft's state, as returned by `orbits.state_to_euler`.
        target: (..., 7) the target's state, in the same form.
        gains: (..., 6) the feedback gains. See `euler_gains`. c4 must be positive, since V divides
            by it.
        radial_weight: K3, in s²/m². Any positive value is valid, and 1/(c2 r²) gives the terms
            similar sizes.

    Returns:
        V, which has no unit. It never grows under the law, if the law models the true forces.
    """
    states = as_euler(euler, "euler"), as_euler(target, "target")
    return _LYAPUNOV(*states, as_gains(gains), as_numbers(radial_weight, "radial_weight"))


class EulerFeedback(AbstractLaw):
    """Join a target's orbit and phase, from any ellipse to any other (Sengupta and Vadali, Eq 14).

    It commands `euler_acceleration`, in m/s² along the deputy's RTN axes. The cost depends strongly
    on when control starts: see `least_effort_start`.

    Args:
        target_state: (6,) osculating and inertial at t = 0, m and m/s. See `natural_target`.
        gains: (6,) the feedback gains. The default is `euler_gains` at the target's mean motion.
        body: The body that the law assumes.
        j2: Cancel the difference in J2 between deputy and target. The cost barely changes.
        target_motion: How the target moves. "integrated": under the loop's own forces, without
            thrust. "mean": by secular J2 on its mean elements, made osculating again, as a flight
            computer might. "keplerian": on its conic, which under J2 takes thrust for ever.
    """

    target_state: Field
    gains: Field
    body: Body
    _coast: Coast | None
    j2: bool = eqx.field(static=True)
    target_motion: str = eqx.field(static=True)

    def __init__(
        self,
        target_state: Numbers,
        gains: Numbers | None = None,
        body: Body = EARTH,
        *,
        j2: bool = False,
        target_motion: Literal["integrated", "mean", "keplerian"] | str = "integrated",
    ) -> None:
        require_choice(target_motion, "target_motion", "integrated", "mean", "keplerian")
        state = as_state(target_state, "target_state", body)
        if gains is None:
            gains = euler_gains(_coast_of(state, body).n)
        self.target_state, self.body = state, body
        self.gains = as_shape(as_gains(gains), "gains", (6,))
        self.j2, self.target_motion = bool(j2), target_motion
        if target_motion == "mean":
            state = osculating_to_mean_state(state, body)
        self._coast = None if target_motion == "integrated" else _coast_of(state, body)

    def _target(self, seen: Observation) -> Vector6:
        if self._coast is None:
            return seen.target
        if self.target_motion == "keplerian":
            return self._coast.keplerian(seen.t)
        return osculating_from_mean(self._coast.secular(seen.t), self.body)

    def __call__(self, seen: Observation) -> Vector3:
        states = euler_from_state(seen.deputy), euler_from_state(self._target(seen))
        target_j2 = self.j2 and self.target_motion != "keplerian"
        gains = jnp.asarray(self.gains)
        return command(*states, gains, self.body, own_j2=self.j2, target_j2=target_j2)

    def error(self, seen: Observation) -> Vector6:
        """The deputy's `rtn` relative to the law's model of the target, m and m/s."""
        target = self._target(seen)
        return rtn_from_offset(target, seen.deputy - target)

    def coasting_target(self) -> Field:
        return self.target_state
