"""A leg: a stretch of flight over which the actuation is constant or smooth."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..._core import first_failure, safe_norm
from .._controllers._closed_loop import ControlState, continuous_thrust, observe
from .._engine._fleet import DEPUTY, Shared
from .._forces._dynamics import Dynamics
from .._forces._terms import FlownCraft, Lanes, PerLane
from ._accuracy import StepSettings
from ._stops import IntegratorState, LaneState, Times
from ._stormer import PositionVelocity


class Leg(NamedTuple):
    """Tuples have an entry for each member. Every leaf has lanes last."""

    start: PerLane
    end: PerLane
    crafts: tuple[FlownCraft, ...]
    thrusts: tuple[Lanes | None, ...]
    settings: tuple[StepSettings, ...]
    steering: ControlState | None  # if the controller has continuous thrust
    corner: PerLane | None = None  # for monitors: when the latest burn started or stopped

    def dynamics(self, shared: Shared) -> list[Dynamics]:
        return [
            Dynamics(shared.environment, *own)
            for own in zip(self.crafts, self.thrusts, strict=True)
        ]

    def accelerations(
        self, shared: Shared, t: PerLane, members: tuple[PositionVelocity, ...]
    ) -> tuple[tuple[Lanes, ...], PerLane | None]:
        """Those of the members, and the size of any continuous thrust."""
        dynamics, size = self.dynamics(shared), None
        if self.steering is not None:
            own, record = self.steering.own, self.steering.record
            seen = observe(t, LaneState(members, None), record.last_event)
            thrust = continuous_thrust(shared.controller, own, record, seen)
            size, thrust = safe_norm(thrust.T), add_optional(thrust, self.thrusts[DEPUTY])
            dynamics[DEPUTY] = dynamics[DEPUTY]._replace(thrust=thrust)
        pairs = zip(dynamics, members, strict=True)
        return tuple(each.acceleration(t, *member) for each, member in pairs), size


# Flies each lane that is `flying` to the end of the leg or its last saved time, saving on the way.
Integrator = Callable[[IntegratorState, Leg, Shared, Times], IntegratorState]


def add_optional(first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else first + second


def fly_members_apart(
    fly_leg: Integrator, integration: IntegratorState, leg: Leg, shared: Shared, times: Times
) -> IntegratorState:
    """For an integrator of single spacecraft: each member of a lane gets a lane of its own."""
    count, lanes = len(leg.crafts), len(leg.start)
    if count == 1:
        integration = fly_leg(
            integration._replace(state=integration.state.members[0]), leg, shared, times
        )
        return integration._replace(state=LaneState((integration.state,), None))

    def join(parts: Any) -> Any:
        return jax.tree.map(lambda *each: jnp.concatenate(each, axis=-1), *parts)

    def split(tree: Any) -> list[Any]:
        return [jax.tree.map(lambda x, k=k: jnp.split(x, count, -1)[k], tree) for k in range(count)]

    thrusts = leg.thrusts
    if any(each is not None for each in thrusts):
        thrusts = [jnp.zeros((3, lanes)) if each is None else each for each in thrusts]
    settings = leg.settings
    if shared.monitors is not None:
        # Steps of one mean length keep the members' dense outputs over the same times.
        seconds = functools.reduce(jnp.minimum, [each.turn / each.mean_motion for each in settings])
        settings = [each._replace(turn=seconds * each.mean_motion) for each in settings]
    start, end, corner = join([(leg.start, leg.end, leg.corner)] * count)
    leg = Leg(start, end, (join(leg.crafts),), (join(thrusts),), (join(settings),), None, corner)
    watched, integration = integration.watched, integration._replace(watched=None)
    members = zip(
        integration.state.members, jnp.split(integration.saved, count, axis=1), strict=True
    )
    apart = join([integration._replace(state=state, saved=saved) for state, saved in members])
    times = times if times.ndim == 1 else join([times] * count)
    apart = fly_leg(apart._replace(watched=watched), leg, shared, times)
    parts = split(apart._replace(watched=None))
    return parts[DEPUTY]._replace(
        saved=jnp.concatenate([part.saved for part in parts], axis=1),
        state=LaneState(tuple(part.state for part in parts), None),
        error=apart.error.reshape(count, lanes).max(axis=0),
        status=first_failure(*(part.status for part in parts)),
        watched=apart.watched,
    )
