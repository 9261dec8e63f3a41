"""Each `guidance.method`: how it plans, and how that plan is refined."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ... import guidance, maneuvers, orbits, refine
from ..._core import Status, throw_if_failed
from ...guidance._internal import (
    as_ranges,
    circular_status,
    drag_authority,
    start_from_target,
)
from ...maneuvers._internal import Plan, with_unused_slots
from .._report._lengths import describe_length, integration_error_for
from .._scenario._messages import in_scenario_terms, prefix_errors
from .._scenario._schema import ALONG_TRACK, LIMIT_KEYS, MOST_BURNS, Actuator
from .._scenario._setup import Setup, duration_key

_IMPULSIVE = {
    "optimal": guidance.optimal,
    "closed_form": guidance.closed_form,
    "phased_hohmann": guidance.phased_hohmann,
}
_NEAREST_ARCS = functools.partial(refine.arcs, objective="nearest")


class LinearPlanning(NamedTuple):
    """A plan in the linear model. `remedy` is the advice if its refinement falls short."""

    plan: Plan
    refine: Callable[..., refine.Refinement]
    remedy: str = ""
    lower_bound: float | None = None
    wait: float | None = None
    duration: float | None = None  # if the method chose it


def thruster_of(table: Actuator | None) -> maneuvers.Thruster | None:
    if table and table.thrust_n and table.mass_kg and table.specific_impulse_s:
        return maneuvers.Thruster(table.thrust_n, table.mass_kg, table.specific_impulse_s)
    return None


def acceleration_of(table: Actuator) -> tuple[str, float]:
    """The key that sets the acceleration, and its value at t = 0."""
    if thruster := thruster_of(table):
        return "actuator.thrust_n", float(thruster.thrust / thruster.mass)
    return "actuator.acceleration_m_s2", table.acceleration_m_s2 or 0.0


def firing_level(setup: Setup, actuator: Actuator) -> tuple[str, float]:
    """As `acceleration_of`, but held to what drag can give, which is also its default."""
    key, level = acceleration_of(actuator)
    drag, keys = setup.forces.drag, "actuator.chief_range_m2_kg and deputy_range_m2_kg"
    if not (drag and actuator.chief_range_m2_kg and actuator.deputy_range_m2_kg):
        return key, level
    with prefix_errors(keys):
        ranges = as_ranges(drag, actuator.chief_range_m2_kg, actuator.deputy_range_m2_kg)
    most = float(drag_authority(setup.problem, drag, ranges))
    if not most > 0:
        raise ValueError(f"{keys} must let each craft's drag exceed the other's. Widen them.")
    if level > most:
        raise ValueError(
            f"{key} is more than the {most:.3g} that {keys} can give in this air. Lower it, or "
            "leave it out to use all that they can."
        )
    # A little is left, so that rounding cannot take a coefficient out of its range.
    return (key, level) if level else (keys, 0.999 * most)


def _constraining_keys(setup: Setup) -> str:
    table = setup.scenario.guidance
    own = "impulses", "forbidden_orbits", "forbidden_s", "thrust_in_eclipse"
    keys = table.given_keys(*own, *LIMIT_KEYS)
    keys += ["axes"] * (table.axes != "rtn")
    return ", ".join([duration_key(setup.scenario), *(f"guidance.{key}" for key in keys)])


def _impulses(setup: Setup, planner: str) -> LinearPlanning:
    with prefix_errors(_constraining_keys(setup)):
        solution = _IMPULSIVE[planner](setup.problem)
    return LinearPlanning(solution.plan, refine.impulses, lower_bound=float(solution.lower_bound))


def _with_level(plan: maneuvers.Burns, level: float) -> maneuvers.Burns:
    """With nothing to do but for the forces, an empty burn still tells refinement its level."""
    if plan.total_delta_v:
        return plan
    accelerations = np.array(plan.accelerations)
    accelerations[:6] = 0, level, 0
    durations = plan.durations * ~accelerations.any(axis=1)
    return plan._with(durations=durations, accelerations=accelerations)


def _finite_burns(setup: Setup, actuator: Actuator) -> LinearPlanning:
    impulsive = _impulses(setup, setup.scenario.guidance.impulses or "optimal")
    impulses = impulsive.plan
    assert isinstance(impulses, maneuvers.Impulses)
    if len(setup.problem.axes) > 1:
        # Refinement can bring spare slots into use, for what two or four burns cannot reach.
        impulses = with_unused_slots(impulses, np.zeros(max(6 - len(impulses.times), 0)))
    thruster, (key, level) = thruster_of(actuator), acceleration_of(actuator)
    with prefix_errors(f"{key}, {_constraining_keys(setup)}"):
        plan = guidance.finite_burns(setup.problem, impulses, thruster or level).plan
    assert isinstance(plan, maneuvers.Burns)
    refinement = functools.partial(refine.burns, thruster=thruster)
    return impulsive._replace(plan=_with_level(plan, level), refine=refinement)


def _low_thrust(setup: Setup, actuator: Actuator) -> LinearPlanning:
    table, thruster = setup.scenario.guidance, thruster_of(actuator)
    key, level = acceleration_of(actuator)
    eclipse = setup.scenario.epoch if table.thrust_in_eclipse is False else None
    options = {"objective": table.objective or "delta_v", "eclipse": eclipse}
    with prefix_errors(f"{key}, {_constraining_keys(setup)}"):
        found = guidance.low_thrust(setup.problem, thruster or level, **options)
    return LinearPlanning(
        _with_level(found.plan, level),
        functools.partial(refine.burns, thruster=thruster),
        lower_bound=float(found.lower_bound),
        duration=float(found.duration) if table.objective == "time" else None,
    )


def _for_actuator(setup: Setup, actuator: Actuator, plan: maneuvers.Burns) -> Plan:
    if not (actuator.chief_range_m2_kg and actuator.deputy_range_m2_kg):
        return plan
    with prefix_errors("actuator and forces.drag"):
        ranges = actuator.chief_range_m2_kg, actuator.deputy_range_m2_kg
        return guidance.differential_drag(setup.problem, plan, setup.forces, *ranges).plan


def _on_off(setup: Setup, actuator: Actuator) -> LinearPlanning:
    key, level = firing_level(setup, actuator)
    found, duration = (
        guidance.on_off(setup.problem, level, throw=False),
        duration_key(setup.scenario),
    )
    if found.status == Status.burns_do_not_fit:
        raise ValueError(
            f"{duration} is too short to reach the target at {level:.3g} m/s². Allow more time, "
            f"or increase {key}."
        )
    with prefix_errors("deputy, target and guidance"):
        throw_if_failed(found, True)
    assert isinstance(found.plan, maneuvers.Burns)
    used = np.asarray(found.plan.accelerations).any(axis=1)
    plan = found.plan._take(used)
    if len(plan.starts) > MOST_BURNS:
        raise ValueError(
            f"The target takes {len(plan.starts)} firings at {level:.3g} m/s², and the most is "
            f"{MOST_BURNS}. Ask for less change of δe, or increase {key}."
        )
    remedy = f"Moving the switches did not reach the target. Change {duration} by an orbit or more."
    return LinearPlanning(_for_actuator(setup, actuator, plan), _NEAREST_ARCS, remedy)


def _input_shaping(setup: Setup, actuator: Actuator) -> LinearPlanning:
    problem = setup.problem
    wait = setup.scenario.guidance.wait_s
    key, level = firing_level(setup, actuator)
    choice: dict[str, Any] = {"ellipse": "smallest"} if wait is None else {"wait": wait}
    with prefix_errors(f"deputy, target and {key}"):
        rtn, n = start_from_target(problem)
        shaped = guidance.input_shaping(rtn, n, level, 0.0, **choice)
    if shaped.duration > problem.duration:
        needed = shaped.duration / orbits.period(problem.chief[0], problem.body)
        raise ValueError(
            f"{duration_key(setup.scenario)} is too short: the six firings take {needed:.2f} "
            f"orbits ({shaped.duration:.0f} s). Allow a little more than that, or increase {key}."
        )
    left = describe_length(float(shaped.ellipse), integration_error_for(problem))
    remedy = (
        "The six firings cannot reach the target: they stop no drift, and their wait leaves the "
        f'ellipse {left} off. Use method = "on_off".'
    )
    plan = _for_actuator(setup, actuator, shaped.plan)
    return LinearPlanning(plan, _NEAREST_ARCS, remedy, wait=float(shaped.wait))


def plan_by_method(setup: Setup) -> LinearPlanning:
    method, actuator = setup.scenario.guidance.method, setup.scenario.actuator
    if actuator is None:
        return _impulses(setup, method)
    if method in ALONG_TRACK and circular_status(setup.problem) == Status.not_circular:
        raise ValueError(f"chief and guidance.method: {in_scenario_terms(Status.not_circular)}")
    methods = {
        "finite_burns": _finite_burns,
        "on_off": _on_off,
        "input_shaping": _input_shaping,
        "low_thrust": _low_thrust,
    }
    return methods[method](setup, actuator)
