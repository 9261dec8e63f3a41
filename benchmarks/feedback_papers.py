"""The measured tables of docs/bennett-schaub.md and docs/sengupta-vadali.md."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import control, models, orbits, refine, relative, truth

KEPLER = orbits.Body(radius=6378136.3, j2=0)


def drag_example(laps: np.ndarray) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Bennett and Schaub's elements as flown, as predicted, and as predicted in the classic set."""
    a, start, ballistic = 6778e3, np.array([20.0, 0, 0, 0, 0, 0]), np.array([2.0, 2.2]) * 3 / 970
    density, altitude, scale_height = 3.614e-13, 700e3, 88_667.0
    n, times = orbits.mean_motion(a), laps * orbits.period(a)
    chief = orbits.elements_to_state([a, 0, 0, 0, 0, 0])
    deputy = relative.rtn_to_state(chief, relative.lroe_to_rtn(start, n, 0))
    air = truth.Drag(truth.ExponentialAtmosphere(density, altitude, scale_height), *ballistic)
    flown = truth.propagate(chief, deputy, times, truth.Forces(KEPLER, drag=air)).rtn

    def drag(rtn: jax.Array) -> jax.Array:
        position = rtn[:3].at[0].add(a)
        wind = rtn[3:] + jnp.cross(jnp.array([0, 0, n - KEPLER.rotation_rate]), position)
        height = jnp.linalg.norm(position) - KEPLER.radius - altitude
        return -density * jnp.exp(-height / scale_height) * jnp.linalg.norm(wind) * wind / 2

    def difference(_: jax.Array, rtn: jax.Array) -> jax.Array:
        return ballistic[1] * drag(rtn) - ballistic[0] * drag(0 * rtn)

    predicted = (
        models.propagate_lroe(start, n, times, difference, classic=classic).lroe
        for classic in (False, True)
    )
    return relative.rtn_to_lroe(flown, n, times), next(predicted), next(predicted)


def print_drag() -> None:
    laps = np.linspace(0, 10, 1001)
    flown, predicted, classic = drag_example(laps)
    errors = np.hstack([predicted - flown, (classic - relative.lroe_to_classic(flown))[:, :2]])
    print("| Orbits | A1 | A2 | x_off | y_off | Error: A1 | A2 | x_off | y_off | A0 | α, mrad |")
    for row in (100, 300, 500, 1000):
        worst = np.abs(errors[: row + 1]).max(axis=0)[[0, 1, 2, 3, 6, 7]] * [1, 1, 1, 1, 1, 1e3]
        cells = [f"{laps[row]:g}", *(f"{x:.3f}" for x in flown[row, :4])]
        print("| " + " | ".join(cells + [f"{x:.2g}" for x in worst]) + " |")


def print_target_motions() -> None:
    print("\n| e | Target | Delta-v, m/s | In the sixth orbit | From the true target, m |")
    for chief, radius in (
        ([7100e3, 0.005, np.radians(70)], 1e3),
        ([42095.7e3, 0.8182, np.radians(50)], 1e4),
    ):
        deputy, target = relative.projected_circle([*chief, 0, 0, 0], [radius, 2 * radius], 0)
        for motion in ("integrated", "mean"):
            law = control.EulerFeedback(target, target_motion=motion)
            start = control.least_effort_start(deputy, target, law.gains)
            times = start + np.array([5, 6]) * orbits.period(chief[0])
            flight = truth.propagate(
                target, deputy, times, control=truth.Feedback(law, start=start)
            )
            (spent, later), off = flight.delta_v, np.linalg.norm(flight.rtn[0, :3])
            print(f"| {chief[1]} | {motion} | {spent:.3f} | {later - spent:.1e} | {off:.2g} |")


def print_tuning() -> None:
    chief, kepler = [7100e3, 0.005, np.radians(70), 0, 0, 0], orbits.Body(j2=0)
    deputy, target = relative.projected_circle(chief, [1e3, 2e3], [0, np.pi / 2], kepler)
    law, n = control.EulerFeedback(target), orbits.mean_motion(chief[0])
    tuning = refine.gains(target, deputy, law, 8 * np.pi / n, truth.Forces(kepler))
    gains = tuning.control.law.gains / n ** np.array([1, 2, 1, 2, 1, 0])
    print(f"\nTuned: {tuning.total_delta_v:.3f} m/s with gains {gains.round(2)} in powers of n,")
    print(f"starting at {tuning.control.start * n / (2 * np.pi):.2f} orbits")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_drag()
    print_target_motions()
    print_tuning()
