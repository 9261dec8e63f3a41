"""The relative orbit, in space and in its elements."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from .._core import require_choice, require_type
from ..maneuvers._internal import Plan, burns_in_order
from ..refine import Hold, PassiveSafety, PathConstraint, Waypoint
from ..safety import Cone, KeepOut
from ..truth import Trajectory
from ..truth._internal import cut_offs
from ._regions import draw_ball, draw_cone, draw_zone
from ._style import (
    ACCENT,
    ALLOWED,
    ELEMENTS,
    PRIMARY,
    as_rows,
    axes_for,
    label_axes,
    length_unit,
)
from ._view import VIEWS, View, is_long_range, to_curvilinear

PLANES = {"e": (2, 3), "i": (4, 5), "drift": (1, 0)}
# Lengths are rounded to 0.1 mm, or an axis along which nothing moves would show rounding errors.
_DECIMALS = 4
_SQUARE = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1], [1, 1]])
_CONSTRAINTS = Waypoint, Hold, KeepOut, Cone, PassiveSafety, PathConstraint
# A cone is drawn to this many times the furthest range at which it applies.
_CONE_BEYOND = 1.05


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


def _of_kind(constraints: Sequence[Any], kind: type) -> list[Any]:
    return [each for each in constraints if isinstance(each, kind)]


def _draw_regions(
    ax: Any, view: View, constraints: Sequence[Any], times: np.ndarray, positions: np.ndarray
) -> None:
    """`positions` are in the straight RTN frame. Each kind is named once in the legend."""
    zones = _of_kind(constraints, KeepOut)
    zones += [each.keep_out for each in _of_kind(constraints, PassiveSafety)]
    for k, zone in enumerate(zones):
        draw_zone(ax, view, zone, np.nanmax(np.abs(positions)), "_" * bool(k) + "keep-out zone")
    ranges = np.linalg.norm(positions, axis=1)
    for k, cone in enumerate(_of_kind(constraints, Cone)):
        ends = np.array([cone.start, times[-1] if cone.end is None else cone.end], float)
        during = np.append(
            ranges[(times > ends[0]) & (times < ends[1])], np.interp(ends, times, ranges)
        )
        draw_cone(ax, view, cone, _CONE_BEYOND * np.nanmax(during), "_" * bool(k) + "cone")


def _mark_outside(
    ax: Any, cones: list[Cone], times: np.ndarray, positions: np.ndarray, path: np.ndarray
) -> None:
    """An outline cannot show where the path passes beside a cone."""
    is_outside = np.zeros(len(times), bool)
    for cone in cones:
        applies = (times >= cone.start) & (times <= (np.inf if cone.end is None else cone.end))
        is_outside |= applies & (np.asarray(cone.margin(np.nan_to_num(positions))) < 0)
    if is_outside.any():
        style = {"color": "black", "markersize": 3, "markeredgewidth": 0.7, "zorder": 3}
        ax.plot(*path[is_outside].T, "x", label="outside the cone", **style)


def _mark_stops(
    ax: Any, view: View, constraints: Sequence[Any], times: np.ndarray, path: np.ndarray, radii: Any
) -> None:
    """Holds and waypoints. One that gives no position is marked where the path is at its time."""

    def at(time: Any) -> View:
        return view._replace(radius=view.radius and float(np.interp(time, times, radii)))

    def place(time: Any, position: Any) -> Any:
        if position is None:
            return [np.interp(time, times, column) for column in path.T]
        return at(time).place(np.asarray(position))

    style = {"color": ALLOWED, "markerfacecolor": "none", "markeredgewidth": 1.4, "zorder": 5}
    if holds := _of_kind(constraints, Hold):
        for hold in holds:
            draw_ball(ax, at(hold.start), np.asarray(hold.position), float(hold.radius))
        points = np.array([place(hold.start, hold.position) for hold in holds])
        ax.plot(*points.T, "h", markersize=15, label="hold", **style)
    if waypoints := _of_kind(constraints, Waypoint):
        points = np.array([place(each.time, each.position) for each in waypoints])
        ax.plot(*points.T, "D", markersize=9, label="waypoint", **style)


def relative_orbit(
    flight: Trajectory,
    view: Literal["tr", "nr", "tn", "3d"] | str = "tr",
    *,
    plan: Plan | None = None,
    keep_out: KeepOut | None = None,
    ax: Any = None,
    constraints: Sequence[Any] = (),
    curvilinear: bool | Literal["auto"] | str = False,
) -> Any:
    """One deputy's path in the chief's RTN frame. Save the flight some fifty times an orbit.

    Args:
        flight: From `truth.propagate`.
        view: The two axes to show, horizontal first ("tr", "nr" or "tn"), or "3d".
        plan: Its burns are marked.
        keep_out: Its outline is drawn. A path that crosses that may still pass behind the zone.
        ax: Matplotlib axes. By default a new figure's.
        constraints: Those that `refine.impulses` takes. Waypoints, holds, zones and cones are
            drawn, and the saved points that lie outside a cone are marked.
        curvilinear: Use the axes of `relative.rtn_to_curvilinear`, which bend with the orbit. With
            "auto", only at a range where straight ones would mislead.
    """
    require_type(flight, "flight", Trajectory)
    require_choice(view, "view", *VIEWS)
    if not isinstance(curvilinear, bool | np.bool_) and curvilinear != "auto":
        raise ValueError(f'`curvilinear` must be True, False or "auto", not {curvilinear!r}.')
    require_type(keep_out, "keep_out", KeepOut, type(None))
    require_type(constraints, "constraints", list, tuple)
    for k, each in enumerate(constraints):
        require_type(each, f"constraints[{k}]", *_CONSTRAINTS)
    order, shown = np.argsort(flight.times), VIEWS[view]
    times, straight = (
        np.asarray(flight.times)[order],
        as_rows(flight.rtn, "flight.rtn", 6)[order, :3],
    )
    radii = np.linalg.norm(np.asarray(flight.chief)[order, :3], axis=1)
    is_curved = is_long_range(straight, radii) if curvilinear == "auto" else curvilinear
    positions = (to_curvilinear(straight, radii) if is_curved else straight).round(_DECIMALS)
    unit, name = length_unit(positions[:, shown])
    frame = View(shown, unit, float(np.mean(radii)) if is_curved else None)
    ax, path = axes_for(ax, "3d" if view == "3d" else None), positions[:, shown] / unit
    _draw_regions(ax, frame, [keep_out, *constraints], times, straight)
    ax.plot(*path.T, color=PRIMARY, linewidth=1)
    _mark_outside(ax, _of_kind(constraints, Cone), times, straight, path)
    ax.plot(*np.zeros((len(shown), 1)), "+", color="black", markersize=10, label="chief")
    if plan is not None:
        _mark_burns(ax, times, path, plan)
    _mark_ends(ax, path)
    _mark_stops(ax, frame, constraints, times, path, radii)
    labels = [f"{axis}, {name}" for axis in frame.names]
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
    box: Any = None,
) -> Any:
    """The path of the mean relative elements in one of their planes.

    Args:
        roe: (T, 6) in metres. `problem.measure(flight.chief, flight.deputies)` gives them.
        plane: "e" for δex and δey, "i" for δix and δiy, or "drift" for δa against δλ.
        target: (6,) a point to mark, m.
        ax: Matplotlib axes. By default a new figure's.
        box: (6,) half-widths of a box to draw about the target, m.
    """
    if box is not None and target is None:
        raise ValueError("`box` is drawn about the `target`. Give that too.")
    require_choice(plane, "plane", *PLANES)
    shown, ax = list(PLANES[plane]), axes_for(ax)
    path = as_rows(roe, "roe", 6)[:, shown].round(_DECIMALS)
    unit, name = length_unit(path)
    ax.plot(*path.T / unit, color=PRIMARY, linewidth=1.2)
    _mark_ends(ax, path / unit)
    if target is not None:
        goal = as_rows([target], "target", 6)[:, shown].round(_DECIMALS) / unit
        ax.plot(*goal.T, "x", color=ACCENT, markersize=12, markeredgewidth=2, label="target")
        if box is not None:
            corners = goal + as_rows([box], "box", 6)[:, shown] / unit * _SQUARE
            ax.plot(*corners.T, "--", color=ALLOWED, linewidth=1.2, label="box")
    if plane != "drift":
        ax.set_aspect("equal", adjustable="datalim")
    return label_axes(ax, *(f"{ELEMENTS[k]}, {name}" for k in shown))
