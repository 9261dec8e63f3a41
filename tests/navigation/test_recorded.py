"""Filters and fits on readings that were recorded."""

from datetime import UTC, datetime

import jax
import jax.numpy as jnp
import numpy as np
import pykalman
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from benchmarks.flown_fit import errors_of_fit
from jaxrel import SolverError, Status, formats, navigation, orbits, relative, truth
from jaxrel.maneuvers import Burns, Impulses
from jaxrel.navigation import AngleSensor, Filter, Measurements, PositionSensor, RangeSensor
from tests.support import KEPLER, MU, assert_gradient, elements, sample

CHIEF = orbits.elements_to_state(elements(6878, 0))
RTN = np.array([100.0, -5000, 200, 0.1, -0.22, 0.2])
DEPUTY, TIMES = relative.rtn_to_state(CHIEF, RTN), 120.0 * np.arange(1, 97)
GUESS = relative.rtn_to_state(CHIEF, RTN + np.array([5, 150, -5, 0.005, -0.005, 0.005]))
PRIOR = np.diag([10, 300, 10, 0.01, 0.01, 0.01]) ** 2
CAMERA, GNSS = AngleSensor(2e-4, 120), PositionSensor(0.5, 120)
EPOCH = datetime(2026, 6, 1, tzinfo=UTC)


def air(deputy):
    return truth.Forces(drag=truth.Drag(truth.ExponentialAtmosphere(1e-12, 5e5, 6e4), 0.01, deputy))


def normalised(error, covariance):
    return error @ np.linalg.solve(covariance, error)


@pytest.mark.solves("navigation.estimate")
@pytest.mark.parametrize("kind", ["extended", pytest.param("unscented", marks=pytest.mark.slow)])
def test_a_linear_case_equals_an_outside_filter(kind):
    """At half a metre the motion is linear to 1e-7, and an inertial position rounds by 1e-9 m."""
    step, n, noise = 5.0, np.sqrt(MU / 6878e3**3), 1e-9
    rates = np.eye(6, k=3)
    rates[3, 0], rates[5, 2], rates[3, 4], rates[4, 3] = 3 * n * n, -n * n, 2 * n, -2 * n
    start, prior = np.array([0.2, -0.3, 0.1, 0, 0, 0]), np.diag([0.1] * 3 + [1e-3] * 3) ** 2
    values = start[None, :3] + 0.05 * np.random.default_rng(0).normal(size=(100, 3))
    # A white inertial acceleration on a free particle, as seen in the turning frame.
    turning = np.eye(6)
    turning[3, 1], turning[4, 0] = n, -n
    added = noise * np.kron([[step**3 / 3, step**2 / 2], [step**2 / 2, step]], np.eye(3))
    outside = pykalman.KalmanFilter(
        expm(rates * step), np.eye(3, 6), turning @ added @ turning.T, 0.05**2 * np.eye(3),
        initial_state_mean=start, initial_state_covariance=prior,
    )  # fmt: skip
    means, covariances = outside.filter(values)

    readings = Measurements(PositionSensor(0.05, step), step * np.arange(100), values)
    onboard = Filter(kind=kind, covariance=prior, process_noise=noise)
    guess = relative.rtn_to_state(CHIEF, start)
    found = navigation.estimate(onboard, CHIEF, guess, readings, truth.Forces(KEPLER))
    sigmas = np.sqrt(np.einsum("tii->ti", covariances))
    assert np.abs((found.rtn - means) / sigmas).max() < 2e-6
    assert (
        np.abs((found.covariance - covariances) / (sigmas[:, None] * sigmas[..., None])).max()
        < 1e-6
    )


@pytest.mark.slow
def test_a_filter_finds_drag_a_bias_and_a_long_burns_error():
    asked = Burns([3000.0], [4000.0], [[0, 1e-5, 1e-5]])
    flight = truth.propagate(CHIEF, DEPUTY, TIMES, air(0.03), plan=asked.scale(np.array([1.03])))
    ranges = np.linalg.norm(flight.rtn[:, :3], axis=1, keepdims=True) + 4.0
    readings = [
        navigation.measure(GNSS, flight, 0),
        Measurements(RangeSensor(0.1, 120, bias_sigma=5), TIMES, ranges),
    ]
    onboard = Filter(covariance=PRIOR, drag_sigma=0.03, magnitude_sigma=0.05, pointing_sigma=0.01)
    found = navigation.estimate(onboard, CHIEF, GUESS, readings, air(0.01), plan=asked)
    errors = (found.parameters[-1] - np.array([0.02, 0.03, 0, 0, 0, 4.0])) / found.parameter_sigmas[
        -1
    ]
    assert np.abs(errors).max() < 3.5
    assert (found.parameter_sigmas[-1, [0, 1, 5]] < np.array([0.03, 0.05, 5]) / 10).all()


@pytest.mark.slow
def test_a_filter_has_a_gradient_in_its_readings_and_its_tuning():
    readings = navigation.measure(GNSS, truth.propagate(CHIEF, DEPUTY, TIMES[:20]), 0)

    def along_track(x):
        moved = Measurements(PositionSensor(0.5 + x[1], 120), TIMES[:20], readings.values + x[0])
        onboard = Filter(covariance=PRIOR, process_noise=1e-8 + x[2])
        return navigation.estimate(onboard, CHIEF, GUESS, moved, throw=False).rtn[-1, 1]

    assert_gradient(jax.jit(along_track), np.zeros(3), [1e-3, 1e-2, 3e-10], 1e-2)


@pytest.mark.solves("navigation.fit")
@pytest.mark.ci
def test_angles_give_the_range_only_after_a_burn():
    def fitted(size, seed):
        plan = Impulses([4000.0], [[0, 0, size]])
        readings = navigation.measure(CAMERA, truth.propagate(CHIEF, NEAR, TIMES, plan=plan), seed)
        guess = relative.rtn_to_state(CHIEF, 0.11 * RTN)
        return navigation.fit(CHIEF, guess, readings, plan=plan, throw=False)

    NEAR = relative.rtn_to_state(CHIEF, 0.1 * RTN)
    fits = [fitted(0.02, seed) for seed in range(40)]
    errors = [normalised(each.parameters - 0.1 * RTN, each.covariance) for each in fits]
    assert np.mean(errors) == pytest.approx(6, abs=3.3 * np.sqrt(12 / 40))
    assert np.mean([each.normalised_rms for each in fits]) == pytest.approx(0.985, abs=0.03)
    blind = fitted(0.0, 0)
    assert blind.status == Status.not_observable and "along-track position" in blind.message


def fit_across_a_burn(delta_v, heat, sensor=GNSS):
    """The fit, and its largest error in its own standard deviations. The noise is that of GNSS."""
    plan = Impulses([4000.0], [delta_v])
    flight = truth.propagate(CHIEF, DEPUTY, TIMES, plan=plan.scale(np.array([heat])))
    readings = Measurements(sensor, TIMES, navigation.measure(GNSS, flight, 0).values)
    found = navigation.fit(CHIEF, GUESS, readings, plan=plan, throw=False)
    return found, np.abs((found.parameters - RTN) / np.sqrt(np.diag(found.covariance))).max()


@pytest.mark.ci
def test_a_fit_across_a_hot_burn_is_no_success():
    found, error = fit_across_a_burn([0, 0.1, 0], 1.03)
    assert found.status == Status.poor_fit and "a burn is not as in `plan`" in found.message
    assert found.normalised_rms > 5 and error < 3
    found, error = fit_across_a_burn([0, 0.1, 0], 1.0)
    assert found.ok and error < 3


@pytest.mark.ci
@pytest.mark.parametrize(("delta_v", "heat"), [([0, 0.1, 0], 1.003), ([0, 0, 0.1], 1.03)])
def test_a_misfit_near_the_noise_is_in_the_covariance(delta_v, heat):
    found, error = fit_across_a_burn(delta_v, heat)
    formal = fit_across_a_burn(delta_v, 1.0)[0].covariance
    assert np.abs((found.parameters - RTN) / np.sqrt(np.diag(formal))).max() > 10
    assert found.ok and 0.3 < error < 3


@pytest.mark.ci
def test_understated_noise_is_in_the_covariance_or_fails():
    right, low, far = (
        fit_across_a_burn([0, 0.1, 0], 1.0, PositionSensor(sigma, 120))[0]
        for sigma in (0.5, 0.3, 0.2)
    )
    assert low.ok and far.status == Status.poor_fit
    assert_allclose(np.sqrt(np.diag(low.covariance) / np.diag(right.covariance)), 1, atol=0.15)


@pytest.mark.slow
def test_many_good_readings_do_not_hide_a_sensor_that_misfits():
    flight = truth.propagate(CHIEF, DEPUTY, TIMES)
    ranges = np.linalg.norm(flight.rtn[:4, :3], axis=1, keepdims=True) + 20.0
    readings = [
        navigation.measure(GNSS, flight, 0),
        Measurements(RangeSensor(3.0, 120), TIMES[:4], ranges),
    ]
    found = navigation.fit(CHIEF, GUESS, readings, throw=False)
    assert found.status == Status.poor_fit and found.normalised_rms < 1.5


@pytest.mark.solves("navigation.fit_ephemerides")
@pytest.mark.ci
def test_a_fit_to_files_finds_both_craft_and_their_drag(tmp_path):
    times = 60.0 * np.arange(200)
    flight = truth.propagate(CHIEF, DEPUTY, times, air(0.03))
    states = []
    for name, rows in (("chief", flight.chief), ("deputy", flight.deputies)):
        formats.write_oem(tmp_path / f"{name}.oem", name, EPOCH, times, rows)
        states.append(formats.read(tmp_path / f"{name}.oem").objects[0].states_from(EPOCH, times))
    assert_allclose(states[1], flight.deputies, atol=2e-3)
    states[1][0, :3] += 0.03
    found = navigation.fit_ephemerides(*states, times, air(0.01))
    assert_allclose(found.deputy_state[:3], DEPUTY[:3], atol=5e-3)
    drag = found.forces.drag
    assert drag.deputy_ballistic - drag.chief_ballistic == pytest.approx(0.02, rel=1e-3)
    burned = truth.propagate(CHIEF, DEPUTY, times, air(0.03), plan=Impulses([4e3], [[0, 0, 2e-3]]))
    with pytest.raises(SolverError, match="residuals are far over"):
        navigation.fit_ephemerides(burned.chief, burned.deputies, times, air(0.01))


@pytest.mark.slow
def test_a_fit_has_a_gradient_in_its_readings():
    readings = navigation.measure(GNSS, truth.propagate(CHIEF, DEPUTY, TIMES), 0)

    def along_track(x):
        moved = Measurements(GNSS, TIMES, readings.values + x[None])
        return navigation.fit(CHIEF, GUESS, moved, covariance=PRIOR, throw=False).parameters[1]

    assert_gradient(jax.jit(along_track), np.zeros(3), [1.0] * 3, 1e-2)


@pytest.mark.slow
def test_grace_fo_is_fitted_to_centimetres():
    rms, worst, deviations = errors_of_fit(sample("flown/gracefo_2021-07-17.csv"))
    assert rms < 0.03 and worst < 0.4 and 0.3 < deviations < 3


def test_a_camera_is_blind_in_eclipse_and_towards_the_sun():
    sun = np.array([0.334, 0.865, 0.375])  # on that day, to 0.1 degree
    across = np.array([0.933, -0.360, 0])

    def sees(chief, to_chief, **options):
        states = (np.append(each, across) for each in (chief, chief - 1e3 * to_chief))
        chief, deputy = map(jnp.asarray, states)
        seen = truth.Observation(jnp.zeros(()), chief, deputy, chief, jnp.zeros(()))
        return bool(AngleSensor(1e-4, 60, epoch=EPOCH, **options)._can_see(seen))

    assert not sees(-7e6 * sun, across, blind_in_eclipse=True)
    assert sees(7e6 * sun, sun, blind_in_eclipse=True)
    tilted = np.cos(0.5) * sun + np.sin(0.5) * across
    assert not sees(7e6 * sun, tilted, sun_exclusion=0.51) and sees(
        7e6 * sun, tilted, sun_exclusion=0.49
    )
    assert not sees(7e6 * sun, sun, outages=[[0, 5]])


def test_noise_grows_with_range():
    flight = truth.propagate(CHIEF, DEPUTY, np.linspace(1, 2, 3000))
    readings = navigation.measure(PositionSensor(3.0, 1, sigma_per_metre=8e-4), flight, 0)
    assert np.std(readings.values - flight.rtn[:, :3]) == pytest.approx(5.0, rel=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Filter(covariance=np.ones((6, 6)) - 2 * np.eye(6)), "positive semidefinite"),
        (lambda: Filter(kind="particle"), "`kind` must be"),
        (lambda: Filter("gnss"), "navigation's sensors|parameter 'sensors'"),
        (lambda: Filter(process_noise=-1), "must not be negative"),
        (lambda: PositionSensor(0, 60), "no sensor is perfect"),
        (lambda: PositionSensor([1, 2], 60), "one number or 3"),
        (lambda: RangeSensor(1, 60, outages=[[5, 4]]), "its start first"),
        (lambda: AngleSensor(40, 60), "in radians"),
        (lambda: AngleSensor(1e-4, 60, blind_in_eclipse=True), "`epoch`"),
        (lambda: navigation.FunctionSensor(lambda seen: seen.t, 1, 60), "one vector"),
        (lambda: Measurements(GNSS, [2, 1], np.zeros((2, 3))), r"out of order.*index \[1\]"),
        (lambda: Measurements(GNSS, [1, 2], np.zeros((2, 2))), "`values` must have shape"),
        (lambda: Measurements(CAMERA, [1], [[0.1, 0.2, 0]]), "unit vectors"),
        (lambda: navigation.fit(CHIEF, DEPUTY, []), "is empty"),
        (lambda: navigation.fit(CHIEF, DEPUTY, [], drag=True), "the forces need it"),
        (
            lambda: navigation.estimate(
                Filter(), CHIEF, DEPUTY, Measurements(GNSS, [1], [RTN[:3]])
            ),
            "needs the `covariance`",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
def test_one_fix_is_too_little_to_fit():
    with pytest.raises(SolverError, match=r"not observable.*velocity"):
        navigation.fit(CHIEF, DEPUTY, Measurements(GNSS, [0], [RTN[:3]]))
