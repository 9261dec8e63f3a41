"""The cheapest burns that are left, in the linear model about the nominal flight."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core import Scalar, safe_norm, solve_positive_definite
from ...truth._internal import take_rows

# In mean motions. Correcting a metre of any element costs about one of those, at a good time.
PRICE = 10.0
_REWEIGHTINGS = 12
_MOST_SOLVES_AT_LIMIT = 4
# The sizes, in m/s and m, below which a burn and a miss count as smooth.
_SMALL_BURN, _SMALL_MISS = 1e-8, 1e-3


class Guide(NamedTuple):
    """The nominal flight and the linear model about it, with a row for each slot."""

    states: Float[Array, "burns 6"]  # the mean coordinates just before the slot
    coasting_misses: Float[Array, "burns 6"]  # if neither it nor any later one fired
    transitions: Float[Array, "burns 6 6"]
    effects: Float[Array, "burns 6 3"]
    price: Scalar
    largest: Float[Array, "*burns"]
    smallest: Scalar | None
    corrects: Bool[Array, ""]  # false for the flight that finds those states
    fixed: Bool[Array, " burns"] | None
    goals: Int[Array, " burns"] | None = None  # slots that aim at the same one are planned together
    shape: Float[Array, "burns 3"] | None = None  # if given, only what differs from it has a cost


def _norms(vectors: Array, axis: int) -> Array:
    return safe_norm(jnp.moveaxis(vectors, axis, -1))


def _effect(guide: Guide, delta_vs: Array) -> Array:
    """What these burns together add to the miss."""
    return jnp.einsum("kij,kjl->il", guide.effects, delta_vs)


def _cheapest_of_any_size(guide: Guide, coasting_miss: Array, start: Array, free: Array) -> Array:
    """By iteratively reweighted least squares, with the miss as one more burn. Lanes are last.

    See Daubechies, DeVore, Fornasier and Güntürk, Comm. Pure Appl. Math. 63 (2010).
    """
    if guide.shape is not None:
        shape = guide.shape[..., None] * free[:, None]
        rest = guide._replace(shape=None), coasting_miss + _effect(guide, shape), start - shape
        return shape + _cheapest_of_any_size(*rest, free)
    grams = jnp.einsum("kij,klj->ilk", guide.effects, guide.effects)

    def reweigh(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, sizes, left = carry
        weights, slack = free * (sizes + _SMALL_BURN), (left + _SMALL_MISS) / guide.price
        gram = jnp.tensordot(grams, weights, 1) + np.eye(6)[..., None] * slack[None, None]
        y = solve_positive_definite(gram, coasting_miss)
        delta_vs = -weights[:, None] * jnp.tensordot(guide.effects.swapaxes(1, 2), y, 1)
        return delta_vs, _norms(delta_vs, 1), slack * _norms(y, 0)

    planned = _effect(guide, start * free[:, None])
    left = _norms(coasting_miss + planned, 0)
    first = start, _norms(start, 1) + left[None] * guide.price / PRICE, left
    return jax.lax.fori_loop(0, _REWEIGHTINGS, reweigh, first)[0]


def _cheapest(guide: Guide, coasting_miss: Array, start: Array, free: Array) -> Array:
    """Hold each burn that comes out too large at the limit, and let the others make up for it."""

    def solve(delta_vs: Array, held: Array, unsettled: Array) -> tuple[Array, Array, Array]:
        miss = coasting_miss + _effect(guide, delta_vs * held[:, None])
        found = _cheapest_of_any_size(guide, miss, delta_vs, free & ~held)
        sizes, largest = _norms(found, 1), guide.largest.reshape(-1, 1)
        over = (sizes > largest) & unsettled[None]
        found *= (jnp.where(over, largest, 1.0) / jnp.where(over, sizes, 1.0))[:, None]
        stays = held | ~unsettled[None]
        return jnp.where(stays[:, None], delta_vs, found), held | over, over.any(axis=0)

    def one_round(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return jax.lax.cond(carry[2].any(), solve, lambda *same: same, *carry)

    first = start, jnp.zeros(free.shape, bool), jnp.ones(free.shape[1:], bool)
    return jax.lax.fori_loop(0, _MOST_SOLVES_AT_LIMIT, one_round, first)[0]


def _keep_least_size(guide: Guide, coasting_miss: Array, start: Array, free: Array) -> Array:
    """Fix each burn that comes out too small, and let the others make up for it.

    Such burns are either rounded to zero or the least size, or left as last planned.
    """
    found, smallest = _cheapest(guide, coasting_miss, start, free), guide.smallest
    if smallest is None:
        return found

    def rounded(delta_vs: Array) -> Array:
        sizes = _norms(delta_vs, 1)
        raised = jnp.maximum(smallest / jnp.maximum(sizes, smallest / 2), 1.0)
        return delta_vs * jnp.where(sizes > smallest / 2, raised, 0.0)[:, None]

    def with_small_as(fixed: Array) -> tuple[Array, Array]:
        small = free & (_norms(found, 1) < smallest)
        fixed *= small[:, None]
        rest = _cheapest(guide, coasting_miss + _effect(guide, fixed), found, free & ~small)
        delta_vs = rounded(fixed + rest)
        left = _norms(coasting_miss + _effect(guide, delta_vs), 0)
        return delta_vs, _norms(delta_vs, 1).sum(axis=0) + guide.price * left

    plans, costs = jax.lax.map(with_small_as, jnp.stack([rounded(found), rounded(start)]))
    return jnp.where((costs[0] < costs[1])[None, None], plans[0], plans[1])


def plan_again(
    guide: Guide, deviation: Array, delta_vs: Array, slot: Array, turns: Array, fired: Array
) -> Array:
    """All the burns, from the estimate's deviation just before a slot. Lanes are last.

    `turns` has how many slots fire before each one, and `fired` how many have so far.
    """
    miss = guide.coasting_misses[slot].T + jnp.sum(
        guide.transitions[slot].T * deviation[:, None], 0
    )
    as_given = (fired == 0) & take_rows(delta_vs, slot).any(axis=0)
    to_come = turns >= fired[None]
    if guide.goals is not None:
        to_come &= guide.goals[:, None] == guide.goals[slot][None]
    free = to_come & (guide.corrects & ~as_given)[None]
    if guide.fixed is not None:
        miss += _effect(guide, delta_vs * (to_come & guide.fixed[:, None])[:, None])
        free &= ~guide.fixed[:, None]
    found = _keep_least_size(guide, miss, delta_vs, free)
    return jnp.where(free[:, None], found, delta_vs)
