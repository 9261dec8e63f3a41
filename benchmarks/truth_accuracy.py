"""The default `truth.propagate` against heyoka in extended precision, over its whole range.

Exits 1 if any flight that reports success is off by more than `tolerance` promises.
"""

import sys

import jax
import numpy as np

from jaxrel import orbits, truth

from .heyoka_model import Reference, drag_parameters
from .timing import print_setting

VACUUM = (0.0, 50.0)
# Perigee height in km, e, orbits, and the density at perigee with its scale height in km.
FAMILIES = [
    (200, 0.0, 10, VACUUM),
    (500, 0.05, 10, VACUUM),
    (500, 0.099, 10, VACUUM),
    (35786, 0.0, 10, VACUUM),
    (500, 0.0, 100, VACUUM),
    (300, 0.3, 3, VACUUM),
    (300, 0.7, 3, VACUUM),
    (300, 0.85, 3, VACUUM),
    (300, 0.9, 3, VACUUM),
    (7000, 0.9, 10, VACUUM),
    (300, 0.99, 3, VACUUM),
    (250, 0.0, 10, (7e-11, 45)),
    (250, 0.09, 10, (7e-11, 45)),
    (250, 0.7, 3, (7e-11, 45)),
    (150, 0.05, 5, (2e-9, 22)),
    (120, 0.01, 2, (2e-8, 9)),
]
FLIGHTS = 12


def flight_error(
    family: tuple, reference: Reference, rng: np.random.Generator
) -> tuple[float, bool]:
    """The largest error in relative position over the last orbit, and whether Störmer served."""
    height, e, count, (density, scale_height) = family
    a = (float(orbits.EARTH.radius) + 1e3 * height) / (1 - e)
    mean = [a, e, rng.uniform(0, np.pi), *rng.uniform(0, 2 * np.pi, 3)]
    chief = np.asarray(orbits.elements_to_state(orbits.mean_to_osculating(mean)))
    deputy = chief + rng.normal(size=6) * np.repeat([100, 0.1], 3) * (1 - e)
    times = np.linspace(count - 1, count, 200) * float(orbits.period(a))
    air = truth.ExponentialAtmosphere(density, 1e3 * height, 1e3 * scale_height)
    forces = truth.Forces(drag=truth.Drag(air, 0.01, 0.02))

    flight = truth.propagate(chief, deputy, times, forces, throw=False)
    if not flight.ok:
        return np.nan, False
    fixed = truth.propagate(chief, deputy, times, forces, solver=truth.Stormer(), throw=False)
    exact = reference.fly(deputy, times, drag_parameters(air, 0.02))
    exact -= reference.fly(chief, times, drag_parameters(air, 0.01))
    off = (np.asarray(flight.deputies - flight.chief) - exact)[:, :3].astype(float)
    return np.linalg.norm(off, axis=1).max(), bool(fixed.ok)


def main() -> int:
    reference, rng, broken = Reference(), np.random.default_rng(0), 0
    print("| Perigee, km | e | Orbits | Drag | Allowed, mm | Worst, mm | Störmer | Dopri8 | None |")
    print("|---" * 9 + "|")
    for family in FAMILIES:
        height, e, count, (density, _) = family
        errors, fixed = np.transpose([flight_error(family, reference, rng) for _ in range(FLIGHTS)])
        allowed = (1 if e < 0.1 else 10) * max(1, count / 10) ** 2
        flown = 1e3 * errors[np.isfinite(errors)]
        broken += np.count_nonzero(flown > allowed)
        counts = [int(fixed.sum()), len(flown) - int(fixed.sum()), FLIGHTS - len(flown)]
        worst = f"{flown.max():.3f}" if len(flown) else ""
        cells = [
            f"{height:,}",
            e,
            count,
            "yes" if density else "no",
            f"{allowed:g}",
            worst,
            *counts,
        ]
        print("| " + " | ".join(map(str, cells)) + " |")
    return int(broken > 0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setting("heyoka")
    sys.exit(main())
