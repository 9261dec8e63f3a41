"""Plans as a delta-v and a time for each burn."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..._cache import cached_jit
from ..._core import Flag, Scalar, Vector3, Vector6, safe_norm
from ...guidance import BurnLimits, Reconfiguration
from ...guidance._internal import (
    SENDABLE_SPACING,
    Adjustment,
    AllowedPlans,
    Box,
    DeltaVs,
    LinearProblem,
    PhaseClock,
    Times,
    Variables,
    adjust,
    are_crowded,
    attach_to_bounds,
    box_around,
    correction,
    in_use,
    is_limited,
    keep_least_size,
    linearise,
    merge_and_prune,
    merge_neighbours,
    spread_unused,
    step_scales,
    take_step,
    total_of,
    variables_of,
)
from ...maneuvers import Burns, Impulses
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
# A burn is negligible if it moves the end by less than this share of the tolerance.
_NEGLIGIBLE_EFFECT = 0.25


class DeltaVParameters(AbstractSpace):
    axes: Vector3
    box: Box
    usable: Mask
    clock: PhaseClock
    # Only with a least size, which needs a model in which to choose the burns again.
    linear: LinearProblem | None = eqx.field(default=None, kw_only=True)
    # Seconds within which two burns must be made one.
    _least_spacing: ClassVar[float] = SENDABLE_SPACING

    def plan(self, variables: Variables) -> Impulses | Burns:
        return Impulses(variables[:, 3], variables[:, :3])

    def phase_rates(self, variables: Variables) -> Times:
        return self.clock.rates(variables[:, 3])

    def _smoothing(self, point: Point) -> Scalar:
        size = total_of(point.variables) + safe_norm(self.rows * point.miss)
        return _SMOOTHING_SHARE * size + 1e-30

    def _scales(self, point: Point, active: Mask) -> Variables:
        sizes = safe_norm(point.variables[:, :3])
        # No small step takes a slot from zero to the least size.
        active &= (sizes > 0) | (self.box.smallest == 0)
        weights = jnp.hypot(sizes, self._smoothing(point))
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
        downhill = -point.variables.at[:, 3].set(0.0)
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

    def repair(self, point: Point, attempt: Array, is_due: Flag) -> tuple[Variables, Flag]:
        """Pruning fails if it drops a small burn that is needed. These attempts drop less."""
        variables, feasible = point.variables, self.feasible(point)
        effects = jnp.sum(point.jacobian[..., :3] * variables[None, :, :3], axis=2)
        negligible = jnp.abs(effects).max(axis=0) < _NEGLIGIBLE_EFFECT * self.tolerance
        negligible &= variables[:, :3].any(axis=1) & (attempt < 2)
        needed = feasible & (negligible.any() | are_crowded(variables, self._least_spacing))

        reach = jnp.where(attempt == 0, _SAME_PHASE, 0.0) * (self._least_spacing > 0)
        fewer = merge_neighbours(
            variables.at[:, :3].multiply(~negligible[:, None]), self._least_spacing
        )
        fewer = merge_and_prune(fewer, point.phase_rates, self.box, reach, 0.0)
        if self.linear is None:
            return fewer, needed
        is_wanted = is_due & (~feasible | (self.box.is_floored(variables).any() & (attempt == 0)))
        chosen, found = self._choose_burns(self.linear, point, is_wanted)
        found &= ~feasible | (total_of(chosen) < (1 - _NEGLIGIBLE_SHARE) * total_of(variables))
        return jnp.where(found, chosen, fewer), found | needed

    def _choose_burns(
        self, linear: LinearProblem, point: Point, is_wanted: Flag
    ) -> tuple[Variables, Flag]:
        """Search for burns of the least size or more, in a model that misses as this plan does."""
        enforced = self.rows != 0
        error = linear.miss(point.variables[:, 3], point.variables[:, :3]) - point.miss * enforced
        required = linear.required.at[4:].multiply(enforced[4:])
        linear = dataclasses.replace(
            linear, gap=linear.gap + linear.from_coordinates @ error, required=required
        )
        spacing = jnp.asarray(self._least_spacing)
        plans = AllowedPlans(linear, jnp.diag(linear.row_scale), self.box, self.usable, spacing)
        return keep_least_size(plans, point.variables, is_wanted)

    def follow_bounds(self, point: Point, problem: Reconfiguration) -> Variables:
        return attach_to_bounds(linearise(problem), point.variables, point.phase_rates)

    def correction(self, point: Point, miss: Vector6) -> Variables:
        jacobian = self.rows[:, None, None] * point.jacobian
        scales = self._scales(point, self.usable)
        residual = self.rows * miss
        return correction(point.variables, jacobian, residual, scales, point.phase_rates, self.box)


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


def space_of(
    linear: LinearProblem, tolerance: Scalar, box: Box, usable: Mask, limits: BurnLimits | None
) -> DeltaVParameters:
    model = jax.lax.stop_gradient(linear) if is_limited(limits, "min_delta_v") else None
    rows = end_conditions(linear, linear.axes)
    return DeltaVParameters(
        *jax.lax.stop_gradient((rows, tolerance, linear.axes, box, usable)),
        linear.clock,
        linear=model,
    )


@cached_jit
def around_impulses(
    problem: Reconfiguration, plan: Impulses, tolerance: Scalar
) -> tuple[Variables, DeltaVParameters]:
    linear = linearise(problem)
    variables, used, spare = slots_of(linear, plan.times, plan.delta_vs, problem.limits)
    box = box_around(linear, variables, problem.limits, used | spare)
    space = space_of(linear, tolerance, box, used | spare, problem.limits)
    return jax.lax.stop_gradient(box.confine(variables)), space
