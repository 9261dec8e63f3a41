"""Turn a nearly optimal plan into a clean one: close burns merged, tiny ones dropped, no miss."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._core import Flag, Scalar, Vector6, first_order_only, product, safe_norm
from .._linear import LinearPlan, LinearProblem
from .._problem import BurnLimits
from ._adjust import (
    Jacobian,
    Variables,
    adjust,
    attach_to_bounds,
    box_around,
    correction,
    merge_and_prune,
    plan_from_variables,
    step_scales,
    take_step,
    variables_of,
)
from ._primer_grid import PrimerGrid

# Metres. Planners promise ten times this.
_ON_TARGET = 1e-4
# Pairs of the phase within which burns merge, and the share of the total below which one is
# dropped. The first pair that costs no more than `_SLACK` is used.
_CLEANINGS = np.array([[0.3, 1e-4], [0.3, 1e-9], [0.04, 1e-4], [0.04, 1e-9], [0.0, 0.0]])
_SLACK = 2e-5
# Whether each pass also descends, or only restores the end conditions.
_DESCENDS = np.array([1.0] * 4 + [0.0] * 4)


def linearise_end_conditions(
    linear: LinearProblem, whitener: Array, variables: Variables
) -> tuple[Vector6, Jacobian]:
    times, delta_vs = variables[:, 3], variables[:, :3]
    effects, rates = jax.jvp(linear.effects, (times,), (jnp.ones_like(times),))
    by_time = jnp.sum(rates * delta_vs[:, None], axis=-1, keepdims=True)
    shortfall = jnp.sum(effects * delta_vs[:, None], axis=(0, 2)) - linear.change
    columns = jnp.concatenate([effects, by_time], axis=-1).swapaxes(0, 1)
    jacobian = jax.vmap(product, (None, 1), 1)(whitener, columns)
    return product(whitener, shortfall), jacobian


def on_target(linear: LinearProblem, plan: LinearPlan, slack: float = 1.0) -> Flag:
    miss = linear.miss(*plan) * linear.required
    return jnp.abs(miss).max() <= slack * _ON_TARGET


def polish(
    linear: LinearProblem, grid: PrimerGrid, plan: LinearPlan, limits: BurnLimits | None = None
) -> LinearPlan:
    """Take a few steps downhill, and then put the plan exactly on target."""
    variables = variables_of(*plan)
    box, rates = box_around(linear, variables, limits), grid.clock.rates(plan.times)
    # A burn that the planner put on an edge stays exactly there.
    pinned = (plan.times == box.earliest) | (plan.times == box.latest)
    earliest, latest = (jnp.where(pinned, plan.times, edges) for edges in box[:2])
    # Burns that are too small are dealt with afterwards, when some can be dropped.
    box = box._replace(earliest=earliest, latest=latest, smallest=jnp.zeros(()))

    def one_pass(variables: Variables, descends: Scalar) -> tuple[Variables, None]:
        residual, jacobian = linearise_end_conditions(linear, grid.whitener, variables)
        scales = step_scales(safe_norm(variables[:, :3]), rates, linear.axes)
        downhill = -descends * variables.at[:, 3].set(0.0)
        step = adjust(variables, jacobian, residual, scales, box, downhill).step
        return take_step(variables, step, rates, box), None

    variables, _ = jax.lax.scan(one_pass, box.confine(variables), jnp.asarray(_DESCENDS))
    return plan_from_variables(variables)


class _Attempt(NamedTuple):
    tried: Int[Array, ""]
    plan: LinearPlan
    accepted: Flag


def simplify(linear: LinearProblem, grid: PrimerGrid, plan: LinearPlan) -> LinearPlan:
    """Merge and drop as many burns as can go without raising the cost, and polish the rest."""
    variables = variables_of(*plan)
    box, rates = box_around(linear, variables, None), grid.clock.rates(plan.times)
    allowed = plan.total_delta_v * (1 + _SLACK)

    def should_continue(last: _Attempt) -> Flag:
        return ~last.accepted & (last.tried < len(_CLEANINGS))

    def attempt(last: _Attempt) -> _Attempt:
        reach, negligible = jnp.asarray(_CLEANINGS)[last.tried]
        fewer = plan_from_variables(merge_and_prune(variables, rates, box, reach, negligible))
        result = polish(linear, grid, fewer)
        accepted = on_target(linear, result) & (result.total_delta_v <= allowed)
        return _Attempt(last.tried + 1, result, accepted)

    start = _Attempt(jnp.asarray(0), plan, jnp.asarray(False))
    return jax.lax.while_loop(should_continue, attempt, start).plan


@jax.custom_jvp
def with_implicit_derivative(
    linear: LinearProblem, plan: LinearPlan, whitener: Array, limits: BurnLimits | None
) -> LinearPlan:
    """The same plan, with the derivative that keeps it on target as the problem changes.

    At an optimum any such derivative gives that of the least cost.
    """
    return plan


@with_implicit_derivative.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[LinearPlan, LinearPlan]:
    linear, plan, whitener, limits = first_order_only(primals)
    variables = variables_of(*plan)
    _, jacobian = linearise_end_conditions(linear, whitener, variables)
    rates = linear.clock.rates(plan.times)
    scales = step_scales(plan.sizes, rates, linear.axes)
    box = box_around(linear, variables, limits)

    def retarget(moved: LinearProblem) -> Variables:
        start = attach_to_bounds(moved, variables, rates)
        residual = whitener @ moved.shortfall(*plan_from_variables(start))
        return start + correction(variables, jacobian, residual, scales, rates, box)

    return plan, plan_from_variables(jax.jvp(retarget, (linear,), (tangents[0],))[1])
