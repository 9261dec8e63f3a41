"""What `tolerance` promises, and the settings of each solver that keep the promise.

The allowance is the position error that `tolerance` permits in a flight. Each constant is marked as
fitted, derived or chosen. `python -m benchmarks.step_constants` measures the fitted ones again, and
`python -m benchmarks.truth_accuracy` checks the promise itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import rough_log, rough_power
from ...orbits._internal import conic, dot, keplerian_rate
from .._engine._batching import Mask
from .._forces._dynamics import Dynamics
from .._forces._terms import PerLane
from ._stormer import PositionVelocity

# Chosen. The fitted constants are for this allowance over ten orbits, m.
_REFERENCE_ALLOWANCE = 1e-3
# Chosen. Above this, equal steps sized for perigee are so many that their rounding errors matter.
_MAX_FIXED_STEP_ECCENTRICITY = 0.86
# Chosen. Far fewer steps are unstable, and far more are slower than Dopri8.
_FEWEST_STEPS_PER_ORBIT, _MOST_STEPS_PER_ORBIT = 40.0, 1000.0
# Fitted. The allowance grows at e = 0.1, and J2 moves the osculating e by a few times J2.
_ECCENTRIC = 0.105

# Fitted. The truncation error goes as this power of the step. The formal order is 12.
_ORDER = 12.7
# Fitted. The steps an orbit that keep a low circular orbit to a third of the reference allowance.
_CIRCULAR_STEPS = 43.0
# Fitted. The steps that an eccentric orbit needs, times the distance of the poles of 1 / r.
_ECCENTRIC_STEPS = 156.0
# Derived. The error is in proportion to the displacement that J2 causes, J2 R² / r. This is its
# value 200 km above the Earth, m.
_REFERENCE_DISPLACEMENT = 6.7e3
# Fitted. With no J2, the error is that of a displacement of this fraction of the semimajor axis.
_KEPLERIAN_DISPLACEMENT = 3e-6
# Fitted. Forces with higher harmonics than J2's, such as J3 to J6, take this many times the steps.
_HIGHER_HARMONICS_FACTOR = 2.1
# Chosen. The power law is trusted to change the steps by these factors, or the error by 0.002 to
# 40,000. Beyond them the error estimate of the flight decides.
_LEAST_STEP_FACTOR, _MOST_STEP_FACTOR = 0.6, 2.3

# Fitted. The steps an orbit for drag, over the root of a e in scale heights.
_DRAG_STEPS = 31.0
# Derived. The density at perigee times Cd A / m to which that fit is scaled, 1/m. It is that of
# 7e-11 kg/m³, as at 250 km, and 0.02 m²/kg.
_REFERENCE_DRAG = 1.4e-12
# Fitted. Under J2 the radius can vary by more than the osculating a e, so this is added to it, m.
_RADIUS_VARIATION = 15e3

# Chosen. Thrust may turn the velocity by at most the inverse of this in a sub-step, in radians.
_STEPS_PER_RADIAN_OF_THRUST = 1000.0

# Fitted. Rounding costs eps a times this factor, times (1 + e) / (1 - e) to this power, times the
# orbits to the power 3/2. The last is the law of Brouwer, "On the accumulation of errors in
# numerical integration", Astronomical Journal 46 (1937).
_ROUNDING_FACTOR, _ROUNDING_POWER = 150.0, 1.35
# Chosen. The shortest flight still rounds its position, by this many times eps times the perigee.
_LEAST_ROUNDING = 4.0

# Fitted. The relative error of a Dopri8 step that keeps the reference allowance, at this semimajor
# axis in metres.
_DOPRI8_TOLERANCE, _DOPRI8_SEMIMAJOR_AXIS = 5e-14, 7e6
# Chosen. A tighter tolerance is lost in rounding, and the fit is not trusted for a looser one.
_TIGHTEST_DOPRI8_TOLERANCE, _LOOSEST_DOPRI8_TOLERANCE = 1e-16, 1e-9


class StepSettings(NamedTuple):
    """How the solvers are to fly one leg of each lane."""

    turn: PerLane  # the eccentric anomaly that one Störmer sub-step covers, rad
    fixed_step_applies: Mask
    semimajor_axis: PerLane
    mean_motion: PerLane
    cost_of_phase: PerLane  # the share of the allowance that an error of one radian uses up
    rounding: PerLane  # the share of the allowance that rounding uses up
    first_step: PerLane  # of Dopri8, s
    relative_tolerance: PerLane  # the relative error allowed in one step of Dopri8


def _smooth_maximum(first: PerLane | float, second: PerLane) -> PerLane:
    return jnp.sqrt(jnp.sqrt(first**4 + second**4))


def _steps_for_gravity(a: PerLane, e: PerLane, dynamics: Dynamics, strictness: PerLane) -> PerLane:
    """The steps an orbit at which gravity's truncation error is a third of the allowance.

    `strictness` is the reference allowance over this leg's.
    """
    body = dynamics.environment.body
    displacement = abs(body.j2) * body.radius**2 / (a * (1 - e)) + _KEPLERIAN_DISPLACEMENT * a
    # r = a (1 - e cos E) is zero at E = ±i arcosh(1 / e). A polynomial follows 1 / r only over a
    # span in proportion to the distance of those poles.
    pole_distance = rough_log((1 + jnp.sqrt(1 - e**2)) / (e + 1e-30))
    steps = _smooth_maximum(_CIRCULAR_STEPS, _ECCENTRIC_STEPS / pole_distance)
    if dynamics.environment.terms or dynamics.environment.sun is not None:
        steps = _HIGHER_HARMONICS_FACTOR * steps
    factor = rough_power(displacement / _REFERENCE_DISPLACEMENT * strictness, 1 / _ORDER)
    return steps * jnp.clip(factor, _LEAST_STEP_FACTOR, _MOST_STEP_FACTOR)


def _steps_for_drag(
    t: PerLane, a: PerLane, e: PerLane, dynamics: Dynamics, strictness: PerLane
) -> PerLane:
    """The steps an orbit that resolve the pulse of drag at perigee.

    With scale height H, the density goes as exp(-a e (1 - cos E) / H). Near perigee that is a
    Gaussian in E of width √(H / a e), so the steps go as √(a e / H).
    """
    body, atmosphere = dynamics.environment.body, dynamics.environment.atmosphere
    if atmosphere is None:
        return jnp.zeros_like(a)
    t = dynamics.environment.time_for_terms(t)
    equator = jnp.array([[1.0], [0.0], [0.0]])
    factors = (atmosphere._factors(t, equator * (a * (1 - e) + up)[None], body) for up in (0, 1e3))
    low, higher = (constant * jnp.sqrt(squared) + 1e-300 for constant, squared in factors)
    # The densities are 1 km apart, so the logarithm of their ratio is 1 km over H.
    scale_heights = (a * e + _RADIUS_VARIATION) / 1e3 * jnp.log(low / higher)
    strength = abs(dynamics.craft.ballistic) * low / _REFERENCE_DRAG
    factor = rough_power(strength * strictness, 1 / _ORDER)
    return _DRAG_STEPS * jnp.sqrt(abs(scale_heights)) * factor


def step_settings(
    t: PerLane,
    state: PositionVelocity,
    dynamics: Dynamics,
    duration: Float[Array, "..."],
    tolerance: Float[Array, ""],
    legs: int = 1,
) -> StepSettings:
    """The settings for the osculating orbit at the start of a leg. They have no derivative."""
    (position, velocity), dynamics, duration, tolerance = jax.lax.stop_gradient(
        (state, dynamics, duration, tolerance)
    )
    body = dynamics.environment.body
    e, perigee = conic(position, velocity, body.mu)
    capped_e = jnp.minimum(e, 0.999)
    a = perigee / (1 - capped_e)
    n = keplerian_rate(a, body)
    orbits = duration * n / (2 * np.pi)
    # The ratio of the speeds at perigee and apogee. Its root is the speed at perigee over n a,
    # and so turns an error in mean anomaly into the largest error in position.
    speed_ratio = (1 + capped_e) / (1 - capped_e)
    in_ten_orbits = tolerance * jnp.where(e < _ECCENTRIC, 1.0, 10.0)
    allowed = in_ten_orbits * jnp.maximum(orbits / 10, 1.0) ** 2

    # The errors of the legs add up, so each gets an equal part of the allowance.
    needs = a, capped_e, dynamics, legs * _REFERENCE_ALLOWANCE / in_ten_orbits
    steps = _smooth_maximum(_steps_for_gravity(*needs), _steps_for_drag(t, *needs))
    fields, others = dynamics.environment.costly_terms, dynamics.environment.cheap_terms
    for term in others:
        steps = jnp.maximum(steps, term.steps_per_orbit(a, capped_e, needs[-1], body))
    steps = jnp.clip(steps, _FEWEST_STEPS_PER_ORBIT, _MOST_STEPS_PER_ORBIT)
    for term in fields:
        # Its errors at the ends of legs, and at the edges of eclipses, add up at random.
        ends = legs + (0.0 if dynamics.environment.sun is None else 2.0) * orbits
        strictness = jnp.sqrt(ends) * _REFERENCE_ALLOWANCE / in_ten_orbits
        steps = jnp.maximum(steps, term.steps_per_orbit(a, capped_e, strictness, body))
    turn = 2 * np.pi / steps
    if dynamics.thrust is not None:
        # The method looks a dozen steps past each end of a burn, as if the thrust went on.
        turn_rate = jnp.sqrt(dot(dynamics.thrust, dynamics.thrust) / dot(velocity, velocity))
        turn = turn / (1 + _STEPS_PER_RADIAN_OF_THRUST * turn_rate * turn / n)

    in_one_orbit = _ROUNDING_FACTOR * a * rough_power(speed_ratio, _ROUNDING_POWER)
    rounded_length = in_one_orbit * orbits * jnp.sqrt(orbits) + _LEAST_ROUNDING * perigee
    relative = _DOPRI8_TOLERANCE * (tolerance / _REFERENCE_ALLOWANCE) * (_DOPRI8_SEMIMAJOR_AXIS / a)
    return StepSettings(
        turn=turn,
        fixed_step_applies=e < _MAX_FIXED_STEP_ECCENTRICITY,
        semimajor_axis=a,
        mean_motion=n,
        cost_of_phase=a * jnp.sqrt(speed_ratio) / allowed,
        rounding=np.finfo(np.float64).eps * rounded_length / allowed,
        first_step=0.5 * turn * (1 - capped_e) / n,
        relative_tolerance=jnp.clip(
            relative, _TIGHTEST_DOPRI8_TOLERANCE, _LOOSEST_DOPRI8_TOLERANCE
        ),
    )
