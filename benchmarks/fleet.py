"""The deputies that most of the benchmarks fly."""

import numpy as np

from jaxrel import orbits, relative, truth

DEPUTIES = 4096
AIR, BALLISTIC = truth.ExponentialAtmosphere(7e-13, 500e3, 64e3), 0.01
WITH_DRAG = truth.Forces(drag=truth.Drag(AIR, BALLISTIC, BALLISTIC))


def fleet(e: float = 0.001, count: int = DEPUTIES) -> tuple[np.ndarray, float]:
    """A chief with its perigee 500 km up, then deputies 100 m and 0.1 m/s off; and ten orbits."""
    a = 6871e3 / (1 - e)
    chief = np.asarray(orbits.elements_to_state([a, e, np.radians(97.4), 0, 0, 0]))
    offsets = np.random.default_rng(0).normal(size=(count, 6)) * np.repeat([100, 0.1], 3)
    return np.vstack([chief, relative.rtn_to_state(chief, offsets)]), 10 * float(orbits.period(a))


def relative_error(final: np.ndarray, exact: np.ndarray) -> float:
    """The largest in position relative to the first row, over the rows of `exact`, in mm."""
    off = (np.asarray(final)[: len(exact), :3] - exact[:, :3]).astype(float)
    return 1e3 * np.linalg.norm(off[1:] - off[0], axis=1).max()
