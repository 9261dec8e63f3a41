"""`dispersion.rare_risk` on orbital problems, against known answers and against counting.

`known` runs 200 seeds of each problem, and exits 1 if an interval holds the truth under 90 % of the
time. `counted` flies the `safe_pass` example ten million times, and exits 1 if the intervals of the
count and of the estimate do not overlap.
"""

import argparse
import sys
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import integrate, stats

import jaxrel
from jaxrel import dispersion, guidance, orbits, safety, study
from jaxrel.dispersion import Errors
from jaxrel.maneuvers import Impulses
from jaxrel.study._run._job import errors_of
from jaxrel.study._scenario._scenario import validate_scenario
from jaxrel.study._scenario._setup import set_up

from .rare_events import HEADER, print_row

KEPLER, RADIUS = orbits.Body(j2=0), 7000e3
MEAN_MOTION = np.sqrt(float(KEPLER.mu) / RADIUS**3)
ORBIT = 2 * np.pi / MEAN_MOTION
COAST = Impulses([0.0], [[0, 0, 0]])


class Problem(NamedTuple):
    """The arguments of `rare_risk`, and the probability that Hill's equations give."""

    problem: guidance.Reconfiguration
    plan: Impulses
    errors: Errors
    region: safety.KeepOut | safety.Cone
    probability: float
    coast: float = 0.0

    def estimate(self, seed: int, **options: Any) -> dispersion.RareRisk:
        return dispersion.rare_risk(*self[:4], seed=seed, coast=self.coast, **options)


def formation(roe: list[float], duration: float = ORBIT) -> guidance.Reconfiguration:
    return guidance.Reconfiguration([RADIUS, 0, 1.7, 0, 0, 0], roe, roe, duration, KEPLER)


def behind() -> guidance.Reconfiguration:
    return formation([0, -1000, 0, 0, 0, 0])


def along_track_kick(probability: float) -> Problem:
    """A kick v moves the deputy by (4 sin nt - 3 nt) v / n, which is furthest at cos nt = 3/4."""
    angle = 2 * np.pi - np.arccos(0.75)
    reach = (3 * angle - 4 * np.sin(angle)) / MEAN_MOTION
    errors = Errors(velocity_sigma=[0, 400 / reach / stats.norm.isf(probability), 0])
    return Problem(behind(), COAST, errors, safety.KeepOut([np.inf, 600, np.inf]), probability)


def cone() -> Problem:
    """A kick v across the track swings the deputy by v / n, to either side."""
    errors = Errors(velocity_sigma=[0, 0, 1000 * np.tan(0.1) * MEAN_MOTION / 5])
    return Problem(behind(), COAST, errors, safety.Cone([0, -1, 0], 0.1), 2 * stats.norm.sf(5))


def missed_burn() -> Problem:
    """The deputy drifts into the zone unless its second burn stops it."""
    drift = 400 / (3 * ORBIT)
    plan = Impulses([0.0, ORBIT], [[0, -drift, 0], [0, drift, 0]])
    zone = safety.KeepOut([np.inf, 300, np.inf])
    return Problem(behind(), plan, Errors(0.1, missed_probability=1e-7), zone, 1e-7, ORBIT)


def small_sphere() -> Problem:
    """The deputy crosses the chief's orbit plane once, after a quarter of an orbit, 90 m behind.

    Errors x and y of its start have then become 4 x and y + (6 - 3π) x.
    """
    sigma, radius = 20.0, 2.0
    response = sigma * np.array([[4, 0], [6 - 3 * np.pi, 1]])
    density = stats.multivariate_normal([0, -90], response @ response.T).pdf

    def in_polar(r: float, angle: float) -> float:
        return r * density([r * np.cos(angle), r * np.sin(angle)])

    probability = integrate.dblquad(in_polar, 0, 2 * np.pi, 0, radius, epsabs=0, epsrel=1e-6)[0]
    problem = formation([0, -90, 0, 0, 0, 300], ORBIT / 2)
    return Problem(problem, COAST, Errors([sigma, sigma, 0]), safety.KeepOut(radius), probability)


PROBLEMS = {
    "A kick along the track, near": lambda: along_track_kick(1e-4),
    "A kick along the track, far": lambda: along_track_kick(1e-9),
    "Leaving a cone": cone,
    "A missed burn": missed_burn,
    "A pass by a small sphere": small_sphere,
}


def against_known_answers(seeds: int = 200) -> bool:
    print(HEADER)
    held = []
    for name, make in PROBLEMS.items():
        case = make()
        found = [case.estimate(seed) for seed in range(seeds)]
        truth = case.probability
        rows = [(x.estimate / truth, x.low <= truth <= x.high, x.flights, x.ok) for x in found]
        held.append(print_row(name, truth, np.array(rows, float)))
    return min(held) >= 0.9


def against_counting(flights: int = 10**7, at_once: int = 250_000) -> bool:
    """The example's plan is refined to a limit of 2e-5, and aims at half of that."""
    path = Path(jaxrel.__file__).parent / "examples" / "safe_pass.toml"
    scenario = tomllib.loads(path.read_text(encoding="utf-8"))
    scenario["safety"] |= {"max_probability": 2e-5, "drift_samples": 0}
    plan = study.run(scenario, samples=256).plan
    setup = set_up(validate_scenario(scenario), Path())
    flight = setup.problem, plan, errors_of(setup.scenario.dispersion)
    zone = safety.KeepOut(scenario["safety"]["keep_out_m"])
    rare = dispersion.rare_risk(*flight, zone, seed=0)
    print(f"Estimate: {rare.estimate:.3g}, {rare.low:.3g} to {rare.high:.3g}, {rare.flights} flown")
    events = 0
    for first in range(0, flights, at_once):
        flown = dispersion.monte_carlo(*flight, samples=at_once, first=first, seed=1, keep_out=zone)
        assert not flown.failed
        events += int(flown.risk().events)
        print(f"{events} of {first + at_once:,}", file=sys.stderr)
    low, high = stats.binomtest(events, flights).proportion_ci()
    print(f"Count: {events / flights:.3g}, {low:.3g} to {high:.3g}, {flights} flown")
    return bool(rare.low < high and low < rare.high)


if __name__ == "__main__":
    checks = {"known": against_known_answers, "counted": against_counting}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.rare_orbits", description=__doc__)
    parser.add_argument("check", choices=checks)
    jax.config.update("jax_enable_x64", True)
    sys.exit(not checks[parser.parse_args().check]())
