"""The plan of least total delta-v, with a lower bound that proves it."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import ArrayLike

from ..._cache import cached_jit
from ..._core import (
    Field,
    Matrix6,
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
from ..._device import on_cpu
from .._linear import NEGLIGIBLE, LinearPlan, LinearProblem, linearise
from .._problem import (
    BurnLimits,
    Reconfiguration,
    aimed,
    is_limited,
    least_spacing,
    require_problem,
    slot_count,
    with_duration,
)
from .._solution import Solution, orbit_capacity, planning_status, solution, within_limits
from .._windows import Intervals
from ._adjust import loose_box, plan_from_variables, spread_unused, variables_of
from ._exchange import exchange_burn_times
from ._least_size import AllowedPlans, keep_least_size
from ._polish import on_target, polish, simplify, with_implicit_derivative
from ._primer_grid import PrimerGrid, primer_grid
from ._simplex import least_delta_v

# The gap between cost and bound beyond which a plan is not called optimal.
_CERTIFIED = 2e-4
# Burns are planned this far inside their limit, which leaves room to put the plan on target.
_HEADROOM = 1 - 1e-3
_EXCHANGES_PER_BURN = 8


class Optimum(NamedTuple):
    """The cheapest plan when the burns have no limits. It carries no derivative."""

    grid: PrimerGrid
    plan: LinearPlan
    multiplier: Vector6  # whitened
    bound: Scalar


class BoundedPlan(NamedTuple):
    plan: LinearPlan
    lower_bound: Scalar
    status: StatusItem


def optimum_of(linear: LinearProblem, max_orbits: int) -> Optimum:
    """Outside `jit`, one compiled kernel serves any axes, limits, coordinates and few windows."""
    return _optimum(with_spare_intervals(linear), max_orbits)


@cached_jit
def with_spare_intervals(linear: LinearProblem) -> LinearProblem:
    spare = (0, -len(linear.allowed.starts) % 4)
    starts, ends = linear.allowed
    padded = Intervals(jnp.pad(starts, spare), jnp.pad(ends, spare, constant_values=-1.0))
    return jax.lax.stop_gradient(dataclasses.replace(linear, allowed=padded))


@cached_jit(static=["max_orbits"])
def _optimum(linear: LinearProblem, max_orbits: int) -> Optimum:
    solve = functools.partial(_one_optimum, max_orbits=max_orbits)
    # One at a time, a problem's cells stay in a CPU's cache and none waits for the slowest.
    return (sequential_vmap(solve) if on_cpu() else solve)(linear)


def _one_optimum(linear: LinearProblem, max_orbits: int) -> Optimum:
    grid = primer_grid(linear, max_orbits)
    plan, y = least_delta_v(linear, grid)
    dual_value = y @ grid.whitener @ linear.change
    bound = dual_value / jnp.maximum(one_kernel(grid.largest_primer)(y, linear), 1e-300)
    needed = safe_norm(linear.change) >= NEGLIGIBLE
    plan = one_kernel(simplify)(linear, grid, plan)
    return Optimum(grid, plan._replace(delta_vs=plan.delta_vs * needed), y, bound * needed)


def _plan_within_limits(linear: LinearProblem, optimum: Optimum, limits: BurnLimits) -> LinearPlan:
    """Start from the optimum's largest burns, as many as keep their distance."""
    if not is_limited(limits, "max_delta_v", "min_spacing", "max_burns"):
        return optimum.plan
    count, spacing = slot_count(limits), least_spacing(limits)
    spare = (0, max(count - 6, 0))
    padded = LinearPlan(
        jnp.pad(optimum.plan.times, spare), jnp.pad(optimum.plan.delta_vs, [spare, (0, 0)])
    )
    order = jnp.argsort(-padded.sizes)[:count]
    start = LinearPlan(padded.times[order], padded.delta_vs[order])
    times = linear.allowed.clamp(start.times)
    crowded = np.tri(count, k=-1, dtype=bool) & (jnp.abs(times[:, None] - times[None]) < spacing)
    # A limit far above the whole cost would only spoil the scaling.
    largest = jnp.minimum(limits.max_delta_v * _HEADROOM, 100 * optimum.plan.total_delta_v)
    iterations = _EXCHANGES_PER_BURN * (count + 2)
    active = start.used & ~crowded.any(axis=1)
    progress = exchange_burn_times(
        linear, optimum.grid, times, active, largest, spacing, iterations
    )
    found = polish(linear, optimum.grid, progress.plan, limits)
    any_size = eqx.tree_at(lambda each: each.min_delta_v, limits, jnp.zeros(()))
    fits = within_limits(start.times, start.delta_vs, any_size) & on_target(linear, start)
    return pick(fits, start._replace(times=times), found)


def without_small_burns(
    linear: LinearProblem, whitener: Matrix6, plan: LinearPlan, limits: BurnLimits | None
) -> LinearPlan:
    """The cheapest plan found that keeps any `min_delta_v`, or else the same one."""
    if not is_limited(limits, "min_delta_v"):
        return plan
    variables = variables_of(spread_unused(linear, plan.times, plan.used), plan.delta_vs)
    box = loose_box(linear, variables[:, 3], limits)
    plans = AllowedPlans(linear, whitener, box, jnp.ones_like(plan.used), least_spacing(limits))
    too_small = plan.used & (plan.sizes < box.smallest)
    return plan_from_variables(keep_least_size(plans, variables, too_small.any())[0])


def optimum_status(linear: LinearProblem, optimum: Optimum) -> StatusItem:
    reason = pick(linear.allowed.exist.any(), Status.unreachable, Status.too_short)
    status = fail(Status.successful, ~on_target(linear, optimum.plan, slack=10.0), reason)
    proven = optimum.plan.total_delta_v <= optimum.bound * (1 + _CERTIFIED)
    return fail(status, ~proven, Status.not_certified)


def bound_of(linear: LinearProblem, optimum: Optimum) -> Scalar:
    """The lower bound. It is so near the least cost that it is given that cost's derivative."""
    cost = with_implicit_derivative(linear, optimum.plan, optimum.grid.whitener, None).total_delta_v
    return cost * (optimum.bound / jnp.maximum(optimum.plan.total_delta_v, 1e-300))


def cheapest_plan(
    linear: LinearProblem, optimum: Optimum, limits: BurnLimits | None
) -> BoundedPlan:
    """The optimum, brought within any limits and given its derivative. Unused slots come last."""
    status, whitener = optimum_status(linear, optimum), optimum.grid.whitener
    plan = with_implicit_derivative(linear, optimum.plan, whitener, None)
    bound = bound_of(linear, optimum)
    if limits is not None:
        frozen, limits = jax.lax.stop_gradient((linear, limits))
        plan = _plan_within_limits(frozen, optimum, limits)
        plan = without_small_burns(frozen, whitener, plan, limits)
        feasible = on_target(frozen, plan, slack=10.0)
        feasible &= within_limits(plan.times, plan.delta_vs, limits)
        status = fail(status, ~feasible, Status.over_limits)
        plan = with_implicit_derivative(linear, plan, whitener, limits)
    return BoundedPlan(unused_last(linear, plan), bound, status)


def unused_last(linear: LinearProblem, plan: LinearPlan) -> LinearPlan:
    last = jax.lax.stop_gradient(linear.allowed.clamp(linear.duration[None]))
    return plan._replace(times=jnp.where(plan.used, plan.times, last))


def _solve(problem: Reconfiguration, max_orbits: int) -> Solution:
    linear = linearise(problem)
    return _solution_from_optimum(problem, linear, optimum_of(linear, max_orbits), max_orbits)


@cached_jit
def _solution_from_optimum(
    problem: Reconfiguration, linear: LinearProblem, optimum: Optimum, max_orbits: ArrayLike
) -> Solution:
    plan, bound, status = cheapest_plan(linear, optimum, problem.limits)
    status = first_failure(planning_status(problem, linear, max_orbits), status)
    return solution(linear, plan.times, plan.delta_vs, bound, status)


@cached_jit(static=["max_orbits"])
def _solve_each(problem: Reconfiguration, durations: Field, max_orbits: int) -> Solution:
    def solve(duration: Scalar) -> Solution:
        return _solve(aimed(with_duration(problem, duration), None), max_orbits)

    return jax.vmap(solve)(durations)


def optimal(
    problem: Reconfiguration, *, max_orbits: int | None = None, throw: bool = True
) -> Solution:
    """The plan of least total delta-v that meets all six elements in the linear model.

    This solves Chernick and D'Amico's Eq 18 and 19 for any ellipse, with or without J2, and keeps
    to the problem's windows and axes. The plan has six slots. `.lower_bound` holds in continuous
    time and is within 2e-4 of the cost, which proves the plan optimal; the status is a failure if
    it is not.

    With `problem.limits` the plan is feasible but not certified: the bound is still that for
    unlimited burns. It has `max_burns` slots, or else 24 if there is a `max_delta_v`.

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
    capacity = orbit_capacity(with_duration(problem, durations.max()), max_orbits)
    return throw_if_failed(_solve_each(problem, durations, capacity), throw)
