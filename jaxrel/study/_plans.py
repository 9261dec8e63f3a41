"""Plans as `result.json` stores them."""

from typing import Any

import jax
import numpy as np

from ..maneuvers import Burns, DragSwitches, Impulses
from ..maneuvers._internal import Plan
from ._summary import Burn, DragSwitch, Impulse, PlanEntry

# For each kind of plan, its field in `PlanEntry`, and the row whose fields are in the plan's order.
_ROWS = {
    Burns: ("burns", Burn),
    DragSwitches: ("drag_switches", DragSwitch),
    Impulses: ("impulses", Impulse),
}


def plan_to_entry(plan: Plan) -> PlanEntry:
    key, row = _ROWS[type(plan)]
    columns = (np.asarray(field).tolist() for field in jax.tree.leaves(plan))
    rows = [dict(zip(row.model_fields, each, strict=True)) for each in zip(*columns, strict=True)]
    return PlanEntry.model_validate({"total_delta_v_m_s": float(plan.total_delta_v), key: rows})


def plan_from_entry(entry: PlanEntry) -> Plan:
    kind = next(kind for kind, (key, _) in _ROWS.items() if getattr(entry, key) is not None)
    key, row = _ROWS[kind]
    columns: list[Any] = [
        [getattr(each, name) for each in getattr(entry, key)] for name in row.model_fields
    ]
    return kind(*columns)
