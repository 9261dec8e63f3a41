"""Gauss's variational equations for `roe` (Chernick and D'Amico, Eq 2)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Numbers, Scalar, Vector3, Vector6, as_vectors, broadcasting, require_type
from ..orbits import EARTH, Body
from ..orbits._internal import Nodal, as_elements, nodal_from_elements, propagate_secular
from ..relative._internal import deputy_orbit, require_regular, roe_between
from ._modified import roe_control


def _apply_burn(orbit: Nodal, delta_v: Vector3, body: Body) -> Nodal:
    """The orbit after a small burn, whose effect is its `roe` from the orbit before."""
    return deputy_orbit(orbit, roe_control(orbit, body) @ delta_v)


def _rates(
    chief: Vector6, roe: Vector6, acceleration: Vector3, chief_acceleration: Vector3, body: Body
) -> Vector6:
    chief_orbit = nodal_from_elements(chief)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), chief_orbit, deputy_orbit(chief_orbit, roe))

    def roe_at(t: Scalar) -> Vector6:
        moved = jax.vmap(
            lambda orbit, push: propagate_secular(_apply_burn(orbit, push * t, body), t, body)
        )
        later = moved(both, jnp.stack([chief_acceleration, acceleration]))
        return roe_between(*(Nodal(*(each[k] for each in later)) for k in (0, 1)))

    return jax.jvp(roe_at, (jnp.zeros(()),), (jnp.ones(()),))[1]


_RATES = broadcasting(_rates, "(6),(6),(3),(3)->(6)")


def roe_rates(
    chief: Numbers,
    roe: Numbers,
    acceleration: Numbers,
    body: Body = EARTH,
    *,
    chief_acceleration: Numbers = (0.0, 0.0, 0.0),
) -> Float[Array, "... 6"]:
    """The rate of mean `roe` under secular J2 and any further acceleration.

    This is Eq 2 of Chernick and D'Amico, not linearised in `roe`. Without J2 the rates are exact.
    With it, the effect of an acceleration is off by a fraction of the order of J2.

    Args:
        chief: The chief's mean classical elements now, m and rad.
        roe: Mean `[δa, δλ, δex, δey, δix, δiy]` times the chief's a, m.
        acceleration: The deputy's acceleration, in its own RTN frame, m/s².
        body: The central body.
        chief_acceleration: The chief's acceleration, in its own RTN frame, m/s².

    Returns:
        The rate of each element of `roe`, m/s.

    Examples:
        >>> chief = [7000e3, 0, 1.7, 0, 0, 0]
        >>> round(float(models.roe_rates(chief, [0] * 6, [0, 1e-5, 0])[0]), 4)
        0.0186
    """
    require_type(body, "body", Body)
    rates = _RATES(
        as_elements(chief, "chief", body),
        as_vectors(roe, "roe", 6),
        as_vectors(acceleration, "acceleration", 3),
        as_vectors(chief_acceleration, "chief_acceleration", 3),
        body,
    )
    return require_regular(rates)
