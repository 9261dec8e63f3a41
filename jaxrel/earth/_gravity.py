"""What a gravity field adds to the point mass and J2 that the integrators already apply."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core import Field, as_count, as_float64, materialize, require, require_type, sin_cos
from ..orbits import Body
from ..orbits._internal import dot
from ..truth import Craft
from ..truth._internal import AbstractTerm, Lanes, PerLane
from ._field import GravityField, require_concrete
from ._harmonics import MAX_DEGREE, Harmonics, harmonic_pull, tabulate_harmonics
from ._steps import steps_for_field


class Gravity(eqx.Module):
    """A field cut at some degree. Its two large terms are kept out of the series."""

    mu: Field
    radius: Field
    central: Field  # mu C00
    oblateness: Field  # mu R² J2
    harmonics: Harmonics
    amplitudes: Field

    def __init__(self, field: GravityField, degree: int, body: Body) -> None:
        require_type(field, "field", GravityField)
        require_concrete(field)
        degree = as_count(degree, "degree", 2)
        if degree > (most := min(field.degree, MAX_DEGREE)):
            reason = "the field holds" if most == field.degree else "jaxrel sums"
            raise ValueError(f"`degree` is {degree}, but {reason} no more than {most}. Lower it.")
        require(
            lambda mu, radius: (abs(field.mu / mu - 1) < 0.01) & (0.5 < field.radius / radius < 2),
            f"The field, with mu = {field.mu:.6g} m³/s² and a radius of {field.radius:.6g} m, is "
            "not this body's. Check its units, or pass its own body to `body_forces`.",
            body.mu,
            body.radius,
        )
        series = np.asarray(field.cosines - 1j * field.sines)[: degree + 1, : degree + 1]
        self.mu, self.radius = mu, radius = field.mu, field.radius
        self.central = as_float64(mu * field.cosines[0, 0], "mu")
        self.oblateness = as_float64(-(5**0.5) * mu * radius**2 * field.cosines[2, 0], "J2")
        series[0, 0] = series[2, 0] = 0
        self.harmonics = tabulate_harmonics(series)
        self.amplitudes = np.linalg.norm(series, axis=1)

    def series_pull(self, fixed_position: Lanes) -> Lanes:
        """In the body's axes."""
        pull = harmonic_pull(self.harmonics, materialize(fixed_position / self.radius))
        return self.mu / self.radius**2 * pull

    def low_degree_pull(self, position: Lanes, body: Body, bulge: Any = 0.0) -> Lanes:
        """The field's point mass and J2 less the body's, with a further potential r·bulge / r⁵.

        `bulge` is a symmetric matrix with no trace, times the position.
        """
        excess = self.oblateness - body.mu * body.radius**2 * body.j2
        bulge = materialize(bulge + excess * (np.array([[0.5], [0.5], [-1.0]]) * position))
        inverse = materialize(jax.lax.rsqrt(dot(position, position)))
        inward = self.central - body.mu + 5 * dot(position, bulge) * inverse**4
        return (2 * inverse**5)[None] * bulge - materialize(inward * inverse**3)[None] * position

    def tilt_bulge(self, position: Lanes, x: PerLane, y: PerLane) -> Lanes:
        """For J2 about the axis with this x and y, less J2 about z."""
        across = x**2 + y**2
        drop = -across / (1 + jnp.sqrt(1 - across))
        gained = x * position[0] + y * position[1] + drop * position[2]
        height = position[2] + gained
        return -1.5 * self.oblateness * jnp.stack([height * x, height * y, height * drop + gained])


def turn_about_z(vector: Lanes, sine: PerLane, cosine: PerLane) -> Lanes:
    """Its components in axes that are turned by the angle."""
    x, y, z = vector
    return jnp.stack([cosine * x + sine * y, cosine * y - sine * x, z])


class AbstractGravityTerm(AbstractTerm):
    gravity: eqx.AbstractVar[Gravity]
    is_costly_field: ClassVar[bool] = True
    has_short_waves: ClassVar[bool] = True

    def steps_per_orbit(self, a: PerLane, e: PerLane, strictness: PerLane, body: Body) -> Any:
        return steps_for_field(self.gravity.amplitudes, self.gravity.radius, a, e, strictness)


class SpinningGravity(AbstractGravityTerm):
    """That of a body which turns evenly about z."""

    gravity: Gravity
    prime_meridian: Field

    def acceleration(
        self, t: PerLane, position: Lanes, velocity: Lanes, craft: Craft, body: Body
    ) -> Lanes:
        sine, cosine = materialize(sin_cos(self.prime_meridian + body.rotation_rate * t))
        pull = self.gravity.series_pull(turn_about_z(position, sine, cosine))
        return turn_about_z(pull, -sine, cosine) + self.gravity.low_degree_pull(position, body)
