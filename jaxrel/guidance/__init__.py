"""Open-loop plans in the linear model of relative motion."""

from ._assignment import Assignment, assign
from ._impulsive._bound import Estimate, delta_v_estimate
from ._impulsive._closed_form import closed_form, cross_track_burn, tangential_burns
from ._impulsive._legs import Stages, intermediate_roe, staged, through_waypoints
from ._impulsive._optimal import optimal, optimal_by_duration
from ._impulsive._primer import Improvement, Optimality, improve, optimality, primer_vector
from ._impulsive._two_burns import hohmann, phased_hohmann, two_impulse
from ._keeping import Keeping, keep_formation
from ._problem import BurnLimits, Reconfiguration
from ._solution import Solution
from ._thrust._finite import Actuation, differential_drag, finite_burns
from ._thrust._input_shaping import (
    Extrema,
    Shaping,
    input_shaping,
    shaping_ellipse,
    shaping_ellipse_from_samples,
    shaping_extrema,
)
from ._thrust._low_thrust import LowThrust, low_thrust
from ._thrust._on_off import on_off

__all__ = [
    "Actuation",
    "Assignment",
    "BurnLimits",
    "Estimate",
    "Extrema",
    "Improvement",
    "Keeping",
    "LowThrust",
    "Optimality",
    "Reconfiguration",
    "Shaping",
    "Solution",
    "Stages",
    "assign",
    "closed_form",
    "cross_track_burn",
    "delta_v_estimate",
    "differential_drag",
    "finite_burns",
    "hohmann",
    "improve",
    "input_shaping",
    "intermediate_roe",
    "keep_formation",
    "low_thrust",
    "on_off",
    "optimal",
    "optimal_by_duration",
    "optimality",
    "phased_hohmann",
    "primer_vector",
    "shaping_ellipse",
    "shaping_ellipse_from_samples",
    "shaping_extrema",
    "staged",
    "tangential_burns",
    "through_waypoints",
    "two_impulse",
]
