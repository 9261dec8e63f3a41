"""Plan the remaining impulses again before each one, from a noisy estimate."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._cache import cached_filter_jit, cached_jit
from .._core import (
    Boxed,
    Field,
    Numbers,
    Scalar,
    Vector6,
    as_positive,
    is_concrete,
    map_lanes,
    require,
    safe_norm,
    solve_positive_definite,
)
from ..guidance._internal import coordinates_of, is_limited, linearise, transitions_to_end
from ..maneuvers import Impulses
from ..maneuvers._internal import require_one_plan
from ..orbits._internal import conic
from ..safety._internal import fires_before
from ..truth import AbstractController, Command, Float32Differences, Observation
from ..truth._internal import Control, Delivered, Paths, coast_pairs, fly, take_rows
from ._actual import delay_within, rotate
from ._closed_loop import estimate_deputy
from ._draw import Faults
from ._mission import Mission, measure_samples
from ._navigation import inner_paths

# In mean motions. Correcting a metre of any element costs about one of those, at a good time.
_PRICE = 10.0
_REWEIGHTINGS = 12
_MOST_SOLVES_AT_LIMIT = 4
# The sizes, in m/s and m, below which a burn and a miss count as smooth.
_SMALL_BURN, _SMALL_MISS = 1e-8, 1e-3


class Replanning(eqx.Module):
    """Impulses that are planned again inside each sample. Pass it to `monte_carlo` as the plan.

    A burn in the earliest slot flies as given. Before any other, the deputy's state is estimated,
    with any navigation error, and that burn and all after it are chosen afresh. They keep their
    times, and the problem's axes and limits on size. They minimise their delta-v plus `price` times
    the length of the miss that is left, in the linear model about the nominal flight.

    One last burn cannot meet six conditions, and nothing corrects its own error. For a small miss,
    end the plan with three unused slots, a quarter of an orbit or more apart.

    Args:
        plan: `Impulses`. An unused slot is a chance to correct.
        price: The delta-v that it is worth to remove one metre of miss, m/s per m. By default ten
            times the mean motion, which passes over only the corrections that are very wasteful.
        fixed: (K,) true for each further burn that flies as given, such as one that is there to
            let a camera find the range. Replanning would otherwise take it out.
    """

    plan: Impulses
    price: Field | None
    fixed: Any

    def __init__(self, plan: Impulses, price: Numbers | None = None, fixed: Any = None) -> None:
        require_one_plan(plan, "plan", Impulses)
        require(
            lambda delta_vs: len(delta_vs) > 1 or (len(delta_vs) == 1 and not delta_vs.any()),
            "`plan` has no slot after its first burn, so nothing could be planned again. Add some.",
            plan.delta_vs,
        )
        self.plan = plan
        self.price = None if price is None else as_positive(price, "price", "m/s per m")
        self.fixed = None if fixed is None else (np if is_concrete(fixed) else jnp).asarray(fixed)
        if self.fixed is not None and (self.fixed.shape, self.fixed.dtype) != (
            plan.times.shape,
            bool,
        ):
            raise ValueError(
                f"`fixed` must be true or false for each of the {plan.times.size} slots."
            )


class Guide(NamedTuple):
    """The nominal flight and the linear model about it, with a row for each slot."""

    states: Float[Array, "burns 6"]  # the mean coordinates just before the slot
    coasting_misses: Float[Array, "burns 6"]  # if neither it nor any later one fired
    transitions: Float[Array, "burns 6 6"]
    effects: Float[Array, "burns 6 3"]
    price: Scalar
    largest: Scalar
    smallest: Scalar | None
    corrects: Bool[Array, ""]  # false for the flight that finds those states
    fixed: Bool[Array, " burns"] | None


class _Memory(NamedTuple):
    fired: Int[Array, "..."]
    delta_vs: Float[Array, "burns 3 ..."]  # as commanded, or as last planned
    estimates: Float[Array, "burns 6 ..."]


def _norms(vectors: Array, axis: int) -> Array:
    return safe_norm(jnp.moveaxis(vectors, axis, -1))


def _effect(guide: Guide, delta_vs: Array) -> Array:
    """What these burns together add to the miss."""
    return jnp.einsum("kij,kjl->il", guide.effects, delta_vs)


def _cheapest_of_any_size(guide: Guide, coasting_miss: Array, start: Array, free: Array) -> Array:
    """By iteratively reweighted least squares, with the miss as one more burn. Lanes are last.

    See Daubechies, DeVore, Fornasier and Güntürk, Comm. Pure Appl. Math. 63 (2010).
    """
    grams = jnp.einsum("kij,klj->ilk", guide.effects, guide.effects)

    def reweigh(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, sizes, left = carry
        weights, slack = free * (sizes + _SMALL_BURN), (left + _SMALL_MISS) / guide.price
        gram = jnp.tensordot(grams, weights, 1) + np.eye(6)[..., None] * slack[None, None]
        y = solve_positive_definite(gram, coasting_miss)
        delta_vs = -weights[:, None] * jnp.tensordot(guide.effects.swapaxes(1, 2), y, 1)
        return delta_vs, _norms(delta_vs, 1), slack * _norms(y, 0)

    planned = _effect(guide, start * free[:, None])
    left = _norms(coasting_miss + planned, 0)
    first = start, _norms(start, 1) + left[None] * guide.price / _PRICE, left
    return jax.lax.fori_loop(0, _REWEIGHTINGS, reweigh, first)[0]


def _cheapest(guide: Guide, coasting_miss: Array, start: Array, free: Array) -> Array:
    """Hold each burn that comes out too large at the limit, and let the others make up for it."""

    def solve(delta_vs: Array, held: Array, unsettled: Array) -> tuple[Array, Array, Array]:
        miss = coasting_miss + _effect(guide, delta_vs * held[:, None])
        found = _cheapest_of_any_size(guide, miss, delta_vs, free & ~held)
        sizes = _norms(found, 1)
        over = (sizes > guide.largest) & unsettled[None]
        found *= (jnp.where(over, guide.largest, 1.0) / jnp.where(over, sizes, 1.0))[:, None]
        stays = held | ~unsettled[None]
        return jnp.where(stays[:, None], delta_vs, found), held | over, over.any(axis=0)

    def one_round(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return jax.lax.cond(carry[2].any(), solve, lambda *same: same, *carry)

    first = start, jnp.zeros(free.shape, bool), jnp.ones(free.shape[1:], bool)
    return jax.lax.fori_loop(0, _MOST_SOLVES_AT_LIMIT, one_round, first)[0]


def _keep_least_size(guide: Guide, coasting_miss: Array, start: Array, free: Array) -> Array:
    """Fix each burn that comes out too small, and let the others make up for it.

    Such burns are either rounded to zero or the least size, or left as last planned.
    """
    found, smallest = _cheapest(guide, coasting_miss, start, free), guide.smallest
    if smallest is None:
        return found

    def rounded(delta_vs: Array) -> Array:
        sizes = _norms(delta_vs, 1)
        raised = jnp.maximum(smallest / jnp.maximum(sizes, smallest / 2), 1.0)
        return delta_vs * jnp.where(sizes > smallest / 2, raised, 0.0)[:, None]

    def with_small_as(fixed: Array) -> tuple[Array, Array]:
        small = free & (_norms(found, 1) < smallest)
        fixed *= small[:, None]
        rest = _cheapest(guide, coasting_miss + _effect(guide, fixed), found, free & ~small)
        delta_vs = rounded(fixed + rest)
        left = _norms(coasting_miss + _effect(guide, delta_vs), 0)
        return delta_vs, _norms(delta_vs, 1).sum(axis=0) + guide.price * left

    plans, costs = jax.lax.map(with_small_as, jnp.stack([rounded(found), rounded(start)]))
    return jnp.where((costs[0] < costs[1])[None, None], plans[0], plans[1])


def plan_again(
    guide: Guide, deviation: Array, delta_vs: Array, slot: Array, turns: Array, fired: Array
) -> Array:
    """All the burns, from the estimate's deviation just before a slot. Lanes are last.

    `turns` has how many slots fire before each one, and `fired` how many have so far.
    """
    miss = guide.coasting_misses[slot].T + jnp.sum(
        guide.transitions[slot].T * deviation[:, None], 0
    )
    as_given = (fired == 0) & take_rows(delta_vs, slot).any(axis=0)
    free = (turns >= fired[None]) & (guide.corrects & ~as_given)[None]
    if guide.fixed is not None:
        to_come = (turns >= fired[None]) & guide.fixed[:, None]
        miss += _effect(guide, delta_vs * to_come[:, None])
        free &= ~guide.fixed[:, None]
    found = _keep_least_size(guide, miss, delta_vs, free)
    return jnp.where(free[:, None], found, delta_vs)


def _measure(problem: Any, chief: Vector6, deputy: Vector6, *navigation: Any) -> Vector6:
    deputy = estimate_deputy(chief, deputy, *navigation)
    # A craft that has escaped has no mean elements, and gets its status at the end.
    is_bound = conic(deputy[:3], deputy[3:], problem.body.mu)[0] < 1
    found = coordinates_of(problem).measure(chief, jnp.where(is_bound, deputy, chief), problem.body)
    return jnp.where(jnp.isnan(found).any(), 0.0, found)


class _Replanner(AbstractController):
    """It has an event at each slot, when that really fires. The last six fields are a sample's."""

    mission: Any
    guide: Any
    times: Any = None
    turns: Any = None  # how many slots fire before each one
    strength: Any = None
    pointing: Any = None
    navigation_root: Any = None
    navigation_noise: Any = None
    _has_long_legs: ClassVar[bool] = True
    _acts_in_lanes: ClassVar[bool] = True

    def init(self, seen: Observation) -> _Memory:
        delta_vs = self.mission.plan.delta_vs
        return _Memory(jnp.zeros((), int), delta_vs, jnp.zeros((len(delta_vs), 6)))

    def next_event(self, memory: _Memory) -> Scalar:
        is_next = self.turns == memory.fired
        return jnp.where(is_next.any(), jnp.sum(jnp.where(is_next, self.times, 0.0)), np.inf)

    def _estimate(self, seen: Any, slot: Array) -> Array:
        """For the slot's planned time: the craft does not know how late its burn will be."""
        planned = self.mission.plan.times
        span, number = planned[slot] - take_rows(self.times, slot), ranks_in_time(planned)[slot]
        states = coast_pairs(seen.chief, seen.deputy, seen.t, span, self.mission.forces)
        navigation = self.navigation_root, self.navigation_noise, number
        return map_lanes(_measure, self.mission.problem, *states, *navigation)

    def at_event(self, seen: Any, memory: _Memory) -> tuple[Command, _Memory]:
        guide, is_now = self.guide, self.turns == memory.fired[None]
        slot = jnp.argmax(is_now, axis=0)
        estimate = self._estimate(seen, slot)
        deviation = estimate - guide.states[slot].T
        delta_vs = plan_again(guide, deviation, memory.delta_vs, slot, self.turns, memory.fired)

        asked, strength, pointing = take_rows((delta_vs, self.strength, self.pointing), slot)
        impulse = rotate((asked * strength[None]).T, pointing.T).T
        estimates = jnp.where(is_now[:, None], estimate[None], memory.estimates)
        return Delivered(impulse, asked=Command(asked)), _Memory(
            memory.fired + 1, delta_vs, estimates
        )

    def max_events(self, duration: float | None) -> int:
        return len(self.mission.plan.times)

    def _divergence_test(self) -> None:
        return None


def ranks_in_time(times: Array) -> Int[Array, " burns"]:
    """Each one's place in order of time."""
    return jnp.sum(fires_before(times), axis=1)


@cached_jit
def _own_parts(plan: Impulses, faults: Faults, duration: Field) -> _Replanner:
    """A burn outside the flight is decided and fired at its edge. `_mistimed` then moves it."""
    times = delay_within(plan.times[None], faults.timing, duration)[0]
    errors = faults.strength, faults.pointing, faults.navigation_root, faults.navigation_noise
    return _Replanner(None, None, times, jax.vmap(ranks_in_time)(times), *errors)


def fly_replanning(mission: Mission, guide: Guide, faults: Faults) -> tuple[Paths, Impulses]:
    """The samples at the problem's end, and what each one asked of its thruster."""
    plan: Any = mission.plan
    own, options = (
        _own_parts(plan, mission.without_sensors(faults), mission.problem.duration),
        mission.options,
    )
    shared = _Replanner(mission._replace(options=None, navigator=None), guide)
    if isinstance(options.solver, Float32Differences):
        options = options.with_solver(None)
    actual = mission.as_flown(faults)[0]
    chiefs, deputies = (each._replace(plan=None) for each in mission.spacecraft(actual))
    options = options.for_controller(shared, 0.0)
    if mission.navigator is not None:
        options = mission.navigator.unbox().options_for(options, mission.problem.duration)
    control = mission.behind_filter(Control(Boxed(shared), own), actual)
    paths = fly(chiefs, deputies, mission.history_times, mission.forces, options, control)
    return paths, _commanded_plans(plan, inner_paths(paths))


@cached_jit
def _commanded_plans(plan: Impulses, paths: Any) -> Impulses:
    delta_vs = paths.records.memory.delta_vs[:, -1]
    return Impulses(jnp.broadcast_to(plan.times, delta_vs.shape[:-1]), delta_vs)


@cached_filter_jit
def guide_about(mission: Mission, nominal: Any, price: Field | None, fixed: Any) -> Guide:
    """With no `nominal` flight, the guide with which to fly that."""
    problem, linear, plan = mission.problem, linearise(mission.problem), mission.plan
    assert isinstance(plan, Impulses)
    limits = problem.limits
    to_miss = linear.required[:, None] * linear.to_coordinates
    effects = jnp.einsum("ij,kjl->kil", to_miss, linear.effects(plan.times))
    states = misses = jnp.zeros((len(plan.times), 6))
    if nominal is not None:
        ends = nominal.chiefs[:, -1], nominal.deputies[:, -1], nominal.status
        reached = measure_samples(problem, *ends, mission.starts[0])[0][0]
        order = ranks_in_time(plan.times)
        to_come = (order[None] >= order[:, None]) @ jnp.einsum("kij,kj->ki", effects, plan.delta_vs)
        states = states if nominal.records is None else nominal.records.memory.estimates[0, 0]
        misses = (linear.required * (reached - problem.target))[None] - to_come
    return Guide(
        states,
        misses,
        jnp.einsum("ij,kjl->kil", to_miss, transitions_to_end(problem, linear, plan.times)),
        effects,
        jnp.asarray(_PRICE * linear.rates.n if price is None else price),
        jnp.asarray(np.inf if limits is None else limits.max_delta_v, float),
        jnp.asarray(limits.min_delta_v) if limits and is_limited(limits, "min_delta_v") else None,
        jnp.asarray(nominal is not None),
        fixed,
    )


def guide_for(mission: Mission, faultless: Faults, loop: Replanning) -> Guide:
    """The nominal flight is flown as a batch of samples is, and so needs no kernel of its own."""
    unfiltered = mission._replace(navigator=None)
    if mission.navigator is not None:
        faultless = mission.without_sensors(faultless)
    nominal, _ = fly_replanning(
        unfiltered, guide_about(mission, None, loop.price, loop.fixed), faultless
    )
    return guide_about(mission, nominal, loop.price, loop.fixed)
