"""How true `earth.forces` is: a plan flown again by brahe, what each degree buys, and the wobble.

Exits 1 if brahe finds a refined plan more than 2 cm from its target.
"""

import argparse
import sys
from datetime import UTC, datetime, timedelta

import jax
import numpy as np
from scipy.signal import detrend

from jaxrel import earth, guidance, orbits, refine, relative, truth

from .timing import print_setting

EPOCHS = [datetime(2024, 1, 5, tzinfo=UTC) + k * timedelta(days=45, hours=7) for k in range(8)]
# The semimajor axis in km, e, and the inclination in degrees.
ORBITS = {
    "400 km, 52°": (6778, 0.001, 51.6),
    "700 km, 98°": (7078, 0.001, 98.2),
    "1,300 km, 66°": (7678, 0.001, 66.0),
    "600 by 40,000 km, 63°": (26678, 0.7384, 63.4),
    "Geosynchronous, 5°": (42164, 0.001, 5.0),
}
SEPARATIONS = np.array([1e2, 1e3, 1e4])
# The deputy's mean `roe`, over its separation.
SHAPE = np.array([0, 1, 0, 0.3, 0, 0.3])
DEGREES, REVOLUTIONS, SAVES, TARGET = (4, 8, 20, 40, 70), 12, 2400, 0.02


def print_table(header: list[str], rows: list[list[str]]) -> None:
    lines = [" | ".join(["", *row, ""]).strip() for row in (header, *rows)]
    print(lines[0], "|---" * len(header) + "|", *lines[1:], "", sep="\n", flush=True)


def two_digits(value: float) -> str:
    return np.format_float_positional(value, 2, fractional=False, trim="-")


def replay() -> bool:
    """From 10 km to 200 m. The miss is between the final positions, planned and replayed."""
    from .brahe_model import BraheModel

    chief = [6878e3, 0.001, np.radians(97.4), 0.5, 1.5, 0]
    duration = REVOLUTIONS * float(orbits.period(chief[0]))
    start, goal = [0, -10_000, 0, 400, 0, 400], [0, -200, 0, 0, 0, 0]
    problem = guidance.Reconfiguration(chief, start, goal, duration)
    first, states = guidance.closed_form(problem).plan, problem.initial_states()
    under_j2, misses = refine.impulses(problem, first, tolerance=1e-3).plan, []
    for epoch in EPOCHS:
        model = BraheModel(epoch, 70)
        plan = refine.impulses(problem, first, earth.forces(epoch), tolerance=1e-3).plan
        end = model.fly(states[0], duration)
        mean_end = orbits.osculating_to_mean(orbits.state_to_elements(end))
        wanted = np.asarray(relative.roe_to_state(mean_end, goal))
        burns = (
            zip(map(float, p.times), np.asarray(p.delta_vs), strict=True) for p in (plan, under_j2)
        )
        ends = np.array([model.fly(states[1], duration, each) for each in burns])
        misses.append(np.linalg.norm((ends - wanted)[:, :3], axis=1))
    names = "Refined under `earth.forces`", "Refined under J2"
    rows = [
        [name, two_digits(np.median(each)), two_digits(each.max())]
        for name, each in zip(names, np.transpose(misses), strict=True)
    ]
    print_table(["Miss when brahe flies it, m", "Median", "Worst"], rows)
    return np.max(misses, axis=0)[0] < TARGET


def fly(orbit: tuple, k: int, degree: int | None, saves: int = 1) -> truth.Trajectory:
    """Each `k` has its own epoch and angles. With no degree the model is J2."""
    angles = np.random.default_rng(k).uniform(0, 2 * np.pi, 3)
    mean = np.array([1e3 * orbit[0], orbit[1], np.radians(orbit[2]), *angles])
    chief = orbits.elements_to_state(orbits.mean_to_osculating(mean))
    deputies = relative.roe_to_state(mean, np.outer(SEPARATIONS, SHAPE))
    times = REVOLUTIONS * float(orbits.period(mean[0])) * np.arange(1, saves + 1) / saves
    forces = earth.forces(EPOCHS[k], degree=degree, days=13) if degree else truth.Forces()
    return truth.propagate(chief, deputies, times, forces)


def degrees() -> bool:
    """The median error in relative position after twelve orbits, against degree 120."""
    columns = []
    for orbit in ORBITS.values():
        ends = np.array(
            [
                [fly(orbit, k, degree).rtn[:, 0, :3] for k in range(len(EPOCHS))]
                for degree in (None, *DEGREES, 120)
            ]
        )
        errors = np.median(np.linalg.norm(ends[:-1] - ends[-1], axis=-1), axis=1)
        columns.append([two_digits(1e3 * each) if each > 1e-4 else "" for each in errors.T.flat])
    models = "J2 alone", *(f"degree {degree}" for degree in DEGREES)
    names = [f"{apart / 1e3:g} km, {model}" for apart in SEPARATIONS for model in models]
    print_table(["Error, mm", *ORBITS], [*map(list, zip(names, *columns, strict=True))])
    return True


def wobble_of(orbit: tuple, k: int) -> np.ndarray:
    """(separations, 4): how far δa, δλ, δe and δi get from J2's own, beyond a steady drift."""
    full, j2 = (
        np.asarray(relative.state_to_roe(flight.chief, flight.deputies))
        for flight in (fly(orbit, k, degree, SAVES) for degree in (70, None))
    )
    parts = np.split(detrend(full - j2, axis=1), [1, 2, 4], axis=-1)
    return np.column_stack([np.linalg.norm(each, axis=-1).max(axis=1) for each in parts])


def wobble() -> bool:
    rows = []
    for name, orbit in ORBITS.items():
        sizes = np.median([wobble_of(orbit, k) for k in range(len(EPOCHS))], axis=0)
        for separation, each in zip(SEPARATIONS, sizes, strict=True):
            rows.append([name, f"{separation / 1e3:g}", *map(two_digits, each)])
    print_table(["Wobble, m", "Apart, km", "δa", "δλ", "δe", "δi"], rows)
    return True


PARTS = {"replay": replay, "degrees": degrees, "wobble": wobble}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.real_earth_accuracy", description=__doc__
    )
    parser.add_argument("--only", choices=PARTS)
    only = parser.parse_args().only
    jax.config.update("jax_enable_x64", True)
    print_setting("brahe")
    passed = [PARTS[name]() for name in ([only] if only else PARTS)]
    sys.exit(int(not all(passed)))
