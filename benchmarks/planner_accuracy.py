"""`guidance.optimal` against Clarabel on a fine grid, on 200 seeded problems.

Exits 1 if a cost differs by over 1e-4, or a bound is above Clarabel's cost or 2e-4 below it.
"""

import sys

import jax
import numpy as np

from jaxrel import guidance

from . import cone_program
from .timing import print_setting

PROBLEMS, PER_ORBIT = 200, 1024


def main() -> int:
    rows = []
    for problem in cone_program.random_problems(PROBLEMS, seed=0):
        ours = guidance.optimal(problem, max_orbits=32)
        theirs = cone_program.solve(cone_program.program(problem, PER_ORBIT))
        miss = np.abs(cone_program.miss(problem, ours.plan)).max()
        rows.append([ours.plan.total_delta_v / theirs - 1, ours.lower_bound / theirs - 1, miss])
    cost, bound, miss = np.array(rows).T
    print(f"{PROBLEMS} problems; Clarabel on {PER_ORBIT} times an orbit")
    print(f"  cost  / Clarabel's - 1: from {cost.min():+.1e} to {cost.max():+.1e}")
    print(f"  bound / Clarabel's - 1: from {bound.min():+.1e} to {bound.max():+.1e}")
    print(f"  linear miss: at most {miss.max():.1e} m")
    return int(
        np.abs(cost).max() > 1e-4 or bound.max() > 0 or bound.min() < -2e-4 or miss.max() > 1e-3
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setting("clarabel")
    sys.exit(main())
