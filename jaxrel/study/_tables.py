"""A result in words and tables, for the terminal, a notebook and the report."""

from typing import Any

from .._core import ROE_NAMES, Table

_AXES, _TIMES = ("radial", "along", "normal"), ("time_s", "start_s", "duration_s")
_PLAN_HEADINGS = {
    "impulses": ["burn", "time s", *(f"{axis} mm/s" for axis in _AXES)],
    "burns": ["burn", "start s", "length s", *(f"{axis} mm/s2" for axis in _AXES)],
    "drag_switches": ["switch", "start s", "length s", "chief m2/t", "deputy m2/t"],
}


def _cells(row: dict[str, Any]) -> list[str]:
    """Times in seconds, then every other number of one burn in thousandths of its unit."""
    cells, style = [], "z.4g" if "start_s" in row else "z.3f"
    for key, value in row.items():
        if key in _TIMES:
            cells.append(f"{value:.2f}")
        else:
            cells += [f"{1e3 * x:{style}}" for x in (value if isinstance(value, list) else [value])]
    return cells


def _burns(plan: dict[str, Any]) -> list[Table]:
    return [
        Table(headings, [[str(k), *_cells(row)] for k, row in enumerate(plan[key], 1)])
        for key, headings in _PLAN_HEADINGS.items()
        if plan.get(key)
    ]


def _elements(summary: dict[str, Any]) -> Table:
    spread = summary["dispersion"] or {}
    rows = {
        "initial": summary["initial_roe_m"],
        "target": summary["target_roe_m"],
        "miss, flown": summary["miss_roe_m"],
        "miss, mean": spread.get("miss_mean_roe_m"),
        "miss, 1 sigma": spread.get("miss_std_roe_m"),
    }
    cells = [[name, *(f"{x:z.3f}" for x in values)] for name, values in rows.items() if values]
    return Table([f"{summary['coordinates']}, m", *ROE_NAMES], cells)


def _verdict(summary: dict[str, Any]) -> str:
    in_plane = summary["scenario"]["guidance"]["in_plane"]
    worst = max(map(abs, summary["miss_roe_m"][: 4 if in_plane else 6]))
    miss = f"{worst:.3g} m" + " in the plane" * in_plane
    cost = f"{summary['plan']['total_delta_v_m_s']:.6f} m/s"
    if "propellant_kg" in summary["plan"]:
        cost += f" and {summary['plan']['propellant_kg']:.4g} kg"
    if "drag_switches" in summary["plan"]:
        cost = "no propellant"
    if summary["target_met"] is None:
        return f"The unrefined plan misses by {miss}, for {cost}."
    tolerance = summary["scenario"]["target"]["tolerance_m"]
    outcome = "met" if summary["target_met"] else "MISSED"
    return f"Target {outcome}: off by {miss} (tolerance {tolerance:g} m), for {cost}."


def _samples(spread: dict[str, Any]) -> str:
    text = f"{spread['samples']:,} samples, {spread['failed']:,} failed."
    if spread["delta_v_std_m_s"]:
        mean, sigma = spread["delta_v_mean_m_s"], spread["delta_v_std_m_s"]
        text += f" Delta-v {mean:.4g} m/s, 1 sigma {sigma:.2g}, "
        text += f"{spread['delta_v_99_m_s']:.4g} at the 99th percentile."
    if spread["clipped"]:
        text += f" In {spread['clipped']:,}, a burn was held inside the flight."
    return text


def _sources(sources: dict[str, Any]) -> Table:
    rows = [
        [name.replace("_", " "), *(f"{100 * x:.0f}" for x in each["miss"])]
        for name, each in sources.items()
        if any(each["miss"])
    ]
    return Table(["% of variance", *ROE_NAMES], rows)


def _chance(risk: dict[str, Any]) -> str:
    counted = f"{risk['events']:,} of {risk['samples']:,}"
    return f"{counted} (95 % interval {risk['low']:.2g} to {risk['high']:.2g})"


def _safety(entry: dict[str, Any]) -> Table:
    drifts = [each[name]["distance_m"] for each in entry["free_drift"] for name in each]
    drifts += [entry["closest"]["distance_m"]] * bool(drifts)
    nominal = {
        "closest": ("closest approach", entry["closest"]["distance_m"]),
        "free_drift": ("with free drifts", min(drifts, default=None)),
        "radial_normal": (
            "final radial-normal",
            (entry["radial_normal"] or [{}])[-1].get("separation_m"),
        ),
    }
    rows = []
    for key, (name, metres) in nominal.items():
        samples = (entry["samples"] or {}).get(key) or {}
        least, risk = samples.get("least_m"), samples.get("risk")
        if metres is not None:
            rows.append(
                [
                    name,
                    f"{metres:.1f}",
                    "" if least is None else f"{least:.1f}",
                    _chance(risk) if risk else "",
                ]
            )
    headings = ["safety, m", "nominal", *(["worst", "past the limit"] if entry["samples"] else [])]
    return Table(headings, [row[: len(headings)] for row in rows])


def _safety_verdict(summary: dict[str, Any]) -> str:
    limits, broken = summary["scenario"]["safety"], summary["safety"]["broken"]
    if broken:
        return "UNSAFE: " + " ".join(broken)
    given = {"keep_out_m", "min_radial_normal_m"} & set(limits)
    text = "Safety is NOT SHOWN: see the warnings." if given else "No safety limit is set."
    text = "The safety limits hold." if summary["safe"] else text
    if before := summary["guidance"].get("closest_before"):
        side = "inside" if before["clearance"] < 1 else "outside"
        text += (
            f" The plan before refinement, for {summary['guidance']['total_delta_v_m_s']:.6f} m/s, "
            f"passed at {before['distance_m']:.1f} m, {side} the zone."
        )
    return text


def verdict_of(summary: dict[str, Any]) -> list[str]:
    """A sentence on the target and its cost, and others on any safety limits."""
    if not (entry := summary["safety"]):
        return [_verdict(summary)]
    nearest = f"The closest approach is {entry['closest']['distance_m']:.1f} m."
    if risk := ((entry["samples"] or {}).get("closest") or {}).get("risk"):
        nearest += f" Samples that enter the zone: {_chance(risk)}."
    return [_verdict(summary), _safety_verdict(summary), nearest]


def sections_of(summary: dict[str, Any]) -> dict[str, list[Table | str]]:
    """By their titles."""
    plan: list[Table | str] = [*_burns(summary["plan"])]
    if loop := summary["plan"].get("feedback"):
        gains = ", ".join(f"{gain:.4g}" for gain in loop["gains"])
        plan.append(f"Feedback from {loop['start_s']:.1f} s, with gains {gains}.")
    sections = {"Plan": plan or ["No burn is needed."], "Elements": [_elements(summary)]}
    if summary["safety"]:
        sections["Safety"] = [_safety(summary["safety"])]
    if spread := summary["dispersion"]:
        shared = any(any(each["miss"]) for each in (spread["sources"] or {}).values())
        sections["Samples"] = [
            *([_sources(spread["sources"])] if shared else []),
            _samples(spread),
        ]
    return sections


def blocks_of(summary: dict[str, Any]) -> list[Table | str]:
    return [
        *verdict_of(summary),
        *(block for part in sections_of(summary).values() for block in part),
    ]
