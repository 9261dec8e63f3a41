"""How a difference in drag moves mean relative elements."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Numbers, Scalar, Vector6, as_numbers, broadcasting, require, require_type
from ..orbits import EARTH, Body
from ..orbits._internal import (
    Nodal,
    as_elements,
    nodal_from_elements,
    onto_axes,
    osculating_from_mean,
    propagate_secular,
    rtn_axes,
    secular_rates,
    state_from_nodal,
)
from ..relative._internal import require_regular, roe_from_modified
from ..truth import Drag
from ..truth._internal import drag_acceleration, require_one_coefficient
from ._modified import burn_effect

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
# A long flight is cut into this many stretches of whole orbits.
_STRETCHES = 8


def _effect_over_arc(
    chief: Nodal, drag: Drag, body: Body, start: Scalar, length: Scalar, end: Scalar
) -> Vector6:
    """Gauss-Legendre quadrature over at most one orbit.

    The arc is split at perigee, since the nodes crowd at the ends and the air is densest there.
    """
    rate = secular_rates(chief, body).mean_anomaly
    ex, ey = jax.lax.stop_gradient(chief.e_vector)
    anomaly = jax.lax.stop_gradient(chief.u + rate * start) - jnp.arctan2(ey, ex)
    cut = jnp.minimum(jax.lax.stop_gradient(-anomaly % (2 * np.pi) / rate), length)
    starts = start + jnp.stack([0.0, cut])[:, None]
    lengths = jnp.stack([cut, length - cut])[:, None]
    times = (starts + lengths * (_NODES[None] + 1) / 2).reshape(-1)

    states = jax.vmap(
        lambda t: osculating_from_mean(
            state_from_nodal(propagate_secular(chief, t, body), body), body
        )
    )(times)
    position, velocity = jnp.split(states.T, 2)
    excess = jnp.full(len(times), drag.deputy_ballistic - drag.chief_ballistic)
    accelerations = onto_axes(
        drag_acceleration(times, position, velocity, excess, drag.atmosphere, body),
        rtn_axes(position, velocity),
    )
    effects = jax.vmap(lambda t: burn_effect(chief, t, end, body))(times)
    return jnp.einsum(
        "k,kij,jk->i", (lengths * _WEIGHTS[None] / 2).reshape(-1), effects, accelerations
    )


def drag_effect(chief: Nodal, drag: Drag, until: Scalar, end: Scalar, body: Body) -> Vector6:
    """What drag up to the time `until` has done to the modified elements by the time `end`.

    Whole orbits differ only slowly, so the middle one or two of each stretch stand for them all.
    """
    period = 2 * np.pi / secular_rates(chief, body).mean_anomaly
    orbits = jnp.floor(until / period)
    edges = jnp.round(orbits * np.linspace(0, 1, _STRETCHES + 1))
    middles, counts = (edges[:-1] + edges[1:] - 1) / 2, jnp.diff(edges)
    starts = period * jnp.concatenate([jnp.floor(middles), jnp.ceil(middles), orbits[None]])
    lengths = jnp.append(jnp.full(2 * _STRETCHES, period), until - orbits * period)
    arcs = jax.vmap(lambda start, length: _effect_over_arc(chief, drag, body, start, length, end))(
        starts, lengths
    )
    return jnp.concatenate([counts / 2, counts / 2, jnp.ones(1)]) @ arcs


def _drift(chief: Vector6, t: Scalar, drag: Drag, body: Body) -> Vector6:
    orbit = nodal_from_elements(chief)
    return roe_from_modified(propagate_secular(orbit, t, body)) @ drag_effect(
        orbit, drag, t, t, body
    )


_DRIFT = broadcasting(_drift, "(6),()->(6)")


def roe_drag_drift(
    chief: Numbers, t: Numbers, drag: Drag, body: Body = EARTH
) -> Float[Array, "... 6"]:
    """What unequal ballistic coefficients add to mean `roe`: Chernick and D'Amico's Fig 1.

    The difference in drag on the chief's orbit is integrated through their Eq 5 and 13, for any e.
    It leaves out the decay of that orbit, and the difference in density between the two craft.

    Args:
        chief: The chief's mean classical elements at the start, m and rad.
        t: Seconds, not negative.
        drag: A `truth.Drag` with one deputy.
        body: The central body.

    Returns:
        Metres, to add to `roe_stm(chief, t) @ roe`.
    """
    require_type(body, "body", Body)
    require_one_coefficient(drag)
    t = as_numbers(t, "t")
    require(np.greater_equal, "`t` must not be negative.", t, 0.0)
    return require_regular(_DRIFT(as_elements(chief, "chief", body), t, drag, body))
