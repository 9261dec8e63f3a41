"""One leg by Dopri8, each lane with step control of its own."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core import Status, pick
from ..orbits._frame import dot
from ._accuracy import Budget
from ._fleet import Dynamics, Leg, PerLane
from ._log import Limits, Log, Times, anywhere, failed, met_surface, next_stop, stopped
from ._stormer import PositionVelocity

_Carry = tuple[PerLane, PerLane, PositionVelocity, Log]


def dopri_step(term: diffrax.ODETerm, like: Any) -> tuple[Any, Any]:
    """The change over one step from 0 to 1, and its error.

    Integrating the change, and not the state, keeps the stages from rounding to its last digit.
    """
    solver, zero = diffrax.Dopri8(scan_kind="lax"), jax.tree.map(jnp.zeros_like, like)
    t0, t1 = jnp.arange(2, dtype=jax.tree.leaves(like)[0].dtype)
    start = solver.init(term, t0, t1, zero, None)
    return solver.step(term, t0, t1, zero, None, start, made_jump=False)[:2]


def resized(size: Array, ratio: Array) -> Array:
    """The next step after one whose error was this `ratio` of that allowed."""
    return jax.lax.stop_gradient(size) * jnp.clip(0.85 * ratio ** (-1 / 8), 0.2, 4.0)


def stepped(
    state: PositionVelocity, t: PerLane, size: PerLane, dynamics: Dynamics
) -> tuple[PositionVelocity, PerLane]:
    """The state one step on, and that step's relative error."""

    def rate(share: Any, change: PositionVelocity, _: None) -> PositionVelocity:
        position, velocity = state[0] + change[0], state[1] + change[1]
        return size[None] * velocity, size[None] * dynamics.acceleration(
            t + share * size, position, velocity
        )

    change, error = dopri_step(diffrax.ODETerm(rate), state)
    squares = jax.tree.map(lambda e, y: dot(e, e) / dot(y, y), error, state)
    return jax.tree.map(jnp.add, state, change), jnp.sqrt(jax.lax.stop_gradient(sum(squares)))


def fly_leg(
    log: Log, leg: Leg, dynamics: Dynamics, budget: Budget, times: Times, limits: Limits
) -> Log:
    """Steps end on each stop. A diffrax controller would tie the lanes to one step size."""

    def attempt(carry: _Carry) -> _Carry:
        now, proposed, state, log = carry
        log = failed(log, log.steps >= limits.max_steps, Status.max_steps_reached)
        log = failed(log, ~(now + proposed > now), Status.inaccurate)
        stop, is_save = next_stop(log, leg, times)
        reaches = now + proposed >= stop
        then = jnp.where(reaches, stop, now + proposed)
        after, error = stepped(state, leg.start + now, then - now, dynamics)

        ratio = jnp.nan_to_num(error / budget.relative_tolerance, nan=jnp.inf)
        accepted = log.flying & (ratio <= 1)
        # A step cut short by a stop says little about how long the next may be.
        proposed = jnp.where(accepted & reaches, proposed, resized(then - now, ratio))

        crashed = met_surface(state, after, dynamics.environment.body)
        log = log._replace(steps=log.steps + (log.flying & ~reaches))
        log = failed(log, accepted & crashed, Status.hit_surface)
        log = stopped(log, accepted & reaches & log.flying, is_save, after)
        return jnp.where(accepted, then, now), proposed, pick(accepted[None], after, state), log

    start = (jnp.zeros_like(budget.first_step), budget.first_step, log.state, log)
    return jax.lax.while_loop(lambda carry: anywhere(carry[-1].flying), attempt, start)[-1]
