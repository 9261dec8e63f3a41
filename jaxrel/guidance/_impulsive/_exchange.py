"""Improve a plan by its primer vector: size the burns, then trade the worst time for the best.

This is the iteration that Chernick and D'Amico use as their benchmark: Roscoe, Westphal, Griesbach
and Schaub, "Formation establishment and reconfiguration using differential elements in J2-perturbed
orbits", J. Guidance, Control, and Dynamics, 2015. Here it also plans under limits on the size,
spacing and number of burns, which no linear program can express.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core import Scalar, pick, safe_norm, safe_unit
from .._linear import LinearPlan, LinearProblem, Times
from ._primer_grid import PrimerGrid

PerRow = Float[Array, " rows"]
PerAxis = Float[Array, "burns axes"]

# The dual's corner at ‖p‖ = 1 is smoothed, less at each of Newton's steps (Chen and Mangasarian,
# "A class of smoothing functions for nonlinear and mixed complementarity problems", Computational
# Optimization and Applications, 1996).
_SMOOTHINGS = np.concatenate([np.geomspace(1.0, 1e-7, 36), np.full(4, 1e-7)])
_STEP_LENGTHS = 0.5 ** np.arange(20)
# A whitened miss m is charged this times m²/2, so times that cannot reach the target still give a
# primer vector, which points to one that helps.
_MISS_PENALTY = 1e6
_REACHED = 1e-4
_USED = 1e-5


class Progress(NamedTuple):
    """The best plan so far. Its cost and primer vector are NaN until one reaches the target."""

    plan: LinearPlan
    total_delta_v: Float[Array, "*iterations"]
    largest_primer: Float[Array, "*iterations"]


class _Search(NamedTuple):
    times: Times
    active: Bool[Array, " burns"]
    best: Progress


def cheapest_at_times(
    effects: Float[Array, "burns rows axes"], wanted: PerRow, caps: Times
) -> tuple[PerAxis, PerRow]:
    """The least delta-vs at fixed times, none above its cap, by Newton's method on the dual."""

    def parts(y: PerRow, smoothing: Scalar) -> tuple[PerAxis, Times, Times, Times]:
        primers = jnp.sum(y[None, :, None] * effects, axis=1)
        sizes = jnp.sqrt(jnp.sum(primers**2, axis=1) + smoothing**2)
        root = jnp.hypot(sizes - 1, smoothing)
        # (excess + root) / 2, in the form that does not cancel for a negative excess.
        ramp = jnp.where(sizes > 1, sizes - 1 + root, smoothing**2 / (root + 1 - sizes)) / 2
        return primers / sizes[:, None], sizes, root, ramp

    def dual(y: PerRow, smoothing: Scalar) -> Scalar:
        return y @ wanted - caps @ parts(y, smoothing)[3] - y @ y / (2 * _MISS_PENALTY)

    def newton(y: PerRow, smoothing: Scalar) -> tuple[PerRow, PerAxis]:
        directions, sizes, root, ramp = parts(y, smoothing)
        thrusts, stiffness = caps * ramp / root, caps * smoothing**2 / (2 * root**3)
        columns = jnp.sum(effects * directions[:, None], axis=2)
        gradient = wanted - thrusts @ columns - y / _MISS_PENALTY
        curvature = (
            jnp.einsum("k,ki,kj->ij", stiffness - thrusts / sizes, columns, columns)
            + jnp.einsum("k,kia,kja->ij", thrusts / sizes, effects, effects)
            + jnp.eye(len(wanted)) / _MISS_PENALTY
        )
        trials = y[None] + jnp.outer(_STEP_LENGTHS, jnp.linalg.solve(curvature, gradient))
        values = jax.vmap(dual, (0, None))(trials, smoothing)
        # Near the end the gain is below rounding, and then the longest step is right.
        good = values >= values.max() - 1e-14 * jnp.abs(values.max())
        return trials[jnp.argmax(good)], thrusts[:, None] * directions

    y, delta_vs = jax.lax.scan(newton, jnp.zeros_like(wanted), jnp.asarray(_SMOOTHINGS))
    return delta_vs[-1], y


def exchange_burn_times(
    linear: LinearProblem,
    grid: PrimerGrid,
    times: Times,
    active: Bool[Array, " burns"],
    largest: Scalar,
    spacing: Scalar,
    iterations: int,
) -> Progress:
    """Start with burns at the `active` times. Returns the cheapest plan met, with its history."""
    whitened = grid.whitener @ linear.change
    scale = jnp.where(whitened.any(), safe_norm(whitened), 1.0)
    wanted, slots = safe_unit(whitened), np.arange(len(times))
    nodes = grid.node_times().reshape(-1)
    node_exists = jnp.tile(grid.exist, len(nodes) // len(grid.exist))

    def iterate(carry: _Search, turn: Array) -> tuple[_Search, tuple[Scalar, Scalar]]:
        times, active, best = carry
        effects = grid.whitened_effects(linear, times)
        delta_vs, y = cheapest_at_times(effects, wanted, jnp.where(active, largest / scale, 0.0))
        sizes = safe_norm(delta_vs)
        used = sizes > _USED * sizes.sum()
        reached = safe_norm(jnp.sum(effects * delta_vs[:, None], axis=(0, 2)) - wanted) < _REACHED

        beside = jnp.concatenate([grid.peak_time(y)[None], times - spacing, times + spacing])
        primers = jnp.sum(y[None, :, None] * grid.whitened_effects(linear, beside), axis=1)
        primer_sizes = jnp.append(safe_norm(primers), jnp.sqrt(grid.squared_primer(y)))
        latest = Progress(
            LinearPlan(times, delta_vs * used[:, None] * scale),
            sizes.sum() * scale,
            primer_sizes[0],
        )
        best = pick(reached & ~(latest.total_delta_v >= best.total_delta_v), latest, best)

        # An empty slot goes first, then an idle one with the least primer, then the smallest burn.
        own = safe_norm(jnp.sum(y[None, :, None] * effects, axis=1))
        usefulness = jnp.where(used, 2 + sizes, jnp.where(active, jnp.minimum(own, 1.0), -1.0))
        leaving = slots == jnp.argmin(usefulness)
        candidates = jnp.append(beside, nodes)
        crowds = jnp.abs(candidates[:, None] - times[None]) < spacing * (1 - 1e-12)
        free = jnp.append(linear.allowed.allow(beside), node_exists) & ~(
            crowds & (used & ~leaving)[None]
        ).any(axis=1)
        choice = jnp.argmax(jnp.where(free, primer_sizes, -1.0))
        times = jnp.where(leaving & free[choice], candidates[choice], times)
        active = jnp.where(free[choice], leaving | (active & ~crowds[choice]), active)

        # When no exchange is left, each burn of the best plan is taken out in turn, and the next
        # pass puts it back wherever it then helps most.
        stuck = (used.all() | (primer_sizes[choice] <= 1) | ~free[choice]) & (turn >= len(slots))
        restart = best.plan.times, best.plan.used
        restart = pick(jnp.isnan(best.total_delta_v), (latest.plan.times, used), restart)
        thinned = (restart[0], restart[1] & (slots != turn // 2 % len(slots)))
        times, active = pick(stuck & (turn % 2 == 0), thinned, (times, active))
        return _Search(times, active, best), (best.total_delta_v, best.largest_primer)

    nothing = Progress(
        LinearPlan(times, jnp.zeros((len(times), 3))), jnp.array(jnp.nan), jnp.array(jnp.nan)
    )
    last, history = jax.lax.scan(iterate, _Search(times, active, nothing), jnp.arange(iterations))
    return Progress(last.best.plan, *history)
