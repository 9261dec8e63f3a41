"""One cheap step under J2 and thrust, for a leg so short that its error is known beforehand.

The method is Albrecht's Runge-Kutta-Nyström method of order six. It takes five evaluations to
Dopri8's thirteen, and needs neither an error estimate nor step settings.
`python -m benchmarks.simulator bound` checks the bound on its error.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from ..._core import Field, materialize
from ...orbits._internal import conic, dot
from .._engine._batching import Mask
from .._forces._dynamics import Dynamics
from .._forces._terms import PerLane
from ._stormer import PositionVelocity

# Each row gives a stage, and the last the end: the share of the step, then the weights of the
# earlier accelerations in its position, and in its velocity. Albrecht's stages have no velocity,
# which only the direction of thrust needs. These are derived, to make that part of order four.
_STAGES = (
    (1 / 4, (1 / 32,), (1 / 4,)),
    (1 / 2, (-1 / 24, 1 / 6), (-2 / 3, 7 / 6)),
    (3 / 4, (3 / 32, 1 / 8, 1 / 16), (31 / 96, -7 / 48, 55 / 96)),
    (1.0, (0, 3 / 7, -1 / 14, 1 / 7), (0, 2 / 3, -1 / 3, 2 / 3)),
    (1.0, (7 / 90, 24 / 90, 6 / 90, 8 / 90, 0), (7 / 90, 32 / 90, 12 / 90, 32 / 90, 7 / 90)),
)

# Fitted. Ten orbits of steps that each turn by θ at perigee err by at most this times a θ⁶, for
# θ up to the widest turn, e up to the largest, and J2 up to the largest.
_TRUNCATION, _WIDEST_TURN, _LARGEST_ECCENTRICITY, _LARGEST_J2 = 0.2, 0.05, 0.75, 0.002
# Derived from the rounding law of `_accuracy`. Ten such orbits round by at most this times a.
_ROUNDING = 1.5e-12
# Chosen. Thrust may turn the velocity by this many radians in a step. It then moves the craft by
# far less than this share of the body's radius, which the perigee must clear.
_THRUST_TURN, _CLEARANCE = 1e-4, 1e-3


def is_short(dynamics: Dynamics, state: PositionVelocity, size: PerLane, tolerance: Field) -> Mask:
    """Whether a flight of such steps errs by under a third of the tolerance. NaN gives false."""
    body = dynamics.environment.body
    e, perigee = materialize(conic(*state, body.mu))
    turn_squared = size**2 * body.mu * (1 + e) / perigee**3
    error_over_a = 3 * _TRUNCATION * turn_squared**3 + _ROUNDING
    short = (error_over_a * perigee <= tolerance * (1 - e)) & (turn_squared <= _WIDEST_TURN**2)
    short &= (e <= _LARGEST_ECCENTRICITY) & (abs(body.j2) <= _LARGEST_J2)
    if dynamics.thrust is not None:
        apogee_speed_squared = body.mu * (1 - e) ** 2 / (perigee * (1 + e))
        push_squared = dot(dynamics.thrust, dynamics.thrust) * size**2
        short &= push_squared <= _THRUST_TURN**2 * apogee_speed_squared
    return short & (perigee > (1 + _CLEARANCE) * body.radius)


def short_step(dynamics: Dynamics, state: PositionVelocity, size: PerLane) -> PositionVelocity:
    """The forces must not depend on time."""
    pulls, parts = [], list(enumerate(zip(*state, strict=True)))

    def weighted(weights: tuple, axis: int) -> Array:
        terms = (w * pull[axis] for w, pull in zip(weights, pulls, strict=True) if w)
        return functools.reduce(jnp.add, terms)

    for node, twice, once in _STAGES:
        # An array for each component, since XLA vectorises those best.
        pulls.append(materialize(list(dynamics.acceleration(0.0, *state))))
        position = [r + size * (node * v + size * weighted(twice, k)) for k, (r, v) in parts]
        velocity = [v + size * weighted(once, k) for k, (_, v) in parts]
        state = jnp.stack(materialize(position)), jnp.stack(materialize(velocity))
    return state
