"""What planners return, and the steps that they all begin and end with."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._core import (
    AbstractOutcome,
    Flag,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    as_count,
    fail,
    is_concrete,
    nan_unless,
    safe_norm,
    succeeded,
)
from ..maneuvers import Impulses
from ._impulsive._adjust import in_use, merge_neighbours, plan_from_variables, variables_of
from ._linear import DeltaVs, LinearPlan, LinearProblem, Times
from ._problem import BurnLimits, Reconfiguration, input_status, require_problem

_TRACED_ORBITS = 32
MOST_ORBITS = 1024
# So that a duration of exactly a power of two is not pushed over it by rounding.
_ROUNDING = 1 + 1e-9
# m/s. What is left of a change that cancels.
_ROUNDING_DELTA_V = 1e-13


class Solution(AbstractOutcome):
    """A plan from the linear model. If `status` is a failure, the numbers are NaN.

    Attributes:
        plan: `Impulses` in order of time, in seconds and in m/s along the deputy's own RTN axes.
            Unused slots hold zero delta-v.
        miss: Where the plan ends in the linear model, minus the target, in the problem's mean
            coordinates, m. `refine.impulses` gives the miss as flown.
        lower_bound: No plan that meets all six elements in the linear model costs less, m/s.
        status: A `Status`. See also `.ok` and `.message`.
    """

    plan: Impulses
    miss: Vector6
    lower_bound: Scalar
    status: StatusItem


def orbit_capacity(problem: Reconfiguration, max_orbits: int | None) -> int:
    """The static number of orbits that a planner's opportunities or grid must cover."""
    require_problem(problem)
    if max_orbits is None:
        chief, duration, mu = problem.chief, problem.duration, problem.body.mu
        if not is_concrete(chief, duration, mu):
            return _TRACED_ORBITS
        rate = np.sqrt(np.asarray(mu) / np.asarray(chief)[0] ** 3)
        orbits = np.nan_to_num(np.asarray(duration) * rate / (2 * np.pi * _ROUNDING))
        max_orbits = 2 ** math.ceil(math.log2(max(1.0, orbits)))
    max_orbits = as_count(max_orbits, "max_orbits")
    if max_orbits > MOST_ORBITS:
        raise ValueError(
            f"A plan can span at most {MOST_ORBITS} orbits. Shorten the `duration`, which is in "
            "seconds, or plan in stages."
        )
    return max_orbits


def whole_orbits(linear: LinearProblem) -> Scalar:
    """The duration in orbits, rounded up."""
    return jnp.ceil(linear.duration * linear.rates.n / (2 * np.pi * _ROUNDING**2))


def planning_status(
    problem: Reconfiguration, linear: LinearProblem, max_orbits: ArrayLike
) -> StatusItem:
    return fail(input_status(problem), whole_orbits(linear) > max_orbits, Status.too_long)


def within_limits(
    times: Times, delta_vs: DeltaVs, limits: BurnLimits | None, durations: ArrayLike = 0.0
) -> Flag:
    """Finite burns are far enough apart if some instant of one is, from some instant of another."""
    if limits is None:
        return jnp.array(True)
    sizes = safe_norm(delta_vs)
    used = sizes > 0
    pairs = used[:, None] & used[None] & ~np.eye(len(times), dtype=bool)
    spans = (times + durations)[:, None] - times[None]
    crowded = pairs & (jnp.maximum(spans, spans.T) * _ROUNDING < limits.min_spacing)
    sized = (sizes <= limits.max_delta_v * _ROUNDING) & (sizes * _ROUNDING >= limits.min_delta_v)
    few = used.sum() <= (limits.max_burns or len(times))
    return (sized | (sizes == 0)).all() & ~crowded.any() & few


def drop_rounding(delta_vs: DeltaVs) -> DeltaVs:
    """Burns that are rounding error become zero. They still change with the problem."""
    real = in_use(delta_vs) & (safe_norm(delta_vs) > _ROUNDING_DELTA_V)
    return jnp.where(real[:, None], delta_vs, delta_vs - jax.lax.stop_gradient(delta_vs))


def tidy_burns(times: Times, delta_vs: DeltaVs) -> LinearPlan:
    """For a closed form: no burn that is rounding error, and no two within a second."""
    variables = variables_of(times, drop_rounding(delta_vs))
    return plan_from_variables(merge_neighbours(variables))


def solution(
    linear: LinearProblem, times: Times, delta_vs: DeltaVs, bound: Scalar, status: StatusItem
) -> Solution:
    order = jnp.lexsort((~delta_vs.any(axis=1), times))
    times, delta_vs, miss, bound = nan_unless(
        succeeded(status), (times[order], delta_vs[order], linear.miss(times, delta_vs), bound)
    )
    return Solution(Impulses(times, delta_vs), miss, bound, status)
