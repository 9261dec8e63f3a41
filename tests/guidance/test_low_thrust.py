import re
from datetime import UTC, datetime

import jax
import numpy as np
import pytest

from benchmarks import low_thrust as peer
from jaxrel import SolverError, Status, dispersion, earth, guidance, maneuvers, refine, truth
from tests.support import (
    GENERIC_STEPS,
    assert_gradient,
    elements,
    generic_problem,
    period,
    scipy_ends,
)

EPOCH = datetime(2026, 6, 1, tzinfo=UTC)
THRUSTER = maneuvers.Thruster(3e-3, 100, 200)


def transfer(**options):
    ends = [0, -500, 0, 300, 0, 400], [0, 0, 0, 200, 0, 250]
    return guidance.Reconfiguration(elements(i=40), *ends, 3.5 * period(7000e3), **options)


def firings(plan):
    """Starts, ends and accelerations of the pieces in use."""
    fires = np.asarray(plan.accelerations).any(axis=1)
    return (np.asarray(each)[fires] for each in (plan.starts, plan.end_times, plan.accelerations))


@pytest.mark.solves("guidance.low_thrust")
@pytest.mark.parametrize("index", range(4))
def test_the_bound_and_the_plan_against_a_cone_program(index):
    case = list(peer.random_cases(index + 1, 0, (1.0, 4.0)))[-1]
    found = guidance.low_thrust(*case, max_orbits=4)
    least = peer.solve(peer.program(case, 256))
    assert (1 - 1e-3) * least < found.lower_bound <= least
    assert found.plan.total_delta_v < 1.01 * least
    assert np.abs(peer.miss(case.problem, found.plan)).max() < 0.01
    starts, ends, thrusts = firings(found.plan)
    assert np.linalg.norm(thrusts, axis=1) == pytest.approx(case.acceleration, rel=1e-9)
    assert (starts[1:] >= ends[:-1] - 1e-6).all()
    for opens, closes in case.problem.forbidden:
        assert not ((starts < closes - 1e-6) & (ends > opens + 1e-6)).any()


def test_it_keeps_to_the_axes_and_speeds_up_as_the_mass_falls():
    thruster = maneuvers.Thruster(3e-3, 100, 1.0)
    plan = guidance.low_thrust(transfer(axes="tn"), thruster).plan
    starts, ends, thrusts = firings(plan)
    burned = 3e-3 / 9.80665 * (np.cumsum(ends - starts) - (ends - starts) / 2)
    assert np.linalg.norm(thrusts, axis=1) == pytest.approx(3e-3 / (100 - burned), rel=1e-5)
    assert burned[-1] > 1 and not thrusts[:, 0].any()


def test_nothing_to_do_takes_no_thrust():
    still = guidance.Reconfiguration(elements(), np.zeros(6), np.zeros(6), 2e4)
    assert guidance.low_thrust(still, THRUSTER).plan.total_delta_v == 0


@pytest.mark.slow
def test_a_plan_with_no_thrust_can_be_dispersed():
    still = guidance.Reconfiguration(elements(), np.zeros(6), np.zeros(6), 2e4)
    plan, errors = guidance.low_thrust(still, THRUSTER).plan, dispersion.Errors(magnitude_sigma=0.1)
    assert np.abs(dispersion.monte_carlo(still, plan, errors, samples=4, seed=0).miss).max() < 1e-3


@pytest.mark.ci
def test_a_thruster_that_is_too_weak_is_told_what_would_do():
    with pytest.raises(SolverError, match="no plan reaches") as error:
        guidance.low_thrust(transfer(), 9e-6)
    advice = re.search(r"thrust of (\S+) m/s² would do, or a duration of (\S+) s", str(error.value))
    level, duration = (float(each.replace(",", "")) for each in advice.groups())
    assert level == pytest.approx(peer.least_acceleration(transfer(), 128), rel=0.025)
    assert guidance.low_thrust(transfer(), level).ok
    least = peer.least_time(peer.Case(transfer(), 9e-6), duration, 64)
    assert least < duration < 1.03 * least


@pytest.mark.ci
def test_it_is_refined_to_a_centimetre_at_full_thrust():
    problem = transfer()
    found = guidance.low_thrust(problem, THRUSTER)
    plan = refine.burns(problem, found.plan, thruster=THRUSTER).plan
    assert np.abs(problem.measure(*scipy_ends(problem, plan)) - problem.target).max() < 0.01
    assert np.linalg.norm(list(firings(plan))[2], axis=1) == pytest.approx(3e-5, rel=1e-3)
    assert plan.total_delta_v < 1.01 * found.lower_bound
    assert np.array_equal(plan.arcs, found.plan.arcs)


def test_the_pieces_that_touch_are_numbered_as_one_arc():
    plan = guidance.low_thrust(transfer(), 1.5e-5).plan
    starts, ends, _ = firings(plan)
    same_arc = np.diff(np.asarray(plan.arcs)[: len(starts)]) == 0
    assert same_arc.any() and np.array_equal(same_arc, starts[1:] < ends[:-1] + 1e-6)


@pytest.mark.slow
def test_the_least_time_is_refined_too():
    found = guidance.low_thrust(transfer(), THRUSTER, objective="time")
    least = peer.least_time(peer.Case(transfer(), 3e-5), float(found.duration), 128)
    assert least < found.duration < 1.03 * least
    plan, problem = refine.burns(found.problem, found.plan, thruster=THRUSTER).plan, found.problem
    assert np.abs(problem.measure(*scipy_ends(problem, plan)) - problem.target).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("constraints", [[], [refine.Waypoint(9000, position=[0, -300, 0])]])
def test_no_thrust_falls_in_eclipse_under_the_real_earth(constraints):
    problem, forces = transfer(), earth.forces(EPOCH, degree=8)
    thruster = maneuvers.Thruster(3e-2 if constraints else 3e-3, 100, 200)

    def fires_in_shadow(plan):
        times = np.linspace(*list(firings(plan))[:2], 5).ravel()
        positions = truth.propagate(*problem.initial_states(), times, plan=plan).deputies[:, :3]
        # The Sun on that day, from the Astronomical Almanac's formulae of low precision.
        longitude, tilt = np.radians([70.5, 23.44])
        sun = np.array(
            [np.cos(longitude), *(np.sin(longitude) * np.array([np.cos(tilt), np.sin(tilt)]))]
        )
        off_axis = np.linalg.norm(np.cross(positions, sun[None]), axis=1)
        return ((positions @ sun < 0) & (off_axis < 6378e3)).any()

    assert fires_in_shadow(guidance.low_thrust(problem, 1.5e-5).plan)
    plan = guidance.low_thrust(problem, thruster, eclipse=EPOCH).plan
    refined = refine.burns(problem, plan, forces, thruster=thruster, constraints=constraints)
    assert np.array_equal(refined.plan.forbidden, plan.forbidden)
    assert not fires_in_shadow(refined.plan) and np.abs(refined.miss).max() < 0.01


@pytest.mark.slow
def test_the_pieces_of_an_arc_share_their_errors():
    problem = transfer()
    plan = guidance.low_thrust(problem, 1.5e-5).plan
    starts, ends, _ = firings(plan)
    arcs = np.cumsum(np.append(0, starts[1:] > ends[:-1] + 1e-3))
    sizes = 1.5e-5 * np.bincount(arcs, ends - starts)
    errors = dispersion.Errors(magnitude_sigma=0.01)
    flown = dispersion.monte_carlo(problem, plan, errors, samples=4000, seed=0)
    assert len(starts) > 2 * len(sizes)
    assert flown.total_delta_v.std() == pytest.approx(0.01 * np.linalg.norm(sizes), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["delta_v", "time"])
def test_the_gradient_in_the_problem_and_the_thrust(objective):
    def cost(x):
        options = {"objective": objective, "max_orbits": 4}
        found = guidance.low_thrust(generic_problem(x[:4]), 4e-5 + x[4], **options)
        return found.plan.total_delta_v if objective == "delta_v" else found.duration

    steps = [*(10 * np.array(GENERIC_STEPS)), 2e-6]
    assert_gradient(jax.jit(cost), np.zeros(5), steps, 0.1)


def test_limits_are_checked():
    few = transfer(limits=guidance.BurnLimits(max_burns=1))
    assert guidance.low_thrust(few, THRUSTER, throw=False).status == Status.arcs_over_limits


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"thruster": 0.0}, "`thruster`"),
        ({"objective": "fuel"}, "`objective` must be"),
        ({"eclipse": True}, "`eclipse` must be the date"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        guidance.low_thrust(transfer(), **{"thruster": THRUSTER} | options)
