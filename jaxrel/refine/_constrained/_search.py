"""Optimise in the quick model, correct that model by a flight, and repeat.

The first pass tries every start. The next ones try fewer burns, in the corrected model. The rest
hold the times, and change the delta-vs to meet the constraints as flown. The constants are design
choices: they affect the plan's cost and the time taken, but not the margins that are reported.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ..._cache import cached_filter_jit, cached_jit
from ..._core import Flag, Scalar, StatusItem, first_failure, is_concrete, is_eager, pick, succeeded
from ..._device import on_cpu
from ...dispersion._internal import on_every_core
from ...guidance._internal import least_spacing
from ._flown import Setting, fly_plans
from ._inequalities import Least
from ._minimise import COLD, HELD, WARM, Minimum, minimise
from ._passages import with_pauses
from ._program import Program, anchor, back_off
from ._starts import PRUNINGS, Propulsion, Start, first_starts, prune

_State = TypeVar("_State")

_OPTIMISING_PASSES, MOST_PASSES = 3, 12
# After this many, the samples of the inequalities stay put, so that the backoffs can settle.
# The search then also ends if even the model has no plan.
_FOCUSING_PASSES = 5
# Plans of nearly equal cost can be far apart, and the model's errors with them. So once the times
# are held, each pass restrains the delta-vs. Any stiffer, and the equalities would give way.
_STIFFNESSES = np.array([0.0, 0.0, 1.0, 5.0, 25.0])
# A burn is worth dropping if that raises the cost by less than this share. In a plan of many
# burns, all of them together are worth the second share.
_BURN_PENALTY, _TOTAL_BURN_PENALTY = 1e-3, 1e-2
# When starts are compared, a metre of violation costs this many mean motions.
_VIOLATION_PENALTY = 100.0


class Search(NamedTuple):
    starts: int
    seed: int
    optimizer: optax.GradientTransformation
    steps: int


class Checked(NamedTuple):
    """What a flight showed."""

    errors: Float[Array, "craft passages 6"]
    least: tuple[Least, ...]
    status: StatusItem


class SearchState(NamedTuple):
    program: Program
    best: Start
    multipliers: Float[Array, "craft errors 1"]
    checked: Checked
    passes: Array
    is_feasible: Flag  # in the model
    # For the plan as given, and after each pass.
    total_delta_vs: Float[Array, " entries"]
    misses: Float[Array, " entries"]


def _repeat_while(
    condition: Callable[[_State], Any], body: Callable[[_State], _State], state: _State
) -> _State:
    """Outside `jit` the steps are compiled one by one, each once, and only if it is used."""
    arrays, rest = eqx.partition(state, eqx.is_array)
    if is_concrete(arrays, condition(state)):
        while condition(state):
            state = body(state)
        return state
    arrays = jax.lax.while_loop(
        lambda arrays: condition(eqx.combine(arrays, rest)),
        lambda arrays: eqx.filter(body(eqx.combine(arrays, rest)), eqx.is_array),
        arrays,
    )
    return eqx.combine(arrays, rest)


class _Selection(NamedTuple):
    tried: Array
    merit: Scalar
    start: Start
    multipliers: Float[Array, "craft errors 1"]
    is_feasible: Flag


@cached_filter_jit
def _next_candidate(found: SearchState, starts: Start, smallest: Array, tried: Array) -> Any:
    """The next plan to try in this pass, then the optimiser's first stage and stiffness."""
    pruned = prune(found.best, smallest, jnp.asarray(PRUNINGS)[tried])
    is_first, is_optimising = found.passes == 0, found.passes < _OPTIMISING_PASSES
    start = pick(is_optimising, pruned, found.best)
    start = pick(is_first, jax.tree.map(lambda leaf: leaf[tried], starts), start)
    stage = jnp.where(is_first, COLD, jnp.where(found.passes == 1, WARM, HELD))
    return start, stage, jnp.take(_STIFFNESSES, found.passes, mode="clip")


def _next_pruning(best: Start, last: Start, tried: Array) -> Array:
    """The first after the one `tried` that leaves fewer burns than it did."""
    pruned = jax.vmap(lambda pruning: prune(best, last.slots.smallest, pruning))(PRUNINGS)
    is_fewer = pruned.slots.spaces.usable.sum(axis=(1, 2)) < last.slots.spaces.usable.sum()
    return jnp.argmax(jnp.append(is_fewer & (np.arange(len(PRUNINGS)) > tried), True))


@cached_filter_jit
def _keep_better(
    found: SearchState, selection: _Selection, start: Start, solution: Minimum
) -> _Selection:
    program, violation = found.program, solution.error + solution.violation
    usable = start.slots.spaces.usable
    cost = start.slots.plans(solution.variables).total_delta_v.sum()
    penalty = (
        min(_BURN_PENALTY, _TOTAL_BURN_PENALTY / usable.shape[1])
        * usable.sum(axis=1).mean()
        * (found.passes > 0)
    )
    merit = cost * (1 + penalty) + _VIOLATION_PENALTY * violation
    # No saving makes up for a plan that misses, or that breaks the corrected model's limits.
    is_off = solution.error > program.rate * program.tolerance / 20
    is_short = (found.passes > 0) & (violation > program.rate * program.tolerance / 4)
    merit = jnp.nan_to_num(merit * (1 + 1e6 * is_off + is_short), nan=np.inf)
    start = start._replace(variables=solution.variables)
    entry = _Selection(selection.tried, merit, start, solution.multipliers, ~(is_off | is_short))
    winner = pick((selection.tried == 0) | (merit < selection.merit), entry, selection)
    # Fewer burns cannot do what these could not, unless it is their least size that hinders.
    may_go_on = entry.is_feasible | (~winner.is_feasible & start.slots.smallest.any())
    pruning = jnp.where(may_go_on, _next_pruning(found.best, start, selection.tried), len(PRUNINGS))
    return winner._replace(tried=jnp.where(found.passes == 0, selection.tried + 1, pruning))


@cached_filter_jit
def _is_unfinished(found: SearchState) -> Flag:
    program, checked = found.program, found.checked
    errors = jnp.abs(checked.errors) * program.passages.metres * (program.passages.costs > 0)
    met = errors.max() <= program.tolerance / 10
    for each, least in zip(program.inequalities, checked.least, strict=True):
        met &= least.margin.min() >= each.slack(program.tolerance) / 3
    most = jnp.where(found.is_feasible, MOST_PASSES, _FOCUSING_PASSES)
    wants_more = (found.passes < _OPTIMISING_PASSES) | (~met & (found.passes < most))
    return wants_more & succeeded(checked.status)


@cached_filter_jit
def _record(found: SearchState) -> SearchState:
    later = jnp.arange(MOST_PASSES + 1) >= found.passes
    total, miss = found.program.paths.plan.total_delta_v.sum(), found.checked.errors[:, -1]
    return found._replace(
        total_delta_vs=jnp.where(later, total, found.total_delta_vs),
        misses=jnp.where(later, jnp.abs(miss).max(), found.misses),
    )


_plans_of = cached_jit(lambda start: start.slots.plans(start.variables))


@cached_jit
def paused_problems(setting: Setting) -> Any:
    """No burn may move across a waypoint, or follow one at once."""
    return jax.vmap(lambda problem, times: with_pauses(problem, times[:-1], least_spacing(None)))(
        setting.problems, setting.passages.times
    )


def _check(
    setting: Setting, program: Program, plans: Any, at_start: bool = False
) -> tuple[Program, Checked]:
    named = {str(k): each for k, each in enumerate(program.inequalities)}
    flight = fly_plans(setting, plans, {k: x.monitor for k, x in named.items() if x.monitor})
    program = anchor(program, plans, flight)
    least = tuple(
        (each.flown_at_start if at_start else each.flown)(
            setting, flight._replace(extremes=flight.extremes.get(name)), program.paths
        )
        for name, each in named.items()
    )
    status = first_failure(flight.status, *(each.status for each in least))
    least = tuple(each._replace(status=None) for each in least)
    return program, Checked(flight.errors, least, status)


def search_plans(
    setting: Setting, program: Program, propulsion: Propulsion | None, search: Search
) -> SearchState:
    """`program.paths.plan` is where to start. Nothing here is differentiated."""
    program, checked = _check(setting, program, program.paths.plan, at_start=True)
    starts = first_starts(program, paused_problems(setting), propulsion, search.starts, search.seed)
    limits, craft = setting.problems.limits, len(setting.deputies)
    smallest = jnp.zeros(craft) if limits is None else limits.min_delta_v
    counts = np.array([search.starts, *[len(PRUNINGS)] * (_OPTIMISING_PASSES - 1), 1])

    def one_pass(found: SearchState) -> SearchState:
        def descend(tried: Array) -> tuple[Start, Minimum]:
            start, stage, stiffness = _next_candidate(found, starts, smallest, tried)
            solution = minimise(
                found.program,
                start.slots,
                start.variables,
                stage,
                stiffness,
                search.optimizer,
                search.steps,
            )
            return start, solution

        # The first starts do not depend on each other, as the later prunings do.
        ready = None
        if is_eager(found) and on_cpu() and found.passes == 0:
            each = [jnp.asarray(k, int) for k in range(search.starts)]
            ready = on_every_core(lambda tried: jax.block_until_ready(descend(tried)), each)

        def try_next(selection: _Selection) -> _Selection:
            start, solution = ready[int(selection.tried)] if ready else descend(selection.tried)
            return _keep_better(found, selection, start, solution)

        count = jnp.asarray(counts)[jnp.minimum(found.passes, _OPTIMISING_PASSES)]
        selection = _Selection(
            jnp.zeros((), int), jnp.zeros(()), found.best, found.multipliers, found.is_feasible
        )
        selection = _repeat_while(lambda selection: selection.tried < count, try_next, selection)
        program, checked = _check(setting, found.program, _plans_of(selection.start))
        program = back_off(program, checked.least, found.passes < _FOCUSING_PASSES)
        updated = program, selection.start, selection.multipliers, checked, found.passes + 1
        return _record(
            SearchState(*updated, selection.is_feasible, found.total_delta_vs, found.misses)
        )

    first = jax.tree.map(lambda leaf: leaf[0], starts)
    entries, blank = jnp.zeros(MOST_PASSES + 1), jnp.zeros((craft, program.biases[0].size, 1))
    found = SearchState(
        program, first, blank, checked, jnp.zeros((), int), jnp.array(True), entries, entries
    )
    return _repeat_while(_is_unfinished, one_pass, _record(found))
