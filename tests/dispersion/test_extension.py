"""A user's own force, atmosphere and controller, dispersed and differentiated."""

import diffrax
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import Status, dispersion, guidance, relative, safety, truth
from jaxrel.maneuvers import Impulses
from tests.extensions import Integrator, Ripple, Storm
from tests.support import differences, elements

PROBLEM = guidance.Reconfiguration(elements(6800), [0, 0, 0, 100, 0, 100], np.zeros(6), 1550)
PLAN = Impulses([420], [[0.01, 0.03, 0]])
TABLE = np.random.default_rng(0).normal(size=(30, 3)) * 1e-6
POINT = np.array([0.3, 2e-9, 3.0, 1.0])


def parts(x):
    forces = truth.Forces(drag=truth.Drag(Storm(x[2]), 0.01, 0.03), terms=[Ripple(x[3] * TABLE)])
    return {"forces": forces, "control": Integrator(x[:2])}


def sampler(key, burns):
    """Errors that a test can apply by hand: one number sets them all."""
    z = jax.random.normal(key)
    return dispersion.Draw(
        initial_state=z * np.array([3, 0, 1, 0, 0.01, 0]),
        magnitude=z * np.array([0.02, 0.05]),
        timing=z * np.array([4.0, 0.0]),
        density=0.1 * z,
    )


def fly(x=POINT, errors=sampler, **options):
    return dispersion.monte_carlo(PROBLEM, PLAN, errors, samples=40, seed=3, **parts(x), **options)


def test_each_sample_is_the_flight_with_its_errors():
    flown, (chief, deputy) = fly(), PROBLEM.initial_states()
    for k in (0, 39):
        z = float(jax.random.normal(jax.random.fold_in(jax.random.key(3), k)))
        rtn = relative.state_to_rtn(chief, deputy) + z * np.array([3, 0, 1, 0, 0.01, 0])
        plan = Impulses(PLAN.times + 4 * z, PLAN.delta_vs * (1 + 0.02 * z))
        drag = truth.Drag(Storm(POINT[2]), 0.01 * (1 + 0.1 * z), 0.03 * (1 + 0.1 * z))
        forces = truth.Forces(drag=drag, terms=[Ripple(TABLE)])
        loop = Integrator(POINT[:2] * (1 + 0.05 * z))
        start = relative.rtn_to_state(chief, rtn)
        alone = truth.propagate(chief, start, [1550], forces, plan=plan, control=loop)
        assert_allclose(flown.final_states[k], alone.deputies[0], rtol=0, atol=1e-4)
        assert flown.total_delta_v[k] == pytest.approx(alone.delta_v[0] + plan.total_delta_v)


@pytest.mark.ci
def test_the_gradient_of_the_dispersion_reaches_all_three():
    def cost(x):
        flown = fly(x)
        return flown.miss_mean[1] + flown.miss_std[0] + 100 * flown.total_delta_v.mean()

    expected = differences(cost, POINT, [1e-4, 1e-12, 0.1, 0.1])
    assert_allclose(jax.jit(jax.grad(cost))(POINT), expected, rtol=1e-4)


@pytest.mark.slow
def test_noisy_estimates_and_a_late_clock_replay_and_are_watched():
    errors = dispersion.Errors(timing_sigma=5.0, navigation_covariance=1e-4 * np.eye(6))
    flown = fly(errors=errors, keep_out=safety.KeepOut(10))
    times = np.linspace(0, 1550, 3101)
    again = dispersion.replay(PROBLEM, PLAN, errors, times, sample=7, seed=3, **parts(POINT))
    assert_allclose(again.deputies[-1], flown.final_states[7], rtol=0, atol=1e-4)
    least = np.linalg.norm(again.rtn[:, :3], axis=1).min()
    assert flown.approach.distance[7] == pytest.approx(least, abs=0.02)
    assert flown.miss_std.min() > 0.1


@pytest.mark.ci
def test_the_solver_and_its_tolerance_are_passed_on():
    def fly(**options):
        errors = dispersion.Errors(magnitude_sigma=0.01)
        return dispersion.monte_carlo(PROBLEM, PLAN, errors, samples=3, seed=0, **options)

    assert (fly(tolerance=1e-9).status == Status.inaccurate).all()
    assert (fly(max_steps=2).status == Status.max_steps_reached).all()
    assert_allclose(fly(solver=diffrax.Dopri8()).miss, fly().miss, rtol=0, atol=1e-3)
