"""Bring a stored `result.json` up to today's format."""

import copy
import math
from typing import Any

from ._summary import RESULT_FORMAT, Summary
from ._verdict import conclude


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
