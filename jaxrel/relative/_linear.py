"""The first-order map between `roe` and `rtn`, for any eccentricity.

In axes along the chief's node, the modified elements are a small change of equinoctial ones, so
the map is the derivative of the exact one.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Numbers, Vector6, as_vectors, broadcasting, require_type
from ..orbits import EARTH, Body
from ..orbits._internal import (
    Nodal,
    as_elements,
    equinoctial_from_state,
    nodal_from_elements,
    state_from_equinoctial,
)
from ._modified import longitude_offset, modified_from_roe, roe_from_modified
from ._roe import require_regular
from ._rtn import offset_from_rtn, rtn_from_offset


def _in_node_axes(chief: Nodal) -> Vector6:
    return jnp.array([chief.a, chief.ex, chief.ey, 0.0, 0.0, chief.u])


def rtn_from_modified(orbit: Nodal, modified: Vector6, body: Body) -> Vector6:
    d_longitude = modified[1] + longitude_offset(orbit) @ modified[2:4]
    change = jnp.concatenate(
        [modified[:1] * orbit.a, modified[2:4], modified[4:] / 2, d_longitude[None]]
    )
    state, offset = jax.jvp(
        lambda elements: state_from_equinoctial(elements, body),
        (_in_node_axes(orbit),),
        (change / orbit.a,),
    )
    return rtn_from_offset(state, offset)


def _rtn_from_roe(chief: Vector6, roe: Vector6, body: Body) -> Vector6:
    orbit = nodal_from_elements(chief)
    return rtn_from_modified(orbit, modified_from_roe(orbit) @ roe, body)


def _roe_from_rtn(chief: Vector6, rtn: Vector6, body: Body) -> Vector6:
    orbit = nodal_from_elements(chief)
    state = state_from_equinoctial(_in_node_axes(orbit), body)
    _, change = jax.jvp(
        lambda state: equinoctial_from_state(state, body), (state,), (offset_from_rtn(state, rtn),)
    )
    d_e, d_i, d_longitude = jnp.split(orbit.a * change[1:], [2, 4])
    modified = jnp.concatenate(
        [change[:1], d_longitude - longitude_offset(orbit) @ d_e, d_e, 2 * d_i]
    )
    return roe_from_modified(orbit) @ modified


_TO_RTN = broadcasting(_rtn_from_roe, "(6),(6)->(6)")
_TO_ROE = broadcasting(_roe_from_rtn, "(6),(6)->(6)")


def roe_to_rtn(chief: Numbers, roe: Numbers, body: Body = EARTH) -> Float[Array, "... 6"]:
    """`rtn` from `roe` to first order in the separation, for a Keplerian chief of any e.

    It leaves out the curvature of the orbit (7 m at 10 km in low orbit) and short-period J2 (about
    0.1 % of the separation). For both, use `roe_to_state` and then `state_to_rtn`.

    Args:
        chief: The chief's `[a, e, i, raan, argp, mean_anomaly]`, m and rad, at that moment.
        roe: `[δa, δλ, δex, δey, δix, δiy]` times the chief's a, m.
        body: The central body. Only its `mu` enters the result.

    Returns:
        Radial, along-track and normal position, then velocity in the rotating frame, m and m/s.

    Examples:
        >>> chief = [7000e3, 0, 1.7, 0, 0, 0]
        >>> relative.roe_to_rtn(chief, [0, 500, -100, 0, 0, -200])[:3].round(6).tolist()
        [100.0, 500.0, 200.0]
    """
    require_type(body, "body", Body)
    rtn = _TO_RTN(as_elements(chief, "chief", body), as_vectors(roe, "roe", 6), body)
    return require_regular(rtn)


def rtn_to_roe(chief: Numbers, rtn: Numbers, body: Body = EARTH) -> Float[Array, "... 6"]:
    """The inverse of the linear map `roe_to_rtn`.

    For mean `roe` without approximation, use `rtn_to_state` and then `state_to_roe`.

    Args:
        chief: The chief's `[a, e, i, raan, argp, mean_anomaly]`, m and rad, at that moment.
        rtn: The deputy in the chief's rotating frame, m and m/s.
        body: The central body. Only its `mu` enters the result.

    Returns:
        `[δa, δλ, δex, δey, δix, δiy]` times the chief's a, m.
    """
    require_type(body, "body", Body)
    roe = _TO_ROE(as_elements(chief, "chief", body), as_vectors(rtn, "rtn", 6), body)
    return require_regular(roe)
