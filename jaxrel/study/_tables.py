"""A result in words and tables, for the terminal, a notebook and the report."""

import math

from .._core import ROE_NAMES, Table
from ._force_names import name_forces
from ._forces import is_lesser_earth_model
from ._lengths import decimals_above, describe_bound, describe_length, integration_error_of
from ._summary import (
    DispersionEntry,
    NavigationEntry,
    PlanEntry,
    Risk,
    SafetyEntry,
    SampledSafety,
    Summary,
    VarianceShares,
    WaypointEntry,
)

_AXES = "radial", "along", "normal"
# A longer plan is shown by its two ends.
_MOST_ROWS = 100


def _plan_row(times: list[float], values: list[float], style: str = "z.4g") -> list[str]:
    """Times in seconds, then the other values in thousandths of their unit."""
    return [*(f"{time:.2f}" for time in times), *(f"{1e3 * x:{style}}" for x in values)]


def _shortened(rows: list[list[str]]) -> list[list[str]]:
    return rows if len(rows) <= _MOST_ROWS else [*rows[:10], ["..."] * len(rows[0]), *rows[-10:]]


def _waypoints_table(summary: Summary, stops: list[WaypointEntry]) -> Table:
    decimals = decimals_above(integration_error_of(summary))

    def metres(length: float | None) -> str:
        return "" if length is None else f"{length:z.{decimals}f}"

    return Table(
        ["waypoint", "time s", "miss m", "hold margin m"],
        [
            [str(k), f"{each.time_s:.2f}", metres(each.miss_m), metres(each.hold_margin_m)]
            for k, each in enumerate(stops)
        ],
    )


def _plan_tables(plan: PlanEntry) -> list[Table]:
    impulses = [_plan_row([each.time_s], each.delta_v_rtn_m_s, "z.3f") for each in plan.impulses]
    burns = [
        _plan_row([each.start_s, each.duration_s], each.acceleration_rtn_m_s2)
        for each in plan.burns or []
    ]
    switches = [
        _plan_row(
            [each.start_s, each.duration_s], [each.chief_change_m2_kg, each.deputy_change_m2_kg]
        )
        for each in plan.drag_switches or []
    ]
    return [
        Table(headings, _shortened([[str(k), *row] for k, row in enumerate(rows, 1)]))
        for headings, rows in (
            (["burn", "time s", *(f"{axis} mm/s" for axis in _AXES)], impulses),
            (["burn", "start s", "length s", *(f"{axis} mm/s2" for axis in _AXES)], burns),
            (["switch", "start s", "length s", "chief m2/t", "deputy m2/t"], switches),
        )
        if rows
    ]


def _elements_table(summary: Summary) -> Table:
    spread, check = summary.dispersion, summary.earth_check
    decimals = decimals_above(integration_error_of(summary))
    rows = {
        "initial": summary.initial_roe_m,
        "target": summary.target_roe_m,
        "miss, flown": summary.miss_roe_m,
        "miss, full model": check.miss_roe_m if check else None,
        "miss, mean": spread.miss_mean_roe_m if spread else None,
        "miss, 1 sigma": spread.miss_std_roe_m if spread else None,
    }
    cells = [[name, *(f"{x:z.{decimals}f}" for x in row)] for name, row in rows.items() if row]
    return Table([f"{summary.coordinates}, m", *ROE_NAMES], cells)


def _largest_required(summary: Summary, elements: list[float]) -> tuple[float, str]:
    """The largest of those that must meet the target, and words for any that need not."""
    in_plane = summary.scenario["guidance"]["in_plane"]
    return max(map(abs, elements[: 4 if in_plane else 6])), " in the plane" * in_plane


def _describe_cost(plan: PlanEntry) -> str:
    if plan.drag_switches is not None:
        return "no propellant"
    propellant = "" if plan.propellant_kg is None else f" and {plan.propellant_kg:.4g} kg"
    return f"{plan.total_delta_v_m_s:.6f} m/s{propellant}"


def _target_verdict(summary: Summary) -> str:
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
    limit = f"tolerance {tolerance:g} m"
    if tolerance < error:
        limit += f", but the integration is good only to {describe_bound(error)}"
    stops = enumerate(summary.guidance.waypoints or [])
    if missed := [f"waypoint[{k}]" for k, each in stops if not each.is_met(tolerance)]:
        limit += f"; not kept: {', '.join(missed)}"
    outcome, miss = "met" if summary.target_met else "MISSED", f"off by {miss}"
    return f"Target {outcome}: {bound if worst < error else miss} ({limit}), {ending}"


def _earth_verdict(summary: Summary) -> list[str]:
    if check := summary.earth_check:
        error = integration_error_of(summary)
        shift, where = _largest_required(summary, check.shift_roe_m)
        return [
            f"The full Earth model moves the end by {describe_length(shift, error)} in mean "
            f"elements{where}, and by {describe_length(math.hypot(*check.shift_rtn_m), error)} in "
            "position."
        ]
    forces = summary.scenario["forces"]
    if summary.guidance.station_keeping:
        return []
    if summary.epoch is None and is_lesser_earth_model(forces) and forces.get("earth_check", True):
        return ["Not checked under the full Earth model: give the scenario an epoch for that."]
    return []


def _describe_samples(spread: DispersionEntry) -> str:
    text = f"{spread.samples:,} samples, {spread.failed:,} failed."
    if spread.delta_v_std_m_s:
        text += f" Delta-v {spread.delta_v_mean_m_s:.4g} m/s, "
        text += f"1 sigma {spread.delta_v_std_m_s:.2g}, "
        text += f"{spread.delta_v_99_m_s:.4g} at the 99th percentile."
    if yearly := spread.delta_v_per_year_quantiles_m_s:
        by_level = dict(zip(spread.quantile_levels, yearly, strict=True))
        text += f" That is {by_level[0.99]:.4g} m/s a year, and the median is {by_level[0.5]:.4g}."
    if spread.clipped:
        text += f" In {spread.clipped:,}, a burn was held inside the flight."
    return text


def _sources_tables(sources: dict[str, VarianceShares]) -> list[Table]:
    """None if no error moves the miss."""
    rows = [
        [name.replace("_", " "), *(f"{100 * x:.0f}" for x in each.miss)]
        for name, each in sources.items()
        if any(each.miss)
    ]
    return [Table(["% of variance", *ROE_NAMES], rows)] if rows else []


def _navigation_blocks(entry: NavigationEntry) -> list[Table | str]:
    def text(value: float | None) -> str:
        return "unknown" if value is None else f"{value:.3g}"

    rows = {"real, rms": entry.error_rms_rtn, "claimed": entry.sigma_rtn}
    headings = ["final error", *(f"{axis} {unit}" for unit in ("m", "m/s") for axis in _AXES)]
    return [
        Table(headings, [[name, *map(text, row)] for name, row in rows.items()]),
        f"The filter's normalised error is {text(entry.normalised_error)} at the end, and should "
        f"be 6. Its normalised innovation is {text(entry.normalised_innovation)}, and should be 1. "
        f"It diverged in {entry.diverged:,} samples.",
    ]


def _describe_risk(risk: Risk) -> str:
    return f"{risk.events:,} of {risk.samples:,} (95 % interval {risk.low:.2g} to {risk.high:.2g})"


def _safety_table(entry: SafetyEntry) -> Table:
    samples, closest = entry.samples or SampledSafety(), entry.closest.distance_m
    measures = [("closest approach", closest, samples.closest)]
    if entry.free_drift:
        drifts = (
            min(each.missed.distance_m, each.abandoned.distance_m) for each in entry.free_drift
        )
        measures += [("with free drifts", min(closest, *drifts), samples.free_drift)]
    if entry.radial_normal:
        final = entry.radial_normal[-1].separation_m
        measures += [("final radial-normal", final, samples.radial_normal)]
    if entry.cone:
        measures += [("inside the cone", entry.cone.margin_m, samples.cone)]
    rows = [
        [
            name,
            f"{metres:.1f}",
            f"{sampled.least_m:.1f}" if sampled and sampled.least_m is not None else "",
            _describe_risk(sampled.risk) if sampled and sampled.risk else "",
        ]
        for name, metres, sampled in measures
    ]
    headings = ["safety, m", "nominal", *(["worst", "past the limit"] if entry.samples else [])]
    return Table(headings, [row[: len(headings)] for row in rows])


def _safety_verdict(summary: Summary, entry: SafetyEntry) -> str:
    if entry.broken:
        return "UNSAFE: " + " ".join(entry.broken)
    given = {"keep_out_m", "min_radial_normal_m", "cone"} & set(summary.scenario["safety"])
    text = "Safety is NOT SHOWN: see the warnings." if given else "No safety limit is set."
    text = "The safety limits hold." if summary.safe else text
    if before := summary.guidance.closest_before:
        side = "inside" if before.enters_zone else "outside"
        text += (
            f" The plan before refinement, for {summary.guidance.total_delta_v_m_s:.6f} m/s, "
            f"passed at {before.distance_m:.1f} m, {side} the zone."
        )
    return text


def verdict_of(summary: Summary) -> list[str]:
    """A sentence on the target and its cost, and others on the full model and any safety limits."""
    target = [_target_verdict(summary), *_earth_verdict(summary)]
    if summary.dispersion and (box := summary.dispersion.box) and box.risk:
        target.append(f"Samples that leave the box: {_describe_risk(box.risk)}.")
    if not (entry := summary.safety):
        return target
    nearest = f"The closest approach is {entry.closest.distance_m:.1f} m."
    if entry.samples and entry.samples.closest and (risk := entry.samples.closest.risk):
        nearest += f" Samples that enter the zone: {_describe_risk(risk)}."
    if entry.samples and entry.samples.cone and (risk := entry.samples.cone.risk):
        nearest += f" Samples that leave the cone: {_describe_risk(risk)}."
    counts = entry.samples or SampledSafety()
    for sampled, what in (
        (counts.closest, "entering the zone"),
        (counts.free_drift, "entering it in a free drift too"),
        (counts.cone, "leaving the cone"),
        (counts.radial_normal, "ending under the radial-normal limit"),
    ):
        if sampled and (rare := sampled.rare):
            nearest += (
                f" By importance sampling, the chance of {what} is {rare.estimate:.2g} "
                f"({rare.low:.2g} to {rare.high:.2g})."
            )
    return [*target, _safety_verdict(summary, entry), nearest]


def sections_of(summary: Summary) -> dict[str, list[Table | str]]:
    """The tables and sentences under each title."""
    plan: list[Table | str] = [*_plan_tables(summary.plan)]
    if loop := summary.plan.feedback:
        gains = ", ".join(f"{gain:.4g}" for gain in loop.gains)
        plan.append(f"Feedback from {loop.start_s:.1f} s, with gains {gains}.")
    sections = {"Plan": plan or ["No burn is needed."], "Elements": [_elements_table(summary)]}
    if stops := summary.guidance.waypoints:
        sections["Waypoints"] = [_waypoints_table(summary, stops)]
    if summary.safety:
        sections["Safety"] = [_safety_table(summary.safety)]
    if spread := summary.dispersion:
        sections["Samples"] = [*_sources_tables(spread.sources or {}), _describe_samples(spread)]
        if spread.navigation:
            sections["Navigation"] = _navigation_blocks(spread.navigation)
    return sections


def blocks_of(summary: Summary) -> list[Table | str]:
    return [
        *verdict_of(summary),
        *(block for part in sections_of(summary).values() for block in part),
    ]
