"""What replanning and the closest approach add to a sample of ten orbits."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxrel import dispersion, maneuvers, safety

from .mission import mission
from .timing import Row, least_cpu_seconds

SAMPLES, ZONE = 8192, safety.KeepOut([50, 200, 50])


def rows() -> Iterator[Row]:
    problem, plan, errors = mission()
    fly = partial(dispersion.monte_carlo, problem, errors=errors, samples=SAMPLES, seed=0)
    trims = problem.duration * np.array([0.2, 0.7, 0.92, 0.97])
    slots = maneuvers.Impulses(
        np.append(plan.times, trims), np.pad(plan.delta_vs, [(0, 4), (0, 0)])
    )
    comparisons = [
        ("that replans at eight slots", partial(fly, dispersion.Replanning(slots)), slots, 5),
        ("with its closest approach", partial(fly, plan, keep_out=safety.KeepOut(50)), plan, 4),
        ("with that and an ellipsoidal zone", partial(fly, plan, keep_out=ZONE), plan, 4),
        (
            "that replans, with that zone",
            partial(fly, dispersion.Replanning(slots), keep_out=ZONE),
            slots,
            8,
        ),
    ]
    for work, richer, plain, most in comparisons:
        seconds = least_cpu_seconds({0: richer, 1: partial(fly, plain)}, rounds=3)
        ours, without = (f"{1e6 * seconds[k] / SAMPLES:.1f} µs" for k in range(2))
        yield Row(
            f"A sample {work}", ours, f"one without, {without}", seconds[0] / seconds[1], most=most
        )
