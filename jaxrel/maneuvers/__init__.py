"""What thrusters do: instant changes of velocity, and firings of constant acceleration."""

from ._plans import Burns, Impulses

__all__ = ["Burns", "Impulses"]
