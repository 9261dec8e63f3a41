"""The plan of least delta-v, or of least time, for a thruster too weak to act in an instant."""

import dataclasses
import functools
from datetime import datetime
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, ArrayLike, Float

from ..._cache import cached_jit
from ..._core import (
    AbstractOutcome,
    Field,
    Flag,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    all_finite,
    as_positive,
    fail,
    first_order_only,
    is_concrete,
    nan_unless,
    pick,
    require_choice,
    safe_norm,
    succeeded,
    throw_if_failed,
)
from ..._device import on_cpu
from ...maneuvers import Burns, Thruster
from ...maneuvers._internal import acceleration_after, initial_acceleration
from ...truth._internal import as_epoch
from .._impulsive._optimal import with_spare_intervals
from .._linear import NEGLIGIBLE, LinearProblem, linearise
from .._problem import Reconfiguration, aimed, with_duration, with_target
from .._solution import MOST_ORBITS, orbit_capacity, planning_status
from ._arcs import Arcs, ArcVariables, middles_of
from ._bounded_thrust import least_throttles
from ._effect_table import EffectTable, effect_table
from ._least_time import RESERVE, is_reachable, least_duration, required_thrust_ratio
from ._pieces import arcs_on_target, with_jacobian
from ._shadows import shadows, with_windows

# The gap between the plan's cost and the bound beyond which it is not called optimal.
_CERTIFIED = 1e-2
_SLOTS_PER_ORBIT = 32
# A shorter flight has the grid of this many orbits, since its few arcs must each be placed well.
_FEWEST_ORBITS = 4
FEWEST_SLOTS = _SLOTS_PER_ORBIT * _FEWEST_ORBITS
# Seconds. With this specific impulse no mass is lost, so a thrust is also an acceleration.
_ENDLESS_IMPULSE = 1e30
# The share of the change by which a plan may miss in the linear model.
_MISS = 1e-6
# The least time to an `rtn` target has so many tries to settle within this share of itself.
_MOST_RETIMINGS, _SETTLED = 8, 2e-3


class LowThrust(AbstractOutcome):
    """What `low_thrust` returns. If `status` is a failure, the numbers are NaN.

    Attributes:
        plan: `Burns` at full thrust, in order of time. Its `.arcs` say which are the pieces of
            one arc, and its `.forbidden` holds any eclipses. Unused slots come last.
        duration: When the target is met, s: the problem's own, or the minimum time found.
        lower_bound: No plan for this thruster and this `duration` costs less in the linear model,
            however it steers or throttles, m/s.
        problem: The one given, with this `duration`. Refine and fly the plan with it.
        status: A `Status`. See also `.ok` and `.message`.
    """

    plan: Burns
    duration: Scalar
    lower_bound: Scalar
    problem: Reconfiguration
    status: StatusItem
    _advice: str = eqx.field(static=True, default="", repr=False)

    @property
    def message(self) -> str:
        """The cause and remedy of each kind of failure; empty when all succeeded."""
        return super().message + self._advice


class _Found(NamedTuple):
    """The plan in the linear model. It carries no derivative."""

    table: EffectTable
    arcs: Arcs
    variables: ArcVariables
    bound: Scalar
    is_infeasible: Flag
    is_on_target: Flag


def _find_one(linear: LinearProblem, thruster: Thruster, max_orbits: int) -> _Found:
    table = effect_table(linear, max_orbits)
    needed, change = safe_norm(linear.change) >= NEGLIGIBLE, table.whitener @ linear.change
    throttles = least_throttles(table, jnp.where(change.any(), change, 1.0), thruster)
    throttles = throttles._replace(delta_vs=jnp.where(needed, throttles.delta_vs, 0.0))
    slots = _SLOTS_PER_ORBIT * max_orbits + 2 * (len(linear.allowed.starts) - 1)
    arcs, variables, miss = arcs_on_target(linear, table, throttles, thruster, slots)
    bound = jnp.where(needed, throttles.bound, 0.0)
    is_infeasible, is_on_target = needed & throttles.is_infeasible, ~needed | (miss <= _MISS)
    return _Found(table, arcs, variables, bound, is_infeasible, is_on_target)


@cached_jit(static=["max_orbits"])
def _find(linear: LinearProblem, thruster: Thruster, max_orbits: int) -> _Found:
    """Outside `jit`, all axes, limits, coordinates and small window counts share one kernel."""
    find = functools.partial(_find_one, max_orbits=max_orbits)
    # One at a time, a problem's cells stay in a CPU's cache and none waits for the slowest.
    return (sequential_vmap(find) if on_cpu() else find)(linear, thruster)


@eqx.filter_custom_jvp
def _with_implicit_derivative(inputs: tuple[LinearProblem, Any], found: _Found) -> ArcVariables:
    """The variables, with the derivative that keeps them on target as the inputs move."""
    return found.variables


@_with_implicit_derivative.def_jvp
def _(primals: Any, tangents: Any) -> tuple[ArcVariables, ArcVariables]:
    inputs, (table, arcs, variables, *_) = first_order_only(primals)
    jacobian = jax.jacrev(lambda each: with_jacobian(table, arcs, each)[0])(variables)
    rates = inputs[0].clock.rates(middles_of(variables))

    def on_target(inputs: tuple[LinearProblem, Any]) -> ArcVariables:
        linear, thruster = inputs
        moved = arcs._replace(allowed=linear.allowed, thruster=thruster)
        following = moved.follow_windows(variables)
        achieved, _ = with_jacobian(table.differentiable(linear), moved, following)
        miss = achieved - table.whitener @ linear.change
        return following + arcs.correction(variables, jacobian, miss, rates)

    return variables, eqx.filter_jvp(on_target, (inputs,), (tangents[0],))[1]


@cached_jit(static=["max_orbits"])
def _least_duration(
    problem: Reconfiguration, thruster: Thruster, epoch: Field | None, max_orbits: int
) -> Scalar:
    eclipses = None if epoch is None else shadows(problem, epoch, max_orbits)
    return least_duration(with_windows(problem, eclipses), thruster, max_orbits)


def _soonest(problem: Reconfiguration, *inputs: Any) -> tuple[Reconfiguration, ArrayLike]:
    """The problem with its least duration, and whether that has settled.

    The orbit through an `rtn` target depends on when that is reached, so the two are found in turn.
    """
    timed, settled = problem, True
    for _ in range(_MOST_RETIMINGS):
        least = _least_duration(with_duration(timed, problem.duration), *inputs)
        least = jnp.where(jnp.isinf(least), problem.duration, least)
        if problem.target_rtn is None:
            return with_duration(problem, least), settled
        settled = jnp.abs(least - timed.duration) <= _SETTLED * least
        timed = with_duration(problem, least)
        timed = with_target(timed, aimed(timed, None).target, problem.target_rtn)
        if is_concrete(settled) and settled:
            break
    return timed, settled


@cached_jit(static=["max_orbits"])
def _linearise_with_eclipses(
    problem: Reconfiguration, epoch: Field | None, max_orbits: int
) -> tuple[LinearProblem, Float[Array, "windows 2"] | None]:
    eclipses = None if epoch is None else shadows(problem, epoch, max_orbits)
    return linearise(with_windows(problem, eclipses)), eclipses


def _plan(
    problem: Reconfiguration,
    thruster: Thruster,
    epoch: Field | None,
    max_orbits: int,
    must_be_cheapest: bool,
    has_settled: ArrayLike,
) -> LowThrust:
    linear, eclipses = _linearise_with_eclipses(problem, epoch, max_orbits)
    found = _find(with_spare_intervals(linear), jax.lax.stop_gradient(thruster), max_orbits)
    status = _input_status(problem, linear, thruster, epoch, max_orbits, has_settled)
    return _conclude(problem, linear, eclipses, thruster, found, status, must_be_cheapest)


@cached_jit
def _input_status(
    problem: Reconfiguration,
    linear: LinearProblem,
    thruster: Thruster,
    epoch: Field | None,
    max_orbits: ArrayLike,
    has_settled: ArrayLike,
) -> StatusItem:
    is_valid = all_finite(thruster, epoch) & (jnp.stack(jax.tree.leaves(thruster)) > 0).all()
    status = fail(planning_status(problem, linear, max_orbits), ~is_valid, Status.invalid_input)
    return fail(status, jnp.logical_not(has_settled), Status.not_settled)


@cached_jit
def _conclude(
    problem: Reconfiguration,
    linear: LinearProblem,
    eclipses: Float[Array, "windows 2"] | None,
    thruster: Thruster,
    found: _Found,
    status: StatusItem,
    must_be_cheapest: Flag,
) -> LowThrust:
    arcs = found.arcs._replace(thruster=thruster)
    plan = arcs.burns(_with_implicit_derivative((linear, thruster), found))
    cost = plan.total_delta_v

    reason = pick(found.table.widths.any(), Status.unreachable, Status.too_short)
    needed = safe_norm(linear.change) >= NEGLIGIBLE
    status = fail(status, needed & ~is_reachable(linear, found.table), reason)
    status = fail(status, found.is_infeasible, Status.too_weak)
    # The bound must allow for any plan being as light throughout as this one is at its end.
    lightening = acceleration_after(thruster, cost) / initial_acceleration(thruster)
    is_proved = ~must_be_cheapest | (cost <= found.bound * (lightening + _CERTIFIED))
    status = fail(status, ~(found.is_on_target & is_proved), Status.not_certified)
    status = fail(status, ~arcs.within(found.variables, problem.limits), Status.arcs_over_limits)

    # The bound is so near the cost that it is given the cost's derivative.
    bound = cost * jax.lax.stop_gradient(found.bound / jnp.maximum(cost, 1e-300))
    numbers = plan._with(arcs=arcs.owners.astype(float), forbidden=eclipses), linear.duration, bound
    return LowThrust(*nan_unless(succeeded(status), numbers), problem, status)


@cached_jit(static=["max_orbits"])
def _required_thrust_ratio(
    problem: Reconfiguration, thruster: Thruster, epoch: Field | None, max_orbits: int
) -> Scalar:
    linear, _ = _linearise_with_eclipses(problem, epoch, max_orbits)
    return required_thrust_ratio(linear, effect_table(linear, max_orbits), thruster)[0]


def _format_rounded_up(value: Any) -> str:
    unit = 10 ** (np.floor(np.log10(float(value))) - 2)
    return f"{np.ceil(float(value) / unit) * unit:,.10g}"


def _advice(
    problem: Reconfiguration, thruster: Thruster, epoch: Field | None, max_orbits: int, unit: str
) -> str:
    """A sufficient thrust for this duration, and a sufficient duration for this thrust."""
    factor = float(_required_thrust_ratio(problem, thruster, epoch, max_orbits)) / (1 - RESERVE)
    if factor <= 1:
        return ""
    advice = f" A thrust of {_format_rounded_up(factor * thruster.thrust)} {unit} would do"
    period = 2 * np.pi * np.sqrt(problem.chief[0] ** 3 / problem.body.mu)
    orbits = 2 ** int(np.ceil(np.log2(max(2 * factor * problem.duration / period, 1))))
    orbits = min(max(orbits, max_orbits), MOST_ORBITS)
    longer = with_duration(problem, np.asarray(orbits * period))
    duration = _least_duration(longer, thruster, epoch, orbits)
    if np.isfinite(duration):
        return f"{advice}, or a duration of {_format_rounded_up(duration)} s."
    return f"{advice}. At this thrust, no duration up to {longer.duration:,.0f} s would."


def low_thrust(
    problem: Reconfiguration,
    thruster: Numbers | Thruster,
    *,
    objective: Literal["delta_v", "time"] | str = "delta_v",
    eclipse: datetime | Numbers | None = None,
    max_orbits: int | None = None,
    throw: bool = True,
) -> LowThrust:
    """The minimum-delta-v or minimum-time plan for a thruster that is either off or fully on.

    Thrust follows the primer vector wherever its magnitude exceeds 1, in pieces of fixed direction.
    The plan meets the target in the linear model, for any ellipse, and keeps to the problem's
    windows and axes. `refine.burns` puts it on target as flown. With the "delta_v" objective, the
    status is a failure unless the cost is within 1 % of `.lower_bound`, plus the fraction of the
    mass that is burned. That test is not applied with the "time" objective. If the thruster is too
    weak, `.message` gives a sufficient thrust and a sufficient duration, unless the call is traced.
    The problem's `limits` are checked, with each arc counted as one burn, but they do not constrain
    the optimisation.

    The cost and the duration can be differentiated with respect to the problem and the thruster.
    The derivative of the burns is the smallest change that keeps the plan on target.

    Args:
        problem: The reconfiguration to plan.
        thruster: An acceleration in m/s², or a `maneuvers.Thruster`, whose mass falls.
        objective: Minimise "delta_v" in the problem's duration, or "time" up to that duration. The
            minimum time is that of a thruster 1 % weaker, which leaves a reserve for refinement, or
            0.4 % weaker if that saves over 1.5 % of the time. The plan then minimises delta-v for
            that time, though its optimality is not checked. If the target drifts, the search can
            overlook a brief earlier interval in which it is reachable.
        eclipse: The epoch of t = 0, as a `datetime` or in seconds of TT from J2000. It gives the
            Sun's position, and no thrust then falls in the Earth's shadow or its penumbra.
        max_orbits: Sizes the grid and the plan, which has 32 slots per orbit, and at least 128. By
            default the duration rounded up to a power of two, or 32 if the problem is traced.
        throw: Raise on failure. Otherwise the status says so and the plan is NaN.

    Returns:
        A `LowThrust`, with accelerations in m/s² along the deputy's own RTN axes.

    Examples:
        >>> chief = [6878e3, 0.001, 1.7, 0, 0, 0]
        >>> problem = guidance.Reconfiguration(
        ...     chief, [0, 0, 0, 300, 0, 400], [0, 0, 0, 200, 0, 250], duration=20_000
        ... )
        >>> low = guidance.low_thrust(problem, 2e-5)
        >>> bool(low.plan.total_delta_v < 1.01 * low.lower_bound)
        True
    """
    capacity = orbit_capacity(problem, max_orbits)
    require_choice(objective, "objective", "delta_v", "time")
    unit = "N" if isinstance(thruster, Thruster) else "m/s²"
    if not isinstance(thruster, Thruster):
        thruster = Thruster(as_positive(thruster, "thruster", unit), 1.0, _ENDLESS_IMPULSE)
    if isinstance(eclipse, bool | str):
        raise TypeError("`eclipse` must be the date at t = 0, as a datetime with a time zone.")
    epoch = None if eclipse is None else as_epoch(eclipse)
    inputs = thruster, epoch, max(capacity, _FEWEST_ORBITS)
    timed, has_settled = _soonest(problem, *inputs) if objective == "time" else (problem, True)
    result = _plan(timed, *inputs, objective == "delta_v", has_settled)
    if is_concrete(result.status, problem, thruster, epoch) and any(
        result.status == each for each in (Status.too_weak, Status.not_certified)
    ):
        result = dataclasses.replace(result, _advice=_advice(problem, *inputs, unit))
    return throw_if_failed(result, throw)
