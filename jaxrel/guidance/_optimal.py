"""The plan of least total delta-v, with a lower bound that proves it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import Scalar, Status, StatusItem, Vector6, fail, pick, safe_norm, throw_if_failed
from ._adjust import Variables, total_of
from ._exchange import exchanged
from ._linear import NEGLIGIBLE, LinearProblem, linearised
from ._panels import Panels, panels_of
from ._polish import cleaned, following, on_target, polished
from ._problem import BurnLimits, Reconfiguration
from ._simplex import least_delta_v
from ._solution import Solution, orbit_capacity, planning_status, solution, within_limits

# The gap between cost and bound beyond which a plan is not called optimal.
_CERTIFIED = 2e-4
# Burns are planned this far inside their limit, which leaves room to put the plan on target.
_HEADROOM = 1 - 1e-3
# Where the unlimited plan is near enough for its times to be a good start, exchanges are few.
_EXCHANGES_PER_BURN = 4


class Optimum(NamedTuple):
    """Without limits on the burns, and with no derivative."""

    panels: Panels
    variables: Variables
    multiplier: Vector6  # whitened
    bound: Scalar


@functools.partial(jax.jit, static_argnums=1)
def optimum_of(linear: LinearProblem, max_orbits: int) -> Optimum:
    linear = jax.lax.stop_gradient(linear)
    panels = panels_of(linear, max_orbits)
    variables, y = least_delta_v(linear, panels)
    worth = y @ panels.whitener @ linear.change
    bound = worth / jnp.maximum(panels.largest_primer(y, linear), 1e-300)
    needed = safe_norm(linear.change) >= NEGLIGIBLE
    variables = cleaned(linear, panels, variables)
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


def optimum_status(
    problem: Reconfiguration, linear: LinearProblem, optimum: Optimum, max_orbits: int
) -> StatusItem:
    reason = pick(linear.allowed.exist.any(), Status.unreachable, Status.too_short)
    missed = ~on_target(linear, optimum.variables, slack=10)
    status = fail(planning_status(problem, linear, max_orbits), missed, reason)
    proven = total_of(optimum.variables) <= optimum.bound * (1 + _CERTIFIED)
    return fail(status, ~proven, Status.not_certified)


@functools.partial(jax.jit, static_argnums=1)
def solve_optimal(problem: Reconfiguration, max_orbits: int) -> Solution:
    linear = linearised(problem)
    optimum = optimum_of(linear, max_orbits)
    status = optimum_status(problem, linear, optimum, max_orbits)
    whitener = optimum.panels.whitener
    variables = following(linear, optimum.variables, whitener, None)
    # The bound tracks the least cost so closely that it shares its derivative.
    bound = total_of(variables) * (optimum.bound / jnp.maximum(total_of(optimum.variables), 1e-300))
    if problem.limits is not None:
        frozen, limits = jax.lax.stop_gradient((linear, problem.limits))
        variables = _limited(frozen, optimum, limits)
        feasible = on_target(frozen, variables, slack=10)
        feasible &= within_limits(variables[:, 3], variables[:, :3], limits)
        status = fail(status, ~feasible, Status.over_limits)
        variables = following(linear, variables, whitener, limits)
    last = jax.lax.stop_gradient(linear.allowed.clamp(linear.duration[None]))
    times = jnp.where(safe_norm(variables[:, :3]) > 0, variables[:, 3], last)
    return solution(linear, times, variables[:, :3], bound, status)


def optimal(
    problem: Reconfiguration, *, max_orbits: int | None = None, throw: bool = True
) -> Solution:
    """The plan of least total delta-v that meets all six elements in the linear model.

    It serves any ellipse, with or without J2, and keeps to the problem's windows and axes. The plan
    has six slots. `.lower_bound` holds in continuous time and is within 2e-4 of the cost, which
    proves the plan optimal; the status is a failure if it is not.

    With `problem.limits` the plan has `max_burns` slots and is feasible but not certified: the
    bound is still that for unlimited burns.

    `plan.total_delta_v` can be differentiated with respect to the problem. The burns themselves
    follow by the least change that keeps them on target, since optimal plans are seldom unique.

    Args:
        problem: What to plan.
        max_orbits: Sizes the grid. By default the duration rounded up to a power of two, or 32 if
            the problem is traced.
        throw: Raise on failure. Otherwise the status says so and the plan is NaN.

    Example:
        >>> chief = [26_600e3, 0.72, 1.1, 0, 4.7, 0]
        >>> problem = guidance.Reconfiguration(
        ...     chief, [0, 0, 0, 300, 0, 400], [0, 500, 0, 200, 0, 250], duration=100_000
        ... )
        >>> best = guidance.optimal(problem)
        >>> bool(best.plan.total_delta_v < 1.0002 * best.lower_bound)
        True
    """
    return throw_if_failed(solve_optimal(problem, orbit_capacity(problem, max_orbits)), throw)
