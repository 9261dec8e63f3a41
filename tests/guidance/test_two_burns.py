import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import Status, guidance, models, orbits, relative
from tests.support import (
    GENERIC_STEPS,
    KEPLER,
    assert_transforms,
    case_problem,
    elements,
    generic_problem,
    period,
    scipy_flight,
    textbook_state,
)

START, END = np.array([10.0, -300, 20, 0.01, 0, 0]), np.array([0, -30.0, 0, 0, 0.01, 0])


def hop(e, orbits_long):
    chief = elements(7000 / (1 - e), e)
    return guidance.Reconfiguration.from_rtn(
        chief, START, END, orbits_long * period(chief[0]), KEPLER
    )


@pytest.mark.solves("guidance.two_impulse")
@pytest.mark.parametrize("e", [0.0, 0.5])
def test_two_impulses_are_the_textbook_ones_and_arrive(e):
    problem = hop(e, 0.35)
    plan = guidance.two_impulse(problem).plan
    stm = np.asarray(models.yamanaka_ankersen_stm(problem.chief, problem.duration))
    leaving = np.linalg.solve(stm[:3, 3:], END[:3] - stm[:3, :3] @ START[:3])
    arriving = stm[3:] @ np.append(START[:3], leaving)
    assert_allclose(plan.delta_vs, [leaving - START[3:], END[3:] - arriving], atol=1e-4)

    chief, deputy = problem.initial_states()
    burns, end = (
        list(zip(np.asarray(plan.times), plan.delta_vs, strict=True)),
        [float(problem.duration)],
    )
    arrived = relative.state_to_rtn(
        scipy_flight(chief, end, j2=0), scipy_flight(deputy, end, burns, j2=0)
    )
    assert_allclose(arrived[0], END, atol=0.1)


@pytest.mark.parametrize("orbits_long", [0.5, 1.0])
def test_two_impulses_half_an_orbit_apart_cannot_do_everything(orbits_long):
    assert (
        guidance.two_impulse(hop(0.0, orbits_long), throw=False).status == Status.singular_transfer
    )


@pytest.mark.parametrize(
    ("e", "delta_a", "delta_e"), [(0.0, 3e6, 0.0), (0.25, 5e5, -0.05), (0.7, -2e5, 0.01)]
)
def test_the_exact_hohmann_transfer_reaches_its_orbit(e, delta_a, delta_e):
    orbit = elements(8000 / (1 - e), e)
    plan = guidance.hohmann(orbit, delta_a, delta_e)
    burns = list(zip(np.asarray(plan.times), plan.delta_vs, strict=True))
    final = orbits.state_to_elements(
        scipy_flight(textbook_state(orbit), [burns[1][0]], burns, j2=0)[0]
    )
    assert final[0] == pytest.approx(orbit[0] + delta_a, abs=1e-3)
    assert final[1] == pytest.approx(e + delta_e, abs=1e-10)


def test_the_linearised_hohmann_transfer_is_the_limit_of_the_exact_one():
    orbit = elements(9000, 0.25)
    exact, linear = (
        guidance.hohmann(orbit, 20, 25 / 9e6, first_order=flag) for flag in (False, True)
    )
    assert_allclose(linear.delta_vs, exact.delta_vs, atol=1e-7)
    assert_allclose(linear.times, exact.times, rtol=1e-5)
    with pytest.raises(ValueError, match="underground"):
        guidance.hohmann(orbit, -1e6, 0)


def test_the_estimate_names_the_change_that_dominates():
    problems = case_problem("test1"), case_problem("test3", -270), hop(0.0, 0.2)
    assert [int(guidance.delta_v_estimate(problem).dominant) for problem in problems] == [2, 0, 1]


@pytest.mark.slow
def test_transforms():
    def outputs(x):
        problem = generic_problem(x[:4], e=0.0, forbidden=[[9000, 14000]])
        transfers = (
            guidance.hohmann(problem.chief, x[0], 1e-6 * x[1], first_order=f) for f in (False, True)
        )
        parts = [
            guidance.two_impulse(problem, throw=False).plan.delta_vs,
            guidance.delta_v_estimate(problem).terms,
            1e-3 * guidance.intermediate_roe(problem, throw=False).jumps,
            *(plan.delta_vs for plan in transfers),
        ]
        return jnp.concatenate([part.ravel() for part in parts])

    assert_transforms(
        outputs, [np.zeros(4), [5, -3, 2, 100]], np.multiply(GENERIC_STEPS, 0.01), rtol=1e-4
    )
