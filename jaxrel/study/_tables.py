"""A result in words and tables, for the terminal, a notebook and the report."""

from .._core import ROE_NAMES, Table
from ._summary import (
    DispersionEntry,
    PlanEntry,
    Risk,
    SafetyEntry,
    SampledSafety,
    Summary,
    VarianceShares,
)

_AXES = "radial", "along", "normal"


def _plan_row(times: list[float], values: list[float], style: str = "z.4g") -> list[str]:
    """Times in seconds, then the other values in thousandths of their unit."""
    return [*(f"{time:.2f}" for time in times), *(f"{1e3 * x:{style}}" for x in values)]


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
        Table(headings, [[str(k), *row] for k, row in enumerate(rows, 1)])
        for headings, rows in (
            (["burn", "time s", *(f"{axis} mm/s" for axis in _AXES)], impulses),
            (["burn", "start s", "length s", *(f"{axis} mm/s2" for axis in _AXES)], burns),
            (["switch", "start s", "length s", "chief m2/t", "deputy m2/t"], switches),
        )
        if rows
    ]


def _elements_table(summary: Summary) -> Table:
    spread = summary.dispersion
    rows = {
        "initial": summary.initial_roe_m,
        "target": summary.target_roe_m,
        "miss, flown": summary.miss_roe_m,
        "miss, mean": spread.miss_mean_roe_m if spread else None,
        "miss, 1 sigma": spread.miss_std_roe_m if spread else None,
    }
    cells = [[name, *(f"{x:z.3f}" for x in values)] for name, values in rows.items() if values]
    return Table([f"{summary.coordinates}, m", *ROE_NAMES], cells)


def _target_verdict(summary: Summary) -> str:
    in_plane, plan = summary.scenario["guidance"]["in_plane"], summary.plan
    worst = max(map(abs, summary.miss_roe_m[: 4 if in_plane else 6]))
    miss = f"{worst:.3g} m" + " in the plane" * in_plane
    cost = f"{plan.total_delta_v_m_s:.6f} m/s"
    if plan.propellant_kg is not None:
        cost += f" and {plan.propellant_kg:.4g} kg"
    if plan.drag_switches is not None:
        cost = "no propellant"
    if summary.target_met is None:
        return f"The unrefined plan misses by {miss}, for {cost}."
    tolerance = summary.scenario["target"]["tolerance_m"]
    outcome = "met" if summary.target_met else "MISSED"
    return f"Target {outcome}: off by {miss} (tolerance {tolerance:g} m), for {cost}."


def _describe_samples(spread: DispersionEntry) -> str:
    text = f"{spread.samples:,} samples, {spread.failed:,} failed."
    if spread.delta_v_std_m_s:
        text += f" Delta-v {spread.delta_v_mean_m_s:.4g} m/s, "
        text += f"1 sigma {spread.delta_v_std_m_s:.2g}, "
        text += f"{spread.delta_v_99_m_s:.4g} at the 99th percentile."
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
    given = {"keep_out_m", "min_radial_normal_m"} & set(summary.scenario["safety"])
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
    """A sentence on the target and its cost, and others on any safety limits."""
    if not (entry := summary.safety):
        return [_target_verdict(summary)]
    nearest = f"The closest approach is {entry.closest.distance_m:.1f} m."
    if entry.samples and entry.samples.closest and (risk := entry.samples.closest.risk):
        nearest += f" Samples that enter the zone: {_describe_risk(risk)}."
    return [_target_verdict(summary), _safety_verdict(summary, entry), nearest]


def sections_of(summary: Summary) -> dict[str, list[Table | str]]:
    """The tables and sentences under each title."""
    plan: list[Table | str] = [*_plan_tables(summary.plan)]
    if loop := summary.plan.feedback:
        gains = ", ".join(f"{gain:.4g}" for gain in loop.gains)
        plan.append(f"Feedback from {loop.start_s:.1f} s, with gains {gains}.")
    sections = {"Plan": plan or ["No burn is needed."], "Elements": [_elements_table(summary)]}
    if summary.safety:
        sections["Safety"] = [_safety_table(summary.safety)]
    if spread := summary.dispersion:
        sections["Samples"] = [*_sources_tables(spread.sources or {}), _describe_samples(spread)]
    return sections


def blocks_of(summary: Summary) -> list[Table | str]:
    return [
        *verdict_of(summary),
        *(block for part in sections_of(summary).values() for block in part),
    ]
