"""A sample under the real Earth: over one under J2, and beside heyoka at degree 20.

Each timed call flies its nominal flight and makes its table too.
"""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from functools import partial

import heyoka
import numpy as np

from jaxrel import dispersion, earth, orbits, truth
from jaxrel.dispersion._sampling import _nominal
from jaxrel.earth._field import egm2008

from .dispersion_speed import fly_samples
from .fleet import relative_error
from .heyoka_model import flown, loosest
from .mission import mission
from .timing import Row, least_cpu_seconds

EPOCH = datetime(2024, 3, 12, tzinfo=UTC)
SAMPLES, REPLAYED, BY_HEYOKA = 65536, 8, 64


def _with_its_table(forces: truth.Forces) -> dispersion.Samples:
    _nominal._latest.clear()
    return dispersion.monte_carlo(*mission(), samples=SAMPLES, seed=0, forces=forces)


def _from_replays(samples: dispersion.Samples, forces: truth.Forces) -> float:
    """The largest distance in mm, over the samples that end furthest from the nominal flight."""
    along = np.asarray(samples.miss[:, 1])
    rows, end = np.argsort(abs(along - along.mean()))[-REPLAYED:], [mission()[0].duration]
    replay = partial(dispersion.replay, *mission(), end, seed=0, forces=forces)
    ends = np.array([replay(sample=int(k)).deputies[0, :3] for k in rows])
    return 1e3 * np.linalg.norm(ends - np.asarray(samples.final_states)[rows, :3], axis=1).max()


def _over_j2() -> Iterator[Row]:
    craft = {"ballistic": (0.01, 0.012), "reflecting": (0.01, 0.013)}
    models = {
        "at degree 70 with drag, tides, Sun, Moon and eclipses": earth.forces(EPOCH, **craft),
        "under J2, the Sun and the Moon": truth.Forces(sun=True, moon=True, epoch=EPOCH),
        "under those and eclipses": truth.Forces(
            sun=True, moon=True, epoch=EPOCH, radiation=truth.Radiation(*craft["reflecting"])
        ),
    }
    for (work, forces), most in zip(models.items(), (20, None, None), strict=True):
        rivals = {0: partial(_with_its_table, forces), 1: partial(_with_its_table, truth.Forces())}
        ours, plain = (1e6 * each / SAMPLES for each in least_cpu_seconds(rivals, 2).values())
        error = _from_replays(rivals[0](), forces)
        described = (
            f"{ours:.0f} µs, {error:.2g} mm from its replay",
            f"one under J2, {plain:.1f} µs",
        )
        yield Row(f"A sample {work}", *described, ours / plain, most=most, is_cost=True)


def _turning_field(degree: int) -> list:
    """EGM2008 on a body that turns evenly about z."""
    x, y, z, vx, vy, vz = heyoka.make_vars("x", "y", "z", "vx", "vy", "vz")
    angle = float(orbits.EARTH.rotation_rate) * heyoka.time
    sin, cos = heyoka.sin(angle), heyoka.cos(angle)
    ax, ay, az = heyoka.model.egm2008_acc([cos * x + sin * y, cos * y - sin * x, z], degree, degree)
    rates = vx, vy, vz, cos * ax - sin * ay, sin * ax + cos * ay, az
    return list(zip((x, y, z, vx, vy, vz), rates, strict=True))


def _beside_heyoka() -> Row:
    system, forces = _turning_field(20), earth.body_forces(orbits.EARTH, egm2008(), degree=20)

    def theirs(size: int, tolerance: float) -> Callable[[], np.ndarray]:
        how = {"tol": tolerance, "fast_math": True, "compact_mode": True}
        integrator = heyoka.taylor_adaptive_batch(system, np.ones((6, size)), **how)
        return partial(fly_samples, partial(flown, integrator), BY_HEYOKA)

    exact = theirs(8, 1e-16)()
    tolerance = loosest(lambda each: relative_error(theirs(8, each)(), exact) < 1)
    rivals = {size: theirs(size, tolerance) for size in (8, 16, 32)}
    seconds = least_cpu_seconds({"jaxrel": partial(_with_its_table, forces), **rivals}, rounds=2)
    size = min(rivals, key=seconds.__getitem__)
    ours, peer = 1e6 * seconds["jaxrel"] / SAMPLES, 1e6 * seconds[size] / BY_HEYOKA
    errors = [
        relative_error(each, exact)
        for each in (_with_its_table(forces).final_states, rivals[size]())
    ]
    return Row(
        "A sample at degree 20, 1 mm",
        f"{ours:.0f} µs, {errors[0]:.2g} mm",
        f"heyoka {peer:.0f} µs, {errors[1]:.2g} mm (batch {size}, {tolerance:.0e})",
        peer / ours,
        50,
    )


def rows() -> Iterator[Row]:
    yield from _over_j2()
    yield _beside_heyoka()
