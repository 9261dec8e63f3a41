"""Improve plans by gradient, with optax, through the truth model."""

from ._impulses import Refinement, impulses
from ._descent import History

__all__ = ["History", "Refinement", "impulses"]
