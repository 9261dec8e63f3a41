"""An anomaly midway between the eccentric and the true one.

A burn's effect changes fastest near perigee in the first, and near apogee in the second. In this
phase it is smooth at both, so grids and step lengths are measured in it.

Each anomaly has tan(x/2) = k tan(E/2). For the true one k is √((1 + e)/(1 - e)), and for the phase
it is the root of that, which makes the phase the true anomaly of an eccentricity e/(1 + η).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Scalar
from ..orbits._internal import (
    Nodal,
    eccentric_from_mean,
    eccentric_from_true,
    mean_from_eccentric,
    true_from_eccentric,
)

Values = Float[Array, " count"]


class PhaseClock(NamedTuple):
    """Converts between time and phase. It places grids, and so is never differentiated."""

    e: Scalar
    phase_e: Scalar  # the eccentricity whose true anomaly is the phase
    start: Scalar
    rate: Scalar

    @classmethod
    def of(cls, chief: Nodal, mean_anomaly_rate: Scalar) -> "PhaseClock":
        chief, rate = jax.lax.stop_gradient((chief, mean_anomaly_rate))
        e = jnp.hypot(chief.ex, chief.ey)
        return cls(e, e / (1 + chief.eta), chief.u - jnp.arctan2(chief.ey, chief.ex), rate)

    def _eccentric(self, times: Values) -> Values:
        return jax.vmap(eccentric_from_mean, (0, None))(self.start + self.rate * times, self.e)

    def phases(self, times: Values) -> Values:
        return jax.vmap(true_from_eccentric, (0, None))(self._eccentric(times), self.phase_e)

    def times(self, phases: Values) -> Values:
        mean = jax.vmap(lambda x: mean_from_eccentric(eccentric_from_true(x, self.phase_e), self.e))
        return (mean(phases) - self.start) / self.rate

    def rates(self, times: Values) -> Values:
        cos = jnp.cos(self._eccentric(times))
        return (
            self.rate
            * jnp.sqrt(1 - self.phase_e**2)
            / ((1 - self.phase_e * cos) * (1 - self.e * cos))
        )
