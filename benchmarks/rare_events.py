"""The estimator of small chances on problems with known answers: its error, and its interval.

Each takes standard normal numbers. Exits 1 if an interval holds the truth under 90 % of the time.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from jaxrel.dispersion._rare._failure_search import Flights, Outcomes
from jaxrel.dispersion._rare._importance import estimate_chance

HEADER = "| Problem | Probability | Mean over truth | Standard error | Held | Flights | Trusted |"


class Problem(NamedTuple):
    size: int
    fly: Callable[[np.ndarray], Outcomes]
    chance: float


def _stepped(u: np.ndarray) -> Outcomes:
    x, y, z = (u * [[0.5, 1, 1]] + [[10, 0, 4]]).T
    return Outcomes(np.where(z <= 5, x - y - z, z - y))


def _small_disc(sigma: float, distance: float) -> Problem:
    """A miss of this spread, in radii, at so many deviations. Its square is a chi-square."""

    def fly(u: np.ndarray) -> Outcomes:
        points = sigma * np.column_stack([u[:, 0] + distance, u[:, 1], 0 * u[:, 0]])
        return Outcomes(np.linalg.norm(points, axis=1) - 1, points, u[:, 2])

    return Problem(12, fly, float(stats.ncx2.cdf(sigma**-2, 2, distance**2)))


def _flat(chance: float) -> Problem:
    return Problem(10, lambda u: Outcomes(stats.norm.isf(chance) * 10**0.5 - u.sum(axis=1)), chance)


PROBLEMS = {
    "flat, near": _flat(1e-4),
    "flat": _flat(2.86652e-7),
    "flat, far": _flat(1e-9),
    "four regions": Problem(2, lambda u: Outcomes(12.5 - abs(u[:, 0] * u[:, 1])), 8.03509e-7),
    "discontinuous": Problem(3, _stepped, 2.69084e-7),
    "a small disc": _small_disc(100.0, 4.5),
    "a wide disc": _small_disc(0.5, 7.0),
}


def trials(problem: Problem, seeds: int) -> np.ndarray:
    """For each seed: the estimate over the truth, if the interval holds that, flights, trust."""
    rows = []
    for seed in range(seeds):
        flights = Flights(problem.fly, problem.size)
        found = estimate_chance(flights, seed, 100_000)
        holds = found.low <= problem.chance <= found.high
        rows.append((found.estimate / problem.chance, holds, flights.count, found.is_trusted))
    return np.array(rows, float)


def print_row(name: str, chance: float, rows: np.ndarray) -> float:
    """`rows` are as from `trials`. Returns how often the interval held the truth."""
    ratio, holds, flights, trusted = rows.T
    figures = f"{ratio.mean():.3f} | {ratio.std():.1%} | {holds.mean():.1%} | {flights.max():,.0f}"
    print(f"| {name} | {chance:.2g} | {figures} | {trusted.mean():.1%} |", flush=True)
    return holds.mean()


def main(seeds: int = 200) -> int:
    print(HEADER)
    held = [print_row(name, each.chance, trials(each, seeds)) for name, each in PROBLEMS.items()]
    return int(min(held) < 0.9)


if __name__ == "__main__":
    sys.exit(main())
