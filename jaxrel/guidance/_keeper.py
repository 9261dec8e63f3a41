"""Station keeping as a controller: look ahead, and plan whenever the deputy would leave its box.

Each cycle has one event to decide, and then one for each slot of its plan, used or not. So all
lanes decide in the same pass of the scheduler, and the others skip that costly step.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._cache import cached_jit
from .._core import (
    Field,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    as_count,
    as_shape,
    first_failure,
    pick,
    require,
    succeeded,
)
from .._device import on_cpu
from ..maneuvers import Impulses
from ..orbits._internal import propagate_secular
from ..relative._internal import mean_orbit
from ..truth import AbstractController, Command, Forces, Observation
from ..truth._internal import (
    AbstractSlowMonitor,
    Delivered,
    Options,
    Spacecraft,
    anywhere,
    fly,
    pick_lanes,
    shift_epoch,
)
from ._impulsive._legs import pause_before_leg
from ._impulsive._optimal import cheapest_plan, optimum_of
from ._linear import LinearPlan, LinearProblem, linearise
from ._problem import Reconfiguration, coordinates_of, mean_coordinates, slot_count, with_duration
from ._solution import orbit_capacity, planning_status
from ._windows import Intervals

_CHECKS_PER_CYCLE = 16
_CYCLES_AHEAD = 2
# Between burns, mean elements drift steadily. Drag bends δλ by a centimetre between so many looks.
_LOOKS_PER_ORBIT = 8
# A Julian year, s.
YEAR = 365.25 * 86400


class Correction(NamedTuple):
    """One cycle's burns, in seconds from its start."""

    plan: LinearPlan
    status: StatusItem


class AbstractMeanMonitor(AbstractSlowMonitor):
    """Its margins are a function of the problem's mean coordinates."""

    problem: Reconfiguration

    @classmethod
    def of(cls, problem: Reconfiguration, start: Any, end: Any, *fields: Any) -> Any:
        period = 2 * np.pi * (problem.chief[0] ** 3 / problem.body.mu) ** 0.5
        return cls(start, end, as_shape(period / _LOOKS_PER_ORBIT, "spacing", ()), problem, *fields)

    @abc.abstractmethod
    def of_coordinates(self, coordinates: Float[Array, "6 *points"]) -> Array: ...

    def margins(self, t: Array, chief: Array, offset: Array) -> Array:
        measure = jax.vmap(coordinates_of(self.problem).measure, (1, 1, None), 1)
        states = chief.reshape(6, -1), (chief + offset).reshape(6, -1)
        return self.of_coordinates(measure(*states, self.problem.body).reshape(chief.shape))


class _Box(AbstractMeanMonitor):
    """How far each coordinate is inside the box, m."""

    box: Field

    def of_coordinates(self, coordinates: Float[Array, "6 *points"]) -> Array:
        target, box = (
            jnp.broadcast_to(x, coordinates.T.shape).T for x in (self.problem.target, self.box)
        )
        return box - jnp.abs(coordinates - target)


class KeepingRule(eqx.Module):
    """When to correct, and how. The forces and options are those of the look ahead."""

    problem: Reconfiguration
    box: Field
    forces: Forces
    options: Options
    linear: LinearProblem  # of the whole duration
    checks: Field  # equally spaced times, from the start to the end
    max_orbits: int = eqx.field(static=True)

    @property
    def cycles(self) -> int:
        return len(self.checks) // _CHECKS_PER_CYCLE

    @property
    def slots(self) -> int:
        return slot_count(self.problem.limits)

    @property
    def length(self) -> Scalar:
        return jnp.asarray(self.problem.duration / self.cycles)

    @property
    def horizon(self) -> Scalar:
        """The latest time that is looked at."""
        return self.length * (self.cycles + _CYCLES_AHEAD - 1)

    def start_of(self, cycle: Array) -> Array:
        return jnp.take(self.checks, cycle * _CHECKS_PER_CYCLE, mode="clip")

    @property
    def middles(self) -> Field:
        """Of the cycles, when the keeper's memory holds each one's burns."""
        return self.checks[_CHECKS_PER_CYCLE // 2 :: _CHECKS_PER_CYCLE]

    @property
    def monitor(self) -> _Box:
        return _Box.of(self.problem, np.zeros(()), self.problem.duration, self.box)

    def status(self) -> StatusItem:
        one_cycle = dataclasses.replace(self.linear, duration=self.length)
        return planning_status(self.problem, one_cycle, self.max_orbits)


def as_box(box: Numbers) -> Field:
    box = as_shape(box, "box", (6,))
    require(np.greater, "`box` holds half-widths, which must be positive.", box, 0.0)
    return box


def keeping_rule(
    problem: Reconfiguration,
    box: Field,
    forces: Forces,
    options: Options,
    cycles: int,
    max_orbits: int | None,
) -> KeepingRule:
    require(np.greater, "`duration` must be positive to keep a formation.", problem.duration, 0.0)
    checks = _CHECKS_PER_CYCLE * as_count(cycles, "cycles")
    capacity = orbit_capacity(with_duration(problem, problem.duration / cycles), max_orbits)
    times = problem.duration * (np.arange(checks + 1) / checks)
    return KeepingRule(problem, box, forces, options, linearise(problem), times, capacity)


def _no_correction(rule: KeepingRule) -> Correction:
    idle = LinearPlan(jnp.zeros(rule.slots), jnp.zeros((rule.slots, 3)))
    return Correction(idle, jax.tree.map(jnp.asarray, Status.successful))


def _back_to_centre(
    rule: KeepingRule, start: Scalar, chief_state: Vector6, drifted_to: Vector6
) -> Correction:
    problem, coordinates, length = rule.problem, coordinates_of(rule.problem), rule.length
    chief = mean_orbit(chief_state, problem.body)
    final = propagate_secular(chief, length, problem.body)
    allowed = Intervals(*(edges - start for edges in rule.linear.allowed))
    # The coasting flight gives the change, so drag and all else unmodelled are allowed for.
    linear = dataclasses.replace(
        rule.linear,
        chief=chief,
        duration=length,
        allowed=allowed.within(pause_before_leg(problem.limits), length),
        gap=coordinates.to_modified(final) @ (problem.target - drifted_to),
        from_coordinates=coordinates.to_modified(final),
        to_coordinates=coordinates.from_modified(final),
    )
    plan, _, status = cheapest_plan(linear, optimum_of(linear, rule.max_orbits), problem.limits)
    # A cycle that is wholly forbidden just coasts.
    return pick(linear.allowed.exist.any(), Correction(plan, status), _no_correction(rule))


@cached_jit
def _decide(
    rule: KeepingRule,
    start: Scalar,
    chiefs: Float[Array, "lanes 6"],
    deputies: Float[Array, "lanes 6"],
) -> Correction:
    """For each lane, which is the first axis."""
    problem, steps = rule.problem, np.arange(1, _CYCLES_AHEAD * _CHECKS_PER_CYCLE + 1)
    crafts, forces = (Spacecraft(chiefs), Spacecraft(deputies)), shift_epoch(rule.forces, start)
    coast = fly(*crafts, rule.length * (steps / _CHECKS_PER_CYCLE), forces, rule.options)
    ahead = mean_coordinates(coast.chiefs, coast.deputies, problem.body, coordinates_of(problem))
    would_leave = succeeded(coast.status) & (rule.monitor.of_coordinates(ahead.T) < 0).any(
        axis=(0, 1)
    )

    def correct(lane: tuple[Array, Array, Array]) -> Correction:
        return jax.lax.cond(
            lane[0], lambda: _back_to_centre(rule, start, *lane[1:]), lambda: _no_correction(rule)
        )

    # One at a time, a CPU plans only for the lanes that need it.
    lanes = would_leave, chiefs, ahead[:, _CHECKS_PER_CYCLE - 1]
    is_cpu = on_cpu()
    found = jax.lax.map(correct, lanes) if is_cpu else jax.vmap(correct)(lanes)
    return found._replace(status=first_failure(coast.status, found.status))


class _Memory(NamedTuple):
    events: Int[Array, "..."]
    # The rest are of this cycle, with its burns as they are flown, and in seconds from t = 0.
    times: Float[Array, "slots ..."]
    delta_vs: Float[Array, "slots 3 ..."]
    asked: Float[Array, "slots 3 ..."]  # as they were commanded
    turns: Int[Array, "slots ..."]  # how many slots fire before each one
    clipped: Int[Array, "..."]
    status: StatusItem


class Keeper(AbstractController):
    """It knows the deputy's state, and its burns are perfect. A subclass may change either."""

    rule: Any
    _has_long_legs: ClassVar[bool] = True
    _acts_in_lanes: ClassVar[bool] = True

    def estimate(self, seen: Any, cycle: Array) -> Float[Array, "6 lanes"]:
        """The deputy's inertial state, as known at the start of a cycle."""
        return seen.deputy

    def execute(self, plans: LinearPlan, cycle: Array) -> tuple[LinearPlan, Int[Array, " lanes"]]:
        """The burns as flown, with lanes first, and how many had to be kept within the cycle."""
        return plans, jnp.zeros(len(plans.times), int)

    def init(self, seen: Observation) -> _Memory:
        (times, delta_vs), status = _no_correction(self.rule)
        zero = jnp.zeros((), int)
        return _Memory(zero, times, delta_vs, delta_vs, jnp.arange(len(times)), zero, status)

    def _next_turn(self, memory: _Memory) -> tuple[Array, Array]:
        """The cycle, and how many of its slots have fired, or -1 before its decision."""
        cycle, step = jnp.divmod(memory.events, self.rule.slots + 1)
        return cycle, step - 1

    def next_event(self, memory: _Memory) -> Scalar:
        cycle, turn = self._next_turn(memory)
        burn = jnp.sum(jnp.where(memory.turns == turn, memory.times, 0.0))
        due = jnp.where(turn < 0, self.rule.start_of(cycle), burn)
        return jnp.where(cycle < self.rule.cycles, due, np.inf)

    def _plan_cycle(self, seen: Any, memory: _Memory, cycle: Array) -> _Memory:
        start, end = self.rule.start_of(cycle), self.rule.start_of(cycle + 1)
        plans, status = _decide(self.rule, start, seen.chief.T, self.estimate(seen, cycle).T)
        asked = jnp.moveaxis(plans.delta_vs, 0, -1)
        plans, clipped = self.execute(plans, cycle)
        times = start + plans.times
        times = jnp.where(times > end, end, times)
        turns = jnp.argsort(jnp.argsort(times, axis=1), axis=1).astype(int)
        delta_vs = jnp.moveaxis(plans.delta_vs, 0, -1)
        return _Memory(memory.events, times.T, delta_vs, asked, turns.T, clipped, status)

    def at_event(self, seen: Any, memory: _Memory) -> tuple[Command, _Memory]:
        # A lane that has failed lags behind, and the scheduler ignores what it is told.
        cycles, turn = self._next_turn(memory)
        cycle = cycles.max()
        decides = (turn < 0) & (cycles == cycle) & (cycle < self.rule.cycles)
        # Under `vmap`, a condition that differs between members would take both branches.
        planned = jax.lax.cond(
            anywhere(decides), lambda: self._plan_cycle(seen, memory, cycle), lambda: memory
        )
        memory = pick_lanes(decides, planned, memory)
        is_now = (memory.turns == turn[None])[:, None]
        impulse, asked = (
            jnp.sum(jnp.where(is_now, x, 0.0), 0) for x in (memory.delta_vs, memory.asked)
        )
        return Delivered(impulse, asked=Command(asked)), memory._replace(events=memory.events + 1)

    def max_events(self, duration: float | None) -> int:
        return self.rule.cycles * (self.rule.slots + 1)

    def _divergence_test(self) -> None:
        return None


class Kept(NamedTuple):
    plans: Impulses  # as flown, with a row for each deputy
    clipped: Int[Array, " count"]
    statuses: StatusItem  # (count, cycles) of each decision


def burns_kept(memory: _Memory) -> Kept:
    """From the memories of `Keeper`s at their rule's `middles`. The slots are in order of time."""
    count, order = len(memory.times), jnp.argsort(memory.turns, axis=-1)
    times = jnp.take_along_axis(memory.times, order, -1).reshape(count, -1)
    delta_vs = jnp.take_along_axis(memory.delta_vs, order[..., None], -2).reshape(count, -1, 3)
    return Kept(Impulses(times, delta_vs), memory.clipped.sum(axis=1), memory.status)


def at_middles(memory: _Memory) -> _Memory:
    """Of memories that were saved at a rule's `checks`."""
    return jax.tree.map(lambda leaf: leaf[:, _CHECKS_PER_CYCLE // 2 :: _CHECKS_PER_CYCLE], memory)


def earliest_failure(statuses: StatusItem) -> StatusItem:
    """Along the last axis."""
    first = jnp.argmax(~succeeded(statuses), axis=-1, keepdims=True)
    return jax.tree.map(lambda codes: jnp.take_along_axis(codes, first, -1)[..., 0], statuses)
