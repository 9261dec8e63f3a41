"""Least total delta-v as a linear program, by the simplex method with generated columns.

A column is a unit burn, B(t) û. There are six constraints, so every basis is a plan of at most six
burns. Its multipliers y give the primer vector, whose peak is the best column to bring in, and
y·change / max‖p‖ is a lower bound on the cost.

The duality is that of Neustadt, "Optimization, a moment problem, and nonlinear programming", J.
SIAM Control, 1964. The method is the generalised programming of Dantzig, "Linear Programming
and Extensions", 1963.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core import Flag, Matrix6, Scalar, Vector6, one_kernel, pick, product, safe_norm, safe_unit
from .._linear import LinearPlan, LinearProblem
from ._primer_grid import PrimerGrid

_MAX_PIVOTS = 400
_GAP = 1e-7
# Whitening puts every feasible y in the unit ball, so columns at this price all leave the basis.
_ARTIFICIAL_COST = 2.0
_SMALLEST_PIVOT = 1e-9
# Zeros in the change, as for an in-plane one, would let degenerate pivots cycle.
_PERTURBATION = 1e-11 * np.sqrt(np.array([2.0, 3, 5, 7, 11, 13]))


class _Basis(NamedTuple):
    inverse: Matrix6
    sizes: Vector6
    costs: Vector6
    directions: Float[Array, "6 3"]  # zero for an artificial column
    positions: Vector6
    cells: Int[Array, "6"]
    multiplier: Vector6  # of the best bound so far
    bound: Scalar
    pivots: Int[Array, ""]


def least_delta_v(linear: LinearProblem, grid: PrimerGrid) -> tuple[LinearPlan, Vector6]:
    """Six burns, some of them near neighbours or zero, and the whitened multipliers."""
    whitened = grid.whitener @ linear.change
    signs = jnp.where(whitened < 0, -1.0, 1.0)
    wanted = safe_unit(whitened) + signs * _PERTURBATION

    def should_continue(basis: _Basis) -> Flag:
        open_gap = product(basis.costs, basis.sizes) > basis.bound * (1 + _GAP)
        return open_gap & (basis.pivots < _MAX_PIVOTS) & jnp.any(whitened != 0)

    def pivot(basis: _Basis) -> _Basis:
        y = product(basis.costs, basis.inverse)
        position, cell = grid.peak(y)
        effect = grid.effect_at(position, cell)
        primer = product(y, effect)
        peak = jnp.maximum(safe_norm(primer), 1e-300)
        direction = primer / peak
        bound = product(y, wanted) / peak
        multiplier, bound = pick(
            bound > basis.bound, (y / peak, bound), (basis.multiplier, basis.bound)
        )

        column = product(basis.inverse, product(effect, direction))
        ratios = jnp.where(column > _SMALLEST_PIVOT, basis.sizes / column, jnp.inf)
        leaving, amount = jnp.argmin(ratios), jnp.min(ratios)
        chosen = np.arange(6) == leaving
        row = basis.inverse[leaving] / column[leaving]
        entered = _Basis(
            jnp.where(chosen[:, None], row[None], basis.inverse - jnp.outer(column, row)),
            jnp.where(chosen, amount, jnp.maximum(basis.sizes - amount * column, 0.0)),
            jnp.where(chosen, 1.0, basis.costs),
            jnp.where(chosen[:, None], direction[None], basis.directions),
            jnp.where(chosen, position, basis.positions),
            jnp.where(chosen, cell, basis.cells),
            multiplier,
            bound,
            basis.pivots + 1,
        )
        stuck = basis._replace(multiplier=multiplier, bound=bound, pivots=jnp.asarray(_MAX_PIVOTS))
        return pick(jnp.isfinite(amount) & (peak > 1), entered, stuck)

    artificial = _Basis(
        inverse=jnp.diag(signs),
        sizes=jnp.abs(wanted),
        costs=jnp.full(6, _ARTIFICIAL_COST),
        directions=jnp.zeros((6, 3)),
        positions=jnp.zeros(6),
        cells=jnp.zeros(6, int),
        multiplier=jnp.zeros(6),
        bound=jnp.zeros(()),
        pivots=jnp.asarray(0),
    )
    basis = one_kernel(jax.lax.while_loop)(should_continue, pivot, artificial)
    times = grid.times(basis.positions, basis.cells)
    delta_vs = basis.directions * basis.sizes[:, None] * safe_norm(whitened)
    return LinearPlan(linear.allowed.clamp(times), delta_vs), basis.multiplier
