"""The `[safety]` table: measure the nominal flight and its free drifts, and make a plan safe."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ... import dispersion, refine, safety, truth
from ..._cache import brief_work
from ..._core import Numbers, Vector6
from ...guidance._internal import MOST_ORBITS, NEAR_CIRCULAR
from ...maneuvers import Impulses
from ...maneuvers._internal import Plan
from ...truth._internal import as_keyword, cut_offs
from .._results._summary import (
    ApproachEntry,
    ConeEntry,
    DriftEntry,
    FreeDriftEntry,
    SafetyEntry,
    Separation,
)
from .._run._job import ApproachSearch, errors_of, radial_normal_separations
from .._scenario._constraints import coast_time, cone_of, drift_time, zone_of
from .._scenario._messages import in_scenario_terms, prefix_errors
from .._scenario._schema import Safety
from .._scenario._setup import Setup, is_short, period_of
from .._scenario._shapes import pad_slots

# J2 turns δe by about a degree between so many samples of the longest flight.
_SEPARATION_SAMPLES = 512


def require_measurable(setup: Setup, limits: Safety) -> None:
    if limits.min_radial_normal_m and setup.problem.chief[1] >= NEAR_CIRCULAR:
        raise ValueError(
            f"safety.min_radial_normal_m needs a near-circular chief, with e below "
            f"{NEAR_CIRCULAR}. Give keep_out_m a very long second axis instead."
        )
    if limits.coast_orbits > MOST_ORBITS:
        raise ValueError(f"safety.coast_orbits is over the limit of {MOST_ORBITS}. Shorten it.")
    if 3600 * limits.drift_hours > MOST_ORBITS * period_of(setup.problem):
        raise ValueError(
            f"safety.drift_hours is over the limit of {MOST_ORBITS} orbits. Shorten it."
        )


class _Flight(NamedTuple):
    """The nominal flight and the coast after it, as the first arguments of `safety`'s functions."""

    chief_state: Vector6
    deputy_state: Vector6
    duration: Numbers
    forces: truth.Forces


def _flight(setup: Setup, limits: Safety) -> _Flight:
    duration = setup.problem.duration + coast_time(setup, limits)
    return _Flight(*setup.problem.initial_states(), duration, setup.forces)


def approach_search(setup: Setup) -> ApproachSearch | None:
    """For the samples."""
    if (limits := setup.scenario.safety) is None:
        return None
    separation = ("passive" if limits.passive else "coast") if limits.min_radial_normal_m else None
    times = coast_time(setup, limits), drift_time(setup, limits)
    return ApproachSearch(zone_of(limits), *times, cone_of(setup), separation)


def _find_approach(setup: Setup, limits: Safety, plan: Plan | truth.Feedback) -> safety.Approach:
    watched = {"keep_out": zone_of(limits), "cone": cone_of(setup), **as_keyword(pad_slots(plan))}
    found = safety.closest_approach(*_flight(setup, limits), throw=False, **watched)
    if message := found.message:
        cause = in_scenario_terms(found.status, message)
        raise ValueError(f"safety.coast_orbits and guidance: {cause}")
    return found


def _approach_entry(
    found: safety.Approach, limits: Safety, index: int | tuple[()] = ()
) -> ApproachEntry:
    distance, time, position, clearance = (
        np.asarray(values)[index].tolist()
        for values in (found.distance, found.time, found.position, found.clearance)
    )
    return ApproachEntry(
        distance_m=distance,
        time_s=time,
        position_rtn_m=position,
        clearance=clearance if limits.keep_out_m else None,
    )


def nominal_approach(setup: Setup, limits: Safety, plan: Plan) -> ApproachEntry:
    return _approach_entry(_find_approach(setup, limits, plan), limits)


def _stage_separations(
    setup: Setup, limits: Safety, plan: Plan | truth.Feedback
) -> list[Separation] | None:
    """The least radial-normal separation in each stage. Stages begin at t = 0 and at each cut-off,
    and the coast after the flight is the last.
    """
    problem = setup.problem
    if problem.chief[1] >= NEAR_CIRCULAR:
        return None
    flight = _flight(setup, limits)
    stages = np.sort([*cut_offs(plan), problem.duration])
    # With the stages they make a round number, so that one more burn seldom compiles.
    count = _SEPARATION_SAMPLES - len(stages) % (_SEPARATION_SAMPLES // 2)
    times = np.append(stages, np.linspace(0, flight.duration, count))
    path = truth.propagate(
        flight.chief_state, flight.deputy_state, times, setup.forces, **as_keyword(pad_slots(plan))
    )
    found = radial_normal_separations(
        problem, np.vstack([problem.initial, problem.measure(path.chief, path.deputies)])
    )
    # The row that starts a stage belongs to it, even if the next one starts at that time too.
    stage = np.append(
        np.arange(len(stages) + 1), np.searchsorted(stages, times[len(stages) :], "right")
    )
    return [
        Separation(time_s=time, separation_m=float(found[stage == k].min()))
        for k, time in enumerate([0.0, *stages.tolist()])
    ]


def _fly_drifts(setup: Setup, limits: Safety, plan: Plan) -> safety.FreeDrift:
    search = approach_search(setup)
    assert search is not None
    if search.separation != "passive":
        flight = _flight(setup, limits)._replace(duration=setup.problem.duration + search.drift)
        return safety.free_drift(*flight, plan=plan, keep_out=search.keep_out, throw=False)
    # Only a dispersion follows the mean elements, so they are flown as one sample with no errors.
    options = {"samples": 1, "seed": 0, "forces": setup.forces, "free_drift": True}
    flown = dispersion.monte_carlo(
        setup.problem, plan, dispersion.Errors(), **options, **search._asdict()
    )
    return jax.tree.map(lambda leaf: np.asarray(leaf)[0], flown.free_drift)


def _free_drifts(setup: Setup, limits: Safety, plan: Plan) -> list[FreeDriftEntry]:
    drift = _fly_drifts(setup, limits, pad_slots(plan))

    def entry(failure: int, burn: int) -> DriftEntry | None:
        found = (drift.missed, drift.abandoned)[failure]
        separation = None if found.separation is None else float(found.separation[burn])
        if np.isnan([np.asarray(found.distance)[burn], separation or 0.0]).any():
            return None
        return DriftEntry(**dict(_approach_entry(found, limits, burn)), radial_normal_m=separation)

    burns = range(plan.start_times.size)
    return [FreeDriftEntry(missed=entry(0, k), abandoned=entry(1, k)) for k in burns]


def nominal_safety(setup: Setup, limits: Safety, plan: Plan | truth.Feedback) -> SafetyEntry:
    found, drifts = _find_approach(setup, limits, plan), []
    if isinstance(plan, Plan) and plan.start_times.size:
        drifts = _free_drifts(setup, limits, plan)
    with brief_work(is_short(setup)):
        separations = _stage_separations(setup, limits, plan)
    cone, end = None, float(setup.problem.duration)
    if found.cone_margin is not None and found.cone_time is not None:
        cone = ConeEntry(margin_m=float(found.cone_margin), time_s=float(found.cone_time))
    return SafetyEntry(
        cone=cone,
        closest=_approach_entry(found, limits),
        free_drift=drifts,
        radial_normal=separations,
        horizon_s=end + coast_time(setup, limits),
        drift_horizon_s=end + drift_time(setup, limits),
    )


def plan_safely(setup: Setup, limits: Safety, plan: Impulses, **options: Any) -> refine.SafePlan:
    if table := setup.scenario.dispersion:
        # Another seed keeps the study's own samples fresh.
        options |= {
            "errors": errors_of(table),
            "max_probability": limits.max_probability,
            "seed": table.seed ^ 1,
        }
    with prefix_errors("safety"):
        return refine.safe_impulses(
            setup.problem,
            plan,
            zone_of(limits),
            forces=setup.forces,
            coast=coast_time(setup, limits),
            passive=limits.passive,
            drift=drift_time(setup, limits),
            **options,
        )
