"""Burns that can be sent: each limit alone, a least size, no dust, and a second between any two."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import cone_program
from jaxrel import Status, guidance
from jaxrel.guidance import BurnLimits
from tests.support import (
    GENERIC_STEPS,
    KEPLER,
    assert_outside,
    assert_sendable,
    case_problem,
    elements,
    expected,
    generic_problem,
    period,
    used,
)

WINDOW = [[9000.0, 11000.0]]


def scattered(seed, limits=None, scale=1.0):
    random = np.random.default_rng(seed)
    e = random.choice([0.0, 0.3])
    target = scale * random.normal(size=6) * [30, 3000, 200, 200, 200, 200]
    chief = elements(7000 / (1 - e), e, mean=random.uniform(0, 360))
    return guidance.Reconfiguration(
        chief, np.zeros(6), target, 25_000, forbidden=WINDOW, limits=limits
    )


def plan(problem):
    return guidance.optimal(problem, max_orbits=8, throw=False)


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_a_least_size_of_a_twentieth_of_the_cost_costs_little(seed):
    free = plan(scattered(seed)).plan.total_delta_v
    problem = scattered(seed, BurnLimits(min_delta_v=free / 20))
    found = plan(problem).plan
    assert_sendable(found, free / 20)
    assert_outside(found, WINDOW)
    assert np.abs(cone_program.miss(problem, found)).max() < 1e-3
    assert found.total_delta_v < 1.02 * free


def test_a_change_smaller_than_the_least_burn_takes_two_that_partly_cancel():
    problem = scattered(0, BurnLimits(min_delta_v=0.01), scale=0.005)
    found = plan(problem)
    assert found.lower_bound < 0.01 and np.asarray(found.plan.delta_vs).any(axis=1).sum() == 2
    assert_sendable(found.plan, 0.01)
    assert np.abs(cone_program.miss(problem, found.plan)).max() < 1e-3
    assert plan(scattered(0, BurnLimits(min_delta_v=0.01), scale=0.0)).plan.total_delta_v == 0


@pytest.mark.xfail(reason="The search can stop 0.25 % above two burns of the least size.")
def test_those_two_are_of_the_least_size():
    found = plan(scattered(0, BurnLimits(min_delta_v=0.01), scale=0.005))
    assert found.plan.total_delta_v == pytest.approx(0.02, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "limits",
    [
        {"max_delta_v": 0.01},
        {"min_spacing": 3000},
        {"max_burns": 3},
        {"max_delta_v": 0.022, "min_spacing": 1500, "max_burns": 6, "min_delta_v": 0.004},
    ],
)
def test_each_limit_alone_and_all_together(limits):
    problem = case_problem("test1", limits=BurnLimits(**limits))
    found = guidance.optimal(problem).plan
    assert_sendable(found, limits.get("min_delta_v", 0), limits.get("min_spacing", 1))
    sizes = np.linalg.norm(used(found)[1], axis=1)
    assert sizes.max() <= limits.get("max_delta_v", 1) * (1 + 1e-9)
    assert len(sizes) <= limits.get("max_burns", 24)
    assert np.abs(cone_program.miss(problem, found)).max() < 1e-3
    assert found.total_delta_v < 1.02 * expected("test1", "optimum_dv")


@pytest.mark.slow
def test_the_planners_built_on_it_keep_the_least_size_and_the_others_check_it():
    problem = scattered(3, BurnLimits(min_delta_v=0.05))
    start = plan(scattered(3)).plan
    assert np.linalg.norm(used(start)[1], axis=1).min() < 0.05
    for found in (
        guidance.improve(problem, start),
        guidance.staged(problem),
        guidance.through_waypoints(problem, [14_000], [problem.target / 2]),
    ):
        assert_sendable(found.plan, 0.05)
        assert np.abs(cone_program.miss(problem, found.plan)).max() < 1e-3
    box = [10, 200, 30, 30, 30, 30]
    shape = [0, 0, 0, 300, 200, 400]
    kept = guidance.Reconfiguration(
        elements(), shape, shape, 2e5, limits=BurnLimits(min_delta_v=0.01)
    )
    assert_sendable(guidance.keep_formation(kept, box, cycles=10).plan, 0.01)
    large = scattered(3, BurnLimits(min_delta_v=5.0))
    assert guidance.closed_form(large, throw=False).status == Status.over_limits


@pytest.mark.slow
def test_the_derivative_keeps_the_plan_on_target_and_the_least_burn_at_its_size():
    """Finite differences would not do: a nearby problem may end at another local optimum."""
    limits, step = BurnLimits(min_delta_v=0.06), np.array(GENERIC_STEPS)
    found, change = jax.jvp(
        jax.jit(lambda x: plan(generic_problem(x, limits=limits)).plan), (np.zeros(4),), (step,)
    )
    moved = jax.tree.map(np.add, found, change)
    misses = [
        np.abs(cone_program.miss(generic_problem(step), each)).max() for each in (found, moved)
    ]
    assert misses[1] < 0.01 * misses[0]
    before, after = (np.linalg.norm(used(each)[1], axis=1).min() for each in (found, moved))
    assert before == pytest.approx(0.06, rel=0.01) and after == pytest.approx(before, rel=1e-4)


def test_the_closed_form_returns_no_rounding_error_and_joins_burns_that_coincide():
    chief = elements(7000, 0, 98, 0, 0, 0)
    shift = [0, -2000, 0, 0, 100, 0]
    problem = guidance.Reconfiguration(chief, np.zeros(6), shift, 3 * period(7e6), KEPLER)
    found = guidance.closed_form(problem, max_orbits=8).plan
    times, delta_vs = used(found)
    assert len(times) == 2 and times[0] == 0 and delta_vs[0, 1:].all()
    assert np.abs(cone_program.miss(problem, found)).max() < 1e-6
