"""How far each model of free motion is from the truth model, and what each planner costs."""

import jax
import numpy as np

from jaxrel import guidance, models, orbits, refine, relative, truth

from .timing import print_setting

CHIEFS = {
    "500 km, circular": np.array([6878e3, 0, 1.7, 0, 0, 0.5]),
    "e = 0.1": np.array([7700e3, 0.1, 0.9, 0, 1, 0.5]),
    "e = 0.72": np.array([26_600e3, 0.72, 1.1, 0, 4.7, 0.5]),
}
ORBITS, CASES = 5, 32


def random_roe(size: float, seed: int) -> np.ndarray:
    """δa is kept small, so that the pair stays about `size` apart."""
    return size * np.random.default_rng(seed).normal(size=(CASES, 6)) * [0.01, *[0.5] * 5]


def model_errors(chief: np.ndarray, size: float) -> list[float]:
    roe, end = random_roe(size, 0), ORBITS * orbits.period(chief[0])
    chief_state = orbits.elements_to_state(orbits.mean_to_osculating(chief))
    flight = truth.propagate(chief_state, relative.roe_to_state(chief, roe), [0, end])
    start, later = flight.rtn[:, 0], orbits.propagate_mean(chief, end)
    drifted = relative.roe_to_state(later, roe @ models.roe_stm(chief, end).T)
    predictions = [
        start @ models.hcw_stm(orbits.mean_motion(chief[0]), end).T,
        start @ models.yamanaka_ankersen_stm(orbits.state_to_elements(chief_state), end).T,
        relative.state_to_rtn(relative.roe_to_state(later, np.zeros(6)), drifted),
    ]
    errors = [np.linalg.norm((each - flight.rtn[:, 1])[:, :3], axis=1) for each in predictions]
    return [np.median(each) for each in errors]


def planner_rows(chief: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Delta-v over that of `optimal`, and the largest element of the miss as flown."""
    duration = (ORBITS + 0.3) * float(orbits.period(chief[0]))
    found: dict[str, list] = {}
    for start, goal in zip(random_roe(1000, 1), random_roe(1000, 2), strict=True):
        problem = guidance.Reconfiguration(chief, start, goal, duration)
        plans = {
            name: getattr(guidance, name)(problem).plan
            for name in ("two_impulse", "closed_form", "optimal")
        }
        plans["optimal`, then `refine.impulses"] = refine.impulses(problem, plans["optimal"]).plan
        for name, plan in plans.items():
            flight = truth.propagate(*problem.initial_states(), [duration], plan=plan)
            miss = np.abs(problem.measure(flight.chief[0], flight.deputies[0]) - goal).max()
            ratio = plan.total_delta_v / plans["optimal"].total_delta_v
            found.setdefault(name, []).append((ratio, miss))
    return {name: tuple(np.transpose(rows)) for name, rows in found.items()}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting()
    print("| Chief | Size, m | `hcw_stm` | `yamanaka_ankersen_stm` | `roe_stm` |")
    print("|---" * 5 + "|")
    for name, chief in CHIEFS.items():
        for size in (100, 10_000):
            errors = " | ".join(f"{float(f'{each:.2g}'):,g}" for each in model_errors(chief, size))
            print(f"| {name} | {size:,} | {errors} |")
    print("\n| Chief | Planner | Delta-v, median | Worst | Miss, median, m | Worst, m |")
    print("|---" * 6 + "|")
    for name in ("500 km, circular", "e = 0.72"):
        for planner, (costs, misses) in planner_rows(CHIEFS[name]).items():
            figures = f"{np.median(costs):.3f} | {costs.max():.3f} | {np.median(misses):.2g}"
            print(f"| {name} | `{planner}` | {figures} | {misses.max():.2g} |")


if __name__ == "__main__":
    main()
