"""Burns that a timing error puts before the start of a flight, or after its end.

The engine flies from t = 0, and the miss belongs to the problem's end. What fires beyond either
edge enters as its effect there: the craft coasts to the burn, fires, and coasts back. A twin that
makes the same trip without firing takes away the error of the steps, and of the forces left out.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._cache import cached_jit
from ..._core import Field, is_concrete
from ...maneuvers import Impulses
from ...maneuvers._internal import Plan
from ...orbits import Body
from ...orbits._internal import conic
from ...truth import Forces
from ...truth._internal import (
    DEFAULT_FORCES,
    STAND_IN,
    Dynamics,
    Environment,
    Spacecraft,
    anywhere,
    craft_of,
    rtn_to_inertial,
    runge_kutta_step,
)

# A step turns through at most this angle at perigee's rate, unless it would take more than so many.
_LONGEST_TURN, _MOST_STEPS = 0.5, 8

States = Float[Array, "samples 6"]
Times = Float[Array, "samples burns"]


def not_before(times: Any, edge: Any) -> Array:
    """`jnp.maximum` would halve the derivative of a time that is on the edge."""
    return jnp.where(times < edge, edge, times)


def _or_stand_in(states: States, body: Body) -> States:
    """A flight that failed ends as zeros, which would make every derivative NaN."""
    radius = 2 * body.radius
    circle = STAND_IN * jnp.repeat(jnp.stack([radius, jnp.sqrt(body.mu / radius)]), 3)
    return jnp.where(states.any(axis=1, keepdims=True), states, circle[None])


def _environment(forces: Forces, plan: Plan) -> Environment:
    if plan._actuation().ballistic_changes is None:
        return Environment(forces.body)
    return Environment.of(forces)._replace(terms=(), sun=None)


def _effect(
    environment: Environment, states: States, edge: Any, plan: Plan, starts: Times, ends: Times
) -> States:
    """On the `states` at the `edge`, of each burn if it fires from its start to its end."""
    count, inputs = len(states), plan._actuation()

    both = tuple(jnp.split(jnp.tile(states.T, (1, 2)), 2))
    e, perigee = conic(both[0], both[1], environment.body.mu)
    rate = jnp.sqrt(environment.body.mu * (1 + e) / perigee**3)

    def of_slot(start: Array, end: Array, pushes: tuple) -> States:
        times = jnp.tile(jnp.stack([edge + 0 * start, start, end, edge + 0 * start]), (1, 2))
        turns = jnp.abs(jnp.diff(times, axis=0)) * rate[None]
        steps = jnp.clip(
            jnp.ceil(jnp.nanmax(jax.lax.stop_gradient(turns)) / _LONGEST_TURN), 1, _MOST_STEPS
        )

        def step(state: Any, leg: Array, number: Array) -> Any:
            """Of the three legs, the burn is the second."""
            impulse, thrust, drag = jax.tree.map(
                lambda push: (leg == 1) * jnp.concatenate([push, 0 * push]).T, pushes
            )
            (position, velocity), size = state, (times[leg + 1] - times[leg]) / steps
            if impulse is not None:
                velocity += rtn_to_inertial(impulse * (number == 0), position, velocity)
            dynamics = Dynamics(
                environment, craft_of(DEFAULT_FORCES, False, 2 * count, drag), thrust
            )
            t = times[leg] + number * size
            return runge_kutta_step(dynamics, t, (position, velocity), size)[0]

        def step_if_needed(state: Any, row: tuple[Array, Array]) -> tuple[Any, None]:
            is_needed = row[1] < steps
            return jax.lax.cond(is_needed, lambda: step(state, *row), lambda: state), None

        rows: Any = np.divmod(np.arange(3 * _MOST_STEPS), _MOST_STEPS)
        back = jax.lax.scan(step_if_needed, both, rows)
        fired, twin = jnp.split(jnp.concatenate(back[0]).T, 2)
        return fired - twin

    def add_slot(total: States, slot: tuple) -> tuple[States, None]:
        is_needed = anywhere((slot[0] != edge) | (slot[1] != edge))
        return jax.lax.cond(is_needed, lambda: total + of_slot(*slot), lambda: total), None

    pushes = inputs.delta_vs, inputs.accelerations, inputs.ballistic_changes
    slots = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), (starts, ends, pushes))
    return jax.lax.scan(add_slot, jnp.zeros_like(states), slots)[0]


def _before_impulses(states: States, plan: Impulses, which: Bool[Array, "samples burns"]) -> States:
    """The states that these impulses, fired together, take to `states`."""
    position, after = jnp.split(states.T, 2)
    velocity, delta_v = after, jnp.sum(plan.delta_vs * which[..., None], axis=1).T
    # The axes are those before the impulse. Each pass gains the ratio of it to the orbital speed.
    for _ in range(3):
        velocity = after - rtn_to_inertial(delta_v, position, velocity)
    return jnp.concatenate([position, velocity]).T


def _only(plan: Plan, which: Array) -> Plan:
    return plan.scale(which.astype(float))


@cached_jit
def _from_start(environment: Environment, states: States, plan: Plan) -> tuple[States, Plan]:
    is_early, starts = (
        (plan.start_times < 0) & (plan._strengths > 0),
        not_before(plan.start_times, 0.0),
    )
    ends = jnp.where(is_early & (plan.end_times < 0), plan.end_times, 0.0)
    early = _only(plan, is_early), jnp.where(is_early, plan.start_times, 0.0), ends
    states += _effect(environment, states, 0.0, *early)
    if isinstance(plan, Impulses):
        # They stay in the plan, at t = 0, where a filter or a replanner meets them.
        return _before_impulses(states, plan, is_early), Impulses(starts, plan.delta_vs)
    left = jnp.where(plan.start_times < 0, not_before(plan.end_times, 0.0), plan.durations)
    return states, plan._with_times(starts, left)


def from_start(crafts: Spacecraft, plan: Plan | None, forces: Forces) -> Spacecraft:
    """With a row of the plan each, of which what fires before t = 0 has gone into their states."""
    if plan is None or (is_concrete(plan) and not (np.asarray(plan.start_times) < 0).any()):
        return crafts._replace(plan=plan)
    states, plan = _from_start(_environment(forces, plan), crafts.states, plan)
    return crafts._replace(states=states, plan=plan)


def _is_late(plan: Plan, end: Field) -> Bool[Array, "samples burns"]:
    return (plan.end_times > end) & (plan._strengths > 0)


@cached_jit
def _after_all(environment: Environment, states: States, plan: Plan, end: Field) -> States:
    states, is_late = _or_stand_in(states, environment.body), _is_late(plan, end)
    starts, ends = (
        jnp.where(is_late, not_before(each, end), end)
        for each in (plan.start_times, plan.end_times)
    )
    return states + _effect(environment, states, end, _only(plan, is_late), starts, ends)


@cached_jit
def _any_late(plan: Plan, end: Field) -> Bool[Array, ""]:
    return _is_late(plan, end).any()


def with_late_burns(states: States, plan: Plan | None, forces: Forces, end: Field) -> States:
    """At the `end`, on the orbits that the craft have once all their burns have fired."""
    if plan is None or (is_concrete(is_needed := _any_late(plan, end)) and not is_needed):
        return states
    return _after_all(_environment(forces, plan), states, plan, end)


@cached_jit
def last_cut_offs(plan: Plan, end: Field) -> Float[Array, " samples"]:
    """The `end`, or for a sample that fires after it, when it stops."""
    latest = jnp.where(plan._strengths > 0, plan.end_times, 0.0).max(axis=1, initial=0.0)
    return jnp.where(latest > end, latest, end)
