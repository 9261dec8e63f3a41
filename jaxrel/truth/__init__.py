"""The truth model: the nonlinear, perturbed flight of a chief and its deputies."""

from ._controllers._controller import AbstractController, Command, Observation
from ._controllers._feedback import AbstractLaw, Feedback
from ._engine._options import Float32Differences
from ._forces._atmosphere import AbstractAtmosphere, ExponentialAtmosphere, StandardAtmosphere
from ._forces._forces import Drag, Forces, Radiation
from ._forces._terms import EARTH_ZONALS, AbstractForce, Craft
from ._integrators._stormer import Stormer
from ._propagate import propagate
from ._simulator import Simulator, SimulatorState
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
