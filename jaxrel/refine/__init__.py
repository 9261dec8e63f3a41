"""Improve plans by gradient, with optax, through the truth model or a closed form."""

from ._descent import History
from ._gains import Tuning, gains
from ._plans import arcs, burns, impulses
from ._refinement import Refinement
from ._safe import SafePlan, safe_impulses
from ._wait import wait

__all__ = [
    "History",
    "Refinement",
    "SafePlan",
    "Tuning",
    "arcs",
    "burns",
    "gains",
    "impulses",
    "safe_impulses",
    "wait",
]
