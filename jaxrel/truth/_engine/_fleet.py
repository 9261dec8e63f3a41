"""Spacecraft stored lane by lane, and the schedule of legs into which their plans cut a flight.

In open loop a lane is one spacecraft. Under a controller or a monitor it is a formation: the chief,
the deputy and any coasting target, which then share their steps, and so most of their error.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core import Boxed, Field
from ...maneuvers._internal import Plan, PlanInputs
from .._forces._dynamics import Environment
from .._forces._terms import FlownCraft
from ._batching import Mask

CHIEF, DEPUTY, TARGET = 0, 1, 2
# When the last leg ends. Infinity would make its derivatives NaN.
NEVER = 1e30


class Member(NamedTuple):
    """One spacecraft of each lane."""

    state: Float[Array, "6 lanes"]
    craft: FlownCraft
    actuation: PlanInputs


class Fleet(NamedTuple):
    """All that differs between lanes. The last axis of every leaf is the lane."""

    members: tuple[Member, ...]
    controller: Any  # the leaves of the controller that differ, with `None` for the others
    wanted: Mask
    start: Array | None = None  # when the states are, if not at t = 0. No event comes before


class Shared(NamedTuple):
    """All that the lanes share. Leaves have any shape."""

    environment: Environment
    controller: Boxed | None
    tolerance: Field
    max_steps: Field
    reference: Member | None = None  # the one lane from which `Float32Differences` measures
    monitors: Any = None


class Row(NamedTuple):
    """A leg of one member's plan: an impulse, then constant thrust and change of drag."""

    delta_v: Float[Array, "*legs 3 lanes"] | None
    thrust: Float[Array, "*legs 3 lanes"] | None
    ballistic_change: Float[Array, "*legs lanes"] | None


class Schedule(NamedTuple):
    """Each lane's planned legs in order, stacked. The first starts at t = 0."""

    ends: Float[Array, "legs lanes"]
    rows: tuple[Row, ...]


def member_of(states: Float[Array, "count 6"], craft: FlownCraft, plan: Plan | None) -> Member:
    """The plan is shared, or has a leading axis with one for each."""
    actuation, shared = PlanInputs(), True
    if plan is not None:
        actuation, shared = plan._actuation(), plan.start_times.ndim == 1

    def as_lanes(values: Array) -> Array:
        values = jnp.asarray(values)[None] if shared else values
        return jnp.moveaxis(jnp.broadcast_to(values, (len(states), *values.shape[1:])), 0, -1)

    actuation = PlanInputs(*(x if x is not None and x.size else None for x in actuation))
    return Member(states.T, craft, jax.tree.map(as_lanes, actuation))


def concatenate_members(first: Member, second: Member) -> Member:
    """The lanes of both. A shorter plan gains empty burns at t = 0."""
    counts = first.state.shape[-1], second.state.shape[-1]

    def join(*parts: Array | None) -> Array | None:
        given = [part for part in parts if part is not None]
        if not given:
            return None
        shape = max(part.shape[:-1] for part in given)
        filled = [jnp.zeros((*shape, count), given[0].dtype) for count in counts]
        for k, part in enumerate(parts):
            if part is not None:
                filled[k] = (
                    part if part.shape[:-1] == shape else filled[k].at[: len(part)].set(part)
                )
        return jnp.concatenate(filled, axis=-1)

    return jax.tree.map(join, first, second, is_leaf=lambda leaf: leaf is None)


def finite_lanes(tree: Any) -> Mask:
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    flags = [jnp.isfinite(leaf).all(axis=tuple(range(leaf.ndim - 1))) for leaf in leaves]
    return jnp.stack(flags).all(axis=0)


def event_times(actuation: PlanInputs) -> list[Array]:
    times = [] if actuation.impulse_times is None else [actuation.impulse_times]
    if actuation.starts is not None and actuation.durations is not None:
        times += [actuation.starts, actuation.starts + actuation.durations]
    return times


def count_planned_legs(fleet: Fleet) -> int:
    def count(actuation: PlanInputs) -> int:
        rows = actuation.impulse_times, actuation.starts, actuation.durations
        return sum(len(each) for each in rows if each is not None)

    return 1 + sum(count(member.actuation) for member in fleet.members)


def schedule_of(fleet: Fleet) -> Schedule:
    """Thrust is assigned by the order of events and not by comparing times, so that a burn of zero
    duration still has its leg, and with it the right derivative.
    """
    origin = jnp.zeros((1, len(fleet.wanted)))
    times = [event_times(member.actuation) for member in fleet.members]
    events = jnp.concatenate([origin, *(each for own in times for each in own)])
    order = jnp.argsort(events, axis=0, stable=True)

    def in_order(values: Array, first: int) -> Array:
        """`values` belong to the events from `first` on. The other events get zero."""
        widths = [(first, len(events) - first - len(values))] + [(0, 0)] * (values.ndim - 1)
        rows = order if values.ndim == 2 else order[:, None]
        return jnp.take_along_axis(jnp.pad(values, widths), rows, axis=0)

    def while_firing(levels: Array | None, first: int) -> Array | None:
        if levels is None:
            return None
        ones = jnp.ones((len(levels), len(fleet.wanted)), np.int32)
        total, firing = (
            jnp.cumsum(in_order(jnp.concatenate([each, -each]), first), axis=0)
            for each in (levels, ones)
        )
        # The running sum would leave a rounding error of thrust in the coasts.
        return jnp.where((firing if levels.ndim == 2 else firing[:, None]) > 0, total, 0.0)

    rows, first = [], 1
    for (*_, plan), own in zip(fleet.members, times, strict=True):
        delta_v = None if plan.delta_vs is None else in_order(plan.delta_vs, first)
        firings = first + (0 if plan.delta_vs is None else len(plan.delta_vs))
        levels = plan.accelerations, plan.ballistic_changes
        rows.append(Row(delta_v, *(while_firing(each, firings) for each in levels)))
        first += sum(map(len, own))
    ends = jnp.concatenate([jnp.take_along_axis(events, order, axis=0)[1:], origin + NEVER])
    return Schedule(ends, tuple(rows))


def take_rows(stacked: Any, index: Array) -> Any:
    """One row of each leaf for all lanes, or with an `index` of shape (lanes,), each lane's own."""

    def take(leaf: Array) -> Array:
        if len(leaf) == 1:
            return leaf[0]
        if index.ndim == 0:
            return jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False)
        rows = index.reshape((1,) * (leaf.ndim - 1) + (-1,))
        return jnp.take_along_axis(leaf, rows, axis=0, mode="clip")[0]

    return jax.tree.map(take, stacked)


def gather_rows(stacked: Any, index: Int[Array, "times lanes"]) -> Any:
    """Each lane's own rows of leaves (rows, ..., lanes), as leaves (..., times, lanes)."""
    lanes = np.arange(index.shape[1])[None]
    return jax.tree.map(
        lambda leaf: jnp.moveaxis(leaf[index, ..., lanes], (0, 1), (-2, -1)), stacked
    )
