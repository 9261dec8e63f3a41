"""The steps an orbit that resolve a gravity field.

Degree n pulls with up to n waves an orbit. Between the ends of a leg their errors cancel. At an end
the Störmer method extrapolates, and leaves an error of velocity that goes as the pull times a high
power of the step over the wave. `python -m benchmarks.field_steps` checks the fit.
"""

import functools

import jax.numpy as jnp
import numpy as np

from .._core import Field, rough_log
from ..truth._internal import PerLane

# Fitted. The error goes as this power of the step.
_ORDER = 11.5
# Fitted. A degree takes this many steps a wave if its amplitude at perigee, times the degree and
# the perigee's radius, is one metre. That keeps one end to a third of a millimetre in ten orbits.
_STEPS_PER_WAVE = 8.1
_DEGREES_TRIED = 12


def steps_for_field(
    amplitudes: Field, radius: Field, a: PerLane, e: PerLane, strictness: PerLane
) -> PerLane:
    """`amplitudes` has the root of the summed squares of each degree's coefficients, from 0."""
    perigee, highest = a * (1 - e), len(amplitudes) - 1
    thinning, weight = rough_log(radius / perigee), rough_log(perigee * strictness)
    degrees = np.unique(np.geomspace(2, highest, _DEGREES_TRIED).round().astype(int)).tolist()

    def log_steps(lower: int, degree: int) -> PerLane:
        # A field may lack a degree, so each stands for the largest since the one before.
        size = rough_log(degree * jnp.max(amplitudes[lower + 1 : degree + 1]) + 1e-30)
        return np.log(degree) + (size + weight + degree * thinning) / _ORDER

    most = functools.reduce(jnp.maximum, map(log_steps, [1, *degrees], degrees))
    # Steps are equal in eccentric anomaly, and at perigee the true anomaly runs this much faster.
    return _STEPS_PER_WAVE * jnp.exp(most) * jnp.sqrt((1 + e) / (1 - e))
