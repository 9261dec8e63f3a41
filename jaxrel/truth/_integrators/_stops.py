"""A flight in progress: where each lane is, what it has saved, and where it must stop next."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._core import StatusItem, fail, succeeded
from ..._device import on_cpu
from ...orbits import Body
from ...orbits._internal import dot
from .._engine._batching import Mask, anywhere, only_if, pick_lanes
from .._forces._terms import PerLane
from ._stormer import PositionVelocity

# Shared by all lanes, or a column for each.
Times = Float[Array, "times ..."]


class LaneState(NamedTuple):
    """The state of each member of a lane."""

    members: tuple[PositionVelocity, ...]
    # The integral of the size of a controller's continuous thrust, if it has one.
    delta_v: Float[Array, "1 lanes"] | None


class IntegratorState(NamedTuple):
    saved: Float[Array, "times rows lanes"]
    cursor: Int[Array, " lanes"]  # the next time to save
    state: Any  # a `LaneState` or one member of it, at the latest save or end of a leg
    flying: Mask  # has yet to finish the current leg
    steps: Int[Array, " lanes"]
    step_size: PerLane  # what an adaptive solver would try next, s
    error: PerLane  # the Störmer method's estimate at the last time, as a share of that allowed
    status: StatusItem
    tape: Any = None  # what a derivative records of each leg
    watched: Any = None  # what any monitors have kept, for each pair


def final_time(integration: IntegratorState, times: Times) -> Array:
    return (
        times[-1]
        if integration.watched is None
        else jnp.minimum(times[-1], integration.watched.stop)
    )


def next_stop(
    integration: IntegratorState, start: PerLane, end: PerLane, times: Times
) -> tuple[PerLane, Mask]:
    """Seconds into the leg of each lane's next stop, and whether that is a time to save.

    A save at the very end of a leg falls to the next one, and so comes after the impulse.
    """
    row = jnp.minimum(integration.cursor, len(times) - 1)
    upcoming = times[row] if times.ndim == 1 else jnp.take_along_axis(times, row[None], 0)[0]
    if integration.watched is not None and integration.watched.crossing is not None:
        upcoming = jnp.minimum(
            upcoming, jnp.tile(integration.watched.stop, len(row) // len(integration.watched.stop))
        )
    is_save = upcoming < end
    return jnp.where(is_save, upcoming, end) - start, is_save


def write_rows(buffers: Any, rows: Int[Array, " lanes"], writing: Mask, values: Any) -> Any:
    """Put values of shape (..., lanes) into buffers of shape (times, ..., lanes)."""

    def write(row: Array, lane: Any, mask: Mask, buffer: Array, value: Array) -> Array:
        corner = row, *(0 * row,) * (buffer.ndim - 2), lane + 0 * row
        old = jax.lax.dynamic_slice(buffer, corner, (1, *value.shape))
        return jax.lax.dynamic_update_slice(buffer, pick_lanes(mask, value[None], old), corner)

    def write_first_row(carry: tuple[Mask, Any]) -> tuple[Mask, Any]:
        left, buffers = carry
        row = jnp.min(jnp.where(left, rows, rows.max()))
        now = left & (rows == row)
        return left & ~now, jax.tree.map(partial(write, row, 0, now), buffers, values)

    def write_lane(lane: Array, buffers: Any) -> Any:
        own, row, mask = jax.tree.map(
            lambda each: jax.lax.dynamic_slice_in_dim(each, lane, 1, -1), (values, rows, left)
        )
        return jax.tree.map(partial(write, row[0], lane, mask), buffers, own)

    def scatter(buffer: Array, value: Array) -> Array:
        index = jnp.where(left, rows, len(buffer)), ..., jnp.arange(len(rows))
        return buffer.at[index].set(jnp.moveaxis(value, -1, 0), mode="drop")

    def write_the_rest(buffers: Any) -> Any:
        # On a CPU, XLA's scatter is such a loop too, but cannot be part of one kernel.
        if on_cpu():
            return jax.lax.fori_loop(0, len(rows), write_lane, buffers)
        return jax.tree.map(scatter, buffers, values)

    # Lanes nearly always keep in step, and a whole row is far quicker to write.
    left, buffers = only_if(anywhere(writing), write_first_row, (writing, buffers))
    return only_if(anywhere(left), write_the_rest, buffers)


def record_stop(
    integration: IntegratorState, arrived: Mask, is_save: Mask, state: Any
) -> IntegratorState:
    """Note that the lanes which `arrived` are at their next stop, in `state`."""
    saving = arrived & is_save
    saved = write_rows(
        integration.saved, integration.cursor, saving, jnp.concatenate(jax.tree.leaves(state))
    )
    cursor = integration.cursor + saving
    flying = integration.flying & (cursor < len(saved)) & (is_save | ~arrived)
    state = pick_lanes(arrived, state, integration.state)
    return integration._replace(saved=saved, cursor=cursor, state=state, flying=flying)


def fail_lanes(
    integration: IntegratorState, condition: Mask, reason: StatusItem
) -> IntegratorState:
    """Fail the lanes still flying for which `condition` holds."""
    status = fail(integration.status, integration.flying & condition, reason)
    return integration._replace(status=status, flying=integration.flying & succeeded(status))


def passed_underground(
    earlier_r_dot_v: PerLane, radius: PerLane, r_dot_v: PerLane, speed_squared: PerLane, body: Body
) -> Mask:
    """Whether a lane is underground now, or has passed an underground perigee."""
    momentum_squared = radius**2 * speed_squared - r_dot_v**2
    speed_at_surface_squared = speed_squared + 2 * body.mu * (1 / body.radius - 1 / radius)
    dips = speed_at_surface_squared * body.radius**2 > momentum_squared
    return ((earlier_r_dot_v < 0) & (r_dot_v >= 0) & dips) | (radius < body.radius)


def met_surface(before: PositionVelocity, after: PositionVelocity, body: Body) -> Mask:
    radius = jnp.sqrt(dot(after[0], after[0]))
    return passed_underground(dot(*before), radius, dot(*after), dot(after[1], after[1]), body)
