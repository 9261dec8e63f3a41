"""Keep lanes in chunks that suit the device, also when the caller's `vmap` adds more."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from ..._core import Flag, LaneFunction, LaneInputs, pick
from ..._device import on_cpu

Mask = Bool[Array, " lanes"]


def chunk_size(long_legs: bool = True, is_watched: bool = False) -> int:
    """On a CPU the solver's history should stay in cache; a GPU wants many lanes to fill it.

    Short legs are flown by Runge-Kutta, whose stages for a whole formation take more room.
    So does the dense output that monitors read at every step.
    """
    return 65536 if not on_cpu() else 40 if is_watched else 256 if long_legs else 64


def batch_size() -> int:
    """How many samples a call should fly, for its dispatch to cost little beside them."""
    return 4 * chunk_size()


def anywhere(mask: Mask) -> Flag:
    """True if any lane is, in any member of an outer `vmap`.

    A loop on this keeps one predicate under `vmap`, so JAX does not copy its carry at every pass.
    The body must then leave finished lanes alone, as it does for the lanes of one fleet.
    """
    return eqxi.unvmap_any(jnp.any(mask))


def only_if(condition: Flag, update: Callable[[Any], Any], buffers: Any) -> Any:
    """`lax.cond`, as a loop of one pass or none, in which XLA is sure to work in place."""

    def once(carry: tuple[Flag, Any]) -> tuple[Flag, Any]:
        return jnp.asarray(False), update(carry[1])

    return jax.lax.while_loop(lambda carry: carry[0], once, (condition, buffers))[1]


def pick_lanes(mask: Mask, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two pytrees whose leaves have lanes on their last axis."""

    def pick_leaf(new: Array, old: Array) -> Array:
        return pick(mask.reshape((1,) * (max(jnp.ndim(new), jnp.ndim(old)) - 1) + (-1,)), new, old)

    return jax.tree.map(pick_leaf, chosen, otherwise)


def with_stand_ins(ok: Mask, tree: Any) -> Any:
    """Each lane that failed takes the numbers of one that did not, so that none is NaN."""
    good = jnp.argmax(ok)
    stand_ins = jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, good, -1), tree)
    return pick_lanes(ok, tree, jax.lax.stop_gradient(stand_ins))


def freeze_unless(condition: Flag, tree: Any) -> Any:
    """The same values. Unless `condition` holds their derivative is zero, and never NaN."""
    return pick(condition, tree, jax.lax.stop_gradient(tree))


def in_chunks(function: Callable[[Any], Any], inputs: Any, size: int | None = None) -> Any:
    """Apply `function`, whose inputs and outputs have lanes on their last axis."""
    lanes = jax.tree.leaves(inputs)[0].shape[-1]
    chunks = -(-lanes // (size or chunk_size()))
    if chunks == 1:
        return function(inputs)
    # Equal chunks of whole vector registers waste the least.
    width = -(-lanes // (8 * chunks)) * 8

    def split(leaf: Array) -> Array:
        padded = leaf[..., jnp.arange(chunks * width).clip(max=lanes - 1)]
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], chunks, width), -2, 0)

    def join(leaf: Array) -> Array:
        return jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], chunks * width)[..., :lanes]

    return jax.tree.map(join, jax.lax.map(function, jax.tree.map(split, inputs)))


def with_batches_as_lanes(function: LaneFunction) -> LaneFunction:
    """Under `vmap`, fly the batch as one larger fleet, unless what the lanes share varies too."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, batched: Any, inputs: LaneInputs) -> Any:
        (batched,) = batched
        lanes = jax.tree.leaves(inputs.lanes)[0].shape[-1]

        def fold(leaf: Array, is_batched: bool) -> Array:
            stacked = leaf if is_batched else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return jnp.moveaxis(stacked, 0, -2).reshape(*stacked.shape[1:-1], size * lanes)

        def unfold(leaf: Array) -> Array:
            return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], size, lanes), -2, 0)

        if any(jax.tree.leaves(batched.shared)) or size == 0:
            axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)
            outputs = jax.vmap(function, (axes,))(inputs)
        else:
            times = inputs.times
            if batched.times and times.ndim == 2:
                times = jnp.broadcast_to(times[..., None], (*times.shape, lanes))
            times = times if times.ndim == 1 else fold(times, batched.times)
            folded = jax.tree.map(fold, inputs.lanes, batched.lanes)
            outputs = jax.tree.map(unfold, wrapped(LaneInputs(folded, inputs.shared, times)))
        return outputs, jax.tree.map(lambda _: True, outputs)

    return wrapped
