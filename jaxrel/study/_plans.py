"""Plans as `result.json` stores them."""

from typing import Any

import jax

from ..maneuvers import Burns, DragSwitches, Impulses
from ..maneuvers._plans import Plan

# For each kind of plan, its key, and the keys of one entry in the order of the plan's fields.
_STORED: dict[Any, tuple[str, tuple[str, ...]]] = {
    Burns: ("burns", ("start_s", "duration_s", "acceleration_rtn_m_s2")),
    DragSwitches: (
        "drag_switches",
        ("start_s", "duration_s", "chief_change_m2_kg", "deputy_change_m2_kg"),
    ),
    Impulses: ("impulses", ("time_s", "delta_v_rtn_m_s")),
}


def stored(plan: Plan) -> dict[str, Any]:
    key, names = _STORED[type(plan)]
    rows = zip(*(field.tolist() for field in jax.tree.leaves(plan)), strict=True)
    entries = [dict(zip(names, row, strict=True)) for row in rows]
    return {"total_delta_v_m_s": float(plan.total_delta_v), "impulses": [], key: entries}


def restored(entry: dict[str, Any]) -> Plan:
    kind, (key, names) = next(item for item in _STORED.items() if item[1][0] in entry)
    return kind(*([row[name] for row in entry[key]] for name in names))
