"""The cheapest impulses that keep out of a zone, with a stated chance, under errors."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from ... import dispersion
from ..._core import (
    Boxed,
    Numbers,
    Status,
    StatusItem,
    as_count,
    as_positive,
    as_shape,
    is_eager,
    require,
    require_type,
    throw_if_failed,
)
from ...dispersion._internal import Sampler, as_seed, fewest_samples, only
from ...guidance import Reconfiguration
from ...guidance._internal import aimed, as_one_plan, forces_for, require_problem
from ...maneuvers import Impulses
from ...safety import KeepOut
from ...safety._internal import DRIFT, drift_time
from ...truth import Forces
from ...truth._internal import MAX_STEPS, TOLERANCE, Solver, as_refinement_options
from ._constrained import Request, as_one_craft, blame, refine_constrained
from ._constraints import AbstractConstrained, Constraint, Worst, constraints_for
from ._inequalities import OutsideZone
from ._minimise import PLAIN_DESCENT
from ._risk import MOST_TRIALS, LikelyOutsideZone, Trials
from ._search import Search

# These two are design choices.
# The plan aims at this fraction of `max_probability`, which leaves room for a confidence interval.
_TARGET_RISK_SHARE = 0.5
# By default the check flies this number over `max_probability` samples. About 30 then enter the
# zone, and the interval's upper end stays within `max_probability` for up to 44.
_CHECK_EVENTS = 60
# Below this chance the check is by importance sampling, and the plan may be aimed so many times.
_LEAST_COUNTED, _MOST_AIMS = 1e-5, 3


class SafePlan(AbstractConstrained):
    """What `safe_impulses` returns. A plan that is not safe is returned too, with its risk.

    Attributes:
        plan: `Impulses`. Unused slots hold zero delta-v.
        miss: Flown minus target with no errors, in the problem's mean coordinates, m.
        clearance: The least `KeepOut.clearance` with no errors; if `passive`, in free drifts too.
        risk: The `dispersion.Probability` of entering the zone, on samples that played no part in
            choosing the plan; or below 1e-5 its `dispersion.RareRisk`. `None` with no errors.
        status: A `Status`. See also `.ok` and `.message`.
        margins: As in `Refinement`, for the `constraints`. `None` if there are none.
        worst: Likewise.
    """

    plan: Impulses
    miss: np.ndarray
    clearance: np.ndarray
    risk: dispersion.Probability | dispersion.RareRisk | None
    status: StatusItem
    margins: Float[Array, " constraints"] | None = None
    worst: Int[Array, ""] | None = None
    _worst: Worst | None = None


def _check_size(samples: int | None, probability: float) -> int:
    samples = (
        math.ceil(_CHECK_EVENTS / probability) if samples is None else as_count(samples, "samples")
    )
    if samples > 10**8 or dispersion.probability(0, samples).high > probability:
        raise ValueError(
            f"A `max_probability` of {probability:g} takes from {fewest_samples(probability):,} "
            "`samples` to check, and at most 100 million are flown. Change one of the two."
        )
    return samples


def _check_chance(
    trials: Trials, plan: Impulses, errors: Any, samples: int
) -> dispersion.Probability | dispersion.RareRisk:
    """By counting, or with no `samples` by importance sampling."""
    if not samples:
        watch: dict[str, Any] = {
            "coast": trials.coast,
            "free_drift": trials.passive,
            "drift": trials.drift,
            "forces": trials.forces,
        }
        return dispersion.rare_risk(
            trials.problem, plan, errors, trials.zone, seed=trials.seed, **watch
        )
    fresh = trials.clearances(plan, errors, range(MOST_TRIALS, MOST_TRIALS + samples))
    return dispersion.probability(np.sum(fresh < 1), samples, unknown=np.isnan(fresh).sum())


def safe_impulses(
    problem: Reconfiguration,
    plan: Impulses,
    keep_out: KeepOut,
    errors: Sampler | None = None,
    forces: Forces | None = None,
    *,
    constraints: Sequence[Constraint] | Constraint = (),
    max_probability: Numbers = 1e-3,
    passive: bool = False,
    coast: Numbers = 0.0,
    spare: int = 2,
    samples: int | None = None,
    seed: int = 0,
    tolerance: Numbers = 0.01,
    starts: int = 8,
    steps: int = 500,
    optimizer: optax.GradientTransformation = PLAIN_DESCENT,
    throw: bool = True,
    solver: Solver | None = None,
    integration_tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
    drift: Numbers = DRIFT,
) -> SafePlan:
    """The cheapest plan found that meets the target and keeps out of a zone, despite `errors`.

    optax moves the burns from several starts, through a linear model of the dispersion. Flights of
    the truth model then correct that model, and the descent is repeated. Last, the plan is flown
    on fresh samples, and succeeds only if the upper end of their 95 % interval is within
    `max_probability`. It aims at half of that. The plan is a good one, and not a proven optimum.

    This drives many compiled calls, and so cannot itself be traced. For a derivative, or a loss of
    your own, use `safety.closest_approach` or `dispersion.monte_carlo`.

    Args:
        problem: What the plan must achieve. Burns keep to its axes, windows and limits.
        plan: Where to start, usually from `guidance.optimal`.
        keep_out: The zone.
        errors: As for `dispersion.monte_carlo`, in open loop. With none, the one flight keeps out.
        forces: By default those of the problem's `body` and `drag`.
        constraints: As for `impulses`. The flight with no errors keeps them.
        max_probability: The largest chance of entering the zone that is allowed.
        passive: The zone must also be kept if any one burn is missed, or the plan abandoned.
        coast: It must be kept for this many seconds past the problem's end.
        spare: Unused slots are added until there are this many, since a detour takes more burns.
        samples: How many fresh samples check the plan. By default 60 / `max_probability`, but
            below 1e-5 and with `Errors` the check is by `dispersion.rare_risk`.
        seed: Of the starts and the samples.
        tolerance: The miss allowed in each mean coordinate, m.
        starts: How many descents to run.
        steps: About the most steps that each takes.
        optimizer: Any optax optimizer that needs only gradients. It moves the burns' times.
        throw: Raise on failure. Otherwise the status says so.
        solver: As for `truth.propagate`, but not `Float32Differences`.
        integration_tolerance: The `tolerance` of `truth.propagate`, m.
        max_steps: The most steps that one spacecraft may take in one flight.
        drift: If `passive`, free drifts keep out for this many seconds past the problem's end, or
            through the `coast` if that is longer. By default a day.
    """
    require_problem(problem, keeps_waypoints=True)
    require_type(keep_out, "keep_out", KeepOut)
    constraints, waypoints = constraints_for(problem, plan, constraints)
    plan, forces, seed = as_one_plan(plan), forces_for(problem, forces), int(as_seed(seed))
    if not is_eager(problem, plan, keep_out, errors, forces, constraints):
        raise TypeError("`safe_impulses` cannot be traced. Call it outside jit, vmap and grad.")
    bound = float(as_shape(max_probability, "max_probability", ()))
    coast = as_shape(coast, "coast", ())
    require(lambda p: 0 < p < 0.5, "`max_probability` must be above 0 and below 0.5.", bound)
    require(np.greater_equal, "`coast` must not be negative.", coast, 0.0)
    is_rare = samples is None and bound < _LEAST_COUNTED and isinstance(errors, dispersion.Errors)
    samples = 0 if errors is None or is_rare else _check_size(samples, bound)
    starts, steps = as_count(starts, "starts"), as_count(steps, "steps", 2)

    unused = int(np.sum(~np.asarray(plan.delta_vs).any(axis=1)))
    tolerance = as_positive(tolerance, "tolerance", "metres")
    options = as_refinement_options(solver, integration_tolerance, max_steps)
    problem = aimed(problem, forces, None, options.max_steps)
    times = coast, drift_time(coast, drift)
    trials = Trials(problem, forces, keep_out, *times, bool(passive), options, np.asarray(seed))
    request = Request(*as_one_craft(problem, plan), None, forces, options, tolerance, constraints)
    spare = max(as_count(spare, "spare", 0) - unused, 0)
    spare += request.default_spare() if constraints else 0
    search, burns = Search(starts, seed, optimizer, steps), plan.times.size + spare
    aim, aims_left = _TARGET_RISK_SHARE * bound, _MOST_AIMS
    while True:
        if errors is None:
            zone = OutsideZone(
                Boxed(keep_out), np.zeros(()), trials.until, is_passive=bool(passive)
            )
        else:
            zone = LikelyOutsideZone.of(trials, errors, aim, burns)
        found = refine_constrained(
            dataclasses.replace(request, further=(zone,)), search, spare, None
        )
        plan, miss = jax.tree.map(lambda leaf: leaf[0], (found.plans, found.misses))
        clearance, chance = np.asarray(np.nan), None
        if np.isfinite(miss).all():
            clearance = trials.clearances(plan, only(errors or dispersion.Errors()), range(1))[
                0, ...
            ]
        if errors is not None and np.isfinite(clearance):
            chance = _check_chance(trials, plan, errors, samples)
        # Far out in the tail the model can be off by a factor, which the next aim allows for.
        if not (isinstance(chance, dispersion.RareRisk) and chance.high > bound and clearance >= 1):
            break
        if not (aims_left := aims_left - 1):
            break
        aim *= _TARGET_RISK_SHARE * bound / chance.high
    safe = (clearance >= 1) & (chance is None or chance.high <= bound)
    # The fresh samples, and not the optimiser's own, say whether the zone is kept.
    status, kept = blame(found.status, ~safe, Status.not_safe), found.kept
    result = SafePlan(
        plan._with(waypoints=waypoints), np.asarray(miss), clearance, chance, status, *kept
    )
    return throw_if_failed(result, throw)
