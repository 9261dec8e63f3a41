"""Descend on delta-v along six end conditions, and restore them by Newton's method.

Every plan that is kept meets the end conditions, so the descent can stop anywhere.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from .._core import Flag, Scalar, Status, StatusItem, Vector3, Vector6, pick, safe_norm, succeeded
from ..guidance._adjust import (
    Box,
    Jacobian,
    Variables,
    adjust,
    merged,
    step_scales,
    stepped,
    total_of,
    variables_of,
)
from ..guidance._linear import Times

# A burn's norm is rounded off below this share of the total, so that it can pass through zero.
_ROUNDING_SHARE = 1e-5
# At the end, burns this close in phase merge, and those below this share go, if that costs nothing.
_DUST_SHARE = 1e-3
_SAME_PHASE = 0.05
_FIRST_RESTORATION, _LATER_RESTORATION = 30, 5
# Descent ends when a unit gradient step would save less than this share.
_STATIONARY = 1e-8
_LEAST_TRUST, _MOST_TRUST = 1e-3, 64.0


class History(eqx.Module):
    """The best plan so far at each step, starting with the plan as given.

    Attributes:
        total_delta_v: m/s.
        miss: The largest component of the miss as flown, m.
        steps: How many entries follow the first. Later ones repeat the last.
    """

    total_delta_v: Float[Array, " entries"]
    miss: Float[Array, " entries"]
    steps: Int[Array, ""]


class Point(NamedTuple):
    """A plan and how it flies."""

    variables: Variables
    miss: Vector6
    jacobian: Jacobian
    phase_rates: Times
    status: StatusItem


class Setting(NamedTuple):
    """What stays fixed during the descent. `rows` scales the end conditions; zero drops one."""

    axes: Vector3
    box: Box
    usable: Bool[Array, " burns"]
    rows: Vector6
    tolerance: Scalar

    def worst(self, point: Point) -> Scalar:
        return jnp.max(jnp.where(self.rows == 0, 0.0, jnp.abs(point.miss)))

    def feasible(self, point: Point) -> Flag:
        return succeeded(point.status) & (self.worst(point) <= self.tolerance / 2)

    def floor(self, point: Point) -> Scalar:
        size = total_of(point.variables) + safe_norm(self.rows * point.miss)
        return _ROUNDING_SHARE * size + 1e-30

    def scales(self, point: Point, alive: Bool[Array, " burns"]) -> Variables:
        weights = jnp.hypot(safe_norm(point.variables[:, :3]), self.floor(point))
        return step_scales(weights * alive, point.phase_rates, self.axes)

    def adjust(self, point: Point, miss: Vector6, scales: Variables, wish: Any = None) -> Any:
        jacobian = self.rows[:, None, None] * point.jacobian
        return adjust(point.variables, jacobian, self.rows * miss, scales, self.box, wish)


class _State(NamedTuple):
    best: Point
    trial: Variables
    multiplier: Vector6
    optimizer_state: Any
    trust: Scalar
    pruning: Flag
    finished: Flag
    history: History


def _restore(
    fly: Callable[[Variables], Point],
    start: Point,
    alive: Bool[Array, " burns"],
    attempts: Int[Array, ""],
    setting: Setting,
) -> tuple[Point, Scalar]:
    """Newton's method from `start.variables`: the nearest miss it meets, and the first."""

    def unfinished(carry: Any) -> Flag:
        _, nearest, _, count, flew = carry
        aiming = setting.worst(nearest) > setting.tolerance / 20
        return (count == 0) | (aiming & flew & (count < attempts))

    def improve(carry: Any) -> Any:
        variables, nearest, first, count, _ = carry
        point = fly(variables)
        nearest = pick(
            (count == 0) | (setting.worst(point) < setting.worst(nearest)), point, nearest
        )
        step = setting.adjust(point, point.miss, setting.scales(point, alive)).step
        first = jnp.where(count == 0, jnp.max(jnp.abs(point.miss)), first)
        variables = stepped(variables, step, point.phase_rates, setting.box)
        return variables, nearest, first, count + 1, succeeded(point.status)

    carry = (start.variables, start, jnp.zeros(()), jnp.asarray(0), jnp.asarray(True))
    return jax.lax.while_loop(unfinished, improve, carry)[1:3]


def descend(
    fly: Callable[[Variables], Point],
    variables: Variables,
    setting: Setting,
    optimizer: optax.GradientTransformation,
    max_steps: int,
) -> tuple[Point, History]:
    """The first restoration, the descent and the final pruning are passes of one loop, so that the
    flight and its Jacobian are compiled once.
    """
    fresh, usable = optimizer.init(variables), setting.usable
    unflown = jax.tree.map(jnp.asarray, Status.not_converged)
    start = Point(
        variables, jnp.zeros(6), jnp.zeros((6, *variables.shape)), variables[:, 3], unflown
    )

    def judge(state: _State, point: Point) -> Flag:
        floor = jnp.where(state.pruning, 0.0, setting.floor(state.best))

        def merit(point: Point) -> Scalar:
            # The multiplier prices what is left of the miss, which would otherwise be noise.
            cost = jnp.sum(jnp.hypot(safe_norm(point.variables[:, :3]), floor))
            return cost - state.multiplier @ (setting.rows * point.miss)

        allowance = jnp.where(state.pruning, 1 + _ROUNDING_SHARE, 1.0)
        return setting.feasible(point) & (merit(point) < merit(state.best) * allowance)

    def one_pass(state: _State) -> _State:
        count = state.history.steps
        alive = usable & ~(state.pruning & (safe_norm(state.trial[:, :3]) == 0))
        attempts = jnp.where(count == 0, _FIRST_RESTORATION, _LATER_RESTORATION)
        trial = state.best._replace(variables=state.trial)
        point, first_miss = _restore(fly, trial, alive, attempts, setting)
        accepted = (count == 0) | judge(state, point)
        best = pick(accepted, point, state.best)
        trust = jnp.minimum(state.trust * jnp.where(accepted, 1.25, 0.4), _MOST_TRUST)

        delta_vs, total = best.variables[:, :3], total_of(best.variables) + 1e-30
        scales = setting.scales(best, usable)
        downhill = variables_of(jnp.zeros(len(delta_vs)), -delta_vs)
        along, multiplier = setting.adjust(best, jnp.zeros(6), scales, downhill)
        # optax sees the gradient along the end conditions, in units that make the cost about 1.
        unit = scales * jnp.sqrt(total)
        gradient = jnp.where(unit > 0, -along / jnp.where(unit > 0, unit, 1.0), 0.0)
        optimizer_state = pick(accepted, state.optimizer_state, fresh)
        update, optimizer_state = optimizer.update(gradient, optimizer_state, jnp.zeros_like(unit))
        step = setting.adjust(best, best.miss, scales, trust * unit * jnp.asarray(update)).step

        settled = (jnp.sum(gradient**2) < _STATIONARY) | (trust < _LEAST_TRUST)
        pruning = settled | (count + 2 >= max_steps)
        pruned = merged(best.variables, best.phase_rates, setting.box, _SAME_PHASE, _DUST_SHARE)

        later = jnp.arange(max_steps + 1) > count
        misses = jnp.where(count == 0, first_miss, state.history.miss)
        history = History(
            jnp.where(later, total_of(best.variables), state.history.total_delta_v),
            jnp.where(later, jnp.max(jnp.abs(best.miss)), misses),
            count + 1,
        )
        return _State(
            best=best,
            trial=jnp.where(
                pruning, pruned, stepped(best.variables, step, best.phase_rates, setting.box)
            ),
            multiplier=multiplier,
            optimizer_state=optimizer_state,
            trust=trust,
            pruning=pruning,
            finished=state.pruning | ~setting.feasible(best) | (count + 1 >= max_steps),
            history=history,
        )

    entries = jnp.zeros(max_steps + 1)
    initial = _State(
        best=start,
        trial=start.variables,
        multiplier=jnp.zeros(6),
        optimizer_state=fresh,
        trust=jnp.asarray(0.8),
        pruning=jnp.asarray(False),
        finished=jnp.asarray(False),
        history=History(entries + total_of(start.variables), entries, jnp.asarray(0)),
    )
    final = jax.lax.while_loop(lambda state: ~state.finished, one_pass, initial)
    return final.best, final.history
