"""The primer vector p(t) = B(t)ᵀ y over all the allowed time, and its largest size.

Allowed time is cut into cells, equal in phase within each interval. In a cell ‖p‖² is the
quartic through five nodes, so its peak is found between nodes and not only at them.
"""

import functools
from types import EllipsisType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core import Matrix6, Scalar, Vector6, by_components, materialize, one_kernel, product
from .._linear import LinearProblem, Times
from .._phase import PhaseClock

_CELLS_PER_ORBIT = 20
# Chebyshev-Lobatto points. A cell runs from -1 to 1.
_NODES = -np.cos(np.pi * np.arange(5) / 4)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
# A quartic through those nodes errs as x (x² - 1) (x² - 1/2), which is largest near here.
_CHECKS = np.array([-0.37, 0.37])
_DENSE = np.linspace(-1, 1, 65)
# A direction is out of reach if its eigenvalue is below this share of the largest.
_UNREACHABLE = 1e-14

PerCell = Float[Array, " cells"]


class PrimerGrid(NamedTuple):
    """`whitener` maps the six elements to six on which burns have equal, uncorrelated effects."""

    clock: PhaseClock
    middles: PerCell
    half_widths: PerCell
    earliest: PerCell
    latest: PerCell
    exist: Bool[Array, " cells"]
    whitener: Matrix6
    effects: Float[Array, "6 3 5 cells"]  # whitened

    def times(self, positions: Array, index: Array | EllipsisType = ...) -> Array:
        """Of positions from -1 to 1 in the cells `index`, by default one in each cell."""
        with jax.numpy_rank_promotion("allow"):
            phases = self.middles[index] + positions * self.half_widths[index]
            times = self.clock.times(phases.reshape(-1)).reshape(phases.shape)
            # A burn on an edge must be exactly on it, to follow that edge when differentiated.
            earliest, latest = self.earliest[index], self.latest[index]
            rounding = 1e-9 / self.clock.rate
            return jnp.where(
                times < earliest + rounding,
                earliest,
                jnp.where(times > latest - rounding, latest, times),
            )

    def node_times(self) -> Float[Array, "5 cells"]:
        return self.times(_in_every_cell(_NODES, len(self.middles)))

    def squared_primer(self, y: Vector6) -> Float[Array, "5 cells"]:
        return _squared_primer(self.effects, y)

    def peak_time(self, y: Vector6) -> Scalar:
        return self.times(*self.peak(y))

    def effect_at(self, position: Scalar, cell: Array) -> Float[Array, "6 3"]:
        """Whitened, from the quartic through the cell's nodes."""
        nodes = jax.lax.dynamic_index_in_dim(self.effects, cell, 3, keepdims=False)
        weights = functools.reduce(lambda total, row: total * position + row, _TO_POWERS[::-1])
        return jnp.sum(nodes * weights[None, None], axis=-1)

    def peak(self, y: Vector6) -> tuple[Scalar, Array]:
        """Where the primer vector is largest: the position, and its cell."""
        values = materialize(self.squared_primer(y))
        c0, c1, c2, c3, c4 = combine_rows(_TO_POWERS, values)

        def newton_step(x: PerCell, _: None) -> tuple[PerCell, None]:
            slope = c1 + x * (2 * c2 + x * (3 * c3 + x * 4 * c4))
            bend = -(2 * c2 + x * (6 * c3 + x * 12 * c4))
            step = jnp.clip(slope / jnp.maximum(bend, 1e-30), -0.35, 0.35)
            return jnp.clip(x + step, -1, 1), None

        start, highest = jnp.full_like(c0, _NODES[0]), values[0]
        for node, value in zip(_NODES[1:], values[1:], strict=True):
            start, highest = jnp.where(value > highest, node, start), jnp.maximum(value, highest)
        x, _ = jax.lax.scan(newton_step, start, length=3)
        heights = c0 + x * (c1 + x * (c2 + x * (c3 + x * c4)))
        x, heights = jnp.where(heights > highest, x, start), jnp.maximum(heights, highest)
        best = jnp.argmax(materialize(heights))
        return x[best], best

    def largest_primer(self, y: Vector6, linear: LinearProblem) -> Scalar:
        """An upper bound on ‖p‖ in continuous time.

        To each cell's quartic, sampled densely, it adds the most that the quartic can rise between
        samples, and three times its measured error against the exact primer vector.
        """
        powers = combine_rows(_TO_POWERS, materialize(self.squared_primer(y)))

        def running_maximum(highest: PerCell, terms: Array) -> tuple[PerCell, None]:
            return jnp.maximum(highest, sum(terms[:, None] * powers)), None

        terms = jnp.asarray(np.vander(_DENSE, 5, increasing=True))
        sampled = jax.lax.scan(running_maximum, powers[0], terms)[0]
        bend = combine_rows(np.array([[0.0, 0, 2, 6, 12]]), jnp.abs(powers))[0]
        rise = bend * (_DENSE[1] - _DENSE[0]) ** 2 / 8
        exact = _squared_primer(_effects(linear, self, _CHECKS), product(y, self.whitener))
        early, late = jnp.abs(exact - combine_rows(np.vander(_CHECKS, 5, increasing=True), powers))
        return jnp.sqrt(jnp.max(sampled + rise + 3 * jnp.maximum(early, late)))

    def whitened_effects(self, linear: LinearProblem, times: Times) -> Float[Array, "burns 6 3"]:
        return jnp.einsum("ij,kja->kia", self.whitener, linear.effects(times))


def _in_every_cell(positions: np.ndarray, count: int) -> Array:
    return jnp.broadcast_to(positions[:, None], (len(positions), count))


def _effects(linear: LinearProblem, grid: PrimerGrid, positions: np.ndarray) -> Array:
    times = materialize(grid.times(_in_every_cell(positions, len(grid.middles))))
    flat = by_components(lambda t: linear.effects(t[None])[0], [times.reshape(-1)], last=True)
    return jnp.where(
        grid.exist[None, None, None], materialize(flat).reshape(6, 3, *times.shape), 0.0
    )


def combine_rows(matrix: Array | np.ndarray, rows: Array) -> Array:
    """`matrix @ rows`, written out, since a library would only spread it over threads."""
    columns = matrix.T.reshape(*matrix.T.shape, *(1,) * (rows.ndim - 1))
    return materialize(
        jnp.asarray(sum(c * row[None] for c, row in zip(columns, rows, strict=True)))
    )


def _squared_primer(effects: Array, y: Vector6) -> Array:
    squares = [sum(y[row] * effects[row, axis] for row in range(6)) ** 2 for axis in range(3)]
    return jnp.asarray(sum(squares))


def empty_grid(linear: LinearProblem, max_orbits: int) -> PrimerGrid:
    """The cells alone, with no effects."""
    allowed, clock = linear.allowed, linear.clock
    spare = _CELLS_PER_ORBIT * max_orbits
    first, last = jnp.split(clock.phases(jnp.concatenate(allowed)), 2)
    lengths = jnp.where(allowed.exist, last - first, 0.0)
    shares = jnp.floor(spare * lengths / jnp.maximum(lengths.sum(), 1e-300))
    counts = jnp.where(allowed.exist, 1 + shares, 0.0)

    index, totals = jnp.arange(spare + len(counts)), jnp.cumsum(counts)
    owner = jnp.minimum(jnp.sum(index[:, None] >= totals[None], axis=1), len(counts) - 1)
    half_widths = (lengths / jnp.maximum(2 * counts, 1))[owner]
    middles = first[owner] + (2 * (index - (totals - counts)[owner]) + 1) * half_widths
    bounds = allowed.starts[owner], allowed.ends[owner]
    return PrimerGrid(
        clock, middles, half_widths, *bounds, index < totals[-1], jnp.eye(6), jnp.zeros(())
    )


def whitener_of(linear: LinearProblem, effects: Float[Array, "6 3 nodes cells"]) -> Matrix6:
    rows = linear.row_scale[:, None] * effects.reshape(6, -1)
    strengths, directions = jnp.linalg.eigh(rows @ rows.T / effects[0, 0].size)
    reachable = strengths > _UNREACHABLE * strengths[-1]
    gains = jnp.where(reachable, jax.lax.rsqrt(jnp.where(reachable, strengths, 1.0)), 0.0)
    return gains[:, None] * directions.T * linear.row_scale[None]


def primer_grid(linear: LinearProblem, max_orbits: int) -> PrimerGrid:
    grid = empty_grid(linear, max_orbits)
    effects = one_kernel(_effects)(linear, grid, _NODES)
    whitener = whitener_of(linear, effects)
    return grid._replace(whitener=whitener, effects=combine_rows(whitener, effects))
