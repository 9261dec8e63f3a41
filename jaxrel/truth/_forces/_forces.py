"""The forces on a spacecraft that is not thrusting."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core import Boxed, Field, Numbers, as_float64, as_shape, require, require_type
from ...maneuvers._internal import Plan
from ...orbits import EARTH, Body
from ._atmosphere import AbstractAtmosphere, StandardAtmosphere, as_atmosphere
from ._terms import (
    AbstractForce,
    AbstractSun,
    AbstractTerm,
    FlownCraft,
    FunctionOfState,
    SeriesSun,
    ThirdBody,
    UserForce,
    Zonals,
)

_J2000, _TT_LESS_UTC = datetime(2000, 1, 1, 12, tzinfo=UTC), 69.184


class Drag(eqx.Module):
    """Atmospheric drag, -ρ B |v| v / 2, with v relative to the air.

    The ballistic coefficient B is Cd A / m, in m²/kg: about 0.01 for a small satellite, and zero
    for no drag. Some texts use its inverse.

    Args:
        atmosphere: The density model: one of jaxrel's, or your own `AbstractAtmosphere`.
        chief_ballistic: The chief's B, m²/kg.
        deputy_ballistic: One B for all deputies, or (N,) with one for each.
    """

    atmosphere: AbstractAtmosphere
    chief_ballistic: Field
    deputy_ballistic: Field

    def __init__(
        self, atmosphere: AbstractAtmosphere, chief_ballistic: Numbers, deputy_ballistic: Numbers
    ) -> None:
        self.atmosphere = as_atmosphere(atmosphere)
        self.chief_ballistic = as_shape(chief_ballistic, "chief_ballistic", ())
        each = as_float64(deputy_ballistic, "deputy_ballistic")
        self.deputy_ballistic = as_shape(each, "deputy_ballistic", each.shape[-1:])
        for name in ("chief_ballistic", "deputy_ballistic"):
            message = f"`{name}` must not be negative. It is Cd A / m, in m²/kg."
            require(np.greater_equal, message, getattr(self, name), 0.0)


class Radiation(eqx.Module):
    """Solar radiation pressure on a sphere, with the Earth's umbra and penumbra.

    Args:
        chief_reflecting: The chief's Cr A / m, in m²/kg: about 0.01 for a small satellite.
        deputy_reflecting: The Cr A / m of every deputy, in m²/kg.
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


def as_epoch(epoch: datetime | Numbers | None) -> Field:
    if epoch is None:
        raise ValueError("The Sun, the Moon and radiation need the date. Pass `epoch`.")
    if isinstance(epoch, datetime):
        if epoch.tzinfo is None:
            raise ValueError("`epoch` has no time zone. Give it tzinfo=datetime.UTC.")
        epoch = (epoch - _J2000).total_seconds() + _TT_LESS_UTC
    return as_shape(epoch, "epoch", (), absolute=True)


class Forces(eqx.Module):
    """The body's point mass and J2, and any further force that is turned on.

    A force that is off costs nothing. Switching one recompiles; changing its values does not.

    Args:
        body: The central body.
        drag: A `Drag`.
        zonals: J3, J4 and so on, unnormalised, such as `truth.EARTH_ZONALS`.
        sun: Include the Sun's gravity. `sun`, `moon` and `radiation` are for Earth orbits only.
        moon: Include the Moon's gravity.
        radiation: A `Radiation`.
        epoch: The date of t = 0, for those three: a `datetime`, or seconds of TT from J2000.
        extra: Your own smooth function `(t, state) -> (3,)`, the inertial acceleration of any craft
            in m/s². It is the short way to write one term.
        terms: Your own `AbstractForce`s.

    Examples:
        >>> drag = truth.Drag(truth.StandardAtmosphere(), 0.010, 0.012)
        >>> forces = truth.Forces(drag=drag, zonals=truth.EARTH_ZONALS)
    """

    body: Body
    drag: Drag | None
    radiation: Radiation | None
    _terms: tuple[AbstractTerm, ...]
    _sun: AbstractSun | None
    _span: Field | None  # the first and last times for which its data hold
    _origin: Field
    _sense: Field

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
        terms: Sequence[AbstractForce] = (),
    ) -> None:
        require_type(body, "body", Body)
        require_type(drag, "drag", Drag, type(None))
        require_type(radiation, "radiation", Radiation, type(None))
        self.body, self.drag, self.radiation = body, drag, radiation
        self._origin, self._sense = as_float64(0.0, "origin"), as_float64(1.0, "sense")
        zonals = as_float64(() if zonals is None else zonals, "zonals")
        zonals = as_shape(zonals, "zonals", (zonals.size,))
        dated = sun or moon or radiation is not None
        if dated or (drag and isinstance(drag.atmosphere, StandardAtmosphere)):
            message = (
                "The Sun, the Moon, radiation and the standard atmosphere are the Earth's. For "
                "another body, write your own terms."
            )
            require(lambda mu: abs(mu / EARTH.mu - 1) < 0.01, message, body.mu)
        built_in: list[AbstractTerm] = [Zonals(zonals)] if zonals.size else []
        pulling = [is_moon for is_moon, is_on in ((False, sun), (True, moon)) if is_on]
        built_in += [ThirdBody(as_epoch(epoch), is_moon) for is_moon in pulling]
        self._terms = (*built_in, *_user_terms(extra, terms))
        self._sun, self._span = radiation and SeriesSun(as_epoch(epoch)), None


def _user_terms(extra: Any, terms: Any) -> list[UserForce]:
    if not isinstance(terms, list | tuple):
        raise TypeError(f"`terms` must be a list of forces, not {type(terms).__name__}.")
    for index, force in enumerate(terms):
        require_type(force, f"terms[{index}]", AbstractForce)
    if not (extra is None or callable(extra)):
        raise TypeError(f"`extra` must be a function of (t, state), not {type(extra).__name__}.")
    forces = terms if extra is None else [*terms, FunctionOfState(extra)]
    return [UserForce(Boxed(force)) for force in forces]


DEFAULT_FORCES = Forces()


def require_one_coefficient(drag: Drag) -> None:
    require_type(drag, "drag", Drag)
    if drag.deputy_ballistic.ndim:
        raise ValueError("`deputy_ballistic` must be one number. Use jax.vmap for many deputies.")


def require_one_deputy(forces: Forces) -> None:
    require_type(forces, "forces", Forces)
    if forces.drag is not None:
        require_one_coefficient(forces.drag)


def require_atmosphere_for(plan: Plan | None, forces: Forces) -> None:
    if plan is not None and plan._actuation().ballistic_changes is not None and forces.drag is None:
        raise ValueError("`DragSwitches` need an atmosphere. Pass truth.Forces(drag=...).")


def with_ballistics(forces: Forces, chief: Any, deputy: Any) -> Forces:
    if forces.drag is None:
        return forces
    return eqx.tree_at(lambda f: f.drag, forces, Drag(forces.drag.atmosphere, chief, deputy))


def alone_under(forces: Forces, role: str) -> Forces:
    """The forces under which any craft flies as the "chief" does, or as the "deputy"."""
    if radiation := forces.radiation:
        own = getattr(radiation, f"{role}_reflecting")
        forces = eqx.tree_at(lambda f: f.radiation, forces, Radiation(own, own))
    ballistic: Any = forces.drag and getattr(forces.drag, f"{role}_ballistic")
    return with_ballistics(forces, forces.drag and ballistic.ravel()[0], ballistic)


def with_model(
    forces: Forces,
    terms: Sequence[AbstractTerm],
    radiation: Radiation | None = None,
    sun: AbstractSun | None = None,
    span: Field | None = None,
) -> Forces:
    """With further terms, and the light of this `sun`, whose data hold within `span` seconds."""
    return eqx.tree_at(
        lambda each: (each._terms, each.radiation, each._sun, each._span),
        forces,
        ((*terms, *forces._terms), radiation, radiation and sun, span),
        is_leaf=lambda node: node is None or node is forces._terms,
    )


def shift_epoch(forces: Forces, t: Any) -> Forces:
    """The forces for a flight that starts `t` seconds later."""
    return eqx.tree_at(lambda each: each._origin, forces, forces._origin + t)


def with_sense(forces: Forces, sense: Any) -> Forces:
    """With a `sense` of -1, the forces on a craft whose time and velocity are reversed."""
    return eqx.tree_at(lambda each: each._sense, forces, sense)


def user_accelerations(forces: Forces, t: Any, state: Any) -> list[Array]:
    """What each of the user's own terms does to a deputy in this state."""
    state, craft = jnp.asarray(state)[:, None], craft_of(forces, False, 1)
    at = jnp.full(1, t), state[:3], state[3:], craft, forces.body
    return [term.acceleration(*at)[:, 0] for term in forces._terms if isinstance(term, UserForce)]


def craft_of(
    forces: Forces, is_chief: bool, count: int, ballistic: Any = None, path: Any = None
) -> FlownCraft:
    """For `count` lanes of chiefs or of deputies. A `ballistic` replaces that in the forces."""
    role = "chief" if is_chief else "deputy"
    if forces.drag is not None and ballistic is None:
        ballistic = getattr(forces.drag, f"{role}_ballistic")
    reflecting = forces.radiation and getattr(forces.radiation, f"{role}_reflecting")
    craft = FlownCraft(np.bool_(is_chief), ballistic, reflecting, path)
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count,)), craft)
