"""Where JAX will run the next computation."""

import os
from typing import Any

import jax


def current_devices() -> tuple[Any, ...]:
    """Those that share the samples: that of `jax.default_device`, or all of a platform."""
    chosen = jax.config.jax_default_device  # pyright: ignore
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def current_device() -> Any:
    return current_devices()[0]


def on_cpu() -> bool:
    return current_device().platform == "cpu"


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1
