"""What a sample really flies, given what was planned and its errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._cache import cached_filter_jit, cached_jit
from ..._core import Field, Status, StatusItem, fail, first_failure
from ...maneuvers import DragSwitches
from ...maneuvers._internal import Plan, arc_of_each_slot
from ...relative._internal import offset_from_rtn, rtn_from_offset
from ...truth import Drag
from ...truth._internal import Spacecraft
from .._loops._closed_loop import DispersedController, as_delivered, rotate
from ._draw import DrawnErrors

# Seconds. A plan may burn on the edge of a window, to within rounding.
_ON_THE_EDGE = 1e-6


class AsFlown(NamedTuple):
    """A flight is a smooth function of these numbers."""

    initial_state: Float[Array, "*samples 6"]
    chief: Float[Array, "*samples 6"] | None
    plan: Plan | None
    drag: Float[Array, "*samples 2"] | None
    controller: Any  # the parts of a loop or a `DispersedController` that are not shared
    sensing: Any = None  # for a filter


class Tally(NamedTuple):
    clipped: Int[Array, "*samples"]
    status: StatusItem  # a failure if a burn is planned outside the flight


def delay_within(times: Any, delays: Array, latest: Any) -> tuple[Array, Array]:
    """For the events of a controller, which cannot act outside a span. Those planned there stay."""
    moved, planned_inside = times + delays, (times >= 0) & (times <= latest)
    early, late = planned_inside & (moved < 0), planned_inside & (moved > latest)
    moved = jnp.where(early, 0.0, jnp.where(late, latest, moved))
    return jnp.where(planned_inside, moved, times), early | late


def _controller_as_flown(
    drawn: DrawnErrors, start: Array, slots: Array, duration: Field
) -> tuple[DispersedController, Tally]:
    """It has the last `slots`. `start` holds when it starts, or nothing if that is not known."""
    strength, pointing, timing = (
        each[-len(slots) :] for each in (drawn.strength, drawn.pointing, drawn.timing)
    )
    delay, clipped, late = timing[0], jnp.asarray(False), jnp.asarray(False)
    if start.size:
        moved, clipped = delay_within(start[0], delay, duration)
        delay, late = moved - start[0], moved > duration
    axes = jnp.tile(jnp.eye(3)[:, None], (1, len(slots), 1))
    mounting = jax.vmap(as_delivered, (0, None, None), 2)(axes, strength, pointing)
    navigation = drawn.navigation_root, drawn.navigation_noise
    flown = DispersedController(None, mounting, delay, *navigation)
    return flown, Tally(clipped.astype(int), fail(Status.successful, late, Status.late_burn))


def _plan_as_flown(plan: Plan, drawn: DrawnErrors, duration: Field) -> tuple[Plan, StatusItem]:
    """The pieces of one arc share their errors."""
    arcs, starts = arc_of_each_slot(plan), plan.start_times
    flown = plan.scale(drawn.strength[arcs])._perturb(
        starts + drawn.timing[arcs], lambda each: rotate(each, drawn.pointing[arcs])
    )
    is_late = (plan._strengths > 0) & (starts > plan._latest_starts(duration))
    status = fail(Status.successful, jnp.any(starts < 0), Status.negative_time)
    return flown, fail(status, is_late.any(), Status.late_burn)


@cached_jit
def all_as_flown(
    plan: Plan | None, drawn: DrawnErrors, duration: Field, control: Any = None
) -> tuple[AsFlown, Tally]:
    """`plan` is shared, or one for each sample. `control` has a controller's start and slots."""

    def as_flown(plan: Plan | None, drawn: DrawnErrors) -> tuple[AsFlown, Tally]:
        controller, tally = None, Tally(jnp.zeros((), int), Status.successful)
        if control is not None:
            controller, tally = _controller_as_flown(drawn, control[0], control[1], duration)
        if plan is not None:
            plan, status = _plan_as_flown(plan, drawn, duration)
            tally = tally._replace(status=first_failure(status, tally.status))
        return AsFlown(drawn.initial_state, drawn.chief, plan, drawn.drag, controller), tally

    each = plan is not None and plan.start_times.ndim > 1
    return jax.vmap(as_flown, (0 if each else None, 0))(plan, drawn)


def count_forbidden(plan: Plan, windows: Field) -> Int[Array, " samples"]:
    """How many of each sample's burns fire in a window, wholly or in part."""
    opens, closes = windows.T[:, None, None]
    overlaps = (plan.end_times[..., None] > opens + _ON_THE_EDGE) & (opens < closes)
    overlaps &= plan.start_times[..., None] < closes - _ON_THE_EDGE
    return jnp.sum(overlaps.any(axis=2) & (plan._strengths > 0), axis=1)


def _in_this_air(
    flown: DragSwitches, planned: DragSwitches, air: Drag, factors: Array
) -> DragSwitches:
    """A craft that sheds all its drag cannot err by shedding more."""

    def changes(role: str, factor: Array) -> Array:
        least = jnp.minimum(-getattr(air, f"{role}_ballistic"), getattr(planned, f"{role}_changes"))
        change = getattr(flown, f"{role}_changes")
        return jnp.where(change < least[None], least[None], change) * factor[:, None]

    return DragSwitches(
        flown.starts, flown.durations, *map(changes, ("chief", "deputy"), factors.T)
    )


@cached_filter_jit
def spacecraft_of(
    actual: AsFlown, planned: Plan | None, starts: Any, air: Drag | None, own_chiefs: bool
) -> tuple[Spacecraft, Spacecraft]:
    """Samples share one chief, unless it differs between them or `own_chiefs` is asked for."""
    (chief, deputy), plans, count = starts, actual.plan, len(actual.initial_state)
    factors = jnp.ones((count, 2)) if actual.drag is None else actual.drag
    if isinstance(plans, DragSwitches) and isinstance(planned, DragSwitches) and air:
        plans, own_chiefs = _in_this_air(plans, planned, air, factors), True

    chiefs = jnp.broadcast_to(chief, (count, 6))
    if actual.chief is None:
        to_offset = jax.jacfwd(offset_from_rtn, 1)(chief, jnp.zeros(6))
        deputies = deputy[None] + actual.initial_state @ to_offset.T
    else:
        relative = rtn_from_offset(chief, deputy - chief)[None] + actual.initial_state
        chiefs += jax.vmap(offset_from_rtn)(chiefs, actual.chief)
        deputies = chiefs + jax.vmap(offset_from_rtn)(chiefs, relative)

    others = Spacecraft(deputies, plans, air and air.deputy_ballistic * factors[:, 1])
    if own_chiefs or actual.chief is not None or actual.drag is not None:
        return Spacecraft(chiefs, None, air and air.chief_ballistic * factors[:, 0]), others
    on_its_legs = None if planned is None or actual.controller is not None else planned._for_chief()
    return Spacecraft(chiefs[:1], on_its_legs), others
