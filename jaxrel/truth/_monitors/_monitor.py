"""Monitors: each watches every step of a pair's flight, and keeps the least of a margin.

They keep a few numbers and no path, and see no tangent: `_envelope` gives their derivatives.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core import Field, materialize
from ...orbits._internal import dot
from .._engine._batching import Mask, anywhere, only_if, pick_lanes
from .._engine._fleet import NEVER
from .._forces._terms import PerLane
from ._least import Function, Lowest, first_crossing, least_within
from ._piece import Motion, Piece

States = Float[Array, "6 *points"]


class Least(NamedTuple):
    """Where each of a monitor's margins was least. One that never applied is infinite."""

    margin: Float[Array, "margins *lanes"]
    time: Float[Array, "margins *lanes"]
    motion: Float[Array, "2 9 margins *lanes"]
    error: Float[Array, "margins *lanes"]  # of the interpolated offset, m
    width: Float[Array, "margins *lanes"]  # as in `Lowest`
    is_before: Bool[Array, "margins *lanes"]  # whatever happens at that time


class Stretch(NamedTuple):
    """The part of a piece that is flown."""

    start: PerLane
    end: PerLane
    wanted: Mask
    leg_end: PerLane
    corner: Any  # when the latest burn started or stopped
    horizon: PerLane  # when the flight ends

    def within(self, monitor: "AbstractMonitor") -> "Stretch":
        """Both sides of an impulse count, but at the monitor's start only the state after it."""
        start, end = jnp.maximum(self.start, monitor.start), jnp.minimum(self.end, monitor.end)
        wanted = self.wanted & (start <= end) & (start < self.leg_end)
        horizon = jnp.minimum(self.horizon, monitor.end)
        return materialize(Stretch(start, end, wanted, self.leg_end, self.corner, horizon))


class AbstractMonitor(eqx.Module):
    """It searches all times from its `start` to its `end`, for one margin."""

    start: Field | np.ndarray
    end: Field | np.ndarray

    @abc.abstractmethod
    def margins(self, t: Array, chief: States, offset: States) -> Float[Array, "margins *points"]:
        """`offset` is the deputy's inertial state less the chief's."""

    def _along(self, piece: Piece) -> Function:
        return lambda t: self.margins(t, *piece.at(t))[0]

    def begin(self, zero: PerLane) -> Least:
        states = jnp.zeros((6, len(zero)))
        zeros = jnp.zeros(jax.eval_shape(self.margins, zero, states, states).shape)
        motion = jnp.zeros((2, 9, *zeros.shape))
        return Least(zeros + np.inf, zeros, motion, zeros, zeros, zeros > 0)

    def watch(
        self, least: Least, piece: Piece, stretch: Stretch, longest: Any, latest: Any
    ) -> Least:
        before = Lowest(least.margin[0], least.time[0], least.width[0])
        found = least_within(self._along(piece), *stretch[:3], before, longest)
        is_new = (found.time != before.time) | (found.value != before.value)
        return _noting(least, found, is_new & ~jnp.isnan(before.value), piece, stretch)


def _noting(least: Least, found: Lowest, is_new: Mask, piece: Piece, stretch: Stretch) -> Least:
    def note(least: Least) -> Least:
        motion, is_before = piece.motion(found.time), found.time == stretch.leg_end
        new = Least(found.value, found.time, motion, piece.error, found.width, is_before)
        return pick_lanes(is_new, jax.tree.map(lambda leaf: leaf[..., None, :], new), least)

    return only_if(anywhere(is_new), note, least)


class AbstractSlowMonitor(AbstractMonitor):
    """For costly margins that only burns change quickly, such as those of mean elements.

    It looks at its two ends, on both sides of each corner, and at every multiple of `spacing`.
    """

    spacing: Field

    def watch(
        self, least: Least, piece: Piece, stretch: Stretch, longest: Any, latest: Any
    ) -> Least:
        start, end, wanted, _, corner, horizon = stretch

        def from_multiple(count: PerLane) -> PerLane:
            return jnp.minimum(count * self.spacing, horizon)

        def look(carry: tuple[PerLane, Mask, Least]) -> tuple[PerLane, Mask, Least]:
            t, is_before, least = carry
            motion = materialize(pick_lanes(is_before, latest, piece.motion(t)))
            margins = materialize(self.margins(t, motion[0, :6], motion[1, :6]))
            is_lower = (wanted & (t <= end))[None] & ((margins < least.margin) | jnp.isnan(margins))
            others = t, motion, piece.error, 0 * t, is_before | (t == stretch.leg_end)
            now = Least(margins, *(leaf[..., None, :] for leaf in others))
            least = Least(
                *(
                    jnp.where(*jnp.broadcast_arrays(is_lower, *x))
                    for x in zip(now, least, strict=True)
                )
            )
            following = from_multiple(jnp.floor(t / self.spacing + 1e-9) + 1)
            following = jnp.where(t < horizon, following, NEVER)
            return jnp.where(is_before, t, following), jnp.zeros_like(is_before), least

        is_corner = (start == corner) & (start > self.start)
        first = from_multiple(jnp.ceil(start / self.spacing))
        first = jnp.where(is_corner | (start == self.start), start, first)
        has_before = is_corner & (dot(latest[0, :3], latest[0, :3]) > 0)
        return jax.lax.while_loop(
            lambda carry: anywhere(wanted & (carry[0] <= end)), look, (first, has_before, least)
        )[2]


class Seen(NamedTuple):
    """What the monitors of a flight have kept."""

    leasts: dict[str, Least]
    stop: PerLane  # where the flight ends early, or `NEVER`
    crossing: Least | None
    latest: Motion | None  # at the end of the last piece, if a slow monitor needs that


class Monitors(NamedTuple):
    """The flight stops where the margin of `until` first turns negative."""

    each: dict[str, AbstractMonitor]
    until: AbstractMonitor | None = None
    longest: Any = np.asarray(NEVER)  # of a search's windows, s

    def begin(self, zero: PerLane) -> Seen:
        leasts = {name: monitor.begin(zero) for name, monitor in self.each.items()}
        is_slow = any(isinstance(each, AbstractSlowMonitor) for each in self.each.values())
        latest = jnp.zeros((2, 9, len(zero))) if is_slow else None
        return Seen(leasts, zero + NEVER, self.until and self.until.begin(zero), latest)

    def watch(self, seen: Seen, piece: Piece, stretch: Stretch) -> Seen:
        _, stop, crossing, latest = seen
        if self.until is not None and crossing is not None:
            start, end, wanted, *_ = stretch.within(self.until)
            margin = self.until._along(piece)
            time, stops = first_crossing(margin, start, end, wanted & (stop == NEVER), self.longest)
            found = Lowest(0 * time, time, 1.0 * (time > start))
            crossing = _noting(crossing, found, stops, piece, stretch)
            stop = jnp.where(stops, time, stop)
            end, horizon = jnp.minimum(stretch.end, stop), jnp.minimum(stretch.horizon, stop)
            stretch = stretch._replace(end=end, horizon=horizon)
        leasts = {
            name: each.watch(seen.leasts[name], piece, stretch.within(each), self.longest, latest)
            for name, each in self.each.items()
        }
        if latest is not None:
            is_flown = stretch.wanted & (stretch.start < stretch.leg_end)
            latest = pick_lanes(is_flown, piece.motion(stretch.end), latest)
        return Seen(leasts, stop, crossing, latest)
