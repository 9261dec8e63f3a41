"""Zones, cones and holds, as seen along the axis that is not shown."""

from typing import Any

import numpy as np
import scipy

from ..safety import Cone, KeepOut
from ._style import ALLOWED, CIRCLE_ANGLES, GREY
from ._view import View

# A cone's straight wall is drawn in this many pieces, so that it can bend on curvilinear axes.
_WALL_PIECES = 24


def _unit_sphere() -> np.ndarray:
    around, up = np.meshgrid(CIRCLE_ANGLES[::8], CIRCLE_ANGLES[:49:6])
    return np.dstack([np.cos(up), np.cos(around) * np.sin(up), np.sin(around) * np.sin(up)])


def _unit_circle(view: View) -> np.ndarray:
    plane = np.eye(3)[list(view.shown)]
    return np.column_stack([np.cos(CIRCLE_ANGLES), np.sin(CIRCLE_ANGLES)]) @ plane


def draw_zone(ax: Any, view: View, zone: KeepOut, reach: float, label: str) -> None:
    centre = np.zeros(3) if zone.centre is None else np.asarray(zone.centre)
    sizes = np.minimum(np.broadcast_to(zone.size, 3), max(3 * reach, np.min(zone.size)))
    if len(view.shown) == 2:
        outline = view.place(centre + sizes * _unit_circle(view))
        ax.fill(*outline, facecolor="0.9", edgecolor=GREY, hatch="///", label=label)
    else:
        surface = view.place(centre + sizes * _unit_sphere())
        ax.plot_wireframe(*surface, color=GREY, linewidth=0.5, label=label)


def draw_ball(ax: Any, view: View, centre: np.ndarray, radius: float) -> None:
    if len(view.shown) == 2:
        outline = view.place(centre + radius * _unit_circle(view))
        ax.plot(*outline, color=ALLOWED, linewidth=1)
    else:
        surface = view.place(centre + radius * _unit_sphere())
        ax.plot_wireframe(*surface, color=ALLOWED, linewidth=0.4)


def _directions(cone: Cone, shares: np.ndarray) -> np.ndarray:
    """(shares, turns, 3) unit vectors about the axis, at those shares of the half-angle."""
    axis, angles = np.asarray(cone.axis), float(cone.half_angle) * shares[:, None, None]
    across = np.linalg.svd(axis[None])[2][1:]
    around = np.column_stack([np.cos(CIRCLE_ANGLES), np.sin(CIRCLE_ANGLES)]) @ across
    return np.cos(angles) * axis + np.sin(angles) * around


def draw_cone(ax: Any, view: View, cone: Cone, reach: float, label: str) -> None:
    """Out to the range `reach`, or to its own if that is less."""
    length = reach if cone.within is None else min(reach, float(cone.within))
    if len(view.shown) == 3:
        ranges = np.linspace(0, length, 5)[:, None, None]
        wall = view.place(ranges * _directions(cone, np.ones(1)))
        ax.plot_wireframe(*wall, cstride=12, color=ALLOWED, linewidth=0.4, label=label)
        return
    cap = _directions(cone, np.linspace(0, 1, 13)).reshape(-1, 3)
    points = np.vstack([np.zeros(3), cap])
    # Joggling serves a cone so thin that it looks like a line.
    corners = points[scipy.spatial.ConvexHull(points[:, view.shown], qhull_options="QJ").vertices]
    shares = np.linspace(0, 1, _WALL_PIECES)[None, :, None]
    edges = corners[:, None] * (1 - shares) + np.roll(corners, -1, axis=0)[:, None] * shares
    outline = view.place(length * edges.reshape(-1, 3))
    style = {"facecolor": (ALLOWED, 0.08), "edgecolor": ALLOWED, "linestyle": "--", "zorder": 0.9}
    ax.fill(*outline, label=label, **style)
