import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import Status, dispersion, models, orbits
from jaxrel.dispersion import Errors
from jaxrel.maneuvers import Impulses
from tests.dispersion.test_monte_carlo import ERRORS, INSIDE, PLAN, PROBLEM, fly, linear_covariance
from tests.support import assert_gradient


@pytest.mark.solves("dispersion.linear_covariance")
@pytest.mark.ci
def test_linear_covariance_is_that_of_the_closed_form_matrices():
    found = dispersion.linear_covariance(PROBLEM, INSIDE, ERRORS, [900, 0, 15000])
    expected = linear_covariance(ERRORS)
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    assert_allclose(found.miss_covariance / scale, expected / scale, atol=0.01)

    initial = np.diag(np.append(ERRORS.position_sigma, ERRORS.velocity_sigma) ** 2)
    assert_allclose(found.covariance[1], initial, atol=1e-12)
    stm = models.hcw_stm(orbits.mean_motion(7000e3), 900.0)
    assert_allclose(np.diag(found.covariance[0]), np.diag(stm @ initial @ stm.T), rtol=0.02)
    assert found.trusted and 0 < found.miss_error.max() < 0.03


@pytest.mark.slow
def test_linear_covariance_warns_of_large_errors():
    with pytest.warns(UserWarning, match="should not be trusted.*off by"):
        found = dispersion.linear_covariance(
            PROBLEM, INSIDE, Errors(pointing_sigma=0.3), [900, 0, 15000]
        )
    assert not found.trusted


@pytest.mark.slow
def test_linear_covariance_holds_for_mistimed_burns_at_the_ends():
    errors = Errors(timing_sigma=5)
    found = dispersion.linear_covariance(PROBLEM, PLAN, errors, [900, 500, 15000])
    assert found.trusted
    assert_allclose(np.sqrt(np.diag(found.miss_covariance)), fly(errors).miss_std, rtol=0.08)


@pytest.mark.solves("dispersion.surrogate")
@pytest.mark.parametrize(
    "errors", [ERRORS, Errors(velocity_sigma=0.1, pointing_sigma=0.3, missed_probability=1e-3)]
)
def test_the_surrogate_gives_each_sample_of_the_full_flights(errors):
    model, flown = dispersion.surrogate(PROBLEM, PLAN, errors), fly(errors, samples=2000)
    fast = model.sample(samples=1000, seed=7, first=1000)
    off = np.sqrt(np.mean((fast.miss - flown.miss[1000:]) ** 2, axis=0)) / flown.miss_std
    assert model.trusted and off.max() < 1e-3
    assert_allclose(fast.total_delta_v, flown.total_delta_v[1000:])


def test_the_surrogate_reports_its_error_and_warns():
    errors = Errors(0.1, timing_sigma=400, missed_probability=1e-9)
    with pytest.warns(UserWarning, match="surrogate should not be trusted"):
        model = dispersion.surrogate(PROBLEM, INSIDE, errors)
    flown, fast = fly(errors, INSIDE, 512, 0), model.sample(samples=512, seed=0)
    off = np.sqrt(np.mean((fast.miss - flown.miss) ** 2, axis=0)) / np.std(flown.miss, axis=0)
    assert (model.error >= 0.999 * off).all() and model.error.max() < 2 * off.max()


def test_an_error_that_the_fit_never_saw_gets_a_status():
    def rarely_large(key, burns):
        rare = jax.random.uniform(key) < 1e-4
        return dispersion.Draw(initial_state=rare * np.array([0, 0, 0, 0, 0.1, 0]))

    with pytest.warns(UserWarning, match="leave out samples"):
        flown = dispersion.surrogate(PROBLEM, PLAN, rarely_large).sample(samples=50_000, seed=1)
    assert 0 < flown.failed == np.sum(flown.status == Status.beyond_surrogate) < 20


def from_surrogate(plan, errors):
    model = dispersion.surrogate(PROBLEM, plan, errors, throw=False)
    return model.sample(samples=64, seed=0).miss_std.sum()


def from_linear(plan, errors):
    found = dispersion.linear_covariance(PROBLEM, plan, errors, [9], checks=2, throw=False)
    return found.miss_covariance.trace()


def from_replanning(plan, errors):
    return fly(errors, dispersion.Replanning(plan), 64).miss_std.sum()


@pytest.mark.slow
@pytest.mark.parametrize("spread", [from_surrogate, from_linear, from_replanning])
def test_under_jit_vmap_and_grad(spread):
    def of(x):
        plan = Impulses([1000, 9000], [[0, 0.02 + x[0], 0.1], [0, -0.02, 0]])
        return spread(plan, Errors(0.1, 1e-4, x[1]))

    assert_gradient(jax.jit(of), [0, 0.02], [1e-4, 1e-4], 5e-3)
