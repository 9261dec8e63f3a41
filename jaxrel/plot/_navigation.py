"""A filter's real error beside the one that it claims."""

from typing import Any, Literal

import numpy as np

from .._core import require_choice, require_type
from ..dispersion import Navigation
from ._style import AXES, LINES, axes_for, label_axes


def navigation_error(
    navigation: Navigation,
    part: Literal["position", "velocity"] | str = "position",
    *,
    ax: Any = None,
) -> Any:
    """Through time: the samples' real error as marks, and what their filters claim as lines.

    Args:
        navigation: The `.navigation` of a dispersion's samples.
        part: "position" or "velocity".
        ax: Matplotlib axes. By default a new figure's.
    """
    require_type(navigation, "navigation", Navigation)
    require_choice(part, "part", "position", "velocity")
    ax, first = axes_for(ax), 3 * (part == "velocity")
    hours = np.fmax.reduce(np.asarray(navigation.times)) / 3600
    for k, (axis, line, marker) in enumerate(zip(AXES, LINES, "os^", strict=True), first):
        ax.plot(hours, navigation.sigma_rms[:, k], label=f"{axis}, formal", **line)
        style = {"color": line["color"], "markersize": 4, "markerfacecolor": "none"}
        ax.plot(hours, navigation.error_rms[:, k], marker, label="real", **style)
    ax.set_yscale("log", nonpositive="mask")
    return label_axes(ax, "time, h", f"{part} error, rms, {'m/s' if first else 'm'}")
