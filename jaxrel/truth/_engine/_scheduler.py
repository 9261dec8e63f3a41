"""The one loop of every flight: a leg, then whatever happens at its end.

A leg ends at the next event of a plan or of the controller. A plan's events are known beforehand,
and come from its schedule. The controller names each of its own in turn.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._core import Status, StatusItem, all_finite, fail, first_failure, one_kernel, succeeded
from ...orbits._internal import conic, dot
from .._controllers._closed_loop import (
    ControlRecord,
    ControlState,
    control_event,
    divergence,
    start_control,
)
from .._forces._dynamics import Dynamics, rtn_to_inertial
from .._forces._terms import Lanes, PerLane
from .._integrators._accuracy import StepSettings, step_settings
from .._integrators._leg import Integrator, Leg, add_optional
from .._integrators._stops import (
    IntegratorState,
    LaneState,
    Times,
    fail_lanes,
    final_time,
    write_rows,
)
from .._monitors._monitor import Seen
from ._batching import Mask, anywhere, pick_lanes
from ._fleet import (
    DEPUTY,
    Fleet,
    Schedule,
    Shared,
    finite_lanes,
    gather_rows,
    schedule_of,
    take_rows,
)


class Progress(NamedTuple):
    """Where each lane is, between two legs."""

    t: PerLane
    row: Int[Array, "..."]  # of the schedule. In open loop all lanes are on the same one
    # For each member, what impulses have added at this very instant, or `None` if it has none.
    just_added: tuple[Lanes | None, ...]
    control: ControlState | None
    corner: PerLane | None  # as in `Leg`


class Saved(NamedTuple):
    """At each saved time. Every leaf has shape (..., times, lanes), and is zero for a failure."""

    rows: Float[Array, "rows times lanes"]  # the leaves of the `LaneState`, one under another
    control: ControlRecord | None


class Scheduler(NamedTuple):
    """The rules of one flight. Its methods are the loop's parts, which a derivative replays."""

    fleet: Fleet
    shared: Shared
    schedule: Schedule
    is_continuous: bool

    @classmethod
    def start(
        cls, fleet: Fleet, shared: Shared
    ) -> tuple["Scheduler", Progress, LaneState, StatusItem]:
        members = tuple((each.state[:3], each.state[3:]) for each in fleet.members)
        state, zero = LaneState(members, None), jnp.zeros(len(fleet.wanted))
        schedule, control, continuous, status = schedule_of(fleet), None, False, Status.successful
        kicked = [row.delta_v is not None for row in schedule.rows]
        if shared.controller is not None:
            control, command, continuous, status = start_control(shared, fleet.controller, state)
            kicked[DEPUTY] |= command.impulse is not None
        added = tuple(0 * members[0][1] if each else None for each in kicked)
        row = jnp.zeros(() if control is None else len(zero), int)
        state = state._replace(delta_v=zero[None] if continuous else None)
        start = zero if fleet.start is None else fleet.start
        progress = Progress(start, row, added, control, None if shared.monitors is None else start)
        return cls(fleet, shared, schedule, continuous), progress, state, status

    def next_leg(self, progress: Progress) -> Leg:
        """All but its step settings."""
        end, rows = take_rows(self.schedule, progress.row)
        thrusts, changes = [row.thrust for row in rows], [row.ballistic_change for row in rows]
        if (control := progress.control) is not None:
            end = jnp.where(control.next_event < end, control.next_event, end)
            thrusts[DEPUTY] = add_optional(thrusts[DEPUTY], control.record.thrust)
            changes[DEPUTY] = add_optional(changes[DEPUTY], control.ballistic_change)
        crafts = tuple(
            dataclasses.replace(craft, ballistic=add_optional(craft.ballistic, change))
            for (_, craft, _), change in zip(self.fleet.members, changes, strict=True)
        )
        steering = control if self.is_continuous else None
        return Leg(progress.t, end, crafts, tuple(thrusts), (), steering, progress.corner)

    def apply_events(
        self, progress: Progress, leg: Leg, state: LaneState, going_on: Mask, error: PerLane
    ) -> tuple[Progress, LaneState, StatusItem]:
        """At the end of the leg, for the lanes `going_on`. In a tie the plan's event is first."""
        t, control, status = (
            jnp.where(going_on, leg.end, leg.start),
            progress.control,
            Status.successful,
        )
        is_planned, row = going_on, progress.row + 1
        if control is not None:
            is_planned &= ~(control.next_event < take_rows(self.schedule.ends, progress.row))
            row = progress.row + is_planned
        impulses = [
            None if each.delta_v is None else jnp.where(is_planned[None], each.delta_v, 0.0)
            for each in take_rows(self.schedule.rows, row)
        ]
        is_corner = is_planned
        if control is not None:
            due = going_on & ~is_planned
            control, impulse, status = control_event(self.shared, control, t, state, due, error)
            impulses[DEPUTY] = add_optional(impulses[DEPUTY], impulse)
            is_corner |= False if impulse is None else dot(impulse, impulse) > 0
        corner = None if progress.corner is None else jnp.where(is_corner, t, progress.corner)

        members, just_added = list(state.members), list(progress.just_added)
        for k, (impulse, earlier) in enumerate(zip(impulses, progress.just_added, strict=True)):
            if impulse is not None and earlier is not None:
                # Impulses at one instant share the frame from before any of them, and so add up.
                earlier = jnp.where((leg.end == leg.start)[None], earlier, 0.0)
                position, velocity = members[k]
                added = rtn_to_inertial(impulse, position, velocity - earlier)
                members[k], just_added[k] = (position, velocity + added), earlier + added
        progress = Progress(t, row, tuple(just_added), control, corner)
        return progress, state._replace(members=tuple(members)), status


def _initial_status(fleet: Fleet, shared: Shared, times: Times) -> StatusItem:
    environment, body, status = shared.environment, shared.environment.body, Status.successful
    finite = finite_lanes(fleet.members) & all_finite(environment._replace(table=None))
    status = fail(status, ~(finite & jnp.isfinite(times).all(axis=0)), Status.invalid_input)
    for state, _, plan in fleet.members:
        e, perigee = conic(state[:3], state[3:], body.mu)
        status = fail(status, ~(e < 1), Status.invalid_input)
        for each in jax.tree.leaves((times, plan.impulse_times, plan.starts, plan.durations)):
            status = fail(status, (each < 0).any(axis=0), Status.negative_time)
        status = fail(status, perigee <= body.radius, Status.hit_surface)
    for first, last in environment.spans:
        for t in (environment.time_for_terms(each) for each in (0.0, times[-1])):
            status = fail(status, (t < first) | (t > last), Status.outside_data)
    return status


def _step_settings(leg: Leg, state: LaneState, shared: Shared, times: Times, legs: int) -> tuple:
    def of_member(member: Any, dynamics: Dynamics) -> StepSettings:
        needs = jax.lax.stop_gradient((leg.start, member, dynamics, times[-1], shared.tolerance))
        return one_kernel(step_settings)(*needs, legs)

    return tuple(map(of_member, state.members, leg.dynamics(shared)))


def _check_leg(integration: IntegratorState, leg: Leg) -> IntegratorState:
    for craft, settings in zip(leg.crafts, leg.settings, strict=True):
        if craft.ballistic is not None:
            # Switches that meet can overlap by a rounding error.
            pushing = (craft.ballistic < -1e-12) & (leg.end - leg.start > 1e-6)
            integration = fail_lanes(integration, pushing, Status.negative_drag)
        integration = fail_lanes(integration, ~(settings.rounding <= 1), Status.inaccurate)
    return integration


def _fill_forward(records: ControlRecord, written: Int[Array, "times lanes"]) -> ControlRecord:
    """A leg writes its record at its first saved time only."""
    return gather_rows(records, jax.lax.cummax(written, axis=0))


def fly_fleet(
    integrator: Integrator,
    fleet: Fleet,
    shared: Shared,
    times: Times,
    long_legs: bool,
    tape: Any = None,
) -> tuple[Saved, tuple[StatusItem, Seen | None], Any]:
    """What each lane saved at the ascending `times`, its outcome, and the `tape` as filled in.

    Only `long_legs` repay working out the step settings again for each one.
    """
    scheduler, progress, state, status = Scheduler.start(fleet, shared)
    lanes, legs = len(fleet.wanted), len(scheduler.schedule.ends)
    if shared.controller is not None and long_legs:
        legs += shared.controller.unbox().max_events(None) or 0
    first_settings = _step_settings(scheduler.next_leg(progress), state, shared, times, legs)

    def is_unfinished(integration: IntegratorState) -> Mask:
        return fleet.wanted & succeeded(integration.status) & (integration.cursor < len(times))

    def fly_next_leg(carry: tuple[Progress, IntegratorState, Any]) -> tuple:
        progress, integration, records = carry
        leg, first_row, control = scheduler.next_leg(progress), integration.cursor, progress.control
        settings = first_settings
        if long_legs:
            settings = _step_settings(leg, integration.state, shared, times, legs)
        leg, flown = leg._replace(settings=settings), is_unfinished(integration)
        integration = integrator(
            _check_leg(integration._replace(flying=flown), leg), leg, shared, times
        )

        integration, error = (
            integration._replace(flying=flown & succeeded(integration.status)),
            0 * leg.start,
        )
        if control is not None:
            newest = control.record, first_row
            records = write_rows(records, first_row, integration.cursor > first_row, newest)
            reached = jnp.where(
                integration.cursor < len(times), leg.end, final_time(integration, times)
            )
            lost, error = divergence(shared, control, reached, integration.state)
            integration = fail_lanes(
                integration._replace(steps=integration.steps + 1), lost, Status.diverged
            )
        progress, state, status = scheduler.apply_events(
            progress, leg, integration.state, is_unfinished(integration), error
        )
        return (
            progress,
            integration._replace(state=state, status=first_failure(integration.status, status)),
            records,
        )

    def blank(leaf: Array) -> Array:
        return jnp.broadcast_to(leaf, (len(times), *leaf.shape))

    integration = IntegratorState(
        saved=blank(0 * jnp.concatenate(jax.tree.leaves(state))),
        cursor=jnp.zeros(lanes, int),
        state=state,
        flying=fleet.wanted,
        steps=jnp.zeros(lanes, int),
        step_size=jnp.min(jnp.stack([each.first_step for each in first_settings]), axis=0),
        error=jnp.zeros(lanes),
        status=first_failure(_initial_status(fleet, shared, times), status),
        tape=tape,
        watched=shared.monitors and shared.monitors.begin(jnp.zeros(lanes)),
    )
    records = progress.control and jax.tree.map(
        blank, (progress.control.record, integration.cursor)
    )

    def loop(start: Any) -> Any:
        return jax.lax.while_loop(
            lambda carry: anywhere(is_unfinished(carry[1])), fly_next_leg, start
        )

    # Dispatching a leg's operations one by one would cost as much as a short leg does.
    _, integration, records = one_kernel(loop)((progress, integration, records))
    saved = Saved(integration.saved.swapaxes(0, 1), records and _fill_forward(*records))
    seen = integration.watched and integration.watched._replace(latest=None)
    saved, seen = zero_unless(succeeded(integration.status), (saved, seen))
    return saved, (integration.status, seen), integration.tape


def zero_unless(ok: Mask, tree: Any) -> Any:
    numbers, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(pick_lanes(ok, numbers, jax.tree.map(jnp.zeros_like, numbers)), rest)
