"""Plan the remaining burns again before each one, from a noisy estimate."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._cache import cached_filter_jit
from ..._core import (
    Field,
    Numbers,
    Scalar,
    Vector6,
    as_positive,
    is_concrete,
    map_lanes,
    require,
    safe_norm,
)
from ...guidance._internal import (
    coordinates_of,
    is_limited,
    linearise,
    transitions_to_end,
    waypoints_of,
)
from ...maneuvers import Burns, Impulses
from ...maneuvers._internal import Waypoint, arc_of_each_slot, require_one_plan
from ...orbits._internal import conic
from ...safety._internal import Hold, fires_before
from ...truth import Command, Observation
from ...truth._internal import NEVER, Delivered, Paths, batch_size, coast_pairs, take_rows
from .._sampling._as_flown import Tally, all_as_flown
from .._sampling._draw import DrawnErrors
from .._sampling._mission import Mission, measure_samples
from .._sampling._mistimed import not_before
from ._closed_loop import AbstractLoop, as_delivered, estimate_deputy
from ._corrections import PRICE, Guide, plan_again
from ._goals import Goals, goals_of

# Seconds. At a cut-off its time is worked out again, and may round the other way.
_ROUNDING = 1e-6
# Gauss's rule, for what a finite burn does on average.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


class Replanning(eqx.Module):
    """Burns that are planned again inside each sample. Pass it to `monte_carlo` as the plan.

    A burn in the earliest slot flies as given. Before any other, the deputy's state is estimated,
    with any navigation error, and that burn and all after it are chosen afresh. They keep their
    times, and the problem's axes and limits on size. They minimise their delta-v plus `price` times
    the length of the miss that is left, in the linear model about the nominal flight.

    With waypoints, `constraints` or finite burns, the plan keeps its shape: the delta-v that is
    minimised is that of the corrections to it. Each burn then aims at the next waypoint, and one
    within a hold aims to be back on the nominal path by the next slot.

    One last burn cannot meet six conditions, and nothing corrects its own error. For a small miss,
    end the plan with three unused slots, a quarter of an orbit or more apart.

    Args:
        plan: `Impulses` or `Burns`. An unused slot is a chance to correct. A finite burn keeps its
            start and its acceleration, or in an unused slot has the plan's greatest. It turns, and
            may last until the next slot, a forbidden window or the end.
        price: The delta-v that it is worth to remove one metre of miss, m/s per m. By default ten
            times the mean motion, which passes over only the corrections that are very wasteful.
        fixed: (K,) true for each further burn that flies as given, such as one that is there to
            let a camera find the range. Replanning would otherwise take it out.
        constraints: Those that the plan was refined under. The waypoints of the problem, or of the
            plan, need not be given.
    """

    plan: Impulses | Burns
    price: Field | None
    fixed: Any
    waypoints: tuple[Waypoint, ...]
    holds: tuple[Hold, ...]
    is_constrained: bool = eqx.field(static=True)

    def __init__(
        self,
        plan: Impulses | Burns,
        price: Numbers | None = None,
        fixed: Any = None,
        *,
        constraints: Any = (),
    ) -> None:
        require_one_plan(plan, "plan", Impulses, Burns)
        require(
            lambda sizes: len(sizes) > 1 or (len(sizes) == 1 and not sizes.any()),
            "`plan` has no slot after its first burn, so nothing could be planned again. Add some.",
            plan._columns[-1],
        )
        if isinstance(plan, Burns):
            message = "`plan` has no burn, so its thruster's acceleration is not known. Add one."
            require(np.any, message, plan.accelerations)
        self.plan, count = plan, plan.start_times.size
        self.price = None if price is None else as_positive(price, "price", "m/s per m")
        self.fixed = None if fixed is None else (np if is_concrete(fixed) else jnp).asarray(fixed)
        if self.fixed is not None and (self.fixed.shape, self.fixed.dtype) != ((count,), bool):
            raise ValueError(f"`fixed` must be true or false for each of the {count} slots.")
        constraints = constraints if isinstance(constraints, Sequence) else [constraints]
        self.waypoints = tuple(each for each in constraints if isinstance(each, Waypoint))
        self.holds = tuple(each for each in constraints if isinstance(each, Hold))
        self.is_constrained = bool(constraints)


def _delta_vs(plan: Impulses | Burns) -> Array:
    if isinstance(plan, Impulses):
        return jnp.asarray(plan.delta_vs)
    return jnp.asarray(plan.accelerations * plan.durations[:, None])


def _levels(plan: Burns) -> Float[Array, " burns"]:
    return jnp.where(plan._strengths > 0, plan._strengths, plan._strengths.max())


def _as_firings(levels: Array, delta_vs: Array) -> tuple[Array, Array]:
    """The durations and accelerations of (..., 3) delta-vs."""
    durations = safe_norm(delta_vs) / levels
    return durations, delta_vs / jnp.where(durations > 0, durations, 1.0)[..., None]


def _measure(problem: Any, chief: Vector6, deputy: Vector6, *navigation: Any) -> Vector6:
    deputy = estimate_deputy(chief, deputy, *navigation)
    # A craft that has escaped has no mean elements, and gets its status at the end.
    is_bound = conic(deputy[:3], deputy[3:], problem.body.mu)[0] < 1
    found = coordinates_of(problem).measure(chief, jnp.where(is_bound, deputy, chief), problem.body)
    return jnp.where(jnp.isnan(found).any(), 0.0, found)


def ranks_in_time(times: Array) -> Int[Array, " burns"]:
    """Each one's place in order of time."""
    return jnp.sum(fires_before(times), axis=1)


class _Memory(NamedTuple):
    fired: Int[Array, "..."]
    delta_vs: Float[Array, "burns 3 ..."]  # as commanded, or as last planned
    estimates: Float[Array, "burns 6 ..."]
    cut_off: Float[Array, "..."]  # the next end of a burn that is firing


class _Replanner(AbstractLoop):
    """It has an event at each slot, when that really fires. The last six fields are a sample's."""

    problem: Any
    plan: Any
    forces: Any
    guide: Any
    times: Any = None  # of which one before t = 0 is decided and fired then
    turns: Any = None  # how many slots fire before each one
    strength: Any = None
    pointing: Any = None
    navigation_root: Any = None
    navigation_noise: Any = None
    _has_long_legs: ClassVar[bool] = True
    _acts_in_lanes: ClassVar[bool] = True

    @property
    def _holds_thrust(self) -> bool:
        return isinstance(self.plan, Burns)

    @property
    def batch_size(self) -> int:
        return batch_size()

    def own_parts(self, drawn: DrawnErrors) -> "_Replanner":
        arcs = arc_of_each_slot(self.plan)
        times = self.plan.start_times[None] + drawn.timing[:, arcs]
        errors = drawn.strength[:, arcs], drawn.pointing[:, arcs]
        turns, noise = jax.vmap(ranks_in_time)(not_before(times, 0.0)), drawn.navigation_noise
        return _Replanner(
            None, None, None, None, times, turns, *errors, drawn.navigation_root, noise
        )

    def latest_cut_offs(self, own: "_Replanner") -> Float[Array, " samples"]:
        longest = self.guide.largest / _levels(self.plan) if self._holds_thrust else jnp.zeros(1)
        is_inside = self.plan.start_times <= self.problem.duration
        return jnp.where(is_inside[None], own.times + longest[None], 0.0).max(axis=1)

    def burns(self, paths: Paths, drawn: DrawnErrors) -> tuple[Any, Tally]:
        assert paths.records is not None
        delta_vs = paths.records.memory.delta_vs[:, -1]

        def commanded(delta_vs: Array) -> Impulses | Burns:
            if not self._holds_thrust:
                return Impulses(self.plan.times, delta_vs)
            firings = _as_firings(_levels(self.plan), delta_vs)
            return Burns(self.plan.starts, *firings)

        # A slot that falls idle must not change which errors the others draw.
        arcs = arc_of_each_slot(self.plan)
        each = {name: getattr(drawn, name)[:, arcs] for name in ("strength", "pointing", "timing")}
        actual, tally = all_as_flown(
            jax.vmap(commanded)(delta_vs), drawn._replace(**each), self.problem.duration
        )
        return actual.plan, tally

    def init(self, seen: Observation) -> _Memory:
        delta_vs = _delta_vs(self.plan)
        return _Memory(jnp.zeros((), int), delta_vs, jnp.zeros((len(delta_vs), 6)), seen.t + NEVER)

    def _next_start(self, memory: _Memory) -> Array:
        is_next = self.turns == memory.fired[None]
        start = not_before(jnp.sum(jnp.where(is_next, self.times, 0.0), axis=0), 0.0)
        return jnp.where(is_next.any(axis=0), start, NEVER)

    def next_event(self, memory: _Memory) -> Scalar:
        start = self._next_start(memory)
        return jnp.where(memory.cut_off < start, memory.cut_off, start)

    def _estimate(self, seen: Any, slot: Array) -> Array:
        """For the slot's planned time: the craft does not know how late its burn will be."""
        planned = self.plan.start_times
        states = coast_pairs(seen.chief, seen.deputy, seen.t, planned[slot] - seen.t, self.forces)
        navigation = self.navigation_root, self.navigation_noise, ranks_in_time(planned)[slot]
        return map_lanes(_measure, self.problem, *states, *navigation)

    def at_event(self, seen: Any, memory: _Memory) -> tuple[Command, _Memory]:
        guide, starts = self.guide, ~(memory.cut_off < self._next_start(memory))
        is_now = self.turns == memory.fired[None]
        slot = jnp.argmax(is_now, axis=0)
        estimate = self._estimate(seen, slot)
        deviation = estimate - guide.states[slot].T
        delta_vs = plan_again(guide, deviation, memory.delta_vs, slot, self.turns, memory.fired)
        memory = memory._replace(
            fired=memory.fired + starts,
            delta_vs=jnp.where(starts[None, None], delta_vs, memory.delta_vs),
            estimates=jnp.where((is_now & starts[None])[:, None], estimate[None], memory.estimates),
        )
        if self._holds_thrust:
            return self._firing(seen.t, memory)
        asked, strength, pointing = take_rows((delta_vs, self.strength, self.pointing), slot)
        impulse = as_delivered(asked.T, strength, pointing.T).T
        return Delivered(impulse, asked=Command(asked)), memory

    def _firing(self, t: Array, memory: _Memory) -> tuple[Command, _Memory]:
        """Timing errors can make burns overlap, and their thrusts then add."""
        levels = _levels(self.plan)[:, None]
        durations, asked = _as_firings(levels, memory.delta_vs.swapaxes(1, 2))
        ends = self.times + durations
        is_on = (self.turns < memory.fired[None]) & (ends > t[None] + _ROUNDING)
        delivered = jax.vmap(as_delivered)(asked, self.strength, self.pointing.swapaxes(1, 2))
        thrust, asked = (jnp.sum(x * is_on[..., None], axis=0).T for x in (delivered, asked))
        command = Delivered(thrust=thrust, asked=Command(thrust=asked))
        return command, memory._replace(cut_off=jnp.where(is_on, ends, NEVER).min(axis=0))

    def max_events(self, duration: float | None) -> int:
        return self.plan._event_times().size

    def _divergence_test(self) -> None:
        return None


def _effects(linear: Any, plan: Impulses | Burns) -> Float[Array, "burns 6 3"]:
    """Of a change to each delta-v. A finite burn turns as a whole, but grows at its end."""
    if isinstance(plan, Impulses):
        return linear.effects(plan.times)
    times = plan.starts[None] + plan.durations[None] * (np.append(_NODES, 1)[:, None] + 1) / 2
    *inner, at_end = jax.vmap(linear.effects)(times)
    mean, along = jnp.tensordot(_WEIGHTS / 2, jnp.stack(inner), 1), plan.accelerations
    along = along / _levels(plan)[:, None]
    return mean + (at_end - mean) @ (along[:, :, None] * along[:, None])


def _largest(problem: Any, linear: Any, plan: Impulses | Burns) -> Array:
    largest = jnp.asarray(np.inf if problem.limits is None else problem.limits.max_delta_v, float)
    if isinstance(plan, Impulses):
        return largest
    later = jnp.where(plan.starts[None] > plan.starts[:, None], plan.starts[None], NEVER).min(
        axis=1
    )
    room = jnp.minimum(later, linear.allowed.bounds(plan.starts)[1]) - plan.starts
    # Rounding must not make a burn that fills its room end after it.
    room = jnp.maximum(room * (1 - 1e-12), plan.durations)
    return jnp.minimum(largest, _levels(plan) * room)


@cached_filter_jit
def guide_about(
    problem: Any, chief: Array, loop: Replanning, goals: Goals | None, nominal: Any
) -> Guide:
    """With no `nominal` flight, the guide with which to fly that."""
    linear, plan, limits = linearise(problem), loop.plan, problem.limits
    times, delta_vs = plan.start_times, _delta_vs(plan)
    to_miss = jnp.tile(linear.required[:, None] * linear.to_coordinates, (len(times), 1, 1))
    numbers, to_miss, misses = goals or (jnp.zeros(len(times), int), to_miss, 0 * to_miss[:, 0])
    effects, states = to_miss @ _effects(linear, plan), 0 * misses
    if nominal is not None:
        ends = nominal.chiefs[:, -1], nominal.deputies[:, -1], nominal.status
        reached, order = measure_samples(problem, *ends, chief)[0][0], ranks_in_time(times)
        to_come = (order[None] >= order[:, None]) & (numbers[None] == numbers[:, None])
        states = states if nominal.records is None else nominal.records.memory.estimates[0, 0]
        misses += (numbers == 0)[:, None] * (linear.required * (reached - problem.target))[None]
        misses -= to_come @ jnp.einsum("kij,kj->ki", effects, delta_vs)
    keeps_shape = goals is not None or loop.is_constrained or isinstance(plan, Burns)
    return Guide(
        *(states, misses, to_miss @ transitions_to_end(problem, linear, times), effects),
        jnp.asarray(PRICE * linear.rates.n if loop.price is None else loop.price),
        _largest(problem, linear, plan),
        jnp.asarray(limits.min_delta_v) if limits and is_limited(limits, "min_delta_v") else None,
        jnp.asarray(nominal is not None),
        loop.fixed,
        goals and numbers,
        delta_vs if keeps_shape else None,
    )


def goals_for(mission: Mission, loop: Replanning) -> Goals | None:
    """The problem's waypoints always stand. The plan's give way to any that the loop is given."""
    waypoints = [
        *loop.waypoints,
        *waypoints_of(mission.problem, None if loop.waypoints else loop.plan),
    ]
    return goals_of(mission, waypoints, list(loop.holds)) if waypoints or loop.holds else None


def replanner_of(mission: Mission, loop: Replanning, nominal: Paths | None = None) -> _Replanner:
    goals = goals_for(mission, loop)
    guide = guide_about(mission.problem, mission.starts[0], loop, goals, nominal)
    return _Replanner(mission.problem, mission.plan, mission.forces, guide)
