"""Improve a plan by its primer vector: size the burns, then trade the worst time for the best.

This is the iteration of Lawden and of Roscoe that the paper uses as its benchmark. It also plans
under limits on the size, spacing and number of burns, which no linear program can express.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core import Scalar, pick, safe_norm, safe_unit
from ._adjust import Variables, variables_of
from ._linear import LinearProblem, Times
from ._panels import Panels

PerRow = Float[Array, " rows"]
PerAxis = Float[Array, "burns axes"]

# The corner at ‖p‖ = 1 is rounded off, less at each of Newton's steps.
_ROUNDINGS = np.concatenate([np.geomspace(1.0, 1e-7, 36), np.full(4, 1e-7)])
_STEP_LENGTHS = 0.5 ** np.arange(20)
# A whitened miss m is charged this times m²/2, so times that cannot reach the target still give a
# primer vector, which points to one that helps.
_MISS_PRICE = 1e6
_REACHED = 1e-4
_USED = 1e-5


class Progress(NamedTuple):
    """After each sizing. Cost and primer vector are NaN while the times cannot reach the target."""

    variables: Variables
    total_delta_v: Float[Array, "*iterations"]
    largest_primer: Float[Array, "*iterations"]


def cheapest_at_times(
    effects: Float[Array, "burns rows axes"], wanted: PerRow, caps: Times
) -> tuple[PerAxis, PerRow]:
    """The least delta-vs at fixed times, none above its cap, by Newton's method on the dual."""

    def parts(y: PerRow, rounding: Scalar) -> tuple[PerAxis, Times, Times, Times]:
        primers = jnp.sum(y[None, :, None] * effects, axis=1)
        sizes = jnp.sqrt(jnp.sum(primers**2, axis=1) + rounding**2)
        root = jnp.hypot(sizes - 1, rounding)
        # (excess + root) / 2, in the form that does not cancel for a negative excess.
        ramp = jnp.where(sizes > 1, sizes - 1 + root, rounding**2 / (root + 1 - sizes)) / 2
        return primers / sizes[:, None], sizes, root, ramp

    def dual(y: PerRow, rounding: Scalar) -> Scalar:
        return y @ wanted - caps @ parts(y, rounding)[3] - y @ y / (2 * _MISS_PRICE)

    def newton(y: PerRow, rounding: Scalar) -> tuple[PerRow, PerAxis]:
        directions, sizes, root, ramp = parts(y, rounding)
        thrusts, stiffness = caps * ramp / root, caps * rounding**2 / (2 * root**3)
        columns = jnp.sum(effects * directions[:, None], axis=2)
        gradient = wanted - thrusts @ columns - y / _MISS_PRICE
        curvature = (
            jnp.einsum("k,ki,kj->ij", stiffness - thrusts / sizes, columns, columns)
            + jnp.einsum("k,kia,kja->ij", thrusts / sizes, effects, effects)
            + jnp.eye(len(wanted)) / _MISS_PRICE
        )
        trials = y[None] + jnp.outer(_STEP_LENGTHS, jnp.linalg.solve(curvature, gradient))
        values = jax.vmap(dual, (0, None))(trials, rounding)
        # Near the end the gain is below rounding, and then the longest step is right.
        good = values >= values.max() - 1e-14 * jnp.abs(values.max())
        return trials[jnp.argmax(good)], thrusts[:, None] * directions

    y, delta_vs = jax.lax.scan(newton, jnp.zeros_like(wanted), jnp.asarray(_ROUNDINGS))
    return delta_vs[-1], y


def exchanged(
    linear: LinearProblem,
    panels: Panels,
    times: Times,
    active: Bool[Array, " burns"],
    largest: Scalar,
    spacing: Scalar,
    iterations: int,
) -> Progress:
    """The cheapest plan met, from the `active` times on, and the history of the best so far."""
    whitened = panels.whitener @ linear.change
    scale = jnp.where(whitened.any(), safe_norm(whitened), 1.0)
    wanted, slots = safe_unit(whitened), np.arange(len(times))
    nodes = panels.node_times().reshape(-1)
    node_exists = jnp.tile(panels.exist, len(nodes) // len(panels.exist))

    def iterate(carry: tuple, turn: Array) -> tuple[tuple, tuple[Scalar, Scalar]]:
        times, active, best = carry
        effects = panels.whitened_effects(linear, times)
        delta_vs, y = cheapest_at_times(effects, wanted, jnp.where(active, largest / scale, 0.0))
        sizes = safe_norm(delta_vs)
        used = sizes > _USED * sizes.sum()
        reached = safe_norm(jnp.sum(effects * delta_vs[:, None], axis=(0, 2)) - wanted) < _REACHED

        beside = jnp.concatenate([panels.peak_time(y)[None], times - spacing, times + spacing])
        primers = jnp.sum(y[None, :, None] * panels.whitened_effects(linear, beside), axis=1)
        heights = jnp.append(safe_norm(primers), jnp.sqrt(panels.squared_primer(y)))
        latest = Progress(
            variables_of(times, delta_vs * used[:, None] * scale), sizes.sum() * scale, heights[0]
        )
        best = pick(reached & ~(latest.total_delta_v >= best.total_delta_v), latest, best)

        # An empty slot goes first, then an idle one with the least primer, then the smallest burn.
        own = safe_norm(jnp.sum(y[None, :, None] * effects, axis=1))
        worth = jnp.where(used, 2 + sizes, jnp.where(active, jnp.minimum(own, 1.0), -1.0))
        leaving = slots == jnp.argmin(worth)
        candidates = jnp.append(beside, nodes)
        crowds = jnp.abs(candidates[:, None] - times[None]) < spacing * (1 - 1e-12)
        free = jnp.append(linear.allowed.allow(beside), node_exists) & ~(
            crowds & (used & ~leaving)[None]
        ).any(axis=1)
        choice = jnp.argmax(jnp.where(free, heights, -1.0))
        times = jnp.where(leaving & free[choice], candidates[choice], times)
        active = jnp.where(free[choice], leaving | (active & ~crowds[choice]), active)

        # When no exchange is left, each burn of the best plan is taken out in turn, and the next
        # pass puts it back wherever it then helps most.
        stuck = (used.all() | (heights[choice] <= 1) | ~free[choice]) & (turn >= len(slots))
        kept = (best.variables[:, 3], safe_norm(best.variables[:, :3]) > 0)
        kept = pick(jnp.isnan(best.total_delta_v), (latest.variables[:, 3], used), kept)
        thinned = (kept[0], kept[1] & (slots != turn // 2 % len(slots)))
        times, active = pick(stuck & (turn % 2 == 0), thinned, (times, active))
        return (times, active, best), (best.total_delta_v, best.largest_primer)

    nothing = Progress(
        variables_of(times, jnp.zeros((len(times), 3))), jnp.array(jnp.nan), jnp.array(jnp.nan)
    )
    (_, _, best), history = jax.lax.scan(iterate, (times, active, nothing), jnp.arange(iterations))
    return Progress(best.variables, *history)
