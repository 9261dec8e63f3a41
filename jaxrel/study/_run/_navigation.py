"""The `[navigation]` table: its filter, each sample's columns, and the result's entry."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from ... import dispersion, navigation
from ...dispersion._internal import filter_warnings
from ...navigation._internal import FilterWarning
from .._results._summary import NavigationEntry, NavigationHistory
from .._scenario._messages import prefix_errors
from .._scenario._schema import Sensor
from .._scenario._setup import Setup

_ARCSECOND = np.pi / 648_000
_COMPONENTS = [f"{axis}_{unit}" for unit in ("m", "m_s") for axis in "rtn"]
_ERRORS, _SIGMAS = (
    [f"navigation_{kind}_{name}" for name in _COMPONENTS] for kind in ("error", "sigma")
)
# The most readings in a flight. Each is a step of the integration.
_MOST_READINGS = 200_000
# The errors along the way are those of this many samples, flown again.
HISTORY_SAMPLES = 256


def _sensor(setup: Setup, table: Sensor) -> Any:
    if setup.problem.duration / table.period_s > _MOST_READINGS:
        raise ValueError(f"period_s gives over {_MOST_READINGS:,} readings. Lengthen it.")
    options: dict[str, Any] = {
        "outages": table.outages_s,
        "estimate_bias": table.estimate_bias is not False,
    }
    growth = (table.sigma_growth_per_km or 0.0) / 1e3
    if table.kind != "angles":
        kind = navigation.PositionSensor if table.kind == "position" else navigation.RangeSensor
        sigma: Any = table.sigma_m
        sigma = sigma if table.kind == "position" else sigma[0]
        return kind(
            sigma, table.period_s, sigma_per_metre=growth, bias_sigma=table.bias_sigma_m, **options
        )
    return navigation.AngleSensor(
        (table.sigma_arcsec or 0.0) * _ARCSECOND,
        table.period_s,
        sigma_per_metre=growth * _ARCSECOND,
        bias_sigma=table.bias_sigma_arcsec and table.bias_sigma_arcsec * _ARCSECOND,
        blind_in_eclipse=bool(table.blind_in_eclipse),
        sun_exclusion=table.sun_exclusion_deg and np.radians(table.sun_exclusion_deg),
        epoch=setup.scenario.epoch,
        **options,
    )


def filter_of(setup: Setup) -> navigation.Filter | None:
    if (table := setup.scenario.navigation) is None:
        return None
    sensors = []
    for index, each in enumerate(table.sensor):
        with prefix_errors(f"navigation.sensor[{index}]"):
            sensors.append(_sensor(setup, each))
    return navigation.Filter(
        sensors,
        kind=table.filter,
        process_noise=table.process_noise_m2_s3,
        drag_sigma=table.drag_sigma_m2_kg,
        forces=setup.forces if table.model == "full" else None,
    )


def fly_quietly(*arguments: Any, **options: Any) -> dispersion.Samples:
    """A study judges its filter once, on all the samples."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FilterWarning)
        return dispersion.monte_carlo(*arguments, **options)


def navigation_columns(found: dispersion.Navigation) -> dict[str, np.ndarray]:
    error, sigma, normalised, sums = map(
        np.asarray, (found.error, found.sigma, found.normalised_error, found.innovations)
    )
    return {
        **dict(zip(_ERRORS, error[:, -1].T, strict=True)),
        **dict(zip(_SIGMAS, sigma[:, -1].T, strict=True)),
        "normalised_error": normalised[:, -1],
        "normalised_innovation": sums[:, 0] / np.maximum(sums[:, 1], 1),
        "filter_diverged": np.asarray(found.diverged),
    }


def _finite(values: Any) -> Any:
    """Strict JSON has no NaN."""
    return np.where(np.isfinite(values), values, None).tolist()  # pyright: ignore


def navigation_entry(
    first: dispersion.Navigation, chunks: Callable[[], Iterator[pa.Table]]
) -> tuple[NavigationEntry, list[str]]:
    """The entry and any warnings, from the `first` samples in full and the ends of them all."""
    names = [*_ERRORS, *_SIGMAS, "normalised_error", "normalised_innovation"]
    sums, count, diverged = np.zeros(len(names)), 0, 0
    for table in chunks():
        rows = np.column_stack([table[name].to_numpy() for name in names])
        rows = rows[np.isfinite(rows).all(axis=1)]
        sums += np.sum(rows ** np.repeat([2, 1], [12, 2])[None], axis=0)
        count, diverged = (
            count + len(rows),
            diverged + int(table["filter_diverged"].to_numpy().sum()),
        )
    means = sums / count if count else sums * np.nan
    errors = np.asarray(first.mean_normalised_error)
    history = NavigationHistory(
        samples=len(first.times),
        times_s=_finite(np.fmax.reduce(np.asarray(first.times))),
        error_rms_rtn=_finite(first.error_rms),
        sigma_rtn=_finite(first.sigma_rms),
        normalised_error=_finite(errors),
    )
    counts = len(first.times), np.nansum(np.asarray(first.innovations)[:, 1])
    texts = filter_warnings(np.append(errors, means[12]), means[13], *counts, diverged)
    entry = NavigationEntry(
        error_rms_rtn=_finite(np.sqrt(means[:6])),
        sigma_rtn=_finite(np.sqrt(means[6:12])),
        normalised_error=_finite(means[12]),
        normalised_innovation=_finite(means[13]),
        diverged=diverged,
        history=history,
    )
    return entry, texts
