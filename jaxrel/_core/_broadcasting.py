"""Functions of single items, made to broadcast over leading axes."""

import functools
import inspect
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._cache import cached_jit
from .._device import on_cpu
from ._checks import broadcastable, is_concrete, require_x64
from ._components import by_components
from ._kernels import one_kernel

# A block's working arrays stay in a CPU's cache. Fewer items would not repay the compilation.
_BLOCK, _MANY = 504, 2**15


def _in_blocks(function: Callable[..., Any], items: list[Array], shape: tuple[int, ...]) -> Any:
    count = math.prod(shape)
    items = [item.reshape(count, *item.shape[len(shape) :]) for item in items]

    def fill(index: Array, whole: Any) -> Any:
        start = jnp.minimum(index * _BLOCK, count - _BLOCK)
        block = [jax.lax.dynamic_slice_in_dim(item, start, _BLOCK) for item in items]
        update = functools.partial(jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(update, whole, one_kernel(by_components)(function, block))

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(function), *items))
    whole = jax.lax.fori_loop(0, -(-count // _BLOCK), fill, empty)
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), whole)


def broadcasting(kernel: Callable[..., Any], signature: str) -> Callable[..., Any]:
    """Compile a function of single items so that it broadcasts over leading axes.

    `signature` describes the first arguments, as for `jnp.vectorize`. Any that follow, such as
    the body, are shared by all items.
    """
    ranks = [len(re.findall(r"\w+", core)) for core in signature.split("->")[0].split("),")]
    names = list(inspect.signature(kernel).parameters)

    def leading_shapes(arguments: tuple) -> list[tuple[int, ...]]:
        pairs = zip(arguments, ranks, strict=False)
        return [item.shape[: item.ndim - rank] for item, rank in pairs]

    def by_vectorize(*arguments: Any) -> Any:
        items, shared = arguments[: len(ranks)], arguments[len(ranks) :]
        with jax.numpy_rank_promotion("allow"):
            return jnp.vectorize(lambda *item: kernel(*item, *shared), signature=signature)(*items)

    @jax.custom_jvp
    def for_many(*arguments: Any) -> Any:
        varying = [k for k, own in enumerate(leading_shapes(arguments)) if own]

        def one(*items: Array) -> Any:
            given = dict(zip(varying, items, strict=True))
            return by_vectorize(*(given.get(k, argument) for k, argument in enumerate(arguments)))

        return _in_blocks(
            one, [arguments[k] for k in varying], max(leading_shapes(arguments), key=len)
        )

    for_many.defjvp(lambda primals, tangents: jax.jvp(by_vectorize, primals, tangents))

    @cached_jit
    @functools.wraps(kernel)
    def map_items(*arguments: Any) -> Any:
        shapes = leading_shapes(arguments)
        broadcastable(**dict(zip(names, shapes, strict=False)))
        shape = np.broadcast_shapes(*shapes)
        # Matrices have too many components.
        many = math.prod(shape) >= _MANY and set(shapes) <= {shape, ()} and _is_small(signature)
        return (for_many if many and on_cpu() else by_vectorize)(*arguments)

    return map_items


def _is_small(signature: str) -> bool:
    return not re.search(r"\w,\s*\w", signature)


def with_fused_checks(
    kernel: Callable[..., Any], is_valid: Callable[..., Any], count: int
) -> Callable:
    """A short cut for many items, whose checks on the host would take longer than the map.

    The first `count` arguments are vectors of six. The short cut returns `None` unless they are
    many and all valid, and the caller then takes the usual way, which names any fault.
    """

    def with_verdict(*arguments: Any) -> tuple[Array, Array]:
        result = kernel(*arguments)
        return result, is_valid(*arguments) & jnp.isfinite(
            jnp.stack([*arguments[:count], result]).sum()
        )

    map_items = broadcasting(with_verdict, ",".join(["(6)"] * count) + "->(6),()")

    def short_cut(*arguments: Any) -> Array | None:
        items = arguments[:count]
        if not (is_concrete(arguments) and all(isinstance(x, np.ndarray | Array) for x in items)):
            return None
        largest = max(items, key=np.size).shape
        fit = all(x.dtype == np.float64 and x.shape in (largest, (6,)) for x in items)
        if not (fit and largest[-1:] == (6,) and math.prod(largest) >= 6 * _MANY):
            return None
        require_x64()
        result, valid = map_items(*arguments)
        return result if np.asarray(valid).all() else None

    return short_cut
