"""What a filter adds to a sample, and the closed-loop covariance beside 10,000 full flights."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxrel import dispersion, maneuvers, navigation

from .mission import mission
from .timing import Row, least_cpu_seconds

SAMPLES, FLIGHTS = 1024, 10_000


def rows() -> Iterator[Row]:
    problem, plan, errors = mission()
    gnss = navigation.Filter(navigation.PositionSensor(1.0, 60))
    fly = partial(dispersion.monte_carlo, problem, errors=errors, seed=0)
    rivals = {
        0: partial(fly, plan, samples=SAMPLES, navigation=gnss),
        1: partial(fly, plan, samples=8 * SAMPLES),
    }
    seconds = least_cpu_seconds(rivals, rounds=2)
    ours, without = seconds[0] / SAMPLES, seconds[1] / (8 * SAMPLES)
    work = "A sample with a filter that updates each minute"
    yield Row(
        work,
        f"{1e6 * ours:.0f} µs",
        f"one without, {1e6 * without:.1f} µs",
        ours / without,
        most=200,
    )

    trims = problem.duration * np.array([0.2, 0.7, 0.92, 0.945, 0.97])
    slots = maneuvers.Impulses(
        np.append(plan.times, trims), np.pad(plan.delta_vs, [(0, 5), (0, 0)])
    )
    loop, found = dispersion.Replanning(slots), {}

    def in_one_pass() -> object:
        ends = problem, loop, errors, [problem.duration]
        found[0] = dispersion.closed_loop_covariance(*ends, navigation=gnss, checks=0)
        return found[0]

    fly(loop, samples=64, navigation=gnss)
    ours = least_cpu_seconds({0: in_one_pass}, rounds=3)[0]
    theirs = least_cpu_seconds(
        {1: lambda: found.setdefault(1, fly(loop, samples=FLIGHTS, navigation=gnss))}, 0
    )[1]
    linear, flown = found[0], found[1]
    ratios = {
        "miss": np.sqrt(np.diag(linear.miss_covariance)) / flown.miss_std,
        "navigation": np.sqrt(np.diag(linear.navigation_covariance[0]))
        / flown.navigation.error_rms[-1],
        "delta-v budget": linear.delta_v_budget / flown.delta_v_budget,
    }
    off = ", ".join(f"{name} {np.max(np.abs(ratio - 1)):.1%}" for name, ratio in ratios.items())
    work = "Closed-loop covariance, with that filter and nine slots"
    yield Row(
        work, f"{ours:.2f} s; {off}", f"{FLIGHTS:,} flights, {theirs:.1f} s", theirs / ours, 100
    )
