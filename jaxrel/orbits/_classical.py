"""Classical elements, by way of a set measured from the node that is regular at e = 0."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._core import (
    Numbers,
    Scalar,
    Vector6,
    arctan2,
    broadcasting,
    require_type,
    safe_angle,
    safe_norm,
    safe_unit,
    sin_cos,
    with_fused_checks,
    wrap,
    wrap_positive,
)
from ._body import EARTH, Body
from ._kepler import into_plane, into_space, planar_elements, planar_state
from ._validate import are_elements, as_elements, as_states

# An eccentricity or a sine of inclination below this is rounding noise, and has no direction.
ROUNDING_FLOOR = 1e-14


class Nodal(NamedTuple):
    """Elements with the eccentricity vector and u = argp + M measured from the ascending node."""

    a: Scalar
    ex: Scalar
    ey: Scalar
    i: Scalar
    raan: Scalar
    u: Scalar

    @property
    def e_vector(self) -> Float[Array, "2"]:
        return jnp.stack([self.ex, self.ey])

    @property
    def eta(self) -> Scalar:
        return jnp.sqrt(1 - self.ex**2 - self.ey**2)


def node_axes(i: Scalar, raan: Scalar) -> Float[Array, "2 3"]:
    (sin, cos), (sin_i, cos_i) = sin_cos(raan), sin_cos(i)
    return jnp.array([[cos, sin, 0.0], [-sin * cos_i, cos * cos_i, sin_i]])


def nodal_from_elements(elements: Vector6) -> Nodal:
    a, e, i, raan, argp, mean_anomaly = elements
    sin, cos = sin_cos(argp)
    return Nodal(a, e * cos, e * sin, i, raan, argp + mean_anomaly)


def nodal_from_state(state: Vector6, body: Body, equatorial_raan: ArrayLike = 0.0) -> Nodal:
    normal = safe_unit(jnp.cross(state[:3], state[3:]))
    i = arctan2(safe_norm(normal[:2]), normal[2])
    raan = safe_angle(-normal[1], normal[0], equatorial_raan, ROUNDING_FLOOR)
    planar = into_plane(state, node_axes(i, raan))
    a, ex, ey, u = planar_elements(planar, jnp.asarray(body.mu))
    return Nodal(a, ex, ey, i, raan, u)


def state_from_nodal(orbit: Nodal, body: Body) -> Vector6:
    planar = planar_state(orbit.a, orbit.ex, orbit.ey, orbit.u, jnp.asarray(body.mu))
    return into_space(planar, node_axes(orbit.i, orbit.raan))


def elements_from_nodal(orbit: Nodal, near: Vector6 | None = None) -> Vector6:
    """Classical elements with angles in [0, 2π), or else continuous with those of `near`."""
    e = safe_norm(orbit.e_vector)
    argp = safe_angle(orbit.ex, orbit.ey, 0.0 if near is None else near[4], ROUNDING_FLOOR)
    if near is None:
        angles = wrap_positive(jnp.stack([orbit.raan, argp, orbit.u - argp]))
    else:
        guide = jnp.stack([near[3], near[4], near[4] + near[5]])
        raan, argp, u = guide + wrap(jnp.stack([orbit.raan, argp, orbit.u]) - guide)
        angles = jnp.stack([raan, argp, u - argp])
    return jnp.concatenate([jnp.stack([orbit.a, e, orbit.i]), angles])


def state_from_elements(elements: Vector6, body: Body) -> Vector6:
    return state_from_nodal(nodal_from_elements(elements), body)


def _elements_from_state(state: Vector6, body: Body) -> Vector6:
    return elements_from_nodal(nodal_from_state(state, body))


_TO_STATE = broadcasting(state_from_elements, "(6)->(6)")
_MANY_TO_STATE = with_fused_checks(state_from_elements, are_elements, 1)
_TO_ELEMENTS = broadcasting(_elements_from_state, "(6)->(6)")


def elements_to_state(elements: Numbers, body: Body = EARTH) -> Float[Array, "... 6"]:
    """The inertial state of classical elements, in the two-body problem.

    Args:
        elements: Osculating `[a, e, i, raan, argp, mean_anomaly]`, m and rad.
        body: The central body. Only its `mu` enters the result.

    Returns:
        Inertial `[x, y, z, vx, vy, vz]`, m and m/s, with z along the body's pole.

    Examples:
        >>> orbits.elements_to_state([7000e3, 0, 0, 0, 0, 0]).round(1).tolist()
        [7000000.0, 0.0, 0.0, 0.0, 7546.1, 0.0]
    """
    require_type(body, "body", Body)
    if (states := _MANY_TO_STATE(elements, body)) is not None:
        return states
    return _TO_STATE(as_elements(elements, "elements", body), body)


def state_to_elements(state: Numbers, body: Body = EARTH) -> Float[Array, "... 6"]:
    """The osculating classical elements of an inertial state.

    An equatorial orbit gets raan = 0 and a circular one argp = 0. There e, i and the angles have
    no derivative: differentiate `state_to_equinoctial` instead.

    Args:
        state: Inertial `[x, y, z, vx, vy, vz]`, m and m/s.
        body: The central body. Only its `mu` enters the result.

    Returns:
        `[a, e, i, raan, argp, mean_anomaly]`, m and rad, with angles in [0, 2π).
    """
    return _TO_ELEMENTS(as_states(state, "state", body), body)
