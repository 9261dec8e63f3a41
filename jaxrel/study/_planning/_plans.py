"""Plans as `result.json` stores them."""

from typing import Any

import numpy as np

from ...maneuvers import Burns, DragSwitches, Impulses
from ...maneuvers._internal import Plan, arc_of_each_slot
from .._results._summary import Burn, DragSwitch, Impulse, PlanEntry

# For each kind of plan, its field in `PlanEntry`, and the row whose fields are in the plan's order.
_ROWS = {
    Burns: ("burns", Burn),
    DragSwitches: ("drag_switches", DragSwitch),
    Impulses: ("impulses", Impulse),
}


def plan_to_entry(plan: Plan) -> PlanEntry:
    key, row = _ROWS[type(plan)]
    columns = plan._columns
    entry: dict[str, Any] = {"total_delta_v_m_s": float(plan.total_delta_v)}
    if isinstance(plan, Burns) and plan.arcs is not None:
        columns.append(arc_of_each_slot(plan))
    if isinstance(plan, Burns) and plan.forbidden is not None:
        entry["eclipses_s"] = [[*ends] for ends in plan.forbidden.tolist() if ends[0] < ends[1]]
    slots = zip(*(np.asarray(each).tolist() for each in columns), strict=True)
    rows = [dict(zip(row.model_fields, each, strict=False)) for each in slots]
    return PlanEntry.model_validate(entry | {key: rows})


def plan_from_entry(entry: PlanEntry) -> Plan:
    kind = next(kind for kind, (key, _) in _ROWS.items() if getattr(entry, key) is not None)
    key, row = _ROWS[kind]
    columns: list[Any] = [
        [getattr(each, name) for each in getattr(entry, key)] for name in row.model_fields
    ]
    if kind is not Burns:
        return kind(*columns)
    arcs = columns.pop()
    return Burns(
        *columns, arcs=arcs if arcs and None not in arcs else None, forbidden=entry.eclipses_s
    )
