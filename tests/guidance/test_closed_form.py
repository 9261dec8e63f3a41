import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from benchmarks import cone_program
from jaxrel import Status, guidance, orbits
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

NONE = np.full((2, 2), -1.0)
CHANGE = np.array([20.0, 500, 100, -50, 70, 200])


def problem_of(target=CHANGE, orbits_long=5.0, forbidden=NONE, e=0.0, body=orbits.EARTH, **options):
    chief = elements(7000 / (1 - e), e)
    duration = orbits_long * period(chief[0])
    return guidance.Reconfiguration(
        chief, np.zeros(6), target, duration, body, forbidden, **options
    )


def plan(problem):
    return guidance.closed_form(problem, max_orbits=32, throw=False)


@pytest.mark.parametrize("name", ["test1", "test2", "test3", "test4"])
def test_within_one_percent_of_the_optimum_and_above_its_bound(name):
    solution, optimum = plan(case_problem(name, forbidden=NONE)), expected(name, "optimum_dv")
    assert solution.lower_bound <= optimum <= solution.plan.total_delta_v < 1.01 * optimum
    assert solution.lower_bound > 0.8 * optimum
    burns = np.count_nonzero(np.abs(solution.plan.delta_vs) > 1e-12, axis=0).tolist()
    assert burns == [0, 2 if name == "test4" else 3, 1]


@given(
    st.lists(st.floats(-500, 500), min_size=6, max_size=6),
    st.floats(2.1, 30),
    st.just(0.0) | st.floats(0.01, 0.9),
)
def test_exact_for_a_circular_chief_with_j2_and_an_eccentric_one_without(target, orbits_long, e):
    problem = problem_of(target, orbits_long, e=e, body=KEPLER if e else orbits.EARTH)
    solution = plan(problem)
    assert np.abs(cone_program.miss(problem, solution.plan)).max() < 1e-4
    assert np.all((solution.plan.times >= 0) & (solution.plan.times <= problem.duration))
    assert solution.lower_bound <= solution.plan.total_delta_v + 1e-8


def test_an_eccentric_chief_with_j2_reports_what_is_left():
    problem = problem_of(e=0.3, orbits_long=20)
    solution = plan(problem)
    assert_allclose(solution.miss, cone_program.miss(problem, solution.plan), atol=1e-8)
    assert 1e-3 < np.abs(solution.miss).max() < 10


@pytest.mark.solves("guidance.tangential_burns")
@pytest.mark.parametrize("name", ["test1", "test6"])
def test_the_slots_are_the_cheapest_and_of_those_the_earliest(name):
    problem = case_problem(name)
    triples = list(itertools.combinations(range(12), 3))
    solutions = [guidance.tangential_burns(problem, t, max_orbits=32, throw=False) for t in triples]
    costs = np.array([solution.plan.total_delta_v for solution in solutions])
    assert np.isfinite(costs).sum() == 100
    earliest = solutions[np.argmax(costs <= np.nanmin(costs) * (1 + 1e-9))]
    assert_allclose(
        guidance.tangential_burns(problem, max_orbits=32).plan.times, earliest.plan.times
    )


@pytest.mark.parametrize("slots", [(0, 2, 4), (0, 1, 1), (-1, 0, 1), (0, 1, 10), (0, 1, 500)])
def test_unusable_slots(slots):
    solution = guidance.tangential_burns(case_problem("test1"), slots, max_orbits=32, throw=False)
    assert solution.status == Status.invalid_slots


@pytest.mark.solves("guidance.cross_track_burn")
def test_a_chosen_cross_track_slot():
    problem = case_problem("test7")
    first, second = (guidance.cross_track_burn(problem, k, max_orbits=32) for k in (0, 1))
    assert_allclose(first.plan.times, expected("test7", "times"))
    assert second.plan.total_delta_v > first.plan.total_delta_v
    assert_allclose(second.miss[4:], 0, atol=1e-9)


def test_forbidden_windows_are_kept():
    windows = np.array([[9000.0, 20000], [-5, 8000]])
    problem = problem_of(forbidden=windows)
    solution = plan(problem)
    assert_outside(solution.plan, windows)
    assert np.abs(cone_program.miss(problem, solution.plan)).max() < 1e-6


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (problem_of(orbits_long=0.9), Status.too_short),
        (problem_of(orbits_long=0.0), Status.too_short),
        (problem_of(forbidden=[[-1, 2e4], [1e4, 1e9]]), Status.too_short),
        (problem_of(orbits_long=33), Status.too_long),
        (problem_of(axes="t"), Status.unreachable),
    ],
)
def test_failures(problem, reason):
    solution = plan(problem)
    assert solution.status == reason
    assert np.isnan(solution.plan.total_delta_v)
    with pytest.raises(RuntimeError, match=Status[reason][:30]):
        guidance.closed_form(problem, max_orbits=32)


def test_only_the_burns_that_are_needed_need_time():
    assert plan(problem_of(np.zeros(6), 0.0)).plan.total_delta_v == 0
    across = plan(problem_of([0, 0, 0, 0, 70, 200], 0.6, body=KEPLER))
    assert len(used(across.plan)[0]) == 1


@pytest.mark.slow
def test_a_geostationary_chief_in_equinoctial_coordinates():
    chief = elements(42164, 0.01, 0, 0)
    problem = guidance.Reconfiguration(chief, CHANGE, -CHANGE, 2e5, coordinates="equinoctial")
    assert np.abs(flown_miss(problem, plan(problem).plan)).max() < 0.5


def test_another_duration_compiles_nothing(compilations):
    guidance.closed_form(problem_of(orbits_long=17))
    compilations.clear()
    guidance.closed_form(problem_of(-CHANGE, 32.0, e=0.1, body=KEPLER))
    assert compilations == []


def test_transforms_at_zero_eccentricity_with_a_status_for_each_member():
    def outputs(x):
        solution = guidance.closed_form(generic_problem(x, e=0.0), throw=False)
        return solution.plan.total_delta_v + 1e-4 * solution.plan.times.sum(), solution.ok

    function = jax.jit(jax.vmap(jax.value_and_grad(outputs, has_aux=True)))
    steps = np.diag(GENERIC_STEPS)
    (values, ok), gradients = function(np.array([np.zeros(4), *steps, *-steps, [0, 0, 0, -29000]]))
    assert ok.tolist() == [True] * 9 + [False]
    assert_allclose(
        gradients[0], (values[1:5] - values[5:9]) / (2 * np.diag(steps)), rtol=1e-3, atol=1e-15
    )


@pytest.mark.slow
def test_gradients_of_the_schemes_alone():
    def cost(x):
        problem = generic_problem(x)
        plans = (
            guidance.tangential_burns(problem, [0, 1, 4], throw=False),
            guidance.cross_track_burn(problem, throw=False),
        )
        return jnp.sum(jnp.stack([solution.plan.total_delta_v for solution in plans]))

    assert_gradient(cost, np.zeros(4), GENERIC_STEPS, 1e-3)
