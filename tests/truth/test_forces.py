"""Each force against brahe's, flown for a day by scipy."""

from datetime import UTC, datetime

import brahe
import equinox as eqx
import erfa
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from jaxrel import guidance, models, orbits, relative, truth
from jaxrel.truth._forces import _sky
from tests.support import (
    MU,
    RADIUS,
    acceleration,
    assert_gradient,
    assert_transforms,
    elements,
    flown_miss,
    period,
    textbook_state,
)

# Near an equinox, so that a geostationary craft is eclipsed too.
EPOCH = datetime(2026, 3, 18, tzinfo=UTC)
SECONDS = (EPOCH - datetime(2000, 1, 1, 12, tzinfo=UTC)).total_seconds() + 69.184
DAY = 86400.0
ORBITS = {"low": elements(6878, 0.001, 51.6), "geostationary": elements(42164, 1e-4, 0.05)}
OFFSET = [50, 200, -100, 0.01, -0.02, 0.01]


class Gust(eqx.Module):
    size: jax.Array

    def __call__(self, t, state):
        return self.size * jnp.sin(t / 5000) * state[2] / 7e6


GUST = np.array([1e-6, 0, -2e-6])
SERIES = jax.jit(_sky.sun_position), jax.jit(_sky.moon_position)
EVERYTHING = {
    "zonals": truth.EARTH_ZONALS,
    "sun": True,
    "moon": True,
    "radiation": truth.Radiation(0.01, 0.03),
    "drag": truth.Drag(truth.StandardAtmosphere(), 0.01, 0.02),
    "extra": Gust(GUST),
}


def sky(seconds):
    times = np.atleast_1d(jnp.asarray(seconds, float))
    return [np.asarray(each(times)).T for each in SERIES]


@jax.jit
def density(position):
    return truth.StandardAtmosphere().density_at(0.0, position, orbits.EARTH)


def test_the_series_follow_erfas_sun_and_moon():
    seconds = np.linspace(-3e8, 1.5e9, 500)
    date = 2451545.0, seconds / DAY
    theirs = -erfa.epv00(*date)[0]["p"], erfa.moon98(*date)["p"]
    for ours, expected, allowed in zip(sky(seconds), theirs, (4e-4, 2.5e-3), strict=True):
        expected = erfa.rxp(erfa.pnm06a(*date), expected) * erfa.DAU
        assert (
            np.linalg.norm(ours - expected, axis=1) / np.linalg.norm(expected, axis=1)
        ).max() < allowed


def test_the_density_follows_the_1976_standard():
    # As the ussa1976 package integrates the standard's equations, which is to 7 % of its tables.
    expected = {200: 2.617e-10, 300: 2.019e-11, 500: 5.563e-13, 700: 3.216e-14, 1000: 3.572e-15}
    for height, value in expected.items():
        assert density(np.array([RADIUS + 1e3 * height, 0, 0])) == pytest.approx(
            value, rel=0.07, abs=0
        )
    assert density(np.array([0, 0, 6356752 + 400e3])) == pytest.approx(2.803e-12, rel=0.01, abs=0)
    falling = [density(np.array([RADIUS + height, 0, 0])) for height in np.geomspace(5e4, 4e7, 60)]
    assert (np.diff(falling) < 0).all() and falling[-1] < 1e-17


@pytest.mark.parametrize(
    ("allowed", "expected"),
    [
        (0.04, {2: 1.007, 12: 0.3119, 22: 0.06451, 33: 0.01157, 47: 1.497e-3, 77: 2.945e-5}),
        (0.012, {88: 4.875e-6, 103: 3.299e-7, 108: 1.381e-7, 113: 5.811e-8, 120: 2.222e-8}),
        (0.012, {123: 1.586e-8, 135: 5.465e-9, 145: 2.780e-9}),
        (0.005, {155: 1.585e-9, 165: 9.750e-10, 175: 6.338e-10, 225: 1.184e-10}),
        (0.005, {275: 3.329e-11, 425: 1.812e-12, 675: 4.149e-14, 975: 3.969e-15}),
    ],
)
def test_the_density_between_the_heights_that_were_fitted(allowed, expected):
    # By the ambiance package below 86 km, and by hapsira's COESA76 above.
    found = {height: density(np.array([RADIUS + 1e3 * height, 0, 0])) for height in expected}
    assert found == pytest.approx(expected, rel=allowed, abs=0)


def by_brahe(state, role):
    """The positions of the Sun and Moon, and the density, are jaxrel's, and are tested above."""
    grid = np.linspace(0, DAY, 97)
    sun, moon = (CubicSpline(grid, each) for each in sky(SECONDS + grid))

    def rate(t, y):
        r, toward = y[:3], sun(t)
        total = (
            acceleration(y)
            + brahe.accel_earth_zonal_gravity(r, 6)
            - brahe.accel_earth_zonal_gravity(r, 2)
        )
        total += brahe.accel_point_mass_gravity(r, toward, brahe.GM_SUN)
        total += brahe.accel_point_mass_gravity(r, moon(t), brahe.GM_MOON)
        light = brahe.accel_solar_radiation_pressure(
            r, toward, 1.0, 1.0, (0.01, 0.03)[role], brahe.P_SUN
        )
        total += brahe.eclipse_conical(r, toward) * light
        total += brahe.accel_drag(y, float(density(r)), 1.0, (0.01, 0.02)[role], 1.0, np.eye(3))
        return np.append(y[3:], total + GUST * np.sin(t / 5000) * y[2] / 7e6)

    # With longer steps, scipy passes over the penumbra and is off by 10 cm.
    longest = 6 if np.linalg.norm(state[:3]) < 1e7 else 60
    return solve_ivp(rate, (0, DAY), state, "DOP853", rtol=3e-14, atol=1e-12, max_step=longest).y[
        :, -1
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["low", "geostationary"])
def test_a_day_with_every_force(name):
    chief = textbook_state(ORBITS[name])
    starts = chief, np.asarray(relative.rtn_to_state(chief, OFFSET))
    flight = truth.propagate(*starts, [DAY], truth.Forces(epoch=EPOCH, **EVERYTHING))
    theirs = [by_brahe(state, role) for role, state in enumerate(starts)]
    off = np.array([flight.chief[0], flight.deputies[0]]) - theirs
    assert np.linalg.norm(off[:, :3], axis=1).max() < (0.01 if name == "low" else 1e-3)


@pytest.mark.slow
def test_gradients_reach_the_epoch_and_each_forces_numbers():
    chief = textbook_state(ORBITS["low"])

    def along_track(x):
        varied = {
            "radiation": truth.Radiation(0.01, 0.03 + x[1]),
            "drag": truth.Drag(truth.StandardAtmosphere(1 + x[2]), 0.01, 0.02),
            "extra": Gust(GUST * (1 + x[3])),
            "zonals": jnp.array(truth.EARTH_ZONALS) * (1 + x[4]),
        }
        forces = truth.Forces(epoch=SECONDS + x[0], **EVERYTHING | varied)
        deputy = relative.rtn_to_state(chief, 100 * np.array(OFFSET))
        return truth.propagate(chief, deputy, [5000], forces, throw=False).rtn[0, 1]

    assert_gradient(along_track, np.zeros(5), [3e3, 1e-3, 0.02, 5, 0.02], 2e-3)


def test_a_force_that_is_off_is_not_in_the_program():
    def program(**forces):
        state = textbook_state(ORBITS["low"])
        fly = jax.jit(
            lambda f: truth.propagate(state, state, [9.0], f, solver=truth.Stormer(), throw=False)
        )
        return fly.lower(truth.Forces(**forces)).as_text()

    assert ".sine " not in program(epoch=EPOCH) and ".sine " in program(epoch=EPOCH, moon=True)


def test_the_presets_are_brahes_and_have_no_sun():
    assert_allclose(
        [orbits.MOON.mu, orbits.MARS.mu, MU],
        [brahe.GM_MOON, brahe.GM_MARS, brahe.GM_EARTH],
        rtol=1e-7,
    )
    assert_allclose(
        [orbits.MOON.radius, orbits.MARS.radius], [brahe.R_MOON, brahe.R_MARS], rtol=1e-3
    )
    with pytest.raises(ValueError, match="are the Earth's"):
        truth.Forces(orbits.MARS, sun=True, epoch=EPOCH)
    with pytest.raises(ValueError, match="need the date"):
        truth.Forces(moon=True)


AIR = truth.Drag(truth.StandardAtmosphere(), 0.002, 0.006)


@pytest.mark.slow
@pytest.mark.parametrize("chief", [elements(6778, 0, 51.6), elements(13400, 0.5, 30, mean=300)])
def test_the_drift_by_drag_is_that_of_the_truth_model(chief):
    times = period(chief[0]) * np.array([0.4, 3, 20.7])
    start = relative.roe_to_state(chief, np.zeros(6))
    flight = truth.propagate(start, start, times, truth.Forces(drag=AIR))
    flown = np.asarray(relative.state_to_roe(flight.chief, flight.deputies))
    for found, expected in zip(
        np.asarray(models.roe_drag_drift(chief, times, AIR)), flown, strict=True
    ):
        assert_allclose(found, expected, rtol=0.01, atol=0.01 * abs(expected[0]))


@pytest.mark.slow
def test_a_plan_allows_for_drag():
    ends = elements(6778, 0, 51.6), [0, 0, 0, 300, 0, 500], [0, 200, 0, 180, 0, 300], 30000
    blind, aware = guidance.Reconfiguration(*ends), guidance.Reconfiguration(*ends, drag=AIR)
    misses = [
        flown_miss(p, guidance.closed_form(p).plan, truth.Forces(drag=AIR)) for p in (blind, aware)
    ]
    assert abs(misses[1][1]) < 0.02 * abs(misses[0][1]) and abs(misses[1][0]) < 0.5


@pytest.mark.slow
def test_the_drift_by_drag_under_jit_vmap_and_grad():
    def drift(x):
        chief = jnp.array(elements(6778, 0.01, 51.6)).at[0].add(x[0])
        return models.roe_drag_drift(chief, 9000 + x[1], truth.Drag(AIR.atmosphere, 0.002, x[2]))

    assert_transforms(drift, [[0, 0, 0.006]], [10, 1, 1e-4], 1e-4)
