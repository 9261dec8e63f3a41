"""What a sample really flies, given what was planned and its errors."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core import Field
from ..maneuvers import DragSwitches
from ..maneuvers._plans import Plan
from ..orbits._frame import dot
from ..relative._rtn import offset_from_rtn, rtn_from_offset
from ..truth import Drag, Feedback
from ..truth._pairs import Crafts, chiefs_part
from ._draw import Faults


class Actual(NamedTuple):
    """A flight is a smooth function of these numbers."""

    initial_state: Float[Array, "*samples 6"]
    chief: Float[Array, "*samples 6"] | None
    plan: Plan | Feedback
    drag: Float[Array, "*samples 2"] | None


class Tally(NamedTuple):
    clipped: Int[Array, "*samples"]
    late: Bool[Array, "*samples"]


def _rotate(vectors: Array, rotations: Array) -> Array:
    """By Cayley's formula, which needs no sine and is smooth at no turn."""
    half, vectors = rotations.T / 2, vectors.T
    across = jnp.cross(half, vectors, axis=0)
    change = (across + jnp.cross(half, across, axis=0)) * (2 / (1 + dot(half, half)))[None]
    return (vectors + change).T


def _delay_within(times: Any, delays: Array, latest: Any) -> tuple[Array, Array]:
    """A burn planned outside the flight is left there, and its sample gets a status."""
    moved, planned_inside = times + delays, (times >= 0) & (times <= latest)
    early, late = planned_inside & (moved < 0), planned_inside & (moved > latest)
    moved = jnp.where(early, 0.0, jnp.where(late, latest, moved))
    return jnp.where(planned_inside, moved, times), early | late


def _loop_as_flown(feedback: Feedback, faults: Faults, duration: Field) -> tuple[Feedback, Tally]:
    start, clipped = _delay_within(feedback.start, faults.timing[0], duration)
    # The thruster is mounted askew: one turn, the same for every command.
    mounting = _rotate(jnp.eye(3), jnp.tile(faults.pointing, (3, 1))).T * faults.strength[0]
    flown = eqx.tree_at(
        lambda loop: (loop._mounting, loop.start, loop._navigation),
        feedback,
        (mounting, start, faults.navigation),
        is_leaf=lambda leaf: leaf is None,
    )
    return flown, Tally(clipped.astype(int), start > duration)


def _plan_as_flown(plan: Plan, faults: Faults, duration: Field) -> tuple[Plan, Tally]:
    latest, used = plan._latest_starts(duration), plan._strengths > 0
    times, clipped = _delay_within(plan.start_times, faults.timing, latest)
    flown = plan.scale(faults.strength)._perturb(times, lambda each: _rotate(each, faults.pointing))
    return flown, Tally(jnp.sum(clipped & used), jnp.any(used & (times > latest)))


def _as_flown(plan: Plan | Feedback, faults: Faults, duration: Field) -> tuple[Actual, Tally]:
    """For one sample."""
    if isinstance(plan, Feedback):
        flown, tally = _loop_as_flown(plan, faults, duration)
    else:
        flown, tally = _plan_as_flown(plan, faults, duration)
    return Actual(faults.initial_state, faults.chief, flown, faults.drag), tally


@eqx.filter_jit
def all_as_flown(plan: Plan | Feedback, faults: Faults, duration: Field) -> tuple[Actual, Tally]:
    """`plan` is shared, or one for each sample."""
    if isinstance(plan, Plan) and plan.start_times.ndim > 1:
        return jax.vmap(lambda plan, faults: _as_flown(plan, faults, duration))(plan, faults)
    return eqx.filter_vmap(lambda faults: _as_flown(plan, faults, duration))(faults)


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


@eqx.filter_jit
def crafts_of(
    actual: Actual, planned: Plan | Feedback, starts: Any, air: Drag | None, own_chiefs: bool
) -> tuple[Crafts, Crafts]:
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

    others = Crafts(deputies, plans, air and air.deputy_ballistic * factors[:, 1])
    if own_chiefs or actual.chief is not None or actual.drag is not None:
        return Crafts(
            chiefs, chiefs_part(plans), air and air.chief_ballistic * factors[:, 0]
        ), others
    return Crafts(chiefs[:1], chiefs_part(planned), air and air.chief_ballistic), others
