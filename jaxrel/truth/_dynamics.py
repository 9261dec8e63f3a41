"""The acceleration of spacecraft: gravity to J2, the terms of the forces, and thrust."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._core import Field, materialize
from ..orbits import Body
from ..orbits._internal import dot
from ._atmosphere import AbstractAtmosphere
from ._forces import Forces
from ._terms import AbstractTerm, AtmosphericDrag, Craft, Lanes


class Environment(NamedTuple):
    """What all spacecraft share.

    The integrators only run forward from zero. The terms see the time `origin + sense * t`, so a
    `sense` of -1, with the velocities reversed, flies backward.
    """

    body: Body
    terms: tuple[AbstractTerm, ...]
    origin: Field | None
    sense: Any

    @classmethod
    def of(cls, forces: Forces) -> "Environment":
        drag = () if forces.drag is None else (AtmosphericDrag(forces.drag.atmosphere),)
        terms = forces._terms + drag
        return cls(
            forces.body, terms, *((forces._origin, forces._sense) if terms else (None, None))
        )

    @property
    def atmosphere(self) -> AbstractAtmosphere | None:
        found = [term.atmosphere for term in self.terms if isinstance(term, AtmosphericDrag)]
        return found[0] if found else None

    def time_for_terms(self, t: Any) -> Any:
        return self.origin + self.sense * t


class Dynamics(NamedTuple):
    """The forces on one spacecraft of each lane, during one leg. `thrust` is in its RTN axes."""

    environment: Environment
    craft: Craft
    thrust: Lanes | None

    @property
    def is_conservative(self) -> bool:
        """Whether the point mass and J2 are all."""
        return not self.environment.terms and self.thrust is None

    def acceleration(self, t: Any, position: Lanes, velocity: Lanes) -> Lanes:
        total = _gravity(position, self.environment.body)
        if self.is_conservative:
            return total
        pairs = zip(total, self.perturbation(t, position, velocity), strict=True)
        return jnp.stack([pull + push for pull, push in pairs])

    def perturbation(self, t: Any, position: Lanes, velocity: Lanes) -> Lanes:
        """All but the point mass and J2."""
        environment, parts = self.environment, []
        if environment.terms:
            t = jnp.broadcast_to(environment.time_for_terms(t), position.shape[1:])
            at = t, position, environment.sense * velocity, self.craft, environment.body
            parts += [term.acceleration(*at) for term in environment.terms]
        if self.thrust is not None:
            parts.append(rtn_to_inertial(self.thrust, position, velocity))
        return sum(parts[1:], parts[0])


def _gravity(position: Lanes, body: Body) -> Lanes:
    x, y, z = position
    inverse = materialize(jax.lax.rsqrt(dot(position, position)))
    inverse2 = inverse * inverse
    central = -body.mu * inverse * inverse2
    oblate = (1.5 * body.j2 * body.radius**2) * inverse2
    equatorial = materialize(central * (1 + oblate * (1 - 5 * z**2 * inverse2)))
    return jnp.stack([equatorial * x, equatorial * y, (equatorial + 2 * central * oblate) * z])


def rtn_to_inertial(vector: Lanes, position: Lanes, velocity: Lanes) -> Lanes:
    """As a sum of r, v and r × v, which takes half the arithmetic of building the axes."""
    (x, y, z), (u, v, w), (radial, along, normal) = position, velocity, vector
    momentum, squared = (y * w - z * v, z * u - x * w, x * v - y * u), dot(position, position)
    per_radius, per_momentum = materialize(
        (jax.lax.rsqrt(squared), jax.lax.rsqrt(sum(each * each for each in momentum)))
    )
    of_position, of_velocity = materialize(
        (
            per_radius * (radial - along * per_momentum * dot(position, velocity)),
            along * per_momentum * squared * per_radius,
        )
    )
    rows = zip(position, velocity, momentum, strict=True)
    return jnp.stack(
        [of_position * r + of_velocity * s + normal * per_momentum * h for r, s, h in rows]
    )
