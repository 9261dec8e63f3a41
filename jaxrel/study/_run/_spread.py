"""The result's `dispersion` entry, and the samples' part of its `safety`."""

import collections
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from ... import dispersion, truth
from ..._core import Status
from ...dispersion._internal import BUDGET_LEVEL, RESOLVED, shares_of, variances_by_source
from ...guidance._internal import YEAR
from .._results._summary import (
    DispersionEntry,
    Risk,
    SampledApproach,
    SampledDistance,
    SampledSafety,
    VarianceShares,
    WorstSamples,
)
from .._scenario._messages import in_scenario_terms
from ._job import MISS_COLUMNS, RTN_MISS_COLUMNS, Job
from ._limits import LIMITS
from ._navigation import HISTORY_SAMPLES, fly_quietly, navigation_entry
from ._statistics import Largest, Moments, quantiles

Chunks = Callable[[], Iterator[pa.Table]]

_LEVELS = np.array([0.001, 0.01, 0.05, 0.5, 0.95, BUDGET_LEVEL, 0.999])
_WORST = 10
_SOURCE_SAMPLES, _SOURCE_LOOPS = 2048, 128


def _successful_rows(table: pa.Table, columns: list[str]) -> np.ndarray:
    """These columns of the samples that succeeded."""
    return np.column_stack([table[name].to_numpy() for name in columns])[
        ~table["failed"].to_numpy()
    ]


def _quantiles(chunks: Chunks, count: int, columns: list[str]) -> np.ndarray:
    return quantiles(
        lambda: (_successful_rows(each, columns) for each in chunks()), count, len(columns), _LEVELS
    )


def _sources(
    job: Job, samples: int, variances: np.ndarray
) -> tuple[dict[str, VarianceShares] | None, list[str]]:
    """Each error's shares, or `None` and a warning if together they miss the `variances`."""
    is_loop = isinstance(job.plan, truth.Feedback | dispersion.StationKeeping) or job.navigation
    count = min(samples, _SOURCE_LOOPS if is_loop else _SOURCE_SAMPLES)
    flight = job.problem, job.plan, job.errors, count, job.seed, job.forces, job.navigation
    each = variances_by_source(*flight, **job.watch)
    largest = np.argmax(variances)
    explained = sum(np.asarray(part)[largest] for part in each.values())
    if variances[largest] > RESOLVED**2 and not 0.4 < explained / variances[largest] < 2.5:
        return None, [
            f"The spread is not shared out among the errors: {count:,} samples of each alone do "
            "not add up to it. Rare missed burns, failures or too few samples do that."
        ]
    rows = {name: np.asarray(share) for name, share in shares_of(each).items()}
    return {
        name: VarianceShares(miss=row[:6].tolist(), delta_v=float(row[6]))
        for name, row in rows.items()
        if row.any() and np.isfinite(row).all()
    }, []


def dispersion_entry(job: Job, samples: int, chunks: Chunks) -> tuple[DispersionEntry, list[str]]:
    """The entry, and any warnings."""
    columns = [*MISS_COLUMNS, "total_delta_v_m_s"]
    columns += [] if job.problem.target_rtn is None else RTN_MISS_COLUMNS
    moments, clipped, failures = Moments(len(columns)), 0, collections.Counter()
    by_miss, by_delta_v, forbidden = Largest(_WORST), Largest(_WORST), 0
    for table in chunks():
        rows, indices = (
            _successful_rows(table, columns),
            _successful_rows(table, ["sample"])[:, 0],
        )
        moments.add(rows)
        by_miss.add(np.linalg.norm(rows[:, :6], axis=1), indices)
        by_delta_v.add(rows[:, 6], indices)
        clipped += int(np.count_nonzero(table["clipped_burns"].to_numpy()))
        forbidden += int(np.count_nonzero(table["forbidden_burns"].to_numpy()))
        failures.update(table["failure"].drop_null().to_pylist())

    count, doubts = moments.count, []
    entry = DispersionEntry(
        samples=samples,
        seed=job.seed,
        failed=samples - count,
        clipped=clipped,
        quantile_levels=_LEVELS.tolist(),
        worst=WorstSamples(miss=by_miss.indices.tolist(), delta_v=by_delta_v.indices.tolist()),
    )
    if np.diff(job.forbidden).any():
        entry.forbidden = Risk(**dispersion.probability(forbidden, samples)._asdict())
    if count:
        levels = _quantiles(chunks, count, columns)
        entry.miss_mean_roe_m = moments.mean[:6].tolist()
        entry.miss_quantiles_roe_m = levels[:, :6].tolist()
        entry.delta_v_mean_m_s = float(moments.mean[6])
        entry.delta_v_quantiles_m_s = levels[:, 6].tolist()
        entry.delta_v_99_m_s = levels[_LEVELS == BUDGET_LEVEL, 6].item()
        entry.miss_mean_rtn = moments.mean[7:].tolist() or None
        entry.miss_quantiles_rtn = levels[:, 7:].tolist() if entry.miss_mean_rtn else None
    if isinstance(job.plan, dispersion.StationKeeping):
        entry.box = _sampled_distance(chunks, samples, "box_margin_m", "box_margin_m", 0.0)
        per_year = YEAR / float(job.problem.duration)
        entry.delta_v_per_year_quantiles_m_s = [
            per_year * x for x in entry.delta_v_quantiles_m_s or []
        ] or None
    if count > 1:
        std = np.sqrt(np.diag(moments.covariance))
        entry.miss_std_roe_m = std[:6].tolist()
        entry.miss_covariance_roe_m2 = moments.covariance[:6, :6].tolist()
        entry.delta_v_std_m_s = float(std[6])
        entry.miss_std_rtn = std[7:].tolist() or None
        entry.sources, doubts = _sources(job, samples, std[:6] ** 2)
    if job.navigation:
        options = {"seed": job.seed, "forces": job.forces, "navigation": job.navigation}
        options |= job.watch  # which shares the compiled flights of the samples
        first = fly_quietly(
            job.problem, job.plan, job.errors, samples=min(samples, HISTORY_SAMPLES), **options
        )
        assert first.navigation is not None
        entry.navigation, texts = navigation_entry(first.navigation, chunks)
        doubts += texts
    return entry, [
        f"{number} samples failed, and are left out of the statistics. "
        + in_scenario_terms(getattr(Status, name))
        for name, number in failures.most_common()
    ] + doubts


def _sampled_distance(
    chunks: Chunks, samples: int, least: str, test: str, limit: float | None
) -> SampledDistance:
    """Over the first `samples`: the minimum of column `least`, and how often `test` is too low."""
    lowest, nearest, below, unknown = Largest(1), Largest(_WORST), 0, 0
    for table in chunks():
        indices = table["sample"].to_numpy()
        if indices[0] >= samples:
            break
        tested = table[test].to_numpy()
        lowest.add(-table[least].to_numpy(), indices)
        nearest.add(-tested, indices)
        below, unknown = below + np.sum(tested < (limit or 0)), unknown + np.isnan(tested).sum()
    chance = dispersion.probability(below, samples, unknown=unknown)
    return SampledDistance(
        least_m=-float(lowest.values[0]) if len(lowest.values) else None,
        risk=None if limit is None else Risk(**chance._asdict()),
        worst=nearest.indices.tolist(),
    )


def sampled_safety(
    job: Job, thresholds: dict[str, float], spread: DispersionEntry, chunks: Chunks
) -> SampledSafety:
    samples, columns, found = spread.samples, next(chunks()).column_names, {}
    # With no limit to keep, the separation is measured only at the end.
    at_the_end = LIMITS["radial_normal"]._replace(least="radial_normal_m", tested="radial_normal_m")
    limits = LIMITS if "radial_normal" in thresholds else LIMITS | {"radial_normal": at_the_end}
    for name, limit in limits.items():
        if limit.tested in columns:
            count = min(job.drift_samples, samples) if limit.in_drifts else samples
            found[name] = _sampled_distance(chunks, count, *limit[:2], thresholds.get(name))
    count = samples - spread.failed
    levels = _quantiles(chunks, count, ["distance_m"])[:, 0].tolist() if count else None
    closest = SampledApproach(**dict(found.pop("closest")), quantiles_m=levels)
    return SampledSafety(closest=closest, **found)
