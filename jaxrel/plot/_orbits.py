"""The relative orbit, in space and in its elements."""

from typing import Any, Literal

import numpy as np

from .._core import require_choice, require_type
from ..maneuvers._internal import Plan, burns_in_order
from ..safety import KeepOut
from ..truth import Trajectory
from ..truth._internal import cut_offs
from ._style import (
    ACCENT,
    AXES,
    ELEMENTS,
    GREY,
    PRIMARY,
    as_rows,
    axes_for,
    label_axes,
    length_unit,
)

_VIEWS = {"tr": (1, 0), "nr": (2, 0), "tn": (1, 2), "3d": (1, 2, 0)}
PLANES = {"e": (2, 3), "i": (4, 5), "drift": (1, 0)}
# Lengths are rounded to 0.1 mm, or an axis along which nothing moves would show rounding errors.
_DECIMALS = 4
CIRCLE_ANGLES = np.linspace(0, 2 * np.pi, 97)


def _mark_ends(ax: Any, path: np.ndarray) -> None:
    ax.plot(*path[:1].T, "o", color="black", markerfacecolor="white", label="start", zorder=4)
    ax.plot(*path[-1:].T, "s", color="black", label="end", zorder=4, markersize=5)


def _mark_burns(ax: Any, times: np.ndarray, path: np.ndarray, plan: Plan) -> None:
    def along(moments: Any) -> list[np.ndarray]:
        return [np.interp(moments, times, column) for column in path.T]

    starts = (plan := burns_in_order(plan)).start_times
    for start, stop in zip(starts, cut_offs(plan), strict=True):
        during = np.concatenate([[start], times[(times > start) & (times < stop)], [stop]])
        ax.plot(*along(during), color=ACCENT, linewidth=2.6)
    if len(flown := starts[starts <= times[-1] + 1e-3]):
        ax.plot(
            *along(flown), "^", color=ACCENT, markeredgecolor="black", markersize=8, label="burn"
        )


def _draw_zone(ax: Any, zone: KeepOut, view: tuple[int, ...], reach: float, unit: float) -> None:
    """Its outline, as seen along the axis that is not shown."""
    centre = np.zeros(3) if zone.centre is None else np.asarray(zone.centre)
    sizes = np.minimum(np.broadcast_to(zone.size, 3), max(3 * reach, np.min(zone.size)))
    sizes, centre = sizes[list(view)] / unit, centre[list(view)] / unit
    if len(view) == 2:
        outline = centre + sizes * np.column_stack([np.cos(CIRCLE_ANGLES), np.sin(CIRCLE_ANGLES)])
        ax.fill(*outline.T, facecolor="0.9", edgecolor=GREY, hatch="///", label="keep-out zone")
        return
    around, up = np.meshgrid(CIRCLE_ANGLES[::8], CIRCLE_ANGLES[:49:6])
    sphere = np.stack([np.cos(around) * np.sin(up), np.sin(around) * np.sin(up), np.cos(up)])
    surface = centre[:, None, None] + sizes[:, None, None] * sphere
    ax.plot_wireframe(*surface, color=GREY, linewidth=0.5, label="keep-out zone")


def relative_orbit(
    flight: Trajectory,
    view: Literal["tr", "nr", "tn", "3d"] | str = "tr",
    *,
    plan: Plan | None = None,
    keep_out: KeepOut | None = None,
    ax: Any = None,
) -> Any:
    """One deputy's path in the chief's RTN frame. Save the flight some fifty times an orbit.

    Args:
        flight: From `truth.propagate`.
        view: The two axes to show, horizontal first ("tr", "nr" or "tn"), or "3d".
        plan: Its burns are marked.
        keep_out: Its outline is drawn. A path that crosses that may still pass behind the zone.
        ax: Matplotlib axes. By default a new figure's.
    """
    require_type(flight, "flight", Trajectory)
    require_choice(view, "view", *_VIEWS)
    order, shown = np.argsort(flight.times), _VIEWS[view]
    positions = as_rows(flight.rtn, "flight.rtn", 6)[order, :3].round(_DECIMALS)
    unit, name = length_unit(positions[:, shown])
    ax = axes_for(ax, "3d" if view == "3d" else None)
    path = positions[:, shown] / unit
    if keep_out is not None:
        _draw_zone(ax, keep_out, shown, np.abs(positions).max(), unit)
    ax.plot(*path.T, color=PRIMARY, linewidth=1)
    ax.plot(*np.zeros((len(shown), 1)), "+", color="black", markersize=10, label="chief")
    if plan is not None:
        _mark_burns(ax, np.asarray(flight.times)[order], path, plan)
    _mark_ends(ax, path)
    labels = [f"{AXES[k]}, {name}" for k in shown]
    if view == "3d":
        ax.set_zlabel(labels[2])
        ax.set_box_aspect(None, zoom=0.85)
        ax.locator_params(nbins=4)
    return label_axes(ax, *labels[:2])


def roe(
    roe: Any,
    plane: Literal["e", "i", "drift"] | str = "e",
    *,
    target: Any = None,
    ax: Any = None,
) -> Any:
    """The path of the mean relative elements in one of their planes.

    Args:
        roe: (T, 6) in metres. `problem.measure(flight.chief, flight.deputies)` gives them.
        plane: "e" for δex and δey, "i" for δix and δiy, or "drift" for δa against δλ.
        target: (6,) a point to mark, m.
        ax: Matplotlib axes. By default a new figure's.
    """
    require_choice(plane, "plane", *PLANES)
    shown, ax = list(PLANES[plane]), axes_for(ax)
    path = as_rows(roe, "roe", 6)[:, shown].round(_DECIMALS)
    unit, name = length_unit(path)
    ax.plot(*path.T / unit, color=PRIMARY, linewidth=1.2)
    _mark_ends(ax, path / unit)
    if target is not None:
        goal = as_rows([target], "target", 6)[:, shown].round(_DECIMALS) / unit
        ax.plot(*goal.T, "x", color=ACCENT, markersize=12, markeredgewidth=2, label="target")
    if plane != "drift":
        ax.set_aspect("equal", adjustable="datalim")
    return label_axes(ax, *(f"{ELEMENTS[k]}, {name}" for k in shown))
