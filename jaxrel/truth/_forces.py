"""The forces on a spacecraft that is not thrusting."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Field, Numbers, as_float64, as_positive, as_shape, require, require_type
from ..maneuvers import DragSwitches
from ..orbits import EARTH, Body
from ..orbits._frame import dot

# One column, or lane, per spacecraft: with that axis last, XLA vectorises across the fleet.
Lanes = Float[Array, "3 lanes"]

_POLE = np.array([[0.0], [0.0], [1.0]])
_X, _Y = np.array([[1.0], [0.0], [0.0]]), np.array([[0.0], [1.0], [0.0]])


class ExponentialAtmosphere(eqx.Module):
    """Density that falls by e every `scale_height` above a sphere of the body's radius.

    One exponential fits within a scale height or two of `altitude`, so choose that near the orbit
    (near perigee, if it is eccentric). The air turns with the body.

    Args:
        density: kg/m³ at `altitude`.
        altitude: Reference altitude, m.
        scale_height: m.
    """

    density: Field
    altitude: Field
    scale_height: Field

    def __init__(self, density: Numbers, altitude: Numbers, scale_height: Numbers) -> None:
        self.density = as_shape(density, "density", ())
        self.altitude = as_shape(altitude, "altitude", ())
        self.scale_height = as_positive(scale_height, "scale_height", "metres")
        require(np.greater_equal, "`density` must not be negative.", self.density, 0.0)


class Drag(eqx.Module):
    """Atmospheric drag, -ρ B |v| v / 2, with v relative to the air.

    The ballistic coefficient B is Cd A / m, in m²/kg: about 0.01 for a small satellite, and zero
    for no drag. Some texts use its inverse.

    Args:
        atmosphere: The density model.
        chief_ballistic: The chief's B.
        deputy_ballistic: One B for all deputies, or (N,) with one for each.
    """

    atmosphere: ExponentialAtmosphere
    chief_ballistic: Field
    deputy_ballistic: Field

    def __init__(
        self, atmosphere: ExponentialAtmosphere, chief_ballistic: Numbers, deputy_ballistic: Numbers
    ) -> None:
        require_type(atmosphere, "atmosphere", ExponentialAtmosphere)
        self.atmosphere = atmosphere
        self.chief_ballistic = as_shape(chief_ballistic, "chief_ballistic", ())
        each = as_float64(deputy_ballistic, "deputy_ballistic")
        self.deputy_ballistic = as_shape(each, "deputy_ballistic", each.shape[-1:])
        for name in ("chief_ballistic", "deputy_ballistic"):
            message = f"`{name}` must not be negative. It is Cd A / m, in m²/kg."
            require(np.greater_equal, message, getattr(self, name), 0.0)


class Forces(eqx.Module):
    """The body's point mass and J2, and any further force that is not `None`.

    Switching a force on or off recompiles; changing its numbers does not.

    Example:
        >>> air = truth.ExponentialAtmosphere(density=7e-13, altitude=500e3, scale_height=64e3)
        >>> drag = truth.Drag(air, chief_ballistic=0.010, deputy_ballistic=0.012)
        >>> forces = truth.Forces(drag=drag)
    """

    body: Body
    drag: Drag | None

    def __init__(self, body: Body = EARTH, *, drag: Drag | None = None) -> None:
        require_type(body, "body", Body)
        require_type(drag, "drag", Drag, type(None))
        self.body = body
        self.drag = drag


def require_one_deputy(forces: Forces) -> None:
    require_type(forces, "forces", Forces)
    if forces.drag is not None and forces.drag.deputy_ballistic.ndim:
        raise ValueError("`deputy_ballistic` must be one number. Use jax.vmap for many deputies.")


def require_air_for(plan: Any, forces: Forces) -> None:
    if isinstance(plan, DragSwitches) and forces.drag is None:
        raise ValueError("`DragSwitches` need an atmosphere. Pass truth.Forces(drag=...).")


def chiefs_only(forces: Forces) -> Forces:
    """The forces under which a deputy flies as the chief does."""
    if (air := forces.drag) is None:
        return forces
    return Forces(forces.body, drag=Drag(air.atmosphere, air.chief_ballistic, air.chief_ballistic))


def gravity(position: Lanes, body: Body) -> Lanes:
    inverse = jax.lax.rsqrt(dot(position, position))
    inverse2 = inverse * inverse
    central = -body.mu * inverse * inverse2
    oblate = (1.5 * body.j2 * body.radius**2) * inverse2
    equatorial = central * (1 + oblate * (1 - 5 * position[2] ** 2 * inverse2))
    return (equatorial[None] + (2 * central * oblate)[None] * _POLE) * position


def drag(
    position: Lanes,
    velocity: Lanes,
    ballistic: Float[Array, " lanes"],
    air: ExponentialAtmosphere,
    body: Body,
) -> Lanes:
    airspeed = velocity + body.rotation_rate * (_X * position[1:2] - _Y * position[:1])
    height = jnp.sqrt(dot(position, position)) - (body.radius + air.altitude)
    thinning_squared = jnp.exp(height * (-2 / air.scale_height))
    # One root serves density and speed, which lets XLA fuse them. The floor keeps its derivative
    # finite in a vacuum, and for a geostationary craft at rest in the air.
    flux = air.density * jnp.sqrt(thinning_squared * dot(airspeed, airspeed) + 1e-100)
    return (-0.5 * ballistic * flux)[None] * airspeed
