"""Forces as terms: each adds its acceleration to that of the point mass and J2."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import Boxed, Field, Numbers, Scalar, Vector3, as_shape
from ...orbits import Body
from ...orbits._internal import dot
from ._atmosphere import AbstractAtmosphere
from ._sky import MOON_MU, SUN_MU, moon_position, sun_position, tide

# One column, or lane, per spacecraft: with that axis last, XLA vectorises across the fleet.
Lanes = Float[Array, "3 lanes"]
PerLane = Float[Array, " lanes"]

EARTH_ZONALS = (-2.5324105e-6, -1.6198976e-6, -2.2775359e-7, 5.4066658e-7)
"""The Earth's J3 to J6 by EGM2008, unnormalised, for the `zonals` of `Forces`."""

# Integers, so as to keep the precision of what they multiply.
_X, _Y, _POLE = np.eye(3, dtype=np.int8)[:, :, None]


class Craft(eqx.Module):
    """The properties of the spacecraft on which a force acts.

    Attributes:
        is_chief: True for the chief, and false for a deputy or a law's coasting target.
        ballistic: Its Cd A / m in m²/kg, as any plan or error has made it. `None` with no `Drag`.
        reflecting: Its Cr A / m in m²/kg. `None` with no `Radiation`.
    """

    is_chief: Any
    ballistic: Any
    reflecting: Any


class Light(NamedTuple):
    """The share of full sunlight that is held constant between two edges of a shadow."""

    share: PerLane
    true_until: PerLane  # the time up to which that is the true share


class FlownCraft(Craft):
    """With what only the engine needs to know."""

    path: Any = None  # the nominal flight, among those of a table, near which it flies
    light: Light | None = None  # with none, the share is worked out at each evaluation


class AbstractForce(eqx.Module):
    """A force of your own, for the `terms` of `Forces`. Subclass it and write `acceleration`.

    Its parameters are fields of any shape, and `jax.grad` can differentiate with respect to them.

    Examples:
        >>> class Leak(truth.AbstractForce):
        ...     push: jax.Array
        ...     def acceleration(self, t, position, velocity, craft):
        ...         return jnp.where(craft.is_chief, 0.0, self.push * jnp.exp(-t / 3000))
        >>> forces = truth.Forces(terms=[Leak(jnp.array([0, 0, 1e-6]))])
    """

    @abc.abstractmethod
    def acceleration(
        self, t: Scalar, position: Vector3, velocity: Vector3, craft: Craft
    ) -> Numbers:
        """(3,) inertial, m/s², of one craft at `t` seconds from t = 0. It must be smooth.

        `position` and `velocity` are inertial, in m and m/s. The integrator also asks for times up
        to a third of an orbit outside the flight.
        """

    def steps_per_orbit(self) -> Numbers:
        """The fewest steps per orbit that resolve the force: about 15 for each of its cycles.

        A force that the steps do not resolve is flown by the slower, adaptive solver.
        """
        return 0.0


class AbstractTerm(eqx.Module):
    """A force, written for many lanes at once."""

    # Whether it depends on time and position alone, and costs more than a table of it would.
    is_costly_field: ClassVar[bool] = False
    # Whether it is a field with only a few steps to a wave, which `steps_per_orbit` must vouch for.
    has_short_waves: ClassVar[bool] = False

    @abc.abstractmethod
    def acceleration(
        self, t: PerLane, position: Lanes, velocity: Lanes, craft: Craft, body: Body
    ) -> Lanes: ...

    def steps_per_orbit(self, a: PerLane, e: PerLane, strictness: PerLane, body: Body) -> Any:
        """For an error of a third of a millimetre in ten orbits, over `strictness`."""
        return 0.0


class AbstractSun(eqx.Module):
    """Where the light comes from."""

    @abc.abstractmethod
    def position(self, t: PerLane) -> Lanes: ...


class UserForce(AbstractTerm):
    force: Boxed

    def acceleration(
        self, t: PerLane, position: Lanes, velocity: Lanes, craft: Craft, body: Body
    ) -> Lanes:
        def of_one(*arguments: Any) -> Array:
            found = self.force.unbox().acceleration(*arguments)
            return jnp.asarray(as_shape(found, "acceleration(...)", (3,)))

        told = Craft(craft.is_chief, craft.ballistic, craft.reflecting)
        return jax.vmap(of_one, -1, -1)(t, position, velocity, told)

    def steps_per_orbit(self, a: PerLane, e: PerLane, strictness: PerLane, body: Body) -> Any:
        return as_shape(self.force.unbox().steps_per_orbit(), "steps_per_orbit()", ())


class FunctionOfState(AbstractForce):
    """The `extra` of `Forces`."""

    function: Callable[..., Any]

    def acceleration(self, t: Scalar, position: Vector3, velocity: Vector3, craft: Craft) -> Field:
        found = self.function(t, jnp.concatenate([position, velocity]))
        return as_shape(found, "extra(t, state)", (3,))


def drag_acceleration(
    t: Any,
    position: Lanes,
    velocity: Lanes,
    ballistic: PerLane,
    atmosphere: AbstractAtmosphere,
    body: Body,
) -> Lanes:
    return drag_in_air(position, velocity, ballistic, atmosphere._factors(t, position, body), body)


def drag_in_air(
    position: Lanes, velocity: Lanes, ballistic: PerLane, factors: tuple[Any, Array], body: Body
) -> Lanes:
    """`factors` give the density, as those of an `AbstractAtmosphere` do."""
    airspeed = velocity + body.rotation_rate * (_X * position[1:2] - _Y * position[:1])
    density, thinning_squared = factors
    # One root serves density and speed, which lets XLA fuse them. The floor keeps its derivative
    # finite in a vacuum, and for a geostationary craft at rest in the air.
    floor = 1e-100 if position.dtype == np.float64 else 1e-30
    flux = density * jnp.sqrt(thinning_squared * dot(airspeed, airspeed) + floor)
    return (-0.5 * ballistic * flux)[None] * airspeed


class Zonals(AbstractTerm):
    """From J3 up, by the recurrences of the Legendre polynomials and of their derivatives."""

    coefficients: Field

    def acceleration(
        self, t: PerLane, position: Lanes, velocity: Lanes, craft: Craft, body: Body
    ) -> Lanes:
        inverse = jax.lax.rsqrt(dot(position, position))
        sine, ratio = position[2] * inverse, body.radius * inverse
        values, slopes = [1.0, sine], [0.0, 1.0]
        for n in range(2, len(self.coefficients) + 4):
            values.append(((2 * n - 1) * sine * values[-1] - (n - 1) * values[-2]) / n)
            slopes.append(n * values[-2] + sine * slopes[-1])
        sizes = {n: body.mu * inverse**2 * j * ratio**n for n, j in enumerate(self.coefficients, 3)}
        outward = sum(size * slopes[n + 1] for n, size in sizes.items()) * inverse
        poleward = sum(size * slopes[n] for n, size in sizes.items()) + 0 * inverse
        return outward[None] * position - poleward[None] * _POLE


class SeriesSun(AbstractSun):
    epoch: Field  # seconds of TT from J2000 to t = 0

    def position(self, t: PerLane) -> Lanes:
        return sun_position(self.epoch + t)


class ThirdBody(AbstractTerm):
    """The tide of the Sun or the Moon."""

    epoch: Field
    is_moon: bool = eqx.field(static=True)
    is_costly_field: ClassVar[bool] = True

    def acceleration(
        self, t: PerLane, position: Lanes, velocity: Lanes, craft: Craft, body: Body
    ) -> Lanes:
        place, mu = (moon_position, MOON_MU) if self.is_moon else (sun_position, SUN_MU)
        return tide(position, place(self.epoch + t), mu)
