"""Plans as the times at which fixed firings switch on and off, in order.

An edge is one such time. No arc between edges may have a negative length, which an active-set
method ensures: see Nocedal and Wright, "Numerical Optimization" (2006), section 16.5. This one only
adds constraints, for a fixed number of passes, so that it compiles as one loop.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._cache import cached_jit
from ..._core import Flag, Scalar, Vector6
from ...guidance import Reconfiguration
from ...guidance._internal import (
    LARGEST_TURN,
    OVERLAP_TOLERANCE,
    PhaseClock,
    least_multiplier,
    linearise,
)
from ...maneuvers import Burns
from ...maneuvers._internal import Firings
from ._descent import AbstractSpace, Point
from ._miss import end_conditions

Times = Float[Array, " edges"]
# Whether each coast and firing, from t = 0 to the end, is held at zero length.
ActiveSet = Bool[Array, " arcs"]

# A design choice. `in_order` repairs any crossing that these passes leave.
_ACTIVE_SET_PASSES = 5


def _edges_of(plan: Firings) -> Times:
    return jnp.stack([plan.starts, plan.starts + plan.durations], axis=1).reshape(-1)


def _active_projection(
    held: ActiveSet,
) -> tuple[Float[Array, "edges edges"], Bool[Array, " edges"]]:
    """The projection under which the held arcs keep their length, and the edges tied to the end."""
    groups = jnp.cumsum(~held)
    groups, last = groups[:-1], groups[-1]
    same = (groups[:, None] == groups[None]) & ((groups > 0) & (groups < last))[None]
    return same / jnp.maximum(same.sum(axis=1, keepdims=True), 1), groups == last


class SwitchTimeParameters(AbstractSpace):
    """Steps are measured in radians of the orbit.

    `firings` is in order of time. The cost is their time weighted by strength, or if `nearest` is
    true, the squared distance from them.
    """

    firings: Firings
    duration: Scalar
    clock: PhaseClock
    nearest: Flag

    def plan(self, variables: Times) -> Firings:
        return self.firings._with_times(variables[::2], variables[1::2] - variables[::2])

    def phase_rates(self, variables: Times) -> Times:
        return self.clock.rates(variables)

    def cost(self, variables: Times, best: Point, pruning: Flag) -> Scalar:
        weights = self.firings._strengths
        firing_time = self.plan(variables).durations @ weights / jnp.maximum(weights.max(), 1e-300)
        distance = jnp.sum((variables - _edges_of(self.firings)) ** 2) * self.clock.rate / 2
        return self.clock.rate * jnp.where(self.nearest, distance, firing_time)

    def _empty_arcs(self, variables: Times) -> ActiveSet:
        return jnp.diff(variables, prepend=0.0, append=self.duration) <= OVERLAP_TOLERANCE

    def _solve(
        self, point: Point, miss: Vector6, desired_step: Times, held: ActiveSet
    ) -> tuple[Times, Vector6]:
        projection, _ = _active_projection(held)
        rows = self.rows[:, None] * point.jacobian @ projection / self.clock.rate
        multiplier = least_multiplier(rows, -self.rows * miss - rows @ desired_step)
        return projection @ desired_step + multiplier @ rows, multiplier

    def _adjust(self, point: Point, miss: Vector6, desired_step: Times) -> tuple[Times, Vector6]:
        empty = self._empty_arcs(point.variables)

        def hold_shrinking_arcs(held: ActiveSet, _: None) -> tuple[ActiveSet, Any]:
            step, multiplier = self._solve(point, miss, desired_step, held)
            shrinking = jnp.diff(step, prepend=0.0, append=0.0) < 0
            return held | (empty & shrinking), (step, multiplier)

        _, (steps, multipliers) = jax.lax.scan(
            hold_shrinking_arcs, empty & False, length=_ACTIVE_SET_PASSES
        )
        return steps[-1], multipliers[-1]

    def in_order(self, edges: Times) -> Times:
        """Sort out edges that have crossed, by moving them to their midpoint."""
        midpoints = (jax.lax.cummax(edges) + jax.lax.cummin(edges, reverse=True)) / 2
        return jnp.clip(midpoints, 0, self.duration)

    def step_along(self, point: Point, update: Times) -> Times:
        step = self._adjust(point, point.miss, update)[0] / self.clock.rate
        turn = jnp.max(jnp.abs(step) * point.phase_rates)
        return self.in_order(point.variables + step / jnp.maximum(turn / LARGEST_TURN, 1.0))

    def newton_step(self, point: Point, start: Times, pruning: Flag) -> Times:
        return self.step_along(point, jnp.zeros_like(start))

    def slope(self, point: Point) -> tuple[Times, Vector6]:
        gradient = jax.grad(self.cost)(point.variables, point, jnp.array(False)) / self.clock.rate
        along, multiplier = self._adjust(point, jnp.zeros(6), -gradient)
        return -along, multiplier

    def prune(self, point: Point) -> Times:
        return point.variables

    def follow_bounds(self, point: Point, problem: Reconfiguration) -> Times:
        projection, at_end = _active_projection(self._empty_arcs(point.variables))
        anchors = self.nearest * projection @ _edges_of(self.firings) + at_end * problem.duration
        return point.variables + (anchors - jax.lax.stop_gradient(anchors))

    def correction(self, point: Point, miss: Vector6) -> Times:
        no_step = jnp.zeros_like(point.variables)
        return (
            self._solve(point, miss, no_step, self._empty_arcs(point.variables))[0]
            / self.clock.rate
        )


def order_of(plan: Firings) -> Array:
    """Unused slots go last, where they are in no firing's way."""
    return jnp.argsort(jnp.where(plan._strengths > 0, plan.starts + plan.durations / 2, jnp.inf))


@cached_jit
def around_firings(
    problem: Reconfiguration, plan: Firings, nearest: Flag, tolerance: Scalar
) -> tuple[Times, SwitchTimeParameters]:
    linear, used = linearise(problem), plan._strengths > 0
    plan = plan._with_times(jnp.where(used, plan.starts, problem.duration), plan.durations * used)
    plan = plan._take(order_of(plan))
    axes = plan.accelerations.any(axis=0) if isinstance(plan, Burns) else np.array([0, 1, 0])
    fixed = jax.lax.stop_gradient((end_conditions(linear, jnp.asarray(axes, float)), tolerance))
    space = SwitchTimeParameters(*fixed, plan, linear.duration, linear.clock, nearest)
    return jax.lax.stop_gradient(space.in_order(_edges_of(plan))), space
