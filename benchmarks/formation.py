"""Craft on a ring that all change places: what it takes to keep every pair apart."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxrel import guidance, orbits, refine, safety

from .timing import Row

CHIEF = np.array([6978e3, 1e-3, np.radians(97.8), 0.5, 1.0, 0.0])


def ring(count: int, radius: float, places: int) -> list[guidance.Reconfiguration]:
    """On a circle as seen from above, each craft moves on by so many places in five orbits."""
    phases = 2 * np.pi * np.arange(count) / count
    cos, sin = np.cos(phases), np.sin(phases)
    roe = radius * np.column_stack([0 * cos, 0 * cos, cos / 2, sin / 2, sin, -cos])
    duration = 5 * float(orbits.period(CHIEF[0]))
    ends = zip(roe, np.roll(roe, -places, axis=0), strict=True)
    return [guidance.Reconfiguration(CHIEF, *each, duration) for each in ends]


def closest_pair(problems: list[guidance.Reconfiguration], plans: object) -> float:
    chiefs, deputies = zip(*(each.initial_states() for each in problems), strict=True)
    flight = chiefs[0], np.stack(deputies), problems[0].duration
    return float(safety.pairwise_approach(*flight, plan=plans).distance.min())


def _measure(count: int, radius: float, places: int, distance: float, **options: Any) -> Row:
    problems = ring(count, radius, places)
    alone = jax.tree.map(lambda *x: np.stack(x), *(guidance.optimal(p).plan for p in problems))
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        together = refine.formation(problems, alone, distance, **options)
        seconds.append(time.perf_counter() - began)
    return Row(
        f"{count} craft on a {radius:g} m ring move {places} places, {distance:g} m apart",
        f"{together.plan.total_delta_v.sum():.4f} m/s, {closest_pair(problems, together.plan):.2f} "
        f"m, in {seconds[1]:.0f} s ({seconds[0]:.0f} s at first)",
        f"Alone: {alone.total_delta_v.sum():.4f} m/s, {closest_pair(problems, alone):.1f} m",
    )


def rows() -> Iterator[Row]:
    yield _measure(6, 200.0, 2, 50.0)
    yield _measure(50, 1700.0, 2, 50.0, spare=0, starts=1, steps=20)
