"""Plan, refine, fly and disperse."""

import contextlib
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from .. import __version__, guidance, maneuvers, refine, truth
from .._core import require_x64
from ..guidance._problem import required_of
from ._folder import Result, drafting
from ._samples import disperse
from ._scenario import read_tables, validated
from ._schema import FORMAT, REFINED_TOLERANCE
from ._setup import Setup, blaming, duration_key, set_up

# Called with a stage's name, and how much of how much is done.
Progress = Callable[[str, int, int], None]

_PLANNERS = {"optimal": guidance.optimal, "closed_form": guidance.closed_form}


def _constraining_keys(setup: Setup) -> str:
    table = setup.scenario.guidance
    keys = table.given("forbidden_orbits", "forbidden_s", "max_delta_v_m_s", "max_burns")
    keys += ["axes"] * (table.axes != "rtn")
    return ", ".join([duration_key(setup.scenario), *(f"guidance.{key}" for key in keys)])


def _used_in_order(plan: maneuvers.Impulses) -> np.ndarray:
    order = np.argsort(np.asarray(plan.times), kind="stable")
    return order[np.asarray(plan.delta_vs)[order].any(axis=1)]


def _states(chief: Any, deputy: Any) -> dict[str, list[float]]:
    return {"chief_state": np.asarray(chief).tolist(), "deputy_state": np.asarray(deputy).tolist()}


def _plan(setup: Setup, progress: Progress) -> tuple[maneuvers.Impulses, dict[str, Any], list[str]]:
    """The plan to fly, the result's `guidance` entry, and any warnings."""
    problem, table = setup.problem, setup.scenario.guidance
    progress("Planning", 0, 1)
    with blaming(_constraining_keys(setup)):
        solution = _PLANNERS[table.method](problem)
    progress("Planning", 1, 1)
    entry = {
        "method": table.method,
        "total_delta_v_m_s": float(solution.plan.total_delta_v),
        "lower_bound_m_s": float(solution.lower_bound),
    }
    if not table.refine:
        return solution.plan, entry, []

    progress("Refining", 0, 1)
    tolerance = min(REFINED_TOLERANCE, setup.scenario.target.tolerance_m or REFINED_TOLERANCE)
    refined = refine.impulses(
        problem, solution.plan, setup.forces, tolerance=tolerance, throw=False
    )
    if np.isnan(np.asarray(refined.miss)).any():
        raise ValueError(f"deputy, target and forces: {refined.message}")
    progress("Refining", 1, 1)
    entry["unrefined_miss_m"] = float(np.asarray(refined.history.miss)[0])
    return refined.plan, entry, [refined.message] if refined.message else []


def _study(setup: Setup, keep: Callable[[pa.Table], None], progress: Progress) -> dict[str, Any]:
    problem, scenario = setup.problem, setup.scenario
    plan, planning, warnings = _plan(setup, progress)
    # Used burns go first and in order, so that the stored plan draws the same errors as this one.
    used = _used_in_order(plan)
    plan = maneuvers.Impulses(np.asarray(plan.times)[used], np.asarray(plan.delta_vs)[used])

    progress("Flying", 0, 1)
    starts = problem.initial_states()
    with blaming("deputy, target and forces"):
        flight = truth.propagate(*starts, problem.duration[None], setup.forces, plan=plan)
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
    burns = zip(plan.times.tolist(), plan.delta_vs.tolist(), strict=True)
    return {
        "format": FORMAT,
        "jaxrel_version": __version__,
        "scenario": resolved,
        "body": {name: float(getattr(problem.body, name)) for name in ("mu", "radius", "j2")},
        "epoch": resolved.get("epoch"),
        "frame": setup.frame,
        "coordinates": problem.coordinates,
        "duration_s": float(problem.duration),
        "target_met": None if tolerance is None else bool(worst <= tolerance),
        "chief_mean_elements": problem.chief.tolist(),
        "initial_roe_m": problem.initial.tolist(),
        "target_roe_m": problem.target.tolist(),
        "initial": _states(*starts),
        "final": _states(*ends),
        "guidance": planning,
        "plan": {
            "total_delta_v_m_s": float(plan.total_delta_v),
            "impulses": [{"time_s": time, "delta_v_rtn_m_s": delta_v} for time, delta_v in burns],
        },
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
