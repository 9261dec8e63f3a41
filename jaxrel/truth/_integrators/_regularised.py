"""The equations of motion in Kustaanheimo and Stiefel's variables, with a time element.

The position is quadratic in four numbers u: with α = u0 + i u1 and β = u2 + i u3, it is
x + i y = 2 α β and z = |α|² - |β|². In the time s, where dt = r ds, a Keplerian u is a harmonic
oscillator that turns once in two orbits. So steps are long, and crowd at perigee by themselves.

With H minus the energy, W the radius times J2's potential, and P any other acceleration:

    u'' = -H u / 2 - ∇W / 4 + r L(u)ᵀ P / 2,    H' = -2 u'·L(u)ᵀ P
    t = (μ s - r' + r'(0)) / 2 H(0) + lag,      lag' = (W + r x·P - 2 (H - H(0)) r) / 2 H(0)

Time comes from that identity, since the integral of r would drift with any error in the size of u.

The variables are those of Kustaanheimo and Stiefel, "Perturbation theory of Kepler motion based on
spinor regularization", Journal für die reine und angewandte Mathematik 218 (1965). The use of the
total energy and of a time element follows Stiefel and Scheifele, "Linear and Regular Celestial
Mechanics" (1971). With J2 counted in the energy, H is constant unless another force acts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core import materialize
from ...orbits import Body
from ...orbits._internal import dot
from .._forces._dynamics import Dynamics, add_up
from .._forces._terms import Lanes, PerLane
from ._stormer import PositionVelocity

Spinor = Float[Array, "4 lanes"]
# The solver's velocity has four rows for u', then one for the lag and one for the change in H.
# Under a field of short waves a last row has the part of that change that the other forces make,
# so that their error can be estimated apart.
LAG, ENERGY, OTHER_ENERGY = 4, 5, 6


def _inner(a: Array, b: Array) -> PerLane:
    first, second, third, fourth = a[:LAG] * b[:LAG]
    return first + second + third + fourth


def _materialize_rows(rows: Array) -> Array:
    return jnp.stack(materialize(list(rows)))


def _product(u: Array, w: Array) -> Lanes:
    """L(u) w, which is the position for w = u."""
    (u0, u1, u2, u3), (w0, w1, w2, w3) = u, w[:LAG]
    return jnp.stack(
        [
            u0 * w2 - u1 * w3 + u2 * w0 - u3 * w1,
            u0 * w3 + u1 * w2 + u2 * w1 + u3 * w0,
            u0 * w0 + u1 * w1 - u2 * w2 - u3 * w3,
        ]
    )


def _transposed_product(u: Array, vector: Lanes) -> Spinor:
    """L(u)ᵀ vector."""
    (u0, u1, u2, u3), (x, y, z) = u, vector
    return jnp.stack(
        [
            x * u2 + y * u3 + z * u0,
            y * u2 - x * u3 + z * u1,
            x * u0 + y * u1 - z * u2,
            y * u0 - x * u1 - z * u3,
        ]
    )


def _spinor(position: Lanes) -> Spinor:
    """A u for this position. Of the many, it is that in which the larger of α and β is real."""
    x, y, z = position
    north = z >= 0
    larger = jnp.sqrt((jnp.sqrt(dot(position, position)) + jnp.where(north, z, -z)) / 2)
    real, smaller = jnp.stack([larger, 0 * larger]), jnp.stack([x, y]) * (0.5 / larger)[None]
    return jnp.where(
        north[None], jnp.concatenate([real, smaller]), jnp.concatenate([smaller, real])
    )


def _oblateness(u: Array, body: Body) -> tuple[PerLane, PerLane, PerLane]:
    """W, and the factors c and d for which -∇W / 4 is (c + d) α and (c - d) β."""
    inverse = 1 / _inner(u, u)
    sine = (u[0] * u[0] + u[1] * u[1] - u[2] * u[2] - u[3] * u[3]) * inverse
    inverse, sine = materialize((inverse, sine))
    size = (body.mu * body.j2 * body.radius**2 / 2) * (inverse * inverse)
    return size * (3 * sine**2 - 1), size * inverse * (6 * sine**2 - 1), -3 * size * inverse * sine


def minus_energy_of(state: PositionVelocity, body: Body) -> PerLane:
    """H, with J2's potential."""
    u, velocity = _spinor(state[0]), state[1]
    return (body.mu - _oblateness(u, body)[0]) / _inner(u, u) - dot(velocity, velocity) / 2


def _kinetic_energy(y: PositionVelocity, unit: PerLane) -> PerLane:
    return 2 * _inner(y[1], y[1]) / (_inner(y[0], y[0]) * unit**2)


class Regularised(NamedTuple):
    """One leg of a fleet's flight. In each lane, s is the solver's time times `unit`."""

    dynamics: Dynamics
    start: PerLane
    unit: PerLane
    minus_energy: PerLane  # H at the start
    half_inverse_energy: PerLane  # 1 / 2 H
    r_dot_v: PerLane  # r' at the start

    @classmethod
    def of(
        cls, state: PositionVelocity, dynamics: Dynamics, start: PerLane, turn: PerLane
    ) -> tuple["Regularised", PositionVelocity]:
        """The equations and their first state, with `turn` of eccentric anomaly in a unit."""
        (position, velocity), body = state, dynamics.environment.body
        u = _spinor(position)
        minus_energy = minus_energy_of(state, body)
        unit = jax.lax.stop_gradient(turn * jax.lax.rsqrt(2 * minus_energy))
        tracks_others = dynamics.environment.has_short_waves and dynamics.has_non_field_forces
        padding = [(0, 1 if dynamics.is_conservative else 2 + tracks_others), (0, 0)]
        y = u, jnp.pad(_transposed_product(u, velocity) * (unit / 2)[None], padding)
        return cls(
            dynamics, start, unit, minus_energy, 0.5 / minus_energy, dot(position, velocity)
        ), y

    def _minus_energy(self, y: PositionVelocity) -> PerLane:
        return self.minus_energy if len(y[1]) == ENERGY else self.minus_energy + y[1][ENERGY]

    def elapsed(self, count: Any, y: PositionVelocity) -> PerLane:
        """Seconds into the leg."""
        mu, r_dot_v = self.dynamics.environment.body.mu, _inner(*y) * (2 / self.unit)
        keplerian = (mu * self.unit * count - (r_dot_v - self.r_dot_v)) * self.half_inverse_energy
        return keplerian + y[1][LAG]

    def clock(self, count: Any, y: PositionVelocity) -> tuple[PerLane, PerLane, PerLane]:
        """`elapsed`, and its first two derivatives in the solver's time."""
        return self.elapsed(count, y), self.unit * _inner(y[0], y[0]), 2 * self.unit * _inner(*y)

    def radius_and_rates(self, y: PositionVelocity) -> tuple[PerLane, PerLane, PerLane]:
        """The radius, r·v and v²."""
        return _inner(y[0], y[0]), _inner(*y) * (2 / self.unit), 2 * _kinetic_energy(y, self.unit)

    def _velocity(self, y: PositionVelocity) -> Lanes:
        scale = 2 / self.unit * (1 / _inner(y[0], y[0]))
        return jnp.stack([row * scale for row in _product(*y)])

    def state(self, y: PositionVelocity) -> PositionVelocity:
        """The inertial state. Its speed is scaled to match H, so that the next leg drifts less."""
        u, body = y[0], self.dynamics.environment.body
        velocity = self._velocity(y)
        kinetic = (body.mu - _oblateness(u, body)[0]) / _inner(u, u) - self._minus_energy(y)
        return _product(u, u), velocity * (0.5 + kinetic / dot(velocity, velocity))[None]

    def keplerian_guess(self, y: PositionVelocity, counts: Array) -> PositionVelocity:
        """The states of the unperturbed oscillator at these nearby times, on a new first axis."""
        counts, (u, rates) = counts[:, None, None], y
        minus_frequency_squared = -(self.minus_energy * self.unit**2 / 2)[None]
        x = minus_frequency_squared[None] * counts**2
        # Taylor series of cos θ and sin θ / θ, in x = -θ².
        cos, sinc = 1 + x / 2 * (1 + x / 12 * (1 + x / 30)), 1 + x / 6 * (1 + x / 20 * (1 + x / 42))
        cos, sin = materialize((cos, counts * sinc))
        u_rates = cos * rates[None, :LAG] + sin * (minus_frequency_squared * u)[None]
        return (
            cos * u[None] + sin * rates[None, :LAG],
            jnp.pad(u_rates, [(0, 0), (0, len(rates) - LAG), (0, 0)]),
        )

    def rates(self, count: Any, y: PositionVelocity, _: None) -> PositionVelocity:
        u, unit = y[0], self.unit
        potential, shared, opposite = _oblateness(u, self.dynamics.environment.body)
        shared = shared - self._minus_energy(y) / 2
        north, south = materialize((unit**2 * (shared + opposite), unit**2 * (shared - opposite)))
        conservative = [north * u[0], north * u[1], south * u[2], south * u[3]]
        if self.dynamics.is_conservative:
            return y[1][:LAG], jnp.stack(
                materialize([*conservative, unit * self.half_inverse_energy * potential])
            )

        t, radius = self.start + self.elapsed(count, y), _inner(u, u)
        position, velocity = _product(u, u), self._velocity(y)
        position, velocity = _materialize_rows(position), _materialize_rows(velocity)
        parts, other_work = self.dynamics.perturbations(t, position, velocity), []
        if len(y[1]) > OTHER_ENERGY:
            parts = [parts[0], _materialize_rows(add_up(parts[1:], position))]
            other_work = [-unit * radius * dot(velocity, parts[1])]
        perturbation = add_up(parts, position)
        perturbation = _materialize_rows(_transposed_product(u, _materialize_rows(perturbation)))
        lag = (
            unit
            * self.half_inverse_energy
            * (potential + radius * (_inner(u, perturbation) - 2 * y[1][ENERGY]))
        )
        total = [
            own + unit**2 * radius / 2 * extra
            for own, extra in zip(conservative, perturbation, strict=True)
        ]
        work = -2 * _inner(y[1], perturbation)
        return y[1][:LAG], jnp.stack(materialize([*total, lag, work, *other_work]))
