"""The plan of least total delta-v, with a lower bound that proves it."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import ArrayLike

from .._core import (
    Field,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    as_numbers,
    fail,
    first_failure,
    one_kernel,
    pick,
    require,
    safe_norm,
    throw_if_failed,
)
from ._adjust import Variables, total_of
from ._exchange import exchanged
from ._linear import NEGLIGIBLE, LinearProblem, linearised
from ._panels import Panels, panels_of
from ._polish import cleaned, following, on_target, polished
from ._problem import BurnLimits, Reconfiguration, lasting, require_problem
from ._simplex import least_delta_v
from ._solution import Solution, orbit_capacity, planning_status, solution, within_limits
from ._windows import Intervals

# The gap between cost and bound beyond which a plan is not called optimal.
_CERTIFIED = 2e-4
# Burns are planned this far inside their limit, which leaves room to put the plan on target.
_HEADROOM = 1 - 1e-3
_EXCHANGES_PER_BURN = 8


class Optimum(NamedTuple):
    """Without limits on the burns, and with no derivative."""

    panels: Panels
    variables: Variables
    multiplier: Vector6  # whitened
    bound: Scalar


def optimum_of(linear: LinearProblem, max_orbits: int) -> Optimum:
    """Outside `jit`, one compiled kernel serves any axes, limits, coordinates and few windows."""
    return _optimum(_with_spare_intervals(linear), max_orbits)


@jax.jit
def _with_spare_intervals(linear: LinearProblem) -> LinearProblem:
    spare = (0, -len(linear.allowed.starts) % 4)
    starts, ends = linear.allowed
    padded = Intervals(jnp.pad(starts, spare), jnp.pad(ends, spare, constant_values=-1.0))
    return jax.lax.stop_gradient(dataclasses.replace(linear, allowed=padded))


@functools.partial(jax.jit, static_argnums=1)
def _optimum(linear: LinearProblem, max_orbits: int) -> Optimum:
    solve = functools.partial(_one_optimum, max_orbits=max_orbits)
    # One at a time, a problem's panels stay in a CPU's cache and none waits for the slowest.
    return (sequential_vmap(solve) if jax.default_backend() == "cpu" else solve)(linear)


def _one_optimum(linear: LinearProblem, max_orbits: int) -> Optimum:
    panels = panels_of(linear, max_orbits)
    variables, y = least_delta_v(linear, panels)
    worth = y @ panels.whitener @ linear.change
    bound = worth / jnp.maximum(one_kernel(panels.largest_primer)(y, linear), 1e-300)
    needed = safe_norm(linear.change) >= NEGLIGIBLE
    variables = one_kernel(cleaned)(linear, panels, variables)
    return Optimum(panels, variables.at[:, :3].multiply(needed), y, bound * needed)


def _limited(linear: LinearProblem, optimum: Optimum, limits: BurnLimits) -> Variables:
    """Start from the optimum's largest burns, as many as keep their distance."""
    count, spacing = limits.max_burns, jnp.asarray(limits.min_spacing)
    start = jnp.pad(optimum.variables, [(0, max(count - 6, 0)), (0, 0)])
    start = start[jnp.argsort(-safe_norm(start[:, :3]))][:count]
    times, used = linear.allowed.clamp(start[:, 3]), safe_norm(start[:, :3]) > 0
    crowded = np.tri(count, k=-1, dtype=bool) & (jnp.abs(times[:, None] - times[None]) < spacing)
    # A limit far above the whole cost would only spoil the scaling.
    largest = jnp.minimum(limits.max_delta_v * _HEADROOM, 100 * total_of(optimum.variables))
    iterations = _EXCHANGES_PER_BURN * (count + 2)
    active = used & ~crowded.any(axis=1)
    progress = exchanged(linear, optimum.panels, times, active, largest, spacing, iterations)
    found = polished(linear, optimum.panels, progress.variables, limits)
    fits = within_limits(start[:, 3], start[:, :3], limits) & on_target(linear, start)
    return pick(fits, start.at[:, 3].set(times), found)


def optimum_status(linear: LinearProblem, optimum: Optimum) -> StatusItem:
    reason = pick(linear.allowed.exist.any(), Status.unreachable, Status.too_short)
    status = fail(Status.successful, ~on_target(linear, optimum.variables, slack=10.0), reason)
    proven = total_of(optimum.variables) <= optimum.bound * (1 + _CERTIFIED)
    return fail(status, ~proven, Status.not_certified)


def bound_of(linear: LinearProblem, optimum: Optimum) -> Scalar:
    """The bound, with the derivative of the least cost that it tracks so closely."""
    cost = total_of(following(linear, optimum.variables, optimum.panels.whitener, None))
    return cost * (optimum.bound / jnp.maximum(total_of(optimum.variables), 1e-300))


def cheapest(
    linear: LinearProblem, optimum: Optimum, limits: BurnLimits | None
) -> tuple[Variables, Scalar, StatusItem]:
    """The plan, with its unused slots last, and the bound."""
    status, whitener = optimum_status(linear, optimum), optimum.panels.whitener
    variables = following(linear, optimum.variables, whitener, None)
    bound = bound_of(linear, optimum)
    if limits is not None:
        frozen, limits = jax.lax.stop_gradient((linear, limits))
        variables = _limited(frozen, optimum, limits)
        feasible = on_target(frozen, variables, slack=10.0)
        feasible &= within_limits(variables[:, 3], variables[:, :3], limits)
        status = fail(status, ~feasible, Status.over_limits)
        variables = following(linear, variables, whitener, limits)
    return unused_last(linear, variables), bound, status


def unused_last(linear: LinearProblem, variables: Variables) -> Variables:
    last = jax.lax.stop_gradient(linear.allowed.clamp(linear.duration[None]))
    return variables.at[:, 3].set(jnp.where(safe_norm(variables[:, :3]) > 0, variables[:, 3], last))


def _solve(problem: Reconfiguration, max_orbits: int) -> Solution:
    linear = linearised(problem)
    return _conclude(problem, linear, optimum_of(linear, max_orbits), max_orbits)


@jax.jit
def _conclude(
    problem: Reconfiguration, linear: LinearProblem, optimum: Optimum, max_orbits: ArrayLike
) -> Solution:
    variables, bound, status = cheapest(linear, optimum, problem.limits)
    status = first_failure(planning_status(problem, linear, max_orbits), status)
    return solution(linear, variables[:, 3], variables[:, :3], bound, status)


@functools.partial(jax.jit, static_argnums=2)
def _solve_each(problem: Reconfiguration, durations: Field, max_orbits: int) -> Solution:
    return jax.vmap(lambda duration: _solve(lasting(problem, duration), max_orbits))(durations)


def optimal(
    problem: Reconfiguration, *, max_orbits: int | None = None, throw: bool = True
) -> Solution:
    """The plan of least total delta-v that meets all six elements in the linear model.

    This solves Chernick and D'Amico's Eq 18 and 19 for any ellipse, with or without J2, and keeps
    to the problem's windows and axes. The plan has six slots. `.lower_bound` holds in continuous
    time and is within 2e-4 of the cost, which proves the plan optimal; the status is a failure if
    it is not.

    With `problem.limits` the plan has `max_burns` slots and is feasible but not certified: the
    bound is still that for unlimited burns.

    `plan.total_delta_v` can be differentiated with respect to the problem. The burns themselves
    follow by the least change that keeps them on target, since optimal plans are seldom unique.
    `limits` are held fixed, and where they bind the derivative is this plan's, not an optimum's.

    Args:
        problem: What to plan.
        max_orbits: Sizes the grid. By default the duration rounded up to a power of two, or 32 if
            the problem is traced.
        throw: Raise on failure. Otherwise the status says so and the plan is NaN.

    Returns:
        A `Solution`, with delta-vs in m/s along the deputy's own RTN axes.

    Examples:
        >>> chief = [26_600e3, 0.72, 1.1, 0, 4.7, 0]
        >>> problem = guidance.Reconfiguration(
        ...     chief, [0, 0, 0, 300, 0, 400], [0, 500, 0, 200, 0, 250], duration=100_000
        ... )
        >>> best = guidance.optimal(problem)
        >>> bool(best.plan.total_delta_v < 1.0002 * best.lower_bound)
        True
    """
    return throw_if_failed(_solve(problem, orbit_capacity(problem, max_orbits)), throw)


def optimal_by_duration(
    problem: Reconfiguration,
    durations: Numbers,
    *,
    max_orbits: int | None = None,
    throw: bool = True,
) -> Solution:
    """`optimal` for each of several durations, in place of the problem's own.

    Args:
        problem: What to plan.
        durations: (D,) seconds.
        max_orbits: As for `optimal`, by default from the longest duration.
        throw: Raise on any failure. Otherwise a duration that is too short gives NaN.

    Returns:
        A `Solution` with a leading axis D, so `.plan.total_delta_v` is cost against duration.
    """
    require_problem(problem)
    durations = as_numbers(durations, "durations")
    if durations.ndim != 1 or not durations.size:
        raise ValueError(f"`durations` must have shape (D,), but has shape {durations.shape}.")
    require(np.greater_equal, "`durations` must not be negative.", durations, 0.0)
    capacity = orbit_capacity(lasting(problem, durations.max()), max_orbits)
    return throw_if_failed(_solve_each(problem, durations, capacity), throw)
