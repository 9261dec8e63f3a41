"""Four burns in ten low orbits, with errors of size, pointing and timing."""

import numpy as np

from jaxrel import dispersion, guidance, maneuvers, orbits


def mission(count: float = 10) -> tuple:
    """The first three arguments of `dispersion.monte_carlo`, for this many orbits."""
    chief, start = [6878e3, 0.001, np.radians(97.4), 0, 0, 0], [0, 0, 0, 300, 0, 400]
    duration = count * float(orbits.period(chief[0]))
    burns = [[0, 0.03, 0], [0, -0.03, 0], [0, 0, 0.15], [0.02, 0.01, 0]]
    return (
        guidance.Reconfiguration(chief, start, start, duration),
        maneuvers.Impulses(duration * np.array([0.1, 0.35, 0.6, 0.85]), burns),
        dispersion.Errors(magnitude_sigma=0.01, pointing_sigma=0.01, timing_sigma=2.0),
    )
