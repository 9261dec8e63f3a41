"""Checks that elements and states describe an ellipse clear of the surface."""

from typing import Any

import numpy as np

from .._core import Field, Numbers, as_numbers, as_shape, as_vectors, require, require_type
from ._body import Body

# Lets a finite difference straddle e = 0, i = 0 and i = π, where the maps are smooth.
_SLACK = 1e-5


def conic(position: Field, velocity: Field, mu: Field) -> tuple[Any, Any]:
    """Eccentricity and perigee radius, for NumPy or JAX arrays with components on axis 0."""
    r2, v2 = (position * position).sum(0), (velocity * velocity).sum(0)
    semi_latus = (r2 * v2 - (position * velocity).sum(0) ** 2) / mu
    e = abs(1 - semi_latus * (2 / r2**0.5 - v2 / mu)) ** 0.5
    return e, semi_latus / (1 + e)


def require_elliptic(e: Any, name: str) -> None:
    require(
        lambda e: (e > -_SLACK) & (e < 1),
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
        lambda i: (i > -_SLACK) & (i < np.pi + _SLACK),
        f"`{name}` has an inclination outside [0, π]. Angles are in radians.",
        i,
    )
    return elements


def as_planar_state(value: Numbers, name: str) -> Field:
    """Inertial states that define an orbital plane, whether or not they are on an ellipse."""
    state = as_vectors(value, name, 6, absolute=True)
    require(
        lambda state: np.any(np.cross(state[..., :3], state[..., 3:]) != 0, axis=-1),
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
            np.linalg.norm(components[:3], axis=0),
            body.radius,
        )
        require_ellipse(*conic(components[:3], components[3:], body.mu), name, body)
    return states


def as_state(value: Numbers, name: str, body: Body) -> Field:
    return as_shape(as_states(value, name, body), name, (6,))
