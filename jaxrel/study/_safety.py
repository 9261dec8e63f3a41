"""The `[safety]` table: measure the nominal flight, make a plan safe, and judge the limits."""

import math
from typing import Any, NamedTuple

import numpy as np

from .. import dispersion, refine, safety, truth
from .._cache import brief_work
from .._core import Numbers, Vector6
from ..dispersion._internal import fewest_samples
from ..guidance._internal import MOST_ORBITS, NEAR_CIRCULAR
from ..maneuvers import Impulses
from ..maneuvers._internal import Plan
from ..safety._internal import ResolvedApproach, panel_count, resolve_approach
from ..truth._internal import as_keyword, cut_offs
from ._constraints import coast_time, cone_of, zone_of
from ._job import ApproachSearch, errors_of, radial_normal_separations
from ._messages import in_scenario_terms, prefix_errors
from ._schema import Safety
from ._setup import Setup, is_short
from ._shapes import pad_slots
from ._summary import (
    ApproachEntry,
    ConeEntry,
    FreeDriftEntry,
    Risk,
    SafetyEntry,
    SampledSafety,
    Separation,
)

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


class _Flight(NamedTuple):
    """The nominal flight and the coast after it, as the first arguments of `safety`'s functions."""

    chief_state: Vector6
    deputy_state: Vector6
    duration: Numbers
    forces: truth.Forces


def _flight(setup: Setup, limits: Safety) -> _Flight:
    duration = setup.problem.duration + coast_time(setup, limits)
    return _Flight(*setup.problem.initial_states(), duration, setup.forces)


def approach_search(
    setup: Setup, plan: Plan | truth.Feedback, panels: int | None = None
) -> ApproachSearch | None:
    """For the samples. By default it has the panels that the nominal flight tries first."""
    if (limits := setup.scenario.safety) is None:
        return None
    chief, _, duration, forces = _flight(setup, limits)
    panels = panel_count(chief, forces.body.mu, duration, panels, isinstance(plan, truth.Feedback))
    return ApproachSearch(zone_of(limits), coast_time(setup, limits), panels, cone_of(setup))


def _find_approach(setup: Setup, limits: Safety, plan: Plan | truth.Feedback) -> ResolvedApproach:
    regions = zone_of(limits), cone_of(setup)
    found = resolve_approach(*_flight(setup, limits), pad_slots(plan), *regions)
    if message := found.approach.message:
        raise ValueError(f"safety.coast_orbits and guidance: {in_scenario_terms(message)}")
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
    return _approach_entry(_find_approach(setup, limits, plan).approach, limits)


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
    times = np.append(stages, np.linspace(0, flight.duration, _SEPARATION_SAMPLES - len(stages)))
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


def nominal_safety(setup: Setup, limits: Safety, plan: Plan | truth.Feedback) -> SafetyEntry:
    (found, panels), drifts = _find_approach(setup, limits, plan), []
    if isinstance(plan, Plan) and (burns := plan.start_times.size):
        with prefix_errors("safety, for a free drift"):
            drift = safety.free_drift(
                *_flight(setup, limits),
                plan=pad_slots(plan),
                keep_out=zone_of(limits),
                panels=panels,
            )
        drifts = [
            FreeDriftEntry(
                missed=_approach_entry(drift.missed, limits, k),
                abandoned=_approach_entry(drift.abandoned, limits, k),
            )
            for k in range(burns)
        ]
    with brief_work(is_short(setup)):
        separations = _stage_separations(setup, limits, plan)
    cone = None
    if found.cone_margin is not None and found.cone_time is not None:
        cone = ConeEntry(margin_m=float(found.cone_margin), time_s=float(found.cone_time))
    return SafetyEntry(
        cone=cone,
        closest=_approach_entry(found, limits),
        free_drift=drifts,
        radial_normal=separations,
        panels=panels,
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
            **options,
        )


def _samples_needed(estimate: float, allowed: float) -> int:
    """About how many samples would show that the limit holds, if the estimate stayed the same."""
    samples = fewest_samples(allowed)
    while (
        samples < 10**10
        and dispersion.probability(round(estimate * samples), samples).high > allowed
    ):
        samples = math.ceil(1.2 * samples)
    return samples


def _breach(counted: str, risk: Risk, allowed: float | None) -> str | None:
    """Why the samples break the limit, if they do."""
    if risk.estimate <= (allowed or 0):
        return None
    limit = "safety.max_probability allows" if allowed else "allowed with no safety.max_probability"
    return f"{counted}: more than {limit}."


def _doubt(counted: str, key: str, risk: Risk, allowed: float | None) -> str | None:
    """Why samples that do not break the limit still fail to show that it holds, if they do."""
    if risk.unknown and risk.high > (allowed or 0):
        return f"{counted}, but {risk.unknown:,} more failed in flight, and may have too."
    if allowed and risk.high > allowed:
        return (
            f"{counted}, but the chance may be up to {risk.high:.2g}, which is over "
            f"safety.max_probability. Raise {key} to "
            f"{_samples_needed(risk.estimate, allowed):,} or more."
        )
    return None


class Verdict(NamedTuple):
    """`safe` is `None` if the samples show neither that the limits hold nor that one is broken."""

    safe: bool | None
    broken: list[str]
    warnings: list[str]


def verdict(limits: Safety, entry: SafetyEntry) -> Verdict:
    broken, warnings, doubts = [], [], []
    # Free drifts are always reported, but are limits only for a plan that must be passively safe.
    drifting = broken if limits.passive else warnings
    if entry.closest.enters_zone:
        broken.append("The nominal flight enters the keep-out zone.")
    if (cone := entry.cone) and cone.margin_m < 0:
        broken.append(
            f"The nominal flight leaves the cone, by {-cone.margin_m:.3g} m at {cone.time_s:.0f} s."
        )
    for how, approaches in (
        ("if it misses burn", [each.missed for each in entry.free_drift]),
        ("if it stops before burn", [each.abandoned for each in entry.free_drift]),
    ):
        if burns := [str(k) for k, each in enumerate(approaches, 1) if each.enters_zone]:
            drifting.append(f"The deputy enters the keep-out zone {how} {' or '.join(burns)}.")
    if limits.min_radial_normal_m and entry.radial_normal:
        stages = entry.radial_normal[0 if limits.passive else -1 :]
        least = min(stages, key=lambda stage: stage.separation_m)
        if least.separation_m < limits.min_radial_normal_m:
            broken.append(
                f"From {least.time_s:.0f} s the radial-normal separation falls to "
                f"{least.separation_m:.4g} m, under safety.min_radial_normal_m."
            )
    samples = entry.samples or SampledSafety()
    for sampled, what, is_drift in (
        (samples.closest, "enter the keep-out zone", False),
        (samples.cone, "leave the cone", False),
        (samples.radial_normal, "end under safety.min_radial_normal_m", False),
        (samples.free_drift, "enter the keep-out zone, as planned or in a free drift", True),
    ):
        if not (sampled and (risk := sampled.risk)):
            continue
        counted = f"{risk.events:,} of {risk.samples:,} samples {what}"
        key = "safety.drift_samples" if is_drift and limits.drift_samples else "dispersion.samples"
        breach = _breach(counted, risk, limits.max_probability)
        if is_drift and not limits.passive:
            if breach and not broken + warnings:
                warnings.append(f"{counted}. Set safety.passive = true to make that a limit.")
        elif breach:
            broken.append(breach)
        elif (rare := sampled.rare) and rare.estimate > (limits.max_probability or 0):
            broken.append(
                f"{counted}, but by importance sampling the chance is {rare.estimate:.2g}: more "
                "than safety.max_probability allows."
            )
        elif rare and rare.high <= (limits.max_probability or 0):
            continue
        elif doubt := _doubt(counted, key, risk, limits.max_probability):
            doubts.append(doubt)
    shown = bool(limits.given_keys("keep_out_m", "min_radial_normal_m", "cone")) and not doubts
    return Verdict(False if broken else shown or None, broken, warnings + doubts)
