"""What each slot of a replanned flight aims at: the next waypoint, its hold, or the target."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._cache import cached_jit
from ...guidance import Reconfiguration
from ...guidance._internal import coordinates_of, linearise, rtn_from_final, transitions_to_end
from ...maneuvers._internal import Plan, Waypoint
from ...relative._internal import rtn_from_offset
from ...safety._internal import Hold
from ...truth._internal import NEVER, Paths, Spacecraft, fly
from .._sampling._mission import Mission

# Seconds within which a burn counts as at a goal's time.
_ROUNDING = 1e-6


class Goals(NamedTuple):
    """A row for each slot. The target is goal 0, and a miss is in metres."""

    numbers: Int[Array, " burns"]
    maps: Float[Array, "burns 6 6"]  # from the final modified elements to the miss
    misses: Float[Array, "burns 6"]  # of the nominal flight, but for the target's


def goals_of(mission: Mission, waypoints: list[Waypoint], holds: list[Hold]) -> Goals:
    paths = None
    if waypoints:
        (chief, deputy), times = mission.starts, jnp.sort(jnp.stack([x.time for x in waypoints]))
        crafts = Spacecraft(chief[None]), Spacecraft(deputy[None], mission.plan)
        paths = fly(*crafts, times, mission.forces, mission.options)
    return _goals(mission.problem, mission.plan, waypoints, holds, paths)


@cached_jit
def _goals(
    problem: Reconfiguration, plan: Plan, waypoints: list, holds: list, paths: Paths | None
) -> Goals:
    linear, ends = linearise(problem), jnp.asarray(plan.end_times)
    position_only = np.repeat([1.0, 0.0], 3)

    def on_path(time: Any, weights: Any, serves: Array, miss: Any = 0.0) -> tuple:
        rows = weights[:, None] * rtn_from_final(linear, time)
        return jnp.where(serves, time, NEVER), rows, weights * miss

    def of_waypoint(waypoint: Waypoint, chief: Array, deputy: Array) -> tuple:
        # A burn at a waypoint can still change the velocity there, but not the position.
        is_late = ends > waypoint.time + _ROUNDING
        if waypoint.roe is not None:
            to_mean = jnp.linalg.inv(transitions_to_end(problem, linear, waypoint.time[None])[0])
            miss = coordinates_of(problem).measure(chief, deputy, problem.body) - waypoint.roe
            rows = linear.required[:, None] * to_mean
            return jnp.where(is_late, NEVER, waypoint.time), rows, linear.required * miss
        parts = waypoint.position, waypoint.velocity
        wanted = jnp.concatenate([jnp.zeros(3) if part is None else part for part in parts])
        weights = jnp.repeat(jnp.array([part is not None for part in parts], float), 3)
        serves = ~is_late if waypoint.velocity is not None else ends < waypoint.time - _ROUNDING
        miss = rtn_from_offset(chief, deputy - chief) - wanted
        return on_path(waypoint.time, weights.at[3:].divide(linear.rates.n), serves, miss)

    def within(hold: Hold, slot: Array) -> tuple:
        """Back on the nominal path by the next slot."""
        end, starts = ends[slot], plan.start_times
        time = jnp.minimum(jnp.where(starts > end + _ROUNDING, starts, NEVER).min(), hold.end)
        is_held = (end >= hold.start - _ROUNDING) & (end < hold.end - _ROUNDING)
        return on_path(time, position_only, is_held & (np.arange(len(ends)) == slot))

    # Each goal has its time for the slots that it serves. In a tie the first of them is taken.
    goals = [
        (
            problem.duration + 1 + 0 * ends,
            linear.required[:, None] * linear.to_coordinates,
            jnp.zeros(6),
        )
    ]
    if paths is not None:
        ranks = jnp.argsort(jnp.argsort(jnp.stack([each.time for each in waypoints])))
        goals += map(of_waypoint, waypoints, paths.chiefs[0, ranks], paths.deputies[0, ranks])
    goals += [on_path(each.start, position_only, ends < each.start - _ROUNDING) for each in holds]
    stacks = [jax.tree.map(lambda *each: jnp.stack(each), *goals)]
    stacks += [jax.vmap(within, (None, 0))(each, jnp.arange(len(ends))) for each in holds]
    times, maps, misses = jax.tree.map(lambda *each: jnp.concatenate(each), *stacks)
    numbers = jnp.argmin(times, axis=0)
    return Goals(numbers, maps[numbers], misses[numbers])
