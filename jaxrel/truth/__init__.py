"""The truth model: the nonlinear, perturbed flight of a chief and its deputies."""

from ._forces import Drag, ExponentialAtmosphere, Forces
from ._propagate import Trajectory, propagate
from ._stormer import Stormer

__all__ = ["Drag", "ExponentialAtmosphere", "Forces", "Stormer", "Trajectory", "propagate"]
