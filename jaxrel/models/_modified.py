"""The linear model of Chernick and D'Amico in their modified elements, regular for any ellipse."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._core import Matrix6, Scalar, product, rotation, sin_cos
from ..orbits import Body
from ..orbits._internal import Nodal, keplerian_rate, planar_state, secular_rates
from ..relative._internal import across_apsides, roe_from_modified

ControlMatrix = Float[Array, "6 3"]


def drift_matrix(chief: Nodal, body: Body, *, modified: bool = True) -> Matrix6:
    """A in Eq 5 written as Φ = R(t) (I + A t), where R turns δe with the line of apsides."""
    n, kappa, p, q, *_ = secular_rates(chief, body)
    sin, cos, eta = jnp.sin(chief.i), jnp.cos(chief.i), chief.eta
    gx, gy, s, f = chief.ex / eta**2, chief.ey / eta**2, 2 * sin * cos, 4 + 3 * eta
    # How each secular rate, over κ, differs between deputy and chief.
    perigee = jnp.array([-3.5 * q, 0, 4 * gx * q, 4 * gy * q, -5 * s, 0])
    node = jnp.array([7 * cos, 0, -8 * gx * cos, -8 * gy * cos, 2 * sin, 0])
    longitude = jnp.array([-3.5 * (1 + eta) * p, 0, gx * f * p, gy * f * p, -f * s, 0])
    if modified:
        perigee += cos * node
        longitude -= (1 - eta) * perigee
    fixed = jnp.zeros(6)
    rows = [fixed, longitude, *jnp.outer(across_apsides(chief), perigee), fixed, sin * node]
    return (kappa * jnp.stack(rows)).at[1, 0].add(-1.5 * n)


def transition_from_drift(drift: Matrix6, chief: Nodal, t: Scalar, body: Body) -> Matrix6:
    rows = jnp.eye(6) + drift * t
    return rows.at[2:4].set(rotation(secular_rates(chief, body).argp * t) @ rows[2:4])


def transition_matrix(chief: Nodal, t: Scalar, body: Body) -> Matrix6:
    return transition_from_drift(drift_matrix(chief, body), chief, t, body)


def along_track_on_e(chief: Nodal, direction: Float[Array, "2"]) -> Float[Array, "2"]:
    """An along-track burn's effect on δẽ, over η/n, at this unit vector from the node axes."""
    f = 1 + jnp.sum(chief.e_vector * direction)
    return ((1 + f) * direction + chief.e_vector) / f


def control_matrix(chief: Nodal, body: Body, turned: ArrayLike = 0.0) -> ControlMatrix:
    """Eq 13, in metres per m/s. For δẽ its cross-track entries vanish.

    `chief` and δẽ are given in axes that lie `turned` radians on from the node's.
    """
    ex, ey, eta = chief.ex, chief.ey, chief.eta
    position = planar_state(chief.a, ex, ey, chief.u, jnp.asarray(body.mu))[:2]
    direction = position / jnp.sqrt(jnp.sum(position**2))
    cos, sin = direction
    f, e_sin = 1 + ex * cos + ey * sin, ex * sin - ey * cos
    on_ex, on_ey = along_track_on_e(chief, direction)
    sin_turned, cos_turned = sin_cos(turned)
    on_ix = (cos * cos_turned - sin * sin_turned) / f
    on_iy = (sin * cos_turned + cos * sin_turned) / f
    rows = [
        [2 * e_sin / eta**2, 2 * f / eta**2, 0],
        [-2 * eta / f, 0, 0],
        [sin, on_ex, 0],
        [-cos, on_ey, 0],
        [0, 0, on_ix],
        [0, 0, on_iy],
    ]
    return jnp.array(rows) * eta / keplerian_rate(chief.a, body)


def roe_control(chief: Nodal, body: Body) -> ControlMatrix:
    return roe_from_modified(chief) @ control_matrix(chief, body)


def burn_effect(chief: Nodal, t: Scalar, end: Scalar, body: Body) -> ControlMatrix:
    """What a unit delta-v at time `t` has done to the modified elements by time `end`."""
    # In axes that turn with the perigee the drift matrix is constant, so all times share it.
    rates = secular_rates(chief, body)
    effect = control_matrix(
        chief._replace(u=chief.u + rates.mean_anomaly * t), body, rates.argp * t
    )
    turn = jnp.eye(6).at[2:4, 2:4].set(rotation(rates.argp * end))
    drift = product(turn, drift_matrix(chief, body))
    terms = zip(turn.T, drift.T, effect, strict=True)
    return jnp.asarray(sum(jnp.outer(now + (end - t) * rate, row) for now, rate, row in terms))
