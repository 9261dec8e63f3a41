"""A V-bar approach with holds in a cone: `refine.impulses` beside a cone program for Clarabel.

The cone program has the Hill-Clohessy-Wiltshire equations, and may burn at every time of a grid.
"""

import time
from collections.abc import Iterator

import clarabel
import numpy as np
from scipy import linalg, sparse

from jaxrel import guidance, orbits, refine, safety

from .timing import Row

CHIEF = np.array([6878e3, 1e-4, 0.9, 0.3, 0.0, 0.0])
RATE = float(np.sqrt(orbits.EARTH.mu / CHIEF[0] ** 3))
ORBIT = 2 * np.pi / RATE
START, END = np.array([0, -2000.0, 0, 0, 0, 0]), np.array([0, -30.0, 0, 0, 0, 0])


def v_bar(pace: float = 1.0, half_angle: float = 15.0) -> tuple[guidance.Reconfiguration, list]:
    """From 2 km to 30 m in three orbits times `pace`, with holds at 500 m and 100 m."""
    orbit, constraints = pace * ORBIT, []
    for arrival, along in [(0.8, -500.0), (1.9, -100.0)]:
        constraints += [
            refine.Waypoint(arrival * orbit, position=[0, along, 0], velocity=[0, 0, 0]),
            refine.Hold(arrival * orbit, 0.4 * orbit, [0, along, 0], 2.0),
        ]
    problem = guidance.Reconfiguration.from_rtn(CHIEF, START, END, 3 * orbit)
    return problem, [*constraints, safety.Cone([0, -1, 0], np.radians(half_angle))]


def _hill(step: float) -> np.ndarray:
    rates = np.eye(6, k=3)
    rates[3, 0], rates[5, 2], rates[3, 4], rates[4, 3] = 3, -1, 2, -2
    return linalg.expm(rates * RATE * step)


def least_delta_v(duration: float, constraints: list, spans: int = 600) -> float:
    """Clarabel's optimum, m/s. The times of the constraints must lie on its grid.

    Each time has ten variables: the state after its burn, the burn, and that burn's size.
    Velocities are over the mean motion, so that all are in metres.
    """
    step, count = duration / spans, spans + 1
    state, burn, size = np.split(np.eye(10), [6, 9])

    def at(t: float, rows: np.ndarray) -> sparse.sparray:
        return sparse.kron(sparse.eye_array(1, count, k=round(t / step)), rows)

    before = state - np.eye(6, 3, k=-3) @ burn
    coast = sparse.kron(sparse.eye_array(count, k=-1), _hill(step) @ state)
    equal = [(sparse.kron(sparse.eye_array(count), before) - coast, np.pad(START, (0, 6 * spans)))]
    equal.append((at(duration, state), END))
    # Each is (A, b), for b - A x in a second-order cone of four rows.
    cones = [(at(k * step, -np.vstack([size, burn])), np.zeros(4)) for k in range(count)]
    for each in constraints:
        if isinstance(each, refine.Waypoint):
            equal.append((at(each.time, state), np.append(each.position, each.velocity / RATE)))
        elif isinstance(each, refine.Hold):
            ball = np.vstack([0 * size, state[:3]]), np.append(each.radius, each.position)
            held = np.arange(each.start, each.start + each.duration + step / 2, step)
            cones += [(at(t, ball[0]), ball[1]) for t in held]
        else:
            rows = np.vstack([each.axis / np.cos(each.half_angle), np.eye(3)]) @ state[:3]
            cones += [(at(k * step, -rows), np.zeros(4)) for k in range(count)]
    matrices, sides = zip(*equal, *cones, strict=True)
    kinds = [clarabel.ZeroConeT(sum(len(side) for _, side in equal))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix((10 * count, 10 * count)),
        np.tile(size[0], count),
        sparse.csc_matrix(sparse.vstack(matrices)),
        np.concatenate(sides),
        kinds + [clarabel.SecondOrderConeT(4)] * len(cones),
        settings,
    ).solve()
    if "Solved" not in str(solution.status):
        raise RuntimeError(f"Clarabel stopped with {solution.status}.")
    return RATE * solution.obj_val


def rows() -> Iterator[Row]:
    for pace, half_angle in [(1.0, 15.0), (1.0, 15.0), (0.5, 15.0), (0.7, 15.0), (1.0, 4.0)]:
        problem, constraints = v_bar(pace, half_angle)
        plan, began = guidance.optimal(problem).plan, time.perf_counter()
        refined = refine.impulses(problem, plan, constraints=constraints)
        seconds, ours = time.perf_counter() - began, float(refined.plan.total_delta_v)
        theirs = least_delta_v(float(problem.duration), constraints)
        yield Row(
            f"A V-bar approach of {3 * pace:g} orbits in a {half_angle:g}° cone",
            f"{ours:.4f} m/s in {seconds:.1f} s, {ours / theirs - 1:+.2%}",
            f"Clarabel: {theirs:.4f} m/s",
        )
