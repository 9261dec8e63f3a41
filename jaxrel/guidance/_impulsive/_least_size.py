"""Rearrange a plan so that each burn is either zero or at least the least size.

That set is not convex, so this is a search. Each start drops some of the small burns and raises the
others, and gradient projection then finds the cheapest plan near it. When the whole change is
smaller than the least burn, burns must partly cancel, so later starts add some and turn them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._core import Flag, Matrix6, Scalar, pick, safe_norm, safe_unit
from .._linear import LinearProblem
from ._adjust import (
    LARGEST_TURN,
    Box,
    Variables,
    adjust,
    are_crowded,
    keep_apart,
    plan_from_variables,
    step_scales,
    take_step,
    total_of,
    variables_of,
)
from ._polish import linearise_end_conditions, on_target

# For each start: how many of the small burns it drops, how many burns it then makes the plan up to,
# and by about how many radians it turns the raised ones. These are design choices.
_ALL = 10**6
_STARTS = np.array(
    [(dropped, 0, turn) for turn in (0.0, 0.7) for dropped in (_ALL, 0, 1, 2, 3)]
    + [(dropped, burns, 1.5) for burns in (2, 3, 4, 5) for dropped in (0, _ALL) * 3]
)
_NEWTON_STEPS, _DESCENT_STEPS = 30, 30
# Descent ends on a step that saves less than this share of the cost, or one this short.
_STATIONARY, _SHORTEST_STEP = 1e-6, 0.02
# The search ends on a plan that costs this little more than the one given.
_GOOD_ENOUGH = 1 + 1e-3


class AllowedPlans(NamedTuple):
    """The plans that are allowed. `whitener` scales the end conditions to like sizes."""

    linear: LinearProblem
    whitener: Matrix6
    box: Box
    usable: Bool[Array, " burns"]
    spacing: Scalar


class _Candidate(NamedTuple):
    variables: Variables
    cost: Scalar  # infinite for a plan that is off target, or not allowed


def _step(plans: AllowedPlans, variables: Variables, descent: Scalar) -> Variables:
    """Newton's step to the target, with this much of a unit step downhill."""
    sizes, rates = safe_norm(variables[:, :3]), plans.linear.clock.rates(variables[:, 3])
    box = keep_apart(plans.box, variables, plans.spacing)
    residual, jacobian = linearise_end_conditions(plans.linear, plans.whitener, variables)
    scales = step_scales(sizes, rates, plans.linear.axes)
    downhill = -descent * variables.at[:, 3].set(0.0)
    step = adjust(variables, jacobian, residual, scales, box, downhill).step
    turns = safe_norm(jnp.cross(safe_unit(variables[:, :3]), step[:, :3])) / (sizes + 1e-300)
    turn = jnp.maximum(turns * box.is_floored(variables), jnp.abs(step[:, 3]) * rates).max()
    return take_step(variables, step / jnp.maximum(turn / LARGEST_TURN, 1.0), rates, box)


def _restore(plans: AllowedPlans, variables: Variables, descent: Scalar) -> _Candidate:
    def is_met(variables: Variables) -> Flag:
        return on_target(plans.linear, plan_from_variables(variables))

    def is_unfinished(carry: tuple[Variables, Array]) -> Flag:
        return (carry[1] == 0) | (~is_met(carry[0]) & (carry[1] < _NEWTON_STEPS))

    def improve(carry: tuple[Variables, Array]) -> tuple[Variables, Array]:
        return _step(plans, carry[0], jnp.where(carry[1] == 0, descent, 0.0)), carry[1] + 1

    variables, _ = jax.lax.while_loop(is_unfinished, improve, (variables, jnp.asarray(0)))
    allowed = is_met(variables) & ~are_crowded(variables, plans.spacing)
    return _Candidate(variables, jnp.where(allowed, total_of(variables), np.inf))


class _Descent(NamedTuple):
    best: _Candidate
    length: Scalar
    steps_left: Int[Array, ""]


def _descend(plans: AllowedPlans, start: Variables, steps: Array) -> _Candidate:
    def improve(last: _Descent) -> _Descent:
        is_first = jnp.isinf(last.best.cost)
        trial = _restore(plans, last.best.variables, jnp.where(is_first, 0.0, last.length))
        saving = last.best.cost - trial.cost
        length = last.length * jnp.where(saving > 0, 1.5, 0.3)
        best = pick(saving > 0, trial, last.best)
        ends = jnp.isinf(best.cost) | (length < _SHORTEST_STEP)
        ends |= jnp.abs(saving) <= _STATIONARY * best.cost
        return _Descent(best, length, jnp.where(ends, 0, last.steps_left - 1))

    first = _Descent(_Candidate(start, jnp.asarray(np.inf)), jnp.asarray(0.6), steps)
    return jax.lax.while_loop(lambda last: last.steps_left > 0, improve, first).best


def _start(plans: AllowedPlans, variables: Variables, index: Array) -> tuple[Variables, Flag]:
    """One of `_STARTS`, and whether it differs from those before it."""
    box, slots = plans.box, len(variables)
    dropped, burns, turn = jnp.asarray(_STARTS)[index]
    # Fixed draws, so that one problem always gets one plan.
    draws = np.random.default_rng(0).uniform(-1, 1, (slots, len(_STARTS), 4))
    draws = jnp.asarray(draws)[:, index]

    sizes, small = safe_norm(variables[:, :3]), box.is_floored(variables)
    rank = jnp.argsort(jnp.argsort(jnp.where(small, sizes, np.inf)))
    kept = (sizes > 0) & ~(small & (rank < dropped))
    spare = plans.usable & ~kept
    added = spare & (kept.sum() + jnp.cumsum(spare) <= burns)

    turned = safe_unit(variables[:, :3]) * kept[:, None] + turn * draws[:, :3]
    raised = box.smallest * safe_unit(turned * plans.linear.axes[None])
    delta_vs = jnp.where((small | added)[:, None], raised, variables[:, :3])
    anywhere = box.earliest + (box.latest - box.earliest) * (draws[:, 3] + 1) / 2
    times = jnp.where(added, anywhere, variables[:, 3])
    is_new = jnp.where(
        burns > 0, (kept | added).sum() == burns, (dropped == _ALL) | (dropped < small.sum())
    )
    return variables_of(times, delta_vs * (kept | added)[:, None]), is_new


def keep_least_size(
    plans: AllowedPlans, variables: Variables, needed: Flag
) -> tuple[Variables, Flag]:
    """The cheapest such plan found, and whether there is one. Otherwise the plan as given."""
    enough = total_of(variables) * _GOOD_ENOUGH

    def is_unfinished(carry: tuple[_Candidate, Array]) -> Flag:
        return needed & ~(carry[0].cost <= enough) & (carry[1] < len(_STARTS))

    def try_start(carry: tuple[_Candidate, Array]) -> tuple[_Candidate, Array]:
        best, index = carry
        start, is_new = _start(plans, variables, index)
        least_cost = start[:, :3].any(axis=1).sum() * plans.box.smallest
        worthwhile = is_new & (least_cost * _GOOD_ENOUGH < best.cost)
        found = _descend(plans, start, jnp.where(worthwhile, _DESCENT_STEPS, 0))
        return pick(found.cost < best.cost, found, best), index + 1

    nothing = _Candidate(variables, jnp.asarray(np.inf))
    best, _ = jax.lax.while_loop(is_unfinished, try_start, (nothing, jnp.asarray(0)))
    return best.variables, jnp.isfinite(best.cost)
