"""Curves against time, wait or step."""

from typing import Any

import numpy as np

from .. import guidance, refine
from .._core import Numbers, require_type
from ..maneuvers import Impulses
from ..maneuvers._internal import burns_in_order
from ..truth import Trajectory
from ._style import ACCENT, AXES, GREY, LINES, PRIMARY, as_rows, axes_for, label_axes, time_unit

_POINTS = 2048


def primer(problem: guidance.Reconfiguration, plan: Impulses, *, ax: Any = None) -> Any:
    """The length of a plan's primer vector. For an optimal plan it peaks at 1, at each burn.

    Forbidden windows, where it may be more, are shaded.

    Args:
        problem: What the plan is for.
        plan: `Impulses`, as for `guidance.primer_vector`. The length has no unit.
        ax: Matplotlib axes. By default a new figure's.
    """
    times, ax = np.linspace(0, problem.duration, _POINTS), axes_for(ax)
    burns = burns_in_order(plan).start_times
    times[np.searchsorted(times, burns).clip(0, _POINTS - 1)] = burns
    lengths = np.linalg.norm(guidance.primer_vector(problem, plan, times), axis=1)
    unit, label = time_unit(times)
    windows = np.clip(problem.forbidden, 0, problem.duration) / unit
    for k, window in enumerate(windows[windows[:, 0] < windows[:, 1]]):
        ax.axvspan(*window, color="0.88", label="_" * bool(k) + "forbidden")
    ax.axhline(1, color=GREY, linestyle="--", linewidth=1)
    ax.plot(times / unit, lengths, color=PRIMARY, label="primer vector")
    at_burns = np.interp(burns, times, lengths)
    ax.plot(
        burns / unit,
        at_burns,
        "^",
        color=ACCENT,
        markeredgecolor="black",
        markersize=8,
        label="burn",
    )
    return label_axes(ax, label, "length of the primer vector")


def ellipse_by_wait(
    rtn: Numbers,
    n: Numbers,
    max_acceleration: Numbers,
    target_offset: Numbers,
    *,
    wait: Numbers | None = None,
    ax: Any = None,
) -> Any:
    """The size a_e of the ellipse that `guidance.input_shaping` leaves, against its wait.

    This is Eq 12 to 14 of Bevilacqua and Lovell, as `guidance.shaping_ellipse` gives it.

    Args:
        rtn: (6,) the deputy in the chief's RTN frame at t = 0, m and m/s.
        n: The circular chief's mean motion, rad/s.
        max_acceleration: The level of the largest firings, m/s².
        target_offset: The final y_d, m.
        wait: One to mark, s.
        ax: Matplotlib axes. By default a new figure's.
    """
    inputs, ax = (rtn, n, max_acceleration, target_offset), axes_for(ax)
    waits = np.linspace(0, max(2 * np.pi / float(np.asarray(n)), np.asarray(wait or 0)), _POINTS)
    sizes = np.asarray(guidance.shaping_ellipse(*inputs, waits))
    ax.plot(waits, sizes, color=PRIMARY, label="closed form")
    if wait is not None:
        ax.plot(
            wait,
            np.interp(np.asarray(wait), waits, sizes),
            "o",
            color=ACCENT,
            markeredgecolor="black",
            label="chosen",
        )
    return label_axes(ax, "wait, s", "semi-major axis of the final ellipse, m")


def _feedback_series(
    flight: Trajectory, name: str, width: int
) -> tuple[np.ndarray, np.ndarray, str]:
    require_type(flight, "flight", Trajectory)
    if getattr(flight, name) is None:
        raise ValueError(f"`flight` has no {name}. Fly it with truth.propagate(..., control=law).")
    (unit, label), order = time_unit(flight.times), np.argsort(flight.times)
    return (
        np.asarray(flight.times)[order] / unit,
        as_rows(getattr(flight, name), name, width)[order],
        label,
    )


def control(flight: Trajectory, *, ax: Any = None) -> Any:
    """The thrust of a flight under feedback, in mm/s² along the deputy's own RTN axes.

    Args:
        flight: One deputy's, from `truth.propagate` with a `control`.
        ax: Matplotlib axes. By default a new figure's.
    """
    (times, thrust, label), ax = _feedback_series(flight, "control", 3), axes_for(ax)
    for column, name, style in zip(1e3 * thrust.T, AXES, LINES, strict=True):
        ax.plot(times, column, label=name, **style)
    return label_axes(ax, label, "acceleration, mm/s²")


def error(flight: Trajectory, *, ax: Any = None) -> Any:
    """How far a flight under feedback is from its law's goal, in m and in mm/s.

    Args:
        flight: One deputy's, from `truth.propagate` with a `control`.
        ax: Matplotlib axes. By default a new figure's.
    """
    (times, errors, label), ax = _feedback_series(flight, "error", 6), axes_for(ax)
    sizes = np.linalg.norm(errors.reshape(-1, 2, 3), axis=2) * [1, 1e3]
    for column, name, style in zip(sizes.T, ("position, m", "velocity, mm/s"), LINES, strict=False):
        ax.semilogy(times, np.maximum(column, 1e-12), label=name, **style)
    return label_axes(ax, label, "error, m and mm/s")


def history(history: refine.History, *, ax: Any = None) -> Any:
    """A refinement's delta-v at each step in mm/s, and on the right its miss as flown in m.

    Args:
        history: The `.history` of a `refine.Refinement`.
        ax: Matplotlib axes. By default a new figure's.
    """
    require_type(history, "history", refine.History)
    count, ax = int(history.steps) + 1, axes_for(ax)
    ax.plot(
        1e3 * np.asarray(history.total_delta_v)[:count], marker=".", label="delta-v", **LINES[0]
    )
    ax.plot([], label="miss", **LINES[1])
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.xaxis.get_major_locator().set_params(integer=True)
    right = ax.twinx()
    right.semilogy(np.maximum(np.asarray(history.miss)[:count], 1e-9), linewidth=1, **LINES[1])
    right.set_ylabel("miss, m")
    return label_axes(ax, "step", "delta-v, mm/s")
