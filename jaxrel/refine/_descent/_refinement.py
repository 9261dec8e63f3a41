"""Run the descent on a model of the miss, and give its result a status and a derivative.

The derivative comes from the end conditions by the implicit function theorem, and not from the
iterations. For the cost it is the sensitivity that the Lagrange multipliers give: see Nocedal and
Wright, "Numerical Optimization" (2006), section 12.8.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from ..._cache import cached_jit
from ..._core import (
    Status,
    StatusItem,
    Vector6,
    fail,
    first_failure,
    first_order_only,
    is_concrete,
    nan_unless,
    pick,
    succeeded,
    without_derivative,
)
from ...guidance import Reconfiguration
from ...guidance._internal import required_mask, within_limits
from ...maneuvers import Burns, Impulses
from ...maneuvers._internal import Plan
from ...truth import Forces
from ...truth._internal import Options, fixed_step_first
from .._constrained._constraints import AbstractConstrained, Worst
from ._descent import AbstractSpace, History, Point, Variables, descend
from ._miss import AbstractMissModel, LinearMiss, QuasiNewtonMiss, TruthMiss


class Descent(NamedTuple):
    """The first variables of a descent, their parameterisation, and the optimizer."""

    variables: Variables
    space: AbstractSpace
    optimizer: optax.GradientTransformation
    steps: int


class Run(NamedTuple):
    miss_model: AbstractMissModel
    best: Point
    history: History


class Refinement(AbstractConstrained):
    """What `impulses`, `burns` and `arcs` return.

    A plan that did not converge is returned as it stood, with its true miss. One that could not
    be flown at all is NaN.

    Attributes:
        plan: The refined plan, of the kind given. With no constraints each burn is in the slot
            where it was. With them there are more slots, in order of time.
        miss: Flown minus target, in the problem's mean coordinates, m.
        history: Delta-v and miss at each step.
        status: A `Status`. See also `.ok` and `.message`.
        margins: The minimum margin of each of the `constraints`, as flown. It is negative if the
            constraint is violated. It is in metres, but a `PathConstraint`'s is in its own unit,
            and a waypoint's is the tolerance minus its miss. `None` with no constraints.
        worst: The index of the constraint that is most violated, or else closest to violation.
    """

    plan: Plan
    miss: Vector6
    history: History
    status: StatusItem
    margins: Float[Array, "*batch constraints"] | None = None
    worst: Int[Array, "*batch"] | None = None
    _worst: Worst | None = None


@cached_jit(static=["optimizer", "steps"])
def _descend(
    miss_model: AbstractMissModel,
    variables: Variables,
    space: AbstractSpace,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> tuple[Point, History]:
    def fly(variables: Variables) -> Point:
        miss, jacobian, status = miss_model.linearise(space.plan, variables)
        return Point(variables, miss, jacobian, space.phase_rates(variables), status)

    return descend(fly, variables, space, optimizer, steps)


def through_model(problem: Reconfiguration, model: str, descent: Descent) -> Run:
    miss_model = LinearMiss.of(problem, model)
    return Run(miss_model, *_descend(*without_derivative((miss_model, *descent))))


def through_truth(
    problem: Reconfiguration, forces: Forces, options: Options, descent: Descent
) -> Run:
    inputs = problem, forces, descent.variables, descent.space
    # The result's derivative needs the exact Jacobian, and a traced call cannot try twice.
    is_quasi_newton = is_concrete(inputs, options) and QuasiNewtonMiss.suits(
        descent.space.plan(descent.variables), forces
    )

    inputs, descent = without_derivative((inputs, descent))

    def run(options: Options) -> tuple[tuple[Options, Point, History], StatusItem]:
        exact = TruthMiss.of(*without_derivative((problem, forces, options)))
        if is_quasi_newton:
            best, history = _descend(QuasiNewtonMiss.of(exact), *descent)
            has_flown = succeeded(best.status) | (best.status == Status.not_converged)
            if descent.space.feasible(best) or not has_flown:
                return (options, best, history), best.status
        best, history = _descend(exact, *descent)
        return (options, best, history), best.status

    (options, best, history), _ = fixed_step_first(run, options, *inputs)
    return Run(TruthMiss.of(problem, forces, options), best, history)


@eqx.filter_custom_jvp
def _with_implicit_derivative(
    inputs: tuple[Reconfiguration, AbstractMissModel, AbstractSpace], best: Point
) -> Variables:
    """The refined variables, with the derivative that keeps them on target as the inputs move."""
    return best.variables


@_with_implicit_derivative.def_jvp
def _(primals: Any, tangents: Any) -> tuple[Variables, Variables]:
    inputs, best = first_order_only(primals)

    def on_target(
        perturbed_inputs: tuple[Reconfiguration, AbstractMissModel, AbstractSpace],
    ) -> Variables:
        problem, miss_model, space = perturbed_inputs
        variables = space.follow_bounds(best, problem)
        miss, _ = miss_model.miss(space.plan(variables), plan_only=False)
        return variables + inputs[2].correction(best, miss)

    return best.variables, eqx.filter_jvp(on_target, (inputs,), (tangents[0],))[1]


def limit_status(problem: Reconfiguration, plan: Impulses | Burns) -> StatusItem:
    if isinstance(plan, Impulses):
        within = within_limits(plan.times, plan.delta_vs, problem.limits)
    else:
        delta_vs = plan.accelerations * plan.durations[:, None]
        within = within_limits(plan.starts, delta_vs, problem.limits, plan.durations)
    return fail(Status.successful, ~within, Status.over_limits)


def conclude(
    problem: Reconfiguration, space: AbstractSpace, run: Run, before: StatusItem, after: StatusItem
) -> Refinement:
    """A failure `before` the descent makes the result NaN. One `after` it only sets the status."""
    miss_model, best, history = run
    plan = space.plan(_with_implicit_derivative((problem, miss_model, space), best))
    status = first_failure(before, best.status)
    plan, miss = nan_unless(succeeded(status), (plan, best.miss))
    worst = jnp.abs(best.miss * required_mask(problem)).max()
    reason = pick(space.feasible(best), Status.unreachable, Status.not_converged)
    status = fail(first_failure(status, after), ~(worst <= space.tolerance), reason)
    return Refinement(plan, miss, history, status)
