"""Formation keeping: fly, look ahead, and plan again whenever the deputy would leave its box."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import (
    AbstractOutcome,
    Field,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    as_count,
    as_shape,
    fail,
    first_failure,
    pick,
    require,
    succeeded,
    throw_if_failed,
)
from ..maneuvers import Impulses
from ..orbits._internal import propagate_secular
from ..relative._internal import mean_orbit
from ..truth import Forces, Trajectory, propagate
from ..truth._internal import shift_epoch
from ._legs import pause_before_leg
from ._linear import LinearPlan, linearise
from ._optimal import cheapest_plan, optimum_of
from ._problem import (
    Reconfiguration,
    coordinates_of,
    forces_for,
    mean_coordinates,
    require_problem,
    slot_count,
    with_duration,
)
from ._solution import orbit_capacity, planning_status
from ._windows import Intervals

_CHECKS_PER_CYCLE = 16
_DAY = 86400.0


class Keeping(AbstractOutcome):
    """What `keep_formation` returns. If the deputy left the box, the numbers still hold.

    Attributes:
        plan: Every burn, in seconds from the start. Unused slots hold zero delta-v.
        times: (T,) when the deputy was checked, s: at the start, and 16 times in each cycle.
        roe: (T, 6) its mean coordinates then, as flown, m.
        delta_v_per_day: m/s.
        status: A `Status`. See also `.ok` and `.message`.
    """

    plan: Impulses
    times: Float[Array, " checks"]
    roe: Float[Array, "checks 6"]
    delta_v_per_day: Scalar
    status: StatusItem


class _Correction(NamedTuple):
    plan: LinearPlan
    status: StatusItem


class _Cycle(NamedTuple):
    """Its burns in seconds from the start of the whole flight, and `roe` at each of its checks."""

    plan: LinearPlan
    roe: Float[Array, "checks 6"]
    status: StatusItem


_States = tuple[Vector6, Vector6]


@functools.partial(jax.jit, static_argnums=(3, 4))
def _keep(
    problem: Reconfiguration, box: Field, forces: Forces, cycles: int, max_orbits: int
) -> Keeping:
    length, coordinates, body = problem.duration / cycles, coordinates_of(problem), problem.body
    whole = linearise(problem)
    checks = length * (np.arange(1, 2 * _CHECKS_PER_CYCLE + 1) / _CHECKS_PER_CYCLE)
    last = _CHECKS_PER_CYCLE - 1
    slots = slot_count(problem.limits)
    idle = LinearPlan(jnp.zeros(slots), jnp.zeros((slots, 3)))
    no_correction = _Correction(idle, jax.tree.map(jnp.asarray, Status.successful))

    def outside(roe: Array) -> Array:
        return (jnp.abs(roe - problem.target[None]) > box[None]).any()

    def correction(chief_state: Vector6, start: Scalar, drifted_to: Vector6) -> _Correction:
        chief = mean_orbit(chief_state, body)
        final = propagate_secular(chief, length, body)
        allowed = Intervals(*(edges - start for edges in whole.allowed))
        # The coasting flight gives the change, so drag and all else unmodelled are allowed for.
        linear = dataclasses.replace(
            whole,
            chief=chief,
            duration=length,
            allowed=allowed.within(pause_before_leg(problem.limits), length),
            gap=coordinates.to_modified(final) @ (problem.target - drifted_to),
            from_coordinates=coordinates.to_modified(final),
            to_coordinates=coordinates.from_modified(final),
        )
        plan, _, status = cheapest_plan(linear, optimum_of(linear, max_orbits), problem.limits)
        # A cycle that is wholly forbidden just coasts.
        return pick(linear.allowed.exist.any(), _Correction(plan, status), no_correction)

    def one_cycle(states: _States, start: Scalar) -> tuple[_States, _Cycle]:
        def fly(plan: LinearPlan) -> tuple[Trajectory, Array]:
            flight = propagate(
                *states, checks, shift_epoch(forces, start), plan=Impulses(*plan), throw=False
            )
            return flight, mean_coordinates(flight.chief, flight.deputies, body, coordinates)

        ahead = fly(idle)[1]
        plan, planned = jax.lax.cond(
            outside(ahead), lambda: correction(states[0], start, ahead[last]), lambda: no_correction
        )
        flight, path = fly(plan)
        status = first_failure(planned, flight.status)
        cycle = _Cycle(plan._replace(times=plan.times + start), path[: last + 1], status)
        return (flight.chief[last], flight.deputies[last]), cycle

    starts = length * np.arange(cycles)
    _, (plans, paths, statuses) = jax.lax.scan(one_cycle, problem.initial_states(), starts)
    plan = Impulses(plans.times.reshape(-1), plans.delta_vs.reshape(-1, 3))
    roe = jnp.concatenate([problem.initial[None], paths.reshape(-1, 6)])
    times = jnp.linspace(0, problem.duration, len(roe))

    earliest = jax.tree.map(lambda codes: codes[jnp.argmax(~succeeded(statuses))], statuses)
    status = planning_status(problem, dataclasses.replace(whole, duration=length), max_orbits)
    status = fail(first_failure(status, earliest), outside(roe), Status.left_box)
    return Keeping(plan, times, roe, plan.total_delta_v * _DAY / problem.duration, status)


def keep_formation(
    problem: Reconfiguration,
    box: Numbers,
    forces: Forces | None = None,
    *,
    cycles: int,
    max_orbits: int | None = None,
    throw: bool = True,
) -> Keeping:
    """Hold the deputy near `problem.target` for the problem's duration, in the truth model.

    The duration is cut into equal cycles. At the start of each, the deputy is flown two cycles
    ahead without burns. If it would leave the box, the `optimal` plan takes it back to the centre
    by the end of this cycle. Navigation and burns are perfect. The problem's windows and axes hold
    throughout, and its limits hold for each cycle.

    Args:
        problem: The chief, the initial state, the centre of the box and the total time.
        box: (6,) half-widths about the target in each mean coordinate, m.
        forces: By default those of the problem's `body` and `drag`. Another body is an error.
        cycles: How many cycles. Each should last at least an orbit or two.
        max_orbits: As for `optimal`, but for one cycle.
        throw: Raise if a plan or flight fails, or if the deputy leaves the box.

    Returns:
        A `Keeping`, with delta-vs in m/s along the deputy's own RTN axes.
    """
    require_problem(problem)
    box, cycles = as_shape(box, "box", (6,)), as_count(cycles, "cycles")
    require(np.greater, "`box` holds half-widths, which must be positive.", box, 0.0)
    require(np.greater, "`duration` must be positive to keep a formation.", problem.duration, 0.0)
    one_cycle = with_duration(problem, problem.duration / cycles)
    capacity = orbit_capacity(one_cycle, max_orbits)
    return throw_if_failed(
        _keep(problem, box, forces_for(problem, forces), cycles, capacity), throw
    )
