"""Where the samples are too few to show that a limit holds, estimate its risk by importance."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import numpy as np

from ... import dispersion, safety, truth
from ..._cache import brief_work
from ...dispersion._internal import CannotSearch, risk_of_failing, with_knowledge_of
from ...maneuvers import Impulses
from ...maneuvers._internal import Plan
from .._planning._nominal import Progress
from .._results._summary import RareEntry, SampledDistance, SampledSafety
from .._scenario._schema import Safety
from .._scenario._shapes import is_padding
from ._job import ApproachSearch, Job, least_of
from ._limits import LIMITS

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


def failure_of(search: ApproachSearch, name: str, threshold: float) -> dict[str, Any]:
    """The arguments by which `risk_of_failing` knows that a flight breaks this limit."""
    options = search._asdict() | {"free_drift": LIMITS[name].in_drifts}
    if name == "cone":
        return options | {"keep_out": None, "separation": None, "reserve": threshold}
    if name in ("closest", "free_drift"):
        zone = safety.KeepOut(search.keep_out.size * threshold, search.keep_out.centre)
        return options | {"keep_out": zone, "separation": None}
    return options | {"margins": lambda flown: least_of(flown, "separation", threshold) - threshold}


def add_rare_risks(
    job: Job,
    limits: Safety,
    thresholds: dict[str, float],
    samples: SampledSafety,
    progress: Progress,
) -> list[str]:
    """To each count that neither breaks `max_probability` nor shows that it holds.

    Returns a warning for each estimate that could not be made.
    """
    if not (job.approach and limits.max_probability):
        return []
    report, warnings = functools.partial(progress, "Estimating a rare risk"), []
    options = {"seed": job.seed, "forces": job.forces, "navigation": job.navigation}
    for name, threshold in thresholds.items():
        sampled, is_limit = getattr(samples, name), limits.passive or not LIMITS[name].in_drifts
        if not (is_limit and _is_open(sampled, limits.max_probability)):
            continue
        report(0, 1)
        try:
            failure = options | failure_of(job.approach, name, threshold)
            found = risk_of_failing(job.problem, job.plan, job.errors, progress=report, **failure)
            sampled.rare, cause = (
                _entry(found, _spare_slots(job)),
                "Its search is not to be trusted.",
            )
        except CannotSearch as error:
            cause = str(error)
        if sampled.rare is None:
            warnings.append(
                f"There is no estimate of how many samples {LIMITS[name].event}. {cause}"
            )
        report(1, 1)
    return warnings


def fly_likeliest(job: Job, entry: RareEntry) -> truth.Trajectory:
    """To the end of the coast."""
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
