"""Plan, refine, fly and disperse."""

import contextlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from .. import __version__, truth
from .._core import Status, require_x64
from ..guidance._problem import required_of
from ..maneuvers._plans import Plan
from ._feedback import loop_of, loop_warnings, stored_loop, tuned
from ._folder import Result, drafting
from ._methods import planned, thruster_of
from ._plans import stored, tidied
from ._samples import disperse
from ._scenario import read_tables, validated
from ._schema import FEEDBACK, FORMAT, REFINED_TOLERANCE
from ._setup import Setup, blaming, in_scenario_terms, set_up

# Called with a stage's name, and how much of how much is done.
Progress = Callable[[str, int, int], None]


def _states(chief: Any, deputy: Any) -> dict[str, list[float]]:
    return {"chief_state": np.asarray(chief).tolist(), "deputy_state": np.asarray(deputy).tolist()}


def _plan(setup: Setup, progress: Progress) -> tuple[Plan, dict[str, Any], list[str]]:
    """The plan to fly, the result's `guidance` entry, and any warnings."""
    table = setup.scenario.guidance
    progress("Planning", 0, 1)
    plan, entry, refine, remedy = planned(setup)
    progress("Planning", 1, 1)
    entry = {"method": table.method, "total_delta_v_m_s": float(plan.total_delta_v), **entry}
    if not table.refine:
        return tidied(plan), entry, []

    progress("Refining", 0, 1)
    tolerance = min(REFINED_TOLERANCE, setup.scenario.target.tolerance_m or REFINED_TOLERANCE)
    refined = refine(setup.problem, plan, setup.forces, tolerance=tolerance, throw=False)
    if np.isnan(np.asarray(refined.miss)).any():
        raise ValueError(f"deputy, target and forces: {in_scenario_terms(refined.message)}")
    progress("Refining", 1, 1)
    entry["unrefined_miss_m"] = float(np.asarray(refined.history.miss)[0])
    warning = (refined.status == Status.not_converged and remedy) or refined.message
    return tidied(refined.plan), entry, [warning] if warning else []


def _close_loop(
    setup: Setup, progress: Progress
) -> tuple[truth.Feedback, dict[str, Any], list[str]]:
    progress("Planning", 0, 1)
    loop = loop_of(setup)
    progress("Planning", 1, 1)
    if setup.scenario.guidance.refine:
        progress("Tuning", 0, 1)
        loop = tuned(setup, loop)
        progress("Tuning", 1, 1)
    return loop, {"method": setup.scenario.guidance.method}, []


def _fly(setup: Setup, plan: Plan | truth.Feedback) -> tuple[truth.Trajectory, dict[str, Any]]:
    """The nominal flight, and the result's `plan` entry."""
    flight = *setup.problem.initial_states(), setup.problem.duration[None], setup.forces
    if not isinstance(plan, truth.Feedback):
        return truth.propagate(*flight, plan=plan), stored(plan)
    flown = truth.propagate(*flight, control=plan)
    return flown, stored_loop(plan, np.asarray(flown.delta_v).item())


def _study(setup: Setup, keep: Callable[[pa.Table], None], progress: Progress) -> dict[str, Any]:
    problem, scenario = setup.problem, setup.scenario
    closed = scenario.guidance.method in FEEDBACK
    plan, planning, warnings = (_close_loop if closed else _plan)(setup, progress)

    progress("Flying", 0, 1)
    starts = problem.initial_states()
    with blaming(
        "guidance" + " and actuator" * bool(scenario.actuator)
        if closed
        else "deputy, target and forces"
    ):
        flight, flown = _fly(setup, plan)
        ends = np.asarray(flight.chief)[0], np.asarray(flight.deputies)[0]
        miss = np.asarray(problem.measure(*ends)) - problem.target
    progress("Flying", 1, 1)

    spread = None
    if table := scenario.dispersion:

        def keep_and_report(chunk: pa.Table) -> None:
            keep(chunk)
            progress("Dispersing", chunk["sample"][-1].as_py() + 1, table.samples)

        progress("Dispersing", 0, table.samples)
        spread, failures = disperse(setup, plan, table, keep_and_report)
        warnings += failures

    tolerance, resolved = (
        scenario.target.tolerance_m,
        scenario.model_dump(mode="json", exclude_none=True),
    )
    worst = np.abs(miss * required_of(problem)).max()
    met = None if tolerance is None else bool(worst <= tolerance)
    tilt = np.abs(miss[4:]).max()
    if thruster := thruster_of(scenario.actuator):
        flown["propellant_kg"] = float(thruster.propellant(flown["total_delta_v_m_s"]))
    if closed:
        warnings += loop_warnings(setup, flown["total_delta_v_m_s"], missed=not met)
    if scenario.guidance.method == "input_shaping" and tilt > (tolerance or np.inf):
        warnings.append(
            f"Input shaping works in the orbit plane. Across it the miss is {tilt:.3g} m."
        )
    return {
        "format": FORMAT,
        "jaxrel_version": __version__,
        "scenario": resolved,
        "body": {name: float(getattr(problem.body, name)) for name in ("mu", "radius", "j2")},
        "epoch": resolved.get("epoch"),
        "frame": setup.frame,
        "coordinates": problem.coordinates,
        "duration_s": float(problem.duration),
        "target_met": met,
        "chief_mean_elements": problem.chief.tolist(),
        "initial_roe_m": problem.initial.tolist(),
        "target_roe_m": problem.target.tolist(),
        "initial": _states(*starts),
        "final": _states(*ends),
        "guidance": planning,
        "plan": flown,
        "miss_roe_m": miss.tolist(),
        "dispersion": spread,
        "warnings": setup.warnings + warnings,
    }


def _quietly(stage: str, done: int, total: int) -> None:
    pass


def run(
    scenario: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    samples: int | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run a scenario. Bad input raises a `ValueError` that names the key or line, and the remedy.

    Args:
        scenario: A TOML file, or its tables as a mapping. Paths in a file are relative to it, and
            those in a mapping to the current folder.
        out: The folder to write, or `None` to keep the result in memory. An earlier result there
            is replaced only once the new one is complete, and other files are left alone.
        samples: Replaces `dispersion.samples`.
        seed: Replaces `dispersion.seed`.
        progress: Called with a stage's name, and how much of how much of it is done.
    """
    require_x64()
    if isinstance(scenario, Mapping):
        tables, name, folder = scenario, "scenario", Path()
    else:
        tables, name, folder = read_tables(Path(scenario)), str(scenario), Path(scenario).parent
    with blaming(name):
        setup = set_up(validated(tables, samples=samples, seed=seed), folder)

    chunks: list[pa.Table] = []
    with contextlib.nullcontext() if out is None else drafting(Path(out)) as draft:
        with blaming(name):
            summary = _study(setup, draft.add if draft else chunks.append, progress or _quietly)
        if draft:
            draft.publish(summary)
    return Result(summary, None if out is None else Path(out), tuple(chunks))
