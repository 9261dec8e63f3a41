import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

from benchmarks import cone_program
from jaxrel import SolverError, Status, guidance
from tests.support import KEPLER, assert_gradient, elements


def fleet(starts, **options):
    """With no normal thrust and no J2, a craft can reach only the targets in its own plane."""
    options = {"body": KEPLER, "axes": "rt"} | options
    return [
        guidance.Reconfiguration(elements(), start, start, 11_000, **options) for start in starts
    ]


def scattered(seed, count, planes=0.0):
    roe = np.random.default_rng(seed).normal(size=(count, 6)) * [10, 900, 200, 200, 0, 0]
    roe[:, 4] = planes
    return roe


@pytest.mark.solves("guidance.assign")
def test_no_other_assignment_is_cheaper_by_a_cone_program():
    starts, targets = scattered(0, 3), scattered(1, 4)
    found = guidance.assign(fleet(starts), targets)
    costs = np.zeros((3, 4))
    for i, j in np.ndindex(3, 4):
        pair = guidance.Reconfiguration(
            elements(), starts[i], targets[j], 11_000, KEPLER, axes="rt"
        )
        costs[i, j] = cone_program.solve(cone_program.program(pair, 100))
    assert_allclose(found.costs, costs, rtol=2e-3)
    cheapest = min(
        itertools.permutations(range(4), 3), key=lambda each: costs[range(3), each].sum()
    )
    assert found.choice.tolist() == list(cheapest)
    for k, problem in enumerate(found.problems):
        assert (problem.target == targets[cheapest[k]]).all()
        plan = jax.tree.map(lambda leaf, k=k: leaf[k], found.plan)
        assert np.abs(cone_program.miss(problem, plan)).max() < 1e-3


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.permutations([0.0, 0.0, 100.0, 100.0]))
def test_pairs_with_no_plan_are_passed_over_as_scipy_does(seed, planes):
    own = np.array([0.0, 0.0, 100.0])
    found = guidance.assign(fleet(scattered(seed, 3, own)), scattered(seed + 1, 4, planes))
    assert (np.isinf(found.costs) == (own[:, None] != np.array(planes)[None])).all()
    least = np.asarray(found.costs)[linear_sum_assignment(found.costs)].sum()
    assert found.plan.total_delta_v.sum() == pytest.approx(least, rel=1e-12)


@pytest.mark.slow
def test_a_target_given_as_a_state_goes_to_its_craft_as_that_state():
    here, there = [0, -500, 0, 0, 0, 0], [0, 500, 0, 0, 0, 0]
    problems = [
        guidance.Reconfiguration.from_rtn(elements(), here, there, 11_000, KEPLER, axes="rt"),
        guidance.Reconfiguration(elements(), there, here, 11_000, KEPLER, axes="rt"),
    ]
    first, second = guidance.assign(problems).problems
    assert first.target_rtn is None and first.target.tolist() == here
    assert second.target_rtn.tolist() == there


def test_too_few_targets_within_reach_is_a_failure_that_keeps_the_costs():
    problems, targets = fleet(scattered(0, 3)), scattered(1, 4, [0, 0, 100, 100])
    found = guidance.assign(problems, targets, throw=False)
    assert found.status == Status.unreachable and np.isnan(found.plan.delta_vs).all()
    assert np.isfinite(found.costs[:, :2]).all()
    with pytest.raises(SolverError, match="No plan reaches"):
        guidance.assign(problems, targets)


@pytest.mark.slow
def test_its_gradient_under_jit_and_vmap_beside_pairs_with_no_plan():
    @jax.jit
    def cost(x):
        starts = jnp.asarray(scattered(0, 3)).at[0, 2].add(x[0])
        targets = jnp.asarray(scattered(1, 4, [0, 0, 0, 100])).at[1, 3].add(x[1])
        found = guidance.assign(fleet(starts), targets, throw=False)
        return found.plan.total_delta_v.sum()

    assert_gradient(cost, np.zeros(2), [1.0, 1.0], 2e-3)


@pytest.mark.slow
def test_problems_with_another_duration_get_a_status_under_jit():
    first = fleet(scattered(0, 1))
    later = guidance.Reconfiguration(elements(), np.zeros(6), np.zeros(6), 12e3, KEPLER, axes="rt")
    assign = jax.jit(lambda problems: guidance.assign(problems, max_orbits=4, throw=False))
    found = assign([*first, later])
    assert found.status == Status.unlike_problems and np.isnan(found.plan.delta_vs).all()


def test_bad_input():
    problems = fleet(scattered(0, 3))
    later = guidance.Reconfiguration(elements(), np.zeros(6), np.zeros(6), 9e3, KEPLER, axes="rt")
    for arguments, message in [
        ((problems[0],), "must be a list|parameter 'problems'"),
        ((problems, scattered(1, 2)), "at least one for each of the 3"),
        (([*problems, later],), r"one `duration`.*index \[3\]"),
        (([*problems, *fleet(scattered(0, 1), axes="t")],), "only in their numbers"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            guidance.assign(*arguments)
