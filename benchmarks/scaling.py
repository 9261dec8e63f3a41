"""A dispersion beside itself: with ten times the work, and on a second core."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial

import jax

from jaxrel import dispersion

from .mission import mission
from .timing import Row, least_cpu_seconds

FEW, MANY = 16384, 2**18


def _disperse(samples: int, orbits: float = 10) -> dispersion.Samples:
    return dispersion.monte_carlo(*mission(orbits), samples=samples, seed=0)


def _wall_seconds(cores: list[int]) -> float:
    """In a process of its own, since JAX counts the cores when it starts."""
    code = f"import os; os.sched_setaffinity(0, {cores}); import {__name__} as s; s.report_wall()"
    return float(subprocess.run([sys.executable, "-c", code], stdout=-1, check=True).stdout)


def report_wall() -> None:
    jax.config.update("jax_enable_x64", True)
    _disperse(FEW)
    spent = []
    for _ in range(3):
        start = time.perf_counter()
        jax.block_until_ready(_disperse(MANY))
        spent.append(time.perf_counter() - start)
    print(min(spent))


def rows() -> Iterator[Row]:
    sizes = {"base": (FEW,), "samples": (10 * FEW,), "duration": (FEW, 100)}
    seconds = least_cpu_seconds({k: partial(_disperse, *size) for k, size in sizes.items()}, 3)
    for name in ("samples", "duration"):
        tenfold, ratio = f"itself, times 10: {10 * seconds['base']:.2f} s", 10 * seconds["base"]
        yield Row(
            f"Ten times the {name}",
            f"{seconds[name]:.2f} s",
            tenfold,
            ratio / seconds[name],
            10 / 11,
        )

    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if len(cores) < 2 or jax.default_backend() != "cpu":
        yield Row("Two cores", "", "skipped: needs two CPU cores that can be pinned")
        return
    one, two = _wall_seconds(cores[:1]), _wall_seconds(cores[:2])
    work = f"Two cores, {MANY:,} samples, wall time"
    yield Row(work, f"{two:.2f} s", f"itself on one: {one:.2f} s", one / two, 1.7)
