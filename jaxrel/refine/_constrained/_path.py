"""A quick model of a deputy's whole path: linear in its burns, about one flight of the truth model.

A change of state is expressed by its effect on the final modified elements, so the changes that
burns make simply add up. What the linear model leaves out is taken from the flight.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import Vector6
from ...guidance._internal import LinearProblem, rtn_from_final
from ...maneuvers import Burns, Impulses

Times = Float[Array, " samples"]
Firing = Float[Array, "cases burns"]

# Slopes are central differences over this share of the shortest span of the grid.
_DIFFERENCE_SHARE = 1e-3


def _locate(grid: Array, times: Times) -> tuple[Array, Times, Times]:
    """The span that holds each time, how far through it the time is, and the span's length."""
    span = jnp.searchsorted(grid, jax.lax.stop_gradient(times), "right", method="compare_all")
    span = jnp.clip(span - 1, 0, len(grid) - 2)
    length = jnp.maximum(grid[span + 1] - grid[span], 1e-300)
    return span, (times - grid[span]) / length, length


class Curve(NamedTuple):
    """A matrix that varies with time, as a cubic Hermite spline."""

    values: Float[Array, "times rows columns"]
    slopes: Float[Array, "times rows columns"]

    def at(self, grid: Array, times: Times) -> Float[Array, "samples rows columns"]:
        span, share, length = _locate(grid, times)
        x, length = share[:, None, None], length[:, None, None]
        first, rise = self.values[span], self.values[span + 1] - self.values[span]
        bend = (1 - x) * (length * self.slopes[span] - rise)
        bend -= x * (length * self.slopes[span + 1] - rise)
        return first + x * (rise + (1 - x) * bend)


class Tables(NamedTuple):
    """The linear model on a grid of times. All deputies of a chief share it."""

    grid: Float[Array, " times"]
    to_rtn: Curve  # what a change does to `rtn`
    impulse: Curve  # the change that a unit delta-v makes
    thrust: Curve  # the change that a unit acceleration has made since t = 0


def tabulate(linear: LinearProblem, grid: Float[Array, " times"]) -> Tables:
    lengths = jnp.diff(grid)[:, None, None]
    step = jnp.maximum(_DIFFERENCE_SHARE * lengths.min(), 1e-6)
    times = grid[None] + step * np.array([[0.0], [-1.0], [1.0]])
    maps = jax.vmap(rtn_from_final, (None, 0))(linear, times.reshape(-1)).reshape(3, -1, 6, 6)
    # Taken from the inverse, an impulse leaves the model's position exactly where it was.
    maps, impulse = (
        Curve(each[0], (each[2] - each[1]) / (2 * step))
        for each in (maps, jnp.linalg.inv(maps)[..., 3:])
    )
    areas = lengths * (impulse.values[:-1] + impulse.values[1:]) / 2
    areas -= lengths**2 * jnp.diff(impulse.slopes, axis=0) / 12
    integrals = jnp.cumsum(jnp.concatenate([jnp.zeros((1, 6, 3)), areas]), axis=0)
    return Tables(grid, maps, impulse, Curve(integrals, impulse.values))


def _apply(matrices: Array, vectors: Array) -> Array:
    """(S, I, J) on (..., S, J)."""
    matrices = matrices.reshape((1,) * (vectors.ndim - 2) + matrices.shape)
    return jnp.sum(matrices * vectors[..., None, :], axis=-1)


def _sum_over_burns(counts: Array, terms: Array, firing: Firing) -> Array:
    """(cases, samples, J), from which burns count at each sample and a (burns, J) term of each."""
    return jnp.einsum("sk,ckj->csj", counts.astype(float), firing[..., None] * terms[None])


class Path(NamedTuple):
    """One deputy's path. For several, all but the tables have a leading axis."""

    tables: Tables
    coasting: Vector6  # the final modified elements with no burn
    residuals: Float[Array, "times 6"]  # a flight's `rtn` on the grid, less the linear model's
    shifts: Float[Array, " times"]  # of an inequality's samples, as shares of their spacing
    plan: Impulses | Burns

    def changes(
        self, times: Times | None, firing: Firing | None = None, after: Any = True
    ) -> Array:
        """(cases, samples, 6): the final modified elements, if no burn fired after each time.

        With no `times`, on the grid. `after` says whether an impulse at that very time counts.
        """
        tables, plan = self.tables, self.plan
        firing = jnp.ones((1, plan.start_times.size)) if firing is None else firing
        at = (tables.grid if times is None else times)[:, None]
        if isinstance(plan, Impulses):
            fired = jnp.where(after, plan.times[None] <= at, plan.times[None] < at)
            each = _apply(tables.impulse.at(tables.grid, plan.times), plan.delta_vs)
            return self.coasting[None, None] + _sum_over_burns(fired, each, firing)

        # A finite burn is a thrust that starts and never stops, and its opposite from cut-off.
        edges = plan._event_times()
        thrusts = jnp.concatenate([plan.accelerations, -plan.accelerations])
        so_far = _apply(tables.thrust.at(tables.grid, edges), thrusts)
        terms = jnp.concatenate([thrusts, so_far], axis=1)
        totals = _sum_over_burns(edges[None] <= at, terms, jnp.tile(firing, (1, 2)))
        now = tables.thrust.values if times is None else tables.thrust.at(tables.grid, times)
        return self.coasting[None, None] + _apply(now, totals[..., :3]) - totals[..., 3:]

    def on_grid(self, components: int = 6, firing: Firing | None = None) -> Array:
        """(cases, times, components) of `rtn`."""
        maps = self.tables.to_rtn.values[:, :components]
        return _apply(maps, self.changes(None, firing)) + self.residuals[None, :, :components]

    def at(
        self, times: Times, components: int = 6, firing: Firing | None = None, after: Any = True
    ) -> Array:
        """(cases, samples, components) of `rtn`."""
        grid, residuals = self.tables.grid, self.residuals[:, :components]
        span, share, _ = _locate(grid, times)
        residuals = residuals[span] + share[:, None] * (residuals[span + 1] - residuals[span])
        maps = Curve(*(each[:, :components] for each in self.tables.to_rtn)).at(grid, times)
        return _apply(maps, self.changes(times, firing, after)) + residuals[None]

    def anchor(self, flown: Float[Array, "times 6"]) -> "Path":
        """The model that gives this `rtn` on the grid, for this plan."""
        return self._replace(residuals=self.residuals + flown - self.on_grid()[0])


def map_craft(function: Callable[..., Any], paths: Path, *arguments: Any) -> Any:
    """Apply a function to each deputy's path, and to its row of each further argument."""
    own = paths._replace(tables=None)
    return jax.vmap(lambda path, *rows: function(path._replace(tables=paths.tables), *rows))(
        own, *arguments
    )
