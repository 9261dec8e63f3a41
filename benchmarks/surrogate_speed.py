"""The surrogate and the linear covariance beside full flights, on the `reconfiguration` example."""

import jax
import numpy as np

from jaxrel import dispersion, guidance, study

from .study_scale import EXAMPLE
from .timing import least_cpu_seconds, print_setting

SAMPLES = 2**17


def main() -> None:
    result = study.run(EXAMPLE, samples=1)
    keys = "chief_mean_elements", "initial_roe_m", "target_roe_m", "duration_s"
    problem = guidance.Reconfiguration(*(result.summary[key] for key in keys))
    table = result.summary["scenario"]["dispersion"]
    errors = dispersion.Errors(
        table["position_sigma_m"],
        table["velocity_sigma_m_s"],
        table["magnitude_sigma_percent"] / 100,
        np.radians(table["pointing_sigma_deg"]),
        table["timing_sigma_s"],
    )
    flight = problem, result.plan, errors
    model = dispersion.surrogate(*flight)
    rivals = {
        "full flights": lambda: dispersion.monte_carlo(*flight, samples=SAMPLES, seed=1),
        "surrogate": lambda: model.sample(samples=SAMPLES, seed=1),
    }
    seconds = least_cpu_seconds(
        rivals | {"fit": lambda: dispersion.surrogate(*flight).error}, rounds=3
    )
    for name in rivals:
        print(f"{name:13} {1e6 * seconds[name] / SAMPLES:7.2f} µs a sample")
    print(
        f"The surrogate is {seconds['full flights'] / seconds['surrogate']:.1f} times as fast",
        end="",
    )
    print(f", and takes {seconds['fit']:.2f} s to fit and check.\n")

    flown, fast = rivals["full flights"](), rivals["surrogate"]()
    linear = dispersion.linear_covariance(*flight, [problem.duration / 2])
    sigmas = {"surrogate": fast.miss_std, "linear": np.sqrt(np.diag(linear.miss_covariance))}
    for (name, sigma), own in zip(sigmas.items(), (model.error, linear.miss_error), strict=True):
        off = np.abs(sigma / flown.miss_std - 1).max()
        print(
            f"{name:13} standard deviations within {off:.1e}; its own check gives {own.max():.1e}"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setting()
    main()
