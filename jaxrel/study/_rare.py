"""Where the samples are too few to show that a limit holds, estimate its chance by importance."""

import contextlib
import dataclasses
import functools
from typing import Any

import equinox as eqx
import numpy as np

from .. import dispersion, truth
from .._cache import brief_work
from ..dispersion._internal import NothingToSample, risk_of_failing, with_knowledge_of
from ..maneuvers import Impulses
from ..maneuvers._internal import Plan
from ._job import Job, final_separations
from ._nominal import Progress
from ._schema import Safety
from ._shapes import is_padding
from ._summary import RareEntry, SampledDistance, SampledSafety

_SAVED = 2048
_OF_EACH_SLOT = "magnitude", "pointing", "timing", "missed"


def _is_open(sampled: SampledDistance | None, allowed: float) -> bool:
    risk = sampled and sampled.risk
    return bool(risk and not risk.unknown and risk.estimate <= allowed < risk.high)


class _SameDraw(eqx.Module):
    draw: dispersion.Draw

    def __call__(self, key: Any, burns: int) -> dispersion.Draw:
        return self.draw


def _spare_slots(job: Job) -> int:
    plan = job.plan.plan if isinstance(job.plan, dispersion.Replanning) else job.plan
    return int(is_padding(plan).sum()) if isinstance(plan, Impulses) else 0


def _with_more_slots(name: str, value: Any, change: int) -> np.ndarray:
    """A field of a `Draw`, with this many more slots, or fewer."""
    rows = np.asarray(value, float)
    if name not in _OF_EACH_SLOT:
        return rows
    return np.concatenate([rows, np.zeros((abs(change), *rows.shape[1:]))])[: len(rows) + change]


def _entry(found: dispersion.RareRisk, spare_slots: int) -> RareEntry | None:
    if not found.ok:
        return None
    likeliest = found.likeliest and {
        field.name: _with_more_slots(field.name, value, -spare_slots).tolist()
        for field in dataclasses.fields(found.likeliest)
        if (value := getattr(found.likeliest, field.name)) is not None
    }
    return RareEntry(
        **{name: getattr(found, name) for name in ("estimate", "low", "high", "flights", "method")},
        distance=found.distance if likeliest else None,
        likeliest=likeliest,
    )


def add_rare_risks(job: Job, limits: Safety, samples: SampledSafety, progress: Progress) -> None:
    """To each count that neither breaks `max_probability` nor shows that it holds."""
    if not (job.approach and limits.max_probability):
        return
    report = functools.partial(progress, "Estimating a rare risk")
    options = {"seed": job.seed, "forces": job.forces, "navigation": job.navigation, **job.watch}

    def separation_margins(flown: dispersion.Samples) -> np.ndarray:
        return final_separations(job.problem, flown) - (limits.min_radial_normal_m or 0.0)

    failures: list[tuple[SampledDistance | None, dict[str, Any]]] = [
        (samples.closest, {}),
        (samples.free_drift if limits.passive else None, {"free_drift": True}),
        (samples.cone, {"keep_out": None}),
        (samples.radial_normal, {"margins": separation_margins}),
    ]
    for sampled, failure in failures:
        if sampled and _is_open(sampled, limits.max_probability):
            report(0, 1)
            # With no error to search along it refuses, and the count's own doubt stands.
            with contextlib.suppress(NothingToSample):
                flight = job.problem, job.plan, job.errors
                found = risk_of_failing(*flight, progress=report, **options | failure)
                sampled.rare = _entry(found, _spare_slots(job))
            report(1, 1)


def fly_likeliest(job: Job, entry: RareEntry) -> truth.Trajectory:
    """To the end of the coast. A closed loop's navigation noise is drawn afresh."""
    assert job.approach is not None and entry.likeliest is not None
    spare = _spare_slots(job)
    fields = {name: _with_more_slots(name, x, spare) for name, x in entry.likeliest.items()}
    sampler = _SameDraw(dispersion.Draw(**fields))
    times = np.linspace(0, job.problem.duration + job.approach.coast, _SAVED)
    onboard = job.navigation and with_knowledge_of(job.navigation, job.errors, job.forces)
    options = {"sample": 0, "seed": job.seed, "forces": job.forces, "navigation": onboard}
    # A closed loop is replayed by the kernel that flew the samples.
    with brief_work(isinstance(job.plan, Plan) and not job.navigation):
        return dispersion.replay(job.problem, job.plan, sampler, times, **options)
