"""What `tolerance` promises, and the settings of each solver that keep the promise.

The constants come from sweeps against extended precision: see `benchmarks/truth_accuracy.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..orbits._frame import dot
from ..orbits._secular import keplerian_rate
from ..orbits._validate import conic
from ._fleet import Dynamics, PerLane
from ._log import Mask
from ._stormer import Phase

# Above this, equal steps sized for perigee are so many that their rounding errors tell.
_MAX_FIXED_STEP_ECCENTRICITY = 0.86
# For 1 mm on a circular orbit of 7,000 km. Far fewer are unstable, and far more add only rounding.
_STEPS_PER_ORBIT = 90.0
_FEWEST_STEPS_PER_ORBIT = 72.0
_MOST_STEPS_PER_ORBIT = 160.0
# 0.1, and room for the swing of the osculating value.
_ECCENTRIC = 0.105


class Budget(NamedTuple):
    """For one leg of each lane."""

    step: PerLane  # a Störmer sub-step, s
    fixed_step_applies: Mask
    relative_tolerance: PerLane  # for one adaptive step
    cost_of_speed: PerLane  # the share of the allowance used up by 1 m/s of error, each second
    rounding: PerLane  # the share that rounding uses up


def budget(
    state: Phase, dynamics: Dynamics, duration: Float[Array, "..."], tolerance: Float[Array, ""]
) -> Budget:
    """From the osculating orbit at the start of the leg. Nothing here is differentiated."""
    (position, velocity), dynamics, duration, tolerance = jax.lax.stop_gradient(
        (state, dynamics, duration, tolerance)
    )
    mu = dynamics.environment.body.mu
    e, perigee = conic(position, velocity, mu)
    bounded = jnp.minimum(e, 0.999)
    a = perigee / (1 - bounded)
    n = keplerian_rate(a, dynamics.environment.body)
    orbits = duration * n / (2 * np.pi)
    # An error in speed at perigee changes the period most, and shows most at perigee.
    leverage = (1 + bounded) / (1 - bounded)

    growth = jnp.maximum(orbits / 10, 1.0) ** 2
    allowed = tolerance * growth * jnp.where(e < _ECCENTRIC, 1.0, 10.0)
    strictness = (1e-3 / tolerance) * (a / 7e6)

    # The truncation error goes as the 13th power of the step.
    steps = jnp.clip(
        _STEPS_PER_ORBIT * strictness ** (1 / 13), _FEWEST_STEPS_PER_ORBIT, _MOST_STEPS_PER_ORBIT
    )
    perigee_rate = jnp.sqrt(mu * (1 + e) / perigee) / perigee
    harmonics = 1 + 0.9 * jnp.tanh(e / 0.15) + 0.4 * e**2
    step = 2 * np.pi / (steps * perigee_rate * harmonics)
    if dynamics.thrust is not None:
        # The method looks a dozen steps past each end of a burn, as if the thrust went on.
        turn_rate = jnp.sqrt(dot(dynamics.thrust, dynamics.thrust) / dot(velocity, velocity))
        step = step / (1 + 1000 * turn_rate * step)

    rounded_length = 150 * a * leverage**1.35 * orbits**1.5 + 4 * perigee
    return Budget(
        step=step,
        fixed_step_applies=e < _MAX_FIXED_STEP_ECCENTRICITY,
        relative_tolerance=jnp.clip(5e-14 / strictness, 1e-16, 1e-9),
        cost_of_speed=3 * leverage / allowed,
        rounding=np.finfo(np.float64).eps * rounded_length / allowed,
    )
