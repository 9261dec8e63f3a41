"""Each sample's free drifts. Each starts from the sample's state just before its failed burn.

The planned flight is flown again from burn to burn, which gives those states and the least margins
up to them. Every part of that, and every drift, is a flight of the same shapes.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._cache import cached_jit
from ..._core import Field, Status, StatusItem, first_failure, is_concrete, pick
from ...maneuvers import Impulses
from ...maneuvers._internal import Plan
from ...safety import FreeDrift, KeepOut
from ...safety._internal import approach_of, drift_of, firing_in_failures_of
from ...truth._internal import NEVER, Extreme, ForceTable, Monitors, Paths, fly
from ._as_flown import AsFlown
from ._mission import Mission
from ._mistimed import last_cut_offs, not_before
from ._nominal import failure_tables, with_table
from ._watch import Watch

# The three flights for each burn: up to it, and on from there in its two failures.
_UP_TO, _MISSED, _ABANDONED = range(3)


class _Outcome(NamedTuple):
    extremes: dict[str, Extreme]
    status: StatusItem


class _Reached(NamedTuple):
    """How far the planned flight has come."""

    t: Float[Array, " samples"]
    states: tuple[Array, Array]
    outcome: _Outcome
    has_stopped: Bool[Array, " samples"]


def _between(plan: Plan, fires: Array, since: Array, until: Array) -> Plan:
    """What fires from `since`, and starts before `until`. The rest makes no leg."""
    starts, since = plan.start_times, since[:, None]
    is_left = starts >= since if isinstance(plan, Impulses) else plan.end_times >= since
    is_due = (starts < until[:, None]) & (fires[None] > 0)
    is_kept = is_left & is_due
    # Lanes fly their legs together. So a burn that others still have stays, empty, in those that
    # are past it: their long legs would otherwise come in different turns.
    has_leg = is_due & is_kept.any(axis=0, keepdims=True)
    starts, plan = (
        jnp.where(has_leg, not_before(starts, since), NEVER / 2),
        plan.scale(1.0 * is_kept),
    )
    if isinstance(plan, Impulses):
        return plan._with(times=starts)
    return plan._with_times(starts, jnp.where(is_kept, plan.end_times - starts, 0.0))


def _lower(first: Extreme, second: Extreme) -> Extreme:
    is_first = (first.margin <= second.margin) | jnp.isnan(first.margin)
    return Extreme(
        *(
            jnp.where(jnp.expand_dims(is_first, range(2, a.ndim)), a, b)
            for a, b in zip(first, second, strict=True)
        )
    )


class Drifts(eqx.Module):
    firing: Float[Array, "failures burns"] | Field  # as in `firing_in_failures`
    horizon: Field
    monitors: Monitors
    zone: KeepOut | None
    tables: ForceTable | None  # one for each failure
    left_out: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, mission: Mission, watch: Watch) -> "Drifts":
        if mission.controller is not None or not mission.burns:
            raise ValueError(
                "`free_drift` needs a plan with burns that could fail, and no controller, whose "
                "thrust has no burn to lose. Leave it out."
            )
        slots = mission.plan or Impulses(np.zeros(mission.burns), np.zeros((mission.burns, 3)))
        horizon, monitors = (
            watch.horizon(mission.problem, True),
            watch.monitors(mission.problem, True),
        )
        assert monitors is not None
        tables = mission.plan and failure_tables(mission, horizon)
        left_out = tuple(watch.left_out_of_drifts)
        return cls(
            firing_in_failures_of(slots), horizon, monitors, watch.keep_out, tables, left_out
        )

    def fly(self, mission: Mission, actual: AsFlown) -> FreeDrift:
        """`actual` has the burns as flown, and no controller."""

        def step(reached: _Reached, task: tuple[Any, Any]) -> tuple[_Reached, _Outcome]:
            failed, fires, table = _failure(self, actual, *task)
            crafts = mission.spacecraft(failed, True)
            (chiefs, deputies), times = _lanes(self, crafts, actual.plan, fires, reached, *task)
            how = mission.forces, with_table(mission, table).options, None, self.monitors
            paths = fly(chiefs, deputies, times, *how, reached.t)
            return _after(reached, paths, times, task[1])

        reached, order = _at_the_start(self, actual)
        if not is_concrete(self, mission, actual):
            tasks = jnp.repeat(order, 3), jnp.tile(jnp.arange(3), len(order))
            found = jax.lax.scan(step, reached, tasks)[1]
            rows = (3 * jnp.argsort(order)[None] + np.array([[_MISSED], [_ABANDONED]])).ravel()
            return _free_drift(self, jax.tree.map(lambda leaf: leaf[rows], found))

        # Failures that differ only in unused slots, or in the pieces of one arc, fly alike.
        assert actual.plan is not None
        is_used: Any = np.asarray(actual.plan._strengths).any(axis=0)
        keys, known = [each.tobytes() for each in np.asarray(self.firing) * is_used[None]], {}
        for slot in np.asarray(order):
            new = {keys[slot + (kind - 1) * len(order)]: kind for kind in (_MISSED, _ABANDONED)}
            new = {key: kind for key, kind in new.items() if key not in known}
            reached = step(reached, (slot, np.int64(_UP_TO)))[0] if new else reached
            known |= {key: step(reached, (slot, np.int64(kind)))[1] for key, kind in new.items()}
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(known[key] for key in keys))
        return _free_drift(self, stacked)


@cached_jit
def _at_the_start(drifts: Drifts, actual: AsFlown) -> tuple[_Reached, Int[Array, " burns"]]:
    """And the slots in their order of firing."""
    zero = jnp.zeros(len(actual.initial_state))
    column, states = zero[:, None], jnp.zeros((len(zero), 1, 6))
    extremes = dict.fromkeys(
        drifts.monitors.each, Extreme(column + np.inf, column, states, states, column)
    )
    status = jax.tree.map(lambda code: jnp.broadcast_to(code, zero.shape), Status.successful)
    order = jnp.argsort(jnp.split(drifts.firing, 2)[1].sum(axis=1))
    return _Reached(zero, (states[:, 0], states[:, 0]), _Outcome(extremes, status), zero > 0), order


@cached_jit
def _failure(drifts: Drifts, actual: AsFlown, slot: Any, kind: Any) -> tuple:
    """The samples in it, which burns fire, and its table. An abandoned plan's serves up to it."""
    row = slot + (kind != _MISSED) * drifts.firing.shape[1]
    firing, table = jax.tree.map(lambda leaf: leaf[row], (drifts.firing, drifts.tables))
    fires = jnp.where(kind == _UP_TO, 1.0, firing)
    return actual._replace(plan=actual.plan and actual.plan.scale(fires[None])), fires, table


@cached_jit
def _lanes(
    drifts: Drifts, crafts: tuple, plan: Plan, fires: Array, reached: _Reached, slot: Any, kind: Any
) -> tuple:
    """`crafts` are at t = 0, with what any early burn has done."""
    is_ahead = drifts.firing[slot + drifts.firing.shape[1]][None] == 0
    starts = jnp.where(is_ahead, plan.start_times, NEVER)
    burn = jnp.take_along_axis(starts, jnp.argmin(starts, axis=1, keepdims=True), 1)[:, 0]
    horizon = last_cut_offs(plan, drifts.horizon)
    burn = not_before(jnp.where(burn < horizon, burn, horizon), reached.t)
    chiefs, deputies = (
        each._replace(states=jnp.where(reached.t[:, None] > 0, states, each.states))
        for each, states in zip(crafts, reached.states, strict=True)
    )
    rest = _between(deputies.plan, fires, reached.t, jnp.where(kind == _UP_TO, burn, NEVER))
    end = jnp.where(kind == _UP_TO, burn, horizon)
    return (chiefs, deputies._replace(plan=rest)), jnp.stack([end, end], axis=1)


@cached_jit
def _after(reached: _Reached, paths: Paths, times: Array, kind: Any) -> tuple[_Reached, _Outcome]:
    """The outcome from t = 0. A flight that stays at t = 0, or had stopped, adds nothing."""
    assert paths.extremes is not None
    before, end = reached.outcome, times[:, -1]
    extremes = {name: _lower(each, paths.extremes[name]) for name, each in before.extremes.items()}
    is_void = reached.has_stopped | ((kind == _UP_TO) & (end == 0))
    outcome = jax.tree.map(
        lambda old, new: jnp.where(jnp.expand_dims(is_void, range(1, old.ndim)), old, new),
        *(before, _Outcome(extremes, first_failure(before.status, paths.status))),
    )
    stops = False if paths.stop is None else ~is_void & (paths.stop < NEVER)
    states = paths.chiefs[:, -1], paths.deputies[:, -1]
    later = _Reached(end, states, outcome, reached.has_stopped | stops)
    return pick(kind == _UP_TO, later, reached), outcome


@cached_jit
def _free_drift(drifts: Drifts, found: _Outcome) -> FreeDrift:
    """From a row for each of `firing_in_failures`."""
    extremes = {name: x for name, x in found.extremes.items() if name not in drifts.left_out}
    each = jax.vmap(approach_of, (0, 0, None, None), 1)
    return drift_of(each(extremes, found.status, drifts.monitors, drifts.zone), 1)
