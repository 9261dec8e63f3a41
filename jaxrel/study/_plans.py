"""Plans as `result.json` stores them."""

from typing import Any

import jax
import numpy as np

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


def tidied(plan: Plan) -> Plan:
    """The burns in use, in order of time. A stored plan then draws the same errors as this one."""
    times, *rest = fields = [np.asarray(field) for field in jax.tree.leaves(plan)]
    if isinstance(plan, Impulses):
        used = rest[0].any(axis=1)
    else:
        used = (rest[0] > 0) & np.column_stack(rest[1:]).any(axis=1)
    order = np.argsort(times, kind="stable")
    return type(plan)(*(field[order[np.asarray(used)[order]]] for field in fields))


def stored(plan: Plan) -> dict[str, Any]:
    key, names = _STORED[type(plan)]
    rows = zip(*(field.tolist() for field in jax.tree.leaves(plan)), strict=True)
    entries = [dict(zip(names, row, strict=True)) for row in rows]
    return {"total_delta_v_m_s": float(plan.total_delta_v), "impulses": [], key: entries}


def restored(entry: dict[str, Any]) -> Plan:
    kind, (key, names) = next(item for item in _STORED.items() if item[1][0] in entry)
    return kind(*([row[name] for row in entry[key]] for name in names))
