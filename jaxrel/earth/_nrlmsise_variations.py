"""NRLMSISE-00's temperatures and composition at 120 km, by place, time and activity.

Each of twelve quantities varies about its mean by the function G of Hedin (1987): a sum of Legendre
functions of latitude times waves in season, local time, longitude and universal time. The terms
fall into groups, and the indices and the season set the strength of each group.
"""

import functools
import tomllib
from importlib import resources
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import materialize, sin_cos

PerLane = Float[Array, " #lanes"]
Quantities = Float[Array, "12 #lanes"]

YEAR_DAYS = 365
_QUIET_AP, _USUAL_FLUX = 4.0, 150.0
_DISSOCIATION_BY_FLUX = 0.0310302
_HIGHEST_POWER = 5
_BLOCK = 6
_ANGLES = ("year", "2_year", "ut", "longitude", "ut_2_longitude", "local", "2_local", "3_local")
_WAVES = ("one", *(f"{part}_{angle}" for angle in _ANGLES for part in ("cos", "sin")))


class Place(NamedTuple):
    """The WGS-84 height in km, and the unit normal to the ellipsoid in inertial axes."""

    height: PerLane
    normal: Float[Array, "3 #lanes"]


class Clock(NamedTuple):
    """The day of the year, and as angles the universal time and Greenwich's sidereal time."""

    day: PerLane
    universal: PerLane
    sidereal: PerLane


class Activity(NamedTuple):
    """The F10.7 of the day before, its centred 81-day mean, and the daily Ap."""

    f107: PerLane
    f107_mean: PerLane
    ap: PerLane


class Base(NamedTuple):
    """What sets the profile of density over one place. The data file gives the units."""

    exosphere_temperature: PerLane
    temperature: PerLane
    gradient: PerLane
    lower_integral: PerLane
    log_numbers: Float[Array, "8 #lanes"]
    dissociation: PerLane  # of oxygen, over that at the usual solar flux


class _Coefficients(NamedTuple):
    parameters: dict[str, Any]  # each (12, 1)
    groups: tuple[str, ...]
    waves: np.ndarray
    polynomials: Float[np.ndarray, "powers terms blocks 1"]
    amplitudes: Float[np.ndarray, "terms blocks 12 1"]


@functools.cache
def _coefficients() -> _Coefficients:
    """The groups are cut into blocks of one length, padded with zeros, to be summed at once."""
    file = tomllib.loads(
        resources.files("jaxrel.earth").joinpath("nrlmsise00.toml").read_text("utf-8")
    )
    blocks = [
        (group, terms[start : start + _BLOCK])
        for group, terms in file["terms"].items()
        for start in range(0, len(terms), _BLOCK)
    ]
    shape = _BLOCK, len(blocks)
    waves, amplitudes = np.zeros(shape, np.int32), np.zeros((*shape, 12, 1))
    polynomials = np.zeros((_HIGHEST_POWER + 1, *shape, 1))
    for block, (_, terms) in enumerate(blocks):
        for term, (wave, degree, order, values) in enumerate(terms):
            # The rest of the Legendre function, cos(latitude) ** order, is in the wave.
            powers = np.polynomial.legendre.leg2poly(
                np.polynomial.legendre.legder(np.eye(degree + 1)[degree], order)
            )
            polynomials[: len(powers), term, block, 0] = powers
            waves[term, block], amplitudes[term, block, :, 0] = _WAVES.index(wave), values
    parameters = {name: np.array(row, float)[:, None] for name, row in file["parameters"].items()}
    return _Coefficients(
        parameters, tuple(group for group, _ in blocks), waves, polynomials, amplitudes
    )


def _add_angles(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    (a, b), (c, d) = first, second
    return a * c - b * d, a * d + b * c


def _waves(place: Place, clock: Clock) -> dict[str, tuple[Array, Array]]:
    """Cosines and sines. Those that go round the pole shrink towards it, and so are regular."""
    angles = jnp.stack([clock.day * (2 * np.pi / YEAR_DAYS), clock.universal, -clock.sidereal])
    sines, cosines = materialize(sin_cos(angles))
    year, ut, to_greenwich = zip(cosines, sines, strict=True)
    longitude = _add_angles((place.normal[0], place.normal[1]), to_greenwich)
    # The model was fitted in mean local time, with no equation of time.
    local = _add_angles(ut, longitude)
    twice_local = _add_angles(local, local)
    return {
        "year": year,
        "2_year": _add_angles(year, year),
        "ut": ut,
        "longitude": longitude,
        "ut_2_longitude": _add_angles(local, longitude),
        "local": local,
        "2_local": twice_local,
        "3_local": _add_angles(twice_local, local),
    }


def _strengths(
    sine: PerLane, year: tuple[Array, Array], activity: Activity
) -> tuple[Quantities, dict[str, Array]]:
    """The part of G that the solar flux alone gives, and what multiplies each group of terms."""
    p = _coefficients().parameters
    sine = sine[None]
    mean = (activity.f107_mean - _USUAL_FLUX)[None]
    excess = (activity.f107 - activity.f107_mean)[None]
    daily = excess * (p["daily_flux"] + p["daily_flux_squared"] * excess)
    by_mean = p["mean_flux"] + p["mean_flux_squared"] * mean + p["daily_flux_by_mean"] * excess
    solar = daily + mean * (by_mean + p["mean_flux_by_p2"] * (1.5 * sine * sine - 0.5))

    peak = p["summer_day"] * (2 * np.pi / YEAR_DAYS)
    season = np.cos(peak) * year[0][None] + np.sin(peak) * year[1][None]
    ap = (activity.ap - _QUIET_AP)[None]
    saturating = (1 - jnp.exp(-p["ap_decay"] * ap)) * ((1 - p["ap_slope"]) / p["ap_decay"])
    storm = p["ap_slope"] * ap + saturating
    tide = 1 + daily + p["tide_by_flux"] * mean
    longitude = 1 + p["longitude_by_flux"] * mean
    return solar, {
        "steady": jnp.ones_like(season),
        "summer": (1 + daily + p["summer_by_flux"] * mean) * season,
        "tide": tide,
        "seasonal_tide": tide * season,
        "storm": storm,
        "seasonal_storm": storm * season,
        "storm_longitude": storm * (1 + p["storm_asymmetry"] * sine),
        "longitude": longitude,
        "seasonal_longitude": longitude * season,
        "ut": (1 + p["ut_asymmetry"] * sine) * (1 + p["ut_seasonal_asymmetry"] * sine * season),
    }


def base_conditions(place: Place, clock: Clock, activity: Activity) -> Base:
    table, sine = _coefficients(), place.normal[2]
    pairs = _waves(place, clock)
    waves = jnp.stack([jnp.ones_like(sine), *(part for name in _ANGLES for part in pairs[name])])
    legendre = functools.reduce(
        lambda total, power: total * sine[None, None] + power, table.polynomials[::-1]
    )
    basis = materialize(legendre * materialize(waves)[table.waves])[:, :, None]
    terms = (each * amplitudes for each, amplitudes in zip(basis, table.amplitudes, strict=True))
    sums = materialize(functools.reduce(jnp.add, terms))
    solar, strengths = _strengths(sine, pairs["year"], activity)
    groups = zip(table.groups, sums, strict=True)
    variation = materialize(sum((strengths[name] * each for name, each in groups), solar))
    means = table.parameters["mean"]
    exosphere, temperature, gradient, lower_integral = means[:4] * (1 + variation[:4])
    log_numbers = variation[4:] + np.log(means[4:])
    dissociation = 1 + _DISSOCIATION_BY_FLUX * (activity.f107_mean - _USUAL_FLUX)
    return Base(exosphere, temperature, gradient, lower_integral, log_numbers, dissociation)
