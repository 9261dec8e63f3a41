"""Which craft should go to which target: the assignment that costs least in all."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from .._cache import cached_jit
from .._core import (
    AbstractOutcome,
    Field,
    Numbers,
    Status,
    StatusItem,
    any_failure,
    as_vectors,
    fail,
    first_failure,
    is_concrete,
    nan_unless,
    pick,
    require,
    succeeded,
    throw_if_failed,
)
from ..maneuvers import Impulses
from ._impulsive._optimal import optimal
from ._problem import Reconfiguration, require_problem, with_target
from ._solution import Solution, orbit_capacity

# These rule out one pair of craft and target. Any other failure leaves its cost unknown.
_NO_PLAN = (Status.unreachable, Status.over_limits, Status.too_short)


class Assignment(AbstractOutcome):
    """What `assign` returns, with a row for each craft.

    Attributes:
        choice: (N,) the index of each craft's target.
        problems: The problems as given, each with its chosen target.
        plan: `Impulses` with a leading axis N: the `optimal` plan for each problem.
        costs: (N, M) the delta-v from each craft to each target, m/s. Infinite where no plan was
            found. It is kept on failure, to show which craft or target is at fault.
        status: A `Status`. See also `.ok` and `.message`.
    """

    choice: Int[Array, " craft"]
    problems: list[Reconfiguration]
    plan: Impulses
    costs: Float[Array, "craft targets"]
    status: StatusItem


def _in_mean(problem: Reconfiguration) -> Reconfiguration:
    return with_target(problem, problem.target)


def require_stackable(problems: Sequence[Reconfiguration]) -> None:
    """Check that the problems of several craft can be stacked, but for any `target_rtn`."""
    for problem in problems:
        require_problem(problem)
    forms = {(jax.tree.structure(_in_mean(each)), each.forbidden.shape) for each in problems}
    if len(forms) > 1:
        raise ValueError(
            "`problems` may differ only in their numbers. Give them the same options (coordinates, "
            "axes, and kinds of limits and drag), and as many `forbidden` windows each. A window "
            "of [0, 0] forbids nothing."
        )


def _like_the_first(chiefs: Any, durations: Any) -> Any:
    return (chiefs == chiefs[:1]).all(axis=1) & (durations == durations[0])


def _stack(problems: Sequence[Reconfiguration]) -> Reconfiguration:
    if not isinstance(problems, Sequence) or not problems:
        raise ValueError("`problems` must be a list with a `Reconfiguration` for each craft.")
    require_stackable(problems)
    xp = np if is_concrete(problems) else jnp
    stacked = jax.tree.map(lambda *leaves: xp.stack(leaves), *map(_in_mean, problems))
    require(_like_the_first, Status[Status.unlike_problems], stacked.chief, stacked.duration)
    return stacked


def _cheapest_choice(costs: Float[Array, "craft targets"]) -> Int[Array, " craft"]:
    # One pair with no plan then costs more than any assignment that has none such.
    finite = jnp.isfinite(costs)
    prohibitive = 2 * len(costs) * jnp.max(costs, where=finite, initial=1e-30)
    craft, targets = optax.assignment.hungarian_algorithm(jnp.where(finite, costs, prohibitive))
    return targets[jnp.argsort(craft)].astype(int)


@cached_jit(static=["max_orbits"])
def _assign(
    problems: Reconfiguration, targets: Field, max_orbits: int
) -> tuple[Array, Impulses, Array, StatusItem]:
    def plan_one(problem: Reconfiguration, target: Field) -> Solution:
        return optimal(with_target(problem, target), max_orbits=max_orbits, throw=False)

    # A craft at a time, since every pair has a grid of its own in memory.
    every = jax.lax.map(lambda each: jax.vmap(plan_one, (None, 0))(each, targets), problems)
    no_plan = functools.reduce(jnp.logical_or, [every.status == each for each in _NO_PLAN])
    delta_vs = jnp.where(every.ok[..., None, None], every.plan.delta_vs, 0.0)
    costs = nan_unless(every.ok, Impulses(every.plan.times, delta_vs).total_delta_v)
    costs = jnp.where(no_plan, np.inf, costs)

    choice = _cheapest_choice(jax.lax.stop_gradient(costs))
    chosen = jax.tree.map(lambda leaf: leaf[np.arange(len(choice)), choice], every)
    unknown = any_failure(pick(no_plan, Status.successful, every.status))
    status = first_failure(unknown, any_failure(chosen.status))
    is_alike = _like_the_first(problems.chief, problems.duration).all()
    status = fail(status, ~is_alike, Status.unlike_problems)
    return choice, nan_unless(succeeded(status), chosen.plan), costs, status


def _chosen_states(problems: Sequence[Reconfiguration], choice: Array) -> Sequence[Any]:
    """A target that was given as an `rtn` state goes to its new craft as that state."""
    states = [each.target_rtn for each in problems]
    given = [each for each in states if each is not None]
    if is_concrete(choice) or not given:
        return [states[k] for k in choice] if given else states
    if len(given) < len(states):
        raise ValueError("When traced, all of `problems` must come from `from_rtn`, or none.")
    return list(jnp.stack(given)[choice])


def assign(
    problems: Sequence[Reconfiguration],
    targets: Numbers | None = None,
    *,
    max_orbits: int | None = None,
    throw: bool = True,
) -> Assignment:
    """Give each craft a target of its own, so that the sum of their delta-vs is least.

    `optimal` plans every craft to every target, and the Hungarian algorithm chooses among those
    plans. A pair that has no plan, within the craft's axes, windows and limits, is never chosen.
    If no assignment avoids all such pairs, the status is that of one of them.

    The craft are planned alone, and may come close: see `safety.pairwise_approach` and
    `refine.formation`. Derivatives are those of `optimal`, with the choice held fixed.

    Args:
        problems: One for each of N craft, with one chief and one duration. They may differ in any
            other number, such as their drag or limits.
        targets: (M, 6) mean coordinates in metres, with M at least N. By default the problems' own
            targets, which are then reassigned.
        max_orbits: As for `optimal`.
        throw: Raise on failure. Otherwise the status says so and the plan is NaN.

    Examples:
        >>> chief = [6878e3, 0.001, 1.7, 0, 0, 0]
        >>> problems = [
        ...     guidance.Reconfiguration(chief, [0, y, 0, 0, 0, 0], [0, -2 * y, 0, 0, 0, 0], 20_000)
        ...     for y in (-500, 500)
        ... ]
        >>> guidance.assign(problems).choice.tolist()
        [1, 0]
    """
    stacked = _stack(problems)
    are_own = targets is None
    targets = stacked.target if targets is None else as_vectors(targets, "targets", 6)
    if targets.ndim != 2 or len(targets) < len(problems):
        raise ValueError(
            f"`targets` must have shape (M, 6), with at least one for each of the {len(problems)} "
            f"craft, but has shape {targets.shape}."
        )
    choice, plan, costs, status = _assign(stacked, targets, orbit_capacity(problems[0], max_orbits))
    ends = (
        np.asarray(targets)[choice]
        if is_concrete(targets, choice)
        else jnp.asarray(targets)[choice]
    )
    states = _chosen_states(problems, choice) if are_own else [None] * len(problems)
    assigned = [with_target(*each) for each in zip(problems, ends, states, strict=True)]
    return throw_if_failed(Assignment(choice, assigned, plan, costs, status), throw)
