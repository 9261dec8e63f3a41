"""Optimise in the linear model of risk, correct that model by Monte Carlo, and repeat.

The constants are design choices. They affect the plan's cost and the time taken, but not the risk
that is reported, which `safe_impulses` measures on fresh samples.
"""

from typing import Any, NamedTuple

import numpy as np
import optax

from .. import dispersion
from .._core import Field
from ..dispersion._internal import Sampler, draw_faults, quantile_ranks, sources_of
from ..guidance import Reconfiguration
from ..guidance._internal import linearise, required_mask
from ..orbits import mean_motion
from ..safety import KeepOut
from ..safety._internal import panel_count, span_times
from ..truth import Forces, propagate
from ..truth._internal import Options
from ._detour import (
    Goal,
    drop_negligible_burns,
    least_clearance,
    multistart_descent,
    restore_end_conditions,
)
from ._risk import Risk, anchor_to_flight, risk_model, spread_of
from ._vectors import DeltaVParameters

# A correction flies enough samples for this many to lie below the quantile, within these bounds.
_TAIL_SAMPLES, _FEWEST_FLIGHTS, MOST_FLIGHTS = 40, 1024, 32768
# The most samples in one call, which bounds the memory.
_SAMPLES_PER_CALL = 2**16
# The penalty for a unit of clearance, in mean motions times the zone's size. To move a relative
# orbit by that size costs about one such unit, and an exact penalty must exceed that cost.
_PRICE = 8.0
_MOST_ROUNDS = 5
# The model and the samples agree when their clearances are this close.
_CLEARANCE_TOLERANCE = 0.003
# Rounds after the first start near their answer, so their steps are shorter by this factor.
_LATER_STEP_SCALE = 0.1
_MOST_RETARGETS = 8


class Search(NamedTuple):
    starts: int
    optimizer: optax.GradientTransformation
    steps: int


class Task(NamedTuple):
    problem: Reconfiguration
    forces: Forces
    zone: KeepOut
    coast: Field
    passive: bool
    space: DeltaVParameters
    options: Options

    def clearances(self, variables: Any, errors: Sampler, seed: int, indices: range) -> np.ndarray:
        """The least clearance of each sample in the truth model. NaN for one that failed."""
        pieces = []
        for first in indices[::_SAMPLES_PER_CALL]:
            flown = dispersion.monte_carlo(
                *(self.problem, self.space.plan(variables), errors),
                samples=min(_SAMPLES_PER_CALL, indices.stop - first),
                seed=seed,
                forces=self.forces,
                first=first,
                keep_out=self.zone,
                coast=self.coast,
                free_drift=self.passive,
                **self.options.as_keywords(),
            )
            drift = flown.free_drift
            each: list[Any] = [flown.approach, *([drift.missed, drift.abandoned] if drift else [])]
            pieces.append(np.column_stack([one.clearance for one in each]).min(axis=1))
        return np.concatenate(pieces)

    def anchor(self, risk: Risk, variables: Any) -> tuple[Risk, np.ndarray]:
        """The model, offset to match this plan's flight in the truth model, and that miss."""
        problem, times = self.problem, np.append(risk.times, self.problem.duration)
        flight = propagate(
            *problem.initial_states(),
            times,
            self.forces,
            plan=self.space.plan(variables),
            **self.options.as_keywords(),
        )
        ends = np.asarray(flight.chief)[-1], np.asarray(flight.deputies)[-1]
        miss = np.asarray(problem.measure(*ends)) - problem.target
        return anchor_to_flight(
            risk, self.zone, variables, np.asarray(flight.rtn)[:-1, :3], miss
        ), miss

    def retarget(self, risk: Risk, variables: Any, goal: Goal) -> tuple[Risk, Any, np.ndarray]:
        """Retarget the plan in the truth model, dropping negligible burns where possible."""
        (variables, was_pruned), count = drop_negligible_burns(risk, self.space, variables, goal), 0
        while True:
            (risk, miss), count = self.anchor(risk, variables), count + 1
            worst = np.abs(miss * required_mask(self.problem)).max()
            if worst <= self.space.tolerance / 10 or count == _MOST_RETARGETS:
                return risk, variables, miss
            variables = restore_end_conditions(risk, self.space, variables, np.bool_(was_pruned))[0]


def _scatter_starts(
    variables: Any, space: DeltaVParameters, size: float, count: int, seed: int
) -> np.ndarray:
    """Ever larger random changes to the plan, since it may pass the zone on the costlier side."""
    random, variables = np.random.default_rng(seed), np.asarray(variables)
    shape, usable = (count, len(variables)), np.asarray(space.usable)
    step_scale = np.linspace(0.02, 1, count)[:, None]
    kicks = random.normal(size=(*shape, 3)) * np.outer(usable, space.axes) * size / 2
    anywhere = random.uniform(np.asarray(space.box.earliest), np.asarray(space.box.latest), shape)
    is_retimed = (random.uniform(size=shape) < step_scale - 0.3) | ~variables[:, :3].any(axis=1)
    times = np.where(is_retimed, anywhere, variables[:, 3])
    return np.concatenate(
        [variables[:, :3] + kicks * step_scale[..., None], times[..., None]], axis=2
    )


def _quantile(clearances: np.ndarray, level: float) -> float:
    return np.sort(np.nan_to_num(clearances))[quantile_ranks(level, len(clearances), np)].item()


def _model(task: Task, variables: Any, errors: Sampler, seed: int) -> Risk:
    problem, burns = task.problem, len(variables)
    failures = "missed" if "missed" in sources_of(errors, burns) else "none"
    spread = spread_of(draw_faults(errors, np.asarray(seed), np.asarray(0), MOST_FLIGHTS, burns))
    span = problem.initial_states()[0], problem.body.mu, problem.duration + task.coast
    times = span_times(*span, panel_count(*span, None, False))
    risk = risk_model(
        linearise(problem), task.zone, times, spread, "all" if task.passive else failures
    )
    return task.anchor(risk, variables)[0]


def optimize_chance_constrained(
    task: Task,
    variables: Any,
    errors: Sampler,
    aim: float | None,
    seed: int,
    search: Search,
) -> tuple[Any, np.ndarray]:
    """A plan that enters the zone with probability `aim`, and its miss. With no errors, `None`."""
    flights, chance, level = 1, aim or 0.25, 0.25
    if aim is not None:
        most = MOST_FLIGHTS // (4 if task.passive else 1)
        flights = int(np.clip(_TAIL_SAMPLES / aim, _FEWEST_FLIGHTS, most))
        level = max(aim, _TAIL_SAMPLES / flights)
    sizes, problem = np.broadcast_to(task.zone.size, 3), task.problem
    unit = float(mean_motion(problem.chief[0], problem.body) * np.median(sizes[np.isfinite(sizes)]))

    risk, wanted, price = _model(task, variables, errors, seed), 1.0, _PRICE * unit
    starts = _scatter_starts(variables, task.space, unit, search.starts, seed)
    count = 0
    while True:
        count += 1
        goal = Goal(*np.array([chance, wanted, price]))
        step_scale = np.float64(1 if count == 1 else _LATER_STEP_SCALE)
        variables = multistart_descent(
            risk, task.space, starts, goal, step_scale, search.optimizer, search.steps
        )
        risk, variables, miss = task.retarget(risk, variables, goal)
        # If the samples are too few for the quantile at `aim`, the model extrapolates from `level`.
        flown = _quantile(task.clearances(variables, errors, seed, range(flights)), level)
        needed = 1 + float(least_clearance(risk, variables, np.float64(level))) - flown
        reached = float(least_clearance(risk, variables, goal.level))
        tight = count > 1 or wanted - needed < 3 * _CLEARANCE_TOLERANCE
        if (reached >= needed and tight) or count == _MOST_ROUNDS:
            return variables, miss
        price, wanted = (
            price * (3 if reached < wanted - _CLEARANCE_TOLERANCE else 1),
            needed + _CLEARANCE_TOLERANCE,
        )
        starts = np.tile(np.asarray(variables), (search.starts, 1, 1))
