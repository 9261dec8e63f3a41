"""Keep each sample in a box, from noisy estimates and with imperfect burns."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._cache import cached_filter_jit, cached_jit
from .._core import (
    Boxed,
    Field,
    Numbers,
    Status,
    as_count,
    first_failure,
    nan_unless,
    pick,
    succeeded,
)
from ..guidance import Reconfiguration
from ..guidance._internal import (
    YEAR,
    Keeper,
    KeepingRule,
    LinearPlan,
    as_box,
    burns_kept,
    earliest_failure,
    keeping_rule,
    require_problem,
    slot_count,
)
from ..maneuvers import Impulses
from ..truth import Float32Differences
from ..truth._internal import Control, Paths, chunk_size, fly
from ._actual import Actual, Tally, delay_within, rotate
from ._closed_loop import estimate_deputy
from ._draw import Faults
from ._mission import Mission, measure_samples
from ._navigation import Navigation, inner_paths, navigation_of
from ._nominal import nominal_table
from ._samples import Samples

# A batch is halved for each doubling of the cycles beyond this, since it saves every check.
_CYCLES_OF_A_FULL_BATCH = 32


class StationKeeping(eqx.Module):
    """`guidance.keep_formation` inside each sample. Pass it to `monte_carlo` as the plan.

    At the start of each cycle the deputy's state is estimated, with any navigation error, and flown
    two cycles ahead under the nominal forces. If it would leave the box, the optimal plan back to
    the problem's target is flown in this cycle. Every burn has errors of its own.

    Args:
        box: (6,) half-widths about the problem's target in each mean coordinate, m.
        cycles: How many equal cycles the duration has. Each should last at least an orbit or two.
        max_orbits: As for `guidance.optimal`, but for one cycle.
    """

    box: Field
    cycles: int = eqx.field(static=True)
    max_orbits: int | None = eqx.field(static=True)

    def __init__(self, box: Numbers, *, cycles: int, max_orbits: int | None = None) -> None:
        self.box, self.cycles = as_box(box), as_count(cycles, "cycles")
        self.max_orbits = None if max_orbits is None else as_count(max_orbits, "max_orbits")


class _DispersedKeeper(Keeper):
    """All but the rule is a sample's own. The errors of burns have a row for each cycle."""

    strength: Any = None
    pointing: Any = None
    timing: Any = None
    navigation_root: Any = None
    navigation_noise: Any = None

    def estimate(self, seen: Any, cycle: Array) -> Float[Array, "6 lanes"]:
        own = seen.chief, seen.deputy, self.navigation_root, self.navigation_noise
        return jax.vmap(estimate_deputy, (-1, -1, -1, -1, None), -1)(*own, cycle)

    def execute(self, plans: LinearPlan, cycle: Array) -> tuple[LinearPlan, Int[Array, " lanes"]]:
        strength, pointing, timing = (
            jnp.moveaxis(jnp.take(each, cycle, axis=0, mode="clip"), -1, 0)
            for each in (self.strength, self.pointing, self.timing)
        )
        times, clipped = delay_within(plans.times, timing, self.rule.length)
        flown = LinearPlan(times, jax.vmap(rotate)(plans.delta_vs * strength[..., None], pointing))
        return flown, jnp.sum(clipped & plans.delta_vs.any(axis=2), axis=1)


class KeptFlights(NamedTuple):
    actual: Actual
    tally: Tally
    ends: Paths
    box_margin: Float[Array, "samples 6"]
    navigation: Navigation | None = None


def unused_slots(problem: Reconfiguration, keeping: StationKeeping) -> Impulses:
    """One for each burn that could be made, so that each has its errors drawn."""
    require_problem(problem)
    count = keeping.cycles * slot_count(problem.limits)
    return Impulses(np.zeros(count), np.zeros((count, 3)))


def keeping_batch_size(keeping: StationKeeping) -> int:
    return max(chunk_size() >> (keeping.cycles // _CYCLES_OF_A_FULL_BATCH).bit_length(), 8)


def rule_for(mission: Mission, keeping: StationKeeping, until: Field) -> KeepingRule:
    """Its options have any table of the costly forces, which serves flights and looks ahead."""
    options = mission.options
    if isinstance(options.solver, Float32Differences):
        raise ValueError("`StationKeeping` is flown in float64. Leave out `solver`.")
    how = mission.forces, options, keeping.cycles, keeping.max_orbits
    rule = keeping_rule(mission.problem, keeping.box, *how)
    until = rule.horizon + (until - mission.problem.duration)
    table = nominal_table(mission.under(Keeper(rule)), until)
    return dataclasses.replace(rule, options=dataclasses.replace(options, table=table))


@cached_filter_jit
def _own_parts(faults: Faults, cycles: int) -> _DispersedKeeper:
    strength, pointing, timing = (
        each.reshape(len(each), cycles, -1, *each.shape[2:])
        for each in (faults.strength, faults.pointing, faults.timing)
    )
    navigation = faults.navigation_root, faults.navigation_noise
    return _DispersedKeeper(None, strength, pointing, timing, *navigation)


@cached_jit
def _outcome(rule: KeepingRule, actual: Actual, paths: Paths, stand_in: Array) -> KeptFlights:
    plans, clipped, statuses = burns_kept(paths)
    # A plan that is on target but not proved the cheapest is flown all the same.
    statuses = pick(statuses == Status.not_certified, Status.successful, statuses)
    status = first_failure(rule.status(), paths.status, earliest_failure(statuses))

    def measure(states: tuple[Array, Array]) -> Array:
        return measure_samples(rule.problem, *states, status, stand_in)[0]

    roe = jax.lax.map(measure, (paths.chiefs.swapaxes(0, 1), paths.deputies.swapaxes(0, 1)))
    ends = Paths(paths.chiefs[:, -1:], paths.deputies[:, -1:], status)
    tally = Tally(clipped, status)
    return KeptFlights(actual._replace(plan=plans), tally, ends, rule.margins(roe))


def fly_keeping(mission: Mission, rule: KeepingRule, faults: Faults) -> KeptFlights:
    unplanned, shared = mission._replace(plan=None), _DispersedKeeper(rule)
    actual, options = unplanned.as_flown(faults)[0], rule.options.for_controller(shared, 0.0)
    control = Control(Boxed(shared), _own_parts(mission.without_sensors(faults), rule.cycles))
    if mission.navigator is not None:
        options = mission.navigator.unbox().options_for(options, mission.problem.duration)
    control = mission.behind_filter(control, actual)
    paths = fly(*unplanned.spacecraft(actual), rule.checks, mission.forces, options, control)
    kept = _outcome(rule, actual, inner_paths(paths), mission.starts[0])
    return kept._replace(navigation=mission.navigator and navigation_of(paths))


@cached_jit
def with_box(samples: Samples, box_margin: Array, duration: Field) -> Samples:
    return dataclasses.replace(
        samples,
        box_margin=nan_unless(succeeded(samples.status), box_margin),
        delta_v_per_year=samples.total_delta_v * (YEAR / duration),
    )
