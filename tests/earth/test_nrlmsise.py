from datetime import UTC, date, datetime, timedelta, timezone

import brahe
import erfa
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from jaxrel import Status, earth, truth
from jaxrel._core._kernels import _needs_no_library, all_equations
from jaxrel.orbits import EARTH
from tests.support import acceleration, differences, elements, textbook_state

EPOCH = datetime(2024, 5, 10, 7, 30, tzinfo=UTC)
DAY, LANES = 86400.0, 96
# NRL's Fortran (GTD7D, by pymsis 0.13) at noon UTC: the date, longitude, latitude, height in km,
# F10.7 of the day before, its mean, Ap, and the density.
FORTRAN = [
    ("2015-03-15", 109, -86, 150, 228, 206, 30, 2.18143e-09),
    ("2003-08-10", 172, -81, 160, 120, 115, 12, 8.80919e-10),
    ("1998-12-12", -164, -90, 180, 106, 76, 4, 4.71755e-10),
    ("2014-08-25", 90, -48, 200, 160, 116, 12, 2.31362e-10),
    ("2000-05-08", 143, 54, 250, 220, 213, 30, 1.34841e-10),
    ("2009-11-06", 59, 32, 300, 206, 182, 0, 4.26450e-11),
    ("2022-03-18", -83, -25, 350, 183, 219, 12, 1.64749e-11),
    ("2015-06-15", -136, 67, 400, 168, 126, 4, 2.24683e-12),
    ("2021-08-15", 133, -35, 450, 86, 71, 80, 3.70063e-13),
    ("1995-01-14", -167, 1, 500, 115, 125, 12, 2.75514e-13),
    ("2010-11-25", -64, -37, 600, 203, 206, 0, 4.62913e-13),
    ("1999-06-28", -79, 36, 700, 213, 167, 12, 6.41799e-14),
    ("2019-02-01", -96, -80, 800, 157, 123, 30, 2.04588e-14),
    ("2010-04-09", -76, 1, 900, 189, 234, 4, 1.09616e-14),
    ("2004-06-13", 155, 67, 1000, 107, 82, 12, 7.11743e-16),
    ("2006-01-29", 172, 82, 2000, 250, 184, 12, 3.17291e-16),
]


@jax.jit
def _lanes(air, t, position):
    scale, squared = air._factors(t, position, EARTH)
    return scale * jnp.sqrt(squared)


def density(air, t, position):
    """At `LANES` times and positions, so that the tests share their compiled code."""
    return np.asarray(_lanes(air, np.zeros(LANES) + t, (np.zeros((LANES, 3)) + position).T))


def inertial(epoch, longitude, latitude, height_km, t=0.0):
    days = (epoch - datetime(2000, 1, 1, 12, tzinfo=UTC)) / timedelta(1) + t / DAY
    angle = np.radians(longitude) + erfa.gmst82(erfa.DJ00, days)
    return erfa.gd2gc(erfa.WGS84, angle, np.radians(latitude), 1e3 * np.asarray(height_km))


def weather_from(first_day, f107, f107_mean=150.0, ap=15.0):
    return earth.SpaceWeather(first_day, *np.broadcast_arrays(f107, f107_mean, ap))


def roughness(function, low, high, degree):
    """What a polynomial leaves of the logarithm, which a step or a kink would keep large."""
    x = np.polynomial.chebyshev.chebpts1(LANES)
    values = np.log(function(low + (high - low) * (x + 1) / 2))
    return np.abs(np.polynomial.Chebyshev.fit(x, values, degree)(x) - values).max()


@pytest.mark.parametrize("case", FORTRAN, ids=lambda case: f"{case[3]} km")
def test_it_agrees_with_the_original(case):
    day, longitude, latitude, height, f107, mean, ap, expected = case
    epoch = datetime.fromisoformat(f"{day}T12:00Z")
    # Only the flux of the day before, and the mean and Ap of the day itself, may count.
    indices = [90, f107, 90, 90], [99, 99, mean, 99], [7, 7, ap, 7]
    air = earth.NRLMSISE00(epoch, space_weather=weather_from(epoch.date() - timedelta(2), *indices))
    found = density(air, 0.0, inertial(epoch, longitude, latitude, height))
    assert_allclose(found, expected, rtol=2e-3 if height < 200 else 2e-4)


@pytest.mark.parametrize("ap", [0, 15, 80, 280, 400])
@pytest.mark.parametrize("f107", [65, 150, 280])
def test_it_agrees_with_brahe_at_all_places_and_times_of_a_long_flight(f107, ap):
    brahe.set_global_eop_provider(brahe.StaticEOPProvider.from_zero())
    indices = brahe.StaticSpaceWeatherProvider.from_values(3.0, ap, f107, f107, 100)
    brahe.set_global_space_weather_provider(indices)
    random = np.random.default_rng([f107, ap])
    t = random.uniform(-30, 1100, LANES) * DAY
    places = random.uniform([-180, -90, np.log(150)], [180, 90, np.log(1000)], (LANES, 3))
    places[:, 2] = np.exp(places[:, 2])
    start = brahe.Epoch.from_datetime(*EPOCH.timetuple()[:6], 0.0, brahe.TimeSystem.UTC)
    expected = [
        brahe.density_nrlmsise00_geod(start + float(when), place * [1, 1, 1e3])
        for when, place in zip(t, places, strict=True)
    ]
    found = density(earth.NRLMSISE00(EPOCH, f107=f107, ap=ap), t, inertial(EPOCH, *places.T, t))
    # Its day of the year is a whole number, which alone makes up to 1.2 % near midnight.
    assert_allclose(found, expected, rtol=0.012)
    assert np.sqrt(np.mean((found / expected - 1) ** 2)) < 0.003


def test_the_air_does_not_depend_on_the_epoch_or_its_time_zone():
    later = (EPOCH + timedelta(300.3)).astimezone(timezone(timedelta(hours=-11)))
    weather = weather_from(date(2024, 1, 1), np.linspace(80, 250, 900))
    t, latitudes = np.linspace(0, 5 * DAY, LANES), np.linspace(-90, 90, LANES)
    position = inertial(later, 20, latitudes, 500, t)
    first, second = (earth.NRLMSISE00(each, space_weather=weather) for each in (EPOCH, later))
    assert_allclose(density(first, t + 300.3 * DAY, position), density(second, t, position), 2e-4)


@pytest.mark.parametrize("height", [120, 160, 200, 240, 250, 300, 320, 450, 1000])
def test_it_has_no_step_in_height(height):
    air = earth.NRLMSISE00(EPOCH, ap=100)

    def profile(heights):
        return density(air, 0.0, inertial(EPOCH, 30, 60, heights))

    assert roughness(profile, height - 3, height + 3, 16) < 1e-11


@pytest.mark.parametrize("day", ["2023-06-01", "2024-01-01", "2025-01-01", "2027-01-01"])
@pytest.mark.parametrize("hour", [0, 12])
def test_it_has_no_step_at_midnight_noon_or_new_year(day, hour):
    epoch = datetime.fromisoformat(f"{day}T{hour:02}:00Z")
    weather = weather_from(epoch.date() - timedelta(3), [90, 200] * 3, ap=[150, 3] * 3)
    air, position = earth.NRLMSISE00(epoch, space_weather=weather), inertial(epoch, 30, 40, 500)
    assert roughness(lambda t: density(air, t, position), -600, 600, 12) < 1e-10


@pytest.mark.parametrize("pole", [-1, 1])
def test_it_is_smooth_over_the_poles(pole):
    air = earth.NRLMSISE00(EPOCH, ap=100)

    def crossing(x):
        return density(air, 0.0, x[:, None] * [0.6, 0.8, 0] + np.array([0, 0, pole * 6.8e6]))

    assert roughness(crossing, -2e5, 2e5, 12) < 1e-11


def test_the_indices_change_about_midnight_and_keep_their_integral():
    weather = weather_from(date(2024, 5, 8), 150.0, ap=[5, 5, 5, 105, 105])
    days = 1 + np.linspace(-0.5, 0.5, 25)
    ap = np.asarray(earth.NRLMSISE00(EPOCH, space_weather=weather)._activity(jnp.array(days)).ap)
    assert_allclose(ap + ap[::-1], 110)
    assert ap[10] < 5.3 and ap[14] > 104.7


@given(
    f107=st.floats(50, 400),
    mean=st.floats(50, 400),
    ap=st.floats(0, 400),
    days=st.floats(0, 365),
    longitude=st.floats(-180, 180),
    latitude=st.floats(-90, 90),
)
def test_it_is_positive_and_falls_from_the_ground_to_the_moon(
    f107, mean, ap, days, longitude, latitude
):
    epoch = EPOCH + timedelta(days)
    weather = weather_from(epoch.date() - timedelta(1), [max(f107, mean / 2)] * 3, mean, ap)
    heights = np.r_[-3000, 0, np.geomspace(5, 4e5, LANES - 2)]
    position = inertial(epoch, longitude, latitude, heights)
    found = density(earth.NRLMSISE00(epoch, space_weather=weather), 0.0, position)
    assert (found > 0).all() and (np.diff(found[1:]) < 0).all()
    assert 0.3 < found[1] < 5 and found[-1] < 1e-16


def test_the_lower_air_is_near_the_standard_atmosphere():
    position = inertial(EPOCH, 0, 45, np.linspace(0, 120, LANES))
    found = density(earth.NRLMSISE00(EPOCH), 0.0, position)
    assert_allclose(found, density(truth.StandardAtmosphere(), 0.0, position), rtol=0.2)


def log_density(x):
    air = earth.NRLMSISE00(EPOCH, f107=x[4], ap=x[5], scale=x[6])
    return jnp.log(air.density_at(x[3], x[:3], EARTH))


POINTS = np.array(
    [
        [4e6, -3e6, 4.6e6, 1000, 120, 30, 1.3],
        [0, 0, 6.7e6, 59400, 200, 4, 0.7],
        [6.498e6, 0, 0, 0, 70, 200, 1],
        [0, 6.4e6, 1e5, -500, 150, 15, 1],
        [3e8, 2e8, 1e8, 9e6, 150, 15, 1],
    ]
)
STEPS = np.array([3.0, 3.0, 3.0, 1.0, 1e-2, 1e-2, 1e-4])


def assert_slopes(function, slopes, rtol):
    for point in POINTS:
        expected = differences(function, point, STEPS) * STEPS
        found = np.asarray(slopes(point)) * STEPS
        assert_allclose(found, expected, rtol=rtol, atol=rtol * 1e-3 * np.abs(expected).max())


def test_gradients_match_finite_differences_under_jit_and_vmap():
    assert_slopes(log_density, jax.jit(jax.grad(log_density)), 1e-5)
    batch = jax.jit(jax.vmap(log_density))(POINTS)
    assert_allclose(batch, [log_density(point) for point in POINTS], rtol=1e-12)


@pytest.mark.ci
def test_second_derivatives_match_finite_differences():
    slopes = jax.jit(lambda x: jax.jacfwd(log_density)(x) * STEPS)
    assert_slopes(slopes, jax.jit(jax.jacfwd(slopes)), 1e-4)


def test_it_compiles_as_one_piece_and_once(compilations):
    def build(days, flux):
        weather = weather_from(date(2024, 1, 1), np.full(200 + days, flux))
        epoch = EPOCH + timedelta(days)
        return earth.NRLMSISE00(epoch, f107=flux), earth.NRLMSISE00(epoch, space_weather=weather)

    for air in build(0, 100):
        density(air, 0.0, POINTS[0, :3])
        jaxpr = jax.make_jaxpr(_lanes)(air, np.zeros(2000), np.ones((3, 2000))).jaxpr
        assert all(map(_needs_no_library, all_equations(jaxpr)))
    compilations.clear()
    for air in build(2000, 180.5):
        density(air, 0.0, POINTS[0, :3])
    assert not compilations


@pytest.mark.ci
def test_a_flight_through_it_agrees_with_scipy_and_a_plunge_ends_at_the_surface():
    air = earth.NRLMSISE00(EPOCH, f107=220, ap=60)
    start = textbook_state(elements(6700, i=90))

    def rates(t, state):
        airspeed = state[3:] - np.cross([0, 0, EARTH.rotation_rate], state[:3])
        flux = float(air.density_at(t, state[:3], EARTH)) * np.linalg.norm(airspeed)
        return np.r_[state[3:], acceleration(state) - 0.5 * 0.02 * flux * airspeed]

    expected = solve_ivp(rates, (0, 6000), start, "DOP853", rtol=1e-13, atol=1e-9).y[:, -1]
    forces = truth.Forces(drag=truth.Drag(air, 0.02, 0.02))
    flight = truth.propagate(start, start, [6000.0], forces, throw=False)
    assert_allclose(flight.chief[-1, :3], expected[:3], rtol=0, atol=1e-3)
    slowed = start * [1, 1, 1, 0.98, 0.98, 0.98]
    plunge = truth.propagate(start, slowed, [6000.0], forces, throw=False)
    assert plunge.status == Status.hit_surface


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"epoch": datetime(2024, 1, 1)}, "time zone"),
        ({"f107": 1.5e-20}, "`f107` must be from 50 to 400"),
        ({"f107": [100, 120]}, "`f107` must be one number"),
        ({"ap": -1}, "`ap` must be from 0 to 400"),
        ({"ap": np.nan}, "`ap` holds NaN"),
        ({"scale": -1}, "must not be negative"),
        ({"space_weather": "SW-All.csv"}, "space_weather.*SpaceWeather"),
        ({"space_weather": weather_from(date(2024, 5, 9), [99] * 2), "f107": 99}, "Leave out"),
        ({"space_weather": weather_from(date(2024, 5, 10), [99] * 2)}, "from 2024-05-11 to"),
        ({"space_weather": weather_from(date(2024, 5, 8), [99] * 2)}, "and not 2024-05-10"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=f"(?s){message}"):
        earth.NRLMSISE00(**{"epoch": EPOCH} | changes)


def test_the_span_is_that_of_the_file_or_of_the_window():
    midnight = -7.5 * 3600
    short = earth.NRLMSISE00(EPOCH, space_weather=weather_from(date(2024, 5, 7), [99] * 6))
    assert_allclose(short._span, [midnight - 2 * DAY, midnight + 3 * DAY])
    with pytest.raises(ValueError, match="does not cover `t`"):
        short.density_at(3 * DAY, POINTS[0, :3], EARTH)
    long = earth.NRLMSISE00(EPOCH, space_weather=weather_from(date(2020, 1, 1), [99] * 4000))
    assert_allclose(long._span, [midnight - 32 * DAY, midnight + 1121 * DAY])


def test_a_radio_burst_gives_way_to_the_mean_and_a_missing_ap_to_the_argument():
    weather = weather_from(date(2024, 5, 8), [115, 938.6, 115, 115], 115, np.nan)
    air, plain = ({"space_weather": weather}, {"f107": 115})
    found, expected = (
        density(earth.NRLMSISE00(EPOCH, ap=40, **each), 0.0, POINTS[0, :3]) for each in (air, plain)
    )
    assert_allclose(found, expected, rtol=1e-12)
