"""The weakest thrust that reaches the target in a given time, and the least time for a thrust.

Any multipliers y show that a thruster must be at least y·change / ∫ a ‖p‖ dt times as strong. The
best come from iteratively reweighted least squares, each step of which raises that ratio.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._core import (
    Scalar,
    Vector6,
    first_order_only,
    materialize,
    one_kernel,
    pick,
    product,
    safe_norm,
)
from ...maneuvers import Thruster
from ...maneuvers._internal import mean_accelerations
from .._impulsive._reductions import norms, sum_of
from .._linear import NEGLIGIBLE, LinearProblem, linearise
from .._problem import Reconfiguration, with_duration
from ._bounded_thrust import ELEMENTS_PER_CELL
from ._effect_table import EffectTable, Mesh, effect_table
from ._interior_point import gram, primer_of, solve_damped

# The share of the thrust that is held back, for pieces of fixed direction and for refinement.
RESERVE = 0.01
# Near a window, more time can add next to no reach. If the reserve would make the flight this many
# times as long as a smaller one would, the smaller is taken.
_SMALL_RESERVE, _MOST_DELAY = 0.004, 1.015
_SETTLED, _MOST_REWEIGHTINGS = 1e-6, 300
# The search starts at this share of the longest duration, and ends with a bracket this narrow.
_FIRST_SHARE, _BRACKET, _MOST_TRIALS = 1 / 64, 1e-3, 80
_OUT_OF_REACH = 1e9


class _Trial(NamedTuple):
    """A duration, and the logarithm of how many times too weak the thruster is for it."""

    duration: Scalar
    shortfall: Scalar
    multiplier: Vector6
    reserve: Scalar


def is_reachable(linear: LinearProblem, table: EffectTable) -> Array:
    """Whether thrust of any size could make the change. The whitener's rows span what it can do."""
    rows = table.whitener / linear.row_scale[None]
    rows /= jnp.maximum(safe_norm(rows), 1e-300)[:, None]
    change = linear.row_scale * linear.change
    return safe_norm(change - rows @ change @ rows) <= 1e-6 * safe_norm(change)


def _even_mesh(table: EffectTable) -> Mesh:
    count = ELEMENTS_PER_CELL * len(table.starts)
    return Mesh.between(jnp.asarray(np.arange(count + 1) / ELEMENTS_PER_CELL))


def required_thrust_ratio(
    linear: LinearProblem, table: EffectTable, thruster: Thruster
) -> tuple[Scalar, Vector6]:
    """How many times as strong the thruster must be, and the whitened multipliers that show it."""
    mesh, change = _even_mesh(table), table.whitener @ linear.change
    durations = table.durations(mesh)
    capacities, effects = mean_accelerations(thruster, durations) * durations, table.means(mesh)
    effects = materialize(effects)

    def reweight(carry: tuple) -> tuple:
        sizes, _, ratio, _, count = carry
        weights = capacities / (sizes + 1e-4 * sum_of(sizes) / len(sizes) + 1e-300)
        y = solve_damped(gram(effects, effects * weights[None, None]), change[:, None])[:, 0]
        y /= jnp.maximum(safe_norm(y), 1e-300)
        sizes = norms(primer_of(effects, y))
        reach = jnp.maximum(sum_of(capacities * sizes), 1e-300)
        return sizes, y, product(y, change) / reach, ratio, count + 1

    def is_rising(carry: tuple) -> Array:
        *_, ratio, earlier, count = carry
        return (ratio > earlier * (1 + _SETTLED)) & (count < _MOST_REWEIGHTINGS)

    start = jnp.ones_like(durations), jnp.zeros(6), jnp.zeros(()), -jnp.ones(()), jnp.asarray(0)
    _, y, ratio, *_ = one_kernel(lambda: jax.lax.while_loop(is_rising, reweight, start))()
    ratio = jnp.where(is_reachable(linear, table), ratio, _OUT_OF_REACH)
    return jnp.where(safe_norm(linear.change) < NEGLIGIBLE, 0.0, ratio), y


def _search(
    problem: Reconfiguration, thruster: Thruster, max_orbits: int, reserve: Scalar
) -> _Trial:
    """Bracket the minimum duration, which is at most the problem's, then narrow the bracket."""
    longest = jnp.asarray(problem.duration)

    def try_next(carry: tuple[_Trial, _Trial, Scalar, Int[Array, ""]]) -> tuple:
        short, long, duration, count = carry
        linear = linearise(with_duration(problem, duration))
        table = effect_table(linear, max_orbits)
        ratio, y = required_thrust_ratio(linear, table, thruster)
        shortfall = jnp.log(ratio / (1 - reserve) + 1e-30)
        trial = _Trial(duration, shortfall, y @ table.whitener, reserve)
        is_feasible = trial.shortfall <= 0
        short, long = pick(is_feasible, (short, trial), (trial, long))
        # The reach of a thruster grows no faster than about the square of the time.
        onward = duration * jnp.clip(jnp.exp(trial.shortfall / 2), 1.03, 1.5)
        back = duration * jnp.clip(jnp.exp(trial.shortfall), 0.01, 0.9)
        share = jnp.clip(short.shortfall / (short.shortfall - long.shortfall), 0.1, 0.9)
        between = short.duration + share * (long.duration - short.duration)
        duration = jnp.where(short.duration > 0, between, back)
        duration = jnp.where(jnp.isfinite(long.duration), duration, jnp.minimum(onward, longest))
        return short, long, duration, count + 1

    def is_open(carry: tuple) -> Array:
        short, long, _, count = carry
        is_wide = long.duration > short.duration * (1 + _BRACKET) + 1e-6
        return is_wide & (short.duration < longest) & (count < _MOST_TRIALS)

    one = jnp.ones(())
    short = _Trial(0 * one, one, jnp.zeros(6), reserve)
    long = short._replace(duration=jnp.inf * one, shortfall=-one)
    start = short, long, _FIRST_SHARE * longest, jnp.asarray(0)
    return jax.lax.while_loop(is_open, try_next, start)[1]


def least_duration(problem: Reconfiguration, thruster: Thruster, max_orbits: int) -> Scalar:
    """With a reserve of thrust in hand. Infinite if the problem's own duration is too short."""
    search = functools.partial(_search, *jax.lax.stop_gradient((problem, thruster)), max_orbits)
    both = jax.lax.map(search, jnp.array([RESERVE, _SMALL_RESERVE]))
    is_costly = both.duration[0] > _MOST_DELAY * both.duration[1]
    found = jax.tree.map(lambda each: jnp.where(is_costly, each[1], each[0]), both)
    return _with_implicit_derivative(max_orbits, (problem, thruster), found)


def _duration_found(max_orbits: int, inputs: tuple, found: _Trial) -> Scalar:
    return found.duration


_with_implicit_derivative = jax.custom_jvp(_duration_found, nondiff_argnums=(0,))


@_with_implicit_derivative.defjvp
def _(max_orbits: int, primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    inputs, found = first_order_only(primals)
    duration = jnp.where(jnp.isfinite(found.duration), found.duration, inputs[0].duration)

    def surplus(inputs: tuple, duration: Scalar) -> Scalar:
        """What full thrust achieves along the multipliers, less what is needed."""
        linear = linearise(with_duration(inputs[0], duration))
        # The cells stretch with their intervals, and so keep to the edges of the windows.
        frozen = jax.lax.stop_gradient(linear)
        table = effect_table(frozen, max_orbits)
        owners = frozen.allowed.nearest(table.starts + table.widths / 2)
        (opens, closes), (opened, closed) = (
            jnp.stack(each.allowed)[:, owners] for each in (linear, frozen)
        )
        stretch = (closes - opens) / jnp.where(closed > opened, closed - opened, 1.0)
        starts, widths = opens + (table.starts - opened) * stretch, table.widths * stretch
        table = table._replace(starts=starts, widths=widths, whitener=jnp.eye(6))
        table = table.differentiable(linear)
        mesh = _even_mesh(table)
        durations = table.durations(mesh)
        sizes = safe_norm(primer_of(table.means(mesh), found.multiplier).T)
        reach = (mean_accelerations(inputs[1], durations) * durations) @ sizes
        return (1 - found.reserve) * reach - found.multiplier @ linear.change

    _, linear_map = jax.linearize(surplus, inputs, duration)
    slope = linear_map(jax.tree.map(jnp.zeros_like, inputs), jnp.ones(()))
    moved = linear_map(tangents[0], jnp.zeros(()))
    return found.duration, -moved * jnp.where(slope == 0, 0.0, 1 / slope)
