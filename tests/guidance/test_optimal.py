import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import cone_program
from jaxrel import Status, guidance
from tests.guidance.test_closed_form import CHANGE, problem_of
from tests.support import (
    GENERIC_STEPS,
    KEPLER,
    assert_gradient,
    assert_outside,
    case_problem,
    elements,
    expected,
    flown_miss,
    generic_problem,
    period,
    used,
)


def plan(problem):
    return guidance.optimal(problem, max_orbits=32, throw=False)


def assert_certified(problem):
    solution, theirs = plan(problem), cone_program.solve(cone_program.program(problem, 512))
    assert solution.ok, solution.message
    assert solution.plan.total_delta_v == pytest.approx(theirs, rel=1e-4)
    assert theirs * (1 - 2e-4) < solution.lower_bound <= min(theirs, solution.plan.total_delta_v)
    assert np.abs(cone_program.miss(problem, solution.plan)).max() < 1e-3
    times = used(solution.plan)[0]
    assert len(times) <= 6 and times[0] >= 0 and times[-1] <= problem.duration
    assert np.all(np.diff(times) > 1e-3 * period(problem.chief[0]))
    assert_outside(solution.plan, problem.forbidden)
    return solution


@pytest.mark.parametrize("index", range(15))
def test_random_problems_agree_with_clarabel(index):
    assert_certified(list(cone_program.random_problems(index + 1, seed=1))[index])


def test_test_5_beats_the_papers_numerical_optimum():
    assert plan(case_problem("test5")).plan.total_delta_v == pytest.approx(20.07e-3, abs=5e-6)


@pytest.mark.parametrize("e", [0.0, 0.6])
@pytest.mark.parametrize("element", range(6))
def test_a_change_of_one_element(element, e):
    solution = assert_certified(problem_of(100 * np.eye(6)[element], 3.3, e=e, body=KEPLER))
    if element < 5 or e == 0:
        idle = [2] if element < 4 else [0, 1]
        assert np.abs(np.asarray(solution.plan.delta_vs)[:, idle]).max() < 1e-8


def test_no_change_needs_no_burn_and_no_time():
    for forbidden in ([[-1, -1]] * 2, [[-1, 1e9]] * 2):
        solution = plan(problem_of(np.zeros(6), forbidden=forbidden))
        assert solution.ok and solution.plan.total_delta_v == 0 and solution.lower_bound == 0


def test_windows_may_overlap_and_leave_only_instants():
    end = 5.3 * period(7e6)
    assert_certified(problem_of(orbits_long=5.3, forbidden=[[9000, 2e4], [3000, 12000]]))
    only_edges = assert_certified(problem_of(orbits_long=5.3, forbidden=[[0, 8000], [8000, end]]))
    assert set(used(only_edges.plan)[0]) <= {0, 8000, end}


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (problem_of(forbidden=[[-1, 2e4], [1e4, 1e9]]), Status.too_short),
        (problem_of(forbidden=[[0, 1e9], [0, 1e9]]), Status.unreachable),
        (problem_of(orbits_long=0.0), Status.unreachable),
        (problem_of(orbits_long=33), Status.too_long),
        (problem_of(axes="t"), Status.unreachable),
    ],
)
def test_failures(problem, reason):
    solution = plan(problem)
    assert solution.status == reason
    assert np.isnan(solution.plan.total_delta_v)


@pytest.mark.parametrize(("axes", "name"), [("t", "test6"), ("tn", "test2"), ("rn", "test7")])
def test_chosen_axes(axes, name):
    problem = case_problem(name, axes=axes)
    if axes == "t":
        problem = problem_of(CHANGE * [1, 1, 1, 1, 0, 0], e=0.25, body=KEPLER, axes=axes)
    delta_vs = np.asarray(assert_certified(problem).plan.delta_vs)
    assert not delta_vs[:, [axis not in axes for axis in "rtn"]].any()


@pytest.mark.slow
@pytest.mark.parametrize(("i", "retrograde"), [(0, False), (40, False), (140, True), (180, True)])
def test_equinoctial_plans_hold_when_flown(i, retrograde):
    options = {"coordinates": "equinoctial", "retrograde": retrograde}
    problem = guidance.Reconfiguration(elements(42164, 0.3, i), CHANGE, -CHANGE, 2e5, **options)
    assert np.abs(flown_miss(problem, plan(problem).plan)).max() < 0.5


@pytest.mark.parametrize(
    ("name", "share", "spacing"), [("test1", 0.15, 600), ("test5", 0.1, 5500), ("test4", 0.3, 2000)]
)
def test_limits_on_size_and_spacing(name, share, spacing):
    optimum = expected(name, "optimum_dv")
    problem = case_problem(name, limits=guidance.BurnLimits(share * optimum, spacing, 14))
    solution = plan(problem)
    times, delta_vs = used(solution.plan)
    assert np.linalg.norm(delta_vs, axis=1).max() <= share * optimum * (1 + 1e-9)
    assert np.diff(times).min() >= spacing * (1 - 1e-9)
    assert np.abs(cone_program.miss(problem, solution.plan)).max() < 1e-3
    assert solution.lower_bound <= optimum < solution.plan.total_delta_v < 1.05 * optimum


def test_limits_that_do_not_bind_and_limits_that_cannot_be_met():
    loose, tight = (
        plan(case_problem("test1", limits=guidance.BurnLimits(size, 10, 14))) for size in (1, 1e-3)
    )
    assert loose.plan.total_delta_v == pytest.approx(expected("test1", "optimum_dv"), rel=1e-4)
    assert tight.status == Status.over_limits


@pytest.mark.slow
def test_the_cost_has_a_gradient_also_when_a_burn_ends_the_flight():
    assert used(plan(generic_problem([0, 0, 0, -24000])).plan)[0][-1] == 6000
    for point in (np.zeros(4), [0, 0, 0, -24000]):
        assert_gradient(
            lambda x: plan(generic_problem(x)).plan.total_delta_v, point, GENERIC_STEPS, 2e-3
        )


def test_a_second_derivative_is_refused_and_not_wrong():
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(
            jax.hessian(lambda x: plan(generic_problem(x)).plan.total_delta_v), np.zeros(4)
        )


@pytest.mark.parametrize("planner", [guidance.optimal, guidance.closed_form])
def test_in_plane_lets_the_inclination_drift_and_reports_it(planner):
    problem = case_problem("test1", axes="t", in_plane=True)
    solution = planner(problem, max_orbits=32)
    assert solution.plan.total_delta_v == pytest.approx(expected("test1", "total_dv"), rel=1e-5)
    assert solution.lower_bound <= solution.plan.total_delta_v * (1 + 1e-12)
    assert_allclose(solution.miss, expected("test1", "linear_miss"), atol=1e-3)


def test_in_plane_about_an_eccentric_chief_ignores_any_change_of_inclination():
    problem = problem_of(e=0.4, in_plane=True, axes="rt")
    miss = cone_program.miss(problem, plan(problem).plan)
    assert np.abs(miss[:4]).max() < 1e-3 and np.abs(miss[4:]).min() > 50


@pytest.mark.solves("guidance.optimal_by_duration")
@pytest.mark.ci
def test_cost_against_duration():
    durations = np.linspace(0, 8, 9) * period(7e6)
    curve = guidance.optimal_by_duration(problem_of(), durations, max_orbits=32, throw=False)
    assert curve.ok.tolist() == [False] + [True] * 8
    for k in (2, 8):
        theirs = cone_program.solve(cone_program.program(problem_of(orbits_long=k), 512))
        assert_allclose(curve.plan.total_delta_v[k], theirs, rtol=1e-4)


@pytest.mark.slow
def test_an_rtn_target_is_that_state_at_each_duration():
    def hop(duration):
        return guidance.Reconfiguration.from_rtn(
            elements(), np.zeros(6), [200, 0, 90, 0, 0, 0], duration
        )

    swept = guidance.optimal_by_duration(hop(9000), [7000, 11_000]).plan
    for k, problem in enumerate([hop(7000), hop(11_000)]):
        assert np.abs(flown_miss(problem, jax.tree.map(lambda leaf, k=k: leaf[k], swept))).max() < 5
