"""Each of the Earth's forces alone against brahe or erfa, then all of them against flown orbits."""

import functools
import warnings
from datetime import UTC, datetime, timedelta

import brahe
import equinox as eqx
import erfa
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.flown_orbits import errors_after_six_hours
from jaxrel import earth, formats, orbits, relative, truth
from jaxrel._core import one_kernel
from jaxrel.earth._field import egm2008
from jaxrel.formats._orientation import table_days
from tests.earth.fields import (
    EPOCH,
    added_pull,
    brahe_epoch,
    brahe_flight,
    point_mass_and_j2,
    points,
)
from tests.support import (
    assert_gradient,
    assert_transforms,
    elements,
    sample,
    textbook_state,
)

DAY = 86400.0
TIMES = DAY * np.array([0, 0.27, -0.6, 3.77, 200.1, 1029.9, -1029.9, -411.3])
LOW = points(8, 6.63e6)
# The columns are the axes of the GCRF, in TEME of the epoch.
FROM_GCRF = formats.change_frame(np.eye(3, 6), EPOCH, "GCRF")[:, :3].T
TT = erfa.taitt(*erfa.utctai(*erfa.dtf2d("UTC", *EPOCH.timetuple()[:6])))
NOTHING_ELSE = {"solid_tides": False, "sun": False, "moon": False}


@functools.cache
def only(degree=4, **switches):
    return earth.forces(EPOCH, degree=degree, **NOTHING_ELSE | switches)


def pull_of(positions=LOW, times=TIMES, **switch):
    return added_pull(only(**switch), times, positions) - added_pull(only(), times, positions)


def test_egm2008_on_the_turning_earth_is_brahes_for_years_either_way():
    when, model = brahe_epoch(EPOCH), brahe.GravityModelType.EGM2008_120
    model = brahe.GravityModel.from_model_type(model)
    turns = [brahe.rotation_gcrf_to_itrf(when + t) @ FROM_GCRF.T for t in TIMES]
    theirs = [
        brahe.accel_gravity_spherical_harmonics(position, turn, model, 120, 120)
        for position, turn in zip(LOW, turns, strict=True)
    ]
    found = added_pull(only(120), TIMES, LOW) + point_mass_and_j2(orbits.EARTH, LOW)
    # A milliarcsecond in the pole is 1.3e-10 m/s², and polar motion is 5e-8.
    off = np.linalg.norm(found - np.array(theirs), axis=1)
    assert off[:3].max() < 4e-11 and off.max() < 3e-10


@pytest.mark.parametrize("name", ["sun", "moon"])
def test_the_sun_and_moon_are_erfas_for_years_either_way(name):
    dates, high = (TT[0], TT[1] + TIMES / DAY), points(8, 4.2e7)
    place = -erfa.epv00(*dates)[0]["p"] if name == "sun" else erfa.moon98(*dates)["p"]
    mu = brahe.GM_SUN if name == "sun" else brahe.GM_MOON
    sources = erfa.DAU * place @ FROM_GCRF.T
    theirs = [brahe.accel_point_mass_gravity(*each, mu) for each in zip(high, sources, strict=True)]
    assert_allclose(pull_of(high, **{name: True}), theirs, rtol=0, atol=2e-12)


def test_light_comes_from_erfas_sun():
    forces = earth.forces(EPOCH, degree=4, reflecting=(0.01, 0.02))
    theirs = -erfa.DAU * erfa.epv00(TT[0], TT[1] + TIMES / DAY)[0]["p"] @ FROM_GCRF.T
    assert_allclose(eqx.filter_jit(forces._sun.position)(TIMES).T, theirs, rtol=0, atol=5)
    assert forces.radiation.deputy_reflecting == 0.02


def test_solid_tides_are_brahes():
    when, gravity = brahe_epoch(EPOCH), brahe.GravityConfiguration(degree=4, order=4)
    solid = brahe.SolidTideConfig(frequency_dependent=True, pole_tide=True)
    tides = brahe.TidesConfiguration(brahe.PermanentTideConfig.AUTO, solid)

    def by_brahe(t, position):
        at_rest = np.append(position @ FROM_GCRF, np.zeros(3))
        tidal, rigid = (
            brahe_flight(when + t, at_rest, 1.0, gravity=gravity, tides=each)
            for each in (tides, None)
        )
        return FROM_GCRF @ (tidal - rigid)[3:]

    theirs = np.array([by_brahe(*each) for each in zip(TIMES, LOW, strict=True)])
    off = np.linalg.norm(pull_of(solid_tides=True) - theirs, axis=1)
    # Brahe also has degree 4, and the small corrections of step 2.
    assert off.max() < 0.015 * np.linalg.norm(theirs, axis=1).mean()


@pytest.mark.parametrize("system", ["ZeroTide", "MeanTide"])
def test_one_earth_pulls_alike_in_every_tide_system(system):
    model = brahe.GravityModel.load_uncached(brahe.GravityModelType.EGM2008_120)
    systems = brahe.GravityModelTideSystem
    model.convert_tide_system(systems.TideFree, getattr(systems, system))
    free, cosines = egm2008(), egm2008().cosines.copy()
    cosines[2, 0] = model.get_c(2, 0)
    name = system.lower().replace("tide", "_tide")
    field = earth.GravityField(free.mu, free.radius, cosines, free.sines, tide_system=name)
    forces = earth.forces(EPOCH, degree=4, field=field, sun=False, moon=False)
    expected = added_pull(only(solid_tides=True), TIMES, LOW)
    assert_allclose(added_pull(forces, TIMES, LOW), expected, rtol=0, atol=3e-11)


def test_nothing_jumps_where_the_iers_table_ends():
    end = datetime(1858, 11, 17, tzinfo=UTC) + timedelta(table_days()[-1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = earth.forces(end - timedelta(1), degree=4)._terms[0].almanac
    # Polar motion and the rotation angle, which change by under 5e-8 and 3e-7 rad a day.
    daily = np.diff(table.coefficients[1000:, 24:], axis=0)
    assert 0 < abs(daily[:, :4]).max() < 5e-8 and 0 < abs(daily[:, 4]).max() < 3e-7


@pytest.mark.parametrize("year", [1955, 2150])
def test_far_from_the_table_it_warns_and_turns_as_the_frames_do(year):
    epoch = EPOCH.replace(year=year)
    with pytest.warns(UserWarning, match="known only from"):
        forces = earth.forces(epoch, degree=4, **NOTHING_ELSE)
        to_fixed = formats.change_frame(np.eye(3, 6), epoch, "TEME", "ITRF")[:, :3].T
    model = brahe.GravityModel.from_model_type(brahe.GravityModelType.EGM2008_120)
    theirs = [brahe.accel_gravity_spherical_harmonics(each, to_fixed, model, 4, 4) for each in LOW]
    found = added_pull(forces, 0 * TIMES, LOW) + point_mass_and_j2(orbits.EARTH, LOW)
    # They differ by the secular pole, of under an arcsecond.
    assert_allclose(found, theirs, rtol=0, atol=1.3e-7)


def test_a_new_epoch_compiles_nothing(compilations):
    first = added_pull(only(), TIMES, LOW)
    compilations.clear()
    later = earth.forces(EPOCH + timedelta(hours=3), degree=4, **NOTHING_ELSE)
    assert abs(np.asarray(added_pull(later, TIMES, LOW)) - np.asarray(first)).max() > 1e-5
    assert compilations == []


EVERYTHING = {"degree": 8, "solid_tides": True, "sun": True, "moon": True}


def pull_at(x):
    return 1e4 * added_pull(only(**EVERYTHING), x[3:], x[None, :3])[0]


def test_transforms_over_the_pole_and_at_a_knot():
    knot = float(only(**EVERYTHING)._terms[0].almanac.start) % DAY
    assert_transforms(pull_at, [[0, 0, 7e6, knot], [4e6, -5e6, 2e6, -3e4]], [100, 100, 100, 0.2])


def test_it_is_one_piece_that_lowers_for_cuda_with_no_host_callback():
    point = np.array([7e6, 0, 0, 0])
    (equation,) = jax.make_jaxpr(one_kernel(pull_at))(point).eqns
    assert equation.primitive.name == "one_kernel"
    traced = jax.jit(jax.jacfwd(pull_at)).trace(point)
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in program and "xla_cpu" not in program


CHIEF = textbook_state(elements(6850))


@pytest.mark.ci
def test_a_flight_is_brahes_and_comes_back():
    forces, gravity = only(20), brahe.GravityConfiguration(degree=20, order=20)
    start = formats.change_frame(CHIEF, EPOCH, "TEME", "GCRF")
    theirs = brahe_flight(brahe_epoch(EPOCH), start, 2e4, gravity=gravity)
    theirs = formats.change_frame(theirs, EPOCH, "GCRF")
    assert_allclose(
        truth.propagate(CHIEF, CHIEF, [2e4], forces).chief[0], theirs, rtol=0, atol=2e-3
    )
    later = EPOCH + timedelta(seconds=2e4)
    end = formats.change_frame(formats.change_frame(theirs, EPOCH, "TEME", "GCRF"), later, "GCRF")
    back = truth.propagate(end, end, [-2e4], earth.forces(later, degree=20, **NOTHING_ELSE))
    returned = formats.change_frame(back.chief[0], later, "TEME", "GCRF")
    assert_allclose(returned, start, rtol=0, atol=2e-3)


@pytest.mark.slow
def test_a_flights_gradient_reaches_the_state_the_craft_and_the_indices():
    def along_track(x):
        ballistic, reflecting = (0.01, 0.02 + x[1]), (0.01, 0.03 + x[2])
        forces = earth.forces(
            EPOCH,
            degree=8,
            ballistic=ballistic,
            reflecting=reflecting,
            f107=150 + x[3],
            ap=15 + x[4],
        )
        deputy = relative.rtn_to_state(CHIEF, jnp.array([x[0], 1e3, 0, 0, 0, 0]))
        return truth.propagate(CHIEF, deputy, [5000], forces, throw=False).rtn[0, 1]

    assert_gradient(along_track, np.zeros(5), [0.01, 2e-3, 0.01, 2, 1], 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "allowed"), [("gracefo_2021-07-17.csv", 0.25), ("grace_2010-07-27.csv", 1.0)]
)
def test_flown_orbits(name, allowed):
    assert np.median(errors_after_six_hours(sample(f"flown/{name}"), 70)) < allowed


def test_drag_takes_nrlmsise_unless_given_another_atmosphere():
    def build(ballistic, f107):
        return earth.forces(EPOCH, degree=2, days=3, ballistic=ballistic, f107=f107, ap=4)

    forces = eqx.filter_jit(build)(jnp.array([0.01, 0.02]), jnp.array(90.0))
    assert eqx.tree_equal(forces.drag.atmosphere.f107, jnp.array(90.0))
    assert forces.drag.atmosphere.ap == 4 and forces.drag.deputy_ballistic == 0.02
    assert_allclose(forces._span, [-3 * DAY, 3 * DAY])
    air = truth.StandardAtmosphere()
    forces = earth.forces(EPOCH, degree=2, days=3, ballistic=(0.01, [0.02, 0.03]), atmosphere=air)
    assert isinstance(forces.drag.atmosphere, truth.StandardAtmosphere)
    assert forces.drag.deputy_ballistic.shape == (2,)


def test_a_field_with_no_tide_system_is_warned_of():
    free = egm2008()
    field = earth.GravityField(free.mu, free.radius, free.cosines, free.sines)
    with pytest.warns(UserWarning, match="taken as tide-free"):
        earth.forces(EPOCH, degree=2, days=1, field=field)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epoch": datetime(2024, 1, 1)}, "time zone"),
        ({"epoch": EPOCH.replace(year=2300)}, "years"),
        ({"degree": 121}, "no more than 120"),
        ({"degree": 1}, "at least 2"),
        ({"days": 0}, "`days` must be positive"),
        ({"days": 1e6}, "at most"),
        ({"ballistic": 0.01}, "must be a pair"),
        ({"ballistic": (0.01, -0.01)}, "must not be negative"),
        ({"reflecting": (0.01, 0.01, 0.01)}, "must be a pair"),
        ({"atmosphere": truth.StandardAtmosphere(), "ballistic": (0, 0), "ap": 4}, "do not reach"),
        ({"atmosphere": truth.StandardAtmosphere()}, "no drag without `ballistic`"),
        ({"f107": 200}, "no drag without `ballistic`"),
    ],
)
def test_bad_input_names_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        earth.forces(**{"epoch": EPOCH} | options)
