"""What `maneuvers` offers to jaxrel's other packages, beside its public names."""

from ._plans import Actuation, Firings, Plan, burns_in_order, require_one_plan
from ._thruster import SHORTEST, burn_durations

__all__ = [
    "SHORTEST",
    "Actuation",
    "Firings",
    "Plan",
    "burn_durations",
    "burns_in_order",
    "require_one_plan",
]
