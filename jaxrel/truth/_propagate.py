"""`propagate`: the truth model's one verb."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._cache import cached_jit
from .._core import (
    Field,
    Numbers,
    as_float64,
    as_shape,
    as_stops,
    first_failure,
    is_concrete,
    nan_unless,
    require,
    require_type,
    succeeded,
    throw_if_failed,
)
from ..maneuvers import Burns, DragSwitches, Impulses
from ..maneuvers._internal import Plan
from ..orbits._internal import as_state, as_states
from ._controllers._controller import AbstractController
from ._controllers._feedback import AbstractLaw, as_controller
from ._engine._flight import Control, Spacecraft, fly
from ._engine._options import MAX_STEPS, TOLERANCE, Options, Solver, as_options
from ._forces._forces import (
    DEFAULT_FORCES,
    Forces,
    require_atmosphere_for,
    require_one_deputy,
    shift_epoch,
    with_sense,
)
from ._late_start import ControllerFrom, plan_from
from ._trajectory import Trajectory, trajectory_of


def _plan_axes(plan: Plan | None) -> tuple[int, ...]:
    return () if plan is None else plan.start_times.shape[:-1]


def require_plans(plan: Plan | None, chief_plan: Plan | None, forces: Forces) -> None:
    require_type(plan, "plan", Impulses, Burns, DragSwitches, type(None))
    require_type(chief_plan, "chief_plan", Impulses, Burns, type(None))
    require_atmosphere_for(plan, forces)
    if _plan_axes(chief_plan):
        raise ValueError("`chief_plan` must be a single plan, with no leading axis.")
    if plan is not None and plan._moves_chief and (chief_plan is not None or _plan_axes(plan)):
        raise ValueError(
            "`DragSwitches` hold the chief's part, so give one plan with no leading axis, and "
            "no `chief_plan`. Use jax.vmap for many."
        )


@cached_jit
def _as_forward_flight(
    chief: Field, deputies: Field, times: Field, forces: Forces, may_reverse: Any
) -> tuple[Array, Array, Array, Forces, Array]:
    """A flight backward is one forward with time and the velocities reversed."""
    sense = jnp.where(may_reverse & (times <= 0).all() & (times < 0).any(), -1.0, 1.0)
    signs = jnp.where(np.arange(6) < 3, 1.0, sense)[None]
    states = chief[None] * signs, deputies.reshape(-1, 6) * signs
    return *states, jnp.sort(sense * times), with_sense(forces, sense), sense


def _join_both_ways(times: Field, backward: Trajectory, forward: Trajectory) -> Trajectory:
    past, status = (times < 0)[:, None], first_failure(forward.status, backward.status)

    def join(name: str) -> Array:
        before, after = getattr(backward, name), getattr(forward, name)
        return jnp.where(jnp.broadcast_to(past, after.shape), before, after)

    chief = join("chief")
    deputies, rtn = nan_unless(succeeded(status), (join("deputies"), join("rtn")))
    return Trajectory(
        jnp.asarray(times), nan_unless(~jnp.isnan(chief).any(), chief), deputies, rtn, status
    )


def require_one_or_each(plan: Plan | None, forces: Forces, deputy_axes: tuple[int, ...]) -> None:
    ballistic_axes = () if forces.drag is None else forces.drag.deputy_ballistic.shape
    for name, axes in (("plan", _plan_axes(plan)), ("deputy_ballistic", ballistic_axes)):
        if axes not in ((), deputy_axes):
            raise ValueError(
                f"`{name}` has leading axes {axes}, but `deputy_states` has {deputy_axes}. "
                "Give one for all deputies, or one for each."
            )


def as_formation(
    chief_state: Numbers,
    deputy_states: Numbers,
    plan: Plan | None,
    forces: Forces,
    throw: bool = True,
) -> tuple[Field, Field]:
    """Unless `throw`, a deputy's values are left for its status to judge."""
    chief = as_state(chief_state, "chief_state", forces.body)
    deputies = as_float64(deputy_states, "deputy_states", absolute=True)
    if deputies.ndim not in (1, 2) or deputies.shape[-1] != 6:
        raise ValueError(
            f"`deputy_states` must have shape (6,) or (N, 6), but has shape {deputies.shape}."
        )
    if throw and is_concrete(deputies):
        as_states(deputies, "deputy_states", forces.body)
    require_one_or_each(plan, forces, deputies.shape[:-1])
    return chief, deputies


def _controller_from(
    controller: AbstractController, start: Field, forces: Forces, options: Options, throw: bool
) -> ControllerFrom:
    """A law's target is its state at t = 0, like all its times, and so coasts to the start."""
    if (target := controller.coasting_target()) is not None:
        require_one_deputy(forces)
        coast = propagate(target, target, start[None], forces, **options.as_keywords(), throw=throw)
        target = coast.deputies[0]
    return ControllerFrom(controller, start, target)


def propagate(
    chief_state: Numbers,
    deputy_states: Numbers,
    times: Numbers,
    forces: Forces = DEFAULT_FORCES,
    *,
    start: Numbers | None = None,
    plan: Plan | None = None,
    chief_plan: Plan | None = None,
    control: AbstractController | AbstractLaw | None = None,
    solver: Solver | None = None,
    tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
    throw: bool = True,
) -> Trajectory:
    """Fly a chief and its deputies from t = 0, or from `start`.

    Every spacecraft has its own steps, so none can disturb another. `jax.grad` and `jax.jacfwd`
    work with respect to the states, the times, and every number in `forces`, the plans and
    `control`.

    Args:
        chief_state: (6,) inertial state, m and m/s.
        deputy_states: (6,) or (N, 6) inertial states, m and m/s.
        times: (T,) seconds at which to save, in any order. A state saved at an impulse's time is
            the state after it. With no plan and no control they may lie before the start, to fly
            backward; if they are traced, they must then all be on one side of it.
        forces: Point mass and J2 by default.
        start: The time of the given states, in seconds on the forces' clock. `times`, the plans and
            `control` keep to that same clock, so no burn or event may lie before it.
        plan: `Impulses` or `Burns` that every deputy flies, or with a leading axis N, one each.
            Or `DragSwitches`, which the chief flies too.
        chief_plan: `Impulses` or `Burns` for the chief.
        control: For every deputy: a feedback law, a `Feedback` that holds one, or your own
            `AbstractController`. What it commands adds to the `plan`.
        solver: By default the Störmer method, and Dopri8 under `control` or for any spacecraft
            on which Störmer fails. Pass `Stormer()` to use that alone; any of diffrax's
            adaptive explicit solvers, to fly by `diffeqsolve`; or `Float32Differences()`, on a GPU
            that is slow in float64.
        tolerance: The error allowed in relative position over ten orbits, in metres. It is ten
            times this for e ≥ 0.1, and grows with the square of any longer duration. A flight
            that is estimated to exceed it gets `Status.inaccurate`.
        max_steps: The most steps that one spacecraft may take.
        throw: Raise if any spacecraft fails. If false, a deputy that fails, or whose initial state
            is invalid, gets a status and NaN while the others fly on.

    Returns:
        The inertial and the relative states at `times`, and a status for each deputy.

    Examples:
        >>> chief = orbits.elements_to_state([7000e3, 0, 1.7, 0, 0, 0])
        >>> push = maneuvers.Impulses([0.0], [[0, 0.01, 0]])
        >>> flight = truth.propagate(chief, chief, [orbits.period(7000e3)], plan=push)
        >>> round(float(flight.rtn[-1, 1]))
        -174
    """
    require_type(forces, "forces", Forces)
    require_plans(plan, chief_plan, forces)
    chief, deputies = as_formation(chief_state, deputy_states, plan, forces, throw)
    controller = None if control is None else as_controller(control)
    coasts = plan is None and chief_plan is None and control is None
    times = asked = as_stops(times, "times", signed=coasts or start is not None)
    options = as_options(solver, tolerance, max_steps)
    if start is not None:
        start = as_shape(start, "start", ())
        message = "`times` must not lie before `start`. They count from t = 0, as `start` does."
        require(lambda times, start: coasts | (times >= start), message, times, start)
        controller = controller and _controller_from(controller, start, forces, options, throw)
        plan, chief_plan = plan_from(plan, start), plan_from(chief_plan, start)
        times, forces = times - start, shift_epoch(forces, start)
    options, loop = options.for_controller(controller, times), Control.of(controller)

    def fly_one_way(times: Any) -> Trajectory:
        leader, others, ascending, felt, sense = _as_forward_flight(
            chief, deputies, times, forces, np.bool_(coasts)
        )
        crafts = Spacecraft(leader, chief_plan), Spacecraft(others, plan)
        paths = fly(*crafts, ascending, felt, options, loop)
        return trajectory_of(paths, times, sense, loop, deputies.shape[:-1])

    if is_concrete(times) and times.min() < 0 < times.max():
        both = (fly_one_way(each(times, 0.0)) for each in (np.minimum, np.maximum))
        flight = _join_both_ways(times, *both)
    else:
        flight = fly_one_way(times)
    if start is not None:
        flight = eqx.tree_at(lambda each: each.times, flight, jnp.asarray(asked))
    return throw_if_failed(flight, throw)
