"""Relative orbital elements: Chernick and D'Amico's Eq 4, times the chief's semi-major axis."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import (
    Numbers,
    Scalar,
    Vector6,
    as_vectors,
    broadcasting,
    require_finite_rows,
    require_type,
    sin_cos,
    with_fused_checks,
    wrap,
)
from ..orbits import EARTH, Body
from ..orbits._internal import (
    Nodal,
    as_elements,
    as_states,
    elements_from_nodal,
    is_state,
    mean_from_osculating,
    nodal_from_elements,
    nodal_from_state,
    osculating_from_mean,
    state_from_nodal,
)

# The sine of inclination below which a chief has no node.
EQUATORIAL = 1e-12
_SINGULAR = (
    "`roe` is singular for an equatorial chief. Use `state_to_rtn` there, and plan with "
    'coordinates="equinoctial".'
)
_NO_ELLIPSE = "No ellipse has this `roe`, which must be in metres. "


def nonzero_sine(i: Scalar) -> Scalar:
    """sin i, kept above zero so that a zero δiy divided by it stays zero."""
    return jnp.maximum(jnp.sin(i), EQUATORIAL)


def roe_between(chief: Nodal, deputy: Nodal) -> Vector6:
    """NaN for an equatorial chief unless both share a node: δiy could not hold the difference."""
    d_raan, (sin, cos) = wrap(deputy.raan - chief.raan), sin_cos(chief.i)
    differences = [
        deputy.a / chief.a - 1,
        wrap(deputy.u - chief.u) + d_raan * cos,
        deputy.ex - chief.ex,
        deputy.ey - chief.ey,
        deputy.i - chief.i,
        d_raan * sin,
    ]
    lost = (sin < EQUATORIAL) & (jnp.abs(d_raan) > EQUATORIAL)
    return jnp.where(lost, jnp.nan, chief.a * jnp.stack(differences))


def deputy_orbit(chief: Nodal, roe: Vector6) -> Nodal:
    """NaN where no ellipse has this `roe`."""
    _, d_lambda, d_ex, d_ey, d_ix, d_iy = roe / chief.a
    d_raan = d_iy / nonzero_sine(chief.i)
    deputy = Nodal(
        chief.a + roe[0],
        chief.ex + d_ex,
        chief.ey + d_ey,
        chief.i + d_ix,
        chief.raan + d_raan,
        chief.u + d_lambda - d_raan * jnp.cos(chief.i),
    )
    exists = (
        (jnp.abs(d_raan) <= np.pi)
        & (jnp.sin(deputy.i) > -EQUATORIAL)
        & (deputy.a > 0)
        & (deputy.eta > 0)
    )
    return Nodal(*(jnp.where(exists, element, jnp.nan) for element in deputy))


def mean_orbit(state: Vector6, body: Body) -> Nodal:
    return nodal_from_state(mean_from_osculating(state, body), body)


def state_from_roe(chief: Vector6, roe: Vector6, body: Body) -> Vector6:
    mean = state_from_nodal(deputy_orbit(nodal_from_elements(chief), roe), body)
    return osculating_from_mean(mean, body)


def roe_from_states(chief_state: Vector6, deputy_state: Vector6, body: Body) -> Vector6:
    return roe_between(mean_orbit(chief_state, body), mean_orbit(deputy_state, body))


def _roe_from_elements(chief: Vector6, deputy: Vector6) -> Vector6:
    return roe_between(nodal_from_elements(chief), nodal_from_elements(deputy))


def _elements_from_roe(chief: Vector6, roe: Vector6) -> Vector6:
    return elements_from_nodal(deputy_orbit(nodal_from_elements(chief), roe), chief)


_FROM_ELEMENTS = broadcasting(_roe_from_elements, "(6),(6)->(6)")
_TO_ELEMENTS = broadcasting(_elements_from_roe, "(6),(6)->(6)")
_FROM_STATES = broadcasting(roe_from_states, "(6),(6)->(6)")
_FROM_MANY_STATES = with_fused_checks(
    roe_from_states, lambda chief, deputy, body: is_state(chief, body) & is_state(deputy, body), 2
)
_TO_STATE = broadcasting(state_from_roe, "(6),(6)->(6)")


def require_regular(result: Array, cause: str = "") -> Array:
    require_finite_rows(result, cause + _SINGULAR)
    return result


def elements_to_roe(chief: Numbers, deputy: Numbers) -> Float[Array, "... 6"]:
    """Relative orbital elements from two sets of classical ones (Chernick and D'Amico, Eq 4).

    Mean elements give mean `roe`, and osculating ones osculating `roe`. It is singular for an
    equatorial chief.

    Args:
        chief: The chief's `[a, e, i, raan, argp, mean_anomaly]`, m and rad.
        deputy: The deputy's classical elements, m and rad.

    Returns:
        `[δa, δλ, δex, δey, δix, δiy]` times the chief's a, m.

    Examples:
        >>> chief, deputy = [7000e3, 0, 1.7, 0, 0, 0], [7000e3 + 30, 0, 1.7, 0, 0, -1e-3]
        >>> relative.elements_to_roe(chief, deputy)[:2].round(6).tolist()
        [30.0, -7000.0]
    """
    chief, deputy = as_elements(chief, "chief", None), as_elements(deputy, "deputy", None)
    return require_regular(_FROM_ELEMENTS(chief, deputy))


def roe_to_elements(chief: Numbers, roe: Numbers) -> Float[Array, "... 6"]:
    """The inverse of `elements_to_roe`.

    For a circular deputy, e and argp have no derivative: differentiate `roe_to_state` instead.

    Args:
        chief: The chief's `[a, e, i, raan, argp, mean_anomaly]`, m and rad.
        roe: `[δa, δλ, δex, δey, δix, δiy]` times the chief's a, m.

    Returns:
        The deputy's classical elements, with angles in the same revolution as the chief's.
    """
    elements = _TO_ELEMENTS(as_elements(chief, "chief", None), as_vectors(roe, "roe", 6))
    return require_regular(elements, _NO_ELLIPSE)


def roe_to_state(chief: Numbers, roe: Numbers, body: Body = EARTH) -> Float[Array, "... 6"]:
    """The deputy's true state from mean `roe`, as in Chernick and D'Amico's Fig 5.

    A zero `roe` gives the chief's own osculating state. The map is smooth at e = 0.

    Args:
        chief: The chief's mean `[a, e, i, raan, argp, mean_anomaly]`, m and rad.
        roe: Mean `[δa, δλ, δex, δey, δix, δiy]` times the chief's a, m.
        body: The central body, whose J2 sets the short-period terms.

    Returns:
        The deputy's osculating inertial state, m and m/s.
    """
    require_type(body, "body", Body)
    state = _TO_STATE(as_elements(chief, "chief", body), as_vectors(roe, "roe", 6), body)
    return require_regular(state, _NO_ELLIPSE)


def state_to_roe(
    chief_state: Numbers, deputy_state: Numbers, body: Body = EARTH
) -> Float[Array, "... 6"]:
    """Mean `roe` (Chernick and D'Amico, Eq 4) from two true states. It is smooth at e = 0.

    Args:
        chief_state: The chief's osculating inertial state, m and m/s.
        deputy_state: The deputy's osculating inertial state, m and m/s.
        body: The central body. With `j2=0` the result is osculating `roe`.

    Returns:
        `[δa, δλ, δex, δey, δix, δiy]` times the chief's a, m.
    """
    require_type(body, "body", Body)
    if (roe := _FROM_MANY_STATES(chief_state, deputy_state, body)) is not None:
        return roe
    chief = as_states(chief_state, "chief_state", body)
    deputy = as_states(deputy_state, "deputy_state", body)
    return require_regular(
        _FROM_STATES(chief, deputy, body),
        "These states have no mean `roe`: the chief is equatorial, or e is too near 1. ",
    )
