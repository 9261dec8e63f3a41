"""Descend on a cost along six end conditions, and restore them by Newton's method.

Every plan that is kept meets the end conditions, so the descent can stop anywhere.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from .._core import Flag, Scalar, Status, StatusItem, Vector6, pick, succeeded
from ..guidance import Reconfiguration
from ..maneuvers._plans import Plan

# What a space varies. The first axis runs over burns, or over their edges.
Variables = Float[Array, "..."]

# Pruning may cost this share.
_PRUNING_SHARE = 1e-5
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
    jacobian: Float[Array, "6 ..."]
    phase_rates: Float[Array, " rows"]
    status: StatusItem


class AbstractSpace(eqx.Module):
    """The plans among which the descent moves. `rows` scales the end conditions; zero drops one."""

    rows: Vector6
    tolerance: Scalar

    def worst(self, point: Point) -> Scalar:
        return jnp.max(jnp.where(self.rows == 0, 0.0, jnp.abs(point.miss)))

    def feasible(self, point: Point) -> Flag:
        return succeeded(point.status) & (self.worst(point) <= self.tolerance / 2)

    @abc.abstractmethod
    def plan(self, variables: Variables) -> Plan: ...

    @abc.abstractmethod
    def phase_rates(self, variables: Variables) -> Float[Array, " rows"]:
        """How fast the effect of a burn turns at the time of each row, rad/s."""

    @abc.abstractmethod
    def cost(self, variables: Variables, best: Point, pruning: Flag) -> Scalar: ...

    @abc.abstractmethod
    def newton_step(self, point: Point, start: Variables, pruning: Flag) -> Variables:
        """One Newton step towards the target, in a run of them that began at `start`."""

    @abc.abstractmethod
    def slope(self, point: Point) -> tuple[Variables, Vector6]:
        """The cost's gradient along the end conditions, scaled to suit a learning rate of 1, and
        its derivative with respect to the scaled miss.
        """

    @abc.abstractmethod
    def step_along(self, point: Point, update: Variables) -> Variables:
        """The step along the end conditions that is nearest to a scaled `update`."""

    @abc.abstractmethod
    def prune(self, point: Point) -> Variables: ...

    @abc.abstractmethod
    def follow_bounds(self, point: Point, problem: Reconfiguration) -> Variables:
        """The same variables, with the derivative of any bound that they are on."""

    @abc.abstractmethod
    def correction(self, point: Point, miss: Vector6) -> Variables:
        """The least step that cancels `miss`, linear in it."""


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
    fly: Callable[[Variables], Point], state: _State, space: AbstractSpace
) -> tuple[Point, Scalar]:
    """Newton's method from the trial: the nearest miss it meets, and the first."""
    attempts = jnp.where(state.history.steps == 0, _FIRST_RESTORATION, _LATER_RESTORATION)

    def is_unfinished(carry: Any) -> Flag:
        _, nearest, _, count, flew = carry
        aiming = space.worst(nearest) > space.tolerance / 20
        return (count == 0) | (aiming & flew & (count < attempts))

    def improve(carry: Any) -> Any:
        variables, nearest, first, count, _ = carry
        point = fly(variables)
        nearer = succeeded(point.status) & (space.worst(point) < space.worst(nearest))
        nearest = pick((count == 0) | nearer, point, nearest)
        first = jnp.where(count == 0, jnp.max(jnp.abs(point.miss)), first)
        variables = space.newton_step(point, state.trial, state.pruning)
        return variables, nearest, first, count + 1, succeeded(point.status)

    carry = (state.trial, state.best, jnp.zeros(()), jnp.asarray(0), jnp.asarray(True))
    return jax.lax.while_loop(is_unfinished, improve, carry)[1:3]


def descend(
    fly: Callable[[Variables], Point],
    variables: Variables,
    space: AbstractSpace,
    optimizer: optax.GradientTransformation,
    steps: int,
) -> tuple[Point, History]:
    """The first restoration, the descent and the final pruning are passes of one loop, so that the
    flight and its Jacobian are compiled once.
    """
    fresh, unflown = optimizer.init(variables), jax.tree.map(jnp.asarray, Status.not_converged)
    jacobian = jnp.zeros((6, *variables.shape))
    start = Point(variables, jnp.zeros(6), jacobian, jnp.zeros(len(variables)), unflown)

    def judge(state: _State, point: Point) -> Flag:
        def merit(point: Point) -> Scalar:
            # The multiplier prices what is left of the miss, which would otherwise be noise.
            cost = space.cost(point.variables, state.best, state.pruning)
            return cost - state.multiplier @ (space.rows * point.miss)

        allowance = jnp.where(state.pruning, 1 + _PRUNING_SHARE, 1.0)
        return space.feasible(point) & (merit(point) < merit(state.best) * allowance)

    def one_pass(state: _State) -> _State:
        count = state.history.steps
        point, first_miss = _restore(fly, state, space)
        accepted = (count == 0) | judge(state, point)
        best = pick(accepted, point, state.best)
        trust = jnp.minimum(state.trust * jnp.where(accepted, 1.25, 0.4), _MOST_TRUST)

        gradient, multiplier = space.slope(best)
        optimizer_state = pick(accepted, state.optimizer_state, fresh)
        update, optimizer_state = optimizer.update(gradient, optimizer_state, 0 * gradient)
        settled = (jnp.sum(gradient**2) < _STATIONARY) | (trust < _LEAST_TRUST)
        pruning = settled | (count + 2 >= steps)
        moved = space.step_along(best, trust * jnp.asarray(update))

        later = jnp.arange(steps + 1) > count
        misses = jnp.where(count == 0, first_miss, state.history.miss)
        history = History(
            jnp.where(later, space.plan(best.variables).total_delta_v, state.history.total_delta_v),
            jnp.where(later, jnp.max(jnp.abs(best.miss)), misses),
            count + 1,
        )
        return _State(
            best=best,
            trial=jnp.where(pruning, space.prune(best), moved),
            multiplier=multiplier,
            optimizer_state=optimizer_state,
            trust=trust,
            pruning=pruning,
            finished=state.pruning | ~space.feasible(best) | (count + 1 >= steps),
            history=history,
        )

    entries = jnp.zeros(steps + 1)
    initial = _State(
        best=start,
        trial=variables,
        multiplier=jnp.zeros(6),
        optimizer_state=fresh,
        trust=jnp.asarray(0.8),
        pruning=jnp.asarray(False),
        finished=jnp.asarray(False),
        history=History(entries + space.plan(variables).total_delta_v, entries, jnp.asarray(0)),
    )
    final = jax.lax.while_loop(lambda state: ~state.finished, one_pass, initial)
    return final.best, final.history
