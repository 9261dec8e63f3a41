"""Refine a plan until, as flown, it meets its target."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._cache import cached_jit
from .._core import (
    Numbers,
    Status,
    as_count,
    as_positive,
    fail,
    require,
    require_choice,
    require_type,
    throw_if_failed,
)
from ..guidance import Reconfiguration
from ..guidance._internal import (
    aimed,
    allowed_intervals,
    as_one_plan,
    circular_status,
    forces_for,
    input_status,
    require_no_waypoints,
    require_problem,
    schedule_status,
    with_windows,
)
from ..maneuvers import Burns, DragSwitches, Impulses, Thruster
from ..maneuvers._internal import Firings, require_one_plan
from ..truth import Forces
from ..truth._internal import MAX_STEPS, TOLERANCE, Solver, as_refinement_options
from ._constrained._constrained import Request, as_one_craft, refine_constrained
from ._constrained._constraints import Constraint, constraints_for
from ._constrained._minimise import PLAIN_DESCENT
from ._constrained._search import Search
from ._descent._cells import around_burns
from ._descent._edges import SwitchTimeParameters, around_firings, order_of
from ._descent._miss import LinearMiss
from ._descent._refinement import (
    Descent,
    Refinement,
    Run,
    conclude,
    limit_status,
    through_model,
    through_truth,
)
from ._descent._thrust_arcs import (
    ArcParameters,
    arcs_of_touching,
    around_arcs,
    without_idle_slots,
)
from ._descent._vectors import DeltaVParameters, around_impulses

# The problem is scaled to suit a learning rate of 1. The momentum is a design choice.
_DEFAULT_OPTIMIZER = optax.sgd(1.0, momentum=0.8)
_SCATTERED_STARTS = 8
_MODELS = ("truth", "exact", "first_order", "curvilinear", "hcw")


@cached_jit
def _conclude_vectors(
    problem: Reconfiguration, given: Impulses | Burns, space: DeltaVParameters, run: Run
) -> Refinement:
    _, best, history = run
    no_time = ~allowed_intervals(problem.forbidden, problem.duration).exist.any()
    needs_burns = history.miss[0] > space.tolerance
    before = fail(input_status(problem), no_time & needs_burns, Status.too_short)
    if isinstance(given, Burns):
        before = schedule_status(before, given, problem)
    after = limit_status(problem, space.plan(best.variables))
    result = conclude(problem, space, run, before, after)
    if isinstance(plan := result.plan, Burns):
        plan = plan._with_times(plan.starts, plan.durations * (plan._strengths != 0))
    return dataclasses.replace(result, plan=plan)


@cached_jit
def _conclude_edges(
    problem: Reconfiguration, given: Firings, space: SwitchTimeParameters, run: Run
) -> Refinement:
    miss_model, best, _ = run
    valid = (circular_status if isinstance(miss_model, LinearMiss) else input_status)(problem)
    plan = space.plan(best.variables)
    after = limit_status(problem, plan) if isinstance(plan, Burns) else Status.successful
    before = schedule_status(valid, given, problem)
    result = conclude(problem, space, run, before, schedule_status(after, plan, problem))
    plan = result.plan
    if isinstance(plan, Burns) and plan.arcs is not None:
        plan = plan._with(arcs=arcs_of_touching(plan))
    return dataclasses.replace(result, plan=plan._take(jnp.argsort(order_of(given))))


@cached_jit
def _conclude_arcs(
    problem: Reconfiguration, given: Burns, space: ArcParameters, run: Run
) -> Refinement:
    within = space.arcs.within(run.best.variables, problem.limits)
    after = fail(Status.successful, ~within, Status.arcs_over_limits)
    before = schedule_status(input_status(problem), given, problem)
    result = conclude(problem, space, run, before, after)
    assert isinstance(result.plan, Burns)
    return dataclasses.replace(result, plan=space.in_given_slots(result.plan))


def _keep_constraints(
    request: Request,
    optimizer: optax.GradientTransformation,
    steps: int,
    spare: int | None,
    panels: int | None,
) -> Refinement:
    optimizer = PLAIN_DESCENT if optimizer is _DEFAULT_OPTIMIZER else optimizer
    search = Search(2 if request.is_convex else _SCATTERED_STARTS, 0, optimizer, steps)
    found = refine_constrained(request, search, spare, panels)
    plan, miss = jax.tree.map(lambda leaf: leaf[0], (found.plans, found.misses))
    return Refinement(plan, miss, found.history, found.status, *found.kept)


def _finish(result: Refinement, throw: bool, **fields: Any) -> Refinement:
    """The plan gets back those of its fields that the optimiser does not carry."""
    return throw_if_failed(dataclasses.replace(result, plan=result.plan._with(**fields)), throw)


def _require_firings(plan: Firings, *kinds: type) -> None:
    require_one_plan(plan, "plan", *kinds)
    message = "`plan` has no firing, and so no level to fire at. Start from one that has."
    require(np.any, message, plan._strengths)


def impulses(
    problem: Reconfiguration,
    plan: Impulses,
    forces: Forces | None = None,
    *,
    constraints: Sequence[Constraint] | Constraint = (),
    spare: int | None = None,
    panels: int | None = None,
    tolerance: Numbers = 0.01,
    optimizer: optax.GradientTransformation = _DEFAULT_OPTIMIZER,
    steps: int = 150,
    throw: bool = True,
    solver: Solver | None = None,
    integration_tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
) -> Refinement:
    """Adjust a plan's times and delta-vs to meet the target as flown, at locally minimum cost.

    Newton's method first puts the plan on target through the truth model. optax then descends on
    the total delta-v along the end conditions, which Newton's method restores after each step.
    Burns keep to the problem's axes and limits, and each stays between the same two forbidden
    windows; one given outside the allowed time moves to its nearest edge.

    With `constraints`, the initial guess can be any plan, because the best plan on a grid of times
    is also tried. The constraints hold as flown, between saved points as well, or the status names
    the worst. The problem's `waypoints` are added after the `constraints`. So are the plan's, if
    neither the problem nor the `constraints` have any.

    The result can be differentiated in `problem`, `forces` and `constraints`. The derivative of the
    burns is the smallest change that keeps the plan on target. That gives the true first derivative
    of `total_delta_v`, but not of each optimal burn, since those are seldom unique. The problem's
    `limits` are held fixed.

    Args:
        problem: What the plan must achieve.
        plan: The initial guess, usually from `guidance`. Unused slots may be brought into use.
        forces: By default those of the problem's `body` and `drag`. Another body is an error.
        constraints: Any of `Waypoint`, `Hold`, `safety.KeepOut`, `safety.Cone`, `PassiveSafety`
            and `PathConstraint`.
        spare: With constraints, how many slots to add to the plan. By default 2, and 2 more for
            each waypoint, 8 for each cone and 4 for each of the others.
        panels: With constraints, as for `safety.closest_approach`.
        tolerance: The miss allowed in each mean coordinate and at each waypoint, m.
        optimizer: Any optax optimizer that needs only gradients. The problem is scaled so that
            plain descent suits a learning rate of 1. With constraints it moves only the times,
            by default without momentum.
        steps: The most steps to take, or with constraints the most that move the times in each
            descent. It sets the length of the history.
        throw: Raise on failure. Otherwise the status says so.
        solver: As for `truth.propagate`, but not `Float32Differences`.
        integration_tolerance: The `tolerance` of `truth.propagate`, m.
        max_steps: The most steps that one spacecraft may take in one flight.

    Examples:
        >>> chief = [6878e3, 0.001, 1.7, 0, 0, 0]
        >>> problem = guidance.Reconfiguration(
        ...     chief, [0, 0, 0, 300, 0, 400], [0, 0, 0, 200, 0, 250], duration=20_000
        ... )
        >>> refined = refine.impulses(problem, guidance.closed_form(problem).plan)
        >>> bool(abs(refined.miss).max() < 0.01)
        True
    """
    require_problem(problem, keeps_waypoints=True)
    constraints, waypoints = constraints_for(problem, plan, constraints)
    plan, forces = as_one_plan(plan), forces_for(problem, forces)
    tolerance, steps = as_positive(tolerance, "tolerance", "metres"), as_count(steps, "steps")
    options = as_refinement_options(solver, integration_tolerance, max_steps)
    problem = aimed(problem, forces, None, options.max_steps)
    if constraints:
        ends = as_one_craft(problem, plan)
        request = Request(*ends, None, forces, options, tolerance, constraints)
        result = _keep_constraints(request, optimizer, steps, spare, panels)
        return _finish(result, throw, waypoints=waypoints)
    variables, space = around_impulses(problem, plan, tolerance)
    run = through_truth(problem, forces, options, Descent(variables, space, optimizer, steps))
    return throw_if_failed(_conclude_vectors(problem, plan, space, run), throw)


def burns(
    problem: Reconfiguration,
    plan: Burns,
    forces: Forces | None = None,
    *,
    thruster: Thruster | None = None,
    constraints: Sequence[Constraint] | Constraint = (),
    spare: int | None = None,
    panels: int | None = None,
    tolerance: Numbers = 0.01,
    optimizer: optax.GradientTransformation = _DEFAULT_OPTIMIZER,
    steps: int = 150,
    throw: bool = True,
    solver: Solver | None = None,
    integration_tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
) -> Refinement:
    """`impulses` for finite burns: it moves, turns and lengthens them, but never throttles them.

    Each burn keeps the size of its acceleration, and an unused slot takes the largest. A burn stays
    between the same windows, and can move at most halfway to a neighbour, so none overlap.

    A plan with `arcs`, as from `guidance.low_thrust`, moves by whole arcs, whose pieces turn and
    still touch, and its unused slots stay unused. With `constraints` each of its pieces moves
    alone, those that end up touching are one arc, and most unused slots are dropped. Any plan
    keeps out of its own `forbidden` windows, as well as the problem's.

    The derivatives are those of `impulses`, and include that with respect to the accelerations or
    the thruster.

    Args:
        problem: What the plan must achieve.
        plan: The initial guess, usually from `guidance.finite_burns` or `guidance.low_thrust`.
        forces: By default those of the problem's `body` and `drag`. Another body is an error.
        thruster: The thruster that the planner was given. Burn durations then allow for the falling
            mass.
        constraints: As in `impulses`.
        spare: As in `impulses`.
        panels: As in `impulses`.
        tolerance: The miss allowed in each mean coordinate, m.
        optimizer: As in `impulses`.
        steps: The most steps to take.
        throw: Raise on failure. Otherwise the status says so.
        solver: As for `truth.propagate`, but not `Float32Differences`.
        integration_tolerance: The `tolerance` of `truth.propagate`, m.
        max_steps: The most steps that one spacecraft may take in one flight.
    """
    require_problem(problem, keeps_waypoints=True)
    _require_firings(plan, Burns)
    require_type(thruster, "thruster", Thruster, type(None))
    constraints, waypoints = constraints_for(problem, plan, constraints)
    forces, tolerance = forces_for(problem, forces), as_positive(tolerance, "tolerance", "metres")
    options = as_refinement_options(solver, integration_tolerance, max_steps)
    steps, in_arcs = as_count(steps, "steps"), plan.arcs is not None
    problem = aimed(problem, forces, None, options.max_steps)
    if constraints:
        ends = as_one_craft(problem, without_idle_slots(plan) if in_arcs else plan)
        request = Request(*ends, thruster, forces, options, tolerance, constraints)
        result = _keep_constraints(request, optimizer, steps, spare, panels)
        return _finish(result, throw, waypoints=waypoints)
    problem = with_windows(problem, plan.forbidden)
    around, finish = (around_arcs, _conclude_arcs) if in_arcs else (around_burns, _conclude_vectors)
    variables, space = around(problem, plan, thruster, tolerance)
    run = through_truth(problem, forces, options, Descent(variables, space, optimizer, steps))
    return _finish(finish(problem, plan, space, run), throw, forbidden=plan.forbidden)


def arcs(
    problem: Reconfiguration,
    plan: Burns | DragSwitches,
    forces: Forces | None = None,
    *,
    model: Literal["truth", "exact", "first_order", "curvilinear", "hcw"] | str = "truth",
    objective: Literal["delta_v", "nearest"] | str = "delta_v",
    tolerance: Numbers = 0.01,
    optimizer: optax.GradientTransformation = _DEFAULT_OPTIMIZER,
    steps: int = 150,
    throw: bool = True,
    solver: Solver | None = None,
    integration_tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
) -> Refinement:
    """Move the times at which firings switch on and off until the plan meets its target.

    Every firing keeps its level, its direction and its place in the order, and none may overlap. It
    may shrink to nothing. Along-track firings cannot steer δi, so give the problem `in_plane=True`.
    Windows and limits are checked, but do not constrain the optimisation. The method is that of
    `impulses`.

    Args:
        problem: What the plan must achieve.
        plan: `Burns` or `DragSwitches`, inside the duration.
        forces: For the truth model, as in `impulses`.
        model: What to fly through: "truth"; a form of `models.thrust_arcs` ("exact", "first_order"
            or "curvilinear"); or `models.on_off_response` ("hcw"). Those are Keplerian and need a
            near-circular chief. They fly from the first ignition to the last cut-off, with exact
            coasts before and after. `.miss` is then the model's own, and not as flown.
        objective: Find a local minimum of "delta_v" (for drag, of the change in coefficient times
            its duration), or the switching times "nearest" to those given, which keeps a profile's
            shape. For the second, derivatives neglect terms that grow with the distance moved.
        tolerance: The miss allowed in each mean coordinate, m.
        optimizer: As in `impulses`.
        steps: The most steps to take.
        throw: Raise on failure. Otherwise the status says so.
        solver: As for `truth.propagate`, but not `Float32Differences`.
        integration_tolerance: The `tolerance` of `truth.propagate`, m.
        max_steps: The most steps that one spacecraft may take in one flight.
    """
    require_problem(problem)
    require_choice(model, "model", *_MODELS)
    require_choice(objective, "objective", "delta_v", "nearest")
    _require_firings(plan, *((Burns, DragSwitches) if model == "truth" else (Burns,)))
    require_no_waypoints(problem, plan)
    if model != "truth" and forces is not None:
        raise ValueError(f'The "{model}" model has no `forces`. Leave them out, or use "truth".')
    tolerance = as_positive(tolerance, "tolerance", "metres")
    options = as_refinement_options(solver, integration_tolerance, max_steps)
    problem = with_windows(problem, getattr(plan, "forbidden", None))
    if model == "truth" and not plan._moves_chief:
        problem = aimed(problem, forces, None, options.max_steps)
    variables, space = around_firings(problem, plan, np.asarray(objective == "nearest"), tolerance)
    descent = Descent(variables, space, optimizer, as_count(steps, "steps"))
    if model == "truth":
        run = through_truth(problem, forces_for(problem, forces), options, descent)
    else:
        run = through_model(problem, model, descent)
    return throw_if_failed(_conclude_edges(problem, plan, space, run), throw)
