"""Minimise delta-v plus a penalty for nearing the keep-out zone, subject to the end conditions.

The penalty is the exact one of Nocedal and Wright, "Numerical Optimization" (2006), section 17.2,
smoothed by a softplus that sharpens as the descent goes on. The constants are design choices.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from .._core import Field, Flag, Scalar, Status
from ..guidance._internal import Variables, merge_and_prune, total_of
from ._descent import Point
from ._risk import Risk
from ._vectors import DeltaVParameters

# The penalty is smoothed over this much clearance, at the first step and at the last.
_FIRST_SOFTNESS, _LAST_SOFTNESS = 0.05, 0.002
# The last step's length, as a fraction of the first's.
_LAST_RATE = 0.01
_NEWTON_STEPS = 6
# The weight of the scaled miss when the starts are compared.
_MISS_PENALTY = 10
# Tried in order: the phase within which burns merge, rad, and the fraction of the total delta-v
# under which a burn is dropped.
_PRUNINGS = [(0.5, 0.05), (0.2, 0.01), (0.05, 0.001)]
# Pruning may cost this fraction of the delta-v, and this much clearance.
_PRUNING_SHARE = 0.002


class Goal(NamedTuple):
    """The `level` quantile of the clearance should be `wanted`. A shortfall of 1 costs `price`."""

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
    """Retarget by Newton's method, and say whether it converged. Pruned slots stay empty."""

    def improve(variables: Variables, _: None) -> tuple[Variables, Flag]:
        point = _point(risk, space, variables)
        return space.newton_step(point, variables, jnp.asarray(pruning)), space.feasible(point)

    variables, feasible = jax.lax.scan(improve, variables, length=_NEWTON_STEPS)
    return variables, feasible[-1]


@jax.jit
def _merge_burns(
    space: DeltaVParameters, variables: Variables, merge_phase: Any, negligible_share: Any
) -> Variables:
    return merge_and_prune(
        variables, space.phase_rates(variables), space.box, merge_phase, negligible_share
    )


def drop_negligible_burns(
    risk: Risk, space: DeltaVParameters, variables: Variables, goal: Goal
) -> tuple[Variables, bool]:
    """Drop or merge burns if that costs almost nothing, and say whether it was done."""
    needed = min(float(least_clearance(risk, variables, goal.level)), float(goal.wanted))
    for merge_phase, negligible_share in np.array(_PRUNINGS):
        fewer, converged = restore_end_conditions(
            risk, space, _merge_burns(space, variables, merge_phase, negligible_share), np.True_
        )
        cheap = total_of(fewer) <= (1 + _PRUNING_SHARE) * total_of(variables)
        if (
            converged
            and cheap
            and least_clearance(risk, fewer, goal.level) >= needed - _PRUNING_SHARE
        ):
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
    """The best result of a descent from each start. `step_scale` scales the first steps."""

    def step(carry: Any, progress: Scalar) -> tuple[Any, Scalar]:
        variables, state = carry
        point = _point(risk, space, variables)
        softness = _LAST_SOFTNESS * (step_scale * _FIRST_SOFTNESS / _LAST_SOFTNESS) ** (
            1 - progress
        )

        def loss(variables: Variables) -> Scalar:
            shortfall = (goal.wanted - risk.clearances(variables, goal.level)) / softness
            penalty = softness * jax.nn.softplus(jax.nn.logsumexp(shortfall))
            return space.cost(variables, point, jnp.array(False)) + goal.price * penalty

        value, gradient = jax.value_and_grad(loss)(variables)
        update, state = optimizer.update(
            space.projected_gradient(point, gradient), state, 0 * variables
        )
        rate = step_scale * _LAST_RATE ** (progress**2)
        # A start that cannot keep to the target must not win by missing it.
        value += _MISS_PENALTY * jnp.abs(space.rows * point.miss).sum()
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
