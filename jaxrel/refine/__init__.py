"""Improve plans by gradient, with optax, through the truth model or a closed form."""

from ..maneuvers._internal import Waypoint
from ..safety._internal import Hold
from ._constrained._constraints import PassiveSafety, PathConstraint
from ._constrained._formation import Formation, formation
from ._constrained._safe import SafePlan, safe_impulses
from ._descent._descent import History
from ._descent._refinement import Refinement
from ._gains import Tuning, gains
from ._plans import arcs, burns, impulses
from ._replanning import TunedReplanning, replanning
from ._wait import wait

__all__ = [
    "Formation",
    "History",
    "Hold",
    "PassiveSafety",
    "PathConstraint",
    "Refinement",
    "SafePlan",
    "TunedReplanning",
    "Tuning",
    "Waypoint",
    "arcs",
    "burns",
    "formation",
    "gains",
    "impulses",
    "replanning",
    "safe_impulses",
    "wait",
]
