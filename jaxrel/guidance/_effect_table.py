"""B(t) over all the allowed time, as a quartic in time on each cell, for thrust that lasts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core import Matrix6, by_components, materialize, one_kernel
from ._linear import LinearProblem, Times
from ._primer_grid import PerCell, combine_rows, empty_grid, whitener_of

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

    def times(self, positions: Array, cells: Array) -> Array:
        return self.starts[cells] + (positions + 1) / 2 * self.widths[cells]

    def durations(self, mesh: Mesh) -> PerElement:
        return (mesh.high - mesh.low) / 2 * self.widths[mesh.cells]

    def means(self, mesh: Mesh) -> Float[Array, "6 3 elements"]:
        """The effect of a unit delta-v that is spread evenly over each element."""
        powers, total = self.powers[..., mesh.cells], jnp.ones_like(mesh.low)
        mean = powers[0]
        for degree in range(1, 5):
            total = total * mesh.high + mesh.low**degree
            mean += powers[degree] * (total / (degree + 1))[None, None]
        return mean

    def integrals(self, times: Times) -> Float[Array, "6 3 burns"]:
        """The effect of a unit acceleration through all the allowed time up to each of these."""
        whole = (self.powers[0] + self.powers[2] / 3 + self.powers[4] / 5) * self.widths[None, None]
        before = jnp.cumsum(whole, axis=-1) - whole
        # Rounding must not put the start of an interval in the last cell of the one before.
        opens = jnp.where(self.widths > 0, self.starts - 1e-7, jnp.inf)
        opens = jax.lax.cummin(opens, reverse=True)
        cells = jnp.maximum(jnp.searchsorted(opens, times, side="right") - 1, 0)
        since, widths = times - self.starts[cells], self.widths[cells]
        reached = 2 * since / jnp.where(widths > 0, widths, 1.0) - 1
        part = self.means(Mesh(cells, -jnp.ones_like(times), reached))
        return before[..., cells] + part * since[None, None]

    def _node_times(self, positions: np.ndarray) -> Float[Array, "nodes cells"]:
        return self.starts[None] + (positions[:, None] + 1) / 2 * self.widths[None]

    def _fit(self, effects: Float[Array, "6 3 5 cells"]) -> "EffectTable":
        whitened = jnp.moveaxis(combine_rows(self.whitener, effects), 2, 0)
        return self._replace(powers=combine_rows(_TO_POWERS, whitened))

    def differentiable(self, linear: LinearProblem) -> "EffectTable":
        """The same cells, with effects that follow the problem."""
        effects = linear.effects(self._node_times(_NODES).reshape(-1))
        effects = jnp.moveaxis(effects, 0, -1).reshape(6, 3, len(_NODES), -1)
        return self._fit(effects * (self.widths > 0)[None, None, None])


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
    table = EffectTable(starts, widths, jnp.eye(6), jnp.zeros((5, 6, 3, len(starts))))
    effects = one_kernel(_effects)(linear, table)
    return table._replace(whitener=whitener_of(linear, effects))._fit(effects)
