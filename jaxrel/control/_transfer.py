"""A transfer in two stages: a spiral in the plane, then the full law (Sengupta and Vadali)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._cache import cached_jit
from .._core import (
    AbstractOutcome,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector3,
    Vector6,
    as_numbers,
    as_positive,
    as_shape,
    bracketed_roots,
    broadcasting,
    fail,
    nan_unless,
    safe_angle,
    safe_norm,
    safe_unit,
    succeeded,
    throw_if_failed,
    wrap_positive,
)
from ..guidance._internal import NEAR_CIRCULAR
from ..orbits import EARTH, Body
from ..orbits._internal import Coast, as_orbit_size, as_state, euler_from_state
from ..truth import AbstractLaw, Feedback, Observation
from ._euler_law import EulerFeedback, as_gains, tracking_command

_SPIRAL_GAINS = (2e-5**0.5, 1e-5, 0.1, 0.0, 0.0, 0.0)
_NODE_FOCUS = 100.0
# Periods of the first orbit in which to look for the start.
_WAITS = np.linspace(0, 4, 2049)


def _spiral(radius: Scalar, acceleration: Scalar, t: Scalar, body: Body) -> Vector6:
    speed = jnp.sqrt(body.mu / radius)
    n, s = speed / radius, 1 - acceleration * t / speed
    motion = radius / s**2, 2 * acceleration / (n * s**3), n * s**3
    rates = 6 * acceleration**2 / (n * speed * s**4), -3 * acceleration * s**2 / radius
    values = jnp.stack([*motion, *rates, n * t * (1 + s) * (1 + s**2) / 4])
    return jnp.where(s > 0, values, jnp.nan)


_SPIRAL = broadcasting(_spiral, "(),(),()->(6)")


def spiral(
    radius: Numbers, acceleration: Numbers, t: Numbers, body: Body = EARTH
) -> Float[Array, "... 6"]:
    """The slow spiral from a circular orbit under steady thrust (Sengupta and Vadali, Eq 17).

    Args:
        radius: The radius of the initial orbit, m.
        acceleration: Circumferential, m/s², of either sign or zero.
        t: Seconds since the thrust began.
        body: The central body.

    Returns:
        r, ṙ, ω_h, r̈, the rate of ω_h, and the angle swept, in metres, radians and seconds. Past
            escape, when the thrust has added the whole orbital speed, they are NaN.
    """
    radius = as_orbit_size(radius, "radius", body)
    return _SPIRAL(radius, as_numbers(acceleration, "acceleration"), as_numbers(t, "t"), body)


class _TwoStages(AbstractLaw):
    """Track the spiral with no angle errors (Eq 18) until `arrival`, then fly `terminal`."""

    radius: Scalar
    acceleration: Scalar
    ignition: Scalar
    arrival: Scalar
    spiral_gains: Vector6
    terminal: EulerFeedback

    def __call__(self, seen: Observation) -> Vector3:
        body, spiralling = self.terminal.body, seen.switched < self.arrival
        elapsed = jnp.where(spiralling, seen.t - self.ignition, 0.0)
        goal = _spiral(self.radius, self.acceleration, elapsed, body)
        rates, aligned = goal[3:].at[2].set(0.0), jnp.eye(4)[0]
        first = tracking_command(
            euler_from_state(seen.deputy), goal[:3], rates, aligned, self.spiral_gains, body
        )
        return jnp.where(spiralling, first, self.terminal(seen))

    def coasting_target(self) -> Numbers:
        return self.terminal.target_state

    def next_switch(self, switched: Scalar) -> Scalar:
        return jnp.where(switched < self.arrival, self.arrival, jnp.inf)


class Transfer(AbstractOutcome):
    """What `two_stage_transfer` returns. If `status` is a failure, the numbers are NaN.

    Attributes:
        control: Both stages, for `truth.propagate`. Its `.start` is when the spiral begins.
        start_angle: Where the spiral begins, in radians from the line on which the two planes
            cross.
        acceleration: The spiral's circumferential thrust, m/s².
        arrival: When the spiral ends and the full law takes over, s.
        status: A `Status`. See also `.ok` and `.message`.
    """

    control: Feedback
    start_angle: Scalar
    acceleration: Scalar
    arrival: Scalar
    status: StatusItem


def _common_node(first: Coast, second: Coast) -> Vector3:
    """Where the second plane rises through the first. In one plane, any direction in it will do."""
    node = jnp.cross(jnp.cross(*first.axes), jnp.cross(*second.axes))
    return jnp.where(safe_norm(node) < 1e-9, first.axes[0], safe_unit(node))


def _angle(coast: Coast, node: Vector3, position: Vector3) -> Scalar:
    return jnp.arctan2(jnp.cross(*coast.axes) @ jnp.cross(node, position), node @ position)


@cached_jit
def _plan(state: Vector6, terminal: EulerFeedback, duration: Scalar, gains: Vector6) -> Transfer:
    body = terminal.body
    own, target = Coast.of(state, body), Coast.of(terminal.target_state, body)
    node, waits = _common_node(own, target), 2 * np.pi / own.n * _WAITS
    # An eccentric target is met at its first apogee that leaves the spiral at least the duration.
    eccentric = safe_norm(target.orbit.e_vector) > NEAR_CIRCULAR
    anomaly = target.orbit.u - safe_angle(target.orbit.ex, target.orbit.ey, 0.0, NEAR_CIRCULAR / 2)
    earliest = duration + waits[-1]
    apogee = earliest + wrap_positive(np.pi - anomaly - target.n * earliest) / target.n

    def design(wait: Scalar) -> tuple[Scalar, Scalar, Scalar, Scalar, Scalar]:
        """The phase by which a spiral begun after `wait` misses, then that spiral's numbers."""
        arrival = jnp.where(eccentric, apogee, wait + duration)
        start, end = own.keplerian(wait)[:3], target.keplerian(arrival)[:3]
        radius, angle = safe_norm(start), _angle(own, node, start)
        slowing = jnp.sqrt(body.mu / radius) - jnp.sqrt(body.mu / safe_norm(end))
        acceleration = slowing / (arrival - wait)
        swept = _spiral(radius, acceleration, arrival - wait, body)[5]
        return angle + swept - _angle(target, node, end), angle, radius, acceleration, arrival

    # The miss is a whole number of turns where its sine is zero and its cosine positive.
    roots, found = bracketed_roots(lambda waits: jnp.sin(jax.vmap(design)(waits)[0]), waits, 6)
    found &= jnp.cos(jax.vmap(design)(roots)[0]) > 0
    wait = roots[jnp.argmax(found)]
    _, angle, radius, acceleration, arrival = design(wait)
    status = fail(
        Status.successful, ~(jnp.isfinite(own.n + target.n) & (duration > 0)), Status.invalid_input
    )
    status = fail(status, ~found.any(), Status.no_spiral)
    wait, angle, acceleration, arrival = nan_unless(
        succeeded(status), (wait, wrap_positive(angle), acceleration, arrival)
    )
    law = _TwoStages(radius, acceleration, wait, arrival, gains, terminal)
    return Transfer(Feedback(law, start=wait), angle, acceleration, arrival, status)


def two_stage_transfer(
    deputy_state: Numbers,
    target_state: Numbers,
    duration: Numbers,
    body: Body = EARTH,
    *,
    gains: Numbers | None = None,
    spiral_gains: Numbers = _SPIRAL_GAINS,
    throw: bool = True,
) -> Transfer:
    """Spiral to the target's radius and phase, then change plane and close in by `EulerFeedback`.

    This is Sengupta and Vadali's transfer (Eq 17 and 18). The deputy waits until a `spiral` would
    arrive in phase, and tracks that with no normal thrust. Either orbit may be equatorial, and the
    spiral may lead inwards. Fly `.control` with the target as the chief; the second stage takes
    some five of its periods.

    Args:
        deputy_state: (6,) inertial at t = 0, m and m/s, on a near-circular orbit. Tracking a spiral
            from an eccentric one takes a large first thrust.
        target_state: (6,) inertial at t = 0. If its e is above 0.01 it is met at an apogee, and the
            spiral lasts longer than `duration` by up to its period and four of the deputy's.
        duration: The duration of the spiral, s.
        body: The central body. Its J2 plays no part in the plan or the law.
        gains: The gains of the second stage. The default is `euler_gains` at the target's mean
            motion, with k = 100.
        spiral_gains: The gains of the first stage, which uses c1, c2 and c3. The default is the
            paper's.
        throw: Raise on failure. Otherwise the status says so and the numbers are NaN.

    Returns:
        A `Transfer`, with the controller as `.control` and the spiral's parameters.
    """
    state = as_state(deputy_state, "deputy_state", body)
    terminal = EulerFeedback(target_state, gains, body)
    if gains is None:
        focused = jnp.asarray(terminal.gains).at[5].set(_NODE_FOCUS)
        terminal = eqx.tree_at(lambda law: law.gains, terminal, focused)
    spiral_gains = as_shape(as_gains(spiral_gains, "spiral_gains"), "spiral_gains", (6,))
    duration = as_positive(duration, "duration", "seconds")
    return throw_if_failed(_plan(state, terminal, duration, spiral_gains), throw)
