"""Fly a plan with real actuators: a thruster of finite force, or differential drag."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._cache import cached_jit
from ..._core import (
    AbstractOutcome,
    Flag,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    all_finite,
    as_positive,
    as_shape,
    fail,
    nan_unless,
    require,
    safe_norm,
    succeeded,
    throw_if_failed,
)
from ...maneuvers import Burns, DragSwitches, Impulses, Thruster
from ...maneuvers._internal import Firings, burn_durations, require_one_plan
from ...orbits._internal import dot, rtn_axes
from ...truth import Drag, Forces
from ...truth._internal import drag_acceleration
from .._impulsive._adjust import in_use, merge_burns, plan_from_variables, variables_of
from .._linear import LinearPlan, LinearProblem, linearise
from .._problem import (
    Reconfiguration,
    as_one_plan,
    circular_status,
    coordinates_of,
    forces_for,
    input_status,
    require_no_waypoints,
    require_problem,
    waypoints_of,
)
from .._windows import allowed_intervals

# Seconds by which firings that were meant to meet may overlap.
OVERLAP_TOLERANCE = 1e-6
# Radians of the orbit within which two impulses count as one.
_MERGE_ANGLE = 0.1
_AROUND_THE_ORBIT = np.outer(2 * np.pi * np.arange(16) / 16, np.eye(6)[5])


class Actuation(AbstractOutcome):
    """A plan that an actuator can fly. If `status` is a failure, its numbers are NaN.

    Attributes:
        plan: `Burns` or `DragSwitches`. One made from another plan keeps that plan's slots.
        status: A `Status`. See also `.ok` and `.message`.
    """

    plan: Firings
    status: StatusItem


def _overlap(plan: Firings, used: Array) -> Flag:
    """Whether a firing starts before an earlier one has ended. In a tie, the shorter is earlier."""
    order = jnp.lexsort((plan.durations, plan.starts))
    starts, ends, used = plan.starts[order], plan.end_times[order], used[order]
    latest = jax.lax.cummax(jnp.where(used, ends, -jnp.inf))[:-1]
    # One of no length may lie a rounding error inside another.
    began = jnp.where(used, ends - OVERLAP_TOLERANCE, jnp.inf)[1:]
    earlier = jax.lax.cummax(jnp.where(used, starts, -jnp.inf))[:-1]
    return jnp.any(used[1:] & (starts[1:] < latest - OVERLAP_TOLERANCE) & (earlier < began))


def schedule_status(status: StatusItem, plan: Firings, problem: Reconfiguration) -> StatusItem:
    """Whether the firings in use keep to the allowed time, and clear of one another."""
    allowed = allowed_intervals(problem.forbidden, problem.duration)
    used, ends = plan._strengths > 0, plan.starts + plan.durations
    status = fail(status, ~all_finite(plan), Status.invalid_input)
    backward = (plan.starts < 0) | (plan.durations < 0)
    status = fail(status, jnp.any(used & backward), Status.negative_time)
    status = fail(
        status, jnp.any(used & (ends > problem.duration + OVERLAP_TOLERANCE)), Status.late_burn
    )
    earliest, latest = allowed.bounds(plan.starts + plan.durations / 2)
    outside = (plan.starts < earliest - OVERLAP_TOLERANCE) | (ends > latest + OVERLAP_TOLERANCE)
    status = fail(status, jnp.any(used & outside), Status.forbidden_burn)
    return fail(status, _overlap(plan, used), Status.overlapping_burns)


def _merge_close_impulses(
    linear: LinearProblem, plan: Impulses, thruster: Thruster | Scalar
) -> LinearPlan:
    """Merge impulses that lie at almost one point of the orbit, if their burns would overlap."""
    used = in_use(plan.delta_vs)
    times = jnp.where(used, plan.times, linear.allowed.clamp(plan.times))
    delta_vs = plan.delta_vs - jax.lax.stop_gradient(plan.delta_vs) * ~used[:, None]
    durations = burn_durations(thruster, times, safe_norm(delta_vs))
    rates = linear.clock.rates(times)
    apart, interval = jnp.abs(times[:, None] - times[None]), linear.allowed.nearest(times)
    near = apart < jnp.minimum(
        (durations[:, None] + durations[None]) / 2, _MERGE_ANGLE / rates[None]
    )
    near &= used[:, None] & used[None] & (interval[:, None] == interval[None])
    near |= np.eye(len(used), dtype=bool)
    return plan_from_variables(merge_burns(variables_of(times, delta_vs), near))


@cached_jit
def _spread_impulses(
    problem: Reconfiguration, plan: Impulses, thruster: Thruster | Scalar
) -> Actuation:
    linear = linearise(problem)
    times, delta_vs = _merge_close_impulses(linear, plan, thruster)
    used = delta_vs.any(axis=1)
    durations = burn_durations(thruster, times, safe_norm(delta_vs))

    earliest, latest = linear.allowed.bounds(times)
    starts = jnp.where(times + durations / 2 >= latest, latest - durations, times - durations / 2)
    starts = jnp.where(starts <= earliest, earliest, starts)
    burns = Burns(starts, durations, delta_vs / durations[:, None])

    instants = Burns(
        plan.times, jnp.zeros_like(times), plan.delta_vs * in_use(plan.delta_vs)[:, None]
    )
    status = schedule_status(input_status(problem), instants, problem)
    powered = jnp.stack([each > 0 for each in jax.tree.leaves(thruster)]).all()
    status = fail(status, ~powered, Status.invalid_input)
    status = fail(status, jnp.any(used & (durations > latest - earliest)), Status.burns_do_not_fit)
    status = fail(status, _overlap(burns, used), Status.overlapping_burns)
    burns = nan_unless(succeeded(status), burns)
    return Actuation(burns._with(waypoints=waypoints_of(problem, plan)), status)


def finite_burns(
    problem: Reconfiguration, plan: Impulses, thruster: Numbers | Thruster, *, throw: bool = True
) -> Actuation:
    """Spread each impulse of a plan over a burn of the same delta-v, centred on its time.

    This is the first guess of Van der Ha and Mugellesi's Section VI A. It misses by a little, which
    `refine.burns` removes. The burns hold the `waypoints` of the problem, or else of the plan.

    A burn that would cross t = 0, the end or the edge of a window is moved to just inside it.
    Impulses within 0.1 rad of the orbit share one burn, in the larger's slot, if theirs would
    overlap. If other burns would overlap or not fit, the status is a failure. An unused slot lasts
    0.1 µs with no thrust, which keeps its derivative.

    Args:
        problem: Gives the allowed time.
        plan: `Impulses`. Each burn keeps its impulse's direction in the deputy's own RTN frame.
        thruster: An acceleration in m/s², or a `maneuvers.Thruster`. With a `Thruster`, each burn
            has the duration that the rocket equation gives, and the mean acceleration over that
            time.
        throw: Raise on failure. Otherwise the status says so and the plan is NaN.

    Examples:
        >>> chief = [6878e3, 0.001, 1.7, 0, 0, 0]
        >>> problem = guidance.Reconfiguration(chief, [0] * 6, [90, 0, 0, 0, 0, 0], 20_000)
        >>> push = maneuvers.Impulses([1000], [[0, 0.05, 0]])
        >>> burns = guidance.finite_burns(problem, push, 1e-4).plan
        >>> burns.starts.tolist(), burns.durations.tolist()
        ([750.0], [500.0])
    """
    require_problem(problem, keeps_waypoints=True)
    if not isinstance(thruster, Thruster):
        thruster = as_positive(thruster, "thruster", "m/s²")
    return throw_if_failed(_spread_impulses(problem, as_one_plan(plan), thruster), throw)


def _drag_per_coefficient(problem: Reconfiguration, drag: Drag) -> Scalar:
    """The along-track acceleration of a unit Cd A / m, averaged round the chief's first orbit."""

    def state(chief: Array) -> Array:
        return coordinates_of(problem).state(chief, jnp.zeros(6), problem.body)

    position, velocity = jnp.split(jax.vmap(state)(problem.chief[None] + _AROUND_THE_ORBIT).T, 2)
    each = drag_acceleration(
        0.0, position, velocity, jnp.ones(position.shape[1]), drag.atmosphere, problem.body
    )
    return jnp.mean(dot(each, rtn_axes(position, velocity)[1]))


@cached_jit
def drag_authority(problem: Reconfiguration, drag: Drag, ranges: Array) -> Scalar:
    """The largest relative acceleration that the two ranges give both forwards and backwards."""
    resting = jnp.stack([drag.chief_ballistic, drag.deputy_ballistic])
    reach = (ranges[:, 1] - resting) + (resting - ranges[:, 0])[::-1]
    return -_drag_per_coefficient(problem, drag) * reach.min()


@cached_jit
def _drag_switches(problem: Reconfiguration, plan: Burns, drag: Drag, ranges: Array) -> Actuation:
    # How much the deputy's coefficient must exceed the chief's. Lowering one costs less height.
    excess = plan.accelerations[:, 1] / _drag_per_coefficient(problem, drag)
    resting = jnp.stack([drag.chief_ballistic, drag.deputy_ballistic])
    below, above = resting - ranges[:, 0], ranges[:, 1] - resting
    signs = jnp.stack([-excess, excess])
    lowered = jnp.clip(-signs, 0, below[:, None])
    raised = jnp.maximum(signs, 0) - lowered[::-1]
    possible = jnp.all(raised <= above[:, None]) & jnp.all((below >= 0) & (above >= 0))
    possible &= ~plan.accelerations[:, ::2].any()
    status = fail(circular_status(problem), ~possible, Status.drag_out_of_reach)
    switches = DragSwitches(plan.starts, plan.durations, *(raised - lowered))
    return Actuation(nan_unless(succeeded(status), switches), status)


def as_ranges(drag: Drag, chief_range: Numbers, deputy_range: Numbers) -> Array:
    ranges = []
    for role, value in (("chief", chief_range), ("deputy", deputy_range)):
        ranges.append(as_shape(value, f"{role}_range", (2,)))
        require(
            lambda ends, resting: (ends[0] >= 0) & (ends[0] <= resting) & (resting <= ends[1]),
            f"`{role}_range` must run from zero or more to its largest, and hold the {role}'s "
            "coefficient in the forces.",
            *(ranges[-1], getattr(drag, f"{role}_ballistic")),
        )
    return jnp.stack(ranges)


def differential_drag(
    problem: Reconfiguration,
    plan: Burns,
    forces: Forces,
    chief_range: Numbers,
    deputy_range: Numbers,
    *,
    throw: bool = True,
) -> Actuation:
    """The switches of ballistic coefficient that give a plan's along-track accelerations.

    Between firings each craft rests at its coefficient in `forces`. For a firing, the one that must
    gain speed lowers its own as far as it can, and the other raises its own to make up the
    remainder. Levels are set for the mean drag on the chief's first orbit; `refine.arcs` allows for
    how it varies. If the ranges cannot give a level, the status is a failure.

    Args:
        problem: Gives the chief, which must be near-circular.
        plan: Along-track `Burns`, as from `input_shaping`.
        forces: The force model, which must include drag.
        chief_range: The smallest and largest Cd A / m that the chief can take, m²/kg.
        deputy_range: The smallest and largest Cd A / m that the deputy can take, m²/kg.
        throw: Raise on failure. Otherwise the status says so and the plan is NaN.
    """
    require_problem(problem)
    require_one_plan(plan, "plan", Burns)
    require_no_waypoints(problem, plan)
    drag = forces_for(problem, forces).drag
    if drag is None:
        raise ValueError("`forces` must have drag. Pass truth.Forces(drag=...).")
    ranges = as_ranges(drag, chief_range, deputy_range)
    return throw_if_failed(_drag_switches(problem, plan, drag, ranges), throw)
