"""Set up a constrained refinement of one craft or several, and give it a status and a derivative.

The derivative holds the times, and changes the delta-vs so as to keep the equalities and the
inequalities that bind. At an optimum that changes the cost by just what the multipliers say: see
Nocedal and Wright, "Numerical Optimization" (2006), section 12.8.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._cache import cached_filter_jit
from ..._core import (
    Field,
    Status,
    StatusItem,
    all_finite,
    any_failure,
    as_count,
    fail,
    first_failure,
    first_order_only,
    is_concrete,
    nan_unless,
    pick,
    succeeded,
)
from ...guidance import Reconfiguration
from ...guidance._internal import (
    attach_to_bounds,
    input_status,
    linearise,
    schedule_status,
    transitions_to_end,
    with_windows,
    without_waypoints,
)
from ...maneuvers import Burns, Impulses, Thruster
from ...orbits import elements_to_state
from ...safety._internal import panel_count, span_times
from ...truth import Forces
from ...truth._internal import Options
from .._descent._descent import History
from .._descent._refinement import limit_status
from .._descent._thrust_arcs import arcs_of_touching
from ._constraints import Constraint, Waypoint, Worst, start_of
from ._flown import Setting, fly_plans
from ._inequalities import AbstractInequality, Apart, Least, as_inequality
from ._minimise import final_merit
from ._newton import model_at
from ._passages import passages_of
from ._path import Path, tabulate
from ._program import Program, Slots, Variables, anchor
from ._search import MOST_PASSES, Search, SearchState, paused_problems, search_plans
from ._starts import Propulsion, with_slots

# Slots added for the target, and for each waypoint.
_TARGET_SLOTS, _WAYPOINT_SLOTS = 2, 2
# Metres. A margin this far below zero is rounding error.
_ROUNDING = 1e-6


class Request(eqx.Module):
    """All that a constrained refinement depends on. Problems and plans have a row for each craft.

    Attributes:
        constraints: The user's, which hold for every craft.
        further: Inequalities that the calling function adds.
    """

    problems: Reconfiguration
    plans: Impulses | Burns
    thruster: Thruster | None
    forces: Forces
    options: Options
    tolerance: Field
    constraints: tuple[Constraint, ...]
    further: tuple[AbstractInequality, ...] = ()

    @property
    def waypoints(self) -> list[Waypoint]:
        return [each for each in self.constraints if isinstance(each, Waypoint)]

    @property
    def inequalities(self) -> tuple[AbstractInequality, ...]:
        duration = self.problems.duration[0, ...]
        paths = [each for each in self.constraints if not isinstance(each, Waypoint)]
        return (*(as_inequality(each, duration) for each in paths), *self.further)

    @property
    def is_convex(self) -> bool:
        return all(each.detour is None for each in self.inequalities)

    @property
    def horizon(self) -> Any:
        ends = [self.problems.duration[0], *(each.until for each in self.inequalities)]
        return (np if is_concrete(ends) else jnp).stack(ends).max()

    def default_spare(self) -> int:
        waypoints = _WAYPOINT_SLOTS * len(self.waypoints)
        return _TARGET_SLOTS + waypoints + sum(each.slots for each in self.inequalities)


class Outcome(NamedTuple):
    """The status takes no account of the request's `further` inequalities."""

    plans: Impulses | Burns
    misses: Float[Array, "craft 6"]
    kept: tuple  # the fields of `AbstractConstrained`, or none if there are no constraints
    further: tuple[Least, ...]
    history: History
    status: StatusItem


@cached_filter_jit
def _set_up(request: Request, panels: int) -> tuple[Setting, Program]:
    problems, plans = request.problems, request.plans
    linears = jax.vmap(linearise)(problems)
    linear = jax.tree.map(lambda leaf: leaf[0], linears)
    chiefs, deputies = jax.vmap(Reconfiguration.initial_states)(problems)
    horizon = request.horizon
    # The grid stretches with the horizon, but its spacing has no derivative.
    shares = span_times(*jax.lax.stop_gradient((chiefs[0], linear.body.mu, horizon)), panels)
    grid = shares + (shares / jnp.maximum(shares[-1], 1e-300)) * (horizon - shares[-1])
    tables = tabulate(linear, grid)

    def of_craft(problem: Reconfiguration, linear: Any) -> Any:
        coasting = transitions_to_end(problem, linear, jnp.zeros(1))[0] @ problem.initial
        return coasting, passages_of(problem, linear, tables, request.waypoints)

    coasting, passages = jax.vmap(of_craft)(problems, linears)
    blanks = jnp.zeros((len(deputies), len(grid), 6)), jnp.zeros((len(deputies), len(grid)))
    paths = Path(tables, coasting, *blanks, plans)
    inequalities = tuple(each.calibrated(paths) for each in request.inequalities)
    tolerance = jnp.asarray(request.tolerance)
    backoffs = tuple(
        jnp.full(len(jax.eval_shape(each.margins, paths)), each.slack(tolerance))
        for each in inequalities
    )
    flown = request.forces, request.options
    setting = Setting(problems, passages, chiefs[0], deputies, grid, *flown)
    corrections = 0 * passages.wanted, backoffs, (paths.shifts,) * len(inequalities)
    return setting, Program(paths, passages, inequalities, *corrections, linear.rates.n, tolerance)


@eqx.filter_custom_jvp
def _solve(request: Request, *, panels: int, search: Search) -> tuple[Variables, SearchState]:
    propulsion = Propulsion.of(request.plans, request.thruster)
    found = search_plans(*_set_up(request, panels), propulsion, search)
    return found.best.variables, found


def _slots_for(request: Request, slots: Slots) -> Slots:
    """The same slots, with a derivative in the thruster or in the plan's acceleration."""
    if (propulsion := Propulsion.of(request.plans, request.thruster)) is None:
        return slots
    fixed = slots.spaces.cells.thruster  # pyright: ignore[reportAttributeAccessIssue]
    if propulsion.thruster is None:
        moving = fixed * (propulsion.level / jax.lax.stop_gradient(propulsion.level))
    else:
        moving = jax.tree.map(lambda old, new: 0 * old + new, fixed, propulsion.thruster)
    return eqx.tree_at(lambda each: each.spaces.cells.thruster, slots, moving)


@cached_filter_jit
def _keep_rows(
    found: SearchState, program: Program, slots: Slots, variables: Variables
) -> Variables:
    """Its derivative is the step that makes up for a change in the last three."""
    merit = final_merit(found.program, *found.best, found.multipliers)
    model = model_at(merit, found.best.variables, timed=False)
    merit = merit._replace(program=program, slots=slots)
    if (encounters := merit.encounters) is not None:
        wanted, found_for = (each.inequalities[-1] for each in (program, found.program))
        assert isinstance(wanted, Apart) and isinstance(found_for, Apart)
        distances = encounters.distances + (wanted.distance - found_for.distance)
        merit = merit._replace(encounters=encounters._replace(distances=distances))
    return model.scales * model.cancel(merit.rows(variables))


@cached_filter_jit
def _follow_bounds(setting: Setting, slots: Slots, variables: Variables) -> Variables:
    def of_craft(problem: Reconfiguration, space: Any, own: Array) -> Array:
        return attach_to_bounds(linearise(problem), own, space.phase_rates(own))

    return jax.vmap(of_craft)(paused_problems(setting), slots.spaces, variables)


@_solve.def_jvp
def _(primals: Any, tangents: Any, *, panels: int, search: Search) -> Any:
    arrays, rest = eqx.partition(primals[0], eqx.is_inexact_array)
    request = eqx.combine(first_order_only(arrays), rest)
    variables, found = _solve(request, panels=panels, search=search)

    def on_constraints(request: Request) -> Variables:
        setting, program = _set_up(request, panels)
        slots = _slots_for(request, found.best.slots)
        moved = _follow_bounds(setting, slots, variables)
        program = dataclasses.replace(
            program,
            shifts=found.program.shifts,
            backoffs=found.program.backoffs,
        )
        program = anchor(program, plans := slots.plans(moved), fly_plans(setting, plans))
        return moved + _keep_rows(found, program, slots, moved)

    change = eqx.filter_jvp(on_constraints, (request,), (tangents[0],))[1]
    no_change = jax.tree.map(lambda leaf: None, found)
    return (variables, found), (change, no_change)


def _least_margins(request: Request, found: SearchState) -> Float[Array, "3 constraints"]:
    """Each constraint's least margin over all craft in metres, its time, and metres per unit."""
    program, checked = found.program, found.checked
    distances = program.passages.distances(checked.errors).max(axis=0)
    waypoints = zip(request.tolerance - distances, program.passages.times[0], strict=True)
    inequalities = zip(program.inequalities, checked.least, strict=True)

    def row(constraint: Constraint) -> tuple:
        if isinstance(constraint, Waypoint):
            return *next(waypoints), 1.0
        inequality, least = next(inequalities)
        group = jnp.argmin(least.margin)
        return least.margin[group], least.time[group], inequality.metres

    return jnp.array([row(each) for each in request.constraints]).reshape(-1, 3).T


def _input_status(request: Request) -> StatusItem:
    """What the checks would have refused, had the numbers been concrete."""
    starts = jnp.array([0.0, *(start_of(each) for each in request.constraints)])
    in_time = (starts >= 0) & (starts <= request.problems.duration[0])
    valid = in_time.all() & all_finite(request.plans, request.waypoints)
    return fail(any_failure(jax.vmap(input_status)(request.problems)), ~valid, Status.invalid_input)


def _sort_and_check(problem: Reconfiguration, plan: Impulses | Burns) -> tuple[Any, StatusItem]:
    """In order of time, with unused slots last. And whether it keeps to the problem's rules."""
    status = limit_status(problem, plan)
    if isinstance(plan, Burns):
        plan = plan._with_times(plan.starts, plan.durations * (plan._strengths != 0))
        status = schedule_status(status, plan, problem)
    order = jnp.argsort(jnp.where(plan._strengths > 0, plan.start_times, np.inf))
    return plan._take(order), status


@cached_filter_jit
def _conclude(request: Request, variables: Variables, found: SearchState, entries: int) -> Outcome:
    checked, plans = found.checked, _slots_for(request, found.best.slots).plans(variables)
    plans, allowed = jax.vmap(_sort_and_check)(request.problems, plans)
    metres, times, scales = _least_margins(request, found)
    further = checked.least[len(checked.least) - len(request.further) :]
    status = first_failure(_input_status(request), checked.status)
    plans, misses, margins, further = nan_unless(
        succeeded(status), (plans, checked.errors[:, -1], metres / scales, further)
    )
    status = fail(status, ~(metres >= -_ROUNDING).all(), Status.constraint_broken)
    miss = found.program.passages.distances(checked.errors)[:, -1].max()
    status = fail(status, ~(miss <= request.tolerance), Status.not_converged)

    kept = ()
    if request.constraints:
        worst, kinds = jnp.argmin(metres), tuple(type(c).__name__ for c in request.constraints)
        kept = margins, worst, Worst(times[worst], kinds)
    shown = np.append(np.minimum(np.arange(entries - 1), MOST_PASSES), MOST_PASSES)
    steps = jnp.minimum(found.passes, entries - 1)
    history = History(found.total_delta_vs[shown], found.misses[shown], steps)
    status = first_failure(status, any_failure(allowed))
    return Outcome(plans, misses, kept, further, history, status)


def blame(status: StatusItem, is_broken: Any, reason: StatusItem) -> StatusItem:
    """A further inequality that cannot be kept pulls the plan off target, and is then the cause."""
    is_cause = is_broken & (status == Status.not_converged)
    return pick(is_cause, reason, fail(status, is_broken, reason))


def stack_craft(trees: Any) -> Any:
    """Concrete numbers stay so under `jit`, where they set the number of panels."""
    return jax.tree.map(lambda *each: (np if is_concrete(each) else jnp).stack(each), *trees)


def as_one_craft(problem: Reconfiguration, plan: Impulses | Burns) -> tuple[Any, Any]:
    """Without their waypoints, which are among the request's constraints."""
    return stack_craft([(without_waypoints(problem), plan._with(waypoints=()))])


def refine_constrained(
    request: Request, search: Search, spare: int | None, panels: int | None
) -> Outcome:
    """`spare` unused slots are added to each plan."""
    spare = request.default_spare() if spare is None else as_count(spare, "spare", 0)
    first = jax.tree.map(lambda leaf: leaf[0], request.problems)
    with jax.ensure_compile_time_eval():
        chief = elements_to_state(first.chief, first.body)
    panels = panel_count(chief, first.body.mu, request.horizon, panels)
    problems, plans = request.problems, request.plans
    # The optimiser knows only the problem's windows, and moves each piece of an arc alone.
    windows, in_arcs = getattr(plans, "forbidden", None), getattr(plans, "arcs", None) is not None
    if isinstance(plans, Burns):
        problems, plans = with_windows(problems, windows), plans._with(arcs=None, forbidden=None)
    plans = with_slots(plans, plans.start_times.shape[1] + spare)
    request = dataclasses.replace(request, problems=problems, plans=plans)
    variables, found = _solve(request, panels=panels, search=search)
    outcome = _conclude(request, variables, found, search.steps + 1)
    if isinstance(plans := outcome.plans, Burns):
        plans = plans._with(arcs=arcs_of_touching(plans) if in_arcs else None, forbidden=windows)
    return outcome._replace(plans=plans)
