"""The equations of relative motion under any forces (Van der Ha and Mugellesi, Section II).

As everywhere in jaxrel, velocities are seen in a frame that turns about N alone. The paper's frame
also rolls about R at a rate w, so its velocity jumps when the chief's normal thrust switches, and
its Eq 5 needs the rate of that thrust. The change of variable leaves one term in w, and no jump.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._core import Scalar, Vector3, Vector6
from ..orbits._internal import dot

_R, _T, _N = np.eye(3)


class Chief(NamedTuple):
    """`perturbation` is the chief's acceleration other than point-mass gravity, in RTN axes."""

    radius: Scalar
    radial_speed: Scalar
    turn_rate: Scalar
    perturbation: Vector3
    mu: Scalar

    @classmethod
    def at(cls, state: Vector6, perturbation: Vector3, mu: Scalar) -> "Chief":
        squared, momentum = dot(state[:3], state[:3]), jnp.cross(state[:3], state[3:])
        radius, turn_rate = jnp.sqrt(squared), jnp.sqrt(dot(momentum, momentum)) / squared
        return cls(radius, dot(state[:3], state[3:]) / radius, turn_rate, perturbation, mu)

    @property
    def roll_rate(self) -> Scalar:
        return self.perturbation[2] / (self.radius * self.turn_rate)

    def to_dimensionless(self, rtn: Vector6) -> Vector6:
        """[ξ, η, ζ] and their derivatives with respect to ν."""
        position = rtn[:3] / self.radius
        slope = (rtn[3:] - self.radial_speed * position) / (self.radius * self.turn_rate)
        return jnp.concatenate([position, slope])

    def in_metres(self, state: Vector6) -> Vector6:
        velocity = self.radius * self.turn_rate * state[3:] + self.radial_speed * state[:3]
        return jnp.concatenate([self.radius * state[:3], velocity])


def _gravity_ratio_minus_one(position: Vector3) -> Scalar:
    """(r / r_p)³ - 1 for a position in orbit radii, in the form that does not cancel."""
    return jnp.expm1(-1.5 * jnp.log1p(2 * position[0] + dot(position, position)))


def _roll_terms(state: Vector6, roll_rate: Scalar, turn_rate: Scalar) -> Vector6:
    position, velocity = state[:3], state[3:]
    swept = turn_rate * jnp.cross(_T, position) - jnp.cross(_R, velocity)
    return roll_rate * jnp.concatenate([-jnp.cross(_R, position), swept])


def time_rates(rtn: Vector6, difference: Vector3, chief: Chief) -> Vector6:
    """Eq 4 and 5. `difference` is the deputy's perturbation minus the chief's, in `rtn` axes."""
    position, velocity, r, rate = rtn[:3], rtn[3:], chief.radius, chief.turn_rate
    angular_acceleration = (chief.perturbation[1] - 2 * chief.radial_speed * rate) / r
    gravity = (
        -chief.mu / r**3 * (position + (r * _R + position) * _gravity_ratio_minus_one(position / r))
    )
    turning = jnp.cross(_N, 2 * rate * velocity + angular_acceleration * position)
    acceleration = gravity + difference - turning + rate**2 * position * (_R + _T)
    return jnp.concatenate([velocity, acceleration]) + _roll_terms(rtn, chief.roll_rate, rate)


def angle_rates(state: Vector6, difference: Vector3, chief: Chief, *, circular: bool) -> Vector6:
    """Eq 10 to 12, corrected, for a dimensionless state. `circular` is as Eq 15 and 16 assume."""
    position, slope = state[:3], state[3:]
    centripetal = chief.radius * chief.turn_rate**2
    gravity = 1.0 if circular else chief.mu / (chief.radius**2 * centripetal)
    forcing = difference
    if not circular:
        forcing -= chief.perturbation[0] * position + chief.perturbation[1] * (
            slope + jnp.cross(_N, position)
        )
    differential_gravity = (
        gravity * _gravity_ratio_minus_one(position) * (_R + position) + _N * position
    )
    curvature = forcing / centripetal - differential_gravity - 2 * jnp.cross(_N, slope)
    roll = _roll_terms(state, chief.roll_rate / chief.turn_rate, jnp.ones(()))
    return jnp.concatenate([slope, curvature]) + roll
