"""Spacecraft stored lane by lane, and the legs into which their burns cut a flight."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..maneuvers import Burns, Impulses
from ..maneuvers._plans import Firings, Plan
from ..orbits import Body
from ..orbits._frame import from_axes, rtn_axes
from ._atmosphere import Atmosphere
from ._forces import Forces, Lanes, drag, gravity
from ._perturbations import Perturbations

PerLane = Float[Array, " lanes"]


class Fleet(NamedTuple):
    """All that differs between spacecraft. The last axis of every leaf is the lane."""

    states: Float[Array, "6 lanes"]
    impulse_times: Float[Array, "impulses lanes"]
    delta_vs: Float[Array, "impulses 3 lanes"]
    burn_starts: Float[Array, "burns lanes"]
    burn_durations: Float[Array, "burns lanes"]
    accelerations: Float[Array, "burns 3 lanes"] | None
    ballistic_changes: Float[Array, "burns lanes"] | None
    ballistic: PerLane | None
    reflecting: PerLane | None


class Environment(NamedTuple):
    """What all spacecraft share. Every leaf is a scalar."""

    body: Body
    atmosphere: Atmosphere | None
    others: Perturbations | None

    @classmethod
    def of(cls, forces: Forces) -> "Environment":
        return cls(forces.body, forces.drag and forces.drag.atmosphere, forces._others)


class Leg(NamedTuple):
    """An impulse, then a smooth stretch of flight under constant RTN thrust."""

    start: Float[Array, "*legs lanes"]
    end: Float[Array, "*legs lanes"]
    delta_v: Float[Array, "*legs 3 lanes"] | None
    thrust: Float[Array, "*legs 3 lanes"] | None
    ballistic: Float[Array, "*legs lanes"] | None


class Dynamics(NamedTuple):
    """The forces on a fleet during one leg."""

    environment: Environment
    ballistic: PerLane | None
    reflecting: PerLane | None
    thrust: Lanes | None

    @property
    def is_conservative(self) -> bool:
        """Whether the point mass and J2 are all."""
        return self.environment.others is None and self.ballistic is None and self.thrust is None

    def acceleration(self, t: Any, position: Lanes, velocity: Lanes) -> Lanes:
        return gravity(position, self.environment.body) + self.perturbation(t, position, velocity)

    def perturbation(self, t: Any, position: Lanes, velocity: Lanes) -> Lanes:
        """All but the point mass and J2."""
        body, atmosphere, others = self.environment
        total = jnp.zeros_like(position)
        if others is not None:
            total += others.acceleration(t, position, velocity, body, self.reflecting)
        if atmosphere is not None and self.ballistic is not None:
            total += drag(position, velocity, self.ballistic, atmosphere, body)
        if self.thrust is not None:
            total += from_axes(self.thrust, rtn_axes(position, velocity))
        return total


def fleet_of(
    states: Float[Array, "count 6"],
    plan: Plan | None,
    ballistic: Float[Array, "..."] | None,
    reflecting: Float[Array, ""] | None,
) -> Fleet:
    """Lanes for these states. The plan and the ballistic coefficient are shared, or one each."""
    count = len(states)

    def lanes(values: Array, rank: int) -> Array:
        shape = (count, *values.shape[values.ndim - rank :])
        return jnp.moveaxis(jnp.broadcast_to(values, shape), 0, -1)

    impulses = plan if isinstance(plan, Impulses) else Impulses([], [])
    burns = plan if isinstance(plan, Firings) else Burns([], [], [])
    return Fleet(
        states.T,
        lanes(jnp.asarray(impulses.times), 1),
        lanes(jnp.asarray(impulses.delta_vs), 2),
        lanes(jnp.asarray(burns.starts), 1),
        lanes(jnp.asarray(burns.durations), 1),
        lanes(jnp.asarray(burns.accelerations), 2) if isinstance(burns, Burns) else None,
        None if isinstance(burns, Burns) else lanes(jnp.asarray(burns.deputy_changes), 1),
        None if ballistic is None else lanes(ballistic, 0),
        None if reflecting is None else lanes(reflecting, 0),
    )


def joined(first: Fleet, second: Fleet) -> Fleet:
    """One fleet of both. A shorter plan gains empty burns at t = 0."""

    def join(*parts: Array) -> Array:
        if parts[0].ndim > 1:
            rows = max(map(len, parts))
            widths = [[(0, rows - len(part))] + [(0, 0)] * (part.ndim - 1) for part in parts]
            parts = tuple(map(jnp.pad, parts, widths))
        return jnp.concatenate(parts, axis=-1)

    return jax.tree.map(join, first, second)


def finite_lanes(fleet: Fleet) -> Bool[Array, " lanes"]:
    leaves = jax.tree.leaves(fleet)
    flags = [jnp.isfinite(leaf).all(axis=tuple(range(leaf.ndim - 1))) for leaf in leaves]
    return jnp.stack(flags).all(axis=0)


def legs_of(fleet: Fleet) -> Leg:
    """Each lane's legs in order, stacked. The last has no end.

    Thrust is assigned by the order of events and not by comparing times, so that a burn of zero
    duration still has its leg, and with it the right derivative.
    """
    impulses, burns = len(fleet.impulse_times), len(fleet.burn_starts)
    origin = jnp.zeros((1, fleet.states.shape[-1]))
    ends = fleet.burn_starts + fleet.burn_durations
    events = jnp.concatenate([origin, fleet.impulse_times, fleet.burn_starts, ends])
    order = jnp.argsort(events, axis=0, stable=True)
    starts = jnp.take_along_axis(events, order, axis=0)

    delta_v = thrust = None
    ballistic = fleet.ballistic
    if ballistic is not None:
        ballistic = jnp.broadcast_to(ballistic, events.shape)
    if impulses:
        by_event = jnp.pad(fleet.delta_vs, [(1, 2 * burns), (0, 0), (0, 0)])
        delta_v = jnp.take_along_axis(by_event, order[:, None], axis=0)
    if burns:
        on, off = jnp.split(jnp.argsort(order, axis=0)[None, 1 + impulses :], 2, axis=1)
        index = jnp.arange(len(events))[:, None, None]
        firing = (on <= index) & (index < off)
        if fleet.accelerations is not None:
            thrust = jnp.sum(jnp.where(firing[:, :, None], fleet.accelerations[None], 0.0), axis=1)
        if fleet.ballistic_changes is not None and ballistic is not None:
            ballistic += jnp.sum(jnp.where(firing, fleet.ballistic_changes[None], 0.0), axis=1)
    return Leg(starts, jnp.concatenate([starts[1:], origin + jnp.inf]), delta_v, thrust, ballistic)
