"""Work through samples in batches of one shape, on every local device."""

import contextvars
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ..._core import as_count, is_concrete, is_eager
from ..._device import current_devices, on_cpu, usable_cores
from ...truth._internal import batch_size

# Sample indices are folded into the key as 32-bit integers.
_MOST_INDEX = 2**32
_MOST_IN_MEMORY = 10**8

# Takes its arguments, the index of its first sample, and its size.
Batch = Callable[[Any, Any, int], Any]


def samples_to_fill_devices() -> int:
    """A whole number of the largest batches on every device, or 1 on a CPU."""
    return 1 if on_cpu() else batch_size() * len(current_devices())


def as_seed(seed: Any) -> Any:
    if is_concrete(seed):
        seed = np.asarray(seed)
        if seed.shape or seed.dtype.kind not in "iu" or not 0 <= seed < 2**63:
            raise ValueError(f"`seed` must be one integer from 0 to 2**63 - 1, not {seed}.")
    return seed.astype(np.int64)


def as_indices(samples: Any, first: Any) -> range:
    samples, first = as_count(samples, "samples"), as_count(first, "first", 0)
    if samples > _MOST_IN_MEMORY:
        raise ValueError(
            f"`samples` must be at most {_MOST_IN_MEMORY:,}, since they are all held in memory. "
            "For more, call again with `first`, or use study.run."
        )
    if first + samples > _MOST_INDEX:
        raise ValueError("`first` + `samples` must be at most 2**32. Use another seed for more.")
    return range(first, first + samples)


@eqx.filter_jit
def _one_on_each(devices: tuple, batch: Batch, arguments: Any, firsts: Any, size: int) -> Any:
    spread = PartitionSpec("samples")
    return jax.shard_map(
        lambda own: batch(arguments, own[0], size),
        mesh=Mesh(np.array(devices), ("samples",)),
        in_specs=spread,
        out_specs=spread,
        check_vma=False,
    )(firsts)


def on_every_core(work: Callable[[Any], Any], items: Sequence | np.ndarray) -> list:
    """One flight uses one core, and JAX releases the interpreter while it runs."""
    if len(items) == 1:
        return [work(items[0])]
    device, context = jax.config.values["jax_default_device"], contextvars.copy_context()

    def in_thread(item: Any) -> Any:
        # The caller's settings may hold for its own thread only.
        with jax.enable_x64(True), jax.default_device(device):
            return context.copy().run(work, item)

    pool = ThreadPoolExecutor(usable_cores())
    try:
        return list(pool.map(in_thread, items))
    finally:
        # An interruption must not wait for a compilation.
        pool.shutdown(wait=False, cancel_futures=True)


def on_one_device(batch: Batch, arguments: Any, count: int, size: int) -> Any:
    """The first `count` rows, as NumPy arrays, of a batch whose first index cannot be traced."""
    firsts = np.arange(0, count, size)
    parts = on_every_core(lambda first: jax.device_get(batch(arguments, first, size)), firsts)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *parts)


def in_batches(batch: Batch, arguments: Any, indices: range, size: int) -> Any:
    """Batches start at multiples of their size, so on a CPU even rounding ignores `indices`."""
    devices = current_devices()
    if not on_cpu():
        # A GPU's batch can be far more than is asked for.
        size = min(size, max(1 << (len(indices) // len(devices) - 1).bit_length(), 64))
    skipped = indices.start % size
    kept = slice(skipped, skipped + len(indices))
    firsts = np.arange(indices.start - skipped, indices.stop, size)
    if not is_eager(arguments):
        stacked = jax.lax.map(lambda first: batch(arguments, first, size), firsts)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[kept], stacked)

    def on_host(first: Any) -> Any:
        if len(devices) == 1:
            return jax.device_get(batch(arguments, np.asarray(first), size))
        each = first + size * np.arange(len(devices))
        return jax.device_get(_one_on_each(devices, batch, arguments, each, size))

    if len(devices) == 1 and on_cpu():
        parts = on_every_core(on_host, firsts)
    else:
        parts = [on_host(first) for first in firsts[:: len(devices)]]
    return jax.tree.map(lambda *parts: jax.device_put(np.concatenate(parts)[kept]), *parts)
