"""Figures. Each function draws on the `ax` given, or on a new figure, and returns those axes.

Lines differ by their style and not by colour alone, so that all of them read in grey.
"""

from ._clouds import cloud
from ._curves import control, ellipse_by_wait, error, history, primer
from ._navigation import navigation_error
from ._orbits import relative_orbit, roe

__all__ = [
    "cloud",
    "control",
    "ellipse_by_wait",
    "error",
    "history",
    "navigation_error",
    "primer",
    "relative_orbit",
    "roe",
]
