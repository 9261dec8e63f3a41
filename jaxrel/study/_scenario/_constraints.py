"""`[[waypoint]]` and the zones of `[safety]`, as constraints that refinement keeps."""

from typing import Any

import numpy as np

from ... import refine, safety
from .._results._summary import WaypointEntry
from ._schema import Safety, Waypoint
from ._setup import Setup, duration_key, period_of

# Seconds by which a time may pass the end, since the two may be given in different units.
_ROUNDING = 1e-6


def zone_of(limits: Safety) -> safety.KeepOut:
    """With no zone in the scenario, a sphere of one metre, so that a clearance is a distance."""
    size = limits.keep_out_m or [1.0]
    return safety.KeepOut(size if len(set(size)) > 1 else size[0], limits.centre_m)


def coast_time(setup: Setup, limits: Safety) -> float:
    return limits.coast_orbits * period_of(setup.problem)


def drift_time(setup: Setup, limits: Safety) -> float:
    return limits.drift_time(period_of(setup.problem))


def cone_of(setup: Setup, *, for_planning: bool = False) -> safety.Cone | None:
    if not ((limits := setup.scenario.safety) and (table := limits.cone)):
        return None
    start, end = table.from_s or 0.0, setup.problem.duration
    if start > end:
        raise ValueError(f"safety.cone.from_s is after the end, at {end:.0f} s. Make it earlier.")
    half_angle = np.radians(table.half_angle_deg - for_planning * (table.reserve_deg or 0.0))
    return safety.Cone(table.axis, half_angle, start=start, end=end, within=table.within_m)


def _waypoint_and_hold(setup: Setup, key: str, table: Waypoint) -> dict[str, Any]:
    period, end = period_of(setup.problem), float(setup.problem.duration)
    time = table.time_s or period * (table.time_orbits or 0.0)
    held = table.hold_s or period * (table.hold_orbits or 0.0)
    if time > end + _ROUNDING:
        raise ValueError(
            f"{key} is at {time:.0f} s, after the end at {end:.0f} s. Move it, or lengthen "
            f"{duration_key(setup.scenario)}."
        )
    if time + held > end + _ROUNDING:
        raise ValueError(
            f"{key} holds until {time + held:.0f} s, after the end at {end:.0f} s. Shorten the "
            f"hold, or lengthen {duration_key(setup.scenario)}."
        )
    time, velocity = min(time, end), table.rtn_m_s
    stops = {key: refine.Waypoint(time, position=table.rtn_m, velocity=velocity, roe=table.roe_m)}
    if table.rtn_m and table.hold_radius_m:
        hold = refine.Hold(time, min(held, end - time), table.rtn_m, table.hold_radius_m)
        return stops | {f"{key}.hold_radius_m": hold}
    return stops


def stops_of(setup: Setup) -> dict[str, Any]:
    """The waypoints and their holds, by the key that asks for each."""
    stops = {}
    for index, table in enumerate(setup.scenario.waypoint or []):
        stops |= _waypoint_and_hold(setup, f"waypoint[{index}]", table)
    return stops


def constraints_of(setup: Setup, *, with_zone: bool) -> dict[str, Any]:
    """The stops, then whatever `safety.enforce` adds."""
    constraints, limits = stops_of(setup), setup.scenario.safety
    if not (limits and limits.enforce):
        return constraints
    if cone := cone_of(setup, for_planning=True):
        constraints["safety.cone"] = cone
    if with_zone and limits.keep_out_m:
        zone, coast = zone_of(limits), coast_time(setup, limits)
        # As a constraint of its own, the zone would end with the problem.
        constraints["safety.keep_out_m"] = (
            refine.PassiveSafety(zone, drift_time(setup, limits))
            if limits.passive
            else refine.PathConstraint(zone.margin, end=setup.problem.duration + coast)
        )
    return constraints


def waypoint_entries(
    constraints: dict[str, Any], margins: Any, tolerance: float
) -> list[WaypointEntry] | None:
    entries = []
    for each, margin in zip(constraints.values(), np.asarray(margins).tolist(), strict=True):
        if isinstance(each, refine.Waypoint):
            entries.append(WaypointEntry(time_s=float(each.time), miss_m=tolerance - margin))
        elif isinstance(each, refine.Hold):
            entries[-1].hold_margin_m = margin
    return entries or None


def describe_worst(constraints: dict[str, Any], margins: Any, worst: Any) -> str:
    key, margin = list(constraints)[int(worst)], float(margins[worst])
    return (
        f"No plan was found that keeps every constraint. The worst is {key}, which is broken by "
        f"{-margin:.3g} m. Check that the start, the target and the waypoints keep the others, or "
        "allow more time."
    )
