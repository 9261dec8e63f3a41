"""The steps an orbit that resolve a gravity field."""

import jax.numpy as jnp
import numpy as np

from .._core import Field, rough_log
from ..truth._internal import PerLane

# Chosen. The steps for each wave of the highest degree that matters.
_STEPS_PER_WAVE = 6.0
# Chosen. A degree matters if it moves a craft by more than this, in metres, at a strictness of 1.
_NOTABLE_DISPLACEMENT = 1e-5


def steps_for_field(
    amplitudes: Field, radius: Field, a: PerLane, e: PerLane, strictness: PerLane
) -> PerLane:
    """`amplitudes` has the root of the summed squares of each degree's coefficients, from 0."""
    perigee = a * (1 - e)
    degrees = np.arange(float(len(amplitudes)))[:, None]
    # Degree n pulls with n times its amplitude, and turns n times an orbit.
    attenuation = jnp.exp(degrees * rough_log(radius / perigee)[None])
    displacement = amplitudes[:, None] * attenuation * (perigee * strictness)[None] / (degrees + 1)
    matters = displacement > _NOTABLE_DISPLACEMENT
    highest = jnp.argmax(jnp.where(matters, degrees, 0.0), axis=0)
    # Steps are equal in eccentric anomaly, and at perigee the true anomaly runs this much faster.
    return _STEPS_PER_WAVE * highest * jnp.sqrt((1 + e) / (1 - e))
