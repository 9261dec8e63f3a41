"""Sums and searches over a long axis, written so that they can be part of `one_kernel`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core import materialize

BLOCK = 32


def pad_to_blocks(values: Array) -> Array:
    """With zeros, to whole blocks."""
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % BLOCK)])


def reduce_in_blocks(term: Callable[..., Array], *arrays: Array, combine: Any = jnp.add) -> Array:
    """`term(*arrays)`, combined over the last axis, starting from zero."""
    arrays = materialize(tuple(map(pad_to_blocks, arrays)))

    def of_block(index: Any) -> Array:
        return term(*(jax.lax.dynamic_slice_in_dim(x, index * BLOCK, BLOCK, -1) for x in arrays))

    start = jnp.zeros(jax.eval_shape(of_block, 0).shape)
    blocks = arrays[0].shape[-1] // BLOCK
    total = jax.lax.fori_loop(0, blocks, lambda k, total: combine(total, of_block(k)), start)
    total = combine(total[..., : BLOCK // 2], total[..., BLOCK // 2 :])
    return total.sum(axis=-1) if combine is jnp.add else total.max(axis=-1)


def cumulative(values: Array, combine: Any = jnp.add) -> Array:
    """Cumulative, along the first axis and from zero."""

    def step(total: Array, value: Array) -> tuple[Array, Array]:
        return (combine(total, value),) * 2

    return jax.lax.scan(step, jnp.zeros_like(values[0]), values)[1]


def sum_of(values: Array) -> Array:
    return reduce_in_blocks(lambda x: x, values)


def largest_of(values: Array) -> Array:
    """Or zero, if that is larger."""
    return reduce_in_blocks(lambda x: x, values.reshape(-1), combine=jnp.maximum)


def sums_before(values: Array) -> Array:
    """Along the first axis. The last is the sum of all."""
    return materialize(jnp.concatenate([jnp.zeros_like(values[:1]), cumulative(values)]))


def count_up_to(rising: Array, values: Array) -> Array:
    """How many of `rising` are no greater than each value, by bisection."""

    def halve(count: Array, step: Array) -> tuple[Array, None]:
        more = jnp.minimum(count + step, len(rising))
        return jnp.where(rising[more - 1] <= values, more, count), None

    steps = jnp.asarray(2 ** np.arange(len(rising).bit_length())[::-1])
    return jax.lax.scan(halve, jnp.zeros(values.shape, int), steps)[0]


def dot(a: Array, b: Array) -> Array:
    """Over a first axis of three."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def norms(vectors: Array) -> Array:
    """Over a first axis of three, with a zero gradient at zero."""
    squared = dot(vectors, vectors)
    return jnp.where(squared == 0, 0.0, jnp.sqrt(jnp.where(squared == 0, 1.0, squared)))


def unit_vectors(vectors: Array) -> Array:
    sizes = norms(vectors)
    return vectors * materialize(1 / jnp.where(sizes == 0, 1.0, sizes))[None]
