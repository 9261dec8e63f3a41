import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.approach import least_delta_v, v_bar
from jaxrel import Status, dispersion, guidance, maneuvers, refine, safety, truth
from jaxrel.maneuvers import Impulses
from tests.dispersion.test_table import real_earth
from tests.refine.test_safe import CHEAPEST, ERRORS, ORBIT, PROBLEM, ZONE
from tests.support import (
    assert_gradient,
    assert_outside,
    assert_sendable,
    assert_slope,
    axes,
    elements,
    flown_miss,
    scipy_flight,
    used,
)

NO_BURNS = Impulses(np.zeros(6), np.zeros((6, 3)))


def scipy_positions(problem, plan, times):
    """In the chief's frame."""
    if isinstance(plan, Impulses):
        firing = {"impulses": list(zip(*used(plan), strict=True))}
    else:
        burns = zip(
            *map(np.asarray, (plan.starts, plan.durations, plan.accelerations)), strict=True
        )
        firing = {"burns": [burn for burn in burns if burn[2].any()]}
    chief, deputy = problem.initial_states()
    chiefs, deputies = scipy_flight(chief, times), scipy_flight(deputy, times, **firing)
    return np.array([(d - c)[:3] @ axes(c) for c, d in zip(chiefs, deputies, strict=True)])


def assert_approach_is_kept(problem, plan, constraints):
    *stops, cone = constraints
    times = np.linspace(0, problem.duration, 500)
    times = np.union1d(times, [*np.asarray(plan.start_times), *(w.time for w in stops[::2])])
    positions = scipy_positions(problem, plan, times)
    for waypoint, hold in zip(stops[::2], stops[1::2], strict=True):
        assert np.linalg.norm(positions[times == waypoint.time] - waypoint.position[None]) < 0.01
        held = positions[(times >= hold.start) & (times <= hold.start + hold.duration)]
        assert np.linalg.norm(held - hold.position[None], axis=1).max() <= hold.radius
    off_axis = np.arccos(-positions[:, 1] / np.linalg.norm(positions, axis=1))
    assert off_axis.max() <= cone.half_angle
    assert np.linalg.norm(positions[-1] - [0, -30, 0]) < 0.02
    return off_axis.max()


@pytest.mark.ci
@pytest.mark.parametrize("pace", [1.0, pytest.param(0.7, marks=pytest.mark.slow)])
def test_a_v_bar_approach_keeps_its_holds_and_cone_at_nearly_the_least_cost(pace):
    problem, constraints = v_bar(pace)
    refined = refine.impulses(problem, NO_BURNS, constraints=constraints)
    widest = assert_approach_is_kept(problem, refined.plan, constraints)
    assert np.degrees(widest) > 14.9 and (refined.margins >= 0).all()
    assert_sendable(refined.plan)
    # Clarabel's optimum, which the next test finds again.
    assert refined.plan.total_delta_v == pytest.approx({1.0: 0.6108, 0.7: 1.3697}[pace], rel=0.03)


@pytest.mark.slow
def test_the_cone_programs_optimum():
    problem, constraints = v_bar()
    assert least_delta_v(float(problem.duration), constraints) == pytest.approx(0.6108, abs=1e-4)


@pytest.mark.slow
def test_a_constraint_that_cannot_be_kept_is_named():
    problem, constraints = v_bar()
    constraints[3] = refine.Hold(constraints[3].start, 600, [0, -90, 0], 2.0)
    refined = refine.impulses(problem, NO_BURNS, constraints=constraints, throw=False)
    assert refined.status == Status.constraint_broken and refined.worst in (2, 3)
    assert f"`constraints[{refined.worst}]`" in refined.message
    assert refined.margins[2] + refined.margins[3] < -7.9


@pytest.mark.slow
@pytest.mark.parametrize("level", [1e-2, 5e-4])
def test_finite_burns_keep_the_approach(level):
    problem, constraints = v_bar()
    thruster = maneuvers.Thruster(100 * level, 100, 200)
    plan = guidance.low_thrust(problem, thruster).plan
    refined = refine.burns(problem, plan, thruster=thruster, constraints=constraints)
    assert_approach_is_kept(problem, refined.plan, constraints)
    sizes = np.linalg.norm(refined.plan.accelerations, axis=1)
    assert sizes[sizes > 0] == pytest.approx(level, rel=1e-3)
    assert 0.6 < refined.plan.total_delta_v < (0.63 if level > 1e-3 else 0.8)


@pytest.mark.slow
def test_the_approach_under_the_real_earth():
    (problem, constraints), forces = v_bar(), real_earth()
    plan = refine.impulses(problem, NO_BURNS, forces, constraints=constraints).plan
    times = [constraints[0].time, constraints[2].time, *np.linspace(0, problem.duration, 999)]
    flight = truth.propagate(*problem.initial_states(), np.array(times), forces, plan=plan)
    assert np.abs(flight.rtn[:2, :3] - np.array([[0, -500, 0], [0, -100, 0]])).max() < 0.01
    assert constraints[-1].margin(flight.rtn[:, :3]).min() >= 0


@pytest.mark.slow
def test_windows_limits_and_axes_hold_beside_a_zone():
    window, limits = [0.4 * ORBIT, 0.9 * ORBIT], guidance.BurnLimits(0.03, 300, 8, 0.005)
    ends = PROBLEM.initial, PROBLEM.target, PROBLEM.duration
    problem = guidance.Reconfiguration(
        elements(), *ends, forbidden=[window], axes="tn", limits=limits
    )
    plan = refine.impulses(problem, CHEAPEST, constraints=ZONE).plan
    positions = scipy_positions(problem, plan, np.linspace(0, problem.duration, 300))
    assert 1 <= np.linalg.norm(positions / ZONE.size[None], axis=1).min() < 1.05
    assert np.abs(flown_miss(problem, plan)).max() < 0.01 and not plan.delta_vs[:, 0].any()
    assert np.linalg.norm(plan.delta_vs, axis=1).max() <= 0.03 and len(used(plan)[0]) <= 8
    assert_sendable(plan, 0.005, 300)
    assert_outside(plan, [window])


@pytest.mark.slow
def test_passive_safety_holds_whichever_burn_fails():
    passive = refine.PassiveSafety(ZONE, coast=ORBIT / 2)
    plan = refine.impulses(PROBLEM, CHEAPEST, constraints=[passive]).plan
    times, delta_vs = used(plan)
    for k in range(len(times)):
        for fires in (np.arange(len(times)) != k, np.arange(len(times)) < k):
            failed = Impulses(times, delta_vs * fires[:, None])
            positions = scipy_positions(PROBLEM, failed, np.linspace(0, 2.5 * ORBIT, 100))
            assert np.linalg.norm(positions / ZONE.size[None], axis=1).min() >= 1


@pytest.mark.slow
def test_the_users_own_limit_on_speed_holds_just_after_each_burn_too():
    slow = refine.PathConstraint(lambda t, rtn: 0.15 - jnp.linalg.norm(rtn[3:]))
    plan = refine.impulses(PROBLEM, CHEAPEST, constraints=slow).plan
    times = np.append(np.linspace(0, PROBLEM.duration, 2000), plan.times)

    def fastest(plan):
        flight = truth.propagate(*PROBLEM.initial_states(), times, plan=plan)
        return np.linalg.norm(flight.rtn[:, 3:], axis=1).max()

    assert 0.149 < fastest(plan) <= 0.15 < 0.2 < fastest(CHEAPEST)


# The cheapest plan for `PROBLEM` passes through the chief. This one goes round it.
DETOUR = refine.Waypoint(ORBIT, roe=[0, 0, 0, 250, 0, 0])


def assert_takes_the_detour(plan):
    times = np.linspace(0, PROBLEM.duration, 201)
    positions = scipy_positions(PROBLEM, plan, times)
    chief = scipy_flight(PROBLEM.initial_states()[0], [ORBIT])[0]
    deputy = scipy_flight(PROBLEM.initial_states()[1], [ORBIT], list(zip(*used(plan), strict=True)))
    assert np.abs(PROBLEM.measure(chief, deputy[0]) - DETOUR.roe).max() < 0.01
    assert np.linalg.norm(positions, axis=1).min() == pytest.approx(250, abs=1)
    assert np.array_equal(plan.waypoints[0].roe, DETOUR.roe)


def via_detour(problem):
    return guidance.through_waypoints(problem, [ORBIT], [DETOUR.roe], max_orbits=2, throw=False)


@pytest.mark.ci
def test_waypoints_that_came_through_jit_are_kept_and_the_cost_has_a_gradient_in_them():
    plan = jax.jit(lambda plan: plan)(via_detour(PROBLEM).plan)
    assert_takes_the_detour(refine.impulses(PROBLEM, plan, spare=0).plan)

    def cost(x):
        stop = refine.Waypoint(ORBIT, roe=x[0] * DETOUR.roe)
        problem = dataclasses.replace(PROBLEM, waypoints=[stop])
        return refine.impulses(problem, plan, spare=0).plan.total_delta_v

    assert_slope(cost, [1.0], [0.05], 0.05)


@pytest.mark.slow
def test_a_plan_is_made_and_refined_through_waypoints_under_jit_and_vmap():
    def refined(problem):
        return refine.impulses(problem, via_detour(problem).plan, panels=8, throw=False)

    both = jax.jit(jax.vmap(refined))(jax.tree.map(lambda leaf: np.stack([leaf] * 2), PROBLEM))
    assert both.ok.all()
    assert_takes_the_detour(jax.tree.map(lambda leaf: leaf[1], both.plan))


@pytest.mark.slow
def test_finite_burns_keep_the_waypoints_of_their_impulses():
    burns = guidance.finite_burns(PROBLEM, via_detour(PROBLEM).plan, 1e-2).plan
    flight = truth.propagate(
        *PROBLEM.initial_states(), [ORBIT], plan=refine.burns(PROBLEM, burns).plan
    )
    assert np.abs(PROBLEM.measure(flight.chief[0], flight.deputies[0]) - DETOUR.roe).max() < 0.01


BURNS = maneuvers.Burns([0], [10], [[0, 1e-3, 0]])
TAKE_A_PLAN = {
    "improve": guidance.improve,
    "arcs": lambda p, plan: refine.arcs(p, dataclasses.replace(BURNS, waypoints=plan.waypoints)),
    "formation": lambda p, plan: refine.formation([p, p], [plan, CHEAPEST], 10),
    "replanning": lambda p, plan: refine.replanning(p, dispersion.Replanning(plan), ERRORS, sum),
}


@pytest.mark.parametrize("call", TAKE_A_PLAN.values(), ids=TAKE_A_PLAN)
def test_what_cannot_keep_waypoints_refuses_them(call):
    with pytest.raises(ValueError, match="drop the waypoints of the problem"):
        call(dataclasses.replace(PROBLEM, waypoints=[DETOUR]), CHEAPEST)
    with pytest.raises(ValueError, match="drop the waypoints of the plan"):
        call(PROBLEM, dataclasses.replace(CHEAPEST, waypoints=[DETOUR]))


@pytest.mark.parametrize(
    "planner",
    [
        *(guidance.optimal, guidance.closed_form, guidance.two_impulse, guidance.staged),
        lambda problem: guidance.low_thrust(problem, 1e-4),
        lambda problem: guidance.on_off(problem, 1e-4),
        lambda problem: guidance.assign([problem]),
    ],
)
def test_a_planner_that_aims_at_the_target_alone_refuses_waypoints(planner):
    with pytest.raises(ValueError, match="drop the waypoints of the problem"):
        planner(dataclasses.replace(PROBLEM, waypoints=[DETOUR]))


@pytest.mark.slow
def test_the_cost_has_a_gradient_in_the_waypoint_the_cone_and_the_target():
    def cost(x):
        target = jnp.array([0, -100 + x[2], 0, 0, 0, 0])
        problem = guidance.Reconfiguration(elements(), [0, -900, 0, 0, 0, 0], target, 1.7 * ORBIT)
        stop = refine.Waypoint(0.7 * ORBIT + x[3], position=jnp.array([0, -400 + x[0], 0]))
        constraints = [stop, safety.Cone([0, -1, 0], 0.2 + x[1])]
        refined = refine.impulses(problem, NO_BURNS, constraints=constraints, panels=6, spare=4)
        return refined.plan.total_delta_v

    assert_gradient(jax.jit(cost), np.zeros(4), [20, 0.005, 20, 50], 0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: refine.Waypoint(10), "takes a `position`"),
        (lambda: refine.Waypoint(10, position=[1, 2, 3], roe=np.ones(6)), "or else `roe`"),
        (lambda: refine.Waypoint(-1, position=[1, 2, 3]), "must not be negative"),
        (lambda: refine.Waypoint(1e6, position=[1, 2, 3]), r"`constraints\[0\]` comes after"),
        (lambda: refine.Hold(0, 10, [0, 0, 0], 0), "`radius`"),
        (lambda: refine.PathConstraint(lambda t, rtn: rtn), "one real number"),
        (lambda: refine.PathConstraint(lambda t, rtn: t, start=5, end=4), "`end` must not"),
        (lambda: "cone", r"`constraints\[0\]` must be|parameter 'constraints'"),
    ],
)
def test_bad_constraints(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        refine.impulses(PROBLEM, CHEAPEST, constraints=[make()])
