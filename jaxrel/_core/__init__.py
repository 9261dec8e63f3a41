"""Shared numerics and plumbing. Only `Status` and `SolverError` are public, from `jaxrel`."""

from ._boxed import Boxed
from ._broadcasting import broadcasting, with_fused_checks
from ._checks import (
    as_count,
    as_float64,
    as_mean_motion,
    as_numbers,
    as_positive,
    as_shape,
    as_stops,
    as_vectors,
    broadcastable,
    is_concrete,
    is_eager,
    require,
    require_choice,
    require_finite,
    require_finite_rows,
    require_type,
    require_x64,
    without_derivative,
)
from ._components import by_components, map_lanes
from ._covariance import as_covariance, covariance_root
from ._display import ROE_NAMES, Shown, Table, as_html, as_text, numbered_table
from ._forward import (
    LaneFunction,
    LaneInputs,
    LaneOutputs,
    Shifts,
    apply_jacobian,
    by_forward_jacobian,
    count_tangents,
    forward_jacobian,
    leaves_that_move,
    shifts_of,
    with_both_modes,
)
from ._kernels import materialize, one_kernel
from ._numerics import (
    all_finite,
    first_order_only,
    product,
    rotation,
    rough_log,
    rough_power,
    safe_angle,
    safe_norm,
    safe_unit,
    solve_positive_definite,
    solve_without_pivoting,
    wrap,
    wrap_positive,
)
from ._roots import as_roots, bracketed_roots
from ._status import (
    AbstractOutcome,
    SolverError,
    Status,
    any_failure,
    fail,
    first_failure,
    nan_unless,
    pick,
    status_names,
    succeeded,
    throw_if_failed,
)
from ._trigonometry import arctan2, sin_cos
from ._types import Field, Flag, Matrix6, Numbers, Scalar, StatusItem, Vector3, Vector6
