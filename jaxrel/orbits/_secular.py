"""The mean motion, and the first-order secular drift of mean elements under J2."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import (
    Numbers,
    Scalar,
    Vector6,
    as_numbers,
    broadcasting,
    require_type,
    rotation,
)
from ._body import EARTH, Body
from ._classical import Nodal, nodal_from_elements
from ._validate import as_elements, as_orbit_size


class SecularRates(NamedTuple):
    """Rates in rad/s. κ, P and Q are those of Chernick and D'Amico's Eq 6."""

    n: Scalar
    kappa: Scalar
    p: Scalar
    q: Scalar
    raan: Scalar
    argp: Scalar
    u: Scalar

    @property
    def mean_anomaly(self) -> Scalar:
        return self.u - self.argp


def keplerian_rate(a: Array, body: Body) -> Array:
    return jnp.sqrt(body.mu / a) / a


def secular_rates(orbit: Nodal, body: Body) -> SecularRates:
    n, eta, cos = keplerian_rate(orbit.a, body), orbit.eta, jnp.cos(orbit.i)
    kappa = 0.75 * body.j2 * n * (body.radius / (orbit.a * eta**2)) ** 2
    p, q = 3 * cos**2 - 1, 5 * cos**2 - 1
    return SecularRates(n, kappa, p, q, -2 * kappa * cos, kappa * q, n + kappa * (eta * p + q))


def propagate_secular(orbit: Nodal, t: Scalar, body: Body) -> Nodal:
    """The mean orbit `t` seconds later."""
    rates = secular_rates(orbit, body)
    ex, ey = rotation(rates.argp * t) @ orbit.e_vector
    return Nodal(orbit.a, ex, ey, orbit.i, orbit.raan + rates.raan * t, orbit.u + rates.u * t)


def _propagate_elements(elements: Vector6, t: Scalar, body: Body) -> Vector6:
    rates = secular_rates(nodal_from_elements(elements), body)
    return elements.at[3:].add(t * jnp.stack([rates.raan, rates.argp, rates.mean_anomaly]))


_PROPAGATE = broadcasting(_propagate_elements, "(6),()->(6)")


def mean_motion(a: Numbers, body: Body = EARTH) -> Float[Array, "..."]:
    """The Keplerian mean motion √(μ/a³), in rad/s, for a semi-major axis in metres."""
    return keplerian_rate(jnp.asarray(as_orbit_size(a, "a", body)), body)


def period(a: Numbers, body: Body = EARTH) -> Float[Array, "..."]:
    """The Keplerian period 2π√(a³/μ), in seconds, for a semi-major axis in metres.

    Examples:
        >>> round(float(orbits.period(7000e3)), 1)
        5828.5
    """
    return 2 * np.pi / mean_motion(a, body)


def propagate_mean(elements: Numbers, t: Numbers, body: Body = EARTH) -> Float[Array, "... 6"]:
    """Carry mean elements forward under first-order secular J2.

    With κ, η, P and Q from Chernick and D'Amico's Eq 6, raan moves at -2κ cos i, argp at κQ (their
    Eq 50), and the mean anomaly at n + κηP. The last two add to the rate in their Eq 9.

    Args:
        elements: Mean `[a, e, i, raan, argp, mean_anomaly]`, m and rad.
        t: Seconds, of either sign.
        body: The central body.

    Returns:
        The mean elements `t` later. Angles are not wrapped.
    """
    require_type(body, "body", Body)
    return _PROPAGATE(as_elements(elements, "elements", body), as_numbers(t, "t"), body)
