"""Descend on delta-v plus a charge for nearing the zone, along the end conditions."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._core import Field, Flag, Scalar, Status
from ..guidance._adjust import Variables, merge_and_prune, total_of
from ._descent import Point
from ._risk import Risk
from ._vectors import DeltaVParameters

# The charge sets in over this much clearance, at the first step and at the last.
_FIRST_SOFTNESS, _LAST_SOFTNESS = 0.05, 0.002
_LAST_RATE = 0.01
_RESTORATIONS = 6
# The phase within which burns merge, and the share of the total under which one is dropped.
_PRUNINGS = [(0.5, 0.05), (0.2, 0.01), (0.05, 0.001)]
_PRUNING_SHARE = 0.002


class Goal(NamedTuple):
    """The model's clearance at this `level` should be `wanted`. Each unit short costs `price`."""

    level: Any
    wanted: Any
    price: Any


def _point(risk: Risk, space: DeltaVParameters, variables: Variables) -> Point:
    jacobian, miss = jax.jacfwd(lambda v: (risk.miss(v),) * 2, has_aux=True)(variables)
    return Point(variables, miss, jacobian, space.phase_rates(variables), Status.successful)


@jax.jit
def restore_end_conditions(
    risk: Risk, space: DeltaVParameters, variables: Variables, pruning: Any
) -> tuple[Variables, Flag]:
    """Back on target by Newton's method, and whether it got there. Pruned slots stay empty."""

    def improve(variables: Variables, _: None) -> tuple[Variables, Flag]:
        point = _point(risk, space, variables)
        return space.newton_step(point, variables, jnp.asarray(pruning)), space.feasible(point)

    variables, feasible = jax.lax.scan(improve, variables, length=_RESTORATIONS)
    return variables, feasible[-1]


@jax.jit
def _merge_burns(
    space: DeltaVParameters, variables: Variables, reach: Any, negligible_share: Any
) -> Variables:
    return merge_and_prune(
        variables, space.phase_rates(variables), space.box, reach, negligible_share
    )


def drop_negligible_burns(
    risk: Risk, space: DeltaVParameters, variables: Variables, goal: Goal
) -> tuple[Variables, bool]:
    """The plan with fewer burns, if that costs next to nothing, and whether it does."""
    needed = min(float(least_clearance(risk, variables, goal.level)), float(goal.wanted))
    for reach, negligible_share in np.array(_PRUNINGS):
        fewer, served = restore_end_conditions(
            risk, space, _merge_burns(space, variables, reach, negligible_share), np.True_
        )
        cheap = total_of(fewer) <= (1 + _PRUNING_SHARE) * total_of(variables)
        if served and cheap and least_clearance(risk, fewer, goal.level) >= needed - _PRUNING_SHARE:
            return fewer, True
    return variables, False


@functools.partial(jax.jit, static_argnums=(5, 6))
def multistart_descent(
    risk: Risk,
    space: DeltaVParameters,
    starts: Float[Array, "starts burns 4"] | Field,
    goal: Goal,
    step_scale: Any,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> Variables:
    """The best end among the starts. Steps shrink from `step_scale` times the optimizer's own."""

    def step(carry: Any, progress: Scalar) -> tuple[Any, Scalar]:
        variables, state = carry
        point = _point(risk, space, variables)
        softness = _LAST_SOFTNESS * (step_scale * _FIRST_SOFTNESS / _LAST_SOFTNESS) ** (
            1 - progress
        )

        def loss(variables: Variables) -> Scalar:
            short = (goal.wanted - risk.clearances(variables, goal.level)) / softness
            charge = softness * jax.nn.softplus(jax.nn.logsumexp(short))
            return space.cost(variables, point, jnp.array(False)) + goal.price * charge

        value, gradient = jax.value_and_grad(loss)(variables)
        update, state = optimizer.update(
            space.projected_gradient(point, gradient), state, 0 * variables
        )
        rate = step_scale * _LAST_RATE ** (progress**2)
        # A start that cannot keep to the target must not win by missing it.
        value += 10 * jnp.abs(space.rows * point.miss).sum()
        return (space.step_along(point, rate * jnp.asarray(update)), state), value

    def descend(start: Variables) -> tuple[Variables, Scalar]:
        (end, _), values = jax.lax.scan(
            step, (start, optimizer.init(start)), jnp.linspace(0, 1, steps)
        )
        return end, values[-1]

    ends, values = jax.vmap(descend)(starts)
    return ends[jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf))]


@jax.jit
def least_clearance(risk: Risk, variables: Variables, level: Any) -> Scalar:
    return risk.clearances(variables, level).min()
