"""The default `truth.propagate` beside heyoka's batch mode: 4,096 deputies, ten orbits."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxrel import truth

from .fleet import AIR, BALLISTIC, DEPUTIES, WITH_DRAG, fleet, relative_error
from .heyoka_model import Reference, batch_integrator, drag_parameters, flown, loosest
from .timing import Curve, Row, least_cpu_seconds

CHECKED = 256


def _compare(work: str, e: float, drag: bool, allowed: float, least: float) -> Iterator:
    (states, end), reference = fleet(e), Reference()
    air, forces = drag_parameters(AIR, BALLISTIC), WITH_DRAG if drag else truth.Forces()
    checked = states[: CHECKED + 1]
    exact = np.array([reference.fly(state, [end], air if drag else None)[0] for state in checked])

    def theirs(size: int, tolerance: float, states: np.ndarray = states) -> np.ndarray:
        integrator = batch_integrator(size, tolerance, drag=drag)
        if drag:
            integrator.pars[:] = air[:, None]
        return flown(integrator, states, end)

    def ours(**options: float) -> np.ndarray:
        flight = truth.propagate(states[0], states[1:], [end], forces, **options)
        return np.vstack([flight.chief, flight.deputies[:, 0]])

    def measured(rivals: dict, rounds: int) -> dict:
        seconds = least_cpu_seconds(rivals, rounds)
        errors = {name: relative_error(fly(), exact) for name, fly in rivals.items()}
        return {name: (1e6 * seconds[name] / DEPUTIES, errors[name]) for name in rivals}

    tolerance = loosest(lambda each: relative_error(theirs(8, each, checked), exact) < allowed)
    peers = {size: partial(theirs, size, tolerance) for size in (4, 8, 16, 32)}
    found = measured({"jaxrel": ours, **peers}, rounds=12)
    size = min(peers, key=found.__getitem__)
    yield Row(
        f"Truth model, {work}, {allowed:g} mm",
        "{:.1f} µs, {:.2g} mm".format(*found["jaxrel"]),
        "heyoka {:.1f} µs, {:.2g} mm".format(*found[size]) + f" (batch {size}, {tolerance:.0e})",
        found[size][0] / found["jaxrel"][0],
        least,
    )

    sweeps = {
        "jaxrel": {each: partial(ours, tolerance=each) for each in (1e-1, 1e-2, 1e-3, 3e-4)},
        "heyoka": {each: partial(theirs, size, tolerance * each) for each in (1e2, 1, 1e-2, 1e-4)},
    }
    rivals = {(solver, each): sweep[each] for solver, sweep in sweeps.items() for each in sweep}
    points = measured(rivals, rounds=5)
    for solver, sweep in sweeps.items():
        costs, errors = zip(*(points[solver, each] for each in sweep), strict=True)
        yield Curve(work, solver, list(costs), list(errors))


def rows() -> Iterator[Row | Curve]:
    yield from _compare("J2", 0.001, False, 1.0, 1.5)
    yield from _compare("J2 and drag", 0.001, True, 1.0, 1.0)
    yield from _compare("J2 at e = 0.7", 0.7, False, 10.0, 1.0)
