"""The record of a flight in progress: what each lane has saved, and what it must reach next."""

from typing import NamedTuple

import equinox.internal as eqxi
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core import Field, Flag, Numbers, StatusItem, as_positive, fail, succeeded
from ..orbits import Body
from ..orbits._frame import dot
from ._fleet import Leg, PerLane
from ._stormer import PositionVelocity

Mask = Bool[Array, " lanes"]
# Shared by all lanes, or a column for each.
Times = Float[Array, "times ..."]

TOLERANCE, MAX_STEPS = 1e-3, 1_000_000


class Limits(NamedTuple):
    """`tolerance` is in metres over ten orbits. Both are traced, so neither recompiles."""

    tolerance: Field
    max_steps: Field
    # For `Float32Differences`: the six numbers of the chief's first state, and its coefficient.
    reference: tuple[tuple[Array, ...], Array | None] | None = None


def flight_limits(tolerance: Numbers = TOLERANCE, max_steps: Numbers = MAX_STEPS) -> Limits:
    return Limits(
        as_positive(tolerance, "tolerance", "metres"), as_positive(max_steps, "max_steps", "steps")
    )


class Log(NamedTuple):
    saved: Float[Array, "lanes times 6"]
    cursor: Int[Array, " lanes"]  # the next time to save
    state: PositionVelocity  # at the latest save or end of a leg
    flying: Mask  # has yet to finish the current leg
    steps: Int[Array, " lanes"]
    error: PerLane  # the estimated error at the last time, as a fraction of that allowed
    status: StatusItem


def anywhere(mask: Mask) -> Flag:
    """True if any lane is, in any member of an outer `vmap`.

    A loop on this keeps one predicate under `vmap`, so JAX does not copy its carry at every pass.
    The body must then leave finished lanes alone, as it does for the lanes of one fleet.
    """
    return eqxi.unvmap_any(jnp.any(mask))


def next_stop(log: Log, leg: Leg, times: Times) -> tuple[PerLane, Mask]:
    """Seconds into the leg of each lane's next stop, and whether that is a time to save.

    A save at the very end of a leg falls to the next one, and so comes after the impulse.
    """
    row = jnp.minimum(log.cursor, len(times) - 1)
    upcoming = times[row] if times.ndim == 1 else jnp.take_along_axis(times, row[None], 0)[0]
    is_save = upcoming < leg.end
    return jnp.where(is_save, upcoming, leg.end) - leg.start, is_save


def stopped(log: Log, arrived: Mask, is_save: Mask, state: PositionVelocity) -> Log:
    """Note that the lanes which `arrived` are at their next stop, in `state`."""
    lanes, count, _ = log.saved.shape
    saving = arrived & is_save
    rows = jnp.where(saving, log.cursor, count)
    saved = log.saved.at[jnp.arange(lanes), rows].set(jnp.concatenate(state).T, mode="drop")
    cursor = log.cursor + saving
    position, velocity = (
        jnp.where(arrived[None], new, old) for new, old in zip(state, log.state, strict=True)
    )
    flying = log.flying & (cursor < count) & (is_save | ~arrived)
    return log._replace(saved=saved, cursor=cursor, state=(position, velocity), flying=flying)


def failed(log: Log, condition: Mask, reason: StatusItem) -> Log:
    """Ground the lanes still flying for which `condition` holds."""
    status = fail(log.status, log.flying & condition, reason)
    return log._replace(status=status, flying=log.flying & succeeded(status))


def touched(
    earlier_climb: PerLane, radius: PerLane, climb: PerLane, speed_squared: PerLane, body: Body
) -> Mask:
    """Whether a lane is underground now, or has passed an underground perigee. A climb is r·v."""
    momentum_squared = radius**2 * speed_squared - climb**2
    speed_at_surface_squared = speed_squared + 2 * body.mu * (1 / body.radius - 1 / radius)
    dips = speed_at_surface_squared * body.radius**2 > momentum_squared
    return ((earlier_climb < 0) & (climb >= 0) & dips) | (radius < body.radius)


def met_surface(before: PositionVelocity, after: PositionVelocity, body: Body) -> Mask:
    radius = jnp.sqrt(dot(after[0], after[0]))
    return touched(dot(*before), radius, dot(*after), dot(after[1], after[1]), body)
