"""Open-loop plans in the linear model of relative motion."""

from ._closed_form import closed_form, cross_track_burn, tangential_burns
from ._problem import BurnLimits, Reconfiguration
from ._solution import Solution
from ._optimal import optimal
