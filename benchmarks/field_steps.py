"""Check the steps chosen for a gravity field: ten orbits, against the same at 1,000 steps an orbit.

Errors are of single spacecraft, so none cancels. Each craft makes four burns, and has eclipses.
"""

from datetime import UTC, datetime

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import earth, maneuvers, orbits, truth

from .timing import print_setting

EPOCH, CRAFT = datetime(2024, 3, 12, tzinfo=UTC), 7
# For each degree: the perigee's height in km, and the eccentricity.
ORBITS = {
    20: [(300, 0.001), (500, 0.001), (1400, 0.001), (3000, 0.001)],
    70: [
        *((height, 0.001) for height in (300, 500, 800, 1400, 3000, 8000, 20_200, 35_786)),
        *((500, e) for e in (0.05, 0.3, 0.7)),
    ],
    120: [(250, 0.001), (500, 0.001)],
}


class FinerSteps(truth.AbstractForce):
    steps: float

    def acceleration(self, t: jax.Array, position: jax.Array, *_: object) -> jax.Array:
        return jnp.zeros(3)

    def steps_per_orbit(self) -> float:
        return self.steps


def errors(degree: int, height: float, e: float, random: np.random.Generator) -> np.ndarray:
    """In mm, and NaN for a flight that the Störmer method gave up."""
    a = (float(orbits.EARTH.radius) + 1e3 * height) / (1 - e)
    angles = random.uniform([0.3, 0, 0, 0], [1.8, *[2 * np.pi] * 3], (CRAFT, 4))
    states = orbits.elements_to_state(np.c_[np.full((CRAFT, 2), [a, e]), angles])
    end = 10 * float(orbits.period(a))
    plan = maneuvers.Impulses(end * np.array([0.1, 0.35, 0.6, 0.85]), np.full((4, 3), 0.01))

    def fly(steps: float) -> np.ndarray:
        craft = {"reflecting": (0.02, 0.02), "terms": [FinerSteps(steps)]}
        forces = earth.forces(EPOCH, degree=degree, **craft)
        how = {"plan": plan, "solver": truth.Stormer(), "throw": False}
        return np.asarray(truth.propagate(states[0], states, [end], forces, **how).deputies)

    return 1e3 * np.linalg.norm((fly(0.0) - fly(1000.0))[:, 0, :3], axis=1)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting()
    print("| Degree | Perigee, km | e | Allowed, mm | Median, mm | Worst, mm | Given up |")
    print("|---" * 7 + "|")
    random = np.random.default_rng(0)
    for degree, cases in ORBITS.items():
        for height, e in cases:
            found = errors(degree, height, e, random)
            flown = found[np.isfinite(found)] if np.isfinite(found).any() else found
            figures = f"{np.median(flown):.2f} | {flown.max():.2f} | {np.isnan(found).sum()}"
            print(
                f"| {degree} | {height:,} | {e} | {1 if e < 0.1 else 10} | {figures} |", flush=True
            )


if __name__ == "__main__":
    main()
