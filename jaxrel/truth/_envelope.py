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

from .._core import LaneInputs, LaneOutputs, pick, succeeded
from ._batching import freeze_unless, with_stand_ins
from ._dynamics import gravity
from ._fleet import NEVER, event_times
from ._monitor import AbstractMonitor, Least
from ._scheduler import Saved, Seen, zero_unless

Flight = Callable[[LaneInputs], LaneOutputs]
Entries = Float[Array, "margins rows lanes"]

# Seconds. The two sides of a dip are at least this far from it, so that their slopes differ.
_LEAST_ASIDE = 1e-6


def _change(value: Array) -> Array:
    """Zero, with the value's derivatives."""
    return value - jax.lax.stop_gradient(value)


def _motion(rows: Array, found: Array, body: Any) -> Array:
    """As the monitor `found` it, with the derivatives of these saved rows."""
    chief, deputy = (
        jnp.concatenate([state, jax.vmap(gravity, (1, None), 1)(state[:3].reshape(3, len(state[0]), -1), body).reshape(state[:3].shape)])
        for state in (rows[:6], rows[6:12])
    )
    return found + _change(jnp.stack([chief, deputy - chief]))


def _later(motion: Array, seconds: Entries) -> Array:
    position, velocity, acceleration = jnp.split(motion, 3, axis=1)
    t = seconds[None, None]
    moved = position + t * (velocity + t / 2 * acceleration), velocity + t * acceleration
    return jnp.concatenate([*moved, acceleration], axis=1)


def _follow(
    monitor: AbstractMonitor, least: Least, motion: Array, anchors: list, is_crossing: bool
) -> Least:
    """The same values, with their derivatives. In a tie, the first of the `anchors` holds."""

    def margin(seconds: Entries) -> Entries:
        chief, offset = _later(motion, seconds)[:, :6]
        margins = monitor.margins(least.time + seconds, chief, offset)
        return jnp.stack([row[k] for k, row in enumerate(margins)])

    shift = 0 * least.time
    for anchor in reversed([monitor.start, monitor.end, *anchors]):
        anchor = jnp.broadcast_to(anchor, shift.shape)
        shift = jnp.where(anchor == least.time, _change(anchor), shift)

    aside = jnp.where(least.width > 0, jnp.maximum(least.width, _LEAST_ASIDE), 0.0)
    sides = jnp.stack([-aside, aside]) * (not is_crossing)
    values, slopes = jax.vmap(lambda t: jax.jvp(margin, (t,), (1 + 0 * t,)))(sides)
    falling, rising = jax.lax.stop_gradient(slopes)
    if is_crossing:
        shift = jnp.where(aside > 0, -_change(values[0]) / jnp.where(falling < 0, falling, -1), shift)
        return least._replace(time=least.time + shift)

    # The two sides of a dip stay level, whether it is smooth or a kink. Those of a jump never were.
    step = values[1] - values[0]
    is_dip = (falling < 0) & (rising > 0) & (abs(step) <= 2 * aside * (rising - falling))
    turn = jnp.where(is_dip, rising - falling, 1.0)
    shift, weight = jnp.where(is_dip, -_change(step) / turn, shift), is_dip * rising / turn
    before, after = jax.vmap(margin)(shift[None] + sides * is_dip[None])
    change = _change(weight * before + (1 - weight) * after)
    margins = least.margin + jnp.where(jnp.isfinite(least.margin), change, 0.0)
    return least._replace(margin=margins, time=least.time + shift, motion=_later(motion, shift))


def _followed(
    fly: Flight, inputs: LaneInputs, times: Array, pairs: list[tuple], ok: Array, is_crossing: bool
) -> tuple[Saved, list[Least]]:
    """What is saved at the `times`, and each pair's `Least` as a function of the inputs."""
    fleet, shared, _ = inputs
    wanted = [times]
    for _, least in pairs:
        wanted.append(jnp.where(least.is_before, jnp.nextafter(least.time, 0), least.time))
        # After any event at that time, the controller's record says when it came.
        wanted.append(least.time[: None if shared.controller else 0])
    flat = jnp.concatenate([each.reshape(-1, len(ok)) for each in wanted])
    flat = jnp.maximum(flat, 0.0) if fleet.start is None else pick(flat < fleet.start[None], fleet.start[None], flat)
    order = jnp.argsort(flat, axis=0)
    unwatched = LaneInputs(fleet, shared._replace(monitors=None), jnp.take_along_axis(flat, order, 0))
    back, cuts = jnp.argsort(order, axis=0), np.cumsum([each.size // len(ok) for each in wanted])
    flown = jax.tree.map(
        lambda leaf: jnp.take_along_axis(leaf, back.reshape(*[1] * (leaf.ndim - 2), *back.shape), -2),
        fly(unwatched).timed,
    )

    def part(saved: Any, k: int) -> Any:
        return jax.tree.map(
            lambda leaf: jnp.split(leaf, cuts, -2)[k].reshape(*leaf.shape[:-2], *wanted[k].shape),
            saved,
        )

    events = [t for member in fleet.members for each in event_times(member.actuation) for t in each]
    found, body = [], freeze_unless(ok.any(), shared.environment.body)
    for k, (monitor, least) in enumerate(pairs):
        anchors = [times[-1], *events]
        if flown.control is not None:
            anchors.append(part(flown.control.last_event, 2 * k + 2))
        rows = part(flown.rows, 2 * k + 1)
        # A margin that never applied has no motion, and a lane that failed has no states.
        saved = jnp.pad(jnp.stack([rows[:6], rows[6:12] - rows[:6]]), [(0, 0), (0, 3), *[(0, 0)] * 3])
        motion = pick((least.motion[:1, :3] != 0).any(1, keepdims=True), least.motion, jax.lax.stop_gradient(saved))
        rows, motion, own = with_stand_ins(ok, (rows, motion, least))
        monitor = freeze_unless(ok.any(), monitor)
        own = _follow(monitor, own, _motion(rows, motion, body), anchors, is_crossing)
        found.append(zero_unless(ok, own))
    return part(flown, 0), found


def _as_function_of(fly: Flight, inputs: LaneInputs, flown: LaneOutputs) -> LaneOutputs:
    """What was `flown`, as a function with its first and second derivatives in the inputs."""
    monitors, (status, seen) = inputs.shared.monitors, flown.untimed
    ok, stop, times = succeeded(status), seen.stop, inputs.times
    times = jnp.broadcast_to(times.reshape(len(times), -1), (len(times), len(ok)))
    if monitors.until is not None:
        pair = monitors.until, seen.crossing
        crossing = _followed(fly, inputs, times, [pair], ok, True)[1][0]
        stop = jnp.where(stop < NEVER, crossing.time[0, 0], stop)
        times = jnp.where(times > stop[None], stop[None], times)
    pairs = list(zip(monitors.each, seen.leasts, strict=True))
    saved, leasts = _followed(fly, inputs, times, pairs, ok, False)
    return LaneOutputs(saved, (status, Seen(tuple(leasts), stop, seen.crossing)))


def fly_watched(fly: Flight, inputs: LaneInputs) -> LaneOutputs:
    """`fly(inputs)` with monitors, differentiable twice in either mode."""
    watched = eqx.filter_custom_jvp(lambda inputs: fly(jax.lax.stop_gradient(inputs)))

    @watched.def_jvp
    def _(primals: tuple, tangents: tuple) -> tuple[LaneOutputs, LaneOutputs]:
        flown = watched(*primals)
        fixed = jax.lax.stop_gradient(flown)
        return flown, eqx.filter_jvp(lambda x: _as_function_of(fly, x, fixed), primals, tangents)[1]

    return watched(inputs)
