"""Bring a stored `result.json` up to today's format."""

import copy
import itertools
import math
from typing import Any

import numpy as np

from .._report._verdict import conclude
from ._summary import RESULT_FORMAT, Summary


def _number_arcs(burns: list[dict[str, Any]]) -> None:
    """Format 1 did not store them. This is the rule by which its samples shared their errors."""
    arcs = [0]
    for before, after in itertools.pairwise(burns):
        thrusts = np.array([each["acceleration_rtn_m_s2"] for each in (before, after)])
        levels = np.linalg.norm(thrusts, axis=1)
        touches = abs(after["start_s"] - before["start_s"] - before["duration_s"]) <= 1e-4
        turn = np.linalg.norm(thrusts[1] / levels[1] - thrusts[0] / levels[0])
        continues = touches and abs(levels[1] - levels[0]) <= 0.05 * levels[1] and 1e-9 < turn < 1.4
        arcs.append(arcs[-1] + (not continues))
    if arcs[-1] < len(burns) - 1:
        for burn, arc in zip(burns, arcs, strict=True):
            burn["arc"] = arc


def _from_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Its scenario is made to say outright what were then the defaults."""
    entry: dict[str, Any] = copy.deepcopy(stored) | {"format": 2}
    forces = entry["scenario"]["forces"]
    forces["coefficients_from_files"] = False
    if forces["body"] == "earth":
        forces.setdefault("model", "j2")
    if entry["epoch"] and "earth_check" not in entry:
        forces["earth_check"] = False
    if safety := entry.get("safety"):
        limits = entry["scenario"]["safety"]
        limits["drift_hours"] = 0.0
        period = 2 * math.pi * math.sqrt(entry["chief_mean_elements"][0] ** 3 / entry["body"]["mu"])
        horizon = entry["duration_s"] + limits["coast_orbits"] * period
        doubts = ["See the warnings."] * (entry["safe"] is None)
        safety |= {"horizon_s": horizon, "drift_horizon_s": horizon, "doubts": doubts}
    _number_arcs(entry["plan"].get("burns") or [])
    summary = Summary.from_json(entry)
    conclude(summary)
    return summary.model_dump()


def migrate(stored: dict[str, Any]) -> dict[str, Any]:
    if stored["format"] == RESULT_FORMAT:
        return stored
    try:
        return _from_format_1(stored)
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(
            f"The stored result is damaged at {error}. Run its scenario again."
        ) from None
