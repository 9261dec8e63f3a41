"""The station-keeping method: its nominal flight, and what flies in each sample."""

import numpy as np

from ... import dispersion, guidance
from ..._core import Status, throw_if_failed
from ...maneuvers._internal import burns_in_order
from .._results._summary import GuidanceEntry, KeepingEntry, Planning
from .._scenario._messages import prefix_errors
from .._scenario._setup import Setup, duration_key, period_of
from ._plans import plan_to_entry

# A design choice: long enough for any correction, and short beside the drift of a formation.
_CYCLE_ORBITS = 3.0


def keeping_of(setup: Setup) -> dispersion.StationKeeping:
    table = setup.scenario.guidance
    assert table.box_m is not None
    cycle = (table.cycle_orbits or _CYCLE_ORBITS) * period_of(setup.problem)
    return dispersion.StationKeeping(
        table.box_m, cycles=max(round(float(setup.problem.duration) / cycle), 1)
    )


def plan_keeping(setup: Setup) -> Planning:
    """The burns that the rule makes with no errors. Flown open loop, they repeat its flight."""
    keeping, problem = keeping_of(setup), setup.problem
    with prefix_errors(f"{duration_key(setup.scenario)} and guidance"):
        kept = guidance.keep_formation(
            problem, keeping.box, setup.forces, cycles=keeping.cycles, throw=False
        )
        throw_if_failed(kept, bool(kept.status != Status.left_box))
    entry = KeepingEntry(
        cycles=keeping.cycles,
        delta_v_per_year_m_s=float(kept.delta_v_per_year),
        box_margin_m=np.asarray(kept.box_margin).tolist(),
    )
    remedy = "The deputy leaves its box. Widen guidance.box_m, or shorten guidance.cycle_orbits."
    return Planning(
        plan=plan_to_entry(burns_in_order(kept.plan)),
        guidance=GuidanceEntry(method=setup.scenario.guidance.method, station_keeping=entry),
        warnings=[] if entry.stays_inside else [remedy],
    )
