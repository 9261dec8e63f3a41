"""Plan, refine and fly a scenario with no errors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ... import __version__, truth
from ..._cache import brief_work
from ..._core import Numbers, Status
from ...guidance._internal import required_mask
from ...maneuvers import Impulses
from ...maneuvers._internal import Plan, burns_in_order
from ...refine import History, Refinement
from ...truth._internal import as_options, gains_from_table
from .._report._lengths import describe_length, integration_error_for
from .._results._summary import (
    RESULT_FORMAT,
    BodyEntry,
    GuidanceEntry,
    HistoryEntry,
    Planning,
    States,
    Summary,
)
from .._scenario._constraints import constraints_of, describe_worst, waypoint_entries
from .._scenario._messages import in_scenario_terms, prefix_errors
from .._scenario._schema import ALONG_TRACK, FEEDBACK, KEEPING, REFINED_TOLERANCE
from .._scenario._setup import Setup, ending_at, is_short, period_of
from ._feedback import build_loop, loop_to_entry, loop_warnings, tune_loop
from ._keeping import plan_keeping
from ._methods import LinearPlanning, plan_by_method, thruster_of
from ._path import FlownPath, path_of
from ._plans import plan_to_entry
from ._safety import nominal_approach, plan_safely

_QUICK_SLOT_ORBITS = 200

# Called with a stage's name, the steps done, and the total.
Progress = Callable[[str, int, int], None]


def _states(chief: Numbers, deputy: Numbers) -> States:
    return States(chief_state=np.asarray(chief).tolist(), deputy_state=np.asarray(deputy).tolist())


def _history_entry(history: History) -> HistoryEntry:
    count = int(history.steps) + 1
    return HistoryEntry(
        total_delta_v_m_s=np.asarray(history.total_delta_v)[:count].tolist(),
        miss_m=np.asarray(history.miss)[:count].tolist(),
    )


def _is_quick_to_refine(setup: Setup, plan: Plan, constraints: dict) -> bool:
    """The cost of a Jacobian grows with the slots times the orbits."""
    work = plan.start_times.size * setup.problem.duration / period_of(setup.problem)
    is_costly = constraints or gains_from_table(setup.forces, as_options())
    return bool(work <= _QUICK_SLOT_ORBITS and not is_costly)


def _refine(setup: Setup, first: LinearPlanning, entry: GuidanceEntry) -> tuple[Plan, str]:
    """The refined plan, and any warning. What the refinement showed is added to the entry."""
    limits, plan = setup.scenario.safety, first.plan
    tolerance = min(REFINED_TOLERANCE, setup.scenario.target.tolerance_m or REFINED_TOLERANCE)
    avoids_zone = limits and limits.enforce and limits.keep_out_m
    if limits and avoids_zone:
        entry.closest_before = nominal_approach(setup, limits, plan)
    # Only impulses can be given a chance of entering the zone. Burns keep out with no errors.
    by_chance = bool(avoids_zone) and isinstance(plan, Impulses)
    constraints = constraints_of(setup, with_zone=not by_chance)
    options: dict[str, Any] = {"tolerance": tolerance, "throw": False}
    options |= {"constraints": list(constraints.values())} if constraints else {}
    if limits and by_chance and isinstance(plan, Impulses):
        refined = plan_safely(setup, limits, plan, **options)
    else:
        with prefix_errors("guidance"), brief_work(_is_quick_to_refine(setup, plan, constraints)):
            refined = first.refine(setup.problem, plan, setup.forces, **options)
    if np.isnan(np.asarray(refined.miss)).any():
        cause = in_scenario_terms(refined.status, refined.message)
        raise ValueError(f"deputy, target and forces: {cause}")
    if isinstance(refined, Refinement):
        entry.history = _history_entry(refined.history)
        entry.unrefined_miss_m = entry.history.miss_m[0]
    if constraints:
        entry.waypoints = waypoint_entries(constraints, refined.margins, tolerance)
    if refined.status == Status.constraint_broken:
        return refined.plan, describe_worst(constraints, refined.margins, refined.worst)
    remedy = first.remedy if refined.status == Status.not_converged else ""
    return refined.plan, remedy or refined.message


def _plan_open_loop(setup: Setup, progress: Progress) -> Planning:
    progress("Planning", 0, 1)
    with brief_work():
        first = plan_by_method(setup)
    progress("Planning", 1, 1)
    plan, warning = first.plan, ""
    entry = GuidanceEntry(
        method=setup.scenario.guidance.method,
        total_delta_v_m_s=float(plan.total_delta_v),
        linear_lower_bound_m_s=first.lower_bound,
        wait_s=first.wait,
        least_duration_s=first.duration,
    )
    if setup.scenario.guidance.refine:
        progress("Refining", 0, 1)
        plan, warning = _refine(ending_at(setup, first.duration), first, entry)
        progress("Refining", 1, 1)
    stored = plan_to_entry(burns_in_order(plan))
    return Planning(plan=stored, guidance=entry, warnings=[warning] if warning else [])


def plan_scenario(setup: Setup, progress: Progress) -> Planning:
    table = setup.scenario.guidance
    if table.method not in (*FEEDBACK, KEEPING):
        return _plan_open_loop(setup, progress)
    progress("Planning", 0, 1)
    if table.method == KEEPING:
        planning = plan_keeping(setup)
        progress("Planning", 1, 1)
        return planning
    with brief_work():
        loop = build_loop(setup)
    progress("Planning", 1, 1)
    if table.refine:
        progress("Tuning", 0, 1)
        loop = tune_loop(setup, loop)
        progress("Tuning", 1, 1)
    return Planning(plan=loop_to_entry(loop), guidance=GuidanceEntry(method=table.method))


def _keys_of_flight(setup: Setup) -> str:
    if setup.scenario.guidance.method in FEEDBACK:
        return "guidance" + " and actuator" * bool(setup.scenario.actuator)
    return "deputy, target and forces"


def fly_nominal(setup: Setup, plan: Plan | truth.Feedback, progress: Progress) -> FlownPath:
    progress("Flying", 0, 1)
    with prefix_errors(_keys_of_flight(setup)), brief_work(is_short(setup)):
        path = path_of(setup, plan)
    progress("Flying", 1, 1)
    return path


def nominal_summary(setup: Setup, planning: Planning, end: truth.Trajectory) -> Summary:
    """`result.json`, with `earth_check`, `safety` and `dispersion` still to be added."""
    problem, scenario, warnings = setup.problem, setup.scenario, list(planning.warnings)
    closed = scenario.guidance.method in FEEDBACK
    starts = problem.initial_states()
    ends = np.asarray(end.chief)[0], np.asarray(end.deputies)[0]
    with prefix_errors(_keys_of_flight(setup)):
        miss = np.asarray(problem.miss(*ends))

    if (spent := planning.plan.total_delta_v_m_s) is None:
        spent = np.asarray(end.delta_v).item()
    flown = planning.plan.model_copy(update={"total_delta_v_m_s": spent})
    tolerance = scenario.target.tolerance_m
    resolved = scenario.model_dump(mode="json", exclude_none=True)
    worst = np.abs(miss * required_mask(problem)).max()
    met = None if tolerance is None else bool(worst <= tolerance)
    if tolerance and (stops := planning.guidance.waypoints):
        met = met and all(each.is_met(tolerance) for each in stops)
    if keeping := planning.guidance.station_keeping:
        met = keeping.stays_inside
    tilt = np.abs(miss[4:]).max()
    if thruster := thruster_of(scenario.actuator):
        flown.propellant_kg = float(thruster.propellant(spent))
    if closed:
        warnings += loop_warnings(setup, spent, missed=not met)
    if scenario.guidance.method in ALONG_TRACK and tilt > (tolerance or np.inf):
        across = describe_length(tilt, integration_error_for(problem))
        warnings.append(
            f"Along-track firings work in the orbit plane. Across it the miss is {across}."
        )
    body, wanted = problem.body, problem.target_rtn
    return Summary(
        format=RESULT_FORMAT,
        jaxrel_version=__version__,
        scenario=resolved,
        force_file_checksums=setup.force_files.checksums or None,
        body=BodyEntry(mu=float(body.mu), radius=float(body.radius), j2=float(body.j2)),
        epoch=resolved.get("epoch"),
        frame=setup.frame,
        names=setup.names,
        coordinates=problem.coordinates,
        duration_s=float(problem.duration),
        target_met=met,
        chief_mean_elements=problem.chief.tolist(),
        initial_roe_m=problem.initial.tolist(),
        target_roe_m=problem.target.tolist(),
        initial=_states(*starts),
        final=_states(*ends),
        guidance=planning.guidance,
        plan=flown,
        miss_roe_m=miss.tolist(),
        target_rtn=None if wanted is None else wanted.tolist(),
        miss_rtn=None if wanted is None else (np.asarray(end.rtn)[0] - wanted).tolist(),
        warnings=setup.warnings + warnings,
    )
