"""Small changes to a plan that keep, or restore, its six end conditions.

This is gradient projection (Rosen, "The gradient projection method for nonlinear programming. Part
II. Nonlinear constraints", J. SIAM, 1961). Its `Variables` are a plan as one (K, 4) array, delta-v
and then time, so that steps can be added to it.

Changes are weighed by what they cost. Turning a burn by an angle wastes about as much as moving it
by that angle along the orbit, and both waste in proportion to its size. In that metric a unit
gradient step is nearly Newton's.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._core import (
    Flag,
    Scalar,
    Vector3,
    Vector6,
    product,
    safe_norm,
    safe_unit,
    solve_without_pivoting,
)
from .._linear import DeltaVs, LinearPlan, LinearProblem, Times
from .._problem import SENDABLE_SPACING, BurnLimits, is_limited, least_spacing

Variables = Float[Array, "burns 4"]
Jacobian = Float[Array, "6 burns 4"]

# Below one, so that a unit step in time is stable where the primer vector peaks sharply.
_TIME_MOBILITY = 0.5
_DAMPING = 1e-15
# The linear model of a change of time holds for a fraction of a radian.
LARGEST_TURN = 0.4
_ON_BOUND = 1e-2
# Multiples of the golden ratio, modulo 1, are evenly spread however many are taken: see Knuth,
# "The Art of Computer Programming", volume 3 (1998), section 6.4.
_GOLDEN = (5**0.5 - 1) / 2


class Box(NamedTuple):
    """The bounds on each burn's time and size. A burn of zero is within any."""

    earliest: Times
    latest: Times
    largest: Float[Array, "*burns"]
    smallest: Float[ArrayLike, ""] = 0.0

    def is_saturated(self, variables: Variables) -> Bool[Array, " burns"]:
        return safe_norm(variables[:, :3]) >= self.largest * (1 - 1e-9)

    def is_floored(self, variables: Variables) -> Bool[Array, " burns"]:
        sizes = safe_norm(variables[:, :3])
        # A last Newton step can leave a burn just above the least size that it presses on.
        return (sizes > 0) & (sizes <= self.smallest * (1 + _ON_BOUND))

    def confine(self, variables: Variables) -> Variables:
        sizes = safe_norm(variables[:, :3])
        allowed = jnp.minimum(jnp.maximum(sizes, self.smallest), self.largest)
        resize = jnp.where(allowed == sizes, 1.0, allowed / jnp.where(sizes > 0, sizes, 1.0))
        times = jnp.clip(variables[:, 3], self.earliest, self.latest)
        return variables_of(times, variables[:, :3] * resize[:, None])


class Adjustment(NamedTuple):
    step: Variables
    multiplier: Vector6


class _ActiveSet(NamedTuple):
    """The burns whose times are `held` on a bound, and those whose sizes are `capped`."""

    passes_left: Int[Array, ""]
    held: Bool[Array, " burns"]
    capped: Bool[Array, " burns"]
    adjustment: Adjustment


def variables_of(times: Times, delta_vs: DeltaVs) -> Variables:
    return jnp.concatenate([delta_vs, times[:, None]], axis=1)


def plan_from_variables(variables: Variables) -> LinearPlan:
    return LinearPlan(variables[:, 3], variables[:, :3])


def total_of(variables: Variables) -> Scalar:
    return jnp.sum(safe_norm(variables[:, :3]))


def in_use(delta_vs: DeltaVs) -> Bool[Array, " burns"]:
    """The burns that are more than a planner's rounding error."""
    sizes = safe_norm(delta_vs)
    return sizes > 1e-9 * sizes.sum()


def spread_unused(linear: LinearProblem, times: Times, used: Bool[Array, " burns"]) -> Times:
    """Unused slots help most if no two are at the same time or the same point of the orbit."""
    spread = linear.duration * (np.arange(1, len(times) + 1) * _GOLDEN % 1)
    return linear.allowed.clamp(jnp.where(used, times, spread))


def neighbours(variables: Variables, spacing: ArrayLike) -> Bool[Array, "burns burns"]:
    """Each slot itself, and the pairs of burns that are less than `spacing` seconds apart."""
    times, used = variables[:, 3], variables[:, :3].any(axis=1)
    near = jnp.abs(times[None] - times[:, None]) * (1 + 1e-9) < spacing
    return (near & used[None] & used[:, None]) | np.eye(len(times), dtype=bool)


def are_crowded(variables: Variables, spacing: ArrayLike) -> Flag:
    return neighbours(variables, spacing).sum() > len(variables)


def keep_apart(box: Box, variables: Variables, spacing: ArrayLike, spare: ArrayLike = False) -> Box:
    """Each burn shares any spare spacing with its neighbours.

    Those are the burns in use, and any `spare` slots that may come into use.
    """
    times, used = variables[:, 3], (safe_norm(variables[:, :3]) > 0) | spare
    gaps = jnp.where(used[None], times[None] - times[:, None], 0.0)
    room = jnp.maximum(jnp.abs(gaps) - spacing, 0.0) / 2
    return box._replace(
        earliest=jnp.maximum(box.earliest, times - jnp.where(gaps < 0, room, jnp.inf).min(axis=1)),
        latest=jnp.minimum(box.latest, times + jnp.where(gaps > 0, room, jnp.inf).min(axis=1)),
    )


def loose_box(linear: LinearProblem, times: Times, limits: BurnLimits | None) -> Box:
    """Each burn stays in its allowed interval, and within the limits on its size."""
    sizes = (np.inf, 0.0) if limits is None else (limits.max_delta_v, limits.min_delta_v)
    return Box(*linear.allowed.bounds(times), jnp.asarray(sizes[0]), jnp.asarray(sizes[1]))


def box_around(
    linear: LinearProblem, variables: Variables, limits: BurnLimits | None, spare: ArrayLike = False
) -> Box:
    """Burns are kept apart where the limits do not let two that meet become one."""
    box = loose_box(linear, variables[:, 3], limits)
    if not is_limited(limits, "max_delta_v", "min_spacing"):
        return box
    return keep_apart(box, variables, least_spacing(limits), spare)


def step_scales(weights: Times, rates: Times, axes: Vector3) -> Variables:
    """The length of a unit step in each variable, given the phase's rate at each burn.

    A burn of zero weight does not move.
    """
    root = jnp.sqrt(weights)
    in_time = jnp.where(root > 0, _TIME_MOBILITY / (jnp.maximum(root, 1e-300) * rates), 0.0)
    return variables_of(in_time, jnp.outer(root, axes))


def least_multiplier(rows: Float[Array, "6 variables"], change: Vector6) -> Vector6:
    """The y for which y @ rows is the shortest step that makes this change. A row may be zero."""
    gram = product(rows, rows.T)
    damped = gram + (_DAMPING * jnp.trace(gram) + 1e-200) * jnp.eye(6)
    return solve_without_pivoting(damped, change[:, None])[:, 0]


def _solve(
    variables: Variables,
    jacobian: Jacobian,
    residual: Vector6,
    scales: Variables,
    preferred: Variables,
    held: Bool[Array, " burns"],
    capped: Bool[Array, " burns"],
) -> Adjustment:
    """With the times of the `held` burns fixed, and the sizes of the `capped` ones."""
    free = variables_of(jnp.where(held, 0.0, 1.0), jnp.ones_like(variables[:, :3]))
    blocked = variables_of(jnp.zeros(len(held)), safe_unit(variables[:, :3]) * capped[:, None])

    def project(change: Array) -> Array:
        along = jnp.sum(change * blocked[None], axis=-1, keepdims=True)
        return (change - along * blocked[None]) * free[None]

    free_step = project(preferred[None])[0]
    rows = (project(jacobian) * scales[None]).reshape(6, -1)
    multiplier = least_multiplier(rows, -residual - jnp.sum(jacobian * free_step[None], (1, 2)))
    return Adjustment(free_step + product(multiplier, rows).reshape(-1, 4) * scales, multiplier)


def adjust(
    variables: Variables,
    jacobian: Jacobian,
    residual: Vector6,
    scales: Variables,
    box: Box,
    preferred: Variables | None = None,
) -> Adjustment:
    """The step nearest to `preferred` that cancels `residual` to first order and stays in the box.

    Rows of the Jacobian should be of like size. If `preferred` is minus the cost's gradient in
    this metric, the multiplier is the cost's derivative with respect to the target.
    """
    preferred = jnp.zeros_like(variables) if preferred is None else preferred
    times, saturated = variables[:, 3], box.is_saturated(variables)
    floored = box.is_floored(variables)
    solve = functools.partial(_solve, variables, jacobian, residual, scales, preferred)

    def grow_active_set(active: _ActiveSet) -> _ActiveSet:
        adjustment = solve(active.held, active.capped)
        later, growth = adjustment.step[:, 3], jnp.sum(adjustment.step[:, :3] * variables[:, :3], 1)
        held = ((times <= box.earliest) & (later <= 0)) | ((times >= box.latest) & (later >= 0))
        capped = (saturated & (growth >= 0)) | (floored & (growth <= 0))
        held, capped = active.held | held, active.capped | capped
        changed = jnp.any((held != active.held) | (capped != active.capped))
        return _ActiveSet(jnp.where(changed, active.passes_left - 1, 0), held, capped, adjustment)

    # Holding one variable can push another against its bound, so look up to three times.
    nothing = Adjustment(jnp.zeros_like(variables), jnp.zeros(6))
    start = _ActiveSet(
        jnp.asarray(3), box.earliest >= box.latest, jnp.zeros_like(saturated), nothing
    )
    return jax.lax.while_loop(lambda each: each.passes_left > 0, grow_active_set, start).adjustment


def take_step(variables: Variables, step: Variables, rates: Times, box: Box) -> Variables:
    reach = LARGEST_TURN / rates
    moved = variables + step.at[:, 3].set(jnp.clip(step[:, 3], -reach, reach))
    # A turn along the tangent lengthens a burn, which would lift it off the least size.
    straight = jnp.sum(safe_unit(variables[:, :3]) * moved[:, :3], axis=1, keepdims=True)
    turned = safe_unit(moved[:, :3]) * jnp.maximum(straight, box.smallest)
    delta_vs = jnp.where(box.is_floored(variables)[:, None], turned, moved[:, :3])
    return box.confine(variables_of(moved[:, 3], delta_vs))


def merge_burns(variables: Variables, near: Bool[Array, "burns burns"]) -> Variables:
    """Add each burn to the largest one that it is `near`. Slots keep their places."""
    times, sizes = variables[:, 3], safe_norm(variables[:, :3])
    leaders = jnp.argmax(jnp.where(near, sizes[None], -1.0), axis=1)
    members = jnp.arange(len(times))[:, None] == leaders[leaders][None]
    weights = members * sizes[None]
    totals = weights.sum(axis=1)
    # Averaging offsets, and not times, leaves a burn that is alone on an edge exactly there.
    shifts = jnp.sum(weights * (times[None] - times[:, None]), axis=1)
    return variables_of(
        times + shifts / jnp.where(totals > 0, totals, 1.0), product(members, variables[:, :3])
    )


def merge_neighbours(variables: Variables, spacing: float = SENDABLE_SPACING) -> Variables:
    """Join the burns that are too close together to be sent as two."""
    return merge_burns(variables, neighbours(variables, spacing))


def merge_and_prune(
    variables: Variables, rates: Times, box: Box, reach: ArrayLike, negligible: ArrayLike
) -> Variables:
    """Merge the burns that lie within `reach` radians of phase, and between the same bounds.

    Then drop any whose share of the total delta-v is below `negligible`.
    """
    times = variables[:, 3]
    near = jnp.abs(times[None] - times[:, None]) * jnp.maximum(rates[None], rates[:, None]) <= reach
    fewer = merge_burns(variables, near & (box.earliest[None] == box.earliest[:, None]))
    kept = safe_norm(fewer[:, :3]) > negligible * total_of(variables)
    return box.confine(fewer.at[:, :3].multiply(kept[:, None]))


def _on_bounds(times: Times, rates: Times, earliest: Times, latest: Times) -> tuple[Array, Array]:
    # A last Newton step can leave a burn just inside the bound that it presses on.
    early = (times - earliest) * rates < _ON_BOUND
    late = (latest - times) * rates < _ON_BOUND
    return early & (~late | (times - earliest < latest - times)), late


def attach_to_bounds(linear: LinearProblem, variables: Variables, rates: Times) -> Variables:
    """The same plan, in which a burn on the edge of the allowed time moves with that edge."""
    times = variables[:, 3]
    earliest, latest = linear.allowed.bounds(times)
    early, late = _on_bounds(times, rates, earliest, latest)
    edges = jnp.where(early, earliest, jnp.where(late, latest, 0.0))
    return variables.at[:, 3].add(edges - jax.lax.stop_gradient(edges))


def correction(
    variables: Variables,
    jacobian: Jacobian,
    residual: Vector6,
    scales: Variables,
    rates: Times,
    box: Box,
) -> Variables:
    """The least step that cancels `residual`, linear in it: a variable on a bound stays there."""
    early, late = _on_bounds(variables[:, 3], rates, box.earliest, box.latest)
    still = jnp.zeros_like(scales)
    held, capped = early | late, box.is_saturated(variables) | box.is_floored(variables)
    return _solve(variables, jacobian, residual, scales, still, held, capped).step
