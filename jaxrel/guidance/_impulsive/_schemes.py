"""Chernick and D'Amico's three tangential burns, and their one cross-track burn.

The paper has one pair of schemes for a circular chief with J2 (Section V) and another for an
eccentric one without (Section VI). Written in axes that turn with the perigee they are one pair,
which is exact in both cases, and misses by terms in e J2 between them.

An *opportunity* is a time at which a burn moves δe or δi along the wanted change. There are two in
each orbit, and the public arguments `slot` and `slots` hold their indices.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core import Flag, Scalar, Vector6, safe_angle, safe_norm
from ...models._internal import along_track_on_e, drift_matrix
from ...orbits._internal import Nodal, equation_of_centre, propagate_secular
from .._linear import NEGLIGIBLE, DeltaVs, LinearProblem, Times

# An opportunity this many seconds outside the allowed time is taken to be on its edge.
_EDGE = 1e-6
# Costs this close tie, and the earliest choice wins.
_TIE = 1e-9


class Scheme(NamedTuple):
    times: Times
    delta_vs: DeltaVs
    found: Flag


def _opportunity_count(max_orbits: int) -> int:
    # J2 speeds the orbit up by as much as 1 %.
    return 2 * (math.ceil(1.01 * max_orbits) + 1)


def _unit(angle: Scalar) -> Float[Array, "2"]:
    return jnp.stack([jnp.cos(angle), jnp.sin(angle)])


def _cross(a: Float[Array, "2"], b: Float[Array, "2"]) -> Scalar:
    return a[0] * b[1] - a[1] * b[0]


def _mean_latitude(chief: Nodal, true_latitude: Scalar) -> Scalar:
    direction = _unit(true_latitude)
    e_cos, e_sin = jnp.sum(chief.e_vector * direction), _cross(chief.e_vector, direction)
    return true_latitude - equation_of_centre(e_cos, e_sin)


def _burn_latitude(chief: Nodal, heading: Scalar) -> Scalar:
    """The true latitude where an along-track burn moves δẽ along `heading` (Eq 41).

    It lies within a right angle of the heading. Bisection finds it at any eccentricity, and
    Newton's steps from there carry the derivative.
    """

    def lead(latitude: Scalar) -> Scalar:
        return _cross(_unit(heading), along_track_on_e(chief, _unit(latitude)))

    def bisect(latitude: Scalar, step: Scalar) -> tuple[Scalar, None]:
        return latitude - step * jnp.sign(lead(latitude)), None

    def newton(latitude: Scalar, _: None) -> tuple[Scalar, None]:
        value, slope = jax.jvp(lead, (latitude,), (jnp.ones(()),))
        return latitude - value / slope, None

    rough, _ = jax.lax.scan(bisect, heading, np.pi / 2.0 ** jnp.arange(2, 18))
    return jax.lax.scan(newton, jax.lax.stop_gradient(rough), length=3)[0]


def _tangential_opportunities(linear: LinearProblem, heading: Scalar, count: int) -> Times:
    """Eq 31 and 41: two in each turn of the mean anomaly, from the first at or after t = 0."""
    final, rate = linear.final_chief, linear.rates.mean_anomaly
    both_ways = heading + np.array([0, np.pi])
    latitudes = jax.vmap(lambda h: _mean_latitude(final, _burn_latitude(final, h)))(both_ways)
    period = 2 * np.pi / rate
    ahead = (latitudes - final.u) / rate + linear.duration
    first = jnp.sort(ahead - period * jnp.floor((ahead + _EDGE) / period))
    return first[np.arange(count) % 2] + period * (np.arange(count) // 2)


def _burn_sizes(first: Array, second: Array, third: Array, wanted: Float[Array, "3"]) -> Array:
    """Cramer's rule for three columns on axis 0. Zero where they are dependent."""
    minors = [(second, third), (third, first), (first, second)]
    cofactors = jnp.stack([jnp.cross(a, b, axis=0) for a, b in minors])
    determinant = jnp.sum(first * cofactors[0], axis=0)
    scale = jnp.where(determinant == 0, jnp.inf, determinant)
    return jnp.tensordot(wanted, cofactors, (0, 1)) / scale[None]


def _cheapest_triple(
    columns: Float[Array, "3 times"], usable: Bool[Array, " times"], wanted: Float[Array, "3"]
) -> Int[Array, "3"]:
    """The indices of the three opportunities that cost least.

    Two of the three share a parity. Moving the earlier of those to the first opportunity of its
    parity never costs more, so only the other two need searching.
    """
    count = len(usable)
    lone, later = np.indices((count, count // 2)).reshape(2, -1)
    parity = 1 - lone % 2
    later = 2 * later + parity
    earlier = (2 * jnp.argmax(usable.reshape(-1, 2), axis=0) + np.arange(2))[parity]
    triples = jnp.stack([earlier, later, lone])

    costs = jnp.abs(
        _burn_sizes(columns[:, earlier], columns[:, later], columns[:, lone], wanted)
    ).sum(0)
    costs = jnp.where(usable[lone] & usable[later] & (earlier < later), costs, jnp.inf)
    low, high = triples.min(axis=0), triples.max(axis=0)
    rank = (low * count + triples.sum(axis=0) - low - high) * count + high
    tied = costs <= costs.min() * (1 + _TIE)
    return jnp.sort(triples[:, jnp.argmin(jnp.where(tied, rank, count**3))])


def tangential(
    linear: LinearProblem, change: Vector6, max_orbits: int, indices: Int[Array, "3"] | None = None
) -> Scheme:
    """Three along-track burns that supply δa, δλ_e and δẽ (Eq 27 and 37)."""
    # With no change of δẽ any heading is valid, and a first burn at t = 0 gives the longest drift.
    at_start = linear.effects(jnp.zeros(1))[0, 2:4, 1]
    default = safe_angle(at_start[0], at_start[1], 0.0, NEGLIGIBLE)
    heading = safe_angle(change[2], change[3], default, NEGLIGIBLE)

    def project(elements: Array) -> Array:
        along = jnp.cos(heading) * elements[2] + jnp.sin(heading) * elements[3]
        return jnp.stack([elements[0], elements[1], along])

    times = _tangential_opportunities(linear, heading, _opportunity_count(max_orbits))
    usable = linear.allowed.allow(times, _EDGE)
    columns = project(linear.effects(times)[:, :, 1].T)
    wanted = project(change)
    if indices is None:
        indices = _cheapest_triple(*jax.lax.stop_gradient((columns, usable, wanted)))

    first, second, third = indices
    found = (
        ((indices >= 0) & (indices < len(times)) & usable[indices]).all()
        & ((first != second) & (second != third) & (first != third))
        & ((indices % 2).sum() % 3 != 0)
    )
    needless = safe_norm(change[:4]) < NEGLIGIBLE
    sizes = jnp.where(
        found & ~needless,
        _burn_sizes(columns[:, first], columns[:, second], columns[:, third], wanted),
        0.0,
    )
    delta_vs = jnp.outer(sizes, jnp.array([0.0, 1.0, 0.0]))
    return Scheme(
        linear.allowed.clamp(times[indices]), delta_vs, (found & (linear.axes[1] > 0)) | needless
    )


def cross_track(
    linear: LinearProblem, max_orbits: int, choice: Int[Array, ""] | None = None, *, leading: bool
) -> Scheme:
    """One cross-track burn that supplies δi (Eq 24 and 35).

    If tangential burns follow, it is `leading`, and leaves them the δiy that comes with their δλ.
    """
    chief, change, rate = linear.chief, linear.change, linear.rates.u
    drift = drift_matrix(chief, linear.body)
    share = linear.required[5] * drift[5, 0] / drift[1, 0] if leading else 0.0
    wanted = jnp.stack([change[4], change[5] - share * change[1]])
    shear = drift[5, 4] - share * drift[1, 4]
    # With δix positive the heading stays clear of the arctangent's cut.
    x, y = wanted * jnp.where(wanted[0] < 0, -1.0, 1.0)

    def locate(half_turns: Scalar) -> tuple[Scalar, Scalar]:
        def improve(t: Scalar, _: None) -> tuple[Scalar, Scalar]:
            heading = safe_angle(x, y - shear * (linear.duration - t) * x, 0.0, NEGLIGIBLE)
            latitude = heading + np.pi * half_turns
            return (
                _mean_latitude(propagate_secular(chief, t, linear.body), latitude) - chief.u
            ) / rate, latitude

        t, latitudes = jax.lax.scan(improve, (np.pi * half_turns - chief.u) / rate, length=6)
        sin, cos = jnp.sin(latitudes[-1]), jnp.cos(latitudes[-1])
        at_burn = propagate_secular(chief, t, linear.body)
        f = 1 + at_burn.ex * cos + at_burn.ey * sin
        along = cos * wanted[0] + sin * (wanted[1] - shear * (linear.duration - t) * wanted[0])
        return t, along * linear.rates.n * f / chief.eta

    half_turns = jnp.floor(chief.u / np.pi) + np.arange(-2, _opportunity_count(max_orbits) + 1)
    times, sizes = jax.vmap(locate)(half_turns)
    usable = linear.allowed.allow(times, _EDGE)
    if choice is None:
        costs = jnp.where(usable, jnp.abs(sizes), jnp.inf)
        index, in_range = jnp.argmax(costs <= costs.min() * (1 + _TIE)), True
    else:
        index = jnp.argmax(times >= -_EDGE) + choice
        in_range = (choice >= 0) & (index < len(times))
    found = usable[index] & in_range & (linear.axes[2] > 0)
    needless = safe_norm(wanted) < NEGLIGIBLE
    delta_vs = jnp.where(found & ~needless, sizes[index], 0.0) * np.array([[0.0, 0.0, 1.0]])
    return Scheme(linear.allowed.clamp(times[index][None]), delta_vs, found | needless)
