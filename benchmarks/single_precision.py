"""The error of `truth.Float32Differences` against the default solver, in float64."""

from collections.abc import Iterator

import numpy as np

from jaxrel import truth

from .fleet import WITH_DRAG, fleet
from .timing import Row


def rows() -> Iterator[Row]:
    states, end = fleet(count=1024)
    flight = states[0], states[1:], np.linspace(0, end, 41), WITH_DRAG
    exact = np.asarray(truth.propagate(*flight).rtn[..., :3])
    single = np.asarray(truth.propagate(*flight, solver=truth.Float32Differences()).rtn[..., :3])
    error, reach = (np.linalg.norm(x, axis=-1).max(axis=1) for x in (single - exact, exact))
    shares = f"median {np.median(error / reach):.0e}, worst {(error / reach).max():.0e}"
    found = f"{shares} of the largest separation; median {np.median(error):.2f} m"
    yield Row("Error of float32 differences, ten orbits with drag", found, "itself in float64")
