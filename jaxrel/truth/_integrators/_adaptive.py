"""One leg by an adaptive solver, each lane with step control of its own.

Steps end on each stop. One controller for all lanes would let a plunging craft hold up the rest.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._core import Status, one_kernel
from ...orbits._internal import dot
from .._controllers._closed_loop import divergence
from .._engine._batching import Mask, anywhere, pick_lanes
from .._engine._fleet import Shared
from .._forces._terms import PerLane
from .._monitors._monitor import Stretch
from .._monitors._piece import piece_of_step
from ._leg import Leg, add_optional
from ._runge_kutta import Change, Members, dopri8_step, next_step_size, relative_error
from ._shadow_edge import correct_for_edge
from ._stops import (
    IntegratorState,
    LaneState,
    Times,
    fail_lanes,
    met_surface,
    next_stop,
    record_stop,
)

# In radians of the orbit. A continuous law whose steps fall below it has met a jump.
_SHORTEST_STEP = 1e-9
_STEPS_PER_SOLVE = 64
# Chosen, in radians. A quintic follows a step of this length to a millimetre, as it does Dopri8's.
_LONGEST_WATCHED = 0.1


class _Attempt(NamedTuple):
    change: Change
    share: Any  # of the time asked for, that was flown
    accepted: Mask
    steps: Int[Array, "..."] | int
    step_size: PerLane  # to try next
    is_finite: Mask


def _seconds_per_radian(members: Members, mu: Any) -> PerLane:
    squared = functools.reduce(jnp.minimum, [dot(position, position) for position, _ in members])
    return jax.lax.stop_gradient(jnp.sqrt(squared * jnp.sqrt(squared) / mu))


def _relative_tolerance(leg: Leg) -> PerLane:
    return functools.reduce(jnp.minimum, [each.relative_tolerance for each in leg.settings])


def _watch(
    leg: Leg,
    shared: Shared,
    watched: Any,
    stretch: Stretch,
    seconds: PerLane,
    members: Members,
    changes: Members,
) -> Any:
    def accelerations(share: Array) -> tuple:
        moved = jax.tree.map(lambda before, change: before + share * change, members, changes)
        return leg.accelerations(shared, stretch.start + share * seconds, moved)[0]

    pulls = jax.lax.map(accelerations, jnp.arange(2.0))
    piece = piece_of_step(stretch.start, seconds, members, changes, pulls)
    return shared.monitors.watch(watched, piece, stretch)


@dataclasses.dataclass(frozen=True)
class AdaptiveIntegrator:
    """With no `solver`, Dopri8 written for lanes. With one of diffrax's, `diffeqsolve`."""

    solver: Any = None

    def __call__(
        self, integration: IntegratorState, leg: Leg, shared: Shared, times: Times
    ) -> IntegratorState:
        body = shared.environment.body

        def advance(now: PerLane, state: LaneState, integration: IntegratorState) -> tuple:
            integration = fail_lanes(
                integration, integration.steps >= shared.max_steps, Status.max_steps_reached
            )
            stop, is_save = next_stop(integration, leg.start, leg.end, times)
            radian = _seconds_per_radian(state.members, body.mu)
            # Within a radian of the local orbit, no perigee can pass unseen.
            longest = integration.step_size if self.solver is None else radian
            if self.solver is not None and shared.monitors is not None:
                longest = jnp.minimum(_LONGEST_WATCHED * radian, 2 * integration.step_size)
            reaches = now + longest >= stop
            then = jnp.where(reaches, stop, now + longest)
            found = self._attempt(
                leg, shared, state.members, leg.start + now, then - now, integration
            )

            accepted = integration.flying & found.accepted
            reaches &= found.share == 1
            then = jnp.where(found.share == 1, then, now + found.share * (then - now))
            members = jax.tree.map(jnp.add, state.members, found.change.members)
            if shared.monitors is not None:
                horizon = times[-1] + 0 * now
                end = jnp.where(reaches & ~is_save, leg.end, jnp.minimum(leg.start + then, horizon))
                end = jnp.where(reaches & (stop == horizon - leg.start), horizon, end)
                stretch = Stretch(leg.start + now, end, accepted, leg.end, leg.corner, horizon)
                step = then - now, state.members, found.change.members
                integration = integration._replace(
                    watched=_watch(leg, shared, integration.watched, stretch, *step)
                )
                # A step that has passed the crossing at which the flight stops is taken again.
                accepted &= ~(integration.watched.stop - leg.start < then)
            integral = found.change.integral
            after = LaneState(
                members, None if integral is None else add_optional(state.delta_v, integral[None])
            )
            # A step cut short by a stop says little about how long the next may be.
            size = jnp.where(
                (accepted & reaches) | ~integration.flying, integration.step_size, found.step_size
            )
            integration = integration._replace(
                steps=integration.steps + jnp.where(integration.flying, found.steps - reaches, 0),
                step_size=size,
            )

            if leg.steering is None:
                integration = fail_lanes(integration, ~(now + size > now), Status.inaccurate)
            else:
                collapsed = ~(size > _SHORTEST_STEP * radian)
                lost = accepted & divergence(shared, leg.steering, leg.start + then, after)[0]
                integration = fail_lanes(
                    integration, lost | (collapsed & ~found.is_finite), Status.diverged
                )
                integration = fail_lanes(integration, collapsed, Status.chattering)
            for pair in zip(state.members, members, strict=True):
                integration = fail_lanes(
                    integration, accepted & met_surface(*pair, body), Status.hit_surface
                )
            now, state = pick_lanes(accepted, (then, after), (now, state))
            return now, state, integration, accepted & reaches & integration.flying, is_save

        def to_next_step(carry: tuple[PerLane, LaneState, IntegratorState]) -> tuple:
            now, state, integration = carry
            # The saved states stay outside the kernel, which would copy them.
            now, state, brief, arrived, is_save = one_kernel(advance)(
                now, state, integration._replace(saved=None)
            )
            members = []
            for dynamics, member in zip(leg.dynamics(shared), state.members, strict=True):
                brief, member = correct_for_edge(brief, arrived, dynamics, leg.start, now, member)
                members.append(member)
            at_stop, integration = (
                state._replace(members=tuple(members)),
                brief._replace(saved=integration.saved),
            )
            return now, state, record_stop(integration, arrived, is_save, at_stop)

        start = 0 * leg.start, integration.state, integration
        return jax.lax.while_loop(lambda carry: anywhere(carry[2].flying), to_next_step, start)[2]

    def _attempt(
        self,
        leg: Leg,
        shared: Shared,
        members: Members,
        t: PerLane,
        size: PerLane,
        integration: IntegratorState,
    ) -> _Attempt:
        if self.solver is not None:
            lanes = leg, members, t, jnp.where(integration.flying, size, 0.0), integration.step_size
            return jax.vmap(functools.partial(_solve, self.solver, shared), -1, -1)(*lanes)
        change, error = dopri8_step(
            lambda share, members: leg.accelerations(shared, t + share * size, members),
            members,
            size,
        )
        ratio = relative_error(error, members) / _relative_tolerance(leg)
        is_finite = jnp.isfinite(ratio)
        step_size = next_step_size(size, jnp.where(is_finite, ratio, jnp.inf))
        return _Attempt(change, 1.0, ratio <= 1, 1, step_size, is_finite)


def _solve(solver: Any, shared: Shared, *lane: Any) -> _Attempt:
    """One lane's span, in a time that runs from 0 to 1 so that an empty span has its derivative."""
    leg, members, t, size, step_size = jax.tree.map(lambda leaf: leaf[..., None], lane)

    def rates(share: Any, change: Change, _: None) -> Change:
        now = jax.tree.map(jnp.add, members, change.members)
        pulls, integrand = leg.accelerations(shared, t + share * size, now)
        pairs = tuple(
            (size[None] * v, size[None] * a) for (_, v), a in zip(now, pulls, strict=True)
        )
        return Change(pairs, None if integrand is None else size * integrand)

    def norm(error: Change) -> Array:
        return (relative_error(error, members) / _relative_tolerance(leg))[0]

    zero = Change(jax.tree.map(jnp.zeros_like, members), None if leg.steering is None else 0 * t)
    span = jax.lax.stop_gradient(jnp.maximum(size, 1e-300))[0]
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        eqx.tree_at(lambda each: each.scan_kind, solver, "lax", is_leaf=lambda x: x is None),
        0.0,
        1.0,
        jnp.minimum(step_size[0] / span, 1.0),
        zero,
        stepsize_controller=diffrax.PIDController(rtol=0.0, atol=1.0, norm=norm),
        adjoint=diffrax.ForwardMode(),
        max_steps=_STEPS_PER_SOLVE,
        throw=False,
    )
    change = jax.tree.map(lambda leaf: leaf[0, ..., 0], solution.ys)
    share = jax.lax.stop_gradient(jnp.asarray(solution.ts)[0])
    steps = solution.stats["num_steps"]
    is_finite = jnp.isfinite(norm(rates(share, jax.tree.map(lambda x: x[0], solution.ys), None)))
    # A solve that ran out of steps got nowhere if it met a jump, and its steps then collapse.
    step_size = share * span / jnp.maximum(solution.stats["num_accepted_steps"], 1)
    return _Attempt(change, share, share > 0, steps, step_size, is_finite)
