"""What `guidance` offers to jaxrel's other packages, beside its public names."""

from ._assignment import require_stackable
from ._impulsive._adjust import (
    LARGEST_TURN,
    Adjustment,
    Box,
    Variables,
    adjust,
    are_crowded,
    attach_to_bounds,
    box_around,
    correction,
    in_use,
    least_multiplier,
    merge_and_prune,
    merge_neighbours,
    spread_unused,
    step_scales,
    take_step,
    total_of,
    variables_of,
)
from ._impulsive._bound import simple_bound
from ._impulsive._least_size import AllowedPlans, keep_least_size
from ._impulsive._legs import rtn_from_final, transitions_to_end
from ._keeper import (
    YEAR,
    AbstractMeanMonitor,
    Keeper,
    as_box,
    burns_kept,
    earliest_failure,
    keeping_rule,
)
from ._linear import DeltaVs, LinearPlan, LinearProblem, Times, linearise
from ._phase import PhaseClock
from ._problem import (
    NEAR_CIRCULAR,
    SENDABLE_SPACING,
    aimed,
    as_one_plan,
    chief_states,
    circular_status,
    coordinates_of,
    forces_for,
    input_status,
    is_limited,
    least_spacing,
    mean_coordinates,
    mean_of_rtn,
    require_no_waypoints,
    require_problem,
    required_mask,
    slot_count,
    too_near_equator,
    waypoints_of,
    with_limits,
    with_target,
    without_waypoints,
)
from ._solution import MOST_ORBITS, within_limits
from ._thrust._arcs import Arcs, ArcVariables, middles_of
from ._thrust._finite import OVERLAP_TOLERANCE, as_ranges, drag_authority, schedule_status
from ._thrust._input_shaping import Inputs, as_inputs, as_size, build_shaping, start_from_target
from ._thrust._low_thrust import FEWEST_SLOTS
from ._thrust._shadows import with_windows
from ._thrust._shaper import Shaper
from ._windows import allowed_intervals
