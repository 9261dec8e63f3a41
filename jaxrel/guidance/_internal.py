"""What `guidance` offers to jaxrel's other packages, beside its public names."""

from ._adjust import (
    LARGEST_TURN,
    Adjustment,
    Box,
    Variables,
    adjust,
    attach_to_bounds,
    box_around,
    correction,
    in_use,
    least_multiplier,
    merge_and_prune,
    spread_unused,
    step_scales,
    take_step,
    total_of,
    variables_of,
)
from ._arcs import Arcs, ArcVariables, middles_of
from ._bound import simple_bound
from ._finite import OVERLAP_TOLERANCE, as_ranges, drag_authority, schedule_status
from ._input_shaping import Inputs, as_inputs, as_size, build_shaping, start_from_target
from ._keeper import YEAR, Keeper, KeepingRule, as_box, burns_kept, earliest_failure, keeping_rule
from ._legs import transitions_to_end
from ._linear import DeltaVs, LinearPlan, LinearProblem, Times, linearise
from ._low_thrust import FEWEST_SLOTS
from ._phase import PhaseClock
from ._problem import (
    NEAR_CIRCULAR,
    as_one_plan,
    chief_states,
    circular_status,
    coordinates_of,
    forces_for,
    input_status,
    mean_coordinates,
    require_problem,
    required_mask,
    slot_count,
    too_near_equator,
)
from ._shadows import with_windows
from ._shaper import Shaper
from ._solution import MOST_ORBITS, within_limits
from ._windows import allowed_intervals

__all__ = [
    "FEWEST_SLOTS",
    "LARGEST_TURN",
    "MOST_ORBITS",
    "NEAR_CIRCULAR",
    "OVERLAP_TOLERANCE",
    "YEAR",
    "Adjustment",
    "ArcVariables",
    "Arcs",
    "Box",
    "DeltaVs",
    "Inputs",
    "Keeper",
    "KeepingRule",
    "LinearPlan",
    "LinearProblem",
    "PhaseClock",
    "Shaper",
    "Times",
    "Variables",
    "adjust",
    "allowed_intervals",
    "as_box",
    "as_inputs",
    "as_one_plan",
    "as_ranges",
    "as_size",
    "attach_to_bounds",
    "box_around",
    "build_shaping",
    "burns_kept",
    "chief_states",
    "circular_status",
    "coordinates_of",
    "correction",
    "drag_authority",
    "earliest_failure",
    "forces_for",
    "in_use",
    "input_status",
    "keeping_rule",
    "least_multiplier",
    "linearise",
    "mean_coordinates",
    "merge_and_prune",
    "middles_of",
    "require_problem",
    "required_mask",
    "schedule_status",
    "simple_bound",
    "slot_count",
    "spread_unused",
    "start_from_target",
    "step_scales",
    "take_step",
    "too_near_equator",
    "total_of",
    "transitions_to_end",
    "variables_of",
    "with_windows",
    "within_limits",
]
