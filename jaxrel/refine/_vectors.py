"""Plans as a delta-v and a time for each burn."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core import Flag, Scalar, Vector3, Vector6, safe_norm
from ..guidance import BurnLimits, Reconfiguration
from ..guidance._internal import (
    Adjustment,
    Box,
    DeltaVs,
    LinearProblem,
    PhaseClock,
    Times,
    Variables,
    adjust,
    attach_to_bounds,
    box_around,
    correction,
    in_use,
    linearise,
    merge_and_prune,
    spread_unused,
    step_scales,
    take_step,
    total_of,
    variables_of,
)
from ..maneuvers import Burns, Impulses
from ._descent import AbstractSpace, Point
from ._miss import end_conditions

Mask = Bool[Array, " burns"]

# These shares and the phase are design choices. A burn's norm is smoothed below this share of the
# total delta-v, so that it has a gradient at zero.
_SMOOTHING_SHARE = 1e-5
# At the end, a burn below this share is dropped, if that costs nothing.
_NEGLIGIBLE_SHARE = 1e-3
# Likewise, burns this close in phase are merged, rad.
_SAME_PHASE = 0.05


class DeltaVParameters(AbstractSpace):
    axes: Vector3
    box: Box
    usable: Mask
    clock: PhaseClock

    def plan(self, variables: Variables) -> Impulses | Burns:
        return Impulses(variables[:, 3], variables[:, :3])

    def phase_rates(self, variables: Variables) -> Times:
        return self.clock.rates(variables[:, 3])

    def _smoothing(self, point: Point) -> Scalar:
        size = total_of(point.variables) + safe_norm(self.rows * point.miss)
        return _SMOOTHING_SHARE * size + 1e-30

    def _scales(self, point: Point, active: Mask) -> Variables:
        weights = jnp.hypot(safe_norm(point.variables[:, :3]), self._smoothing(point))
        return step_scales(weights * active, point.phase_rates, self.axes)

    def _adjust(
        self, point: Point, miss: Vector6, active: Mask, desired_step: Any = None
    ) -> Adjustment:
        jacobian, scales = self.rows[:, None, None] * point.jacobian, self._scales(point, active)
        return adjust(point.variables, jacobian, self.rows * miss, scales, self.box, desired_step)

    def _variable_scales(self, point: Point) -> Variables:
        """The scale of each variable in which the cost and its curvature are both about 1."""
        return self._scales(point, self.usable) * jnp.sqrt(total_of(point.variables) + 1e-30)

    def cost(self, variables: Variables, best: Point, pruning: Flag) -> Scalar:
        floor = jnp.where(pruning, 0.0, self._smoothing(best))
        return jnp.sum(jnp.hypot(safe_norm(variables[:, :3]), floor))

    def newton_step(self, point: Point, start: Variables, pruning: Flag) -> Variables:
        active = self.usable & ~(pruning & (safe_norm(start[:, :3]) == 0))
        step = self._adjust(point, point.miss, active).step
        return take_step(point.variables, step, point.phase_rates, self.box)

    def slope(self, point: Point) -> tuple[Variables, Vector6]:
        return self._project(point, -point.variables.at[:, 3].set(0.0))

    def projected_gradient(self, point: Point, gradient: Variables) -> Variables:
        """`slope`, for any cost in m/s that has this gradient."""
        return self._project(point, -(self._scales(point, self.usable) ** 2) * gradient)[0]

    def _project(self, point: Point, downhill: Variables) -> tuple[Variables, Vector6]:
        unit = self._variable_scales(point)
        along, multiplier = self._adjust(point, jnp.zeros(6), self.usable, downhill)
        return jnp.where(unit > 0, -along / jnp.where(unit > 0, unit, 1.0), 0.0), multiplier

    def step_along(self, point: Point, update: Variables) -> Variables:
        step = self._adjust(
            point, point.miss, self.usable, self._variable_scales(point) * update
        ).step
        return take_step(point.variables, step, point.phase_rates, self.box)

    def prune(self, point: Point) -> Variables:
        return merge_and_prune(
            point.variables, point.phase_rates, self.box, _SAME_PHASE, _NEGLIGIBLE_SHARE
        )

    def follow_bounds(self, point: Point, problem: Reconfiguration) -> Variables:
        return attach_to_bounds(linearise(problem), point.variables, point.phase_rates)

    def correction(self, point: Point, miss: Vector6) -> Variables:
        jacobian = self.rows[:, None, None] * point.jacobian
        scales = self._scales(point, self.usable)
        residual = self.rows * miss
        return correction(point.variables, jacobian, residual, scales, point.phase_rates, self.box)


def with_unused_slots(plan: Impulses, times: np.ndarray) -> Impulses:
    """A concrete plan, with a further slot at each of these times."""
    return Impulses(np.append(plan.times, times), np.pad(plan.delta_vs, [(0, len(times)), (0, 0)]))


def _may_be_used(times: Times, used: Mask, limits: BurnLimits | None) -> Mask:
    """Unused slots that keep their distance from other burns, as many as the limits allow."""
    if limits is None:
        return ~used
    others = used[None] | np.tri(len(times), k=-1, dtype=bool)
    crowded = others & (jnp.abs(times[:, None] - times[None]) < limits.min_spacing)
    clear = ~used & ~crowded.any(axis=1)
    return clear & (used.sum() + jnp.cumsum(clear) <= (limits.max_burns or len(times)))


def slots_of(
    linear: LinearProblem, times: Times, delta_vs: DeltaVs, limits: BurnLimits | None
) -> tuple[Variables, Mask, Mask]:
    """The variables, which slots are in use, and which others may come into use."""
    delta_vs *= linear.axes[None]
    used = in_use(delta_vs)
    times = spread_unused(linear, times, used)
    return variables_of(times, delta_vs * used[:, None]), used, _may_be_used(times, used, limits)


def space_of(linear: LinearProblem, tolerance: Scalar, box: Box, usable: Mask) -> DeltaVParameters:
    rows = end_conditions(linear, linear.axes)
    return DeltaVParameters(
        *jax.lax.stop_gradient((rows, tolerance, linear.axes, box, usable)), linear.clock
    )


@jax.jit
def around_impulses(
    problem: Reconfiguration, plan: Impulses, tolerance: Scalar
) -> tuple[Variables, DeltaVParameters]:
    linear = linearise(problem)
    variables, used, spare = slots_of(linear, plan.times, plan.delta_vs, problem.limits)
    box = box_around(linear, variables, problem.limits, used | spare)
    space = space_of(linear, tolerance, box, used | spare)
    return jax.lax.stop_gradient(box.confine(variables)), space
