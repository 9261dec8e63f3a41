"""Formations that look circular from the body's centre (Sengupta and Vadali, Eq 20 and 21)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Field, Numbers, Scalar, Vector6, as_numbers, broadcasting, require, require_type
from ..orbits import EARTH, Body
from ..orbits._internal import (
    Nodal,
    as_elements,
    nodal_from_elements,
    node_axes,
    osculating_from_mean,
    state_from_nodal,
)


def _delta_e(chief: Nodal, radius: Scalar, phase: Scalar) -> Float[Array, "2"]:
    return -radius / (2 * chief.a) * jnp.stack([jnp.sin(phase), jnp.cos(phase)])


def _drift_free_delta_a(chief: Nodal, radius: Scalar, phase: Scalar, body: Body) -> Scalar:
    """Eq 21a: the mean δa that matches the along-track rates under J2."""
    eta, e_de = chief.eta, chief.e_vector @ _delta_e(chief, radius, phase)
    tilt = jnp.sin(2 * chief.i) * radius / chief.a * jnp.cos(phase)
    bracket = (3 * jnp.cos(chief.i) ** 2 - 1) * e_de / eta**2 - tilt
    return body.j2 * body.radius**2 / (2 * chief.a) * (3 * eta + 4) / eta**4 * bracket


def _state(chief: Vector6, radius: Scalar, phase: Scalar, body: Body) -> Vector6:
    orbit = nodal_from_elements(chief)
    ex, ey = orbit.e_vector + _delta_e(orbit, radius, phase)
    reshaped = orbit._replace(
        a=orbit.a + _drift_free_delta_a(orbit, radius, phase, body), ex=ex, ey=ey
    )
    vectors = state_from_nodal(reshaped, body).reshape(2, 3)
    axis = jnp.stack([jnp.cos(phase), -jnp.sin(phase)]) @ node_axes(orbit.i, orbit.raan)
    # Rodrigues' formula turns the orbit about that axis.
    angle, across = radius / orbit.a, jnp.cross(axis[None], vectors)
    turn = jnp.sin(angle) * across + 2 * jnp.sin(angle / 2) ** 2 * jnp.cross(axis[None], across)
    return osculating_from_mean((vectors + turn).reshape(6), body)


def _differences(chief: Vector6, radius: Scalar, phase: Scalar, body: Body) -> Vector6:
    (a, e, i, _, argp, _), ratio = chief, radius / chief[0]
    raan, anomaly = -ratio * jnp.sin(phase) / jnp.sin(i), ratio / (2 * e) * jnp.cos(argp + phase)
    shape = (
        _drift_free_delta_a(nodal_from_elements(chief), radius, phase, body),
        -radius / (2 * a) * jnp.sin(argp + phase),
    )
    return jnp.stack([*shape, ratio * jnp.cos(phase), raan, -anomaly - raan * jnp.cos(i), anomaly])


_STATE = broadcasting(_state, "(6),(),()->(6)")
_DIFFERENCES = broadcasting(_differences, "(6),(),()->(6)")


def _as_inputs(chief: Numbers, radius: Numbers, phase: Numbers, body: Body) -> tuple[Field, ...]:
    require_type(body, "body", Body)
    return (
        as_elements(chief, "chief", body),
        as_numbers(radius, "radius"),
        as_numbers(phase, "phase"),
    )


def projected_circle(
    chief: Numbers, radius: Numbers, phase: Numbers, body: Body = EARTH
) -> Float[Array, "... 6"]:
    """A deputy on a projected circular orbit (Sengupta and Vadali, Eq 20 and 21). It broadcasts.

    Its RTN position is `radius` times (sin φ / 2, cos φ, sin φ), where φ is the chief's argp + M +
    `phase`. That holds to first order in the radius and in e. The mean δa is that which stops drift
    along track under J2. This form is regular at e = 0 and on the equator, where φ counts from the
    `chief`'s raan.

    Args:
        chief: (..., 6) mean classical elements, m and rad.
        radius: The radius of the circle, m.
        phase: The paper's α₀, rad.
        body: The central body.

    Returns:
        The deputy's osculating inertial state, m and m/s.

    Examples:
        >>> chief, kepler = [7100e3, 0, 0, 0, 0, 0], orbits.Body(j2=0)
        >>> deputy = relative.projected_circle(chief, 1000, jnp.pi / 2, kepler)
        >>> relative.state_to_rtn(orbits.elements_to_state(chief), deputy)[:3:2].round().tolist()
        [500.0, 1000.0]
    """
    return _STATE(*_as_inputs(chief, radius, phase, body), body)


def projected_circle_differences(
    chief: Numbers, radius: Numbers, phase: Numbers, body: Body = EARTH
) -> Float[Array, "... 6"]:
    """The orbit of `projected_circle` as Sengupta and Vadali's Eq 21 has it.

    That divides by e and sin i. The orbit that it gives is off by about radius² / (3 a e), so for
    a small e or i use `projected_circle`.

    Args:
        chief: (..., 6) mean classical elements, m and rad.
        radius: The radius of the circle, m.
        phase: The paper's α₀, rad.
        body: The central body.

    Returns:
        The deputy's mean `[a, e, i, raan, argp, mean_anomaly]` minus the chief's, m and rad.
    """
    inputs = _as_inputs(chief, radius, phase, body)
    require(
        lambda chief: (chief[..., 1] > 0) & (np.sin(chief[..., 2]) > 1e-12),
        "Eq 21 is singular for a circular or equatorial `chief`. Use `projected_circle`.",
        inputs[0],
    )
    return _DIFFERENCES(*inputs, body)
