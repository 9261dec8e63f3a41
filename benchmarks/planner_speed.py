"""A batch of `guidance.optimal` plans beside Clarabel, called directly, both good to 1e-4.

Clarabel gets the coarsest grid and loosest tolerance that do so, and building its matrices is
not timed. jaxrel's time is for the whole call.
"""

import itertools

import jax
import numpy as np

from jaxrel import guidance

from . import cone_program
from .timing import least_cpu_seconds, print_setting

PROBLEMS, ACCURACY = 256, 1e-4


def compare(max_orbits: int) -> None:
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

    seconds = least_cpu_seconds({"jaxrel": lambda: plan(batch), "clarabel": clarabel}, rounds=2)
    each = {name: 1e3 * spent / PROBLEMS for name, spent in seconds.items()}
    print(f"{PROBLEMS} problems of {max_orbits / 2:g} to {max_orbits} orbits")
    print(
        f"  jaxrel   {each['jaxrel']:7.2f} ms each, error {error(solutions.plan.total_delta_v):.1e}"
    )
    print(f"  Clarabel {each['clarabel']:7.2f} ms each, error {their_error:.1e}", end="")
    print(f" ({per_orbit} times an orbit, tolerance {tolerance:g})")
    print(f"  jaxrel runs at {each['clarabel'] / each['jaxrel']:.1f} times Clarabel's speed\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setting("clarabel")
    print("Errors are the largest distance of a cost from the certified bound.\n")
    compare(2)
    compare(8)
