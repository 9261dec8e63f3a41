"""Open-loop plans in the linear model of relative motion."""

from ._bound import Estimate, delta_v_estimate
from ._closed_form import closed_form, cross_track_burn, tangential_burns
from ._keeping import Keeping, keep_formation
from ._legs import IntermediateStates, intermediate_roe, staged, through_waypoints
from ._optimal import optimal, optimal_by_duration
from ._primer import Improvement, Optimality, improve, optimality, primer_vector
from ._problem import BurnLimits, Reconfiguration
from ._solution import Solution
from ._two_burns import hohmann, two_impulse

__all__ = [
    "BurnLimits",
    "Estimate",
    "Improvement",
    "IntermediateStates",
    "Keeping",
    "Optimality",
    "Reconfiguration",
    "Solution",
    "closed_form",
    "cross_track_burn",
    "delta_v_estimate",
    "hohmann",
    "improve",
    "intermediate_roe",
    "keep_formation",
    "optimal",
    "optimal_by_duration",
    "optimality",
    "primer_vector",
    "staged",
    "tangential_burns",
    "through_waypoints",
    "two_impulse",
]
