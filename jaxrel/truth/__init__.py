"""The truth model: the nonlinear, perturbed flight of a chief and its deputies."""

from ._atmosphere import AbstractAtmosphere, ExponentialAtmosphere, StandardAtmosphere
from ._controller import AbstractController, Command, Observation
from ._feedback import AbstractLaw, Feedback
from ._forces import Drag, Forces, Radiation
from ._options import Float32Differences
from ._propagate import propagate
from ._simulator import Simulator, SimulatorState
from ._stormer import Stormer
from ._terms import EARTH_ZONALS, AbstractForce, Craft
from ._trajectory import Trajectory

__all__ = [
    "EARTH_ZONALS",
    "AbstractAtmosphere",
    "AbstractController",
    "AbstractForce",
    "AbstractLaw",
    "Command",
    "Craft",
    "Drag",
    "ExponentialAtmosphere",
    "Feedback",
    "Float32Differences",
    "Forces",
    "Observation",
    "Radiation",
    "Simulator",
    "SimulatorState",
    "StandardAtmosphere",
    "Stormer",
    "Trajectory",
    "propagate",
]
