"""Refine an impulsive plan until, as flown, it meets its target."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool

from .._core import (
    AbstractOutcome,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    as_count,
    as_positive,
    fail,
    nan_unless,
    pick,
    require_finite,
    require_type,
    safe_norm,
    succeeded,
    throw_if_failed,
)
from ..guidance import Reconfiguration
from ..guidance._adjust import Variables, box_around, correction, following_bounds, variables_of
from ..guidance._linear import linearised
from ..guidance._problem import coordinates_of, forces_for, input_status, measured, require_problem
from ..guidance._solution import within_limits
from ..maneuvers import Impulses
from ..truth import Forces, propagate
from ._descent import History, Point, Setting, descend

_DEFAULT_OPTIMIZER = optax.sgd(1.0, momentum=0.8)


class Refinement(AbstractOutcome):
    """What `impulses` returns.

    A plan that did not converge is returned as it stood, with its true miss. One that could not
    be flown at all is NaN.

    Attributes:
        plan: The refined `Impulses`, each in the slot where it was given.
        miss: Flown minus target, in the problem's mean coordinates, m.
        history: Delta-v and miss at each step.
        status: A `Status`. See also `.ok` and `.message`.
    """

    plan: Impulses
    miss: Vector6
    history: History
    status: StatusItem


def _flown_miss(
    variables: Variables, problem: Reconfiguration, forces: Forces, starts: tuple[Vector6, Vector6]
) -> tuple[Vector6, StatusItem]:
    plan = Impulses(variables[:, 3], variables[:, :3])
    flight = propagate(*starts, problem.duration[None], forces, plan=plan, throw=False)
    final = measured(flight.chief[0], flight.deputies[0], problem.body, coordinates_of(problem))
    return final - problem.target, flight.status


def _setting(problem: Reconfiguration, variables: Variables, tolerance: Scalar) -> Setting:
    linear = linearised(problem)
    # Chasing δi without the normal axis, or the rest with it alone, would wreck the plan.
    steerable = jnp.full(6, linear.axes[:2].max()).at[4:].set(linear.axes[2])
    box = box_around(linear, variables, problem.limits)
    return Setting(linear, box, linear.row_scale * steerable, tolerance)


def _usable(problem: Reconfiguration, variables: Variables) -> Bool[Array, " burns"]:
    """Under limits an unused slot stays so, since it may sit too near another burn."""
    return (safe_norm(variables[:, :3]) > 0) | (problem.limits is None)


@eqx.filter_custom_jvp
def _following(inputs: tuple[Reconfiguration, Forces], best: Point, tolerance: Scalar) -> Variables:
    """The refined variables, with the derivative that keeps them on target as the inputs move."""
    return best.variables


@_following.def_jvp
def _(primals: Any, tangents: Any) -> tuple[Variables, Variables]:
    inputs, best, tolerance = primals
    setting = _setting(inputs[0], best.variables, tolerance)
    scales = setting.scales(best, _usable(inputs[0], best.variables))
    jacobian = setting.rows[:, None, None] * best.jacobian

    def corrected(inputs: tuple[Reconfiguration, Forces]) -> Variables:
        problem, forces = inputs
        variables = following_bounds(linearised(problem), best.variables)
        residual = setting.rows * _flown_miss(variables, problem, forces, problem.initial_states())[0]
        return variables + correction(best.variables, jacobian, residual, scales, setting.box)

    return best.variables, eqx.filter_jvp(corrected, (inputs,), (tangents[0],))[1]


@functools.partial(jax.jit, static_argnames=("optimizer", "max_steps"))
def _refine(
    problem: Reconfiguration,
    plan: Impulses,
    forces: Forces,
    tolerance: Scalar,
    optimizer: optax.GradientTransformation,
    max_steps: int,
) -> Refinement:
    inputs = (problem, forces)
    problem, plan, forces, tolerance = jax.lax.stop_gradient((problem, plan, forces, tolerance))
    linear = linearised(problem)
    times = linear.allowed.clamp(jnp.asarray(plan.times))
    variables = variables_of(times, plan.delta_vs * linear.axes[None])
    setting = _setting(problem, variables, tolerance)
    starts = problem.initial_states()

    def fly(variables: Variables) -> Point:
        def miss_twice(variables: Variables) -> Any:
            miss, status = _flown_miss(variables, problem, forces, starts)
            return miss, (miss, status)

        jacobian, (miss, status) = jax.jacfwd(miss_twice, has_aux=True)(variables)
        return Point(variables, miss, jacobian, status)

    unflown = jax.tree.map(jnp.asarray, Status.not_converged)
    start = Point(setting.box.confine(variables), jnp.zeros(6), jnp.zeros((6, *variables.shape)), unflown)
    best, history = descend(fly, start, _usable(problem, variables), setting, optimizer, max_steps)
    variables = _following(inputs, best, tolerance)
    times, delta_vs = variables[:, 3], variables[:, :3]

    status = input_status(problem)
    status = pick(succeeded(status), best.status, status)
    flown = succeeded(status)
    status = fail(status, ~linear.allowed.exist.any() & jnp.any(delta_vs != 0), Status.too_short)
    status = fail(status, ~within_limits(times, delta_vs, problem.limits), Status.over_limits)
    status = fail(status, ~(jnp.max(jnp.abs(best.miss)) <= tolerance), Status.not_converged)
    times, delta_vs, miss = nan_unless(flown, (times, delta_vs, best.miss))
    return Refinement(Impulses(times, delta_vs), miss, history, status)


def impulses(
    problem: Reconfiguration,
    plan: Impulses,
    forces: Forces | None = None,
    *,
    tolerance: Numbers = 0.01,
    optimizer: optax.GradientTransformation = _DEFAULT_OPTIMIZER,
    max_steps: int = 150,
    throw: bool = True,
) -> Refinement:
    """Move a plan's times and delta-vs until it meets the target as flown, at least cost nearby.

    Newton's method first puts the plan on target through the truth model. optax then descends on
    the total delta-v along the end conditions, which Newton's method restores after each step.
    Burns keep to the problem's axes and limits, and each stays between the same two forbidden
    windows; one given outside the allowed time moves to its nearest edge.

    The result can be differentiated with respect to `problem` and `forces`. The burns then follow
    by the least change that keeps them on target, which gives the true derivative of
    `total_delta_v`. It is not the derivative of each optimal burn, since those are seldom unique.

    Args:
        problem: What the plan must achieve.
        plan: Where to start, usually from `guidance`. Unused slots may be brought into use.
        forces: By default the point mass and J2 of the problem's body. Another body is an error.
        tolerance: The miss allowed in each mean coordinate, m.
        optimizer: Any optax optimizer that needs only gradients. The problem is scaled so that
            plain descent suits a learning rate of 1.
        max_steps: The most steps to take. It sets the length of the history.
        throw: Raise on failure. Otherwise the status says so.

    Example:
        >>> chief = [6878e3, 0.001, 1.7, 0, 0, 0]
        >>> problem = guidance.Reconfiguration(
        ...     chief, [0, 0, 0, 300, 0, 400], [0, 0, 0, 200, 0, 250], duration=20_000
        ... )
        >>> refined = refine.impulses(problem, guidance.closed_form(problem).plan)
        >>> bool(abs(refined.miss).max() < 0.01)
        True
    """
    require_problem(problem)
    require_type(plan, "plan", Impulses)
    if plan.times.ndim != 1 or not plan.times.size:
        raise ValueError("`plan` must be one plan with at least one burn. Use jax.vmap for many.")
    require_finite(plan.delta_vs, "plan")
    refinement = _refine(
        problem,
        plan,
        forces_for(problem, forces),
        as_positive(tolerance, "tolerance", "metres"),
        optimizer,
        as_count(max_steps, "max_steps"),
    )
    return throw_if_failed(refinement, throw)
