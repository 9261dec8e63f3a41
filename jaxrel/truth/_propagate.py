"""`propagate`: the truth model's one verb."""

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core import (
    Numbers,
    as_float64,
    as_stops,
    is_concrete,
    require_type,
    throw_if_failed,
)
from ..maneuvers import Burns, DragSwitches, Impulses
from ..maneuvers._plans import Plan
from ..orbits._validate import as_state, as_states
from ._differences import Float32Differences
from ._feedback import AbstractLaw, Feedback, as_feedback
from ._fleet import Environment, Fleet
from ._flight import Solver, fly
from ._forces import DEFAULT_FORCES, Forces, require_air_for
from ._log import MAX_STEPS, TOLERANCE, Times, flight_limits
from ._pairs import Crafts, chiefs_part, launched
from ._stormer import Stormer
from ._trajectory import Trajectory, of_fleet, under_feedback


def _plan_axes(plan: Plan | None) -> tuple[int, ...]:
    return () if plan is None else jax.tree.leaves(plan)[0].shape[:-1]


@jax.jit
def _launch(
    chief: Array, deputies: Array, times: Times, forces: Forces, plans: tuple[Plan | None, ...]
) -> tuple[Fleet, Environment, Times]:
    plan, chief_plan = plans
    chief_plan = chief_plan or (None if _plan_axes(plan) else chiefs_part(plan))
    air = forces.drag
    leader = Crafts(chief[None], chief_plan, air and jnp.asarray(air.chief_ballistic))
    others = Crafts(deputies.reshape(-1, 6), plan, air and jnp.asarray(air.deputy_ballistic))
    return launched(leader, others, jnp.sort(times), forces)


def _require_one_or_each(axes: tuple[int, ...], deputy_axes: tuple[int, ...], name: str) -> None:
    if axes not in ((), deputy_axes):
        raise ValueError(
            f"`{name}` has leading axes {axes}, but `deputy_states` has {deputy_axes}. "
            "Give one for all deputies, or one for each."
        )


def propagate(
    chief_state: Numbers,
    deputy_states: Numbers,
    times: Numbers,
    forces: Forces = DEFAULT_FORCES,
    *,
    plan: Plan | None = None,
    chief_plan: Plan | None = None,
    control: Feedback | AbstractLaw | None = None,
    solver: Solver | None = None,
    tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
    throw: bool = True,
) -> Trajectory:
    """Fly a chief and its deputies from t = 0.

    Every spacecraft has its own steps, so none can disturb another. `jax.grad` and `jax.jacfwd`
    work with respect to the states, the times, and every number in `forces`, the plans and
    `control`.

    Args:
        chief_state: (6,) inertial state, m and m/s.
        deputy_states: (6,) or (N, 6).
        times: (T,) seconds at which to save, in any order. A state saved at an impulse's time is
            the state after it.
        forces: Point mass and J2 by default.
        plan: `Impulses` or `Burns` that every deputy flies, or with a leading axis N, one each.
            Or `DragSwitches`, which the chief flies too.
        chief_plan: `Impulses` or `Burns` for the chief.
        control: A feedback law, or a `Feedback` that holds one, for every deputy. It is flown by
            Dopri8, and with no plan.
        solver: By default `Stormer` where it meets the tolerance, and `diffrax.Dopri8` for any
            spacecraft where it does not. Pass an instance of either to use it alone, or
            `Float32Differences()` on a GPU that is slow in float64.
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
    require_type(plan, "plan", Impulses, Burns, DragSwitches, type(None))
    require_type(chief_plan, "chief_plan", Impulses, Burns, type(None))
    require_type(solver, "solver", Stormer, diffrax.Dopri8, Float32Differences, type(None))
    chief = as_state(chief_state, "chief_state", forces.body)
    deputies = as_float64(deputy_states, "deputy_states", absolute=True)
    if deputies.ndim not in (1, 2) or deputies.shape[-1] != 6:
        raise ValueError(
            f"`deputy_states` must have shape (6,) or (N, 6), but has shape {deputies.shape}."
        )
    if throw and is_concrete(deputies):
        as_states(deputies, "deputy_states", forces.body)
    deputy_axes = deputies.shape[:-1]
    _require_one_or_each(_plan_axes(plan), deputy_axes, "plan")
    if _plan_axes(chief_plan):
        raise ValueError("`chief_plan` must be a single plan, with no leading axis.")
    require_air_for(plan, forces)
    if isinstance(plan, DragSwitches) and (chief_plan is not None or _plan_axes(plan)):
        raise ValueError(
            "`DragSwitches` hold the chief's part, so give one plan with no leading axis, and "
            "no `chief_plan`. Use jax.vmap for many."
        )
    if forces.drag is not None:
        _require_one_or_each(forces.drag.deputy_ballistic.shape, deputy_axes, "deputy_ballistic")
    times = as_stops(times, "times")

    limits = flight_limits(tolerance, max_steps)
    if control is not None:
        if (
            plan is not None
            or chief_plan is not None
            or isinstance(solver, Stormer | Float32Differences)
        ):
            raise ValueError("`control` flies alone, by Dopri8. Leave out the plans and `solver`.")
        flight = under_feedback(as_feedback(control), chief, deputies, times, forces, limits)
        return throw_if_failed(flight, throw)

    fleet, environment, ascending = _launch(chief, deputies, times, forces, (plan, chief_plan))
    flown = fly(fleet, environment, ascending, solver, limits)
    return throw_if_failed(of_fleet(flown, times, deputy_axes), throw)
