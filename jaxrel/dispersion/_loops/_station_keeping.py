"""Keep each sample in a box, from noisy estimates and with imperfect burns."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._core import (
    Field,
    Numbers,
    Status,
    as_count,
    first_failure,
    pick,
)
from ...guidance import Reconfiguration
from ...guidance._internal import (
    Keeper,
    LinearPlan,
    as_box,
    burns_kept,
    earliest_failure,
    keeping_rule,
    slot_count,
)
from ...maneuvers import Impulses
from ...truth._internal import Monitors, Paths, chunk_size
from .._sampling._as_flown import Tally, delay_within
from .._sampling._draw import DrawnErrors
from .._sampling._mission import Mission
from .._sampling._nominal import nominal_table, with_table
from ._closed_loop import AbstractLoop, as_delivered, estimate_deputy

# A batch is halved for each doubling of the cycles beyond this, since it saves the burns of each.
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

    def _slots(self, problem: Reconfiguration) -> int:
        """One for each burn that could be made, so that each has its errors drawn."""
        return self.cycles * slot_count(problem.limits)


class _DispersedKeeper(Keeper, AbstractLoop):
    """All but the rule is a sample's own. The errors of burns have a row for each cycle."""

    strength: Any = None
    pointing: Any = None
    timing: Any = None
    navigation_root: Any = None
    navigation_noise: Any = None

    @property
    def batch_size(self) -> int:
        return max(chunk_size() >> (self.rule.cycles // _CYCLES_OF_A_FULL_BATCH).bit_length(), 8)

    @property
    def saved_times(self) -> Field:
        return self.rule.middles

    def own_parts(self, drawn: DrawnErrors) -> "_DispersedKeeper":
        strength, pointing, timing = (
            each.reshape(len(each), self.rule.cycles, -1, *each.shape[2:])
            for each in (drawn.strength, drawn.pointing, drawn.timing)
        )
        navigation = drawn.navigation_root, drawn.navigation_noise
        return _DispersedKeeper(None, strength, pointing, timing, *navigation)

    def burns(self, paths: Paths, drawn: DrawnErrors) -> tuple[Impulses, Tally]:
        assert paths.records is not None
        plans, clipped, statuses = burns_kept(
            jax.tree.map(lambda x: x[:, :-1], paths.records.memory)
        )
        # A plan that is on target but not proved the cheapest is flown all the same.
        statuses = pick(statuses == Status.not_certified, Status.successful, statuses)
        return plans, Tally(clipped, first_failure(self.rule.status(), earliest_failure(statuses)))

    def estimate(self, seen: Any, cycle: Array) -> Float[Array, "6 lanes"]:
        own = seen.chief, seen.deputy, self.navigation_root, self.navigation_noise
        return jax.vmap(estimate_deputy, (-1, -1, -1, -1, None), -1)(*own, cycle)

    def execute(self, plans: LinearPlan, cycle: Array) -> tuple[LinearPlan, Int[Array, " lanes"]]:
        strength, pointing, timing = (
            jnp.moveaxis(jnp.take(each, cycle, axis=0, mode="clip"), -1, 0)
            for each in (self.strength, self.pointing, self.timing)
        )
        times, clipped = delay_within(plans.times, timing, self.rule.length)
        flown = LinearPlan(times, jax.vmap(as_delivered)(plans.delta_vs, strength, pointing))
        return flown, jnp.sum(clipped & plans.delta_vs.any(axis=2), axis=1)


def keeper_of(
    mission: Mission, keeping: StationKeeping, monitors: Monitors | None, horizon: Field
) -> tuple[Mission, Monitors]:
    """Under the keeper, with its box among the monitors. Any table also serves its looks ahead."""
    how = mission.forces, mission.options, keeping.cycles, keeping.max_orbits
    rule = keeping_rule(mission.problem, keeping.box, *how)
    until = rule.horizon + (horizon - mission.problem.duration)
    mission = with_table(mission, nominal_table(mission.under(Keeper(rule)), until))
    rule, monitors = dataclasses.replace(rule, options=mission.options), monitors or Monitors({})
    monitors = monitors._replace(each=monitors.each | {"box": rule.monitor})
    return mission.under_loop(_DispersedKeeper(rule)), monitors
