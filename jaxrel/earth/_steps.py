"""The steps an orbit that resolve a gravity field.

Degree n pulls with up to n waves an orbit, and leaves two errors. One is in the velocity at each
end of a leg, and goes as the pull. The other adds up along the way, and goes as its square, since
it is the work that the pull does on the error of the predicted velocity.
`python -m benchmarks.field_steps` checks the fit.
"""

import functools

import jax.numpy as jnp
import numpy as np

from .._core import Field, rough_log
from ..truth._internal import PerLane

# Fitted. For each error: the power of the pull, the power of the step, and the steps a wave that
# keep it to a third of a millimetre in ten orbits, for a degree of size one metre. That size is its
# amplitude at perigee, times the degree and the perigee's radius.
_ERRORS = (1, 11.0, 4.9), (2, 8.0, 6.4)
# Fitted. Higher up, more degrees err alike. The steps grow as this power of the radius, to a limit.
_SPREAD_POWER, _MOST_SPREAD = 0.8, 1.3
_DEGREES_TRIED = 12


def steps_for_field(
    amplitudes: Field, radius: Field, a: PerLane, e: PerLane, strictness: PerLane
) -> PerLane:
    """`amplitudes` has the root of the summed squares of each degree's coefficients, from 0."""
    perigee, highest = a * (1 - e), len(amplitudes) - 1
    thinning, weight = rough_log(radius / perigee), rough_log(strictness)
    degrees = np.unique(np.geomspace(2, highest, _DEGREES_TRIED).round().astype(int)).tolist()

    def log_steps(lower: int, degree: int) -> PerLane:
        # A field may lack a degree, so each stands for the largest since the one before.
        largest = jnp.max(amplitudes[lower + 1 : degree + 1])
        size = rough_log(degree * largest * perigee + 1e-30) + degree * thinning
        return jnp.maximum(
            *(np.log(degree * k) + (power * size + weight) / order for power, order, k in _ERRORS)
        )

    most = functools.reduce(jnp.maximum, map(log_steps, [1, *degrees], degrees))
    most += jnp.minimum(-_SPREAD_POWER * thinning, np.log(_MOST_SPREAD))
    # Steps are equal in eccentric anomaly, and at perigee the true anomaly runs this much faster.
    return jnp.exp(most) * jnp.sqrt((1 + e) / (1 - e))
