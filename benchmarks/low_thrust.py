"""`guidance.low_thrust` against Clarabel: its accuracy on 100 seeded problems, and its speed.

Run as a script, it checks the accuracy, and exits 1 if a bound is above Clarabel's cost or 1e-3
below it, a plan costs 1 % more or misses by 1 cm, or a least time is 3 % longer.

`python -m benchmarks low_thrust` gives the speed. There Clarabel gets the coarsest grid and loosest
tolerance that are good to 1e-3, and building its matrices is not timed. jaxrel's time is for the
whole call, flyable plan included.
"""

import itertools
import sys
from collections.abc import Iterator
from typing import NamedTuple

import clarabel
import equinox as eqx
import jax
import numpy as np
from scipy import sparse

from jaxrel import guidance, maneuvers, orbits

from . import cone_program
from .planner_speed import fastest_peer, largest_error, speed_row
from .timing import Row, print_setting

PROBLEMS, PER_ORBIT, MOST_ORBITS, BATCH, ACCURACY = 100, 512, 16, 256, 1e-3
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(2)


class Case(NamedTuple):
    problem: guidance.Reconfiguration
    acceleration: float


def _mean_effects(problem: guidance.Reconfiguration, edges: np.ndarray) -> np.ndarray:
    """(cells, 6, 3), between each start and end."""
    middles, halves = edges.mean(axis=1), np.diff(edges)[:, 0] / 2
    each = [cone_program.effects(problem, middles + node * halves) for node in _GAUSS_NODES]
    return np.tensordot(_GAUSS_WEIGHTS / 2, each, 1)


def cells(problem: guidance.Reconfiguration, per_orbit: int) -> tuple[np.ndarray, ...]:
    """The allowed cells' lengths and mean effects, and the change, in rows of like size."""
    times = cone_program.grid(problem, per_orbit)
    edges = np.column_stack([times[:-1], times[1:]])
    for opens, closes in problem.forbidden:
        edges = edges[(edges[:, 1] <= opens) | (edges[:, 0] >= closes)]
    rows = slice(4 if problem.in_plane else 6)
    columns = (_mean_effects(problem, edges) * [[[a in problem.axes for a in "rtn"]]])[:, rows]
    scale = np.abs(columns).max(axis=(0, 2))
    change = cone_program.change(problem)[rows] / scale
    return np.diff(edges)[:, 0], columns / scale[None, :, None], change


def _dual_cones(columns: np.ndarray) -> sparse.csc_matrix:
    """For the variables y and then z, each cell's (z, -Bᵀy), negated as Clarabel wants it."""
    rows = np.pad(columns.transpose(0, 2, 1), [(0, 0), (1, 0), (0, 0)])
    heads = sparse.kron(sparse.eye(len(columns)), -np.eye(4, 1))
    return sparse.hstack([rows.reshape(-1, columns.shape[1]), heads], format="csc")


def program(case: Case, per_orbit: int) -> tuple:
    """Clarabel's arguments for the dual: max y·change - Σ a w z, with ‖Bᵀy‖ ≤ 1 + z and z ≥ 0."""
    lengths, columns, change = cells(case.problem, per_orbit)
    count, size = len(lengths), len(lengths) + len(change)
    signs = -sparse.eye(count, size, len(change))
    return (
        sparse.csc_matrix((size, size)),
        np.concatenate([-change, case.acceleration * lengths]),
        sparse.vstack([_dual_cones(columns), signs], format="csc"),
        np.concatenate([np.tile([1.0, 0, 0, 0], count), np.zeros(count)]),
        [*[clarabel.SecondOrderConeT(4)] * count, clarabel.NonnegativeConeT(count)],
    )


def solve(arguments: tuple, tolerance: float = 1e-8) -> float:
    """The greatest value of a dual, which is the least cost."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = 0.0, tolerance, tolerance
    solution = clarabel.DefaultSolver(*arguments, settings).solve()
    return -solution.obj_val if "Solved" in str(solution.status) else np.inf


def least_acceleration(problem: guidance.Reconfiguration, per_orbit: int) -> float:
    """max y·change, with ‖Bᵀy‖ ≤ z and Σ w z ≤ 1."""
    lengths, columns, change = cells(problem, per_orbit)
    count, size = len(lengths), len(lengths) + len(change)
    total = np.concatenate([0 * change, lengths / lengths.sum()])
    arguments = (
        sparse.csc_matrix((size, size)),
        np.concatenate([-change, np.zeros(count)]),
        sparse.vstack([_dual_cones(columns), total[None]], format="csc"),
        np.append(np.zeros(4 * count), 1.0),
        [*[clarabel.SecondOrderConeT(4)] * count, clarabel.NonnegativeConeT(1)],
    )
    return solve(arguments, 1e-6) / lengths.sum()


def with_duration(problem: guidance.Reconfiguration, duration: float) -> guidance.Reconfiguration:
    return eqx.tree_at(lambda each: each.duration, problem, np.asarray(duration))


def least_time(case: Case, near: float, per_orbit: int) -> float:
    """By bisection to 0.1 %, from half of `near` up to it."""
    short, long = near / 2, near
    while long > 1.001 * short:
        middle = (short + long) / 2
        is_feasible = (
            least_acceleration(with_duration(case.problem, middle), per_orbit) <= case.acceleration
        )
        short, long = (short, middle) if is_feasible else (middle, long)
    return short


def miss(problem: guidance.Reconfiguration, plan: maneuvers.Burns) -> np.ndarray:
    """In the linear model, by quadrature on parts of each burn, m."""
    starts, durations, accelerations = map(
        np.asarray, (plan.starts, plan.durations, plan.accelerations)
    )
    used = np.flatnonzero(accelerations.any(axis=1))
    longest = float(orbits.period(problem.chief[0])) * (1 - problem.chief[1]) ** 1.5 / 100
    total = np.zeros(6)
    if used.size:
        counts = 1 + (durations[used] / longest).astype(int)
        pieces, widths = np.repeat(used, counts), np.repeat(durations[used] / counts, counts)
        opens = starts[pieces] + np.concatenate([*map(np.arange, counts)]) * widths
        effects = _mean_effects(problem, np.column_stack([opens, opens + widths]))
        total = np.einsum("kia,ka,k->i", effects, accelerations[pieces], widths)
    return total - cone_program.change(problem)


def random_cases(count: int, seed: int, orbit_range: tuple[float, float]) -> Iterator[Case]:
    """e from 0 to 0.7, half with J2, a third with two windows, and duties from 2 % to 95 %."""
    rng = np.random.default_rng(seed)
    for index in range(count):
        e = (0.0, 0.7)[index % 10 // 5] if index % 5 == 0 else rng.uniform(0, 0.7)
        a = rng.uniform(6700e3, 9000e3) / (1 - e)
        chief = [a, e, rng.uniform(0.1, 3.0), *rng.uniform(0, 2 * np.pi, 3)]
        duration = np.exp(rng.uniform(*np.log(orbit_range))) * float(orbits.period(a))
        initial, target = rng.normal(size=(2, 6)) * [30, 3000, 200, 200, 200, 200]
        # A target that does not drift can be held, so that more time never hurts.
        target[0] = 0.0
        opens = rng.uniform(0, 0.9 * duration, 2)
        windows = np.column_stack([opens, opens + 0.1 * duration])
        windows = windows if index % 3 == 0 else np.full((2, 2), -1.0)
        body = orbits.EARTH if index % 2 else orbits.Body(j2=0)
        problem = guidance.Reconfiguration(chief, initial, target, duration, body, windows)
        duty = 0.95 if index % 7 == 0 else rng.uniform(0.02, 0.95)
        yield Case(problem, _acceleration_for(problem, duty))


def _acceleration_for(problem: guidance.Reconfiguration, duty: float) -> float:
    """That at which the cheapest plan fires for this share of the allowed time, roughly."""
    weakest, allowed = least_acceleration(problem, 48), cells(problem, 48)[0].sum()
    low, high = np.log([1e-3, 100.0])
    for _ in range(9):
        acceleration = weakest * (1 + np.exp((low + high) / 2))
        fired = solve(program(Case(problem, acceleration), 48), 1e-5) / (acceleration * allowed)
        low, high = ((low + high) / 2, high) if fired > duty else (low, (low + high) / 2)
    return acceleration


def _compare_speed(max_orbits: int) -> Row:
    cases = list(random_cases(BATCH, 1, (max_orbits / 2, max_orbits)))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)
    plan = jax.jit(
        jax.vmap(lambda case: guidance.low_thrust(*case, max_orbits=max_orbits, throw=False))
    )
    exact = np.array([solve(program(case, PER_ORBIT)) for case in cases])
    peer = fastest_peer(
        lambda per_orbit: [program(case, per_orbit) for case in cases],
        solve,
        itertools.product((32, 48, 64, 96, 128, 192, 256, 384), (1e-4, 1e-5)),
        exact,
        ACCURACY,
    )
    work = f"`guidance.low_thrust`, {max_orbits / 2:g} to {max_orbits} orbits"
    error = largest_error(plan(batch).lower_bound, exact)
    return speed_row(work, lambda: plan(batch), error, peer, grid_unit="cells", rounds=2, least=30)


def rows() -> Iterator[Row]:
    yield _compare_speed(8)


def errors_of(case: Case) -> list[float]:
    """Of the bound, the cost and the least time, over Clarabel's; the duty; the largest miss."""
    problem, options = case.problem, {"max_orbits": MOST_ORBITS}
    cheapest = guidance.low_thrust(*case, **options)
    longer = with_duration(
        problem, min(1.1 * problem.duration, MOST_ORBITS * orbits.period(problem.chief[0]))
    )
    soonest = guidance.low_thrust(longer, case.acceleration, objective="time", **options)
    cost, theirs = float(cheapest.plan.total_delta_v), solve(program(case, PER_ORBIT))
    misses = [
        miss(problem, cheapest.plan),
        miss(with_duration(problem, soonest.duration), soonest.plan),
    ]
    return [
        float(cheapest.lower_bound) / theirs - 1,
        cost / theirs - 1,
        float(soonest.duration) / least_time(case, float(soonest.duration), 128) - 1,
        cost / (case.acceleration * cells(problem, 8)[0].sum()),
        np.abs(misses).max(),
    ]


def main() -> int:
    cases = random_cases(PROBLEMS, 0, (1.0, MOST_ORBITS))
    bound, cost, time, duty, missed = np.array([errors_of(case) for case in cases]).T
    print(f"{PROBLEMS} problems, duty {duty.min():.0%} to {duty.max():.0%}")
    print(f"Clarabel on {PER_ORBIT} cells an orbit, and 128 for the least time")
    for name, errors in (("bound", bound), ("cost", cost), ("least time", time)):
        print(f"  {name} / Clarabel's - 1: from {errors.min():+.1e} to {errors.max():+.1e}")
    print(f"  linear miss: at most {missed.max():.1e} m")
    is_proved = bound.min() >= -ACCURACY and bound.max() <= 0
    return int(
        not (is_proved and cost.max() <= 0.01 and time.max() <= 0.03 and missed.max() < 0.01)
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setting("clarabel")
    sys.exit(main())
