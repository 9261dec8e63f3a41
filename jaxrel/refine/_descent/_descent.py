"""Minimise a cost subject to six end conditions, which Newton's method restores after each step.

Every plan that is kept meets the end conditions, so the descent can stop anywhere. This is the
method of Rosen, "The gradient projection method for nonlinear programming. Part II. Nonlinear
constraints", Journal of the Society for Industrial and Applied Mathematics 9 (1961), with an optax
optimizer in place of his line search. Its constants are design choices, and none is fitted.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int

from ..._core import Flag, Scalar, Status, StatusItem, Vector6, pick, succeeded
from ...guidance import Reconfiguration
from ...maneuvers._internal import Plan

# The optimisation variables. The first axis runs over burns, or over their switching times.
Variables = Float[Array, "..."]

# Dropping negligible burns may raise the cost by this fraction.
_PRUNING_SHARE = 1e-5
# So many repairs may follow that, and each may raise the cost by this fraction.
_REPAIRS, _REPAIR_SHARE = 3, 5e-3
# The most Newton steps for the plan as given, and for each later trial.
_FIRST_NEWTON_STEPS, _LATER_NEWTON_STEPS = 30, 5
# Descent ends when a unit gradient step would save less than this fraction of the cost.
_STATIONARY = 1e-8
# Bounds on the factor that scales the optimizer's steps. Below the first, the descent ends.
_LEAST_STEP_SCALE, _MOST_STEP_SCALE = 1e-3, 64.0
# That factor at the start, and what multiplies it after an accepted step and a rejected one.
_FIRST_STEP_SCALE, _GROWTH, _SHRINKAGE = 0.8, 1.25, 0.4


class History(eqx.Module):
    """The best plan so far at each step, starting with the plan as given.

    Attributes:
        total_delta_v: The plan's total delta-v, m/s.
        miss: The largest component of the miss as flown, m.
        steps: How many entries follow the first. Later ones repeat the last.
    """

    total_delta_v: Float[Array, " entries"]
    miss: Float[Array, " entries"]
    steps: Int[Array, ""]


class Point(NamedTuple):
    """A plan's variables, with its miss as flown and the Jacobian of that miss."""

    variables: Variables
    miss: Vector6
    jacobian: Float[Array, "6 ..."]
    phase_rates: Float[Array, " rows"]
    status: StatusItem


class AbstractSpace(eqx.Module):
    """A parameterisation of plans. `rows` scales the end conditions, and a zero drops one."""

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

    def repair(self, point: Point, attempt: Array, is_due: Flag) -> tuple[Variables, Flag]:
        """A plan to try if the last one could not be sent as it stands, and whether to try it."""
        return point.variables, jnp.asarray(False)

    @abc.abstractmethod
    def follow_bounds(self, point: Point, problem: Reconfiguration) -> Variables:
        """The same variables. One that is on a bound takes that bound's derivative."""

    @abc.abstractmethod
    def correction(self, point: Point, miss: Vector6) -> Variables:
        """The least-norm step that cancels `miss` to first order."""


class _State(NamedTuple):
    best: Point
    trial: Variables
    multiplier: Vector6
    optimizer_state: Any
    step_scale: Scalar
    pruning: Flag
    repairs: Int[Array, ""]
    finished: Flag
    history: History


def _restore(
    fly: Callable[[Variables], Point], state: _State, space: AbstractSpace
) -> tuple[Point, Scalar]:
    """Run Newton's method from the trial. Returns the best point, and the trial's own miss."""
    attempts = jnp.where(~space.feasible(state.best), _FIRST_NEWTON_STEPS, _LATER_NEWTON_STEPS)

    def is_unfinished(carry: Any) -> Flag:
        _, nearest, _, count, flight_ok = carry
        is_off_target = space.worst(nearest) > space.tolerance / 20
        return (count == 0) | (is_off_target & flight_ok & (count < attempts))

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
    """The first restoration, the descent, the pruning and any repairs are passes of one loop, so
    that the flight and its Jacobian are compiled once.
    """
    initial_optimizer_state, no_flight_yet = (
        optimizer.init(variables),
        jax.tree.map(jnp.asarray, Status.not_converged),
    )
    jacobian = jnp.zeros((6, *variables.shape))
    start = Point(variables, jnp.zeros(6), jacobian, jnp.zeros(len(variables)), no_flight_yet)

    def is_improvement(state: _State, point: Point) -> Flag:
        def merit(point: Point) -> Scalar:
            # The Lagrangian: without its second term, the residual miss would be noise in the cost.
            cost = space.cost(point.variables, state.best, state.pruning)
            return cost - state.multiplier @ (space.rows * point.miss)

        allowance = jnp.where(state.pruning, 1 + _PRUNING_SHARE, 1.0)
        allowance = jnp.where(state.repairs > 0, 1 + _REPAIR_SHARE, allowance)
        is_cheaper = space.feasible(point) & (merit(point) < merit(state.best) * allowance)
        return jnp.where(space.feasible(state.best), is_cheaper, succeeded(point.status))

    def one_pass(state: _State) -> _State:
        count = state.history.steps
        point, first_miss = _restore(fly, state, space)
        accepted = (count == 0) | is_improvement(state, point)
        best = pick(accepted, point, state.best)
        step_scale = jnp.minimum(
            state.step_scale * jnp.where(accepted, _GROWTH, _SHRINKAGE), _MOST_STEP_SCALE
        )

        gradient, multiplier = space.slope(best)
        optimizer_state = pick(accepted, state.optimizer_state, initial_optimizer_state)
        update, optimizer_state = optimizer.update(gradient, optimizer_state, 0 * gradient)
        has_converged = (jnp.sum(gradient**2) < _STATIONARY) | (step_scale < _LEAST_STEP_SCALE)
        pruning = has_converged | (count + 2 >= steps)
        next_trial = space.step_along(best, step_scale * jnp.asarray(update))

        is_over = state.pruning | ~space.feasible(best) | (count + 1 >= steps)
        may_repair = is_over & succeeded(best.status) & (state.repairs < _REPAIRS)
        repaired, needs_repair = space.repair(best, state.repairs, may_repair)

        # Repairs that find the history full share its last entry.
        entry = jnp.minimum(count + 1, steps)
        later = jnp.arange(steps + 1) >= entry
        misses = jnp.where(count == 0, first_miss, state.history.miss)
        history = History(
            jnp.where(later, space.plan(best.variables).total_delta_v, state.history.total_delta_v),
            jnp.where(later, jnp.max(jnp.abs(best.miss)), misses),
            entry,
        )
        return _State(
            best=best,
            trial=jnp.where(is_over, repaired, jnp.where(pruning, space.prune(best), next_trial)),
            multiplier=multiplier,
            optimizer_state=optimizer_state,
            step_scale=step_scale,
            pruning=pruning | is_over,
            repairs=state.repairs + is_over,
            finished=is_over & ~(may_repair & needs_repair),
            history=history,
        )

    entries = jnp.zeros(steps + 1)
    initial = _State(
        best=start,
        trial=variables,
        multiplier=jnp.zeros(6),
        optimizer_state=initial_optimizer_state,
        step_scale=jnp.asarray(_FIRST_STEP_SCALE),
        pruning=jnp.asarray(False),
        repairs=jnp.asarray(0),
        finished=jnp.asarray(False),
        history=History(entries + space.plan(variables).total_delta_v, entries, jnp.asarray(0)),
    )
    final = jax.lax.while_loop(lambda state: ~state.finished, one_pass, initial)
    return final.best, final.history
