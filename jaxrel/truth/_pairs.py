"""Fly many deputies beside one chief, or each beside its own, with no checks."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Field, StatusItem, first_failure
from ..maneuvers._plans import Plan
from ._closed_loop import fly_under
from ._feedback import Feedback
from ._fleet import Environment, Fleet, fleet_of, joined
from ._flight import Flown, Solver, fly
from ._forces import Forces, with_ballistics
from ._log import Times, flight_limits

# Any regular orbit will do: it stands in for a failed chief so that no derivative is NaN.
STAND_IN = np.array([1.0, 0.0, 0.0, 0.0, 1.0, 0.0])


class Crafts(NamedTuple):
    """The plan and the ballistic coefficient are shared, or one each. Feedback is one each."""

    states: Float[Array, "count 6"]
    plan: Any
    ballistic: Any


class Paths(NamedTuple):
    """Zeros for a craft that failed. `delta_v` is the running total, under feedback only."""

    chiefs: Float[Array, "chiefs times 6"]
    deputies: Float[Array, "count times 6"]
    delta_v: Float[Array, "count times"] | None
    status: StatusItem


def chiefs_part(plan: Plan | Feedback | None) -> Plan | None:
    return plan._for_chief() if isinstance(plan, Plan) else None


@jax.jit
def launched(
    chiefs: Crafts, deputies: Crafts, times: Float[Array, "... times"], forces: Forces
) -> tuple[Fleet, Environment, Times]:
    light, environment = forces.radiation, Environment.of(forces)
    fleet = joined(
        fleet_of(*chiefs, light and light.chief_reflecting),
        fleet_of(*deputies, light and light.deputy_reflecting),
    )
    return fleet, environment, times if times.ndim == 1 else jnp.tile(times.T, (1, 2))


@functools.partial(jax.jit, static_argnums=1)
def _parted(flown: Flown, leaders: int) -> Paths:
    states, status = flown
    chiefs = jax.tree.map(lambda codes: codes[:leaders], status)
    deputies = jax.tree.map(lambda codes: codes[leaders:], status)
    return Paths(states[:leaders], states[leaders:], None, first_failure(chiefs, deputies))


@eqx.filter_jit
def _under_feedback(chiefs: Crafts, deputies: Crafts, times: Field, forces: Forces) -> Paths:
    def fly_one(feedback: Feedback, states: Any, ballistics: Any, times: Times) -> Any:
        own = with_ballistics(forces, *(ballistics or [None, None]))
        record, status = fly_under(feedback, states[0], states[1], times, own, flight_limits())
        return (record.chief, record.deputy, record.delta_v), status

    count, both = len(deputies.states), (chiefs, deputies)
    states = [jnp.broadcast_to(each.states, (count, 6)) for each in both]
    ballistics = forces.drag and [jnp.broadcast_to(each.ballistic, (count,)) for each in both]
    times = jnp.broadcast_to(times, (count, times.shape[-1]))
    fly_each: Any = eqx.filter_vmap(fly_one)
    saved, status = fly_each(deputies.plan, states, ballistics, times)
    return Paths(saved[0], saved[1], saved[2], status)


def fly_pairs(
    chiefs: Crafts, deputies: Crafts, times: Field, forces: Forces, solver: Solver | None = None
) -> Paths:
    """`times` ascend. If each deputy has its own chief, they may have a row for each pair."""
    if isinstance(deputies.plan, Feedback):
        return _under_feedback(chiefs, deputies, times, forces)
    fleet, environment, stops = launched(chiefs, deputies, times, forces)
    flown = fly(fleet, environment, stops, solver, flight_limits())
    return _parted(flown, len(chiefs.states))
