"""B(t) over all the allowed time, as a quartic in time on each cell, for thrust that lasts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core import Matrix6, by_components, materialize, one_kernel
from .._impulsive._primer_grid import PerCell, combine_rows, empty_grid, whitener_of
from .._impulsive._reductions import count_up_to, sums_before
from .._linear import LinearProblem, Times

# Chebyshev points, on a cell that runs from -1 to 1.
_NODES = -np.cos(np.pi * (np.arange(5) + 0.5) / 5)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))

PerElement = Float[Array, " elements"]


class Mesh(NamedTuple):
    """The allowed time in elements, in order. Each is the part of a cell from `low` to `high`."""

    cells: Int[Array, " elements"]
    low: PerElement
    high: PerElement

    @classmethod
    def between(cls, points: Float[Array, " points"]) -> "Mesh":
        """Cell k runs from k to k + 1, and every whole number must be among the rising points."""
        cells = jnp.minimum(jnp.floor(points[:-1]), points[-1] - 1)
        return cls(cells.astype(int), 2 * (points[:-1] - cells) - 1, 2 * (points[1:] - cells) - 1)


class EffectTable(NamedTuple):
    """Cells that are not needed come last, and have no width and no effect."""

    starts: PerCell
    widths: PerCell
    whitener: Matrix6
    powers: Float[Array, "5 6 3 cells"]  # of the position in a cell; whitened
    by_cell: Float[Array, "cells 6 18"]  # the same, and then the integral up to the cell
    openings: PerCell  # the start of the first cell from here on that has a width

    def times(self, positions: Array, cells: Array) -> Array:
        return self.starts[cells] + (positions + 1) / 2 * self.widths[cells]

    def durations(self, mesh: Mesh) -> PerElement:
        return (mesh.high - mesh.low) / 2 * self.widths[mesh.cells]

    def means(self, mesh: Mesh) -> Float[Array, "6 3 elements"]:
        """The effect of a unit delta-v that is spread evenly over each element."""
        weights, total = [jnp.ones_like(mesh.low)], jnp.ones_like(mesh.low)
        for degree in range(1, 5):
            total = total * mesh.high + mesh.low**degree
            weights.append(total / (degree + 1))
        return _combine(self.by_cell, mesh.cells, weights).T.reshape(6, 3, -1)

    def _locate(self, times: Times) -> tuple[Int[Array, " burns"], Times, Times]:
        """Each time's cell, the seconds since that began, and the position in it."""
        # Rounding must not put the start of an interval in the last cell of the one before.
        cells = jnp.maximum(count_up_to(self.openings - 1e-7, times) - 1, 0)
        since, widths = times - self.starts[cells], self.widths[cells]
        return materialize((cells, since, 2 * since / jnp.where(widths > 0, widths, 1.0) - 1))

    def integrals(
        self, times: Times
    ) -> tuple[Float[Array, "6 3 burns"], Float[Array, "6 3 burns"]]:
        """The effect of a unit acceleration in all the allowed time up to each, and its rate."""
        cells, since, x = self._locate(times)
        weights, total = [since], jnp.ones_like(x)
        for degree in range(1, 5):
            total = total * x + (-1) ** degree
            weights.append(since * total / (degree + 1))
        integrals = _combine(self.by_cell, cells, [*weights, jnp.ones_like(x)])
        rates = _combine(self.by_cell, cells, [x**degree for degree in range(5)])
        return integrals.T.reshape(6, 3, -1), rates.T.reshape(6, 3, -1)

    def _node_times(self, positions: np.ndarray) -> Float[Array, "nodes cells"]:
        return self.starts[None] + (positions[:, None] + 1) / 2 * self.widths[None]

    def _fit(self, effects: Float[Array, "6 3 5 cells"]) -> "EffectTable":
        whitened = jnp.moveaxis(combine_rows(self.whitener, effects), 2, 0)
        powers = combine_rows(_TO_POWERS, whitened)
        rows = materialize(powers.reshape(5, 18, -1).transpose(2, 0, 1))
        whole = (rows[:, 0] + rows[:, 2] / 3 + rows[:, 4] / 5) * self.widths[:, None]
        by_cell = jnp.concatenate([rows, sums_before(whole)[:-1, None]], axis=1)
        return self._replace(powers=powers, by_cell=by_cell)

    def differentiable(self, linear: LinearProblem) -> "EffectTable":
        """The same cells, with effects that follow the problem."""
        effects = linear.effects(self._node_times(_NODES).reshape(-1))
        effects = jnp.moveaxis(effects, 0, -1).reshape(6, 3, len(_NODES), -1)
        return self._fit(effects * (self.widths > 0)[None, None, None])


def _combine(by_cell: Array, cells: Array, weights: list[Array]) -> Float[Array, "items 18"]:
    rows = by_cell.at[cells].get(mode="promise_in_bounds", wrap_negative_indices=False)
    terms = (rows[:, k] * weight[:, None] for k, weight in enumerate(materialize(weights)))
    return materialize(jnp.asarray(sum(terms)))


def _effects(linear: LinearProblem, table: EffectTable) -> Float[Array, "6 3 5 cells"]:
    times = materialize(table._node_times(_NODES))
    flat = by_components(lambda t: linear.effects(t[None])[0], [times.reshape(-1)], last=True)
    effects = materialize(flat).reshape(6, 3, *times.shape)
    return jnp.where((table.widths > 0)[None, None, None], effects, 0.0)


def effect_table(linear: LinearProblem, max_orbits: int) -> EffectTable:
    """It carries no derivative."""
    grid = empty_grid(linear, max_orbits)
    starts, ends = grid.times(jnp.outer(jnp.array([-1.0, 1.0]), jnp.ones_like(grid.middles)))
    widths = jnp.where(grid.exist, ends - starts, 0.0)
    openings = jax.lax.cummin(jnp.where(widths > 0, starts, jnp.inf), reverse=True)
    blank = jnp.zeros((5, 6, 3, len(starts))), jnp.zeros((len(starts), 6, 18))
    table = EffectTable(starts, widths, jnp.eye(6), *blank, openings)
    effects = one_kernel(_effects)(linear, table)
    return one_kernel(table._replace(whitener=whitener_of(linear, effects))._fit)(effects)
