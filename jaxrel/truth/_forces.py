"""The forces on a spacecraft that is not thrusting."""

from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Field, Numbers, as_float64, as_shape, require, require_type
from ..maneuvers import DragSwitches
from ..orbits import EARTH, Body
from ..orbits._frame import dot
from ._atmosphere import Atmosphere, ExponentialAtmosphere, StandardAtmosphere, density_factors
from ._perturbations import OwnForce, Perturbations

# One column, or lane, per spacecraft: with that axis last, XLA vectorises across the fleet.
Lanes = Float[Array, "3 lanes"]

# Integers, so as to keep the precision of what they multiply.
_X, _Y, _POLE = np.eye(3, dtype=np.int8)[:, :, None]
_J2000, _TT_LESS_UTC = datetime(2000, 1, 1, 12, tzinfo=UTC), 69.184


class Drag(eqx.Module):
    """Atmospheric drag, -ρ B |v| v / 2, with v relative to the air.

    The ballistic coefficient B is Cd A / m, in m²/kg: about 0.01 for a small satellite, and zero
    for no drag. Some texts use its inverse.

    Args:
        atmosphere: The density model.
        chief_ballistic: The chief's B, m²/kg.
        deputy_ballistic: One B for all deputies, or (N,) with one for each.
    """

    atmosphere: Atmosphere
    chief_ballistic: Field
    deputy_ballistic: Field

    def __init__(
        self, atmosphere: Atmosphere, chief_ballistic: Numbers, deputy_ballistic: Numbers
    ) -> None:
        require_type(atmosphere, "atmosphere", ExponentialAtmosphere, StandardAtmosphere)
        self.atmosphere = atmosphere
        self.chief_ballistic = as_shape(chief_ballistic, "chief_ballistic", ())
        each = as_float64(deputy_ballistic, "deputy_ballistic")
        self.deputy_ballistic = as_shape(each, "deputy_ballistic", each.shape[-1:])
        for name in ("chief_ballistic", "deputy_ballistic"):
            message = f"`{name}` must not be negative. It is Cd A / m, in m²/kg."
            require(np.greater_equal, message, getattr(self, name), 0.0)


class Radiation(eqx.Module):
    """The pressure of sunlight on a sphere, in the Earth's shadow too, with its penumbra.

    Args:
        chief_reflecting: The chief's Cr A / m, in m²/kg: about 0.01 for a small satellite.
        deputy_reflecting: The same for every deputy.
    """

    chief_reflecting: Field
    deputy_reflecting: Field

    def __init__(self, chief_reflecting: Numbers, deputy_reflecting: Numbers) -> None:
        self.chief_reflecting = as_shape(chief_reflecting, "chief_reflecting", ())
        self.deputy_reflecting = as_shape(deputy_reflecting, "deputy_reflecting", ())
        message = "A craft's Cr A / m must not be negative."
        require(
            lambda a, b: (a >= 0) & (b >= 0), message, self.chief_reflecting, self.deputy_reflecting
        )


def _as_epoch(epoch: datetime | Numbers | None) -> Field:
    if epoch is None:
        raise ValueError("The Sun, the Moon and radiation need the date. Pass `epoch`.")
    if isinstance(epoch, datetime):
        if epoch.tzinfo is None:
            raise ValueError("`epoch` has no time zone. Give it tzinfo=datetime.UTC.")
        epoch = (epoch - _J2000).total_seconds() + _TT_LESS_UTC
    return as_shape(epoch, "epoch", (), absolute=True)


class Forces(eqx.Module):
    """The body's point mass and J2, and any further force that is turned on.

    A force that is off costs nothing. Switching one recompiles; changing its numbers does not.

    Args:
        body: The central body.
        drag: A `Drag`.
        zonals: J3, J4 and so on, unnormalised, such as `truth.EARTH_ZONALS`.
        sun: The Sun's pull. This, the Moon's and `radiation` are for orbits of the Earth.
        moon: The Moon's pull.
        radiation: A `Radiation`.
        epoch: When t = 0 is, for those three: a `datetime`, or seconds of TT from J2000.
        extra: Your own smooth function `(t, state) -> (3,)`, the inertial acceleration of any craft
            in m/s². Make it an `eqx.Module` to differentiate its numbers, of which it may hold 64.

    Examples:
        >>> drag = truth.Drag(truth.StandardAtmosphere(), 0.010, 0.012)
        >>> forces = truth.Forces(drag=drag, zonals=truth.EARTH_ZONALS)
    """

    body: Body
    drag: Drag | None
    radiation: Radiation | None
    _others: Perturbations | None

    def __init__(
        self,
        body: Body = EARTH,
        *,
        drag: Drag | None = None,
        zonals: Numbers | None = None,
        sun: bool = False,
        moon: bool = False,
        radiation: Radiation | None = None,
        epoch: datetime | Numbers | None = None,
        extra: Callable[..., Any] | None = None,
    ) -> None:
        require_type(body, "body", Body)
        require_type(drag, "drag", Drag, type(None))
        require_type(radiation, "radiation", Radiation, type(None))
        self.body, self.drag, self.radiation, self._others = body, drag, radiation, None
        zonals = as_float64(() if zonals is None else zonals, "zonals")
        zonals = as_shape(zonals, "zonals", (zonals.size,))
        dated = sun or moon or radiation is not None
        if dated or (drag and isinstance(drag.atmosphere, StandardAtmosphere)):
            message = (
                "The Sun, the Moon, radiation and the standard atmosphere are the Earth's. For "
                "another body, use `extra`."
            )
            require(lambda mu: abs(mu / EARTH.mu - 1) < 0.01, message, body.mu)
        if dated or zonals.size or extra is not None:
            self._others = Perturbations(
                tuple(zonals[k, ...] for k in range(zonals.size)),
                _as_epoch(epoch) if dated else None,
                None if extra is None else OwnForce(extra),
                as_shape(0.0, "elapsed", ()),
                bool(sun),
                bool(moon),
            )


DEFAULT_FORCES = Forces()


def require_one_coefficient(drag: Drag) -> None:
    require_type(drag, "drag", Drag)
    if drag.deputy_ballistic.ndim:
        raise ValueError("`deputy_ballistic` must be one number. Use jax.vmap for many deputies.")


def require_one_deputy(forces: Forces) -> None:
    require_type(forces, "forces", Forces)
    if forces.drag is not None:
        require_one_coefficient(forces.drag)


def require_air_for(plan: Any, forces: Forces) -> None:
    if isinstance(plan, DragSwitches) and forces.drag is None:
        raise ValueError("`DragSwitches` need an atmosphere. Pass truth.Forces(drag=...).")


def with_ballistics(forces: Forces, chief: Any, deputy: Any) -> Forces:
    if forces.drag is None:
        return forces
    return eqx.tree_at(lambda f: f.drag, forces, Drag(forces.drag.atmosphere, chief, deputy))


def chiefs_only(forces: Forces) -> Forces:
    """The forces under which a deputy flies as the chief does."""
    if light := forces.radiation:
        forces = eqx.tree_at(
            lambda f: f.radiation, forces, Radiation(*[light.chief_reflecting] * 2)
        )
    return with_ballistics(forces, *[forces.drag and forces.drag.chief_ballistic] * 2)


def later(forces: Forces, t: Any) -> Forces:
    """For a flight that starts at this time."""
    if forces._others is None:
        return forces
    return eqx.tree_at(lambda f: f._others.elapsed, forces, forces._others.elapsed + t)


def reflecting_of(forces: Forces) -> Float[Array, "2"] | None:
    """The chief's and the deputy's."""
    light = forces.radiation
    return light and jnp.stack([light.chief_reflecting, light.deputy_reflecting])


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
    air: Atmosphere,
    body: Body,
) -> Lanes:
    airspeed = velocity + body.rotation_rate * (_X * position[1:2] - _Y * position[:1])
    density, thinning_squared = density_factors(air, position, body)
    # One root serves density and speed, which lets XLA fuse them. The floor keeps its derivative
    # finite in a vacuum, and for a geostationary craft at rest in the air.
    floor = 1e-100 if position.dtype == np.float64 else 1e-30
    flux = density * jnp.sqrt(thinning_squared * dot(airspeed, airspeed) + floor)
    return (-0.5 * ballistic * flux)[None] * airspeed
