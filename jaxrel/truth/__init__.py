"""The truth model: the nonlinear, perturbed flight of a chief and its deputies."""

from ._feedback import AbstractLaw, Feedback, Observation
from ._forces import Drag, ExponentialAtmosphere, Forces
from ._propagate import propagate
from ._stormer import Stormer
from ._trajectory import Trajectory

__all__ = [
    "AbstractLaw",
    "Drag",
    "ExponentialAtmosphere",
    "Feedback",
    "Forces",
    "Observation",
    "Stormer",
    "Trajectory",
    "propagate",
]
