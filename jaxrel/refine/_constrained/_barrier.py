"""The terms of the constrained optimiser's merit function, each with its slope and curvature.

Inequalities and the norms of burns have logarithmic barriers, as in Boyd and Vandenberghe, "Convex
Optimization" (2004), chapter 11. The barriers are elastic: an inequality may be broken at a price.
So any plan will do as a start, and one that cannot be met is broken no more than is worth it.
Equalities have an augmented Lagrangian. All quantities are shares of a typical delta-v.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import Scalar

Rows = Float[Array, "*batch width"]

# Design choices. However many samples an inequality has, their barriers weigh as much as this many.
_SAMPLES_WEIGHT = 8
# A limit on a burn's size has this many times the price of any other.
_SIZE_PRICE = 10.0


class Stage(NamedTuple):
    barrier: Scalar  # its weight, which is about what each term adds to the least cost
    price: Scalar  # of breaking an inequality
    softness: Scalar  # an equality's error, per unit of error in its multiplier


class Terms(NamedTuple):
    value: Float[Array, "*batch"]
    slope: Rows
    curvature: Float[Array, "*batch width width"]


def _elastic_barrier(margin: Array, weight: Any, price: Any) -> tuple[Array, Array, Array]:
    """The least over s of price * s - weight * log(s * (margin + s)), with slope and curvature.

    Where the margin is negative the curvature is raised, so that Newton's step ends at the wall.
    """
    z = price * margin / weight
    root = jnp.sqrt(z * z + 4)
    excess = jnp.where(z > 0, 2 / (root + jnp.abs(z)), (root - z) / 2)
    force = price * (1 + excess) / (2 + root)
    return weight * (excess - jnp.log(2 + root)), -force, force * price / (weight * root)


def _polar(vectors: Array) -> tuple[Array, Array]:
    length = jnp.sqrt(jnp.sum(vectors**2, axis=-1) + 1e-20)
    return length, vectors / length[..., None]


def _outer(vectors: Array, factor: Array) -> Array:
    return factor[..., None, None] * vectors[..., :, None] * vectors[..., None, :]


def _across(direction: Array, factor: Array) -> Array:
    identity = np.eye(3).reshape((1,) * factor.ndim + (3, 3))
    return factor[..., None, None] * identity - _outer(direction, factor)


def margins_of(rows: Rows) -> Float[Array, "*batch"]:
    """A row is a margin, or else a bound and then a vector whose length must not exceed it."""
    return rows[..., 0] if rows.shape[-1] == 1 else rows[..., 0] - _polar(rows[..., 1:])[0]


def inequality_terms(rows: Rows, stage: Stage) -> Terms:
    weight = stage.barrier * min(1.0, _SAMPLES_WEIGHT / rows.shape[1])
    if rows.shape[-1] == 1:
        value, slope, curvature = _elastic_barrier(rows, weight, stage.price)
        return Terms(value[..., 0], slope, curvature[..., None])
    # With a wall on the far side too, the sum is smooth on the axis.
    length, direction = _polar(rows[..., 1:])
    near, far = (
        _elastic_barrier(rows[..., 0] + sign * length, weight, stage.price) for sign in (-1, 1)
    )
    inward, outward = (jnp.insert(sign * direction, 0, 1.0, axis=-1) for sign in (-1, 1))
    around = _across(direction, jnp.maximum(far[1] - near[1], 0.0) / length)
    around = jnp.pad(around, [(0, 0)] * length.ndim + [(1, 0)] * 2)
    return Terms(
        near[0] + far[0],
        near[1][..., None] * inward + far[1][..., None] * outward,
        _outer(inward, near[2]) + _outer(outward, far[2]) + around,
    )


def equality_terms(errors: Rows, multipliers: Rows, stage: Stage) -> Terms:
    pull = errors / stage.softness
    value = (multipliers + pull / 2) * errors
    return Terms(value[..., 0], multipliers + pull, jnp.ones_like(pull[..., None]) / stage.softness)


def restraint_terms(changes: Rows, stiffness: Any) -> Terms:
    curvature = stiffness * jnp.broadcast_to(np.eye(3), (*changes.shape, 3))
    return Terms(stiffness * jnp.sum(changes**2, axis=-1) / 2, stiffness * changes, curvature)


def burn_terms(
    delta_vs: Rows, weights: Array, smallest: Array, largest: Array, stage: Stage
) -> Terms:
    """Each burn's weighted norm, and the limits on it."""
    (size, direction), barrier = _polar(delta_vs), stage.barrier
    root, price = jnp.hypot(size, barrier), _SIZE_PRICE * stage.price
    turning = weights / (barrier + root)
    value = weights * (root - barrier * jnp.log(barrier + root))
    slope, curvature = turning * size, turning * barrier / root
    for limit, sign, applies in [(largest, -1, 1), (largest, 1, 1), (-smallest, 1, smallest > 0)]:
        wall = [applies * each for each in _elastic_barrier(limit + sign * size, barrier, price)]
        value, slope, curvature = value + wall[0], slope + sign * wall[1], curvature + wall[2]
    # The wall at the least size is not convex.
    turning = jnp.maximum(slope / size, turning / 4)
    curvature = _outer(direction, curvature) + _across(direction, turning)
    return Terms(value, slope[..., None] * direction, curvature)
