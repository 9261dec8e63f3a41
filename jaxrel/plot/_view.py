"""Where a point of the chief's frame falls on a figure."""

from typing import NamedTuple

import numpy as np

from ..relative import rtn_to_curvilinear
from ._style import AXES

VIEWS = {"tr": (1, 0), "nr": (2, 0), "tn": (1, 2), "3d": (1, 2, 0)}
_CURVED_AXES = ("height", "along-track arc", "normal arc")
# Straight axes mislead beyond this range in metres, if the orbit then falls away from them by over
# this share of the path's own span in height.
_LONG_RANGE, _NOTICEABLE = 5e3, 0.02


def to_curvilinear(positions: np.ndarray, radius: np.ndarray | float) -> np.ndarray:
    """(N, 3) from RTN, for the chief's distance from the body's centre. A NaN stays one."""
    is_known = np.isfinite(positions).all(axis=1, keepdims=True)
    states = np.pad(np.nan_to_num(positions), [(0, 0), (0, 3)])
    return np.where(is_known, np.asarray(rtn_to_curvilinear(states, radius))[:, :3], np.nan)


def is_long_range(positions: np.ndarray, radii: np.ndarray) -> bool:
    if np.nanmax(np.abs(positions)) <= _LONG_RANGE:
        return False
    heights = to_curvilinear(positions, radii)[:, 0]
    span = np.nanmax(heights) - np.nanmin(heights)
    return bool(np.nanmax(heights - positions[:, 0]) > _NOTICEABLE * span)


class View(NamedTuple):
    shown: tuple[int, ...]  # which of R, T and N, horizontal first
    unit: float  # m
    radius: float | None  # of the chief, for curvilinear axes

    @property
    def names(self) -> list[str]:
        return [(AXES if self.radius is None else _CURVED_AXES)[k] for k in self.shown]

    def place(self, positions: np.ndarray) -> np.ndarray:
        """The figure's coordinates of (..., 3) RTN positions, with those coordinates first."""
        rows = np.reshape(positions, (-1, 3))
        rows = rows if self.radius is None else to_curvilinear(rows, self.radius)
        return (rows[:, self.shown] / self.unit).T.reshape(-1, *np.shape(positions)[:-1])
