"""What thrusters do: impulses, firings of constant acceleration, and switches of drag."""

from ._plans import Burns, DragSwitches, Impulses
from ._thruster import Thruster

__all__ = ["Burns", "DragSwitches", "Impulses", "Thruster"]
