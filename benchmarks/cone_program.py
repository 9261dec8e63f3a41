"""The least-fuel problem on a grid of times, as a cone program for Clarabel."""

from collections.abc import Iterator

import clarabel
import jax
import numpy as np
from scipy import sparse

from jaxrel import guidance, maneuvers, models, orbits

_BLOCK = 512


def random_problems(
    count: int, seed: int, orbit_range: tuple[float, float] = (0.5, 32.0)
) -> Iterator[guidance.Reconfiguration]:
    """e from 0 to 0.85, half of them with J2, and a third with two forbidden windows."""
    rng = np.random.default_rng(seed)
    for index in range(count):
        e = 0.0 if index % 5 == 0 else rng.uniform(0, 0.85)
        a = rng.uniform(6700e3, 9000e3) / (1 - e)
        chief = [a, e, rng.uniform(0.1, 3.0), *rng.uniform(0, 2 * np.pi, 3)]
        duration = np.exp(rng.uniform(*np.log(orbit_range))) * float(orbits.period(a))
        initial, target = rng.normal(size=(2, 6)) * [30, 3000, 200, 200, 200, 200]
        edges = np.sort(rng.uniform(0, duration, 4)) if index % 3 == 0 else np.full(4, -1.0)
        body = orbits.EARTH if index % 2 else orbits.Body(j2=0)
        yield guidance.Reconfiguration(chief, initial, target, duration, body, edges.reshape(2, 2))


@jax.jit
def _effects(chief: np.ndarray, times: np.ndarray, end: float, body: orbits.Body) -> jax.Array:
    at_burn = orbits.propagate_mean(chief, times, body)
    return models.roe_stm(at_burn, end - times, body) @ models.roe_control_matrix(at_burn, body)


def effects(problem: guidance.Reconfiguration, times: np.ndarray) -> np.ndarray:
    """(T, 6, 3): what a unit burn at each time does to the final `roe`."""
    blocks = np.pad(times, (0, -len(times) % _BLOCK)).reshape(-1, _BLOCK)
    parts = [_effects(problem.chief, block, problem.duration, problem.body) for block in blocks]
    return np.concatenate(parts)[: len(times)]


def change(problem: guidance.Reconfiguration) -> np.ndarray:
    drift = np.asarray(models.roe_stm(problem.chief, problem.duration, problem.body))
    return problem.target - drift @ problem.initial


def miss(problem: guidance.Reconfiguration, plan: maneuvers.Impulses) -> np.ndarray:
    achieved = np.einsum("kia,ka->i", effects(problem, np.asarray(plan.times)), plan.delta_vs)
    return achieved - change(problem)


def grid(problem: guidance.Reconfiguration, per_orbit: int) -> np.ndarray:
    """Allowed times, with every edge, evenly spaced in an anomaly that favours neither apse."""
    e, start, duration = problem.chief[1], problem.chief[5], float(problem.duration)
    sweep = float(orbits.propagate_mean(problem.chief, duration, problem.body)[5]) - start
    phase = np.arange(start - np.pi, start + sweep + np.pi, 2 * np.pi / per_orbit)
    shape = np.tan(np.arcsin(np.tan(np.arcsin(e) / 2)) / 2)
    eccentric = phase - 2 * np.arctan(shape * np.sin(phase) / (1 + shape * np.cos(phase)))
    times = (eccentric - e * np.sin(eccentric) - start) * duration / sweep
    times = np.unique([*times, 0.0, duration, *problem.forbidden.ravel()])
    allowed = (times >= 0) & (times <= duration)
    for opens, closes in problem.forbidden:
        allowed &= (times <= opens) | (times >= closes)
    return times[allowed]


def program(problem: guidance.Reconfiguration, per_orbit: int) -> tuple:
    """Clarabel's arguments for the dual, max y·change with every ‖Bᵀy‖ ≤ 1, its faster form."""
    columns = effects(problem, grid(problem, per_orbit)) * [[[a in problem.axes for a in "rtn"]]]
    scale = np.abs(columns).max(axis=(0, 2))
    scale = np.where(scale > 0, scale, 1.0)
    rows = np.zeros((len(columns), 4, 6))
    rows[:, 1:] = columns.transpose(0, 2, 1) / scale[None, None]
    return (
        sparse.csc_matrix((6, 6)),
        -change(problem) / scale,
        sparse.csc_matrix(rows.reshape(-1, 6)),
        np.tile([1.0, 0, 0, 0], len(columns)),
        [clarabel.SecondOrderConeT(4)] * len(columns),
    )


def solve(arguments: tuple, tolerance: float = 1e-9) -> float:
    """The cost of Clarabel's plan, m/s. Its objective is a lower bound, and so a little less."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 0.0, tolerance, tolerance
    solution = clarabel.DefaultSolver(*arguments, settings).solve()
    if "Solved" not in str(solution.status):
        raise RuntimeError(f"Clarabel stopped with {solution.status}.")
    return np.linalg.norm(np.reshape(solution.z, (-1, 4))[:, 1:], axis=1).sum()
