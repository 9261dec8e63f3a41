"""A simple law, for the benchmarks of closed loops."""

import jax
import numpy as np

from jaxrel import orbits, truth

RATE = float(np.sqrt(orbits.EARTH.mu / 6871e3**3))
GAINS = np.array([4 * RATE**2, 4 * RATE])


class Hover(truth.AbstractLaw):
    """Proportional and derivative feedback in RTN."""

    gains: jax.Array

    def __call__(self, seen: truth.Observation) -> jax.Array:
        return -self.gains[0] * seen.rtn[:3] - self.gains[1] * seen.rtn[3:]
