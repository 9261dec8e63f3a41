"""What `tolerance` promises, and the settings of each solver that keep the promise.

The constants come from sweeps against extended precision: see `benchmarks/truth_accuracy.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import rough_log, rough_power
from ..orbits._frame import dot
from ..orbits._secular import keplerian_rate
from ..orbits._validate import conic
from ._batching import Mask
from ._dynamics import Dynamics
from ._stormer import PositionVelocity
from ._terms import PerLane

# Above this, equal steps sized for perigee are so many that their rounding errors tell.
_MAX_FIXED_STEP_ECCENTRICITY = 0.86
# Far fewer are unstable, and far more are slower than Dopri8.
_FEWEST_STEPS_PER_ORBIT, _MOST_STEPS_PER_ORBIT = 40.0, 1000.0
# 0.1, and room for the swing of the osculating value.
_ECCENTRIC = 0.105
# The truncation error goes as this power of the step.
_ORDER = 12.7


class StepSettings(NamedTuple):
    """For one leg of each lane."""

    turn: PerLane  # of eccentric anomaly in a Störmer sub-step
    fixed_step_applies: Mask
    semimajor_axis: PerLane
    mean_motion: PerLane
    cost_of_phase: PerLane  # the share of the allowance that an error of one radian uses up
    rounding: PerLane  # the share that rounding uses up
    first_step: PerLane  # of Dopri8, s
    relative_tolerance: PerLane  # for one of its steps


def _steps_for_gravity(a: PerLane, e: PerLane, dynamics: Dynamics, strictness: PerLane) -> PerLane:
    """For a third of the allowance. `strictness` is 1 mm over that allowance."""
    body = dynamics.environment.body
    bulge = (abs(body.j2) * body.radius**2 / (a * (1 - e)) + 3e-6 * a) / 6.7e3
    # 1 / r has its poles this far from the real axis of the eccentric anomaly.
    width = rough_log((1 + jnp.sqrt(1 - e**2)) / (e + 1e-30))
    steps = jnp.sqrt(jnp.sqrt(43.0**4 + (156 / width) ** 4))
    margin = 2.1 if any(term.has_higher_harmonics for term in dynamics.environment.terms) else 1.0
    return margin * steps * jnp.clip(rough_power(bulge * strictness, 1 / _ORDER), 0.6, 2.3)


def _steps_for_drag(
    t: PerLane, a: PerLane, e: PerLane, dynamics: Dynamics, strictness: PerLane
) -> PerLane:
    """Enough to resolve the pulse at perigee."""
    body, atmosphere = dynamics.environment.body, dynamics.environment.atmosphere
    if atmosphere is None:
        return jnp.zeros_like(a)
    t = dynamics.environment.time_for_terms(t)
    equator = jnp.array([[1.0], [0.0], [0.0]])
    factors = (atmosphere._factors(t, equator * (a * (1 - e) + up)[None], body) for up in (0, 1e3))
    low, higher = (constant * jnp.sqrt(squared) + 1e-300 for constant, squared in factors)
    # J2 makes even a circular orbit rise and fall.
    scale_heights = (a * e + 15e3) / 1e3 * jnp.log(low / higher)
    strength = abs(dynamics.craft.ballistic) * low / 1.4e-12
    return 31 * jnp.sqrt(abs(scale_heights)) * rough_power(strength * strictness, 1 / _ORDER)


def step_settings(
    t: PerLane,
    state: PositionVelocity,
    dynamics: Dynamics,
    duration: Float[Array, "..."],
    tolerance: Float[Array, ""],
    legs: int = 1,
) -> StepSettings:
    """From the osculating orbit at the start of the leg. Nothing here is differentiated."""
    (position, velocity), dynamics, duration, tolerance = jax.lax.stop_gradient(
        (state, dynamics, duration, tolerance)
    )
    body = dynamics.environment.body
    e, perigee = conic(position, velocity, body.mu)
    bounded = jnp.minimum(e, 0.999)
    a = perigee / (1 - bounded)
    n = keplerian_rate(a, body)
    orbits = duration * n / (2 * np.pi)
    # An error in speed at perigee changes the period most, and shows most at perigee.
    leverage = (1 + bounded) / (1 - bounded)
    in_ten_orbits = tolerance * jnp.where(e < _ECCENTRIC, 1.0, 10.0)
    allowed = in_ten_orbits * jnp.maximum(orbits / 10, 1.0) ** 2

    # Each leg hands its error on to the next.
    needs = a, bounded, dynamics, legs * 1e-3 / in_ten_orbits
    steps = jnp.sqrt(jnp.sqrt(_steps_for_gravity(*needs) ** 4 + _steps_for_drag(t, *needs) ** 4))
    for term in dynamics.environment.terms:
        steps = jnp.maximum(steps, term.steps_per_orbit())
    turn = 2 * np.pi / jnp.clip(steps, _FEWEST_STEPS_PER_ORBIT, _MOST_STEPS_PER_ORBIT)
    if dynamics.thrust is not None:
        # The method looks a dozen steps past each end of a burn, as if the thrust went on.
        turn_rate = jnp.sqrt(dot(dynamics.thrust, dynamics.thrust) / dot(velocity, velocity))
        turn = turn / (1 + 1000 * turn_rate * turn / n)

    rounded_length = 150 * a * rough_power(leverage, 1.35) * orbits * jnp.sqrt(orbits) + 4 * perigee
    return StepSettings(
        turn=turn,
        fixed_step_applies=e < _MAX_FIXED_STEP_ECCENTRICITY,
        semimajor_axis=a,
        mean_motion=n,
        cost_of_phase=a * jnp.sqrt(leverage) / allowed,
        rounding=np.finfo(np.float64).eps * rounded_length / allowed,
        first_step=0.5 * turn * (1 - bounded) / n,
        relative_tolerance=jnp.clip(5e-14 * (tolerance / 1e-3) * (7e6 / a), 1e-16, 1e-9),
    )
