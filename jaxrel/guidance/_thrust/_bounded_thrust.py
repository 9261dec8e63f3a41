"""The minimum delta-v with bounded thrust in the linear model, and its lower bound.

For any multipliers y, with the primer vector p = Bᵀy, no plan costs less than
y·change - ∫ a max(‖p‖ - 1, 0) dt. The best y comes from a cone program on a mesh, which is drawn
closer wherever it leaves a gap between its cost and that bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core import Flag, Scalar, Vector6, materialize, one_kernel, product, safe_norm
from ...maneuvers import Thruster
from ...maneuvers._internal import acceleration_after, initial_acceleration, mean_accelerations
from .._impulsive._reductions import cumulative, dot, largest_of, norms, sum_of, sums_before
from ._effect_table import EffectTable, Mesh, PerElement
from ._interior_point import Vectors, allocate, primer_of

ELEMENTS_PER_CELL = 3
# The mesh is redrawn until the gap is this share of the cost, or for this many passes.
_GAP, _MOST_PASSES = 8e-4, 8
# The ends of the flight are cheaper by this share, so that of plans that tie, one of few arcs wins.
_TIE_BREAK = 2e-4
# The bound samples the primer vector on this many parts of each element.
_PARTS = 4
# The share by which the accelerations assumed may differ from those that the falling mass gives.
_MASS_TOLERANCE = 1e-3


class Throttles(NamedTuple):
    """The optimum when each element may be throttled. It carries no derivative."""

    mesh: Mesh
    delta_vs: Vectors
    capacities: PerElement
    multiplier: Vector6  # whitened
    bound: Scalar
    is_infeasible: Flag


class _Pass(NamedTuple):
    """A solution on the mesh between `points`, and what it says of the next mesh."""

    throttles: Throttles
    points: Float[Array, " points"]
    spent: Float[Array, " points"]  # the delta-v by each point
    gaps: PerElement
    passes: Int[Array, ""]
    going: Flag


def _primer_ceilings(table: EffectTable, mesh: Mesh, y: Vector6) -> Float[Array, "points elements"]:
    """Heights across each element, the straight lines between which lie above ‖p‖.

    The norm of a chord is below the chord of the norms. To that is added the most that the quartic
    can bend from its chord, and for the quartic's own error a fifth of its last term.
    """
    powers = materialize(primer_of(table.powers.swapaxes(0, 1), y))
    second, third, fourth = (norms(each) for each in powers[2:])
    bend = (2 * second + 6 * third + 12 * fourth)[mesh.cells]
    margin = bend * ((mesh.high - mesh.low) / _PARTS) ** 2 / 8 + fourth[mesh.cells] / 5
    x = mesh.low[None] + np.linspace(0, 1, _PARTS + 1)[:, None] * (mesh.high - mesh.low)[None]
    powers = materialize(powers[..., mesh.cells])
    primer = powers[4][:, None]
    for each in powers[3::-1]:
        primer = primer * x[None] + each[:, None]
    return materialize(norms(primer) + margin[None])


def _mean_excess(heights: Float[Array, "points elements"]) -> PerElement:
    """The mean of max(height - 1, 0), with straight lines between the heights."""
    low, high = jnp.minimum(heights[:-1], heights[1:]), jnp.maximum(heights[:-1], heights[1:])
    crossing = jnp.maximum(high - 1, 0.0) ** 2 / jnp.maximum(2 * (high - low), 1e-300)
    return jnp.asarray(sum(jnp.where(low >= 1, (low + high) / 2 - 1, crossing))) / _PARTS


def _redraw(points: Array, gaps: PerElement, cells: int) -> Array:
    """Half of the free points stay as dense as they were, and half go where the gaps are."""
    need = jnp.sqrt(jnp.maximum(gaps, 0.0))
    padded = jnp.pad(need, 1)
    need += (padded[2:] + padded[:-2]) / 2
    shares = jnp.cumsum(jnp.append(0.0, need + need.mean() + 1e-300))
    free = len(points) - cells - 1
    moved = jnp.interp((np.arange(free) + 0.5) / free * shares[-1], shares, points)
    return jnp.sort(jnp.concatenate([jnp.arange(cells + 1.0), moved]))


def _acceleration_ceilings(thruster: Thruster, durations: PerElement) -> PerElement:
    """No plan has a greater acceleration in an element than one that never stopped."""
    spent = cumulative(mean_accelerations(thruster, durations) * durations)
    return jnp.minimum(acceleration_after(thruster, spent), 100 * initial_acceleration(thruster))


def _solve(
    table: EffectTable,
    change: Vector6,
    thruster: Thruster,
    last: _Pass,
    points: Float[Array, " points"],
    spent: PerElement,
) -> _Pass:
    """`spent` is the delta-v that is expected by each element. The first pass has no use for it."""
    mesh, scale = materialize(Mesh.between(points)), safe_norm(change)
    durations, effects = materialize((table.durations(mesh), table.means(mesh)))
    strongest = materialize(_acceleration_ceilings(thruster, durations))
    levels = jnp.where(last.passes == 0, strongest, acceleration_after(thruster, spent))
    place = cumulative(durations) / jnp.maximum(sum_of(durations), 1e-300)
    prices = 1 - _TIE_BREAK * ((place - 0.45) / 0.55) ** 2
    capacities = materialize(levels * durations)
    found = allocate(effects, change / scale, capacities / scale, prices)
    delta_vs, y = found.delta_vs * scale * (capacities > 0)[None], found.multiplier
    sizes = materialize(norms(delta_vs))
    spent = sums_before(sizes)
    cost, worth = spent[-1], product(y, change)

    # A cheaper plan than this one is never lighter than this one ends.
    ceiling = jnp.minimum(strongest, acceleration_after(thruster, cost))
    heights = _primer_ceilings(table, mesh, y)
    excess = materialize(durations * _mean_excess(heights))
    impulsive = worth / jnp.maximum(largest_of(heights), 1e-300)
    bound = jnp.minimum(jnp.maximum(worth - sum_of(ceiling * excess), impulsive), cost)
    bound = jnp.where(bound > last.throttles.bound, bound, last.throttles.bound)
    proved = jnp.maximum(bound, worth - sum_of(levels * excess))

    gaps = levels * excess - (dot(primer_of(effects, y), delta_vs) - sizes)
    flown = acceleration_after(thruster, (spent[1:] + spent[:-1]) / 2)
    is_stale = sum_of(sizes * jnp.abs(levels / flown - 1)) > _MASS_TOLERANCE * cost
    going = (is_stale | (cost - proved > _GAP * cost)) & ~found.is_infeasible
    throttles = Throttles(mesh, delta_vs, capacities, y, bound, found.is_infeasible)
    passes = last.passes + 1
    return _Pass(throttles, points, spent, gaps, passes, going & (passes < _MOST_PASSES))


def least_throttles(table: EffectTable, change: Vector6, thruster: Thruster) -> Throttles:
    """`change` is whitened, and must not be zero."""
    cells = len(table.starts)

    def next_mesh(last: _Pass) -> tuple[Array, Array]:
        points = _redraw(last.points, last.gaps, cells)
        return points, jnp.interp((points[1:] + points[:-1]) / 2, last.points, last.spent)

    def next_pass(last: _Pass) -> _Pass:
        mesh = jax.lax.cond(last.passes > 0, next_mesh, lambda last: (last.points, last.gaps), last)
        return one_kernel(_solve)(table, change, thruster, last, *mesh)

    points = jnp.asarray(np.arange(ELEMENTS_PER_CELL * cells + 1) / ELEMENTS_PER_CELL)
    mesh, zeros, no = Mesh.between(points), 0 * points[1:], jnp.asarray(False)
    blank = Throttles(mesh, jnp.zeros((3, len(zeros))), zeros, jnp.zeros(6), jnp.zeros(()), no)
    start = _Pass(blank, points, 0 * points, zeros, jnp.asarray(0), ~no)
    return jax.lax.while_loop(lambda last: last.going, next_pass, start).throttles
