"""Checks that elements and states describe an ellipse clear of the surface."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core import Field, Numbers, as_numbers, as_shape, as_vectors, require, require_type
from ._body import Body
from ._frame import dot

# Lets a finite difference straddle e = 0, i = 0 and i = π, where the maps are smooth.
_SLACK = 1e-5


def _dot(a: Any, b: Any) -> Any:
    return np.einsum("i...,i...->...", a, b) if isinstance(a, np.ndarray) else dot(a, b)


def conic(position: Field, velocity: Field, mu: Field) -> tuple[Any, Any]:
    """Eccentricity and perigee radius, for NumPy or JAX arrays with components on axis 0."""
    r2, v2 = _dot(position, position), _dot(velocity, velocity)
    semi_latus = (r2 * v2 - _dot(position, velocity) ** 2) / mu
    sqrt = jnp.sqrt if isinstance(semi_latus, jax.Array) else np.sqrt
    e = sqrt(abs(1 - semi_latus * (2 / sqrt(r2) - v2 / mu)))
    return e, semi_latus / (1 + e)


def _is_elliptic(e: Any) -> Any:
    return (e > -_SLACK) & (e < 1)


def _is_inclination(i: Any) -> Any:
    return (i > -_SLACK) & (i < np.pi + _SLACK)


def are_elements(elements: Any, body: Body) -> Any:
    a, e, i, *_ = elements
    return _is_elliptic(e) & (a * (1 - e) > body.radius) & _is_inclination(i)


def is_state(state: Any, body: Body) -> Any:
    e, perigee = conic(state[:3], state[3:], body.mu)
    return _is_elliptic(e) & (perigee > body.radius)


def has_a_plane(state: Any) -> Any:
    x, y, z, vx, vy, vz = state
    return (x * vy != y * vx) | (y * vz != z * vy) | (z * vx != x * vz)


def require_elliptic(e: Any, name: str) -> None:
    require(
        _is_elliptic,
        f"`{name}` is not an ellipse: the eccentricity must be at least 0 and below 1.",
        e,
    )


def require_ellipse(e: Any, perigee: Any, name: str, body: Body | None) -> None:
    """Without a body, the perigee need only be positive."""
    require_elliptic(e, name)
    require(
        np.greater,
        f"`{name}` has its perigee underground. Lengths are in metres from the body's centre.",
        perigee,
        0.0 if body is None else body.radius,
    )


def as_orbit_size(value: Numbers, name: str, body: Body) -> Field:
    require_type(body, "body", Body)
    size = as_numbers(value, name, absolute=True)
    message = f"`{name}` is below the body's radius. Lengths are in metres."
    require(np.greater, message, size, body.radius)
    return size


def as_elements(value: Numbers, name: str, body: Body | None) -> Field:
    elements = as_vectors(value, name, 6, absolute=True)
    a, e, i = elements[..., 0], elements[..., 1], elements[..., 2]
    require_ellipse(e, a * (1 - e), name, body)
    require(
        _is_inclination,
        f"`{name}` has an inclination outside [0, π]. Angles are in radians.",
        i,
    )
    return elements


def as_planar_state(value: Numbers, name: str) -> Field:
    """Inertial states that define an orbital plane, whether or not they are on an ellipse."""
    state = as_vectors(value, name, 6, absolute=True)
    require(
        lambda state: has_a_plane(np.moveaxis(state, -1, 0)),
        f"`{name}` has no orbital plane. Its position and velocity must not be parallel.",
        state,
    )
    return state


def as_states(value: Numbers, name: str, body: Body) -> Field:
    require_type(body, "body", Body)
    states = as_vectors(value, name, 6, absolute=True)
    if isinstance(states, np.ndarray) and isinstance(body.mu, np.ndarray):
        components = np.moveaxis(states, -1, 0)
        require(
            np.greater,
            f"`{name}` is underground. Lengths are in metres from the body's centre.",
            np.sqrt(_dot(components[:3], components[:3])),
            body.radius,
        )
        require_ellipse(*conic(components[:3], components[3:], body.mu), name, body)
    return states


def as_state(value: Numbers, name: str, body: Body) -> Field:
    return as_shape(as_states(value, name, body), name, (6,))
