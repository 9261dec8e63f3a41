"""The inequalities of a constrained plan, each as the optimiser models it and as it is flown.

Margins are in metres, and negative where an inequality is broken. They come in groups, such as one
for each craft. The model samples each group at many times, and a flight gives its true least.
"""

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._cache import cached_filter_jit
from .._core import Boxed, Field, Scalar, Status, StatusItem, Vector3, any_failure, safe_norm
from ..maneuvers import Burns, Impulses
from ..safety import Cone, KeepOut, pairwise_approach
from ..safety._internal import (
    Span,
    firing_in_failures,
    least_margin,
    nearest_shares,
    propagate_with_approach,
    stretch_of,
)
from ._barrier import margins_of
from ._constraints import Hold, PassiveSafety, PathConstraint, time_after
from ._flown import Flight, Setting
from ._path import Path, map_craft

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar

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

    @abc.abstractmethod
    def flown(self, setting: Setting, flight: Flight, paths: Path) -> Least:
        """In the truth model, between saved points too."""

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
    """A function of the time and the first `components` of `rtn`, over a stretch of time."""

    start: AbstractVar[Field]
    end: AbstractVar[Field]
    components: ClassVar[int] = 3

    @abc.abstractmethod
    def margin(self, t: Scalar, state: Float[Array, " components"]) -> Scalar: ...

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
        samples = self._rows_at(path, self._sample_times(path.tables.grid, path.shifts))
        return jnp.concatenate([samples, self._corner_rows(path)], axis=1)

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

    def flown(self, setting: Setting, flight: Flight, paths: Path) -> Least:
        return _least_along(self, flight)


@cached_filter_jit
def _least_along(corridor: Corridor, flight: Flight) -> Least:
    states = flight.on_nodes[..., : corridor.components]
    found = least_margin(corridor.margin, states, flight.nodes, corridor.start, corridor.end)
    return Least(*found, Status.successful)


class NearPoint(Corridor):
    hold: Hold
    start: Field
    end: Field

    def margin(self, t: Scalar, state: Float[Array, " components"]) -> Scalar:
        return self.hold.radius - safe_norm(self.offset(state))

    def offset(self, state: Float[Array, " components"]) -> Float[Array, " entries"]:
        return state - self.hold.position


class InsideCone(Corridor):
    cone: Cone
    start: Field
    end: Field
    slots: ClassVar[int] = 8

    def margin(self, t: Scalar, state: Float[Array, " components"]) -> Scalar:
        return self.cone.margin(state)

    def offset(self, state: Float[Array, " components"]) -> Float[Array, " entries"]:
        return jnp.cross(self.cone.axis, state) * jnp.cos(self.cone.half_angle)

    @property
    def detour(self) -> Any:
        return self.cone.within


class UserMargin(Corridor):
    function: Boxed
    start: Field
    end: Field
    scale: Any = 1.0
    shortfall: Any = 0.0
    components: ClassVar[int] = 6

    def margin(self, t: Scalar, state: Float[Array, " components"]) -> Scalar:
        return self.scale * self.function.unbox()(t, state)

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
        values, slopes = jax.vmap(jax.vmap(jax.value_and_grad(self.function.unbox(), 1)))(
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
    zone: KeepOut
    start: Field
    end: Field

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

    def margin(self, t: Scalar, state: Float[Array, " components"]) -> Scalar:
        return self.from_clearance(safe_norm(self.in_zone_scale(state)))

    def _firing(self, plan: Impulses | Burns) -> Any:
        return None

    def _own_rows(self, path: Path) -> Rows:
        firing = self._firing(path.plan)
        points = jax.vmap(jax.vmap(self.in_zone_scale))(path.on_grid(3, firing))
        spans = self.from_clearance(safe_norm(jax.vmap(nearest_on_chords)(points)[0]))
        spans = jnp.where(self.applies(path.tables.grid[1:])[None], spans, AMPLE)
        return jnp.concatenate([spans[..., None], self._corner_rows(path, firing)], axis=1)

    def focus(self, paths: Path) -> Float[Array, "craft times"]:
        return jnp.zeros_like(paths.shifts)

    def relaxed(self) -> "OutsideZone":
        return OutsideZone(self.zone, self.start, self.end)


class OutsideZoneAdrift(OutsideZone):
    """A group for the plan, and one for each of its free drifts."""

    def _firing(self, plan: Impulses | Burns) -> Any:
        times = jax.lax.stop_gradient(plan.start_times)
        return jnp.concatenate([jnp.ones((1, len(times))), firing_in_failures(times)])

    def flown(self, setting: Setting, flight: Flight, paths: Path) -> Least:
        span = Span(setting.chief, self.end, setting.panels, self.end)
        chiefs, deputies = _failure_lanes(self, setting, paths.plan)
        found, _ = propagate_with_approach(
            chiefs, deputies, setting.forces, setting.options, None, self.zone, span
        )
        return Least(self.from_clearance(found.clearance), found.time, any_failure(found.status))


@cached_filter_jit
def _failure_lanes(zone: OutsideZoneAdrift, setting: Setting, plans: Impulses | Burns) -> Any:
    failures = jax.vmap(lambda plan: jax.vmap(plan.scale)(zone._firing(plan)))(plans)
    copies = failures.start_times.shape[1]
    return setting.lanes(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), failures), copies)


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
            panels=setting.panels,
            throw=False,
            **setting.options.as_keywords(),
        )
        pairs = np.triu_indices(len(setting.deputies), 1)
        return Least(found.distance[pairs] - self.distance, found.time[pairs], found.status)


def as_inequality(
    constraint: Hold | KeepOut | Cone | PassiveSafety | PathConstraint, duration: Field
) -> AbstractInequality:
    zero: Any = np.zeros(())
    match constraint:
        case Hold():
            return NearPoint(
                constraint, constraint.start, time_after(constraint.start, constraint.duration)
            )
        case KeepOut():
            return OutsideZone(constraint, zero, duration)
        case PassiveSafety():
            return OutsideZoneAdrift(
                constraint.keep_out, zero, time_after(duration, constraint.coast)
            )
    end = duration if constraint.end is None else constraint.end
    if isinstance(constraint, Cone):
        return InsideCone(constraint, constraint.start, end)
    return UserMargin(Boxed(constraint.margin), constraint.start, end)
