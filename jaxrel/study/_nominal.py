"""Plan, refine and fly a scenario with no errors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import __version__, truth
from .._core import Status
from ..guidance._problem import required_of
from ..maneuvers import Impulses
from ..maneuvers._plans import Plan, burns_in_order
from ._feedback import loop_of, loop_warnings, stored_loop, tuned
from ._methods import planned, thruster_of
from ._plans import stored
from ._safety import made_safe
from ._schema import ALONG_TRACK, FEEDBACK, FORMAT, REFINED_TOLERANCE
from ._setup import Setup, blaming, in_scenario_terms

# Called with a stage's name, and how much of how much is done.
Progress = Callable[[str, int, int], None]


def _states(chief: Any, deputy: Any) -> dict[str, list[float]]:
    return {"chief_state": np.asarray(chief).tolist(), "deputy_state": np.asarray(deputy).tolist()}


def _refined(setup: Setup, progress: Progress) -> tuple[Plan, dict[str, Any], list[str]]:
    """The plan to fly, the result's `guidance` entry, and any warnings."""
    table, limits = setup.scenario.guidance, setup.scenario.safety
    progress("Planning", 0, 1)
    plan, entry, refine, remedy = planned(setup)
    progress("Planning", 1, 1)
    entry = {"method": table.method, "total_delta_v_m_s": float(plan.total_delta_v), **entry}
    if not table.refine:
        return plan, entry, []

    progress("Refining", 0, 1)
    tolerance = min(REFINED_TOLERANCE, setup.scenario.target.tolerance_m or REFINED_TOLERANCE)
    if limits and limits.enforce and isinstance(plan, Impulses):
        plan, before, warnings = made_safe(setup, limits, plan, tolerance)
    else:
        refined = refine(setup.problem, plan, setup.forces, tolerance=tolerance, throw=False)
        if np.isnan(np.asarray(refined.miss)).any():
            raise ValueError(f"deputy, target and forces: {in_scenario_terms(refined.message)}")
        count, steps = int(refined.history.steps) + 1, refined.history
        spent, misses = (
            np.asarray(each)[:count].tolist() for each in (steps.total_delta_v, steps.miss)
        )
        history = {"total_delta_v_m_s": spent, "miss_m": misses}
        plan, before = refined.plan, {"unrefined_miss_m": misses[0], "history": history}
        warning = (refined.status == Status.not_converged and remedy) or refined.message
        warnings = [warning] if warning else []
    progress("Refining", 1, 1)
    return plan, entry | before, warnings


def planning(setup: Setup, progress: Progress) -> dict[str, Any]:
    """The result's `plan` and `guidance` entries, and any `warnings`."""
    table = setup.scenario.guidance
    if table.method not in FEEDBACK:
        plan, entry, warnings = _refined(setup, progress)
        return {"plan": stored(burns_in_order(plan)), "guidance": entry, "warnings": warnings}
    progress("Planning", 0, 1)
    loop = loop_of(setup)
    progress("Planning", 1, 1)
    if table.refine:
        progress("Tuning", 0, 1)
        loop = tuned(setup, loop)
        progress("Tuning", 1, 1)
    return {"plan": stored_loop(loop), "guidance": {"method": table.method}, "warnings": []}


def _fly(setup: Setup, plan: Plan | truth.Feedback) -> tuple[truth.Trajectory, float]:
    """The flight, and its delta-v."""
    flight = *setup.problem.initial_states(), setup.problem.duration[None], setup.forces
    if not isinstance(plan, truth.Feedback):
        return truth.propagate(*flight, plan=plan), float(plan.total_delta_v)
    flown = truth.propagate(*flight, control=plan)
    return flown, np.asarray(flown.delta_v).item()


def nominal_summary(
    setup: Setup, plan: Plan | truth.Feedback, planned: dict[str, Any], progress: Progress
) -> dict[str, Any]:
    """`result.json`, but for its safety and its samples."""
    problem, scenario, warnings = setup.problem, setup.scenario, list(planned["warnings"])
    closed = scenario.guidance.method in FEEDBACK
    progress("Flying", 0, 1)
    starts = problem.initial_states()
    with blaming(
        "guidance" + " and actuator" * bool(scenario.actuator)
        if closed
        else "deputy, target and forces"
    ):
        flight, spent = _fly(setup, plan)
        ends = np.asarray(flight.chief)[0], np.asarray(flight.deputies)[0]
        miss = np.asarray(problem.measure(*ends)) - problem.target
    progress("Flying", 1, 1)

    flown = {"total_delta_v_m_s": spent} | planned["plan"]
    tolerance = scenario.target.tolerance_m
    resolved = scenario.model_dump(mode="json", exclude_none=True)
    worst = np.abs(miss * required_of(problem)).max()
    met = None if tolerance is None else bool(worst <= tolerance)
    tilt = np.abs(miss[4:]).max()
    if thruster := thruster_of(scenario.actuator):
        flown["propellant_kg"] = float(thruster.propellant(flown["total_delta_v_m_s"]))
    if closed:
        warnings += loop_warnings(setup, flown["total_delta_v_m_s"], missed=not met)
    if scenario.guidance.method in ALONG_TRACK and tilt > (tolerance or np.inf):
        warnings.append(
            f"Along-track firings work in the orbit plane. Across it the miss is {tilt:.3g} m."
        )
    return {
        "format": FORMAT,
        "jaxrel_version": __version__,
        "scenario": resolved,
        "body": {name: float(getattr(problem.body, name)) for name in ("mu", "radius", "j2")},
        "epoch": resolved.get("epoch"),
        "frame": setup.frame,
        "names": setup.names,
        "coordinates": problem.coordinates,
        "duration_s": float(problem.duration),
        "target_met": met,
        "safe": None,
        "chief_mean_elements": problem.chief.tolist(),
        "initial_roe_m": problem.initial.tolist(),
        "target_roe_m": problem.target.tolist(),
        "initial": _states(*starts),
        "final": _states(*ends),
        "guidance": planned["guidance"],
        "plan": flown,
        "miss_roe_m": miss.tolist(),
        "safety": None,
        "dispersion": None,
        "warnings": setup.warnings + warnings,
    }
