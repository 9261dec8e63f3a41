import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import cone_program
from jaxrel import guidance
from jaxrel.maneuvers import Impulses
from tests.support import (
    GENERIC_STEPS,
    assert_gradient,
    case_problem,
    expected,
    generic_problem,
    used,
)

SIZED = {"max_orbits": 32}
NAMES = pytest.mark.parametrize("name", ["test1", "test4", "test5", "test6"])


@pytest.mark.solves("guidance.optimal", "guidance.optimality", "guidance.primer_vector")
@NAMES
def test_an_optimal_plan_meets_lawdens_conditions(name):
    problem = case_problem(name)
    plan = guidance.optimal(problem, **SIZED).plan
    times, delta_vs = used(plan)
    probes = np.append(times, np.linspace(0, problem.duration, 5000 - len(times)))
    primer = np.asarray(guidance.primer_vector(problem, plan, probes, **SIZED))
    assert_allclose(
        primer[: len(times)], delta_vs / np.linalg.norm(delta_vs, axis=1)[:, None], atol=5e-3
    )
    assert np.linalg.norm(primer, axis=1).max() < 1 + 1e-4
    assert guidance.optimality(problem, plan, **SIZED).is_optimal


def test_a_cheap_plan_that_misses_or_burns_in_a_window_is_not_optimal():
    problem = case_problem("test5")
    plan = guidance.optimal(problem, **SIZED).plan
    short = guidance.optimality(problem, Impulses(plan.times, 0.9 * plan.delta_vs), **SIZED)
    assert short.excess == pytest.approx(-0.1, abs=1e-4) and not short.is_optimal
    blocked = case_problem("test5", forbidden=[np.asarray(plan.times[0]) + np.array([-1, 1])])
    assert not guidance.optimality(blocked, plan, **SIZED).is_optimal


@pytest.mark.solves("guidance.improve")
@pytest.mark.ci
@NAMES
def test_improving_the_closed_form_reaches_the_optimum(name):
    problem, optimum = case_problem(name), expected(name, "optimum_dv")
    start = guidance.closed_form(problem, **SIZED).plan
    verdict = guidance.optimality(problem, start, **SIZED)
    assert not verdict.is_optimal and verdict.largest_primer > 1.01
    assert verdict.excess == pytest.approx(float(start.total_delta_v) / optimum - 1, abs=1e-4)

    better = guidance.improve(problem, start, **SIZED)
    assert better.plan.total_delta_v == pytest.approx(optimum, rel=1e-4)
    assert np.abs(cone_program.miss(problem, better.plan)).max() < 1e-3
    history = np.asarray(better.total_delta_v_history)
    history = history[np.isfinite(history)]
    assert np.all(np.diff(history) <= 0) and history[0] > history[-1] * (1 + 1e-4)
    assert better.largest_primer_history[-1] == pytest.approx(1, abs=1e-2)


def test_a_problem_with_no_solution_has_no_primer_vector():
    problem, plan = case_problem("test4", axes="t"), Impulses([], [])
    with pytest.raises(RuntimeError, match="No plan reaches"):
        guidance.primer_vector(problem, plan, [0.0], **SIZED)


@pytest.mark.slow
def test_improving_a_needless_plan_leaves_nothing():
    problem = guidance.Reconfiguration(case_problem("test1").chief, np.zeros(6), np.zeros(6), 2e4)
    better = guidance.improve(problem, Impulses([0, 1, 2, 3], np.ones((4, 3))), **SIZED)
    assert better.plan.total_delta_v == 0 == better.total_delta_v_history[-1]


@pytest.mark.slow
def test_gradients():
    delta_vs = np.array([[0.01, 0.05, 0.1], [0, -0.08, 0.02], [-0.02, 0.03, -0.1]])

    def outputs(x):
        problem = generic_problem(x)
        plan = Impulses([1000, 9000 + 50 * x[1], 25000], delta_vs * (1 + 1e-3 * x[0]))
        primer = guidance.primer_vector(problem, plan, 5000.0).sum()
        improved = guidance.improve(problem, plan, throw=False).plan.total_delta_v
        return 0.01 * primer + improved - guidance.optimality(problem, plan, throw=False).excess

    assert_gradient(outputs, np.zeros(4), np.multiply(GENERIC_STEPS, 0.1), 5e-3)
