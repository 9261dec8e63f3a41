"""Fly a fleet from event to event, in chunks, by whichever solver suits each spacecraft."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import (
    Field,
    Status,
    StatusItem,
    all_finite,
    fail,
    is_concrete,
    one_kernel,
    pick,
    succeeded,
)
from ..orbits._frame import from_axes, rtn_axes
from ..orbits._validate import conic
from . import _adaptive, _differences, _fixed_step
from ._accuracy import budget
from ._batching import in_chunks
from ._derivatives import with_both_modes
from ._differences import Float32Differences
from ._fleet import Dynamics, Environment, Fleet, Leg, finite_lanes, legs_of
from ._forces import Lanes
from ._log import Limits, Log, Mask, Times, failed
from ._stormer import Stormer

Solver = Stormer | diffrax.Dopri8 | Float32Differences
Flown = tuple[Float[Array, "lanes times 6"], StatusItem]


def _initial_status(fleet: Fleet, environment: Environment, times: Times) -> StatusItem:
    e, perigee = conic(fleet.states[:3], fleet.states[3:], environment.body.mu)
    finite = finite_lanes(fleet) & all_finite(environment) & jnp.isfinite(times).all(axis=0)
    events = jnp.concatenate([fleet.impulse_times, fleet.burn_starts, fleet.burn_durations])
    status = fail(Status.successful, ~(finite & (e < 1)), Status.invalid_input)
    status = fail(status, (events < 0).any(axis=0) | (times[0] < 0), Status.negative_time)
    return fail(status, perigee <= environment.body.radius, Status.hit_surface)


def _fly_chunk(
    fly_leg: Callable[..., Log],
    fleet: Fleet,
    wanted: Mask,
    environment: Environment,
    times: Times,
    limits: Limits,
) -> Flown:
    legs = legs_of(fleet)
    count = len(legs.start)

    def next_leg(carry: tuple[Log, Lanes], leg: Leg) -> tuple[tuple[Log, Lanes], None]:
        log, just_added = carry
        position, velocity = log.state
        if leg.delta_v is not None:
            # Impulses at one instant share the frame from before any of them, and so add up.
            added = from_axes(leg.delta_v, rtn_axes(position, velocity - just_added))
            velocity += added
            just_added = jnp.where((leg.end == leg.start)[None], just_added + added, 0.0)
        flying = wanted & succeeded(log.status) & (log.cursor < len(times))
        dynamics = Dynamics(environment, leg.ballistic, fleet.reflecting, leg.thrust)
        needs = jax.lax.stop_gradient(((position, velocity), dynamics, times[-1], limits.tolerance))
        allowance = one_kernel(budget)(*needs, count)
        log = log._replace(state=(position, velocity), flying=flying)
        if leg.ballistic is not None:
            # Switches that meet can overlap by a rounding error.
            pushing = (leg.ballistic < -1e-12) & (leg.end - leg.start > 1e-6)
            log = failed(log, pushing, Status.negative_drag)
        log = failed(log, ~(allowance.rounding <= 1), Status.inaccurate)
        return (fly_leg(log, leg, dynamics, allowance, times, limits), just_added), None

    lanes = len(wanted)
    log = Log(
        saved=jnp.zeros((lanes, len(times), 6)),
        cursor=jnp.zeros(lanes, int),
        state=(fleet.states[:3], fleet.states[3:]),
        flying=wanted,
        steps=jnp.zeros(lanes, int),
        error=jnp.zeros(lanes),
        status=_initial_status(fleet, environment, times),
    )
    (log, _), _ = jax.lax.scan(next_leg, (log, jnp.zeros((3, lanes))), legs)
    return jnp.where(succeeded(log.status)[:, None, None], log.saved, 0.0), log.status


@functools.partial(jax.jit, static_argnums=0)
def _fly_by(
    fly_leg: Callable[..., Log],
    fleet: Fleet,
    wanted: Mask,
    environment: Environment,
    times: Times,
    limits: Limits,
) -> Flown:
    def flight(arguments: Any, settings: Any) -> Flown:
        ((fleet, environment), times), (wanted, limits) = arguments, settings

        def fly_chunk(chunk: tuple[Fleet, Mask, Times | None]) -> Flown:
            stops = times if chunk[2] is None else chunk[2]
            return _fly_chunk(fly_leg, chunk[0], chunk[1], environment, stops, limits)

        return in_chunks(fly_chunk, (fleet, wanted, times if times.ndim == 2 else None))

    return with_both_modes(flight)(((fleet, environment), times), (wanted, limits))


@jax.jit
def _needs_adaptive(status: StatusItem) -> Mask:
    return (status == Status.inaccurate) | (status == Status.max_steps_reached)


@jax.jit
def _first_lane(fleet: Fleet) -> tuple[tuple[Array, ...], Array | None]:
    ballistic = None if fleet.ballistic is None else fleet.ballistic[0]
    return jax.lax.stop_gradient((tuple(fleet.states[:, 0]), ballistic))


def fly(
    fleet: Fleet, environment: Environment, times: Field, solver: Solver | None, limits: Limits
) -> Flown:
    """Each lane's states at the ascending `times`, or zeros and the reason why not.

    With no `solver`, the lanes that the Störmer method cannot serve are flown again by Dopri8.
    Outside `jit`, that second kernel is compiled only once some lane needs it.
    """
    everyone = np.ones(fleet.states.shape[-1], bool)
    if isinstance(solver, Float32Differences):
        if environment.others is not None:
            raise ValueError(
                "`Float32Differences` flies J2, drag and plans only. For further forces, leave out "
                "`solver`."
            )
        limits = limits._replace(reference=_first_lane(fleet))
        return _fly_by(_differences.fly_leg, fleet, everyone, environment, times, limits)
    first = _adaptive if isinstance(solver, diffrax.Dopri8) else _fixed_step
    states, status = _fly_by(first.fly_leg, fleet, everyone, environment, times, limits)
    if solver is not None:
        return states, status
    retry = _needs_adaptive(status)
    if is_concrete(retry) and not np.any(np.asarray(retry)):
        return states, status
    again, new_status = _fly_by(_adaptive.fly_leg, fleet, retry, environment, times, limits)
    return pick(retry[:, None, None], again, states), pick(retry, new_status, status)
