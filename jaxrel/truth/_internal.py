"""What `truth` offers to jaxrel's other packages, beside its public names."""

from ._controllers._closed_loop import Observations, command_in_lanes, in_each_lane
from ._controllers._controller import Delivered
from ._controllers._feedback import as_controller
from ._controllers._plan_or_controller import as_keyword, cut_offs, events_of
from ._engine._batching import (
    anywhere,
    batch_size,
    chunk_size,
    in_chunks,
    pick_lanes,
    with_stand_ins,
)
from ._engine._fleet import NEVER, take_rows
from ._engine._flight import Control, Extreme, Paths, Spacecraft, fixed_step_first, fly
from ._engine._options import (
    MAX_STEPS,
    TOLERANCE,
    Options,
    Solver,
    as_options,
    as_refinement_options,
)
from ._forces._dynamics import Dynamics, Environment, cheap_forces, gravity, rtn_to_inertial
from ._forces._forces import (
    DEFAULT_FORCES,
    alone_under,
    as_epoch,
    craft_of,
    require_atmosphere_for,
    require_one_coefficient,
    require_one_deputy,
    shift_epoch,
    user_accelerations,
    with_ballistics,
    with_model,
    with_sense,
)
from ._forces._sky import MOON_MU, SUN_MU, Discs, sun_position, tide
from ._forces._table import ForceTable
from ._forces._tabulation import MOST_SEGMENTS, count_segments, gains_from_table, tabulate
from ._forces._terms import AbstractSun, AbstractTerm, Lanes, PerLane, drag_acceleration
from ._integrators._runge_kutta import coast_pairs, runge_kutta_step
from ._monitors._monitor import AbstractMonitor, AbstractSlowMonitor, Monitors
from ._propagate import require_one_or_each, require_plans
from ._trajectory import STAND_IN, trajectory_of
