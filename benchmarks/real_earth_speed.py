"""One flight of a pair at degree 70, against brahe at the same error in relative position."""

from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np

from jaxrel import earth, orbits, relative, truth

from .brahe_model import BraheModel
from .timing import Row, least_cpu_seconds

EPOCH, DEGREE, ORBITS = datetime(2024, 3, 1, tzinfo=UTC), 70, 10
CHIEF, ROE = [6878e3, 0.001, 1.7, 0.5, 1.5, 0], [0, 1000, 0, 300, 0, 300]
ALLOWED = 1e-3
# Each of brahe's methods is tried at each of these, from the loosest.
METHODS, TOLERANCES = ("RKN1210", "RKF78", "DP54"), 10 ** -np.arange(8, 15.1, 0.5)


def rows() -> Iterator[Row]:
    """Each is judged by a far finer flight of its own, since their Suns and Moons differ."""
    chief = np.asarray(orbits.elements_to_state(orbits.mean_to_osculating(CHIEF)))
    pair = chief, np.asarray(relative.roe_to_state(CHIEF, ROE))
    duration = ORBITS * float(orbits.period(CHIEF[0]))
    forces, model = earth.forces(EPOCH, degree=DEGREE), BraheModel(EPOCH, DEGREE)

    def by_jaxrel(**options: Any) -> np.ndarray:
        flight = truth.propagate(*pair, [duration], forces, **options)
        return np.array([flight.chief[0, :3], flight.deputies[0, :3]])

    def by_brahe(**options: Any) -> np.ndarray:
        return np.array([model.fly(state, duration, **options)[:3] for state in pair])

    def error(found: np.ndarray, exact: np.ndarray) -> float:
        return float(np.linalg.norm(np.diff(found - exact, axis=0)))

    ours, exact = error(by_jaxrel(), by_jaxrel(tolerance=2e-5)), by_brahe(step=5.0)
    rivals, errors = {"jaxrel": by_jaxrel}, {}
    for method in METHODS:
        for tolerance in TOLERANCES:
            work = partial(by_brahe, method=method, tolerance=tolerance, step=900.0)
            if (off := error(work(), exact)) < ALLOWED:
                name = f"{method}, {tolerance:.0e}"
                rivals[name], errors[name] = work, off
                break
    seconds = least_cpu_seconds(rivals, 3)
    best = min(errors, key=seconds.get)
    yield Row(
        f"One flight of a pair at degree {DEGREE}, with tides, Sun and Moon, 1 mm",
        f"{1e3 * seconds['jaxrel']:.0f} ms, {1e3 * ours:.2g} mm",
        f"brahe {1e3 * seconds[best]:.0f} ms, {1e3 * errors[best]:.2g} mm ({best})",
        seconds[best] / seconds["jaxrel"],
        least=1,
    )
