"""The inequalities of a constrained plan, each as the optimiser models it and as it is flown.

Margins are in metres, and negative where an inequality is broken. They come in groups, such as one
for each craft. The model samples each group at many times, and a flight gives its true least.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._cache import cached_filter_jit
from ..._core import (
    Boxed,
    Field,
    Scalar,
    Status,
    StatusItem,
    Vector3,
    any_failure,
    nan_unless,
    safe_norm,
    succeeded,
)
from ...maneuvers import Burns, Impulses
from ...safety import AbstractRegion, Cone, KeepOut, pairwise_approach
from ...safety._internal import (
    Hold,
    RegionMonitor,
    firing_in_failures,
    nearest_shares,
    span_of,
    stretch_of,
    time_after,
)
from ...truth._internal import Monitors, fly
from ._barrier import margins_of
from ._constraints import PassiveSafety
from ._flown import Flight, Setting
from ._path import Path, map_craft

Margins = Float[Array, "groups samples"]
Rows = Float[Array, "groups samples width"]
# Metres. The margin of a sample at which an inequality does not apply.
AMPLE = 1e9
# A design choice. The optimiser watches this many of the nearest encounters for each craft.
_ENCOUNTERS = 96
# A sample looks for a least margin at this many times around it.
_SHIFTS = np.linspace(-0.5, 0.5, 16, endpoint=False)


class Least(NamedTuple):
    margin: Float[Array, " groups"]
    time: Float[Array, " groups"]
    status: StatusItem


class AbstractInequality(eqx.Module):
    # How many slots are added to a plan for its sake.
    slots: ClassVar[int] = 4

    @abc.abstractmethod
    def rows(self, paths: Path) -> Rows:
        """As `_barrier.margins_of` reads them."""

    def margins(self, paths: Path) -> Margins:
        return margins_of(self.rows(paths))

    @property
    def monitor(self) -> RegionMonitor | None:
        """What is to watch the plans' own flight for it."""
        return None

    @abc.abstractmethod
    def flown(self, setting: Setting, flight: Flight, paths: Path) -> Least:
        """In the truth model, between saved points too. The `flight` has what its monitor found."""

    def flown_at_start(self, setting: Setting, flight: Flight, paths: Path) -> Least:
        """For the plan as given, of which the search uses only the status."""
        return self.flown(setting, flight, paths)

    @property
    @abc.abstractmethod
    def until(self) -> Field: ...

    @property
    def detour(self) -> Any:
        """How far apart its local optima lie, m. `None` if it is convex."""
        return None

    @property
    def metres(self) -> Any:
        """Per unit of the margin that the user is shown."""
        return 1.0

    def slack(self, tolerance: Scalar) -> Scalar:
        """The margin to aim for."""
        return tolerance

    def relaxed(self) -> "AbstractInequality":
        """What is left of it on a grid of burn times, where single burns have no meaning."""
        return self

    def calibrated(self, paths: Path) -> "AbstractInequality":
        return self

    def focus(self, paths: Path) -> Float[Array, "craft times"]:
        """The shifts that put its samples where these paths come nearest to breaking it."""
        return jnp.zeros_like(paths.shifts)


class Corridor(AbstractInequality):
    """A region over a stretch of time, which reads the first `components` of `rtn`.

    If it `is_passive`, it has a group for the plan, and one for each of its free drifts.
    """

    boxed: Boxed
    start: Any
    end: Any
    is_passive: bool = eqx.field(static=True, default=False, kw_only=True)
    components: ClassVar[int] = 3

    @property
    def region(self) -> Any:
        return self.boxed.unbox()

    def margin(self, t: Scalar, state: Float[Array, " components"]) -> Scalar:
        return self.metres * self.region.margin(t, jnp.pad(state, (0, 6 - self.components)))

    def _firing(self, plan: Impulses | Burns) -> Any:
        times = jax.lax.stop_gradient(plan.start_times)
        drifts = jnp.concatenate([jnp.ones((1, len(times))), firing_in_failures(times)])
        return drifts if self.is_passive else None

    def relaxed(self) -> "Corridor":
        return dataclasses.replace(self, is_passive=False)

    @property
    def until(self) -> Field:
        return self.end

    def offset(self, state: Float[Array, " components"]) -> Float[Array, " entries"]:
        """A vector whose length is taken from the margin, if it is convex for that reason."""
        return jnp.zeros(0)

    def _row(self, t: Scalar, state: Float[Array, " components"]) -> Float[Array, " width"]:
        offset = self.offset(state)
        return jnp.append(self.margin(t, state) + safe_norm(offset), offset)

    def applies(self, times: Array) -> Array:
        return (times >= self.start) & (times <= self.end)

    def _sample_times(self, grid: Array, shifts: Any) -> Array:
        """As many as the grid has, and spaced like them, from the start to the end."""
        counts = jnp.arange(len(grid), dtype=float)
        first, last = jnp.interp(jnp.stack([self.start, self.end]), grid, counts)
        places = (
            first
            + (last - first) * (counts.reshape(-1, *[1] * (shifts.ndim - 1)) + shifts) / counts[-1]
        )
        return jax.lax.stop_gradient(jnp.interp(places, counts, grid))

    def _rows_at(self, path: Path, times: Array, firing: Any = None, after: Any = True) -> Rows:
        times = jnp.where(times <= self.start, self.start, times)
        times = jnp.where(times >= self.end, self.end, times)
        states = path.at(times, self.components, firing, (after | (times <= self.start))[:, None])
        return jax.vmap(jax.vmap(self._row), (None, 0))(times, states)

    def _corner_rows(self, path: Path, firing: Any = None) -> Rows:
        """At the ends of the stretch, and at the corners that burns make."""
        corners = path.plan._event_times()
        times = jnp.concatenate([jnp.stack([self.start, self.end]), corners])
        after = np.ones(len(times), bool)
        if self.components > 3:
            times, after = jnp.concatenate([times, corners]), np.pad(after, (0, len(corners)))
        return self._rows_at(path, times, firing, after)

    def _own_rows(self, path: Path) -> Rows:
        firing = self._firing(path.plan)
        samples = self._rows_at(path, self._sample_times(path.tables.grid, path.shifts), firing)
        return jnp.concatenate([samples, self._corner_rows(path, firing)], axis=1)

    def focus(self, paths: Path) -> Float[Array, "craft times"]:
        def of_craft(path: Path) -> Array:
            times = self._sample_times(path.tables.grid, _SHIFTS[None])
            margins = margins_of(self._rows_at(path, times.reshape(-1)))[0]
            beside = jnp.pad(margins, 1, mode="edge")
            is_dip = (margins < beside[:-2]) & (margins < beside[2:])
            dips = jnp.where(is_dip, margins, np.inf).reshape(times.shape)
            lowest = jnp.asarray(_SHIFTS)[jnp.argmin(dips, axis=1)]
            return jnp.where(is_dip.reshape(times.shape).any(axis=1), lowest, 0.0)

        return map_craft(of_craft, paths)

    def rows(self, paths: Path) -> Rows:
        each = map_craft(self._own_rows, paths)
        return each.reshape(-1, *each.shape[2:])

    @property
    def monitor(self) -> RegionMonitor | None:
        return None if self.is_passive else RegionMonitor(self.start, self.end, self.boxed)

    def flown(self, setting: Setting, flight: Flight, paths: Path) -> Least:
        found, status = flight.extremes, Status.successful
        if self.is_passive:
            monitors = Monitors({"drifts": RegionMonitor(self.start, self.end, self.boxed)})
            chiefs, deputies = _failure_lanes(self, setting, paths.plan)
            how = setting.forces, setting.options, None, monitors
            drifts: Any = fly(chiefs, deputies, self.end[None], *how)
            found, status = drifts.extremes["drifts"], drifts.status
        return _least_of(self, found, status)


@cached_filter_jit
def _failure_lanes(corridor: Corridor, setting: Setting, plans: Impulses | Burns) -> Any:
    failures = jax.vmap(lambda plan: jax.vmap(plan.scale)(corridor._firing(plan)))(plans)
    copies = failures.start_times.shape[1]
    return setting.lanes(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), failures), copies)


@cached_filter_jit
def _least_of(corridor: Corridor, found: Any, status: StatusItem) -> Least:
    margins = corridor.metres * corridor.region._from_searched(found.margin[:, 0])
    return Least(nan_unless(succeeded(status), margins), found.time[:, 0], any_failure(status))


class NearPoint(Corridor):
    def offset(self, state: Float[Array, " components"]) -> Float[Array, " entries"]:
        return state - self.region.position


class InsideCone(Corridor):
    slots: ClassVar[int] = 8

    def offset(self, state: Float[Array, " components"]) -> Float[Array, " entries"]:
        return jnp.cross(self.region.axis, state) * jnp.cos(self.region.half_angle)

    @property
    def detour(self) -> Any:
        return self.region.within


class UserMargin(Corridor):
    scale: Any = 1.0
    shortfall: Any = 0.0
    components: ClassVar[int] = 6

    @property
    def detour(self) -> Any:
        return self.shortfall

    @property
    def metres(self) -> Any:
        return self.scale

    def calibrated(self, paths: Path) -> "UserMargin":
        """Scaled so that a metre of position, or a metre a radian of velocity, changes it by 1."""
        grid, states = paths.tables.grid, map_craft(lambda path: path.on_grid()[0], paths)
        times = jnp.broadcast_to(jnp.clip(grid, self.start, self.end), states.shape[:2])
        values, slopes = jax.vmap(jax.vmap(jax.value_and_grad(self.region.margin, 1)))(
            times, states
        )
        sizes = jnp.linalg.norm(paths.tables.to_rtn.values[-1].reshape(2, -1), axis=1)
        lengths = safe_norm(slopes * jnp.repeat(sizes / sizes[0], 3)[None, None])
        # A function that flattens with distance matters only where it is low.
        counts = self.applies(times) & (lengths > 0) & jnp.isfinite(lengths)
        lowest = jnp.argmin(jnp.where(counts, values, np.inf))
        is_low = counts & (values <= jnp.maximum(values.reshape(-1)[lowest], 0.0))
        scale = jnp.where(counts.any(), 1 / jnp.where(is_low, lengths, 1e-300).max(), 1.0)
        shortfall = scale * jnp.maximum(-jnp.where(counts, values, 0.0).min(), 0.0)
        scale, shortfall = jax.lax.stop_gradient((scale, shortfall))
        return dataclasses.replace(self, scale=scale, shortfall=shortfall)


def nearest_on_chords(
    points: Float[Array, "times 3"],
) -> tuple[Float[Array, "spans 3"], Float[Array, " spans"]]:
    """The point of each span that is nearest to the origin, and how far along the span it is.

    A fast pass could otherwise cross a zone between two samples.
    """
    chords = jnp.diff(points, axis=0)
    shares = jax.lax.stop_gradient(nearest_shares(points[:-1], chords))
    return points[:-1] + shares[:, None] * chords, shares


class OutsideZone(Corridor):
    @property
    def zone(self) -> KeepOut:
        return self.region

    @property
    def least_size(self) -> Scalar:
        return jax.lax.stop_gradient(jnp.min(self.zone.size))

    @property
    def detour(self) -> Any:
        sizes = jnp.broadcast_to(self.zone.size, 3)
        return jnp.nanmedian(jnp.where(jnp.isfinite(sizes), sizes, np.nan))

    def in_zone_scale(self, position: Vector3) -> Vector3:
        scale, centre = stretch_of(self.zone)
        return (position - centre) * scale

    def from_clearance(self, clearance: Any) -> Array:
        return (clearance - 1) * self.least_size

    def _own_rows(self, path: Path) -> Rows:
        firing = self._firing(path.plan)
        points = jax.vmap(jax.vmap(self.in_zone_scale))(path.on_grid(3, firing))
        spans = self.from_clearance(safe_norm(jax.vmap(nearest_on_chords)(points)[0]))
        spans = jnp.where(self.applies(path.tables.grid[1:])[None], spans, AMPLE)
        return jnp.concatenate([spans[..., None], self._corner_rows(path, firing)], axis=1)

    def focus(self, paths: Path) -> Float[Array, "craft times"]:
        return jnp.zeros_like(paths.shifts)


def _positions(paths: Path) -> Float[Array, "craft times 3"]:
    return map_craft(lambda path: path.on_grid(3)[0], paths)


class Encounters(NamedTuple):
    """Spans of the grid in which two craft must keep a distance."""

    pairs: Int[Array, "encounters 2"]
    spans: Int[Array, " encounters"]
    distances: Float[Array, " encounters"]

    def margins(self, first: Path, second: Path) -> Float[Array, " encounters"]:
        """With the first craft of each pair on one set of paths, and the second on another."""
        ends = self.spans[:, None] + np.array([[0, 1]])
        offsets = _positions(first)[self.pairs[:, :1], ends]
        offsets -= _positions(second)[self.pairs[:, 1:], ends]
        return safe_norm(jax.vmap(nearest_on_chords)(offsets)[0][:, 0]) - self.distances


class Apart(AbstractInequality):
    """A group for each pair of craft, in the order of `np.triu_indices`."""

    distance: Field
    end: Field

    @property
    def until(self) -> Field:
        return self.end

    @property
    def detour(self) -> Any:
        return self.distance

    def rows(self, paths: Path) -> Rows:
        positions = _positions(paths)
        first, second = np.triu_indices(len(positions), 1)
        spans = safe_norm(jax.vmap(nearest_on_chords)(positions[first] - positions[second])[0])
        applies = paths.tables.grid[None, :-1] < self.end
        return jnp.where(applies, spans - self.distance, AMPLE)[..., None]

    def nearest(self, paths: Path, backoffs: Float[Array, " groups"]) -> Encounters:
        margins, craft = self.margins(paths) - backoffs[:, None], len(paths.coasting)
        count = craft * min(_ENCOUNTERS, margins.size // craft)
        least, places = jax.lax.top_k(-margins.reshape(-1).astype(np.float32), count)
        groups, spans = jnp.divmod(places, margins.shape[1])
        distances = jnp.where(-least > AMPLE / 2, -AMPLE, self.distance + backoffs[groups])
        return Encounters(jnp.column_stack(np.triu_indices(craft, 1))[groups], spans, distances)

    def flown(self, setting: Setting, flight: Flight, paths: Path) -> Least:
        found = pairwise_approach(
            *(setting.chief, setting.deputies, self.end, setting.forces),
            plan=paths.plan,
            throw=False,
            **setting.options.as_keywords(),
        )
        pairs = np.triu_indices(len(setting.deputies), 1)
        return Least(found.distance[pairs] - self.distance, found.time[pairs], found.status)


def as_inequality(constraint: AbstractRegion | PassiveSafety, duration: Field) -> Corridor:
    is_passive = isinstance(constraint, PassiveSafety)
    region = constraint.keep_out if is_passive else constraint
    horizon = time_after(duration, constraint.coast) if is_passive else duration
    kinds = (Hold, NearPoint), (KeepOut, OutsideZone), (Cone, InsideCone)
    kind = next((kind for each, kind in kinds if isinstance(region, each)), UserMargin)
    return kind(Boxed(region), *span_of(region, horizon, horizon), is_passive=is_passive)
