"""How mean `roe` drifts under J2 and responds to a burn (Chernick and D'Amico, Eq 5 and 13)."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Matrix6, Numbers, Scalar, Vector6, as_numbers, broadcasting, require_type
from ..orbits import EARTH, Body
from ..orbits._classical import Nodal, nodal_from_elements
from ..orbits._kepler import planar_state
from ..orbits._secular import drifted, keplerian_rate, secular_rates
from ..orbits._validate import as_elements
from ..relative._linear import node_shift
from ..relative._roe import require_regular

Control = Float[Array, "6 3"]


def drift_matrix(chief: Nodal, body: Body) -> Matrix6:
    """A in Eq 5 written as Φ = R(t) (I + A t), where R turns δe with the line of apsides."""
    n, kappa, p, q, *_ = secular_rates(chief, body)
    ex, ey, eta = chief.ex, chief.ey, chief.eta
    f, g = 4 + 3 * eta, 1 / eta**2
    s, sin2 = jnp.sin(2 * chief.i), jnp.sin(chief.i) ** 2
    perigee = jnp.array([-3.5 * q, 0, 4 * ex * g * q, 4 * ey * g * q, -5 * s, 0])
    longitude = jnp.array([-3.5 * (1 + eta) * p, 0, ex * f * g * p, ey * f * g * p, -f * s, 0])
    node = jnp.array([3.5 * s, 0, -4 * ex * g * s, -4 * ey * g * s, 2 * sin2, 0])
    fixed = jnp.zeros(6)
    by_j2 = kappa * jnp.stack([fixed, longitude, -ey * perigee, ex * perigee, fixed, node])
    return by_j2.at[1, 0].add(-1.5 * n)


def transition(chief: Nodal, t: Scalar, body: Body) -> Matrix6:
    turn = secular_rates(chief, body).argp * t
    sin, cos = jnp.sin(turn), jnp.cos(turn)
    rows = jnp.eye(6) + drift_matrix(chief, body) * t
    turned = [cos * rows[2] - sin * rows[3], sin * rows[2] + cos * rows[3]]
    return jnp.stack([rows[0], rows[1], *turned, rows[4], rows[5]])


def control(chief: Nodal, body: Body) -> Control:
    """Eq 13, whose second row is for δλ_e, with the row for δλ in its place."""
    ex, ey, eta = chief.ex, chief.ey, chief.eta
    position = planar_state(chief.a, ex, ey, chief.u, jnp.asarray(body.mu))[:2]
    cos, sin = position / jnp.sqrt(jnp.sum(position**2))
    e_cos, e_sin = ex * cos + ey * sin, ex * sin - ey * cos
    f = 1 + e_cos
    shift_x, shift_y = node_shift(chief)
    rows = [
        [2 * e_sin / eta**2, 2 * f / eta**2, 0],
        [-2 * eta / f - e_cos / (1 + eta), e_sin * (1 + f) / (f * (1 + eta)), 0],
        [sin, ((1 + f) * cos + ex) / f, shift_x * sin / f],
        [-cos, ((1 + f) * sin + ey) / f, shift_y * sin / f],
        [0, 0, cos / f],
        [0, 0, sin / f],
    ]
    return jnp.array(rows) * eta / keplerian_rate(chief.a, body)


def burn_effect(chief: Nodal, t: Scalar, end: Scalar, body: Body) -> Control:
    """What a unit delta-v at time `t` has done to `roe` by time `end`."""
    at_burn = drifted(chief, t, body)
    return transition(at_burn, end - t, body) @ control(at_burn, body)


def _stm(chief: Vector6, t: Scalar, body: Body) -> Matrix6:
    return transition(nodal_from_elements(chief), t, body)


def _control_matrix(chief: Vector6, body: Body) -> Control:
    orbit = nodal_from_elements(chief)
    singular = (jnp.abs(jnp.sin(orbit.i)) < 1e-9) & (orbit.eta < 1)
    return jnp.where(singular, jnp.nan, control(orbit, body))


_STM = broadcasting(_stm, "(6),()->(6,6)")
_CONTROL = broadcasting(_control_matrix, "(6)->(6,3)")


def roe_stm(chief: Numbers, t: Numbers, body: Body = EARTH) -> Float[Array, "... 6 6"]:
    """The matrix that carries mean `roe` forward `t` seconds under secular J2, for any e.

    This is Eq 5 of Chernick and D'Amico. `chief` holds the mean elements at the start;
    `orbits.propagate_mean` gives them for a later start.

    Example:
        >>> chief = [7000e3, 0, 1.7, 0, 0, 0]
        >>> drift = models.roe_stm(chief, orbits.period(7000e3), orbits.Body(j2=0))[1, 0]
        >>> round(float(drift / jnp.pi), 9)
        -3.0
    """
    require_type(body, "body", Body)
    return _STM(as_elements(chief, "chief", body), as_numbers(t, "t"), body)


def roe_control_matrix(chief: Numbers, body: Body = EARTH) -> Float[Array, "... 6 3"]:
    """The change of `roe`, in metres, per m/s of radial, along-track and normal delta-v.

    This is Eq 13 of Chernick and D'Amico, for δλ and not δλ_e, at the chief's elements at the
    time of the burn. It is Keplerian: a burn's effect on mean `roe` differs by a part in 1/J2.
    """
    require_type(body, "body", Body)
    matrix = _CONTROL(as_elements(chief, "chief", body), body)
    require_regular(matrix[..., 0])
    return matrix
