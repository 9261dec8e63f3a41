"""Lawden's primer vector of a given plan: is the plan optimal, and how can it be improved?

See Lawden, "Optimal Trajectories for Space Navigation", 1963, and for plans that are not optimal,
Lion and Handelsman, "Primer vector on fixed-time impulsive trajectories", AIAA Journal, 1968.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..._cache import cached_jit
from ..._core import (
    AbstractOutcome,
    Field,
    Flag,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    as_count,
    as_numbers,
    as_positive,
    fail,
    first_failure,
    nan_unless,
    safe_norm,
    succeeded,
    throw_if_failed,
)
from ...maneuvers import Impulses
from .._linear import LinearProblem, linearise
from .._problem import Reconfiguration, as_one_plan, require_no_waypoints
from .._solution import orbit_capacity, planning_status, solution, within_limits
from ._exchange import exchange_burn_times
from ._optimal import (
    Optimum,
    bound_of,
    optimum_of,
    optimum_status,
    unused_last,
    without_small_burns,
)
from ._polish import on_target, simplify, with_implicit_derivative
from ._primer_grid import primer_grid

# The weight of the optimum's multipliers in the fit. They settle what the burns leave undetermined.
_PRIOR_WEIGHT = 1e-7
_ALIGNED = 2e-5
_SPARE_SLOTS = 6


class Optimality(AbstractOutcome):
    """What `optimality` returns.

    Attributes:
        is_optimal: The plan is allowed, meets the target, and is within tolerance of the bound.
        excess: The amount by which its cost exceeds the certified lower bound, as a fraction of
            that bound.
        miss: Where it ends in the linear model, minus the target, m.
        largest_primer: The peak size of its primer vector in the allowed time. Above 1, a burn at
            `peak_time` would save fuel.
        peak_time: The time of that peak, s.
        status: A `Status`. See also `.ok` and `.message`.
    """

    is_optimal: Flag
    excess: Scalar
    miss: Vector6
    largest_primer: Scalar
    peak_time: Scalar
    status: StatusItem


class Improvement(AbstractOutcome):
    """What `improve` returns.

    Attributes:
        plan: `Impulses` in order of time, with six slots more than were given.
        miss: Where it ends in the linear model, minus the target, m.
        total_delta_v_history: The cost of the best plan after each iteration, m/s. It is NaN for as
            long as the burn times cannot reach the target.
        largest_primer_history: The peak of that plan's primer vector, which falls to 1.
        status: A `Status`. See also `.ok` and `.message`.
    """

    plan: Impulses
    miss: Vector6
    total_delta_v_history: Float[Array, " steps"]
    largest_primer_history: Float[Array, " steps"]
    status: StatusItem


class _Primer(AbstractOutcome):
    values: Float[Array, "... 3"]
    status: StatusItem


def _fit_multipliers(linear: LinearProblem, optimum: Optimum, plan: Impulses) -> Vector6:
    """The multipliers whose primer vector is most nearly the unit vector along each burn."""
    effects = optimum.grid.whitened_effects(linear, jnp.asarray(plan.times))
    delta_vs = plan.delta_vs / jnp.maximum(plan.total_delta_v, 1e-300)
    normal = jnp.einsum(
        "k,kia,kja->ij", safe_norm(delta_vs), effects, effects
    ) + _PRIOR_WEIGHT * jnp.eye(6)
    along = jnp.einsum("kia,ka->i", effects, delta_vs)
    fit = jnp.linalg.solve(normal, along + _PRIOR_WEIGHT * optimum.multiplier)
    # An optimal plan shares the optimum's multipliers, which a fit to few burns would blur.
    shares = along @ optimum.multiplier > 1 - _ALIGNED
    return jnp.where(
        shares & linear.allowed.allow(jnp.asarray(plan.times)).all(), optimum.multiplier, fit
    )


def _primer(linear: LinearProblem, optimum: Optimum, y: Vector6, times: Array) -> Array:
    return jnp.einsum("i,kia->ka", y, optimum.grid.whitened_effects(linear, times))


@cached_jit
def _primer_of(
    problem: Reconfiguration, optimum: Optimum, plan: Impulses, times: Field, status: StatusItem
) -> _Primer:
    linear = linearise(problem)
    primer = _primer(linear, optimum, _fit_multipliers(linear, optimum, plan), jnp.ravel(times))
    return _Primer(nan_unless(succeeded(status), primer.reshape(*times.shape, 3)), status)


@cached_jit
def _optimality(
    problem: Reconfiguration,
    optimum: Optimum,
    plan: Impulses,
    tolerance: Field,
    miss_tolerance: Field,
    status: StatusItem,
) -> Optimality:
    linear = linearise(problem)
    times, delta_vs = jnp.asarray(plan.times), jnp.asarray(plan.delta_vs)
    y = _fit_multipliers(linear, optimum, plan)
    peak_time = jax.lax.stop_gradient(optimum.grid.peak_time(y))
    peak = safe_norm(_primer(linear, optimum, y, peak_time[None])[0])

    cost, miss = plan.total_delta_v, linear.miss(times, delta_vs)
    bound = bound_of(linear, optimum)
    excess = jnp.where(cost == bound, 0.0, (cost - bound) / jnp.maximum(bound, 1e-100))
    allowed = (linear.allowed.allow(times) | ~delta_vs.any(axis=1)).all()
    allowed &= (delta_vs * (1 - linear.axes[None]) == 0).all()
    allowed &= within_limits(times, delta_vs, problem.limits)
    ok = succeeded(status)
    is_optimal = (
        ok
        & allowed
        & (excess <= tolerance)
        & (jnp.abs(miss * linear.required).max() <= miss_tolerance)
    )
    excess, miss, peak, peak_time = nan_unless(ok, (excess, miss, peak, peak_time))
    return Optimality(is_optimal, excess, miss, peak, peak_time, status)


@cached_jit(static=["steps", "max_orbits"])
def _improve(problem: Reconfiguration, plan: Impulses, steps: int, max_orbits: int) -> Improvement:
    differentiable = linearise(problem)
    linear, plan = jax.lax.stop_gradient((differentiable, plan))
    grid = primer_grid(linear, max_orbits)
    times = linear.allowed.clamp(jnp.pad(plan.times, (0, _SPARE_SLOTS)))
    active = jnp.pad(plan.delta_vs.any(axis=1), (0, _SPARE_SLOTS))
    ample = 10 * (plan.total_delta_v + safe_norm(grid.whitener @ linear.change))
    progress = exchange_burn_times(linear, grid, times, active, ample, 1e-4 / linear.rates.n, steps)
    limits = jax.lax.stop_gradient(problem.limits)
    best = without_small_burns(linear, grid.whitener, simplify(linear, grid, progress.plan), limits)

    status = planning_status(problem, linear, max_orbits)
    status = fail(status, ~on_target(linear, best, slack=10.0), Status.unreachable)
    fits = within_limits(best.times, best.delta_vs, problem.limits)
    status = fail(status, ~fits, Status.over_limits)
    best = unused_last(
        differentiable, with_implicit_derivative(differentiable, best, grid.whitener, limits)
    )
    result = solution(differentiable, best.times, best.delta_vs, jnp.zeros(()), status)
    return Improvement(
        result.plan, result.miss, progress.total_delta_v, progress.largest_primer, status
    )


def _optimum(problem: Reconfiguration, max_orbits: int | None) -> tuple[Optimum, StatusItem]:
    capacity = orbit_capacity(problem, max_orbits)
    linear = linearise(problem)
    optimum = optimum_of(linear, capacity)
    return optimum, _status(problem, linear, optimum, capacity)


@cached_jit
def _status(
    problem: Reconfiguration, linear: LinearProblem, optimum: Optimum, max_orbits: ArrayLike
) -> StatusItem:
    status = planning_status(problem, linear, max_orbits)
    return first_failure(status, optimum_status(linear, optimum))


def primer_vector(
    problem: Reconfiguration,
    plan: Impulses,
    times: Numbers,
    *,
    max_orbits: int | None = None,
    throw: bool = True,
) -> Float[Array, "... 3"]:
    """Lawden's primer vector of a plan, as in Chernick and D'Amico's appendix.

    For an optimal plan it is the unit vector along each burn at that burn's time, and never longer
    in the allowed time. For any other plan it is the least-squares fit to those unit vectors.
    Whatever the burns leave undetermined is taken from the optimum, and is not differentiated.

    Args:
        problem: What the plan must achieve.
        plan: Any `Impulses`.
        times: Seconds, in any shape.
        max_orbits: As for `optimal`.
        throw: Raise if the problem has no solution. Otherwise the result is then NaN.

    Returns:
        The vector at each time, in the deputy's RTN axes. It has no unit.
    """
    plan, times = as_one_plan(plan), as_numbers(times, "times")
    optimum, status = _optimum(problem, max_orbits)
    return throw_if_failed(_primer_of(problem, optimum, plan, times, status), throw).values


def optimality(
    problem: Reconfiguration,
    plan: Impulses,
    *,
    tolerance: Numbers = 1e-3,
    miss_tolerance: Numbers = 1e-3,
    max_orbits: int | None = None,
    throw: bool = True,
) -> Optimality:
    """Test a plan against the certified lower bound, in the linear model.

    Args:
        problem: What the plan must achieve.
        plan: Any `Impulses`.
        tolerance: The fraction by which its cost may exceed the bound.
        miss_tolerance: How far it may miss in each coordinate, m. A refined plan misses by more in
            the linear model, since it is right in the truth model.
        max_orbits: As for `optimal`.
        throw: Raise if the problem has no solution. A suboptimal plan is not a failure.

    Returns:
        An `Optimality`.
    """
    tolerance = as_positive(tolerance, "tolerance", "parts of the bound")
    miss_tolerance = as_positive(miss_tolerance, "miss_tolerance", "metres")
    plan, (optimum, status) = as_one_plan(plan), _optimum(problem, max_orbits)
    return throw_if_failed(
        _optimality(problem, optimum, plan, tolerance, miss_tolerance, status), throw
    )


def improve(
    problem: Reconfiguration,
    plan: Impulses,
    *,
    steps: int = 60,
    max_orbits: int | None = None,
    throw: bool = True,
) -> Improvement:
    """Improve a plan by its primer vector, in the linear model (Chernick and D'Amico, Fig 15).

    Each iteration finds the cheapest burns at the present times, drops one that the primer vector
    shows to be useless, and adds one at its peak. The cost falls towards that of `optimal`, which
    finds the optimum faster. The result then keeps any `min_delta_v`; other limits are only
    checked.

    Args:
        problem: What the plan must achieve.
        plan: `Impulses`, whose times are the initial guess.
        steps: The number of iterations. It sets the length of the histories.
        max_orbits: As for `optimal`.
        throw: Raise on failure. Otherwise the status says so and the plan is NaN.

    Returns:
        An `Improvement`.
    """
    capacity, steps = orbit_capacity(problem, max_orbits), as_count(steps, "steps")
    plan = as_one_plan(plan)
    require_no_waypoints(problem, plan)
    return throw_if_failed(_improve(problem, plan, steps, capacity), throw)
