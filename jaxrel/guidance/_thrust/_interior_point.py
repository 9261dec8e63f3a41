"""The least Σ price ‖v‖ with Σ B v = change and each ‖v‖ within a capacity.

This is a primal-dual interior-point method with Nesterov and Todd's scaling and Mehrotra's
corrector: see Vandenberghe, "The CVXOPT linear and quadratic cone program solvers" (2010). Each
element has one cone, (size, v), and is eliminated in closed form, which leaves six equations in the
multipliers. Unlike Newton's method on the dual, it is not troubled by ties or by a flat primer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core import Flag, Scalar, Vector6, materialize, one_kernel, product, solve_without_pivoting
from .._impulsive._reductions import dot, largest_of, pad_to_blocks, reduce_in_blocks, sum_of
from ._effect_table import PerElement

Effects = Float[Array, "6 3 elements"]
Vectors = Float[Array, "3 elements"]

# The duality gap at which to stop, as a share of the cost. It is small enough to settle ties.
_GAP = 5e-6
_MOST_STEPS = 60
_TO_BOUNDARY = 0.98


class Allocation(NamedTuple):
    delta_vs: Vectors
    multiplier: Vector6
    is_infeasible: Flag


class _Cone(NamedTuple):
    """Inside the cone, `head` exceeds the norm of `tail`."""

    head: PerElement
    tail: Vectors

    @property
    def determinant(self) -> PerElement:
        return self.head**2 - dot(self.tail, self.tail)

    def dot(self, other: "_Cone") -> PerElement:
        return self.head * other.head + dot(self.tail, other.tail)

    def times(self, factor: Array) -> "_Cone":
        return _Cone(self.head * factor, self.tail * factor[None])

    def mirrored(self) -> "_Cone":
        return _Cone(self.head, -self.tail)

    def boost(self, other: "_Cone") -> "_Cone":
        """The hyperbolic rotation that takes the cone's axis to this unit vector."""
        along = materialize(dot(self.tail, other.tail))
        factor = materialize(other.head + along / (1 + self.head))
        return _Cone(self.head * other.head + along, other.tail + factor[None] * self.tail)

    def nearness(self, step: "_Cone") -> PerElement:
        """One over the multiple of `step` that reaches the boundary, or at most zero if none."""
        own, cross = self.determinant, self.dot(step.mirrored())
        return (jnp.sqrt(jnp.maximum(cross**2 - own * step.determinant, 0.0)) - cross) / own


class _Iterate(NamedTuple):
    """Also a step in these. `capacity_dual` is the multiplier of each capacity."""

    burn: _Cone
    capacity_dual: PerElement
    primer: Vectors
    multiplier: Vector6


def primer_of(effects: Float[Array, "6 *rest"], multiplier: Vector6) -> Float[Array, "*rest"]:
    return materialize(jnp.asarray(sum(multiplier[row] * effects[row] for row in range(6))))


def _achieved(effects: Effects, delta_vs: Vectors) -> Vector6:
    return reduce_in_blocks(lambda each, v: dot(each.swapaxes(0, 1), v[:, None]), effects, delta_vs)


def gram(effects: Effects, weighted: Effects) -> Float[Array, "6 6"]:
    def outer(a: Array, b: Array) -> Array:
        return dot(a.swapaxes(0, 1)[:, :, None], b.swapaxes(0, 1)[:, None])

    return reduce_in_blocks(outer, effects, weighted)


def solve_damped(normal: Float[Array, "6 6"], right: Float[Array, "6 k"]) -> Float[Array, "6 k"]:
    """A row that is out of reach is all zeros, and its multiplier stays at zero."""
    return solve_without_pivoting(normal + np.eye(6) * (1e-14 * normal + (normal == 0)), right)


def _step(
    effects: Effects, change: Vector6, capacities: PerElement, prices: PerElement, now: _Iterate
) -> tuple[_Iterate, Scalar]:
    """The direction, and how far to go along it."""
    burn, capacity_dual, room = now.burn, now.capacity_dual, capacities - now.burn.head
    slack = _Cone(prices + capacity_dual, -now.primer)
    burn_size, slack_size = materialize((jnp.sqrt(burn.determinant), jnp.sqrt(slack.determinant)))
    unit_burn, unit_slack = burn.times(1 / burn_size), slack.times(1 / slack_size)
    halving = materialize(jax.lax.rsqrt(2 + 2 * unit_burn.dot(unit_slack)))
    middle = _Cone(unit_burn.head + unit_slack.head, unit_burn.tail - unit_slack.tail)
    middle, gain = materialize((middle.times(halving), burn_size / slack_size))
    per_pivot = materialize(1 / (gain * (2 * middle.head**2 - 1) + room / capacity_dual))
    coupling = materialize(2 * gain * middle.head)
    stiffening = materialize(2 * (room / capacity_dual - gain) * per_pivot)

    along = materialize(stiffening[None] * dot(effects.swapaxes(0, 1), middle.tail[:, None]))
    weighted = gain[None, None] * (effects + along[:, None] * middle.tail[None])
    inverse = solve_damped(gram(effects, weighted), jnp.eye(6))

    def direction(aim: _Cone, room_aim: PerElement) -> _Iterate:
        """The step after which the burns and their room are these, if the dual side holds still."""
        excess = materialize((room_aim + aim.head - capacities) * per_pivot)
        held = materialize(aim.tail - (coupling * excess)[None] * middle.tail)
        multiplier = materialize(product(inverse, change - _achieved(effects, held)))
        primer = primer_of(effects, multiplier)
        turn = materialize(dot(middle.tail, primer))
        capacity_dual_step = materialize(excess + coupling * per_pivot * turn)
        tail = held - burn.tail + gain[None] * (primer + (stiffening * turn)[None] * middle.tail)
        head = room - room_aim + room / capacity_dual * capacity_dual_step
        return _Iterate(materialize(_Cone(head, tail)), capacity_dual_step, primer, multiplier)

    def nearness(step: _Iterate) -> Scalar:
        primal = jnp.maximum(burn.nearness(step.burn), step.burn.head / room)
        dual = jnp.maximum(
            slack.nearness(_Cone(step.capacity_dual, -step.primer)),
            -step.capacity_dual / capacity_dual,
        )
        return largest_of(jnp.maximum(primal, dual))

    zero = jnp.zeros_like(capacity_dual)
    affine = direction(_Cone(zero, 0 * burn.tail), zero)
    left = 1 - 1 / jnp.maximum(nearness(affine), 1.0)
    centre = (
        jnp.maximum(left**2, 1e-3)
        * sum_of(burn.dot(slack) + room * capacity_dual)
        / (2 * len(capacity_dual))
    )

    scaled = materialize(middle.boost(slack))
    first = materialize(middle.mirrored().boost(affine.burn))
    second = materialize(middle.boost(_Cone(affine.capacity_dual, -affine.primer)))
    # The corrector is trusted as far as the step that it comes from could be taken.
    trust = 1 - left**2
    tail = -trust * (first.head[None] * second.tail + second.head[None] * first.tail)
    wanted = materialize(_Cone(centre - trust * first.dot(second), tail))
    head = materialize(scaled.mirrored().dot(wanted) / slack_size**2)
    quotient = _Cone(head, (wanted.tail - head[None] * scaled.tail) / scaled.head[None])
    room_aim = (centre + trust * affine.burn.head * affine.capacity_dual) / capacity_dual
    step = direction(*materialize((middle.boost(materialize(quotient)), room_aim)))
    length = 1 / jnp.maximum(nearness(step) / _TO_BOUNDARY, 1.0)
    return step, jnp.where(jnp.isfinite(step.multiplier).all(), length, 0.0)


def _allocate(
    effects: Effects, change: Vector6, capacities: PerElement, prices: PerElement
) -> Allocation:
    count, most = len(capacities), sum_of(capacities * prices)
    # An element that has no time gets a capacity, but no effect.
    effects = materialize(effects * (capacities > 0)[None, None])
    capacities = materialize(jnp.where(capacities > 0, capacities, 1 / count))
    sizes, zeros = jnp.minimum(capacities / 2, 1 / count), jnp.zeros((3, count))
    start = _Iterate(_Cone(sizes, zeros), sizes / (capacities - sizes), zeros, jnp.zeros(6))

    def dual_value(now: _Iterate) -> Scalar:
        return product(now.multiplier, change) - sum_of(now.capacity_dual * capacities)

    def advance(carry: tuple[_Iterate, Scalar, Int[Array, ""], Flag]) -> tuple:
        now, missing, steps, _ = carry
        step, length = _step(effects, change, capacities, prices, now)
        # Rounding can end the search only once it is all but done, and the last iterate stands.
        is_sound = length > 0
        now = jax.tree.map(lambda x, by: jnp.where(is_sound, x + length * by, x), now, step)
        cost, dual = sum_of(now.burn.head * prices), dual_value(now)
        missing *= 1 - length
        going = ((jnp.abs(cost - dual) > _GAP * cost) | (missing > 1e-4)) & (dual <= most)
        return now, missing, steps + 1, going & is_sound & (steps < _MOST_STEPS)

    first = start, jnp.ones(()), jnp.asarray(0), jnp.asarray(True)
    end = jax.lax.while_loop(lambda carry: carry[-1], advance, first)[0]
    return Allocation(end.burn.tail, end.multiplier, dual_value(end) > most)


def allocate(
    effects: Effects, change: Vector6, capacities: PerElement, prices: PerElement
) -> Allocation:
    """For whitened effects, a change of unit length and prices near 1."""
    found = one_kernel(_allocate)(
        pad_to_blocks(effects), change, pad_to_blocks(capacities), 1 + pad_to_blocks(prices - 1)
    )
    return found._replace(delta_vs=found.delta_vs[:, : len(prices)])
