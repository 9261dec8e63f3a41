"""Plans in closed form, by the schemes of Chernick and D'Amico."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from ..._cache import cached_jit
from ..._core import Scalar, Status, fail, is_concrete, pick, throw_if_failed
from .._linear import LinearProblem, linearise
from .._problem import Reconfiguration
from .._solution import (
    Solution,
    orbit_capacity,
    planning_status,
    solution,
    tidy_burns,
    within_limits,
)
from .._windows import Intervals
from ._bound import simple_bound
from ._schemes import Scheme, cross_track, tangential

Indices = Int[Array | np.ndarray, "..."]


def _without_j2(linear: LinearProblem) -> tuple[LinearProblem, Scalar]:
    """The same change over the same arc of latitude, and the factor by which time is stretched."""
    stretch = linear.rates.u / linear.rates.n
    keplerian = dataclasses.replace(
        linear,
        body=eqx.tree_at(lambda body: body.j2, linear.body, jnp.zeros(())),
        duration=linear.duration * stretch,
        allowed=Intervals(*(ends * stretch for ends in linear.allowed)),
    )
    return keplerian, stretch


def _cross_track_then_tangential(linear: LinearProblem, max_orbits: int, _: None) -> Scheme:
    normal = cross_track(linear, max_orbits, leading=True)
    in_plane = tangential(linear, -linear.shortfall(normal.times, normal.delta_vs), max_orbits)
    times, delta_vs = map(jnp.concatenate, zip(normal[:2], in_plane[:2], strict=True))
    return Scheme(times, delta_vs, normal.found & in_plane.found)


def _tangential_alone(linear: LinearProblem, max_orbits: int, indices: Array | None) -> Scheme:
    return tangential(linear, linear.change, max_orbits, indices)


def _cross_track_alone(linear: LinearProblem, max_orbits: int, index: Array | None) -> Scheme:
    return cross_track(linear, max_orbits, index, leading=False)


@cached_jit(static=["scheme", "axes", "max_orbits", "keplerian"])
def _solve(
    problem: Reconfiguration,
    indices: Indices | None,
    *,
    scheme: Callable[[LinearProblem, int, Any], Scheme],
    axes: str,
    max_orbits: int,
    keplerian: bool,
) -> Solution:
    linear = linearise(problem)
    model, stretch = _without_j2(linear) if keplerian else (linear, 1.0)
    times, delta_vs, found = scheme(model, max_orbits, indices)
    times, delta_vs = tidy_burns(times / stretch, delta_vs)
    times = linear.allowed.clamp(times)

    reason = Status.too_short if indices is None else Status.invalid_slots
    reason = pick(
        set(axes) <= set(problem.axes + "n" * problem.in_plane), reason, Status.unreachable
    )
    status = fail(planning_status(problem, linear, max_orbits), ~found, reason)
    status = fail(status, ~within_limits(times, delta_vs, problem.limits), Status.over_limits)
    return solution(linear, times, delta_vs, simple_bound(linear), status)


def _as_indices(value: Any, name: str, shape: tuple[int, ...]) -> Indices | None:
    if value is None:
        return None
    slots = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
    if slots.shape != shape or not jnp.issubdtype(slots.dtype, jnp.integer):
        raise ValueError(f"`{name}` must be {'three integers' if shape else 'an integer'}.")
    return slots.astype(int)


def closed_form(
    problem: Reconfiguration,
    *,
    keplerian: bool = False,
    max_orbits: int | None = None,
    throw: bool = True,
) -> Solution:
    """One cross-track burn and three tangential ones, each at the cheapest allowed opportunity.

    These are the schemes of Chernick and D'Amico's Sections V and VI. In the linear model the plan
    is exact for a circular chief with J2, and for an eccentric one without. With both eccentricity
    and J2, `.miss` gives the remaining error. It is optimal when the change of δe dominates on a
    circular orbit; in general `optimal` is cheaper.

    Args:
        problem: The reconfiguration to plan.
        keplerian: Allow for J2 only in the free drift of the initial state, and plan the burns as
            if there were none. This is the older method that the paper improves on.
        max_orbits: Sizes the table of opportunities. By default the duration rounded up to a power
            of two, or 32 if the problem is traced.
        throw: Raise on failure. Otherwise the status says so and the plan is NaN.

    Returns:
        A `Solution` of four burns. Its `.lower_bound` may be loose.

    Examples:
        >>> chief = [6878e3, 0.001, 1.7, 0, 0, 0]
        >>> problem = guidance.Reconfiguration(
        ...     chief, [0, 0, 0, 300, 0, 400], [0, 0, 0, 200, 0, 250], duration=20_000
        ... )
        >>> round(float(guidance.closed_form(problem).plan.total_delta_v), 3)
        0.221
    """
    capacity = orbit_capacity(problem, max_orbits)
    options = {"axes": "tn", "max_orbits": capacity, "keplerian": keplerian}
    return throw_if_failed(
        _solve(problem, None, scheme=_cross_track_then_tangential, **options), throw
    )


def tangential_burns(
    problem: Reconfiguration,
    slots: Sequence[Any] | ArrayLike | None = None,
    *,
    keplerian: bool = False,
    max_orbits: int | None = None,
    throw: bool = True,
) -> Solution:
    """Three along-track burns that meet δa, δλ and δe (Chernick and D'Amico, Eq 27 and 37).

    An opportunity is a time at which an along-track burn moves δe along the wanted change (Eq 31
    and 41). There are two each orbit, counted from 0 at or after t = 0 by the paper's k.

    Args:
        problem: The reconfiguration to plan.
        slots: The k of three opportunities, both odd and even. By default the cheapest three, and
            the earliest of those that tie.
        keplerian: As for `closed_form`.
        max_orbits: As for `closed_form`.
        throw: Raise on failure. Otherwise the status says so and the plan is NaN.

    Returns:
        A `Solution` of three burns. δi is left in its `.miss`.
    """
    capacity = orbit_capacity(problem, max_orbits)
    options = {"axes": "t", "max_orbits": capacity, "keplerian": keplerian}
    slots = _as_indices(slots, "slots", (3,))
    return throw_if_failed(_solve(problem, slots, scheme=_tangential_alone, **options), throw)


def cross_track_burn(
    problem: Reconfiguration,
    slot: ArrayLike | None = None,
    *,
    keplerian: bool = False,
    max_orbits: int | None = None,
    throw: bool = True,
) -> Solution:
    """One cross-track burn that meets δi (Chernick and D'Amico, Eq 24 and 35).

    Args:
        problem: The reconfiguration to plan.
        slot: The burn can fall at two points of each orbit, counted from 0 at or after t = 0. This
            index selects one of them. The default is the cheapest.
        keplerian: As for `closed_form`. For a circular chief it gives Eq 23.
        max_orbits: As for `closed_form`.
        throw: Raise on failure. Otherwise the status says so and the plan is NaN.

    Returns:
        A `Solution` of one burn. δa, δλ and δe are left in its `.miss`.
    """
    capacity = orbit_capacity(problem, max_orbits)
    options = {"axes": "n", "max_orbits": capacity, "keplerian": keplerian}
    slot = _as_indices(slot, "slot", ())
    return throw_if_failed(_solve(problem, slot, scheme=_cross_track_alone, **options), throw)
