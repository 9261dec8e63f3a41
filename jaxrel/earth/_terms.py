"""The gravity of the turning Earth, the Sun and the Moon, as one term for the truth model."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import materialize, sin_cos
from ..orbits import Body
from ..orbits._internal import dot
from ..truth import Craft
from ..truth._internal import MOON_MU, SUN_MU, AbstractSun, Lanes, PerLane, tide
from ._almanac import Almanac
from ._gravity import AbstractGravityTerm, Gravity, turn_about_z
from ._splines import DailySpline
from ._tides import third_degree_pull


def _apply(matrix: Float[Array, "3 3 lanes"], vector: Lanes) -> Lanes:
    return materialize(dot(matrix.swapaxes(0, 1), jnp.broadcast_to(vector[:, None], matrix.shape)))


def _tilt(vector: Lanes, pole: Float[Array, "2 lanes"]) -> Lanes:
    """Its components in axes whose z has this x and y. Their squares, of 1e-11, are left out."""
    x, y, z = vector
    return jnp.stack([x - pole[0] * z, y - pole[1] * z, z + pole[0] * x + pole[1] * y])


class EarthGravity(AbstractGravityTerm):
    gravity: Gravity
    almanac: DailySpline
    solid_tides: bool = eqx.field(static=True)
    sun: bool = eqx.field(static=True)
    moon: bool = eqx.field(static=True)

    def acceleration(
        self, t: PerLane, position: Lanes, velocity: Lanes, craft: Craft, body: Body
    ) -> Lanes:
        now, gravity = Almanac.at(self.almanac, t), self.gravity
        sine, cosine = materialize(sin_cos(now.angle))

        def to_inertial(spun: Lanes) -> Lanes:
            intermediate = materialize(turn_about_z(spun, -sine, cosine))
            return _apply(now.to_intermediate.swapaxes(0, 1), intermediate)

        spun = materialize(turn_about_z(_apply(now.to_intermediate, position), sine, cosine))
        total = to_inertial(
            materialize(_tilt(gravity.series_pull(_tilt(spun, now.pole)), -now.pole))
        )

        axis = to_inertial(jnp.stack([*now.figure_axis, jnp.ones_like(sine)]))
        bulge = gravity.tilt_bulge(position, axis[0], axis[1])
        if self.solid_tides:
            bulge += _apply(now.quadrupole, position)
            total += third_degree_pull(position, now.moon, jnp.asarray(gravity.radius))
        total += gravity.low_degree_pull(position, body, bulge)
        if self.sun:
            total += tide(position, now.sun, SUN_MU)
        if self.moon:
            total += tide(position, now.moon, MOON_MU)
        return materialize(total)


class TabulatedSun(AbstractSun):
    table: DailySpline

    def position(self, t: PerLane) -> Lanes:
        return self.table.at(t)
