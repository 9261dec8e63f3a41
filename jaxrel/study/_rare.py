"""Where the samples are too few to show that a limit holds, estimate its chance by importance."""

import contextlib
import dataclasses

import numpy as np

from .. import dispersion, truth
from ..dispersion._internal import with_knowledge_of
from ._job import Job
from ._schema import Safety
from ._summary import RareEntry, SampledDistance, SampledSafety

_SAVED = 2048


def _is_open(sampled: SampledDistance | None, allowed: float) -> bool:
    risk = sampled and sampled.risk
    return bool(risk and not risk.unknown and risk.estimate <= allowed < risk.high)


def _entry(found: dispersion.RareRisk) -> RareEntry | None:
    if not found.ok:
        return None
    likeliest = found.likeliest and {
        field.name: np.asarray(value, float).tolist()
        for field in dataclasses.fields(found.likeliest)
        if (value := getattr(found.likeliest, field.name)) is not None
    }
    return RareEntry(
        **{name: getattr(found, name) for name in ("estimate", "low", "high", "flights", "method")},
        distance=found.distance if likeliest else None,
        likeliest=likeliest,
    )


def add_rare_risks(job: Job, limits: Safety, samples: SampledSafety) -> None:
    """To each count that neither breaks `max_probability` nor shows that it holds."""
    if not (job.approach and limits.max_probability):
        return
    zone, coast, panels, cone = job.approach
    options = {"seed": job.seed, "forces": job.forces, "navigation": job.navigation}
    for sampled, region, is_drift in (
        (samples.closest, zone, False),
        (samples.free_drift if limits.passive else None, zone, True),
        (samples.cone, cone, False),
    ):
        if sampled and region and _is_open(sampled, limits.max_probability):
            watch = {"coast": coast, "panels": panels, "free_drift": is_drift}
            flight = job.problem, job.plan, job.errors, region
            # With no error to search along it refuses, and the count's own doubt stands.
            with contextlib.suppress(ValueError):
                sampled.rare = _entry(dispersion.rare_risk(*flight, **options, **watch))  # pyright: ignore


def fly_likeliest(job: Job, entry: RareEntry) -> truth.Trajectory:
    """To the end of the coast. A closed loop's navigation noise is drawn afresh."""
    assert job.approach is not None and entry.likeliest is not None
    draw = dispersion.Draw(**{name: np.array(value) for name, value in entry.likeliest.items()})
    times = np.linspace(0, job.problem.duration + job.approach.coast, _SAVED)
    onboard = job.navigation and with_knowledge_of(job.navigation, job.errors, job.forces)
    options = {"sample": 0, "seed": job.seed, "forces": job.forces, "navigation": onboard}
    return dispersion.replay(job.problem, job.plan, lambda key, burns: draw, times, **options)
