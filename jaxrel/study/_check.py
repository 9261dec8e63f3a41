"""Check an installation: a few results on this device, beside those that a CPU gave."""

import functools
import json
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import __version__, dispersion, earth, guidance, navigation, refine, safety, truth
from .._core import SolverError
from .._device import current_devices
from ..dispersion._internal import samples_to_fill_devices
from ..maneuvers import Impulses
from ._planning._nominal import Progress

STORED = Path(__file__).with_name("check.json")
_TIMED_SAMPLES = 2**15


def _problem() -> guidance.Reconfiguration:
    chief = [6878e3, 0.001, 1.7, 0, 0, 0]
    return guidance.Reconfiguration(chief, [0, 0, 0, 300, 0, 400], [0, 0, 0, 200, 0, 250], 56_770)


def _plan() -> Impulses:
    burns = [[0, 0.03, 0], [0, -0.03, 0], [0, 0, 0.15], [0.02, 0.01, 0]]
    return Impulses([5000.0, 20_000, 34_000, 48_000], burns)


def _disperse(plan: Any, samples: int, **options: Any) -> dispersion.Samples:
    errors = dispersion.Errors(1.0, 1e-3, 0.01, 0.01, 2.0)
    return dispersion.monte_carlo(_problem(), plan, errors, samples=samples, seed=0, **options)


def _planning() -> list:
    first = guidance.optimal(_problem())
    refined = refine.impulses(_problem(), first.plan)
    return [1e3 * each.plan.total_delta_v for each in (first, refined)]


def _gradient() -> list:
    problem, plan = _problem(), _plan()

    def along_track(delays: Any) -> Any:
        late = Impulses(plan.times + delays, plan.delta_vs)
        flight = *problem.initial_states(), problem.duration[None]
        return truth.propagate(*flight, plan=late, solver=truth.Stormer(), throw=False).rtn[0, 1]

    value, slopes = jax.jit(jax.value_and_grad(along_track))(np.zeros(4))
    return [value, 100 * slopes]


def _dispersion() -> list:
    return [_disperse(_plan(), 4).miss]


def _closest_approach() -> list:
    approach = _disperse(_plan(), 4, keep_out=safety.KeepOut(100.0)).approach
    return [approach and approach.distance]


def _filter() -> list:
    onboard = navigation.Filter(navigation.PositionSensor(1.0, 300))
    found = _disperse(_plan(), 2, navigation=onboard).navigation
    return [found and found.error[:, -1, :3]]


def _real_earth() -> list:
    craft: dict[str, Any] = {"ballistic": [0.01, 0.012], "reflecting": [0.01, 0.015]}
    forces = earth.forces(datetime(2024, 3, 1, tzinfo=UTC), degree=20, days=1, **craft)
    return [truth.propagate(*_problem().initial_states(), [20_000], forces).rtn[0, :3]]


# Each part's numbers, their unit, and how far two devices may differ. The integrator promises 1 mm.
PARTS: dict[str, tuple[Callable[[], list], str, float]] = {
    "planning": (_planning, "mm/s", 0.01),
    "gradient": (_gradient, "m", 2e-3),
    "dispersion": (_dispersion, "m", 2e-3),
    "approach": (_closest_approach, "m", 2e-3),
    "filter": (_filter, "m", 2e-3),
    "earth": (_real_earth, "m", 2e-3),
}


def _run_part(name: str, stored: list[float]) -> dict[str, Any]:
    compute, unit, allowed = PARTS[name]
    entry = {"values": None, "difference": None, "allowed": allowed, "unit": unit, "passed": False}
    try:
        values = np.concatenate([np.ravel(each) for each in compute()])
    except (SolverError, jax.errors.JaxRuntimeError) as error:
        return entry | {"error": str(error).partition("\n")[0]}
    if not np.isfinite(values).all():
        return entry | {"error": "A result is not a number."}
    difference = float(np.abs(values - stored).max())
    found = {"values": values.tolist(), "difference": difference, "passed": difference <= allowed}
    return entry | found


def _samples_per_second() -> float:
    samples = max(_TIMED_SAMPLES, samples_to_fill_devices())
    fly = functools.partial(_disperse, _plan(), samples)
    fly()  # which compiles
    began = time.perf_counter()
    jax.block_until_ready(fly())
    return samples / (time.perf_counter() - began)


def check_installation(parts: Sequence[str], progress: Progress) -> dict[str, Any]:
    """What `jaxrel check --json` prints. With no `parts`, all are run."""
    if unknown := [name for name in parts if name not in PARTS]:
        raise ValueError(f"There is no part {unknown[0]!r}. Choose from {', '.join(PARTS)}.")
    stored, found = json.loads(STORED.read_text(encoding="utf-8")), {}
    for name in parts or PARTS:
        progress(f"Checking {name}", 0, 1)
        found[name] = _run_part(name, stored[name])
        progress(f"Checking {name}", 1, 1)
    is_timed = "dispersion" in found and found["dispersion"]["passed"]
    return {
        "jaxrel_version": __version__,
        "jax_version": jax.__version__,
        "devices": [each.device_kind for each in current_devices()],
        "parts": found,
        "passed": all(each["passed"] for each in found.values()),
        "samples_per_second": _samples_per_second() if is_timed else None,
    }
