"""CPU time of rivals taken in turn, so that a noisy machine treats them alike."""

import importlib.metadata
import importlib.util
import os
import platform
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Row(NamedTuple):
    """One line of the table. `ratio` is a speed with a `least`, or a cost with a `most`."""

    work: str
    ours: str
    theirs: str
    ratio: float | None = None
    least: float | None = None
    most: float | None = None
    is_cost: bool = False  # though it has no `most`

    def __str__(self) -> str:
        unit = " × the cost" * (self.is_cost or self.most is not None)
        ratio = "" if self.ratio is None else f"{self.ratio:.3g}{unit}"
        verdict, missed = "", False
        if self.least is not None:
            verdict, missed = f"{self.least:.3g}", self.ratio < self.least
        if self.most is not None:
            verdict, missed = f"at most {self.most:.3g}", self.ratio > self.most
        verdict += ", missed" * bool(missed)
        return f"| {self.work} | {self.ours} | {self.theirs} | {ratio} | {verdict} |"


class Curve(NamedTuple):
    """Error against cost, as a solver's tolerance changes."""

    work: str
    solver: str
    microseconds: list[float]
    millimetres: list[float]


def least_cpu_seconds(rivals: dict[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """The first round also compiles, and so is never the least."""
    # A GPU's work costs the CPU next to no time.
    clock = time.process_time if jax.default_backend() == "cpu" else time.perf_counter
    best = dict.fromkeys(rivals, float("inf"))
    for _ in range(rounds + 1):
        for name, work in rivals.items():
            start = clock()
            jax.block_until_ready(work())
            best[name] = min(best[name], clock() - start)
    return best


def _processor() -> str:
    details = Path("/proc/cpuinfo")
    text = details.read_text() if details.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    vectors = [kind for kind in ("avx2", "avx512f") if f" {kind} " in text]
    return " with ".join([name[1] if name else platform.machine(), *vectors[-1:]])


def setting(*peers: str) -> str:
    present = ["jax", *(name for name in peers if importlib.util.find_spec(name))]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in present)
    machine = f"{_processor()}, {os.cpu_count()} cores, JAX on {jax.devices()[0].device_kind}"
    return f"{machine}; Python {platform.python_version()}, {versions}"


def print_setting(*peers: str) -> None:
    print(setting(*peers), end="\n\n")
