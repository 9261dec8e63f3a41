"""A coast on the osculating orbit, by Lagrange's f and g in the change of eccentric anomaly."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._core import materialize, sin_cos
from ...orbits._internal import dot, eccentric_longitude
from .._forces._terms import PerLane
from ._stormer import PositionVelocity


class Osculating(NamedTuple):
    state: PositionVelocity
    a: PerLane
    momentum: PerLane  # that of a circular orbit of this size
    e_cos: PerLane  # e times the cosine of the eccentric anomaly
    e_sin: PerLane

    @classmethod
    def of(cls, state: PositionVelocity, mu: Any) -> "Osculating":
        position, velocity = state
        radius = jnp.sqrt(dot(position, position))
        a = materialize(1 / (2 / radius - dot(velocity, velocity) / mu))
        momentum = jnp.sqrt(mu * a)
        return cls(state, a, *materialize((momentum, 1 - radius / a, dot(*state) / momentum)))

    def after_turn(self, anomaly: PerLane) -> tuple[PositionVelocity, PerLane, PerLane]:
        """The state, the radius and the change of mean anomaly."""
        (position, velocity), a, momentum, e_cos, e_sin = self
        (sin, cos), start = sin_cos(anomaly), 1 - e_cos
        now = materialize(1 - e_cos * cos + e_sin * sin)
        f, g = 1 - (1 - cos) / start, (e_sin * (1 - cos) + start * sin) * a**2 / momentum
        f_rate, g_rate = -momentum * sin / (a**2 * now * start), 1 - (1 - cos) / now
        f, g, f_rate, g_rate = (each[None] for each in materialize((f, g, f_rate, g_rate)))
        state = f * position + g * velocity, f_rate * position + g_rate * velocity
        return state, a * now, anomaly + e_sin * (1 - cos) - e_cos * sin

    def after(self, seconds: PerLane) -> PositionVelocity:
        longitude = seconds * self.momentum / self.a**2 - self.e_sin
        return self.after_turn(jax.vmap(eccentric_longitude)(longitude, self.e_cos, -self.e_sin))[0]
