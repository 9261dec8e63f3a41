import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import Status, guidance, models, orbits, refine, relative, truth
from jaxrel.maneuvers import Burns, Thruster
from tests.support import (
    KEPLER,
    assert_case,
    assert_gradient,
    assert_slope,
    assert_transforms,
    case_problem,
    each_case,
    elements,
    flown_miss,
    reference,
    scipy_ends,
    shaping_inputs,
)

TABLE_1, TABLE_2 = shaping_inputs("table1-half"), shaping_inputs("table2-half")
PAPER_CHIEF = elements(6778.1, 0, 97.9908, 261.621, 30, 27.216)
AIR = truth.Drag(truth.ExponentialAtmosphere(1e-11, 400e3, 58e3), 0.02, 0.02)
LINEAR_MODELS = ["exact", "first_order", "curvilinear", "hcw"]


def rendezvous(body):
    return guidance.Reconfiguration.from_rtn(
        PAPER_CHIEF, TABLE_1[0], np.zeros(6), 60_000, body, in_plane=True
    )


def eureca(phase=0.08726646259971647):
    radius = 6693136.3
    start = jnp.array([10e3, radius * phase, 0, 0, 0, 0])
    chief = elements(radius / 1e3, 0, 28.5)
    return guidance.Reconfiguration(chief, start, np.zeros(6), 36_000, KEPLER, axes="t")


def two_burns(problem, acceleration=0.0206):
    impulses = guidance.phased_hohmann(problem, throw=False).plan
    return guidance.finite_burns(problem, impulses, acceleration, throw=False).plan


def final_rtn(problem, plan, air=None):
    return np.asarray(relative.state_to_rtn(*scipy_ends(problem, plan, air)))


def assert_in_sequence(plan, problem):
    used = np.asarray(plan.durations) > 0
    starts, ends = np.asarray(plan.starts)[used], np.asarray(plan.starts + plan.durations)[used]
    assert np.all(np.sort(starts)[1:] >= np.sort(ends)[:-1] - 1e-9)
    assert starts.min() >= 0 and ends.max() <= problem.duration + 1e-9
    for opens, closes in problem.forbidden:
        assert np.all((ends <= opens + 1e-9) | (starts >= closes - 1e-9))


@pytest.mark.slow
def test_table_1_misses_by_504_metres_unrefined():
    shaped = guidance.input_shaping(*TABLE_1)
    problem = guidance.Reconfiguration.from_rtn(
        PAPER_CHIEF, TABLE_1[0], np.zeros(6), shaped.duration, KEPLER
    )
    assert np.linalg.norm(final_rtn(problem, shaped.plan)[:3]) == pytest.approx(504, abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("body", [KEPLER, orbits.EARTH], ids=["two-body", "J2"])
def test_table_1_arrives_with_every_firing_at_its_level(body):
    problem, start = rendezvous(body), guidance.input_shaping(*TABLE_1).plan
    refined = refine.arcs(problem, start, objective="nearest").plan
    assert np.linalg.norm(final_rtn(problem, refined)[:2]) < 0.05
    assert np.array_equal(refined.accelerations, start.accelerations)
    assert_in_sequence(refined, problem)
    assert_allclose(refined.durations, start.durations, rtol=0.1)

    cheapest = refine.arcs(problem, start).plan
    assert np.abs(flown_miss(problem, cheapest)[:4]).max() < 0.01
    assert cheapest.total_delta_v < 0.3 * refined.total_delta_v
    assert_in_sequence(cheapest, problem)


@pytest.mark.slow
def test_differential_drag_arrives():
    problem, forces, span = rendezvous(orbits.EARTH), truth.Forces(drag=AIR), [0.01, 0.06]
    thrusts = guidance.input_shaping(*TABLE_1).plan
    start = guidance.differential_drag(problem, thrusts, forces, span, span).plan
    refined = refine.arcs(problem, start, forces, objective="nearest")
    assert refined.history.miss[0] > 100 and refined.plan.total_delta_v == 0
    assert np.linalg.norm(final_rtn(problem, refined.plan, AIR)[:2]) < 0.05
    assert np.array_equal(refined.plan.chief_changes, start.chief_changes)


@pytest.mark.slow
def test_an_rtn_target_follows_a_chief_that_the_plan_moves():
    end, span = [100, 0, 0, 0, -0.226, 0], [0.01, 0.06]
    problem = guidance.Reconfiguration.from_rtn(PAPER_CHIEF, TABLE_1[0], end, 60_000, in_plane=True)
    forces, thrusts = truth.Forces(drag=AIR), guidance.on_off(problem, 1e-5).plan
    start = guidance.differential_drag(problem, thrusts, forces, span, span).plan
    plan = refine.arcs(problem, start, forces, objective="nearest").plan
    assert_allclose(final_rtn(problem, plan, AIR)[:2], end[:2], atol=0.05)


@pytest.mark.slow
def test_slots_keep_their_places_and_bad_plans_get_a_status():
    problem, plan = rendezvous(KEPLER), guidance.input_shaping(*TABLE_1).plan
    shuffled = jax.tree.map(lambda leaf: leaf[np.array([3, 0, 5, 1, 4, 2])], plan)
    assert np.array_equal(refine.arcs(problem, shuffled).plan.accelerations, shuffled.accelerations)
    for change, status in [(1e4, Status.late_burn), (-100, Status.overlapping_burns)]:
        moved = Burns(plan.starts.at[5].add(change), plan.durations, plan.accelerations)
        refined = refine.arcs(problem, moved, throw=False)
        assert refined.status == status and np.isnan(refined.plan.starts).all()
    weak = Burns(plan.starts, plan.durations, plan.accelerations / 100)
    assert refine.arcs(problem, weak, throw=False).status == Status.not_converged
    with pytest.raises(ValueError, match="has no firing"):
        refine.arcs(problem, Burns([0], [1], [[0, 0, 0]]))
    with pytest.raises(ValueError, match="has no `forces`"):
        refine.arcs(problem, plan, truth.Forces(KEPLER), model="hcw")


@pytest.mark.solves("refine.arcs")
@pytest.mark.ci
@each_case("constant-thrust", "two_burn")
def test_eureca(case):
    problem = eureca()
    plan = refine.arcs(problem, two_burns(problem)).plan
    edges = np.stack([plan.starts, plan.starts + plan.durations], axis=1).ravel()
    ignition = truth.propagate(*problem.initial_states(), edges[:1], truth.Forces(KEPLER)).rtn[0]
    assert plan.accelerations[0, 1] == pytest.approx(float(plan.accelerations[1, 1]), rel=1e-14)
    assert_case(
        case,
        wait=edges[0],
        durations=np.diff(edges),
        signed_accel=plan.accelerations[0, 1],
        ignition_state=ignition,
        ignition_range=np.linalg.norm(ignition[:3]),
        delta_v=plan.total_delta_v,
    )
    assert np.linalg.norm(final_rtn(problem, plan)[:3]) < 0.01


@pytest.mark.parametrize("model", LINEAR_MODELS)
@pytest.mark.slow
def test_eureca_through_a_linear_model(model):
    problem = eureca()
    plan, radius = refine.arcs(problem, two_burns(problem), model=model).plan, problem.chief[0]
    edges = np.stack([plan.starts, plan.starts + plan.durations], axis=1).ravel()
    start = truth.propagate(*problem.initial_states(), edges[:1], truth.Forces(KEPLER)).rtn[0]
    if model == "hcw":
        burns = Burns(plan.starts - edges[0], plan.durations, plan.accelerations)
        end = models.on_off_response(start, orbits.mean_motion(radius), burns, edges[3] - edges[0])
    else:
        options = {} if model == "exact" else {model: True}
        thrusts = np.outer([1, 0, 1], plan.accelerations[0])
        end = models.thrust_arcs(start, radius, thrusts, np.diff(edges), **options)[-1]
    assert np.abs(end[:3]).max() < 0.01
    assert 100 < np.linalg.norm(final_rtn(problem, plan)[:3]) < 2000


@pytest.mark.ci
def test_the_switching_times_have_a_gradient_in_the_phase_and_the_thrust():
    def outcome(x):
        start = two_burns(eureca())
        plan = refine.arcs(eureca(0.0872 + x[0]), start.scale(1 + x[1]), tolerance=1e-3).plan
        return plan.starts[0] + 10 * plan.durations[1]

    assert_slope(outcome, np.zeros(2), [1e-5, 5e-4], 1e-3)


@pytest.mark.slow
def test_gradients_of_arcs_under_vmap():
    def outcome(x):
        problem = eureca(0.0872 + x[0])
        start = two_burns(eureca(), 0.0206 + x[1])
        plan = refine.arcs(problem, start, model="first_order", tolerance=1e-4, throw=False).plan
        return plan.starts[0] + 10 * plan.durations[1]

    assert_gradient(outcome, np.zeros(2), [1e-5, 1e-5], 1e-3)


def refined_burns(problem, engine):
    impulses = guidance.optimal(problem, max_orbits=32).plan
    start = guidance.finite_burns(problem, impulses, engine).plan
    return impulses, refine.burns(problem, start, steps=30).plan


def assert_finite_burns_arrive(name, level):
    problem = case_problem(name)
    impulses, plan = refined_burns(problem, level)
    assert np.abs(problem.measure(*scipy_ends(problem, plan)) - problem.target).max() < 0.01
    assert_allclose(np.linalg.norm(plan.accelerations, axis=1)[plan.durations > 0], level)
    assert_in_sequence(plan, problem)
    assert 0.99 < plan.total_delta_v / impulses.total_delta_v < 1.06


@pytest.mark.solves("guidance.finite_burns", "refine.burns")
@pytest.mark.ci
def test_impulses_become_finite_burns_that_end_within_a_centimetre():
    assert_finite_burns_arrive("test1", 1e-4)


@pytest.mark.ci
def test_finite_burns_have_a_gradient_in_the_target():
    given = case_problem("test1")
    start = guidance.finite_burns(given, guidance.optimal(given, max_orbits=32).plan, 1e-4).plan

    def cost(x):
        problem = dataclasses.replace(given, target=given.target + x[0] * np.eye(6)[2])
        return refine.burns(problem, start, steps=30).plan.total_delta_v

    assert_slope(cost, np.zeros(1), [2.0], 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "level"),
    [("test4", 5e-4), ("test5", 1e-4), ("test7", 1e-4), ("guidance_windows", 3e-4)],
)
def test_finite_burns_out_of_plane_on_eccentric_orbits_and_between_windows(name, level):
    assert_finite_burns_arrive(name, level)


@pytest.mark.slow
def test_finite_burns_keep_the_limits():
    problem = case_problem("test1", axes="tn", limits=guidance.BurnLimits(0.022, 1500, 6))
    plan = refined_burns(problem, 2e-4)[1]
    assert np.abs(flown_miss(problem, plan)).max() < 0.01
    assert plan.durations.max() <= 110 * (1 + 1e-9) and not plan.accelerations[:, 0].any()


@pytest.mark.slow
def test_the_gradient_of_finite_burns_with_a_thruster():
    def cost(x):
        problem, thruster = eureca(0.0872 + 1e-4 * x[0]), Thruster(10 + x[0], 3400, 2)
        start = two_burns(eureca(0.0872), thruster)
        refined = refine.burns(problem, start, thruster=thruster, steps=2, throw=False)
        return refined.plan.starts[0] + refined.plan.durations[1] + 1e4 * refined.plan.total_delta_v

    assert_gradient(cost, np.zeros(1), [0.02], 1e-3)


@pytest.mark.solves("refine.wait")
def test_the_wait_is_the_global_minimum_and_not_the_first():
    best = refine.wait(*TABLE_2)
    expected = reference("on-off-thrust")["table2-extrema"]["expected"]
    assert best.wait == pytest.approx(expected["wait"][2], abs=0.02)
    assert best.ellipse == pytest.approx(expected["a_e"][2], abs=1e-4)
    for size in (1400.0, 1550.0):
        found = refine.wait(*TABLE_2, ellipse=size)
        assert guidance.shaping_ellipse(*TABLE_2, found.wait) == pytest.approx(size, abs=1e-3)


@pytest.mark.ci
def test_the_wait_has_a_gradient_in_the_thrust_and_the_offset():
    def wait(x):
        return refine.wait(*TABLE_2[:2], TABLE_2[2] + x[0], x[1]).wait

    assert_slope(wait, np.zeros(2), [1e-8, 3.0], 2e-3)


@pytest.mark.parametrize("size", [0.0, 1500.0])
@pytest.mark.slow
def test_transforms_of_the_wait(size):
    def numbers(x):
        best = refine.wait(TABLE_2[0], TABLE_2[1], 1e-5 + x[0], x[1], ellipse=size, throw=False)
        return jnp.stack([best.wait, best.duration, *[best.ellipse] * (size == 0)])

    points = np.zeros((1, 2))
    assert_transforms(numbers, points, [1e-8, 3.0], 2e-3)


@pytest.mark.slow
def test_the_wait_through_the_truth_model_beats_a_scan():
    chief, forces = rendezvous(orbits.EARTH).initial_states()[0], truth.Forces(drag=AIR)
    best = refine.wait(*TABLE_2, chief_state=chief, forces=forces, steps=45)
    waits = np.append(np.linspace(0, 5500, 23), best.wait + np.array([-5, 0, 5]))
    plans = jax.vmap(lambda wait: guidance.input_shaping(*TABLE_2, wait=wait, throw=False).plan)(
        waits
    )
    deputies = np.tile(relative.rtn_to_state(chief, TABLE_2[0]), (len(waits), 1))
    flight = truth.propagate(chief, deputies, [66_000], forces, plan=plans)
    roe = relative.state_to_roe(flight.chief[0], flight.deputies[:, 0])
    sizes = 2 * np.linalg.norm(roe[:, 2:4], axis=1)
    assert sizes.argmin() == len(waits) - 2
    assert best.ellipse == pytest.approx(sizes.min(), rel=1e-3)


@pytest.mark.slow
def test_transforms_of_the_wait_through_the_truth_model():
    chief = rendezvous(orbits.EARTH).initial_states()[0]

    def cost(x):
        inputs = TABLE_2[0], TABLE_2[1], 1e-5 + x[0], x[1]
        best = refine.wait(*inputs, chief_state=chief, steps=70, throw=False)
        return best.wait + best.ellipse

    assert_gradient(jax.jit(cost), np.zeros(2), [1e-8, 3.0], 1e-2)
