import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import cone_program
from jaxrel import Status, dispersion, guidance, models, relative
from jaxrel.dispersion import Errors
from jaxrel.maneuvers import Burns, Impulses
from tests.support import KEPLER, differences, elements, flown_miss

PROBLEM = guidance.Reconfiguration(
    elements(), [0, 0, 0, 300, 0, 500], [0, 200, 0, 180, 0, 300], 20000
)
PLAN = Impulses(
    [0, 3000, 9000, 20000], [[0, 0.02, 0.1], [0.01, -0.03, 0], [0, 0, 0], [0, 0.01, -0.1]]
)
INSIDE = Impulses(PLAN.times * 0.9 + 1000, PLAN.delta_vs)
SIGMAS = {
    "position_sigma": [0.1, 0.5, 0.3],
    "velocity_sigma": 2e-4,
    "magnitude_sigma": 0.01,
    "pointing_sigma": 0.01,
    "timing_sigma": 5.0,
}
ERRORS = Errors(**SIGMAS)


def fly(errors=ERRORS, plan=PLAN, samples=1500, seed=7, **options):
    return dispersion.monte_carlo(PROBLEM, plan, errors, samples=samples, seed=seed, **options)


def linear_covariance(errors):
    """From the closed-form matrices alone, which share nothing with the truth model."""
    to_end = (
        models.roe_stm(PROBLEM.chief, PROBLEM.duration)
        @ relative.rtn_to_roe(PROBLEM.chief, np.eye(6)).T
    )
    columns = list(
        np.asarray(to_end).T * np.append(errors.position_sigma, errors.velocity_sigma)[:, None]
    )
    for time, delta_v in zip(INSIDE.times, INSIDE.delta_vs, strict=True):
        effect = cone_program.effects(PROBLEM, np.array([time]))[0]
        rate = differences(lambda t: cone_program.effects(PROBLEM, t)[0], [time], 1.0)[..., 0]
        columns += [errors.magnitude_sigma * effect @ delta_v, errors.timing_sigma * rate @ delta_v]
        columns += [errors.pointing_sigma * effect @ np.cross(axis, delta_v) for axis in np.eye(3)]
    return np.transpose(columns) @ np.array(columns)


@pytest.mark.solves("dispersion.monte_carlo")
@pytest.mark.parametrize("sources", [[name] for name in SIGMAS] + [list(SIGMAS)], ids="+".join)
def test_the_spread_is_the_linear_prediction(sources):
    errors, count = Errors(**{name: SIGMAS[name] for name in sources}), 10_000
    flown, covariance = fly(errors, INSIDE, count), linear_covariance(errors)
    sigma = np.sqrt(np.diag(covariance))
    # Four standard errors, and the part in 1/J2 that the linear model leaves out.
    slack = 2e-3 * np.median(sigma)
    assert_allclose(flown.miss_std, sigma, rtol=4 / np.sqrt(2 * count), atol=slack)
    if len(sources) > 1:
        correlation = covariance / np.outer(sigma, sigma)
        assert_allclose(np.corrcoef(np.asarray(flown.miss).T), correlation, atol=4 / np.sqrt(count))
        assert np.all(
            np.abs(flown.miss_mean - flown_miss(PROBLEM, INSIDE)) < 4 * sigma / np.sqrt(count)
        )


def test_without_errors_every_sample_is_the_nominal_flight():
    flown = fly(Errors(), samples=3)
    assert_allclose(flown.miss, [flown_miss(PROBLEM, PLAN)] * 3, atol=1e-4)
    assert_allclose(flown.total_delta_v, PLAN.total_delta_v)


def test_a_sample_depends_only_on_the_seed_and_its_index():
    many = np.asarray(fly().miss)
    assert_array_equal(fly(samples=5).miss, many[:5])
    assert_array_equal(fly(samples=3, first=1023).miss, many[1023:1026])
    assert len(np.unique(many[:, 0])) == len(many)
    assert not np.isin(fly(seed=8).miss, many).any()


def test_pointing_errors_keep_the_size_of_a_burn():
    assert_allclose(fly(Errors(pointing_sigma=0.3)).total_delta_v, PLAN.total_delta_v, rtol=1e-14)


def test_failed_samples_are_counted_and_left_out():
    flown = fly(Errors(velocity_sigma=100.0))
    ok, miss = np.asarray(flown.ok), np.asarray(flown.miss)
    assert 0 < flown.failed == (flown.status == Status.hit_surface).sum() < 500
    assert np.isnan(miss[~ok]).all()
    assert_allclose(flown.miss_mean, miss[ok].mean(axis=0))
    assert_allclose(flown.miss_std, miss[ok].std(axis=0, ddof=1))


def test_a_burn_planned_outside_the_flight_gets_a_status():
    early = Impulses(PLAN.times - 1, PLAN.delta_vs)
    assert (fly(plan=early, samples=4).status == Status.negative_time).all()
    late = Impulses(PLAN.times + 1, PLAN.delta_vs)
    assert (fly(plan=late, samples=4).status == Status.late_burn).all()
    away = Impulses(PLAN.times, PLAN.delta_vs + np.array([[0, 4000, 0], *[[0, 0, 0]] * 3]))
    assert (fly(plan=away, samples=4).status == Status.escaped).all()


def test_finite_burns():
    problem = guidance.Reconfiguration(elements(e=0), np.zeros(6), np.zeros(6), 9000, KEPLER)
    burn = Burns([0], [100], [[0, 1e-3, 0]])
    flown = dispersion.monte_carlo(
        problem, burn, Errors(magnitude_sigma=0.01, timing_sigma=1), samples=1000, seed=0
    )
    assert flown.miss_mean[0] == pytest.approx(185.5, rel=2e-3)
    assert flown.miss_std[0] == pytest.approx(1.855, rel=0.1)


def test_other_numbers_compile_nothing(compilations):
    fly()
    compilations.clear()
    longer = guidance.Reconfiguration(elements(), PROBLEM.initial, PROBLEM.target, 30000)
    dispersion.monte_carlo(longer, INSIDE, Errors(1.0), samples=77, seed=2**40, first=5)
    assert compilations == []


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    def spread(x):
        plan = Impulses([1000 + x[0]], [[0, 0.02 + x[1], 0.1]])
        return fly(Errors(0.1, 1e-4, 0.01, x[2], 1.0), plan, samples=50).miss_std.sum()

    steps = np.diag([10, 1e-4, 1e-4])
    points = np.array([0, 0, 0.01]) + np.array([np.zeros(3), *steps, *-steps])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(spread)))(points)
    assert_allclose(gradients[0], (values[1:4] - values[4:]) / (2 * np.diag(steps)), rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Errors(position_sigma=-1), "`position_sigma` is a standard deviation"),
        (lambda: Errors(velocity_sigma=[1, 2]), "one number or three"),
        (lambda: Errors(covariance=np.eye(6) - 0.5), "positive semidefinite"),
        (lambda: Errors(1, covariance=np.eye(6)), "but not both"),
        (lambda: Errors(missed_probability=2), "from 0 to 1"),
        (lambda: fly(Errors(timing_sigma=[1, 2])), "one for each of the plan's 4 slots"),
        (lambda: fly(Errors(density_sigma=0.1)), "need drag"),
        (lambda: fly(Errors(navigation_covariance=np.eye(6))), "loop that makes estimates"),
        (lambda: fly(lambda *_: dispersion.Draw(timing=[1.0])), r"`Draw.timing` must have shape"),
        (lambda: fly(plan=Impulses(np.zeros(1001), np.zeros((1001, 3)))), "over 1,000 burns"),
        (lambda: fly(coast=10), "Pass `keep_out`"),
        (lambda: fly(samples=10**9), "at most 100,000,000"),
        (lambda: fly(samples=0), "`samples` must be"),
        (lambda: fly(seed=-1), "`seed` must be"),
        (lambda: fly(seed=0.5), "`seed` must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
