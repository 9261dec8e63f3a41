"""Each linear model against the Jacobian of the nonlinear flow or map that it linearises."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import maneuvers, models, orbits, relative, truth
from tests.support import (
    CRITICAL,
    J2,
    KEPLER,
    MU,
    RADIUS,
    assert_jacobians_agree,
    assert_transforms,
    axes,
    differences,
    elements,
    period,
    scipy_flight,
    textbook_state,
)

RTN_STEPS = [1.0] * 3 + [1e-3] * 3
CHIEFS = [elements(e=0), elements(12000, 0.4, 50, mean=200), elements(36000, 0.8, CRITICAL, mean=3)]


def rtn_flow_jacobian(chief, t):
    start = textbook_state(chief)
    end = scipy_flight(start, [t], j2=0)[0]

    def flow(rtn):
        deputy = np.asarray(relative.rtn_to_state(start, rtn))
        return relative.state_to_rtn(end, scipy_flight(deputy, [t], j2=0)[0])

    return differences(flow, np.zeros(6), RTN_STEPS)


def test_hcw():
    chief = elements(e=0, i=0)
    found = models.hcw_stm(orbits.mean_motion(chief[0]), 7000.0)
    assert_jacobians_agree(found, rtn_flow_jacobian(chief, 7000.0), RTN_STEPS, 1e-5)


@pytest.mark.parametrize("chief", CHIEFS)
def test_yamanaka_ankersen(chief):
    t = 1.3 * period(chief[0])
    found = models.yamanaka_ankersen_stm(chief, t)
    assert_jacobians_agree(found, rtn_flow_jacobian(chief, t), RTN_STEPS, 1e-5)


def secular(orbit, t):
    a, e, i = orbit[:3]
    n, cos = np.sqrt(MU / a**3), np.cos(i)
    rate = 0.75 * n * J2 * (RADIUS / (a * (1 - e**2))) ** 2
    anomaly = n + rate * np.sqrt(1 - e**2) * (3 * cos**2 - 1)
    return orbit + t * np.array([0, 0, 0, -2 * rate * cos, rate * (5 * cos**2 - 1), anomaly])


@pytest.mark.parametrize("chief", CHIEFS)
def test_roe_stm(chief):
    def flow(roe):
        deputy = np.asarray(relative.roe_to_elements(chief, roe))
        return relative.elements_to_roe(secular(chief, 2e5), secular(deputy, 2e5))

    assert_allclose(models.roe_stm(chief, 2e5), differences(flow, np.zeros(6), 10.0), atol=1e-6)


@pytest.mark.parametrize("chief", CHIEFS)
def test_roe_control_matrix(chief):
    state = textbook_state(chief)

    def burn(delta_v):
        return relative.state_to_roe(
            state, state + np.append(np.zeros(3), axes(state) @ delta_v), KEPLER
        )

    assert_allclose(
        models.roe_control_matrix(chief), differences(burn, np.zeros(3), 1e-2), atol=1e-4
    )


@pytest.mark.parametrize("e", [0.0, 0.25, 0.8])
def test_best_burn_effects_are_the_largest_around_the_orbit(e):
    chief, t = elements(7000 / (1 - e), e), 5000.0
    around = np.tile(chief, (2001, 1))
    around[:, 5] = orbits.true_to_mean_anomaly(np.linspace(-np.pi, np.pi, 2001), e)
    effects = models.roe_stm(around, t, KEPLER) @ models.roe_control_matrix(around)
    x = np.asarray(relative.roe_to_modified(chief, jnp.swapaxes(effects, 1, 2))).T
    sizes = np.array([abs(x[0]), abs(x[1]), np.hypot(x[2], x[3]), np.hypot(x[4], x[5])])
    assert_allclose(models.best_burn_effects(chief, t), sizes.max(axis=-1), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("body", "rtol"), [(KEPLER, 1e-5), (orbits.EARTH, 1e-2)])
def test_gausss_equations_follow_the_truth_model(body, rtol):
    chief, roe = elements(12000, 0.4, 50), np.array([20.0, -9000, 400, -300, 250, 600])
    push, chief_push = np.array([2e-4, -1e-4, 3e-4]), np.array([0, 5e-5, -1e-4])
    flight = truth.propagate(
        *(relative.roe_to_state(chief, each, body) for each in (np.zeros(6), roe)),
        [0.0, 1.0, 2.0],
        truth.Forces(body),
        plan=maneuvers.Burns([0], [2], [push]),
        chief_plan=maneuvers.Burns([0], [2], [chief_push]),
    )
    path = np.asarray(relative.state_to_roe(flight.chief, flight.deputies, body))
    then = orbits.osculating_to_mean(orbits.state_to_elements(flight.chief[1]), body)
    rates = models.roe_rates(then, path[1], push, body, chief_acceleration=chief_push)
    assert_allclose(rates, (path[2] - path[0]) / 2, atol=rtol * np.abs(rates).max())


def test_matrices_broadcast():
    assert models.hcw_stm([[1e-3], [2e-3]], [0, 1, 2]).shape == (2, 3, 6, 6)
    assert_allclose(
        models.yamanaka_ankersen_stm(CHIEFS, 0.0), np.stack([np.eye(6)] * 3), atol=1e-10
    )


def test_the_control_matrix_is_refused_for_an_eccentric_equatorial_chief():
    with pytest.raises(ValueError, match="equinoctial"):
        models.roe_control_matrix(elements(e=0.01, i=0))


@pytest.mark.slow
def test_transforms():
    x0 = np.array([10.0, 200, 30, 0.02, -0.01, 0.03])

    def outputs(x):
        chief, t = x[:6], x[6]
        stms = models.hcw_stm(orbits.mean_motion(x[0]), t), models.yamanaka_ankersen_stm(chief, t)
        moved = [stm @ x0 for stm in (*stms, models.roe_stm(chief, t))]
        burn = models.roe_control_matrix(chief) @ x0[3:]
        best = 1e-3 * models.best_burn_effects(chief * np.array([2, 1, 1, 1, 1, 1]) + 0.01, t).sum(
            axis=1
        )
        return jnp.concatenate(
            [*moved, burn, best, 1e3 * models.roe_rates(chief, x0, 1e-3 * x0[3:])]
        )

    assert_transforms(outputs, [[*c, 3000] for c in CHIEFS], [10, *[1e-6] * 5, 1e-3], rtol=1e-4)
