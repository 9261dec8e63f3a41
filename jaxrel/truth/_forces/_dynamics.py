"""The acceleration of spacecraft: gravity to J2, the terms of the forces, and thrust."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core import Field, materialize
from ...orbits import Body
from ...orbits._internal import dot
from ._atmosphere import AbstractAtmosphere, span_of
from ._forces import Forces
from ._sky import Discs, light_pressure
from ._table import CostlyValues, ForceTable
from ._terms import (
    AbstractSun,
    AbstractTerm,
    FlownCraft,
    Lanes,
    PerLane,
    drag_acceleration,
    drag_in_air,
)


class Environment(NamedTuple):
    """What all spacecraft share.

    The integrators only run forward from zero. The terms see the time `origin + sense * t`, so a
    `sense` of -1, with the velocities reversed, flies backward.
    """

    body: Body
    terms: tuple[AbstractTerm, ...] = ()
    atmosphere: AbstractAtmosphere | None = None
    sun: AbstractSun | None = None  # if its light presses
    origin: Field | None = None  # `None` if the point mass and J2 are all
    sense: Any = None
    spans: tuple[Field, ...] = ()  # the first and last times of each set of data
    table: ForceTable | None = None  # stands in for all that is costly

    @classmethod
    def of(cls, forces: Forces) -> "Environment":
        atmosphere = forces.drag and forces.drag.atmosphere
        if not (forces._terms or atmosphere or forces._sun):
            return cls(forces.body)
        spans = [each for each in (forces._span, span_of(atmosphere)) if each is not None]
        parts = forces._terms, atmosphere, forces._sun, forces._origin, forces._sense
        return cls(forces.body, *parts, tuple(spans))

    def time_for_terms(self, t: Any) -> Any:
        return self.origin + self.sense * t

    @property
    def is_j2_only(self) -> bool:
        """Whether no force acts but the point mass and J2, so that nothing depends on time."""
        return self.origin is None

    @property
    def has_costly_air(self) -> bool:
        return self.atmosphere is not None and self.atmosphere._is_costly

    @property
    def is_costly(self) -> bool:
        """Whether a table would be quicker."""
        return self.has_costly_air or bool(self.sun or self.costly_terms)

    @property
    def costly_terms(self) -> tuple[AbstractTerm, ...]:
        return tuple(term for term in self.terms if term.is_costly_field)

    @property
    def cheap_terms(self) -> tuple[AbstractTerm, ...]:
        return tuple(term for term in self.terms if not term.is_costly_field)

    @property
    def has_short_waves(self) -> bool:
        return any(term.has_short_waves for term in self.terms)

    def costly_parts(self) -> tuple:
        air = self.atmosphere if self.has_costly_air else None
        return self.body, self.costly_terms, air, self.sun

    def without_costly_parts(self) -> "Environment":
        air = None if self.has_costly_air else self.atmosphere
        return self._replace(terms=self.cheap_terms, atmosphere=air, sun=None)

    def costly_values(self, t: PerLane, position: Lanes, craft: FlownCraft) -> CostlyValues:
        """From the table if there is one. `t` is the terms' own time."""
        if self.table is not None:
            return self.table.look_up(t, position, craft.path)
        at = t, position, 0 * position, craft, self.body
        pulls = [term.acceleration(*at) for term in self.costly_terms]
        air = self.atmosphere if self.has_costly_air else None
        return CostlyValues(
            add_up(pulls, position) if pulls else None,
            air and air._factors(t, position, self.body),
            self.sun and self.sun.position(t),
        )


def cheap_forces(forces: Forces) -> Forces:
    """`Environment.without_costly_parts`, for a caller of `propagate`."""
    cheap = Environment.of(forces).without_costly_parts()
    return eqx.tree_at(
        lambda each: (each._terms, each.drag, each.radiation, each._sun, each._span),
        forces,
        (cheap.terms, cheap.atmosphere and forces.drag, None, None, None),
        is_leaf=lambda node: node is None or node is forces._terms,
    )


class Dynamics(NamedTuple):
    """The forces on one spacecraft of each lane, during one leg. `thrust` is in its RTN axes."""

    environment: Environment
    craft: FlownCraft
    thrust: Lanes | None

    @property
    def is_conservative(self) -> bool:
        """Whether the energy, with J2's potential, is constant."""
        return self.environment.is_j2_only and self.thrust is None

    def acceleration(self, t: Any, position: Lanes, velocity: Lanes) -> Lanes:
        total = gravity(position, self.environment.body)
        if self.is_conservative:
            return total
        pairs = zip(total, self.perturbation(t, position, velocity), strict=True)
        return jnp.stack([pull + push for pull, push in pairs])

    def perturbation(self, t: Any, position: Lanes, velocity: Lanes) -> Lanes:
        """All but the point mass and J2."""
        return add_up(self.perturbations(t, position, velocity), position)

    @property
    def has_non_field_forces(self) -> bool:
        """Whether any perturbation acts other than the costly gravity fields."""
        others = self.environment.atmosphere, self.environment.sun, self.thrust
        return bool(self.environment.cheap_terms) or any(each is not None for each in others)

    def perturbations(self, t: Any, position: Lanes, velocity: Lanes) -> list[Lanes]:
        """The summands of `perturbation`. That of any costly fields is the first."""
        environment, parts = self.environment, []
        if not environment.is_j2_only:
            t = jnp.broadcast_to(environment.time_for_terms(t), position.shape[1:])
            true_velocity = environment.sense * velocity
            costly = environment.costly_values(t, position, self.craft)
            parts += self.costly_accelerations(costly, position, true_velocity)
            at = t, position, true_velocity, self.craft, environment.body
            parts += [term.acceleration(*at) for term in environment.cheap_terms]
            if (air := environment.atmosphere) is not None and costly.air is None:
                drag = t, position, true_velocity, self.craft.ballistic, air, environment.body
                parts.append(drag_acceleration(*drag))
        if self.thrust is not None:
            parts.append(rtn_to_inertial(self.thrust, position, velocity))
        return parts

    def costly_accelerations(
        self, costly: CostlyValues, position: Lanes, velocity: Lanes
    ) -> list[Lanes]:
        """Those of the costly fields, of drag in a costly atmosphere, and of radiation."""
        craft, body = self.craft, self.environment.body
        parts = [] if costly.pull is None else [costly.pull]
        if costly.air is not None:
            parts.append(drag_in_air(position, velocity, craft.ballistic, costly.air, body))
        if costly.sun is not None:
            lit = craft.light.share if craft.light else sunlit_share(position, costly.sun, body)
            parts.append(light_pressure(position, costly.sun, lit * craft.reflecting))
        return parts


def add_up(parts: list[Lanes], like: Lanes) -> Lanes:
    return sum(parts[1:], parts[0]) if parts else 0 * like


def sunlit_share(position: Lanes, sun: Lanes, body: Body) -> PerLane:
    return Discs.seen_from(position, sun, body.radius).sunlit_share


def gravity(position: Float[Array, "3 *lanes"], body: Body) -> Float[Array, "3 *lanes"]:
    x, y, z = position
    inverse = materialize(jax.lax.rsqrt(dot(position, position)))
    inverse2 = inverse * inverse
    central = -body.mu * inverse * inverse2
    oblate = (1.5 * body.j2 * body.radius**2) * inverse2
    equatorial = materialize(central * (1 + oblate * (1 - 5 * z**2 * inverse2)))
    return jnp.stack([equatorial * x, equatorial * y, (equatorial + 2 * central * oblate) * z])


def gravity_gradient_times(vector: Lanes, position: Lanes, mu: Any) -> Lanes:
    """The gradient of the point mass's pull, times a vector."""
    inverse = jax.lax.rsqrt(dot(position, position))
    along = 3 * dot(position, vector) * inverse**2
    return (mu * inverse**3)[None] * (along[None] * position - vector)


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
