"""What `maneuvers` offers to jaxrel's other packages, beside its public names."""

from ._plans import SHARPEST_TURN, Actuation, Firings, Plan, burns_in_order, require_one_plan
from ._thruster import (
    SHORTEST,
    acceleration_after,
    burn_durations,
    initial_acceleration,
    mean_accelerations,
)

__all__ = [
    "SHARPEST_TURN",
    "SHORTEST",
    "Actuation",
    "Firings",
    "Plan",
    "acceleration_after",
    "burn_durations",
    "burns_in_order",
    "initial_acceleration",
    "mean_accelerations",
    "require_one_plan",
]
