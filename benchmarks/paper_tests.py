"""The table of Chernick and D'Amico's Tests 1 to 7 in docs/chernick-damico.md."""

import json
from pathlib import Path

import jax
import numpy as np

from jaxrel import guidance, orbits, refine

CASES = Path(__file__).parent.parent / "tests" / "reference" / "impulsive-control.json"
# mm/s. The paper plots Tests 3 and 6, and prints Test 5 ten times too large.
PUBLISHED = {"test1": "74.8", "test2": "117.3", "test4": "437.3", "test5": "22.4", "test7": "32"}


def row(case: dict) -> list[str]:
    body = orbits.Body(j2=0) if case["model"] == "kepler" else orbits.EARTH
    chief = list(case["chief"].values())
    problem = guidance.Reconfiguration(chief, case["roe0"], case["roef"], case["duration"], body)
    if "slots" in case:
        scheme = guidance.tangential_burns(problem, case["slots"], max_orbits=32)
    else:
        scheme = guidance.cross_track_burn(problem, max_orbits=32)
    solutions = [plan(problem, max_orbits=32) for plan in (guidance.closed_form, guidance.optimal)]
    cells = [case["id"][-1], PUBLISHED.get(case["id"], "plotted")]
    cells += [f"{1e3 * each.plan.total_delta_v:.2f}" for each in (scheme, *solutions)]
    for solution in solutions:
        refined = refine.impulses(problem, solution.plan)
        before, after = refined.history.miss[0], 1e3 * np.abs(refined.miss).max()
        cells += [f"{before:.2f} m → {after:.2f} mm, {1e3 * refined.plan.total_delta_v:.2f}"]
    return cells


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for case in json.loads(CASES.read_text())["cases"]:
        if case["kind"] == "plan" and case["id"].startswith("test"):
            print("| " + " | ".join(row(case)) + " |")
