import dataclasses
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import cone_program
from jaxrel import Status, guidance, orbits
from jaxrel.maneuvers import Impulses
from tests.support import (
    CASES,
    GENERIC_STEPS,
    assert_gradient,
    assert_outside,
    assert_sendable,
    case_problem,
    expected,
    generic_problem,
)

PROBLEM = case_problem("guidance_windows")


def assert_passes_through(plan, times, states):
    for time, state in zip(np.asarray(times), states, strict=True):
        so_far = guidance.Reconfiguration(PROBLEM.chief, PROBLEM.initial, state, time)
        flown = Impulses(plan.times, plan.delta_vs * (plan.times <= time)[:, None])
        assert np.abs(cone_program.miss(so_far, flown)).max() < 1e-3


@pytest.mark.solves("guidance.intermediate_roe", "guidance.staged")
@pytest.mark.ci
def test_the_staged_plan_follows_the_guidance_layer_at_some_cost():
    stages, solution = guidance.intermediate_roe(PROBLEM), guidance.staged(PROBLEM)
    assert_allclose(stages.times, CASES["guidance_windows"]["jump_times"])
    assert_allclose(stages.roe[-1], PROBLEM.target, atol=1e-6)
    assert_passes_through(solution.plan, stages.times, stages.roe)
    assert_outside(solution.plan, PROBLEM.forbidden)
    optimum = expected("guidance_windows", "optimum_dv")
    assert solution.lower_bound < optimum < solution.plan.total_delta_v < 1.15 * optimum


@pytest.mark.slow
def test_a_stretch_with_no_time_takes_no_jump():
    problem = case_problem("guidance_windows", forbidden=[[0, 1e5], [3e5, 1e9]])
    assert np.asarray(guidance.intermediate_roe(problem).jumps).any(axis=1).tolist() == [
        False,
        True,
        False,
    ]
    assert np.abs(cone_program.miss(problem, guidance.staged(problem).plan)).max() < 1e-3
    shut = case_problem("guidance_windows", forbidden=[[-1, 1e5], [0, 1e9]])
    assert guidance.staged(shut, throw=False).status == Status.too_short


@pytest.mark.solves("guidance.through_waypoints")
@pytest.mark.ci
def test_waypoints_are_met_at_the_least_cost_of_each_leg():
    times, states = (
        [30000.0, 180000.0],
        np.array([[0, -11500, 50, 0, 0, 0], [9, -9000, 0, 0, 50, 90.0]]),
    )
    solution = guidance.through_waypoints(PROBLEM, times, states)
    marks, path = [0, *times, float(PROBLEM.duration)], [PROBLEM.initial, *states, PROBLEM.target]
    assert_passes_through(solution.plan, marks[1:], path[1:])
    assert_outside(solution.plan, PROBLEM.forbidden)
    assert_sendable(solution.plan)
    remembered = jax.jit(lambda plan: plan.scale(1.0))(
        pickle.loads(pickle.dumps(solution.plan))
    ).waypoints
    assert [each.time for each in remembered] == times
    stated = dataclasses.replace(PROBLEM, waypoints=remembered)
    assert np.array_equal(guidance.through_waypoints(stated).plan.delta_vs, solution.plan.delta_vs)
    with pytest.raises(ValueError, match="Give either"):
        guidance.through_waypoints(stated, times, states)
    legs = [
        guidance.Reconfiguration(
            orbits.propagate_mean(PROBLEM.chief, marks[k]),
            *(path[k], path[k + 1], marks[k + 1] - marks[k]),
            forbidden=PROBLEM.forbidden - marks[k],
        )
        for k in range(3)
    ]
    theirs = sum(cone_program.solve(cone_program.program(leg, 512)) for leg in legs)
    assert solution.plan.total_delta_v == pytest.approx(theirs, rel=1e-4)
    with pytest.raises(ValueError, match="`times` must rise"):
        guidance.through_waypoints(PROBLEM, times[::-1], states)


@pytest.mark.slow
def test_gradients():
    def cost(x):
        problem = generic_problem(x, forbidden=[[9000, 14000 + x[3]]])
        via = guidance.through_waypoints(
            problem, [16000 + x[3]], [[x[0], -3000, 0, 0, 100, x[2]]], throw=False
        )
        return via.plan.total_delta_v + guidance.staged(problem, throw=False).plan.total_delta_v

    assert_gradient(cost, np.zeros(4), GENERIC_STEPS, 5e-3)
