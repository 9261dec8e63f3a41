"""A batch of `guidance.optimal` plans beside Clarabel, called directly, both good to 1e-4.

Clarabel gets the coarsest grid and loosest tolerance that do so, and building its matrices is
not timed. jaxrel's time is for the whole call.
"""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

from jaxrel import guidance

from . import cone_program
from .timing import Row, least_cpu_seconds

PROBLEMS, ACCURACY = 256, 1e-4


def _compare(max_orbits: int) -> Row:
    problems = list(cone_program.random_problems(PROBLEMS, 0, (max_orbits / 2, max_orbits)))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    plan = jax.jit(jax.vmap(lambda p: guidance.optimal(p, max_orbits=max_orbits, throw=False)))
    solutions = plan(batch)
    bounds = np.asarray(solutions.lower_bound)

    def error(costs: list[float]) -> float:
        return np.abs(np.array(costs) / bounds - 1).max()

    for per_orbit, tolerance in itertools.product((128, 192, 256, 384, 512, 768), (1e-5, 1e-6)):
        programs = [cone_program.program(problem, per_orbit) for problem in problems]

        def clarabel(programs: list = programs, tolerance: float = tolerance) -> list[float]:
            return [cone_program.solve(program, tolerance) for program in programs]

        if (their_error := error(clarabel())) < ACCURACY:
            break

    seconds = least_cpu_seconds({"jaxrel": lambda: plan(batch), "clarabel": clarabel}, rounds=3)
    each = {name: 1e3 * spent / PROBLEMS for name, spent in seconds.items()}
    return Row(
        f"`guidance.optimal`, {max_orbits / 2:g} to {max_orbits} orbits",
        f"{each['jaxrel']:.2f} ms, {error(solutions.plan.total_delta_v):.0e}",
        f"Clarabel {each['clarabel']:.1f} ms, {their_error:.0e} ({per_orbit} times an orbit)",
        each["clarabel"] / each["jaxrel"],
        50,
    )


def rows() -> Iterator[Row]:
    yield from map(_compare, (2, 8))
