"""Plans in several legs: through the user's waypoints, or through the paper's guidance layer."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._cache import cached_jit
from ..._core import (
    AbstractOutcome,
    Field,
    Matrix6,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    any_failure,
    as_numbers,
    as_shape,
    fail,
    first_failure,
    nan_unless,
    require,
    succeeded,
    throw_if_failed,
)
from ...maneuvers._internal import Waypoint
from ...models._internal import transition_matrix
from ...orbits._internal import propagate_secular
from ...relative._internal import rtn_from_modified
from .._linear import LinearProblem, drag_drift, linearise
from .._problem import (
    BurnLimits,
    Reconfiguration,
    coordinates_of,
    input_status,
    least_spacing,
    require_problem,
    without_waypoints,
)
from .._solution import Solution, orbit_capacity, planning_status, solution, within_limits
from ._bound import simple_bound
from ._optimal import BoundedPlan, cheapest_plan, optimum_of

PerLeg = Float[Array, " legs"]


class Stages(AbstractOutcome):
    """What `intermediate_roe` returns: a row for each stretch between forbidden windows.

    Attributes:
        times: When each stretch ends, s.
        jumps: The change that each stretch's burns must make by its end, in the problem's mean
            coordinates, m. Zero for an empty stretch.
        roe: The deputy's mean coordinates just after, m.
        status: A `Status`. See also `.ok` and `.message`.
    """

    times: PerLeg
    jumps: Float[Array, "legs 6"]
    roe: Float[Array, "legs 6"]
    status: StatusItem


class Legs(NamedTuple):
    """Each leg's change is in modified elements, carried on to the final time."""

    starts: PerLeg
    ends: PerLeg
    changes: Float[Array, "legs 6"]
    status: StatusItem


def pause_before_leg(limits: BurnLimits | None) -> Scalar:
    """A state saved at a burn's time is the one after it, so no leg burns at its start."""
    return least_spacing(limits)


def transitions_to_end(problem: Reconfiguration, linear: LinearProblem, times: PerLeg) -> Array:
    """The matrices from the problem's coordinates at each time to the final modified elements."""

    def carry(t: Scalar) -> Matrix6:
        chief = propagate_secular(linear.chief, t, linear.body)
        onward = transition_matrix(chief, linear.duration - t, linear.body)
        return onward @ coordinates_of(problem).to_modified(chief)

    return jax.vmap(carry)(times)


def rtn_from_final(linear: LinearProblem, t: Scalar | Field) -> Matrix6:
    """What a change to the final modified elements does to `rtn` at a time."""
    chief, body = linear.chief, linear.body
    at_t = jax.jacfwd(rtn_from_modified, 1)(propagate_secular(chief, t, body), jnp.zeros(6), body)
    back = jnp.linalg.inv(transition_matrix(chief, linear.duration, body))
    return at_t @ transition_matrix(chief, t, body) @ back


@cached_jit(static=["max_orbits"])
def _plan_legs(problem: Reconfiguration, legs: Legs, max_orbits: int) -> Solution:
    """The cheapest plan for each leg's change, end to end. The bound is the sum of the legs'."""
    linear = linearise(problem)

    def one_leg(start: Scalar, end: Scalar, change: Vector6) -> BoundedPlan:
        leg = dataclasses.replace(linear, allowed=linear.allowed.within(start, end), gap=change)
        return cheapest_plan(leg, optimum_of(leg, max_orbits), problem.limits)

    plans, bounds, statuses = jax.vmap(one_leg)(legs.starts, legs.ends, legs.changes)
    times, delta_vs = plans.times.reshape(-1), plans.delta_vs.reshape(-1, 3)
    status = planning_status(problem, linear, max_orbits)
    status = first_failure(status, legs.status, any_failure(statuses))
    status = fail(status, ~within_limits(times, delta_vs, problem.limits), Status.over_limits)
    # Under limits a leg waits out the spacing, which a cheaper plan might not need to.
    bound = bounds.sum() if problem.limits is None else simple_bound(linear)
    return solution(linear, linear.allowed.clamp(times), delta_vs, bound, status)


@cached_jit
def _stages(problem: Reconfiguration) -> Stages:
    linear = linearise(problem)
    allowed = linear.allowed
    times, usable = jnp.where(allowed.ends > 0, allowed.ends, 0.0), allowed.starts < allowed.ends
    onward = transitions_to_end(problem, linear, jnp.append(0.0, times))
    columns = jnp.concatenate(list(onward[1:] * usable[:, None, None]), axis=1)
    # The least-norm solution of Eq 17. Its normal equations would lose half the digits.
    q, r = jnp.linalg.qr(columns.T)
    jumps = (q @ jnp.linalg.solve(r.T, linear.change)).reshape(-1, 6) * usable[:, None]
    gained = jnp.cumsum(jnp.einsum("kij,kj->ki", onward[1:], jumps), axis=0)
    reached = (
        gained
        + (onward[0] @ problem.initial)[None]
        + jax.vmap(drag_drift, (None, 0))(problem, times)
    )
    roe = jnp.linalg.solve(onward[1:], reached[..., None])[..., 0]
    status = fail(input_status(problem), ~usable.any(), Status.too_short)
    times, jumps, roe = nan_unless(succeeded(status), (times, jumps, roe))
    return Stages(times, jumps, roe, status)


@cached_jit
def _stage_legs(problem: Reconfiguration, stages: Stages) -> tuple[Legs, Scalar]:
    linear = linearise(problem)
    changes = jnp.einsum(
        "kij,kj->ki", transitions_to_end(problem, linear, stages.times), stages.jumps
    )
    starts, ends = linear.allowed
    # Across a very short window, two stretches could burn at almost the same time.
    last_ends = jax.lax.cummax(jnp.where(starts < ends, ends, -np.inf))
    starts = starts.at[1:].max(last_ends[:-1] + least_spacing(None))
    return Legs(starts, ends, changes, stages.status), simple_bound(linear)


@cached_jit
def _waypoint_legs(problem: Reconfiguration, waypoints: tuple[Waypoint, ...]) -> Legs:
    marks = jnp.array([0.0, *(each.time for each in waypoints), problem.duration])
    path = jnp.array([problem.initial, *(each.roe for each in waypoints), problem.target])
    carried = jnp.einsum("kij,kj->ki", transitions_to_end(problem, linearise(problem), marks), path)
    carried -= jax.vmap(drag_drift, (None, 0))(problem, marks)
    starts = marks[:-1].at[1:].add(pause_before_leg(problem.limits))
    status = fail(Status.successful, (jnp.diff(marks) < 0).any(), Status.negative_time)
    return Legs(starts, marks[1:], jnp.diff(carried, axis=0), status)


def _waypoints_given(times: Numbers, roe: Numbers, duration: Field) -> tuple[Waypoint, ...]:
    times = as_numbers(times, "times")
    times = as_shape(times, "times", (times.size,))
    require(
        lambda times, duration: np.diff(times, prepend=0, append=duration) > 0,
        "`times` must rise, and lie strictly between 0 and the duration.",
        *(times, duration),
    )
    rows = zip(times, as_shape(roe, "roe", (times.size, 6)), strict=True)
    return tuple(Waypoint(time, roe=each) for time, each in rows)


def intermediate_roe(problem: Reconfiguration, *, throw: bool = True) -> Stages:
    """Chernick and D'Amico's guidance layer (Eq 15 to 17): where to be at each forbidden window.

    The change is shared among the allowed stretches so that the sum of the squared jumps is least.
    That does not minimise fuel: `optimal` is typically a tenth cheaper than `staged`.

    Args:
        problem: The reconfiguration to plan. Its `forbidden` windows divide the stretches.
        throw: Raise on failure. Otherwise the status says so and the numbers are NaN.

    Returns:
        `Stages`, with one row more than there are windows.
    """
    require_problem(problem)
    return throw_if_failed(_stages(problem), throw)


def staged(
    problem: Reconfiguration, *, max_orbits: int | None = None, throw: bool = True
) -> Solution:
    """The plan that follows `intermediate_roe`, with the cheapest burns in each stretch.

    These are the two layers of Chernick and D'Amico's Eq 15.

    Args:
        problem: The reconfiguration to plan.
        max_orbits: As for `optimal`.
        throw: Raise on failure. Otherwise the status says so and the plan is NaN.

    Returns:
        A `Solution`. Its `.lower_bound` is for the problem as a whole, and may be loose.
    """
    capacity = orbit_capacity(problem, max_orbits)
    legs, bound = _stage_legs(problem, _stages(problem))
    joined = _plan_legs(problem, legs, capacity)
    return throw_if_failed(
        dataclasses.replace(joined, lower_bound=nan_unless(joined.ok, bound)), throw
    )


def through_waypoints(
    problem: Reconfiguration,
    times: Numbers | None = None,
    roe: Numbers | None = None,
    *,
    max_orbits: int | None = None,
    throw: bool = True,
) -> Solution:
    """The cheapest plan that passes through waypoints on its way to the target.

    The plan holds them as `.waypoints`, and refinement keeps them.

    Args:
        problem: The reconfiguration to plan.
        times: (M,) seconds, rising and strictly within the duration. Leave out these and `roe`
            if the problem has its own `waypoints`, which must then be in order and give `roe`.
        roe: (M, 6) where to be then, in the problem's mean coordinates, m.
        max_orbits: As for `optimal`.
        throw: Raise on failure. Otherwise the status says so and the plan is NaN.

    Returns:
        A `Solution`. Its `.lower_bound` is for plans through these waypoints that, like this one,
            do not burn within one second after a waypoint.
    """
    require_problem(problem, keeps_waypoints=True)
    waypoints, problem = problem.waypoints, without_waypoints(problem)
    if times is not None and roe is not None and not waypoints:
        waypoints = _waypoints_given(times, roe, problem.duration)
    elif times is not None or roe is not None or not waypoints:
        raise ValueError("Give either `times` and `roe`, or a problem that has `waypoints`.")
    if any(each.roe is None for each in waypoints):
        raise ValueError(
            "`through_waypoints` plans in mean coordinates, so each waypoint needs `roe`. For a "
            "position or a velocity use `refine.impulses`, which can start from an empty plan."
        )
    legs = _waypoint_legs(problem, waypoints)
    joined = _plan_legs(problem, legs, orbit_capacity(problem, max_orbits))
    plan = joined.plan._with(waypoints=waypoints)
    return throw_if_failed(dataclasses.replace(joined, plan=plan), throw)
