"""Derivatives of a flight, by chaining the Jacobians of its legs.

Reverse mode cannot pass through an integrator's loops, which have no fixed length. But a leg has
few inputs: a state, two times, a thrust and the craft's coefficients. So the flight is flown once
with six to eleven tangents that start afresh at each leg, and each leg's Jacobian goes on a tape.
The two times need no tangent, since moving either is moving along the flow. The scheduler is
then replayed with those linear legs in place of the integrator. That replay is a plain scan,
through which JAX differentiates the plan and the controller in either mode.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from ..._cache import cached_jit
from ..._core import (
    LaneFunction,
    LaneInputs,
    LaneOutputs,
    Shifts,
    Status,
    apply_jacobian,
    count_tangents,
    fail,
    forward_jacobian,
    is_concrete,
    leaves_that_move,
    shifts_of,
    succeeded,
    with_both_modes,
)
from .._integrators._leg import Integrator, Leg, add_optional
from .._integrators._stops import IntegratorState, LaneState, Times
from ._batching import (
    Mask,
    freeze_unless,
    in_chunks,
    pick_lanes,
    with_batches_as_lanes,
    with_stand_ins,
)
from ._fleet import Fleet, Shared, count_planned_legs, gather_rows
from ._scheduler import Saved, Scheduler, fly_fleet, zero_unless


class Method(NamedTuple):
    integrator: Integrator
    long_legs: bool
    chunk_size: int


class _LegInputs(NamedTuple):
    """All that one member's leg depends on, apart from its times and what the lanes share."""

    position: Any
    velocity: Any
    thrust: Any
    ballistic: Any
    reflecting: Any

    @classmethod
    def of(cls, leg: Leg, state: LaneState) -> list["_LegInputs"]:
        thrusts = leg.thrusts
        if any(each is not None for each in thrusts):
            thrusts = [add_optional(each, 0 * state.members[0][1]) for each in thrusts]
        return [
            cls(*member, thrust, craft.ballistic, craft.reflecting)
            for member, thrust, craft in zip(state.members, thrusts, leg.crafts, strict=True)
        ]


def _stack_inputs(leg: Leg, state: LaneState) -> Float[Array, "members inputs lanes"]:
    return jnp.stack([jnp.vstack(jax.tree.leaves(each)) for each in _LegInputs.of(leg, state)])


def _stack_states(state: LaneState) -> Float[Array, "members 6 lanes"]:
    return jnp.stack([jnp.concatenate(member) for member in state.members])


class _Tape(NamedTuple):
    """The tangents are the leg's inputs, then any of the forces' numbers, then the saved times."""

    inputs: Float[Array, "legs members inputs lanes"]
    ends: Float[Array, "legs members 6 lanes"]
    spans: Float[Array, "legs 2 lanes"]  # when each leg starts and ends
    rates: Float[Array, "legs 2 members 6 lanes"]  # of the state, at those two times
    jacobians: Float[Array, "legs tangents members 6 lanes"]
    cursors: Int[Array, "legs lanes"]  # how many times had been saved by the end of each leg
    saved_jacobians: Any


class _Moving(NamedTuple):
    """Which of the shared inputs have a tangent."""

    environment: Any
    times: bool

    @classmethod
    def of(cls, inputs: LaneInputs, shifts: Shifts) -> "_Moving":
        has_tangent = leaves_that_move(inputs, shifts)
        return cls(has_tangent.shared.environment, bool(has_tangent.times))


def _shift_leg(leg: Leg, state: LaneState, by: _LegInputs) -> tuple[Leg, LaneState]:
    """Members do not interact within a leg, so one shift of them all gives each one's Jacobian."""

    def add(value: Any, shift: Any) -> Any:
        return None if value is None else value + shift

    crafts = tuple(
        dataclasses.replace(
            each,
            ballistic=add(each.ballistic, by.ballistic),
            reflecting=add(each.reflecting, by.reflecting),
        )
        for each in leg.crafts
    )
    thrusts = tuple(add(each, by.thrust) for each in leg.thrusts)
    members = tuple((r + by.position, v + by.velocity) for r, v in state.members)
    return leg._replace(crafts=crafts, thrusts=thrusts), LaneState(members, None)


def _no_shift(
    leg: Leg, state: LaneState, shared: Shared, moving: _Moving
) -> tuple[Array, Callable]:
    own = jax.tree.map(lambda x: np.zeros((*x.shape[:-1], 1)), _LegInputs.of(leg, state)[0])
    forces = jax.tree.map(jnp.zeros_like, eqx.filter(shared.environment, moving.environment))
    return ravel_pytree((own, forces, np.zeros(()) if moving.times else None))


def _rates_at_ends(leg: Leg, shared: Shared, states: tuple[LaneState, ...], last: Array) -> Array:
    def rates(at: tuple[Array, LaneState]) -> Array:
        pulls, _ = leg.accelerations(shared, at[0], at[1].members)
        pairs = zip(at[1].members, pulls, strict=True)
        return jnp.stack([jnp.concatenate([velocity, pull]) for (_, velocity), pull in pairs])

    times = jnp.stack([leg.start, jnp.minimum(leg.end, last)])
    return jax.lax.map(rates, (times, jax.tree.map(lambda *each: jnp.stack(each), *states)))


def _record_jacobians(integrator: Integrator, moving: _Moving) -> Integrator:
    """The integrator, made to put each leg's Jacobian on the tape."""

    def fly_leg(
        integration: IntegratorState, leg: Leg, shared: Shared, times: Times
    ) -> IntegratorState:
        (count, tape), integration = integration.tape, integration._replace(tape=None)
        zeros, unflatten = _no_shift(leg, integration.state, shared, moving)

        def fly_shifted(
            offsets: Array, saved: Array
        ) -> tuple[tuple[Array, Array], IntegratorState]:
            own, forces, delay = unflatten(offsets)
            moved, state = _shift_leg(leg, integration.state, own)
            environment = eqx.apply_updates(shared.environment, forces)
            after = integrator(
                integration._replace(state=state, saved=saved),
                moved,
                shared._replace(environment=environment),
                add_optional(times, delay),
            )
            return (_stack_states(after.state), after.saved), after

        def column(direction: Array, saved: Array) -> tuple:
            return jax.jvp(
                fly_shifted, (zeros, integration.saved), (direction, saved), has_aux=True
            )[1:]

        columns = jax.vmap(column, out_axes=(0, None))
        (jacobian, by_saved), after = columns(jnp.eye(len(zeros)), tape.saved_jacobians)
        row = (
            _stack_inputs(leg, integration.state),
            _stack_states(after.state),
            jnp.stack([leg.start, leg.end]),
            _rates_at_ends(leg, shared, (integration.state, after.state), times[-1]),
            jacobian,
            after.cursor,
        )
        rows = [
            jax.lax.dynamic_update_index_in_dim(stack, value, count, 0)
            for stack, value in zip(tape, row, strict=False)
        ]
        after = after._replace(tape=(count + 1, _Tape._make([*rows, by_saved])))
        overflows = integration.flying & (count + 1 >= len(tape.ends)) & (after.cursor < len(times))
        return after._replace(status=fail(after.status, overflows, Status.too_many_events))

    return fly_leg


def _by_chunk(
    method: Method, fly_chunk: Callable[[Fleet, Shared, Times], LaneOutputs]
) -> LaneFunction:
    def flight(inputs: LaneInputs) -> LaneOutputs:
        fleet, shared, times = inputs

        def of_chunk(chunk: tuple[Fleet, Times | None]) -> LaneOutputs:
            return fly_chunk(chunk[0], shared, times if chunk[1] is None else chunk[1])

        return in_chunks(of_chunk, (fleet, times if times.ndim == 2 else None), method.chunk_size)

    return flight


def _plain_flight(method: Method) -> LaneFunction:
    def fly_chunk(fleet: Fleet, shared: Shared, times: Times) -> LaneOutputs:
        return LaneOutputs(
            *fly_fleet(method.integrator, fleet, shared, times, method.long_legs)[:2]
        )

    return _by_chunk(method, fly_chunk)


def _taped_flight(
    method: Method, moving: _Moving, legs: int, inputs: int, tangents: int
) -> LaneFunction:
    def fly_chunk(fleet: Fleet, shared: Shared, times: Times) -> LaneOutputs:
        lanes, members = len(fleet.wanted), len(fleet.members)
        tape = _Tape(
            jnp.zeros((legs, members, inputs, lanes)),
            jnp.zeros((legs, members, 6, lanes)),
            jnp.zeros((legs, 2, lanes)),
            jnp.zeros((legs, 2, members, 6, lanes)),
            jnp.zeros((legs, tangents, members, 6, lanes)),
            jnp.full((legs, lanes), len(times)),
            jnp.zeros((tangents, len(times), 6 * members, lanes)),
        )
        integrator, start = _record_jacobians(method.integrator, moving), (jnp.zeros((), int), tape)
        saved, outcome, (_, tape) = fly_fleet(
            integrator, fleet, shared, times, method.long_legs, start
        )
        by_saved = tape.saved_jacobians.swapaxes(1, 2).reshape(tangents, members, 6, -1, lanes)
        return LaneOutputs((saved, by_saved), (outcome, tape._replace(saved_jacobians=None)))

    return _by_chunk(method, fly_chunk)


def _replay(inputs: LaneInputs, flown: LaneInputs, tape: _Tape, moving: _Moving, ok: Mask) -> Saved:
    """What the flight saves, less a constant, to first order about the inputs that were `flown`."""
    fleet, tape = with_stand_ins(ok, (inputs.lanes, tape))
    shared, count = freeze_unless(ok.any(), inputs.shared), len(inputs.times)
    forces = [eqx.filter(each.environment, moving.environment) for each in (shared, flown.shared)]
    forces = ravel_pytree(jax.tree.map(jnp.subtract, *forces))[0].astype(float)
    scheduler, progress, state, _ = Scheduler.start(fleet, shared)

    def response(jacobian: Array, own: Array) -> Array:
        """`jacobian` is (tangents, members, 6, ...), and `own` (members, inputs, ...)."""
        change = jnp.sum(jacobian[: own.shape[1]] * own.swapaxes(0, 1)[:, :, None], axis=0)
        if not forces.size:
            return change
        return change + jnp.tensordot(forces, jacobian[own.shape[1] :][: forces.size], 1)

    def next_leg(carry: tuple[Any, LaneState], row: _Tape) -> tuple:
        progress, state = carry
        leg, going_on = scheduler.next_leg(progress), row.cursors < count
        delays = (jnp.stack([leg.start, leg.end]) - row.spans)[:, None, None] * row.rates
        own = _stack_inputs(leg, state) - row.inputs
        own = jnp.concatenate([own[:, :6] - delays[0], own[:, 6:]], axis=1)
        ends = row.ends + response(row.jacobians, own) + delays[1]
        after = LaneState(tuple((end[:3], end[3:]) for end in ends), None)
        state = pick_lanes(going_on, after, state)
        record = progress.control and progress.control.record
        return scheduler.apply_events(progress, leg, state, going_on, 0 * leg.start)[:2], (
            own,
            record,
        )

    _, by_leg = jax.lax.scan(next_leg, (progress, state), tape._replace(saved_jacobians=None))
    lanes = np.arange(len(ok))[None]
    legs_ended = jnp.zeros((count + 1, len(ok)), int).at[tape.cursors, lanes].add(1)
    leg_of_save = jnp.cumsum(legs_ended, axis=0)[:-1]
    own, record = gather_rows(by_leg, leg_of_save)
    rows = response(tape.saved_jacobians, own)
    if moving.times:
        rows += tape.saved_jacobians[-1] * (inputs.times - flown.times).reshape(1, 1, count, -1)
    return zero_unless(ok, Saved(rows.reshape(-1, count, len(ok)), record))


@cached_jit(static=["method", "max_events", "shifts", "count"])
def _linearise(
    method: Method, max_events: int | None, shifts: Shifts, count: int, inputs: LaneInputs
) -> LaneOutputs | tuple[LaneOutputs, _Tape]:
    """The whole flight's Jacobian in `count` inputs, or else the flight and the tape of its legs.

    It sees no tangent, and so outside `jit` it is a kernel like any other.
    """
    fleet, shared, _ = inputs
    scheduler, progress, state, _ = Scheduler.start(fleet, shared)
    moving, leg = _Moving.of(inputs, shifts), scheduler.next_leg(progress)
    width, directions = (
        _stack_inputs(leg, state).shape[1],
        len(_no_shift(leg, state, shared, moving)[0]),
    )
    # A continuous law's numbers enter every leg, and a tape needs a bound on its length.
    if scheduler.is_continuous or max_events is None or count <= directions:
        return forward_jacobian(_plain_flight(method), inputs, shifts, with_batches_as_lanes)

    legs = count_planned_legs(fleet) + max_events
    flight = with_both_modes(
        _taped_flight(method, moving, legs, width, directions), with_batches_as_lanes
    )
    (saved, by_saved), (outcome, tape) = flight(inputs)
    return LaneOutputs(saved, outcome), tape._replace(saved_jacobians=by_saved)


@cached_jit(static=["shifts"])
def _apply_tape(
    flown: LaneOutputs, tape: _Tape, inputs: LaneInputs, tangents: LaneInputs, shifts: Shifts
) -> LaneOutputs:
    moving, ok = _Moving.of(inputs, shifts), succeeded(flown.untimed[0])
    _, changes = eqx.filter_jvp(
        lambda x: _replay(x, inputs, tape, moving, ok), (inputs,), (tangents,)
    )
    return LaneOutputs(changes, jax.tree.map(lambda _: None, flown.untimed))


def _flight_jvp(
    method: Method, max_events: int | None, inputs: LaneInputs, tangents: LaneInputs
) -> tuple[LaneOutputs, LaneOutputs]:
    shifts = shifts_of(inputs, tangents)
    found = _linearise(method, max_events, shifts, count_tangents(tangents), inputs)
    if isinstance(found, LaneOutputs):
        return apply_jacobian(found, tangents, shifts)
    return found[0], _apply_tape(*found, inputs, tangents, shifts)


@cached_jit(static=["method"])
def _flight(method: Method, inputs: LaneInputs) -> LaneOutputs:
    return with_batches_as_lanes(_plain_flight(method))(inputs)


def fly_differentiably(method: Method, max_events: int | None, inputs: LaneInputs) -> LaneOutputs:
    """The `Saved` and the outcome of each lane, differentiable to any order in either mode.

    `max_events` bounds the controller's events, and does not change the program of a plain flight.
    With monitors it has no derivative: `_envelope` gives them one.
    """
    if is_concrete(inputs) or inputs.shared.monitors is not None:
        return _flight(method, inputs)
    flight = eqx.filter_custom_jvp(lambda inputs: _flight(method, inputs))
    flight.def_jvp(lambda inputs, tangents: _flight_jvp(method, max_events, *inputs, *tangents))
    return flight(inputs)
