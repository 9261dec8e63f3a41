import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from jaxrel import Status, dispersion, guidance, refine, truth
from jaxrel.maneuvers import Impulses
from tests.support import (
    J2,
    KEPLER,
    assert_outside,
    assert_slope,
    axes,
    case_problem,
    elements,
    expected,
    flown_miss,
    generic_problem,
    scipy_flight,
    used,
)


def closed_form(problem):
    return guidance.closed_form(problem, max_orbits=32).plan


def optimal(problem):
    return guidance.optimal(problem, max_orbits=32).plan


def assert_on_target(problem, plan):
    """As flown by scipy, and then in the same place as jaxrel's flight."""
    (chief, deputy), end = problem.initial_states(), [float(problem.duration)]
    forces = {"j2": float(problem.body.j2)}
    burns = list(zip(*used(plan), strict=True))
    theirs = scipy_flight(chief, end, **forces)[0], scipy_flight(deputy, end, burns, **forces)[0]
    assert np.abs(problem.measure(*theirs) - problem.target).max() < 0.01
    ours = truth.propagate(chief, deputy, end, truth.Forces(problem.body), plan=plan)
    assert np.linalg.norm((ours.deputies[0] - ours.chief[0] - theirs[1] + theirs[0])[:3]) < 5e-3
    assert np.all((plan.times >= 0) & (plan.times <= problem.duration))


@pytest.mark.solves("truth.propagate", "guidance.closed_form", "refine.impulses")
@pytest.mark.parametrize("name", ["test1", "test2", "test4"])
def test_the_closed_form_refines_to_a_centimetre_near_the_optimum(name):
    problem = case_problem(name)
    start = closed_form(problem)
    refined = refine.impulses(problem, start)
    assert_on_target(problem, refined.plan)
    assert refined.plan.total_delta_v < 1.01 * expected(name, "optimum_dv")
    assert_allclose(refined.miss, flown_miss(problem, refined.plan), atol=1e-3)

    history = refined.history
    assert history.miss[0] == pytest.approx(np.abs(flown_miss(problem, start)).max(), abs=1e-3)
    assert history.total_delta_v[0] == pytest.approx(float(start.total_delta_v))
    assert history.total_delta_v[-1] == pytest.approx(float(refined.plan.total_delta_v), rel=1e-14)
    assert history.total_delta_v[-1] < history.total_delta_v[1]


@pytest.mark.slow
def test_slsqp_from_elsewhere_comes_to_the_same_cost():
    problem = generic_problem()
    refined = refine.impulses(problem, closed_form(problem)).plan
    scale = np.array([[0.1, 0.1, 0.1, 1000]])

    def plan_of(z):
        variables = z.reshape(4, 4) * scale
        return Impulses(variables[:, 3], variables[:, :3])

    answer = np.column_stack([refined.delta_vs, refined.times]) / scale
    start = (answer + np.random.default_rng(0).uniform(-0.2, 0.2, (4, 4))).ravel()
    assert np.abs(flown_miss(problem, plan_of(start))).max() > 100
    rows = np.array([1e-2, 1e-3, 1e-2, 1e-2, 1e-2, 1e-2])
    found = minimize(
        lambda z: float(plan_of(z).total_delta_v),
        start,
        method="SLSQP",
        bounds=([(None, None)] * 3 + [(0, 30)]) * 4,
        constraints={"type": "eq", "fun": lambda z: rows * flown_miss(problem, plan_of(z))},
        options={"eps": 1e-4, "maxiter": 200, "ftol": 1e-9},
    )
    assert np.abs(flown_miss(problem, plan_of(found.x))).max() < 0.05
    assert refined.total_delta_v == pytest.approx(found.fun, rel=2e-4)


def test_from_no_plan_at_all():
    problem = generic_problem()
    assert_on_target(
        problem, refine.impulses(problem, Impulses(np.zeros(4), np.zeros((4, 3)))).plan
    )


@pytest.mark.ci
def test_the_cost_has_a_gradient_in_the_ends_and_the_duration():
    start = closed_form(generic_problem(e=0.0))

    def cost(x):
        return refine.impulses(generic_problem(x, e=0.0), start).plan.total_delta_v

    assert_slope(cost, np.zeros(4), [2.0, 3.0, 3.0, 100.0], 0.01)


@pytest.mark.ci
@pytest.mark.parametrize("flown_in_air", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_rtn_target_is_met_under_other_forces_than_the_problems(flown_in_air):
    in_air = truth.Forces(
        drag=truth.Drag(truth.ExponentialAtmosphere(8e-11, 370e3, 55e3), 0.05, 0.05)
    )
    stated, forces, air = (
        (None, in_air, (4e-12, 370e3, 55e3)) if flown_in_air else (in_air, None, None)
    )
    start, end = [0, -2000, 0, 0, 0, 0], [300, -500, 400, 0, 0, 0]
    problem = guidance.Reconfiguration.from_rtn(elements(6750), start, end, 30_000, forces=stated)
    plan = refine.impulses(problem, closed_form(problem), forces).plan

    chief, deputy = problem.initial_states()
    chief = scipy_flight(chief, [30_000], drag=air)[0]
    deputy = scipy_flight(deputy, [30_000], list(zip(*used(plan), strict=True)), drag=air)[0]
    assert_allclose((deputy - chief)[:3] @ axes(chief), end[:3], rtol=0, atol=0.03)
    assert np.abs(problem.miss(chief, deputy)).max() < 0.01
    # Drag moves the chief so far that the planners' target is another state.
    assert np.abs(problem.measure(chief, deputy) - problem.target).max() > 10
    errors = dispersion.Errors(magnitude_sigma=1e-9)
    flown = dispersion.monte_carlo(problem, plan, errors, samples=2, seed=0, forces=forces)
    assert np.abs(flown.miss).max() < 0.01


def test_no_change_stays_free():
    problem = guidance.Reconfiguration(elements(), np.zeros(6), np.zeros(6), 2e4)
    assert refine.impulses(problem, closed_form(problem)).plan.total_delta_v < 1e-6


def test_burns_given_outside_the_time_are_brought_inside():
    problem = case_problem("test1")
    start = closed_form(problem)
    moved = Impulses(np.asarray(start.times) + np.array([-2000, 0, 0, 3e4]), start.delta_vs)
    assert_on_target(problem, refine.impulses(problem, moved).plan)


@pytest.mark.parametrize("name", ["test5", "test7", "guidance_windows", "bound_too_low"])
@pytest.mark.slow
def test_optimal_plans_on_eccentric_orbits_and_between_windows(name):
    problem = case_problem(name)
    refined = refine.impulses(problem, optimal(problem)).plan
    assert_on_target(problem, refined)
    assert_outside(refined, problem.forbidden)
    assert refined.total_delta_v < 1.01 * expected(name, "optimum_dv")


@pytest.mark.slow
def test_axes_and_limits_are_kept():
    problem = case_problem("test1", axes="tn", limits=guidance.BurnLimits(0.022, 1500, 6))
    refined = refine.impulses(problem, optimal(problem)).plan
    assert_on_target(problem, refined)
    times, delta_vs = used(refined)
    assert not delta_vs[:, 0].any() and np.diff(times).min() >= 1500 * (1 - 1e-9)
    assert 0.0219 < np.linalg.norm(delta_vs, axis=1).max() <= 0.022 * (1 + 1e-9)


@pytest.mark.slow
def test_under_limits_unused_slots_come_into_use_at_a_distance():
    problem = case_problem("test6", limits=guidance.BurnLimits(0.1, 2000, 5))
    refined = refine.impulses(problem, Impulses([], [])).plan
    assert_on_target(problem, refined)
    times = used(refined)[0]
    assert len(times) <= 5 and np.diff(times).min() >= 2000 * (1 - 1e-9)


@pytest.mark.slow
def test_tangential_thrust_alone_meets_an_in_plane_target():
    problem = case_problem("test1", axes="t", in_plane=True)
    refined = refine.impulses(problem, optimal(problem))
    assert not np.asarray(refined.plan.delta_vs)[:, [0, 2]].any()
    assert_allclose(flown_miss(problem, refined.plan), [0, 0, 0, 0, 0, -0.244], atol=0.01)


def test_no_allowed_time():
    problem = case_problem("test1", forbidden=[[-1, 1e9]])
    refined = refine.impulses(problem, closed_form(case_problem("test1")), throw=False)
    assert refined.status == Status.too_short


def test_a_target_out_of_reach_gets_a_status_and_its_true_miss():
    problem = case_problem("test4", axes="t")
    start = Impulses([0, 3000, 9000, 2e4], np.zeros((4, 3)))
    refined = refine.impulses(problem, start, throw=False)
    assert refined.status == Status.unreachable
    assert refined.miss[4] == pytest.approx(-390, abs=0.1)
    with pytest.raises(RuntimeError, match="No plan reaches"):
        refine.impulses(problem, start)


def test_a_plan_that_cannot_be_flown_is_nan():
    dive = Impulses([0, 1, 2, 3], np.tile([0, -200.0, 0], (4, 1)))
    refined = refine.impulses(case_problem("test1"), dive, throw=False)
    assert refined.status == Status.hit_surface
    assert np.isnan(refined.miss).all()


def test_another_body_is_an_error():
    problem = case_problem("test1")
    with pytest.raises(ValueError, match="different bodies"):
        refine.impulses(problem, closed_form(problem), truth.Forces(KEPLER))


def test_other_numbers_compile_nothing(compilations):
    start = closed_form(case_problem("test1"))
    refine.impulses(case_problem("test1"), start)
    compilations.clear()
    refine.impulses(case_problem("test3"), start, tolerance=0.002)
    assert compilations == []


@pytest.mark.slow
def test_under_vmap_and_grad_with_drag():
    start = closed_form(generic_problem(e=0.0))

    def cost(x):
        drag = truth.Drag(truth.ExponentialAtmosphere(1e-12, 620e3, 70e3), 0.01, 0.05 + x[4])
        refined = refine.impulses(
            generic_problem(x, e=0.0), start, truth.Forces(drag=drag), throw=False
        )
        return refined.plan.total_delta_v, (refined.ok, refined.plan)

    steps = np.diag([2.0, 3.0, 3.0, 100.0, 0.01])
    points = np.array([np.zeros(5), *steps, *-steps])
    (costs, (ok, plans)), gradients = jax.vmap(jax.value_and_grad(cost, has_aux=True))(points)
    assert ok.all()
    changes = (costs[1:6] - costs[6:]) / 2
    assert_allclose(gradients[0] * np.diag(steps), changes, atol=0.01 * np.abs(changes).max())

    problem, burns = (
        generic_problem(e=0.0),
        list(zip(np.asarray(plans.times[0]), plans.delta_vs[0], strict=True)),
    )
    chief, deputy = problem.initial_states()
    chief = scipy_flight(chief, [30000], j2=J2, drag=(1e-14, 620e3, 70e3))[0]
    deputy = scipy_flight(deputy, [30000], burns, j2=J2, drag=(5e-14, 620e3, 70e3))[0]
    assert np.abs(problem.measure(chief, deputy) - problem.target).max() < 0.01


def test_the_options_of_the_integration_are_passed_on():
    problem = case_problem("test1")
    flight = problem, closed_form(problem)
    options = {"solver": truth.Stormer(), "throw": False}
    assert refine.impulses(*flight, max_steps=5, **options).status == Status.max_steps_reached
    strict = refine.impulses(*flight, integration_tolerance=1e-9, **options)
    assert strict.status == Status.inaccurate
    with pytest.raises(ValueError, match="`integration_tolerance` must be positive"):
        refine.impulses(*flight, integration_tolerance=0)
