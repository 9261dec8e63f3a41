"""What all figures share."""

from typing import Any

import numpy as np

PRIMARY, ACCENT, ALLOWED, GREY = "#1f4e79", "#b3541e", "#2e7d5b", "0.6"
# Dark enough on white, and each with its own dashes.
LINES: list[dict[str, Any]] = [
    {"color": PRIMARY, "linestyle": "-"},
    {"color": ACCENT, "linestyle": "--"},
    {"color": ALLOWED, "linestyle": ":"},
]
AXES = ("radial", "along-track", "normal")
ELEMENTS = ("δa", "δλ", "δex", "δey", "δix", "δiy")
CIRCLE_ANGLES = np.linspace(0, 2 * np.pi, 97)


def axes_for(ax: Any, projection: str | None = None) -> Any:
    if ax is None:
        # A report brings its own figures, and must not start a window system.
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot(projection=projection)
    if projection == "3d" and ax.name != "3d":
        raise ValueError('`ax` must be made with projection="3d" for this view.')
    return ax


def _add_legend(ax: Any) -> None:
    """Put it above the axes. It must be no wider than they are, or the layout shrinks them."""
    room = ax.get_position(original=True).width * ax.figure.bbox.width
    for columns in range(5, 0, -1):
        legend = ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            columnspacing=1,
            handlelength=1.6,
            handletextpad=0.3,
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
        )
        if legend.get_window_extent().width <= room:
            return


def label_axes(ax: Any, x_label: str, y_label: str) -> Any:
    ax.set_xlabel(x_label)
    ax.set_ylabel(y_label)
    ax.grid(True, color="0.9")
    ax.set_axisbelow(True)
    if len(ax.get_legend_handles_labels()[0]) > 1:
        _add_legend(ax)
    return ax


def time_unit(times: Any) -> tuple[float, str]:
    """Seconds in the unit that suits these times, and its label."""
    return (3600.0, "time, h") if np.max(times) > 7200 else (1.0, "time, s")


def length_unit(lengths: Any) -> tuple[float, str]:
    return (1e3, "km") if np.nanmax(np.abs(lengths), initial=0) > 5e3 else (1.0, "m")


def as_rows(values: Any, name: str, width: int) -> np.ndarray:
    rows = np.asarray(values, float)
    if rows.ndim != 2 or rows.shape[1] != width or not np.isfinite(rows).all(axis=1).any():
        raise ValueError(
            f"`{name}` must have shape (T, {width}) and hold numbers, but has shape {rows.shape}. "
            "Plot one deputy, whose flight succeeded."
        )
    return rows
