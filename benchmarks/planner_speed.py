"""A batch of `guidance.optimal` plans beside Clarabel, called directly, both good to 1e-4.

Clarabel gets the coarsest grid and loosest tolerance that do so, and building its matrices is
not timed. jaxrel's time is for the whole call.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrel import guidance

from . import cone_program
from .timing import Row, least_cpu_seconds

PROBLEMS, ACCURACY = 256, 1e-4


class Peer(NamedTuple):
    """Clarabel on a batch of problems, ready to be timed."""

    run: Callable[[], list[float]]
    problems: int
    per_orbit: int
    error: float


def largest_error(costs: Any, exact: np.ndarray) -> float:
    return np.abs(np.asarray(costs) / exact - 1).max()


def fastest_peer(
    programs_on: Callable[[int], list],
    solve: Callable[[Any, float], float],
    settings: Iterable[tuple[int, float]],
    exact: np.ndarray,
    accuracy: float,
) -> Peer:
    """Clarabel at the first grid and tolerance that meet the accuracy, or else at the last."""
    for per_orbit, tolerance in settings:
        programs = programs_on(per_orbit)

        def run(programs: list = programs, tolerance: float = tolerance) -> list[float]:
            return [solve(program, tolerance) for program in programs]

        if (error := largest_error(run(), exact)) < accuracy:
            break
    return Peer(run, len(exact), per_orbit, error)


def speed_row(
    work: str,
    ours: Callable[[], Any],
    our_error: float,
    peer: Peer,
    *,
    grid_unit: str,
    rounds: int,
    least: float,
) -> Row:
    """Time both solvers, in milliseconds for each problem."""
    seconds = least_cpu_seconds({"jaxrel": ours, "clarabel": peer.run}, rounds)
    each = {name: 1e3 * spent / peer.problems for name, spent in seconds.items()}
    grid = f"{peer.per_orbit} {grid_unit} an orbit"
    return Row(
        work,
        f"{each['jaxrel']:.2f} ms, {our_error:.0e}",
        f"Clarabel {each['clarabel']:.1f} ms, {peer.error:.0e} ({grid})",
        each["clarabel"] / each["jaxrel"],
        least,
    )


def _compare(max_orbits: int) -> Row:
    problems = list(cone_program.random_problems(PROBLEMS, 0, (max_orbits / 2, max_orbits)))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    plan = jax.jit(jax.vmap(lambda p: guidance.optimal(p, max_orbits=max_orbits, throw=False)))
    solutions = plan(batch)
    bounds = np.asarray(solutions.lower_bound)
    peer = fastest_peer(
        lambda per_orbit: [cone_program.program(problem, per_orbit) for problem in problems],
        cone_program.solve,
        itertools.product((128, 192, 256, 384, 512, 768), (1e-5, 1e-6)),
        bounds,
        ACCURACY,
    )
    work = f"`guidance.optimal`, {max_orbits / 2:g} to {max_orbits} orbits"
    error = largest_error(solutions.plan.total_delta_v, bounds)
    return speed_row(work, lambda: plan(batch), error, peer, grid_unit="times", rounds=3, least=50)


def rows() -> Iterator[Row]:
    yield from map(_compare, (2, 8))
