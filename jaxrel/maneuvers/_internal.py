"""What `maneuvers` offers to jaxrel's other packages, beside its public names."""

from ._pieces import arc_of_each_slot, count_pieces, has_pieces, pieces_in_order
from ._plans import (
    Firings,
    Plan,
    PlanInputs,
    as_windows,
    burns_in_order,
    require_one_plan,
    with_unused_slots,
)
from ._thruster import (
    SHORTEST,
    acceleration_after,
    burn_durations,
    initial_acceleration,
    mean_accelerations,
)
from ._waypoint import Waypoint, as_waypoints
