"""Refine an impulsive plan until, as flown, it meets its target."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool

from .._core import (
    AbstractOutcome,
    Field,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    as_count,
    as_positive,
    fail,
    first_failure,
    first_order_only,
    nan_unless,
    safe_norm,
    succeeded,
    throw_if_failed,
)
from ..guidance import BurnLimits, Reconfiguration
from ..guidance._adjust import Variables, box_around, correction, following_bounds, variables_of
from ..guidance._linear import Times, linearised
from ..guidance._phase import PhaseClock
from ..guidance._problem import (
    as_one_plan,
    coordinates_of,
    forces_for,
    input_status,
    require_problem,
    required_of,
)
from ..guidance._solution import within_limits
from ..guidance._windows import allowed_intervals
from ..maneuvers import Impulses
from ..relative._coordinates import Coordinates
from ..truth import Forces, Trajectory, propagate
from ._descent import History, Point, Setting, descend

Mask = Bool[Array, " burns"]

_DEFAULT_OPTIMIZER = optax.sgd(1.0, momentum=0.8)
_UNUSED_SHARE = 1e-9
_GOLDEN = (5**0.5 - 1) / 2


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


class _Mission(NamedTuple):
    """What the costly kernel needs of a problem. Windows, axes and limits do not recompile it."""

    starts: tuple[Vector6, Vector6]
    duration: Field
    forces: Forces
    coordinates: Coordinates
    target: Field
    clock: PhaseClock

    def fly(self, variables: Variables) -> Trajectory:
        plan = Impulses(variables[:, 3], variables[:, :3])
        return propagate(*self.starts, self.duration[None], self.forces, plan=plan, throw=False)

    def miss(self, chief_state: Vector6, deputy_state: Vector6) -> Vector6:
        return self.coordinates.measure(chief_state, deputy_state, self.forces.body) - self.target


def _may_be_used(times: Times, used: Mask, limits: BurnLimits | None) -> Mask:
    """Unused slots that keep their distance from other burns, as many as the limits allow."""
    if limits is None:
        return ~used
    others = used[None] | np.tri(len(times), k=-1, dtype=bool)
    crowded = others & (jnp.abs(times[:, None] - times[None]) < limits.min_spacing)
    clear = ~used & ~crowded.any(axis=1)
    return clear & (used.sum() + jnp.cumsum(clear) <= limits.max_burns)


@jax.jit
def _prepare(
    problem: Reconfiguration, plan: Impulses, tolerance: Scalar
) -> tuple[Variables, Setting, PhaseClock]:
    linear = linearised(problem)
    sizes = safe_norm(plan.delta_vs * linear.axes[None])
    used = sizes > _UNUSED_SHARE * sizes.sum()
    # Unused slots help most if no two are at the same time or the same point of the orbit.
    spread = linear.duration * (np.arange(1, len(sizes) + 1) * _GOLDEN % 1)
    times = linear.allowed.clamp(jnp.where(used, plan.times, spread))
    variables = variables_of(times, plan.delta_vs * jnp.outer(used, linear.axes))
    usable = used | _may_be_used(times, used, problem.limits)
    box = box_around(linear, variables, problem.limits, usable)
    # Chasing δi without the normal axis, or the rest with it alone, would wreck the plan.
    steerable = jnp.full(6, linear.axes[:2].max()).at[4:].set(linear.axes[2])
    rows = linear.row_scale * steerable * linear.required
    setting = Setting(linear.axes, box, usable, rows, tolerance)
    return jax.lax.stop_gradient((box.confine(variables), setting, linear.clock))


@functools.partial(jax.jit, static_argnames=("optimizer", "max_steps"))
def _descend(
    mission: _Mission,
    variables: Variables,
    setting: Setting,
    optimizer: optax.GradientTransformation,
    max_steps: int,
) -> tuple[Point, History]:
    mission = jax.lax.stop_gradient(mission)

    def miss_and_status(variables: Variables) -> tuple[Vector6, tuple[Vector6, StatusItem]]:
        flight = mission.fly(variables)
        miss = mission.miss(jax.lax.stop_gradient(flight.chief[0]), flight.deputies[0])
        return miss, (miss, flight.status)

    def fly(variables: Variables) -> Point:
        jacobian, (miss, status) = jax.jacfwd(miss_and_status, has_aux=True)(variables)
        return Point(variables, miss, jacobian, mission.clock.rates(variables[:, 3]), status)

    return descend(fly, variables, setting, optimizer, max_steps)


@eqx.filter_custom_jvp
def _following(
    inputs: tuple[Reconfiguration, _Mission], best: Point, setting: Setting
) -> Variables:
    """The refined variables, with the derivative that keeps them on target as the inputs move."""
    return best.variables


@_following.def_jvp
def _(primals: Any, tangents: Any) -> tuple[Variables, Variables]:
    inputs, best, setting = first_order_only(primals)
    jacobian = setting.rows[:, None, None] * best.jacobian
    scales = setting.scales(best, setting.usable)

    def corrected(inputs: tuple[Reconfiguration, _Mission]) -> Variables:
        problem, mission = inputs
        variables = following_bounds(linearised(problem), best.variables, best.phase_rates)
        flight = mission.fly(variables)
        residual = setting.rows * mission.miss(flight.chief[0], flight.deputies[0])
        return variables + correction(
            best.variables, jacobian, residual, scales, best.phase_rates, setting.box
        )

    return best.variables, eqx.filter_jvp(corrected, (inputs,), (tangents[0],))[1]


@jax.jit
def _conclude(
    problem: Reconfiguration, mission: _Mission, best: Point, history: History, setting: Setting
) -> Refinement:
    variables = _following((problem, mission), best, setting)
    times, delta_vs = variables[:, 3], variables[:, :3]
    status = first_failure(input_status(problem), best.status)
    no_time = ~allowed_intervals(problem.forbidden, problem.duration).exist.any()
    status = fail(status, no_time & (history.miss[0] > setting.tolerance), Status.too_short)
    flown, worst = succeeded(status), jnp.abs(best.miss * required_of(problem)).max()
    status = fail(status, ~within_limits(times, delta_vs, problem.limits), Status.over_limits)
    status = fail(status, ~(worst <= setting.tolerance), Status.not_converged)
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
    by the least change that keeps them on target, which gives the true first derivative of
    `total_delta_v`, but not of each optimal burn, since those are seldom unique. The problem's
    `limits` are held fixed.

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
    plan = as_one_plan(plan)
    forces, max_steps = forces_for(problem, forces), as_count(max_steps, "max_steps")
    tolerance = as_positive(tolerance, "tolerance", "metres")
    variables, setting, clock = _prepare(problem, plan, tolerance)
    starts, coordinates = problem.initial_states(), coordinates_of(problem)
    mission = _Mission(starts, problem.duration, forces, coordinates, problem.target, clock)
    best, history = _descend(mission, variables, setting, optimizer, max_steps)
    return throw_if_failed(_conclude(problem, mission, best, history, setting), throw)
