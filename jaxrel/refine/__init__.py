"""Improve plans by gradient, with optax, through the truth model."""

from ._descent import History
from ._impulses import Refinement, impulses

__all__ = ["History", "Refinement", "impulses"]
