import numpy as np
import pytest

from jaxrel import guidance, refine
from tests.support import KEPLER, assert_sendable, elements, flown_miss, period, scipy_flight, used


def one_burn_would_do(limits=None):
    """In the linear model. As flown it takes further burns, of under 0.1 mm/s."""
    chief = elements(6978, 0.001, 97.8, 30, 90, 0)
    ends = [0, 0, 0, -200, 0, 0], [0, 0, 0, -200, 0, -200]
    return guidance.Reconfiguration(chief, *ends, period(6978e3), KEPLER, limits=limits)


@pytest.mark.ci
def test_small_burns_that_are_needed_are_neither_dust_nor_crowded():
    problem = one_burn_would_do()
    refined = refine.impulses(problem, guidance.optimal(problem).plan)
    assert_sendable(refined.plan, 1e-7)
    assert np.abs(flown_miss(problem, refined.plan)).max() < 0.01


@pytest.mark.ci
def test_they_are_raised_to_a_least_size_and_still_meet_the_target():
    problem = one_burn_would_do(guidance.BurnLimits(min_delta_v=2e-3))
    start = guidance.optimal(one_burn_would_do())
    refined = refine.impulses(problem, start.plan)
    assert_sendable(refined.plan, 2e-3)
    assert np.linalg.norm(used(refined.plan)[1], axis=1).min() < 2.01e-3, "The limit must bind."
    assert refined.plan.total_delta_v < start.lower_bound + 3 * 2e-3
    chief, deputy = problem.initial_states()
    end, burns = [float(problem.duration)], list(zip(*used(refined.plan), strict=True))
    ends = scipy_flight(chief, end, j2=0)[0], scipy_flight(deputy, end, burns, j2=0)[0]
    assert np.abs(problem.measure(*ends) - problem.target).max() < 0.01


@pytest.mark.slow
def test_finite_burns_keep_a_least_size():
    free, problem = one_burn_would_do(), one_burn_would_do(guidance.BurnLimits(min_delta_v=2e-3))
    start = guidance.finite_burns(free, guidance.optimal(free).plan, 5e-3).plan
    refined = refine.burns(problem, start).plan
    sizes = np.linalg.norm(refined.accelerations, axis=1) * refined.durations
    assert sizes[sizes > 0].min() >= 2e-3 * (1 - 1e-9)
    assert np.abs(flown_miss(problem, refined)).max() < 0.01
