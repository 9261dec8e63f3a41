"""CPU time of rivals taken in turn, so that a noisy machine treats them alike."""

import importlib.metadata
import os
import platform
import time
from collections.abc import Callable
from typing import Any

import jax


def least_cpu_seconds(rivals: dict[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """The first round also compiles, and so is never the least."""
    best = dict.fromkeys(rivals, float("inf"))
    for _ in range(rounds + 1):
        for name, work in rivals.items():
            start = time.process_time()
            jax.block_until_ready(work())
            best[name] = min(best[name], time.process_time() - start)
    return best


def print_setting(*peers: str) -> None:
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", *peers))
    device = jax.devices()[0].device_kind
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX on {device}; {versions}\n")
