import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_lyapunov

from jaxrel import dispersion, guidance, relative, truth
from jaxrel.dispersion import Errors
from jaxrel.maneuvers import Impulses
from tests.dispersion.test_monte_carlo import INSIDE, PROBLEM, SIGMAS, fly
from tests.support import differences, flown_miss, scipy_flight

ROOT = np.random.default_rng(0).normal(size=(6, 4)) * np.array([[1, 5, 2, 1e-3, 2e-3, 1e-3]]).T
SINGULAR = ROOT @ ROOT.T
EVERYTHING = Errors(
    magnitude_sigma=[0.01, 0.02, 0, 0.01],
    timing_sigma=1,
    covariance=SINGULAR,
    chief_covariance=1e4 * SINGULAR,
    magnitude_bias_sigma=0.02,
    pointing_bias_sigma=0.01,
    timing_bias_sigma=2,
    missed_probability=0.1,
    ballistic_sigma=0.2,
    density_sigma=0.5,
)
AIR = truth.Forces(drag=truth.Drag(truth.ExponentialAtmosphere(2e-13, 620e3, 70e3), 0.01, 0.03))


def draws(errors, burns=4):
    return jax.jit(jax.vmap(lambda key: errors(key, burns)))(
        jax.random.split(jax.random.key(0), 40_000)
    )


def assert_covariance(values, expected):
    scale = np.sqrt(np.diag(expected))
    assert_allclose(
        np.cov(np.asarray(values).T) / np.outer(scale, scale),
        expected / np.outer(scale, scale),
        atol=0.03,
    )


def test_the_draws_have_the_moments_asked_for():
    drawn = draws(EVERYTHING)
    assert_covariance(drawn.initial_state, SINGULAR)
    assert_covariance(drawn.chief, 1e4 * SINGULAR)
    assert_covariance(drawn.magnitude, np.diag([0.01, 0.02, 0, 0.01]) ** 2 + 0.02**2)
    assert_covariance(drawn.timing, np.eye(4) + 4)
    assert_covariance(drawn.pointing[:, :, 1], np.full((4, 4), 1e-4))
    air = np.column_stack([drawn.ballistic, drawn.density])
    assert_covariance(np.log1p(air), np.diag([0.2, 0.2, 0.5]) ** 2)
    assert_allclose(air.mean(axis=0), 0, atol=0.01)
    assert_allclose(np.mean(drawn.missed, axis=0), 0.1, atol=0.006)


def test_another_error_or_burn_leaves_the_rest_as_they_were():
    few, more = draws(Errors(**SIGMAS), 3), draws(Errors(**SIGMAS, missed_probability=0.5))
    assert_array_equal(few.initial_state, more.initial_state)
    assert_array_equal(few.pointing, more.pointing[:, :3])


def test_a_covariance_has_its_derivative():
    def drawn(x):
        covariance = (SINGULAR + np.diag(np.diag(SINGULAR))) * jnp.outer(1 + x, 1 + x)
        return Errors(covariance=covariance)(jax.random.key(1), 1).initial_state

    expected = differences(jax.jit(drawn), np.zeros(6), 1e-5)
    assert_allclose(jax.jit(jax.jacrev(drawn))(np.zeros(6)), expected, atol=1e-7)


@pytest.mark.slow
def test_a_sampler_of_ones_own_flies_as_scipy_does():
    fixed = dispersion.Draw(
        initial_state=ROOT[:, 0],
        chief=100 * ROOT[:, 1],
        magnitude=np.array([0.1, 0, 0, -0.2]),
        timing=np.array([30, -20, 0, 5]),
        missed=np.array([False, True, False, False]),
        ballistic=np.array([0.2, -0.1]),
        density=0.5,
    )

    def sampler(key, burns):
        return dataclasses.replace(fixed, pointing=jnp.zeros((burns, 3)))

    flown = fly(sampler, INSIDE, 2, forces=AIR)
    planned = PROBLEM.initial_states()
    chief = relative.rtn_to_state(planned[0], fixed.chief)
    deputy = relative.rtn_to_state(chief, relative.state_to_rtn(*planned) + fixed.initial_state)
    sizes = np.array([[1.1, 0, 1, 0.8]]).T
    burns = list(zip(INSIDE.times + fixed.timing, INSIDE.delta_vs * sizes, strict=True))
    chief = scipy_flight(chief, [20000], drag=(3e-13 * 0.012, 620e3, 70e3))
    deputy = scipy_flight(deputy, [20000], burns, drag=(3e-13 * 0.027, 620e3, 70e3))
    assert_allclose(flown.miss[1], PROBLEM.measure(chief[0], deputy[0]) - PROBLEM.target, atol=1e-3)
    again = dispersion.replay(PROBLEM, INSIDE, sampler, [20000], sample=1, seed=7, forces=AIR)
    assert_allclose([again.chief, again.deputies], [chief, deputy], rtol=0, atol=1e-3)


def test_a_missed_burn_is_the_plan_without_it():
    flown = fly(Errors(missed_probability=[0, 1, 0, 0]), INSIDE, 2)
    without = Impulses(INSIDE.times, INSIDE.delta_vs * np.array([[1, 0, 1, 1]]).T)
    assert_allclose(flown.miss[0], flown_miss(PROBLEM, without), atol=1e-4)
    assert flown.total_delta_v[0] == pytest.approx(without.total_delta_v)


@pytest.mark.slow
def test_navigation_noise_shakes_a_loop_as_its_linear_model_says():
    problem = guidance.Reconfiguration(PROBLEM.chief, np.zeros(6), np.zeros(6), 1500)
    stiffness, damping, hold, sigma, n = 4e-4, 0.03, 10.0, 0.5, 1.078e-3

    class Hover(truth.AbstractLaw):
        def __call__(self, seen):
            return -stiffness * seen.rtn[:3] - damping * seen.rtn[3:]

    loop = truth.Feedback(Hover(), sample_period=hold)
    errors = Errors(navigation_covariance=np.diag([0, 0, sigma**2, 0, 0, 0]))
    flown = dispersion.monte_carlo(problem, loop, errors, samples=512, seed=0)

    sin, cos = np.sin(n * hold), np.cos(n * hold)
    push = np.array([(1 - cos) / n**2, sin / n])
    step = np.array([[cos, sin / n], [-n * sin, cos]]) - np.outer(push, [stiffness, damping])
    steady = solve_discrete_lyapunov(step, np.outer(push, push) * (stiffness * sigma) ** 2)
    expected = steady[0, 0] + steady[1, 1] / n**2
    assert np.sum(flown.miss_std[4:] ** 2) == pytest.approx(expected, rel=0.2)
    assert flown.delta_v_budget > flown.total_delta_v.mean() > 0
