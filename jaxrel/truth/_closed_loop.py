"""Fly one deputy under feedback by Dopri8, stopping at each switch, sample and saved time."""

import dataclasses
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core import (
    Flag,
    Scalar,
    Status,
    StatusItem,
    Vector3,
    all_finite,
    as_shape,
    by_forward_jacobian,
    fail,
    first_failure,
    pick,
    safe_norm,
    succeeded,
)
from ..orbits._frame import dot
from ..orbits._validate import conic
from ._accuracy import budget
from ._adaptive import dopri_step, resized
from ._feedback import Feedback, Observation, names_its_goal, thrust_of
from ._fleet import Dynamics, Environment
from ._forces import Forces, reflecting_of
from ._log import Limits, Times, anywhere, met_surface

# Columns are the chief, the deputy and the law's target.
Crafts = Float[Array, "3 3"]

_DEPUTY = np.array([[0.0, 1.0, 0.0]])
# A loop has diverged once its error is this many times that at the start, and this many metres.
_GROWTH, _FLOOR = 100.0, 1000.0
# Radians of the orbit.
_SHORTEST_STEP = 1e-9


class Record(NamedTuple):
    """At each saved time."""

    chief: Float[Array, "*times 6"]
    deputy: Float[Array, "*times 6"]
    control: Float[Array, "*times 3"]
    delta_v: Float[Array, "*times"]
    error: Float[Array, "*times 6"]


class _Now(NamedTuple):
    t: Scalar
    positions: Crafts
    velocities: Crafts
    delta_v: Scalar
    on: Flag
    switched: Scalar
    held: Vector3

    def seen(self) -> Observation:
        chief, deputy, target = jnp.concatenate([self.positions, self.velocities]).T
        return Observation(self.t, chief, deputy, target, self.switched)

    def thrust(self, feedback: Feedback) -> Vector3:
        if feedback.sample_period is not None:
            return self.held
        return jnp.where(self.on, thrust_of(feedback, self.seen()), 0.0)


class _Carry(NamedTuple):
    now: _Now
    proposed: Scalar
    switch: Scalar
    sample: Scalar
    allowed_error: Scalar
    saved: Any
    cursor: Int[Array, ""]
    steps: Int[Array, ""]
    status: StatusItem


def _advance(
    now: _Now, size: Scalar, feedback: Feedback, coasting: Dynamics
) -> tuple[_Now, Scalar]:
    """One step, and its error relative to the orbit."""

    def after(share: Any, change: tuple[Crafts, Crafts, Scalar]) -> _Now:
        return now._replace(
            t=now.t + share * size,
            positions=now.positions + change[0],
            velocities=now.velocities + change[1],
            delta_v=now.delta_v + change[2],
        )

    def rate(share: Any, change: tuple[Crafts, Crafts, Scalar], _: None) -> tuple:
        then = after(share, change)
        thrust = then.thrust(feedback)
        dynamics = coasting._replace(thrust=thrust[:, None] * _DEPUTY)
        pull = dynamics.acceleration(then.t, then.positions, then.velocities)
        return size * then.velocities, size * pull, size * safe_norm(thrust)

    change, error = dopri_step(diffrax.ODETerm(rate), (now.positions, now.velocities, now.delta_v))
    squares = dot(error[0], error[0]) / dot(now.positions, now.positions)
    squares += (dot(error[1], error[1]) + error[2] ** 2) / dot(now.velocities, now.velocities)
    return after(1.0, change), jnp.sqrt(jax.lax.stop_gradient(squares.max()))


def _fly(
    states: Float[Array, "6 3"],
    times: Times,
    feedback: Feedback,
    coasting: Dynamics,
    limits: Limits,
) -> tuple[Record, StatusItem]:
    law, body, period = feedback.law, coasting.environment.body, feedback.sample_period
    allowance = budget((states[:3], states[3:]), coasting, times[-1], jnp.asarray(limits.tolerance))
    rate = jnp.sqrt(body.mu / dot(states[:3, 0], states[:3, 0]) ** 1.5)

    def flying(carry: _Carry) -> Flag:
        return succeeded(carry.status) & (carry.cursor < len(times))

    def attempt(carry: _Carry) -> _Carry:
        now, event = carry.now, jnp.where(carry.sample < carry.switch, carry.sample, carry.switch)
        saving = times[carry.cursor] < event
        stop = jnp.where(saving, times[carry.cursor], event)
        reaches = now.t + carry.proposed >= stop
        size = jnp.where(reaches, stop - now.t, carry.proposed)
        after, error = _advance(now, size, feedback, coasting)
        ratio = jnp.nan_to_num(error / allowance.relative_tolerance.min(), nan=jnp.inf)
        accepted = ratio <= 1
        arrived = accepted & reaches
        after = pick(accepted, after._replace(t=jnp.where(reaches, stop, after.t)), now)

        switching, sampling = (
            arrived & ~saving & (due <= stop) for due in (carry.switch, carry.sample)
        )
        after = after._replace(
            on=now.on | switching, switched=jnp.where(switching, stop, now.switched)
        )
        switch = jnp.where(switching, jnp.asarray(law.next_switch(after.switched)), carry.switch)
        sample = carry.sample
        if period is not None:
            seen = after.seen()
            if feedback._navigation is not None:
                count = jnp.round((stop - feedback.start) / period).astype(np.uint32)
                estimate = feedback._navigation.estimate(seen.chief, seen.deputy, count)
                seen = dataclasses.replace(seen, deputy=estimate)
            after = after._replace(held=jnp.where(sampling, thrust_of(feedback, seen), now.held))
            sample = jnp.where(sampling, stop + period, sample)

        off = safe_norm(law.error(after.seen()).reshape(2, 3)) @ jnp.stack([1, 1 / rate])
        allowed = jnp.where(now.on, carry.allowed_error, _GROWTH * off + _FLOOR)
        # A law that does not say where it is going is lost only once it escapes.
        bound = conic(after.positions, after.velocities, body.mu)[0][1] < 1
        lost = ~(off <= allowed) if names_its_goal(law) else ~bound
        crashed = met_surface(
            (now.positions, now.velocities), (after.positions, after.velocities), body
        )
        proposed = jnp.where(arrived, carry.proposed, resized(size, ratio))
        collapsed = ~(proposed > _SHORTEST_STEP / rate)
        status = fail(carry.status, lost | (collapsed & ~jnp.isfinite(error)), Status.diverged)
        status = fail(status, collapsed, Status.chattering)
        status = fail(status, crashed.any(), Status.hit_surface)
        status = fail(status, switch < after.t, Status.negative_time)
        status = fail(status, carry.steps >= limits.max_steps, Status.max_steps_reached)

        row = jnp.where(arrived & saving & flying(carry), carry.cursor, len(times))
        saved = jax.tree.map(lambda log, x: log.at[row].set(x, mode="drop"), carry.saved, after)
        cursor = carry.cursor + (arrived & saving)
        moved = _Carry(
            after, proposed, switch, sample, allowed, None, cursor, carry.steps + 1, status
        )
        return pick(flying(carry), moved, carry._replace(saved=None))._replace(saved=saved)

    zero, start = jnp.zeros(()), jnp.asarray(feedback.start)
    now = _Now(zero, states[:3], states[3:], zero, jnp.array(False), start, jnp.zeros(3))
    e, perigee = conic(states[:3], states[3:], body.mu)
    finite = all_finite(times, coasting, feedback.start, feedback.dead_band)
    status = fail(Status.successful, ~(finite & (e < 1).all()), Status.invalid_input)
    status = fail(status, (times[0] < 0) | (start < 0), Status.negative_time)
    status = fail(status, (perigee <= body.radius).any(), Status.hit_surface)
    status = fail(status, ~(allowance.rounding.max() <= 1), Status.inaccurate)
    first = _Carry(
        now=now,
        proposed=allowance.first_step.min(),
        switch=start,
        sample=zero + jnp.inf if period is None else start,
        allowed_error=zero,
        saved=jax.tree.map(lambda x: jnp.broadcast_to(x, (len(times), *x.shape)), now),
        cursor=jnp.asarray(0),
        steps=jnp.asarray(0),
        status=first_failure(status, law.check(states[:, 0], body)),
    )
    last = jax.lax.while_loop(lambda carry: anywhere(flying(carry)[None]), attempt, first)

    def record(now: _Now) -> Record:
        seen = now.seen()
        return Record(seen.chief, seen.deputy, now.thrust(feedback), now.delta_v, law.error(seen))

    records = jax.vmap(record)(last.saved)
    return jax.tree.map(lambda x: jnp.where(succeeded(last.status), x, 0.0), records), last.status


def fly_under(
    feedback: Feedback, chief: Array, deputy: Array, times: Times, forces: Forces, limits: Limits
) -> tuple[Record, StatusItem]:
    """At ascending `times`, or zeros and the reason why not. The target is the deputy's twin."""
    target, air = feedback.law.coasting_target(), forces.drag
    pairs = air and jnp.stack([air.chief_ballistic, air.deputy_ballistic]), reflecting_of(forces)
    ballistic, reflecting = jax.tree.map(
        lambda pair: pair[np.array([0, 1, target is not None])], pairs
    )
    target = chief if target is None else as_shape(target, "coasting_target()", (6,))
    coasting = Dynamics(Environment.of(forces), ballistic, reflecting, None)
    return by_forward_jacobian(
        lambda states: _fly(states, times, feedback, coasting, limits),
        jnp.stack([chief, deputy, target], axis=1),
    )
