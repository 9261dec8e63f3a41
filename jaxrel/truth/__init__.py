"""The truth model: the nonlinear, perturbed flight of a chief and its deputies."""

from ._atmosphere import ExponentialAtmosphere, StandardAtmosphere
from ._differences import Float32Differences
from ._feedback import AbstractLaw, Feedback, Observation
from ._forces import Drag, Forces, Radiation
from ._perturbations import EARTH_ZONALS
from ._propagate import propagate
from ._stormer import Stormer
from ._trajectory import Trajectory

__all__ = [
    "EARTH_ZONALS",
    "AbstractLaw",
    "Drag",
    "ExponentialAtmosphere",
    "Feedback",
    "Float32Differences",
    "Forces",
    "Observation",
    "Radiation",
    "StandardAtmosphere",
    "Stormer",
    "Trajectory",
    "propagate",
]
