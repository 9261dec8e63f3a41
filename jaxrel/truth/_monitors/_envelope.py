"""Derivatives of what monitors find, from a second flight that is saved just there.

By the envelope theorem a least margin changes as the margin at a fixed time does. But the time
moves too: with a burn or an end of the watch, if it is at one, and otherwise so that it stays at
the bottom of its dip. A short Taylor series about the saved state carries it there.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import LaneInputs, LaneOutputs, succeeded
from .._engine._batching import Mask, freeze_unless, with_stand_ins
from .._engine._fleet import NEVER, event_times
from .._engine._scheduler import Saved, zero_unless
from .._forces._dynamics import gravity
from ._monitor import AbstractMonitor, Least, Seen

Flight = Callable[[LaneInputs], LaneOutputs]
Entries = Float[Array, "margins lanes"]

# Seconds. The two sides of a dip are at least this far from it, so that their slopes differ.
_LEAST_ASIDE = 1e-6


def _change(value: Array) -> Array:
    """Zero, with the value's derivatives."""
    return value - jax.lax.stop_gradient(value)


def _motion(least: Least, rows: Array, body: Any) -> Array:
    """As the monitor found it, with the derivatives of these saved rows."""
    chief, deputy = (jnp.concatenate([x, gravity(x[:3], body)]) for x in (rows[:6], rows[6:12]))
    saved = jnp.stack([chief, deputy - chief])
    # A margin that never applied has no motion of its own.
    return jnp.where(
        least.motion[:1, :3].any(1, keepdims=True), least.motion + _change(saved), saved
    )


def _later(motion: Array, seconds: Entries) -> Array:
    position, velocity, acceleration = jnp.split(motion, 3, axis=1)
    t = seconds[None, None]
    moved = position + t * (velocity + t / 2 * acceleration), velocity + t * acceleration
    return jnp.concatenate([*moved, acceleration], axis=1)


def _follow(monitor: AbstractMonitor, least: Least, anchors: list, is_crossing: bool) -> Least:
    """The same values, with their derivatives. In a tie, the first of the `anchors` holds."""

    def margin(seconds: Entries) -> Entries:
        margins = monitor.margins(least.time + seconds, *_later(least.motion, seconds)[:, :6])
        return jnp.stack([row[k] for k, row in enumerate(margins)])

    def with_anchor(shift: Entries, anchor: Array) -> tuple[Entries, None]:
        return jnp.where(anchor[None] == least.time, _change(anchor)[None], shift), None

    anchors = [each + 0 * least.time[:1] for each in (monitor.start, monitor.end)] + anchors
    shift = jax.lax.scan(with_anchor, 0 * least.time, jnp.concatenate(anchors), reverse=True)[0]

    aside = jnp.where(least.width > 0, jnp.maximum(least.width, _LEAST_ASIDE), 0.0)
    sides = jnp.stack([-aside, aside]) * (not is_crossing)
    values, slopes = jax.vmap(lambda t: jax.jvp(margin, (t,), (1 + 0 * t,)))(sides)
    falling, rising = jax.lax.stop_gradient(slopes)
    if is_crossing:
        crossing = -_change(values[0]) / jnp.where(falling < 0, falling, -np.inf)
        return least._replace(time=least.time + jnp.where(aside > 0, crossing, shift))

    # The two sides of a dip stay level, whether it is smooth or a kink. Those of a jump never were.
    step = values[1] - values[0]
    is_dip = (falling < 0) & (rising > 0) & (abs(step) <= 2 * aside * (rising - falling))
    turn = jnp.where(is_dip, rising - falling, 1.0)
    shift, weight = jnp.where(is_dip, -_change(step) / turn, shift), is_dip * rising / turn
    before, after = jax.vmap(margin)(shift[None] + sides * is_dip[None])
    change = _change(weight * before + (1 - weight) * after)
    margins = least.margin + jnp.where(jnp.isfinite(least.margin), change, 0.0)
    return least._replace(
        margin=margins, time=least.time + shift, motion=_later(least.motion, shift)
    )


def _saved_at(fly: Flight, inputs: LaneInputs, wanted: list[Array]) -> list[Saved]:
    """By one flight with no monitors. Each of the `wanted` is (times, lanes), in any order."""
    times, cuts = jnp.concatenate(wanted), np.cumsum([0, *map(len, wanted)])
    order, shared = jnp.argsort(times, axis=0), inputs.shared._replace(monitors=None)
    flown = fly(LaneInputs(inputs.lanes, shared, jnp.take_along_axis(times, order, 0))).timed

    def taken(rows: Array) -> Saved:
        return jax.tree.map(
            lambda x: jnp.take_along_axis(x, jnp.expand_dims(rows, range(x.ndim - 2)), -2), flown
        )

    return [taken(rows) for rows in jnp.split(jnp.argsort(order, axis=0), cuts[1:-1])]


def _followed(
    fly: Flight, inputs: LaneInputs, times: Array, pairs: list[tuple], ok: Mask, is_crossing: bool
) -> tuple[Saved, list[Least]]:
    """What is saved at the `times`, and each pair's `Least` as a function of the inputs."""
    fleet, shared, _ = inputs
    start, wanted = 0 * times[:1] if fleet.start is None else fleet.start[None], [times]
    for _, least in pairs:
        time = jnp.maximum(least.time, jax.lax.stop_gradient(start))
        # After any event at that time, a controller's record says when it came.
        after = time[: None if shared.controller else 0]
        wanted += [jnp.where(least.is_before, jnp.nextafter(time, 0), time), after]
    saved, *parts = _saved_at(fly, inputs, wanted)

    events, found = [t for each in fleet.members for t in event_times(each.actuation)], []
    for (monitor, least), at, after in zip(pairs, parts[::2], parts[1::2], strict=True):
        anchors = [
            times[-1:],
            start,
            *events,
            *([after.control.last_event] if after.control else []),
        ]
        monitor, body = freeze_unless(ok.any(), (monitor, shared.environment.body))
        rows, least, anchors = with_stand_ins(ok, (at.rows, least, anchors))
        least = least._replace(motion=_motion(least, rows, body))
        found.append(zero_unless(ok, _follow(monitor, least, anchors, is_crossing)))
    return saved, found


def _as_function_of(fly: Flight, inputs: LaneInputs, flown: LaneOutputs) -> LaneOutputs:
    """What was `flown`, as a function with its first and second derivatives in the inputs."""
    monitors, (status, seen) = inputs.shared.monitors, flown.untimed
    ok, stop, times = succeeded(status), seen.stop, inputs.times
    times = jnp.broadcast_to(times.reshape(len(times), -1), (len(times), len(ok)))
    if monitors.until is not None:
        crossing = _followed(fly, inputs, times, [(monitors.until, seen.crossing)], ok, True)[1][0]
        stop = jnp.where(stop < NEVER, crossing.time[0], stop)
        times = jnp.where(times > stop[None], stop[None], times)
    pairs = [(monitors.each[name], least) for name, least in seen.leasts.items()]
    saved, leasts = _followed(fly, inputs, times, pairs, ok, False)
    seen = Seen(dict(zip(seen.leasts, leasts, strict=True)), stop, seen.crossing, None)
    return LaneOutputs(saved, (status, seen))


def fly_watched(fly: Flight, inputs: LaneInputs) -> LaneOutputs:
    """`fly(inputs)` with monitors, differentiable twice in either mode."""
    watched = eqx.filter_custom_jvp(fly)

    @watched.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[LaneOutputs, LaneOutputs]:
        # What is saved comes from the second flight, values too. Where a controller's choices tie,
        # the two flights may choose differently, and one's tangents would not fit the other.
        fixed = jax.lax.stop_gradient(watched(*primals))
        return eqx.filter_jvp(lambda x: _as_function_of(fly, x, fixed), primals, tangents)

    return watched(inputs)
