"""The `[safety]` table: measure the nominal flight, make a plan safe, and judge the limits."""

import math
from typing import Any

import numpy as np

from .. import dispersion, refine, safety, truth
from .._core import Status
from ..dispersion._samples import fewest_samples
from ..guidance._problem import NEAR_CIRCULAR
from ..guidance._solution import MOST_ORBITS
from ..maneuvers import Impulses
from ..maneuvers._plans import Plan
from ..safety._approach import allowed_error
from ..safety._panels import panel_count
from ..truth._steering import as_keyword, cut_offs
from ._job import errors_of, separations
from ._schema import Safety
from ._setup import Setup, blaming, in_scenario_terms, period_of

# Samples bend more than the nominal flight, so that is resolved this much better than they must be.
_MARGIN = 0.1
_MOST_REFINEMENT = 8
# J2 turns δe by about a degree between so many looks at the longest flight.
_LOOKS = 512


def require_measurable(setup: Setup, limits: Safety) -> None:
    if limits.min_radial_normal_m and setup.problem.chief[1] >= NEAR_CIRCULAR:
        raise ValueError(
            f"safety.min_radial_normal_m needs a near-circular chief, with e below "
            f"{NEAR_CIRCULAR}. Give keep_out_m a very long second axis instead."
        )
    if limits.coast_orbits > MOST_ORBITS:
        raise ValueError(f"safety.coast_orbits is over the limit of {MOST_ORBITS}. Shorten it.")


def zone_of(setup: Setup, limits: Safety) -> dict[str, Any]:
    """`keep_out` and `coast`. With no zone in the scenario, a clearance is a distance in metres."""
    size = limits.keep_out_m or [1.0]
    zone = safety.KeepOut(size if len(set(size)) > 1 else size[0], limits.centre_m)
    return {"keep_out": zone, "coast": limits.coast_orbits * period_of(setup.problem)}


def _flight(setup: Setup, limits: Safety) -> tuple[tuple[Any, Any, Any, Any], safety.KeepOut]:
    watch, problem = zone_of(setup, limits), setup.problem
    flight = *problem.initial_states(), problem.duration + watch["coast"], setup.forces
    return flight, watch["keep_out"]


def closest(
    setup: Setup, limits: Safety, plan: Plan | truth.Feedback
) -> tuple[safety.Approach, int]:
    """The nominal flight's closest approach, and how many panels it needs."""
    (flight, zone), closed = _flight(setup, limits), isinstance(plan, truth.Feedback)
    panels = panel_count(flight[0], setup.problem.body.mu, flight[2], None, closed)
    flown, most = as_keyword(plan), panels * _MOST_REFINEMENT
    while True:
        found = safety.closest_approach(*flight, keep_out=zone, panels=panels, throw=False, **flown)
        rough = found.error > _MARGIN * allowed_error(found.distance)
        if panels == most or not (rough or found.status == Status.unresolved):
            break
        panels *= 2
    if found.message:
        raise ValueError(f"safety.coast_orbits and guidance: {in_scenario_terms(found.message)}")
    return found, panels


def _stored(found: safety.Approach, limits: Safety, index: Any = ()) -> dict[str, Any]:
    def of(values: Any) -> Any:
        return np.asarray(values)[index].tolist()

    return {
        "distance_m": of(found.distance),
        "time_s": of(found.time),
        "position_rtn_m": of(found.position),
        "clearance": limits.keep_out_m and of(found.clearance),
    }


def _separations(
    setup: Setup, limits: Safety, plan: Plan | truth.Feedback
) -> list[dict[str, float]] | None:
    """The least from the start, from each burn's end and from the end, each until the next."""
    problem = setup.problem
    if problem.chief[1] >= NEAR_CIRCULAR:
        return None
    flight, _ = _flight(setup, limits)
    stages = np.sort([*cut_offs(plan), problem.duration])
    times = np.append(stages, np.linspace(0, flight[2], _LOOKS - len(stages)))
    path = truth.propagate(flight[0], flight[1], times, setup.forces, **as_keyword(plan))
    found = separations(
        problem, np.vstack([problem.initial, problem.measure(path.chief, path.deputies)])
    )
    # The row that starts a stage belongs to it, even if the next one starts at that time too.
    stage = np.append(
        np.arange(len(stages) + 1), np.searchsorted(stages, times[len(stages) :], "right")
    )
    return [
        {"time_s": time, "separation_m": float(found[stage == k].min())}
        for k, time in enumerate([0.0, *stages.tolist()])
    ]


def nominal_safety(setup: Setup, limits: Safety, plan: Plan | truth.Feedback) -> dict[str, Any]:
    (found, panels), drifts = closest(setup, limits, plan), []
    if isinstance(plan, Plan) and (burns := plan.start_times.size):
        flight, zone = _flight(setup, limits)
        with blaming("safety, for a free drift"):
            drift = safety.free_drift(*flight, plan=plan, keep_out=zone, panels=panels)
        drifts = [
            {name: _stored(getattr(drift, name), limits, k) for name in ("missed", "abandoned")}
            for k in range(burns)
        ]
    return {
        "closest": _stored(found, limits),
        "free_drift": drifts,
        "radial_normal": _separations(setup, limits, plan),
        "panels": panels,
    }


def made_safe(
    setup: Setup, limits: Safety, plan: Impulses, tolerance: float
) -> tuple[Impulses, dict[str, Any], list[str]]:
    """The plan, what the result says of the cheapest one, and any warnings."""
    table, watch = setup.scenario.dispersion, zone_of(setup, limits)
    cheapest = _stored(closest(setup, limits, plan)[0], limits)
    options: dict[str, Any] = {"passive": limits.passive, "tolerance": tolerance, "throw": False}
    if table:
        # Another seed keeps the study's own samples fresh.
        options |= {
            "errors": errors_of(table),
            "max_probability": limits.max_probability,
            "seed": table.seed ^ 1,
        }
    with blaming("safety"):
        safe = refine.safe_impulses(setup.problem, plan, forces=setup.forces, **watch, **options)
    return safe.plan, {"closest_before": cheapest}, [safe.message] if safe.message else []


def _samples_to_show(estimate: float, allowed: float) -> int:
    """About how many it takes, if they go on showing this share."""
    samples = fewest_samples(allowed)
    while (
        samples < 10**10
        and dispersion.probability(round(estimate * samples), samples).high > allowed
    ):
        samples = math.ceil(1.2 * samples)
    return samples


def _judged(
    what: str, key: str, risk: dict[str, Any], allowed: float | None
) -> tuple[list[str], list[str]]:
    """Why the limit is broken, or else why it is not shown to hold."""
    counted = f"{risk['events']:,} of {risk['samples']:,} samples {what}"
    if risk["estimate"] > (allowed or 0):
        limit = (
            "safety.max_probability allows" if allowed else "allowed with no safety.max_probability"
        )
        return [f"{counted}: more than {limit}."], []
    if risk["unknown"] and risk["high"] > (allowed or 0):
        return [], [f"{counted}, but {risk['unknown']:,} more failed in flight, and may have too."]
    if allowed and risk["high"] > allowed:
        return [], [
            f"{counted}, but the chance may be up to {risk['high']:.2g}, which is over "
            f"safety.max_probability. Raise {key} to "
            f"{_samples_to_show(risk['estimate'], allowed):,} or more."
        ]
    return [], []


def verdict(limits: Safety, entry: dict[str, Any]) -> tuple[bool | None, list[str], list[str]]:
    """Whether it is safe, or `None` if that is not shown; the broken limits; and warnings."""
    broken, warnings, doubts = [], [], []
    # Free drifts are always reported, but are limits only for a plan that must be passively safe.
    drifting = broken if limits.passive else warnings
    if limits.keep_out_m:
        if entry["closest"]["clearance"] < 1:
            broken.append("The nominal flight enters the keep-out zone.")
        for name, how in (
            ("missed", "if it misses burn"),
            ("abandoned", "if it stops before burn"),
        ):
            if burns := [
                str(k)
                for k, each in enumerate(entry["free_drift"], 1)
                if each[name]["clearance"] < 1
            ]:
                drifting.append(f"The deputy enters the keep-out zone {how} {' or '.join(burns)}.")
    if limits.min_radial_normal_m:
        stages = entry["radial_normal"][0 if limits.passive else -1 :]
        least = min(stages, key=lambda stage: stage["separation_m"])
        if least["separation_m"] < limits.min_radial_normal_m:
            broken.append(
                f"From {least['time_s']:.0f} s the radial-normal separation falls to "
                f"{least['separation_m']:.4g} m, under safety.min_radial_normal_m."
            )
    events = {
        "closest": "enter the keep-out zone",
        "radial_normal": "end under safety.min_radial_normal_m",
        "free_drift": "enter the keep-out zone, as planned or in a free drift",
    }
    for name, what in events.items():
        if risk := ((entry["samples"] or {}).get(name) or {}).get("risk"):
            key = (
                "safety.drift_samples"
                if name == "free_drift" and limits.drift_samples
                else "dispersion.samples"
            )
            breaks, leaves_open = _judged(what, key, risk, limits.max_probability)
            if name != "free_drift" or limits.passive:
                broken, doubts = broken + breaks, doubts + leaves_open
            elif breaks and not broken + warnings:
                warnings.append(
                    f"{risk['events']:,} of {risk['samples']:,} samples {what}. "
                    "Set safety.passive = true to make that a limit."
                )
    shown = bool(limits.given("keep_out_m", "min_radial_normal_m")) and not doubts
    return False if broken else shown or None, broken, warnings + doubts
