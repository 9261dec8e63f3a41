import numpy as np
import pytest

from jaxrel import Status, guidance, orbits, truth
from jaxrel.maneuvers import Impulses
from tests.support import assert_gradient, assert_outside, elements, used

CENTRE, BOX = np.array([0, 0, 0, 300, 50, 400.0]), np.array([6, 100, 20, 20, 5, 10.0])
DRAG = truth.Forces(drag=truth.Drag(truth.ExponentialAtmosphere(7e-13, 500e3, 64e3), 0.01, 0.011))
WINDOWS = [[29_000, 33_000], [75_000, 79_000]]


def problem_of(centre=CENTRE):
    return guidance.Reconfiguration(elements(6878), centre, centre, 3 * 86400, forbidden=WINDOWS)


@pytest.mark.solves("guidance.keep_formation")
@pytest.mark.ci
def test_three_days_in_the_box_for_about_what_the_drift_costs():
    problem = problem_of()
    kept = guidance.keep_formation(problem, BOX, DRAG, cycles=18)
    assert_outside(kept.plan, WINDOWS)

    plan = Impulses(*used(kept.plan))
    flight = truth.propagate(*problem.initial_states(), kept.times, DRAG, plan=plan)
    path = np.asarray(problem.measure(flight.chief, flight.deputies))
    assert np.all(np.abs(path - CENTRE) <= BOX)
    # A check that falls on a burn may see either side of it.
    assert np.median(np.abs(path - np.asarray(kept.roe))) < 1e-2

    # J2 turns δe, and undoing that costs half of n for each metre.
    turn = orbits.propagate_mean(problem.chief, 86400)[4] - problem.chief[4]
    floor = abs(turn) * 300 * orbits.mean_motion(6878e3) / 2
    assert 0.8 * floor < kept.delta_v_per_day < 2 * floor
    assert kept.delta_v_per_day == pytest.approx(float(plan.total_delta_v) / 3)
    assert kept.delta_v_per_year == pytest.approx(float(plan.total_delta_v) / 3 * 365.25)


@pytest.mark.slow
def test_a_box_too_wide_to_leave_and_one_too_tight_to_hold():
    assert guidance.keep_formation(problem_of(), 1e3 * BOX, DRAG, cycles=18).delta_v_per_day == 0
    tight = guidance.keep_formation(problem_of(), 1e-2 * BOX, DRAG, cycles=18, throw=False)
    assert tight.status == Status.left_box


@pytest.mark.slow
def test_the_daily_cost_has_a_gradient():
    def cost(x):
        problem = guidance.Reconfiguration(
            elements(6878), CENTRE, CENTRE + x[0] * np.eye(6)[3], 3e4
        )
        return guidance.keep_formation(
            problem, 1e-2 * BOX, cycles=2, max_orbits=4, throw=False
        ).delta_v_per_day

    assert_gradient(cost, [10.0], [0.5], 2e-3)
