"""The verdict: a study's findings, worst first.

The exit code, the first line, the result's `outcome` and `safe`, and the report's banner all come
from here.
"""

import math
from typing import NamedTuple

from .._results._summary import Outcome, PlanEntry, Risk, SafetyEntry, Summary
from .._run._limits import LIMITS
from .._scenario._force_names import name_forces, name_omitted
from .._scenario._forces import is_checked_under_earth, is_lesser_earth_model
from .._scenario._schema import SAFETY_LIMITS
from ._lengths import describe_bound, describe_length, integration_error_of

# From the worst down.
EXIT_CODES: dict[Outcome, int] = {
    "unsafe": 1,
    "missed": 1,
    "not_shown": 4,
    "caution": 0,
    "passed": 0,
}


class Finding(NamedTuple):
    outcome: Outcome
    text: str


def describe_risk(risk: Risk) -> str:
    return f"{risk.events:,} of {risk.samples:,} (95 % interval {risk.low:.2g} to {risk.high:.2g})"


def _largest_required(summary: Summary, elements: list[float]) -> tuple[float, str]:
    """The largest of those that must meet the target, and words for any that need not."""
    in_plane = summary.scenario["guidance"]["in_plane"]
    return max(map(abs, elements[: 4 if in_plane else 6])), " in the plane" * in_plane


def _describe_cost(plan: PlanEntry) -> str:
    if plan.drag_switches is not None:
        return "no propellant"
    propellant = "" if plan.propellant_kg is None else f" and {plan.propellant_kg:.4g} kg"
    return f"{plan.total_delta_v_m_s:.6f} m/s{propellant}"


def _describe_target(summary: Summary) -> str:
    error = integration_error_of(summary)
    worst, where = _largest_required(summary, summary.miss_roe_m)
    miss, bound = describe_length(worst, error) + where, f"within {describe_bound(error)}{where}"
    ending = f"for {_describe_cost(summary.plan)}, under {name_forces(summary.scenario['forces'])}."
    if keeping := summary.guidance.station_keeping:
        outcome = "Box kept" if keeping.stays_inside else "Box LEFT"
        return f"{outcome}: {keeping.delta_v_per_year_m_s:.4g} m/s a year, {ending}"
    if summary.guidance.least_duration_s is not None:
        ending = f"in {summary.duration_s:,.0f} s, {ending}"
    if summary.target_met is None:
        outcome = f"ends {bound}" if worst < error else f"misses by {miss}"
        return f"The unrefined plan {outcome}, {ending}"
    tolerance = summary.scenario["target"]["tolerance_m"]
    limit, miss = f"tolerance {tolerance:g} m", bound if worst < error else f"off by {miss}"
    if tolerance < error:
        limit += f", but the integration is good only to {describe_bound(error)}"
    stops = enumerate(summary.guidance.waypoints or [])
    if missed := [f"waypoint[{k}]" for k, each in stops if not each.is_met(tolerance)]:
        limit += f"; not kept: {', '.join(missed)}"
    if (check := summary.earth_check) and not (summary.target_met or missed or worst > tolerance):
        real = describe_length(_largest_required(summary, check.miss_roe_m)[0], error) + where
        return (
            f"Target MISSED under the full Earth model: off by {real} ({limit}). It is {miss}, "
            + ending
        )
    return f"Target {'met' if summary.target_met else 'MISSED'}: {miss} ({limit}), {ending}"


def _has_limits(summary: Summary) -> bool:
    return any(key in summary.scenario.get("safety", {}) for key in SAFETY_LIMITS)


def _is_check_lost(summary: Summary) -> bool:
    return is_checked_under_earth(summary.scenario) and summary.earth_check is None


def _force_findings(summary: Summary) -> list[Finding]:
    forces, error, found = summary.scenario["forces"], integration_error_of(summary), []
    if check := summary.earth_check:
        shift, where = _largest_required(summary, check.shift_roe_m)
        moved = describe_length(math.hypot(*check.shift_rtn_m), error)
        text = (
            f"The full Earth model moves the end by {describe_length(shift, error)} in mean "
            f"elements{where}, and by {moved} in position."
        )
        found.append(Finding("passed", text))
    elif _is_check_lost(summary):
        is_judged = summary.target_met is not None or _has_limits(summary)
        text = "NOT SHOWN under the full Earth model: its flight failed, as the warnings say."
        found.append(Finding("not_shown" if is_judged else "caution", text))
    elif (
        summary.epoch is None and is_lesser_earth_model(forces) and forces.get("earth_check", True)
    ):
        text = "Not checked under the full Earth model: give the scenario an epoch for that."
        found.append(Finding("passed", text))
    return found + [
        Finding("passed", f"{each.cause} would move the end by about {_roughly(each.shift_m)} m.")
        for each in summary.omitted_forces
    ]


def _roughly(length: float) -> str:
    return f"{float(f'{length:.2g}'):,.10g}"


def _sample_findings(summary: Summary) -> list[Finding]:
    if (spread := summary.dispersion) is None:
        return []
    found = []
    if spread.failed:
        text = f"CAUTION: {spread.failed:,} of {spread.samples:,} samples failed in flight."
        found.append(Finding("caution", text))
    if spread.box and (risk := spread.box.risk):
        text = f"Samples that leave the box: {describe_risk(risk)}."
        found.append(
            Finding("caution", f"CAUTION: {text}") if risk.events else Finding("passed", text)
        )
    if risk := spread.forbidden:
        text = f"Samples that fire in a forbidden window: {describe_risk(risk)}."
        found.append(Finding("passed", text))
    return found


def _describe_scope(summary: Summary, entry: SafetyEntry) -> str:
    """How long the flights were watched, and under what forces if none were checked against."""

    def hours(seconds: float) -> str:
        return f"{(seconds - summary.duration_s) / 3600:z.3g} h"

    flight = "The flight" if summary.dispersion else "The flight, with no errors,"
    text = f"{flight} is watched until {hours(entry.horizon_s)} after the end"
    if entry.free_drift:
        text += f", and its free drifts until {hours(entry.drift_horizon_s)} after"
    forces = summary.scenario["forces"]
    if not summary.earth_check and (omitted := name_omitted(forces)):
        text += f", under {name_forces(forces)}. That leaves out {omitted}"
    return text + "."


def _describe_samples(summary: Summary, entry: SafetyEntry) -> str:
    text = f"The closest approach is {entry.closest.distance_m:.1f} m."
    for name, limit in LIMITS.items():
        sampled = getattr(entry.samples, name, None)
        is_limit = summary.scenario["safety"]["passive"] or not limit.in_drifts
        if sampled and sampled.risk and is_limit:
            text += f" Samples that {limit.event}: {describe_risk(sampled.risk)}."
        if sampled and (rare := sampled.rare):
            text += (
                f" By importance sampling, the probability is {rare.estimate:.2g} "
                f"({rare.low:.2g} to {rare.high:.2g})."
            )
    if before := summary.guidance.closest_before:
        side = "inside" if before.enters_zone else "outside"
        text += (
            f" The plan before refinement, for {summary.guidance.total_delta_v_m_s:.6f} m/s, "
            f"passed at {before.distance_m:.1f} m, {side} the zone."
        )
    return text


def is_safe(summary: Summary) -> bool | None:
    """`None` if no limit is set, or if none is broken but some are not shown to hold."""
    if (entry := summary.safety) is None:
        return None
    if entry.broken:
        return False
    return True if _has_limits(summary) and not (entry.doubts or _is_check_lost(summary)) else None


def _safety_findings(summary: Summary, entry: SafetyEntry) -> list[Finding]:
    outcome: Outcome = "passed"
    texts = ["The safety limits hold." if is_safe(summary) else "No safety limit is set."]
    if entry.broken:
        outcome, texts = "unsafe", ["UNSAFE:", *entry.broken]
    elif _has_limits(summary) and not is_safe(summary):
        outcome, texts = "not_shown", ["Safety is NOT SHOWN.", *entry.doubts]
    found = [Finding(outcome, " ".join([*texts, _describe_scope(summary, entry)]))]
    if entry.cautions:
        found.append(Finding("caution", " ".join(["CAUTION:", *entry.cautions])))
    return [*found, Finding("passed", _describe_samples(summary, entry))]


def findings_of(summary: Summary) -> list[Finding]:
    """Worst first. Of those that pass, the first is on the target."""
    found = [
        Finding("missed" if summary.target_met is False else "passed", _describe_target(summary)),
        *_force_findings(summary),
        *_sample_findings(summary),
        *(_safety_findings(summary, summary.safety) if summary.safety else []),
    ]
    return sorted(found, key=lambda each: list(EXIT_CODES).index(each.outcome))


def conclude(summary: Summary) -> None:
    summary.safe, summary.outcome = is_safe(summary), findings_of(summary)[0].outcome
