"""Equinoctial elements `[a, ex, ey, ix, iy, mean_longitude]`, regular at e = 0 and i = 0.

With I = +1, or -1 for the retrograde set: (ex, ey) is e at the angle argp + I raan, (ix, iy) is
tan(i/2)^I at the angle raan, and the mean longitude is M + argp + I raan. Kernels take I as
`sense`. See Broucke and Cefola, "On the equinoctial orbit elements", Celestial Mechanics, 1972.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core import (
    Field,
    Numbers,
    Vector6,
    as_vectors,
    broadcasting,
    require_finite_rows,
    require_type,
    rotation,
    safe_angle,
    safe_norm,
    safe_unit,
    wrap_positive,
)
from ._body import EARTH, Body
from ._classical import ROUNDING_FLOOR, Nodal, elements_from_nodal
from ._kepler import into_plane, into_space, planar_elements, planar_state
from ._validate import as_elements, as_states, require_ellipse

# Within 0.01° of a set's singular pole, the longitude is lost in rounding.
_LARGEST_TANGENT = 1e4


def _axes(ix: Array, iy: Array, sense: ArrayLike) -> Float[Array, "2 3"]:
    first = [1 + ix**2 - iy**2, 2 * ix * iy, -2 * sense * iy]
    second = [2 * sense * ix * iy, sense * (1 - ix**2 + iy**2), 2 * ix]
    return jnp.array([first, second]) / (1 + ix**2 + iy**2)


def state_from_equinoctial(equinoctial: Vector6, body: Body, sense: ArrayLike = 1.0) -> Vector6:
    a, ex, ey, ix, iy, mean_longitude = equinoctial
    planar = planar_state(a, ex, ey, mean_longitude, jnp.asarray(body.mu))
    return into_space(planar, _axes(ix, iy, sense))


def equinoctial_from_state(state: Vector6, body: Body, sense: ArrayLike = 1.0) -> Vector6:
    normal = safe_unit(jnp.cross(state[:3], state[3:]))
    cos, sin2 = sense * normal[2], normal[0] ** 2 + normal[1] ** 2
    # 1 + cos i, in a form that keeps its digits near the singular pole.
    denominator = jnp.where(cos < 0, sin2 / (1 + jnp.abs(cos)), 1 + cos)
    ix, iy = jnp.stack([-normal[1], normal[0]]) / denominator
    planar = into_plane(state, _axes(ix, iy, sense))
    a, ex, ey, mean_longitude = planar_elements(planar, jnp.asarray(body.mu))
    return jnp.stack([a, ex, ey, ix, iy, mean_longitude])


def tilt_tangent(i: Array, sense: ArrayLike) -> Array:
    return jnp.tan(jnp.where(jnp.greater(sense, 0), i, np.pi - i) / 2)


def equinoctial_from_elements(elements: Vector6, sense: ArrayLike) -> Vector6:
    a, e, i, raan, argp, mean_anomaly = elements
    perigee = argp + sense * raan
    tangent = tilt_tangent(i, sense)
    return jnp.stack(
        [
            a,
            e * jnp.cos(perigee),
            e * jnp.sin(perigee),
            tangent * jnp.cos(raan),
            tangent * jnp.sin(raan),
            perigee + mean_anomaly,
        ]
    )


def _elements_from_equinoctial(equinoctial: Vector6, sense: ArrayLike) -> Vector6:
    a, _, _, ix, iy, mean_longitude = equinoctial
    raan = safe_angle(ix, iy, 0.0, ROUNDING_FLOOR)
    tilt = 2 * jnp.arctan(safe_norm(equinoctial[3:5]))
    ex, ey = rotation(-raan * sense) @ equinoctial[1:3]
    i = jnp.where(jnp.greater(sense, 0), tilt, np.pi - tilt)
    u = mean_longitude - sense * raan
    return elements_from_nodal(Nodal(a, ex, ey, i, raan, u))


def _wrap_or_mark_singular(equinoctial: Vector6) -> Vector6:
    regular = safe_norm(equinoctial[3:5]) < _LARGEST_TANGENT
    return jnp.where(regular, equinoctial.at[5].set(wrap_positive(equinoctial[5])), jnp.nan)


def _from_state(state: Vector6, body: Body, sense: ArrayLike) -> Vector6:
    return _wrap_or_mark_singular(equinoctial_from_state(state, body, sense))


def _from_elements(elements: Vector6, sense: ArrayLike) -> Vector6:
    return _wrap_or_mark_singular(equinoctial_from_elements(elements, sense))


_TO_STATE = broadcasting(state_from_equinoctial, "(6)->(6)")
_TO_ELEMENTS = broadcasting(_elements_from_equinoctial, "(6)->(6)")
_FROM_STATE = broadcasting(_from_state, "(6)->(6)")
_FROM_ELEMENTS = broadcasting(_from_elements, "(6)->(6)")


def sense_of(retrograde: bool) -> np.ndarray:
    return np.asarray(-1.0 if retrograde else 1.0)


def _as_equinoctial(value: Numbers, body: Body | None) -> Field:
    equinoctial = as_vectors(value, "equinoctial", 6, absolute=True)
    if isinstance(equinoctial, np.ndarray):
        e = np.hypot(equinoctial[..., 1], equinoctial[..., 2])
        require_ellipse(e, equinoctial[..., 0] * (1 - e), "equinoctial", body)
    return equinoctial


def _require_regular(equinoctial: Array, retrograde: bool) -> Array:
    require_finite_rows(
        equinoctial,
        f"These equinoctial elements are singular at i = {0 if retrograde else 180}°. "
        f"Pass retrograde={not retrograde}.",
    )
    return equinoctial


def state_to_equinoctial(
    state: Numbers, body: Body = EARTH, *, retrograde: bool = False
) -> Float[Array, "... 6"]:
    """The osculating equinoctial elements of an inertial state (Broucke and Cefola).

    (ex, ey) is e at the angle argp + raan, (ix, iy) is tan(i/2) at the angle raan, and the mean
    longitude is M + argp + raan. The set is smooth everywhere but at i = 180°. The retrograde set,
    with argp - raan and cot(i/2), is smooth everywhere but at i = 0.

    Args:
        state: Inertial `[x, y, z, vx, vy, vz]`, m and m/s.
        body: The central body. Only its `mu` enters the result.
        retrograde: Use the retrograde set.

    Returns:
        `[a, ex, ey, ix, iy, mean_longitude]`, m and rad, with the longitude in [0, 2π).
    """
    equinoctial = _FROM_STATE(as_states(state, "state", body), body, sense_of(retrograde))
    return _require_regular(equinoctial, retrograde)


def equinoctial_to_state(
    equinoctial: Numbers, body: Body = EARTH, *, retrograde: bool = False
) -> Float[Array, "... 6"]:
    """The inverse of `state_to_equinoctial`, which defines the elements.

    Args:
        equinoctial: Osculating `[a, ex, ey, ix, iy, mean_longitude]`, m and rad.
        body: The central body. Only its `mu` enters the result.
        retrograde: Use the retrograde set.

    Returns:
        Inertial `[x, y, z, vx, vy, vz]`, m and m/s.
    """
    require_type(body, "body", Body)
    return _TO_STATE(_as_equinoctial(equinoctial, body), body, sense_of(retrograde))


def elements_to_equinoctial(
    elements: Numbers, *, retrograde: bool = False
) -> Float[Array, "... 6"]:
    """Equinoctial elements, as defined in `state_to_equinoctial`, of classical ones.

    Args:
        elements: `[a, e, i, raan, argp, mean_anomaly]`, m and rad, mean or osculating.
        retrograde: Use the retrograde set.

    Returns:
        `[a, ex, ey, ix, iy, mean_longitude]`, m and rad, with the longitude in [0, 2π).
    """
    equinoctial = _FROM_ELEMENTS(as_elements(elements, "elements", None), sense_of(retrograde))
    return _require_regular(equinoctial, retrograde)


def equinoctial_to_elements(
    equinoctial: Numbers, *, retrograde: bool = False
) -> Float[Array, "... 6"]:
    """Classical elements of equinoctial ones, with the conventions of `state_to_elements`.

    At e = 0 and i = 0 the result has no derivative: differentiate `equinoctial_to_state` instead.

    Args:
        equinoctial: `[a, ex, ey, ix, iy, mean_longitude]`, m and rad.
        retrograde: Use the retrograde set.

    Returns:
        `[a, e, i, raan, argp, mean_anomaly]`, m and rad.
    """
    return _TO_ELEMENTS(_as_equinoctial(equinoctial, None), sense_of(retrograde))
