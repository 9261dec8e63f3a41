"""Keep lanes in chunks that suit the device, also when the caller's `vmap` adds more."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

# Takes ((inputs, times), settings). Every leaf is a scalar or has lanes on its last axis, but for
# `times` of one axis, which all lanes share. Returns a pytree of (lanes, times, ...) arrays, and
# a status for each lane.
Flight = Callable[[tuple[Any, Array], Any], tuple[Any, Any]]


def chunk_size() -> int:
    """On a CPU the solver's history should stay in cache; a GPU wants many lanes to fill it."""
    return 256 if jax.default_backend() == "cpu" else 65536


def in_chunks(function: Callable[[Any], Any], inputs: Any) -> Any:
    """Apply `function`, which takes lanes on the last axis and returns them on the first."""
    lanes = jax.tree.leaves(inputs)[0].shape[-1]
    chunks = -(-lanes // chunk_size())
    if chunks == 1:
        return function(inputs)
    # Equal chunks of whole vector registers waste the least.
    width = -(-lanes // (8 * chunks)) * 8

    def split(leaf: Array) -> Array:
        padded = leaf[..., jnp.arange(chunks * width).clip(max=lanes - 1)]
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], chunks, width), -2, 0)

    outputs = jax.lax.map(function, jax.tree.map(split, inputs))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:lanes], outputs)


def with_batches_as_lanes(flight: Flight) -> Flight:
    """Under `vmap`, fly the batch as one larger fleet, unless what the lanes share varies too."""
    wrapped = custom_vmap(flight)

    @wrapped.def_vmap
    def _(size: int, batched: Any, arguments: tuple[Any, Array], settings: Any) -> Any:
        (inputs, times), ((inputs_batched, times_batched), settings_batched) = arguments, batched
        others, others_batched = (inputs, settings), (inputs_batched, settings_batched)
        scalar_varies = jax.tree.map(lambda x, b: b and x.ndim == 1, others, others_batched)

        def fold(leaf: Array, is_batched: bool) -> Array:
            if leaf.ndim == 0:
                return leaf
            stacked = leaf if is_batched else jnp.broadcast_to(leaf, (size, *leaf.shape))
            *rows, lanes = stacked.shape[1:]
            return jnp.moveaxis(stacked, 0, -2).reshape(*rows, size * lanes)

        shared_times = times.ndim - times_batched == 1
        if (times_batched and shared_times) or any(jax.tree.leaves(scalar_varies)) or size == 0:
            axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
            outputs = jax.vmap(flight, axes)(arguments, settings)
        else:
            inputs, settings = jax.tree.map(fold, others, others_batched)
            times = times if shared_times else fold(times, times_batched)
            outputs = jax.tree.map(
                lambda leaf: leaf.reshape(size, len(leaf) // size, *leaf.shape[1:]),
                wrapped((inputs, times), settings),
            )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return wrapped
