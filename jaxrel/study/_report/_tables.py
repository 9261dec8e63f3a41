"""A result in words and tables, for the terminal, a notebook and the report."""

from ..._core import ROE_NAMES, Table
from .._results._summary import (
    DispersionEntry,
    NavigationEntry,
    PlanEntry,
    SafetyEntry,
    SampledSafety,
    Summary,
    VarianceShares,
    WaypointEntry,
)
from ._lengths import decimals_above, integration_error_of
from ._verdict import describe_risk, findings_of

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


def _rtn_table(summary: Summary) -> Table:
    spread, decimals = summary.dispersion, decimals_above(integration_error_of(summary))
    rows = {
        "target": summary.target_rtn,
        "miss, flown": summary.miss_rtn,
        "miss, mean": spread and spread.miss_mean_rtn,
        "miss, 1 sigma": spread and spread.miss_std_rtn,
    }
    cells = [
        [name, *(f"{x:z.{decimals}f}" for x in [*row[:3], *(1e3 * v for v in row[3:])])]
        for name, row in rows.items()
        if row
    ]
    return Table(["rtn", *(f"{axis} {unit}" for unit in ("m", "mm/s") for axis in _AXES)], cells)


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
        text += f" In {spread.clipped:,}, a timing error was cut short."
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

    rows = {"real, rms": entry.error_rms_rtn, "formal": entry.sigma_rtn}
    headings = ["final error", *(f"{axis} {unit}" for unit in ("m", "m/s") for axis in _AXES)]
    return [
        Table(headings, [[name, *map(text, row)] for name, row in rows.items()]),
        f"The filter's normalised error is {text(entry.normalised_error)} at the end, and should "
        f"be 6. Its normalised innovation is {text(entry.normalised_innovation)}, and should be 1. "
        f"It diverged in {entry.diverged:,} samples.",
    ]


def _safety_table(entry: SafetyEntry, is_passive: bool) -> Table:
    samples, closest = entry.samples or SampledSafety(), entry.closest.distance_m
    measures = [("closest approach", closest, samples.closest)]
    drifts = [one for each in entry.free_drift for one in (each.missed, each.abandoned) if one]
    if drifts:
        nearest = min(closest, *(each.distance_m for each in drifts))
        measures += [("with free drifts", nearest, samples.free_drift)]
    if entry.radial_normal:
        stages = entry.radial_normal[0 if is_passive else -1 :]
        across = min(each.separation_m for each in stages)
        name = "radial-normal" if is_passive else "final radial-normal"
        measures += [(name, across, samples.radial_normal)]
        if adrift := [x for each in drifts if (x := each.radial_normal_m) is not None]:
            measures += [
                ("that with free drifts", min(across, *adrift), samples.drift_radial_normal)
            ]
    if entry.cone:
        measures += [("inside the cone", entry.cone.margin_m, samples.cone)]
    rows = [
        [
            name,
            f"{metres:.1f}",
            f"{sampled.least_m:.1f}" if sampled and sampled.least_m is not None else "",
            describe_risk(sampled.risk) if sampled and sampled.risk else "",
        ]
        for name, metres, sampled in measures
    ]
    headings = ["safety, m", "nominal", *(["worst", "past the limit"] if entry.samples else [])]
    return Table(headings, [row[: len(headings)] for row in rows])


def sections_of(summary: Summary) -> dict[str, list[Table | str]]:
    """The tables and sentences under each title."""
    plan: list[Table | str] = [*_plan_tables(summary.plan)]
    if loop := summary.plan.feedback:
        gains = ", ".join(f"{gain:.4g}" for gain in loop.gains)
        plan.append(f"Feedback from {loop.start_s:.1f} s, with gains {gains}.")
    sections = {"Plan": plan or ["No burn is needed."], "Elements": [_elements_table(summary)]}
    sections["Elements"] += [_rtn_table(summary)] if summary.target_rtn else []
    if stops := summary.guidance.waypoints:
        sections["Waypoints"] = [_waypoints_table(summary, stops)]
    if summary.safety:
        limits = summary.scenario["safety"]
        is_passive = limits["passive"] and "min_radial_normal_m" in limits
        sections["Safety"] = [_safety_table(summary.safety, is_passive)]
    if spread := summary.dispersion:
        sections["Samples"] = [*_sources_tables(spread.sources or {}), _describe_samples(spread)]
        if spread.navigation:
            sections["Navigation"] = _navigation_blocks(spread.navigation)
    return sections


def blocks_of(summary: Summary) -> list[Table | str]:
    return [
        *(finding.text for finding in findings_of(summary)),
        *(block for part in sections_of(summary).values() for block in part),
    ]
