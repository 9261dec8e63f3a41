"""Dispersions."""

from typing import Any, Literal

import numpy as np

from .._core import require_choice
from ..dispersion import Samples
from ._orbits import PLANES
from ._style import CIRCLE_ANGLES, ELEMENTS, PRIMARY, as_rows, axes_for, label_axes

MOST_POINTS = 3000


def cloud(
    samples: Samples | Any, plane: Literal["e", "i", "drift"] | str = "drift", *, ax: Any = None
) -> Any:
    """A dispersion's miss in one plane of `roe`, with its covariance ellipses.

    The first 3,000 are drawn. The ellipses, of one and three standard deviations, are of them all.

    Args:
        samples: `dispersion.Samples`, or (N, 6) misses in mean `roe`, m.
        plane: "e" for δex and δey, "i" for δix and δiy, or "drift" for δa against δλ.
        ax: Matplotlib axes. By default a new figure's.
    """
    require_choice(plane, "plane", *PLANES)
    misses = as_rows(samples.miss if isinstance(samples, Samples) else samples, "samples", 6)
    points, ax = misses[np.isfinite(misses).all(axis=1)][:, PLANES[plane]], axes_for(ax)
    unit, name = (1e-3, "mm") if np.abs(points).max() < 0.1 else (1.0, "m")
    points /= unit
    ax.locator_params(nbins=5)
    ax.plot(
        *points[:MOST_POINTS].T, ".", color=PRIMARY, alpha=0.45, markersize=3, markeredgewidth=0
    )
    if len(points) > 1:
        variances, directions = np.linalg.eigh(np.cov(points.T))
        outline = (directions * np.sqrt(np.maximum(variances, 0))) @ [
            np.cos(CIRCLE_ANGLES),
            np.sin(CIRCLE_ANGLES),
        ]
        for sigmas, style in ((1, "-"), (3, "--")):
            curve = points.mean(axis=0)[:, None] + sigmas * outline
            ax.plot(*curve, style, color="black", linewidth=1.2, label=f"{sigmas}σ")
    return label_axes(ax, *(f"miss in {ELEMENTS[k]}, {name}" for k in PLANES[plane]))
