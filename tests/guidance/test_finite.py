import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from jaxrel import Status, guidance, models, truth
from jaxrel.maneuvers import Burns, Impulses, Thruster
from tests.support import KEPLER, assert_transforms, elements, period, scipy_ends

CHIEF = elements(6728, 0.0005)
PROBLEM = guidance.Reconfiguration(CHIEF, np.zeros(6), np.zeros(6), 2e4, forbidden=[[8000, 9000]])
DELTA_VS = np.array([[0, 0.03, 0.04], [0, 0, 0], [0.02, 0, 0], [0, -0.01, 0]])
AIR = truth.Drag(truth.ExponentialAtmosphere(1e-11, 350e3, 55e3), 0.02, 0.02)
FORCES, RANGE = truth.Forces(drag=AIR), [0.01, 0.06]


def finite(times, thruster=1e-4):
    return guidance.finite_burns(PROBLEM, Impulses(times, DELTA_VS), thruster, throw=False)


def along(*pushes):
    return Burns(1e4 * np.arange(2), [1e4, 0], jnp.outer(jnp.array(pushes), np.eye(3)[1]))


@given(st.floats(0, 8000), st.floats(9000, 14000), st.floats(15000, 2e4))
def test_burns_keep_their_delta_v_and_the_allowed_time(first, second, third):
    plan = finite([first, first, second, third]).plan
    assert_allclose(plan.accelerations * plan.durations[:, None], DELTA_VS, atol=1e-16)
    assert_allclose(np.linalg.norm(plan.accelerations, axis=1), [1e-4, 0, 1e-4, 1e-4])
    middles = np.asarray(plan.starts + plan.durations / 2)[[0, 2, 3]]
    assert_allclose(middles, np.clip([first, second, third], [250, 9100, 0], [7750, 2e4, 19950]))


@pytest.mark.parametrize(
    ("times", "thruster", "status"),
    [
        ([1000, 0, 1349, 5000], 1e-4, Status.overlapping_burns),
        ([1000, 0, 1350, 5000], 1e-4, Status.successful),
        ([1000, 0, 12000, 19000], 6e-6, Status.burns_do_not_fit),
        ([1000, 0, 8500, 19000], 1e-4, Status.forbidden_burn),
        ([1000, 0, 3000, 21000], 1e-4, Status.late_burn),
        ([-1, 0, 3000, 19000], 1e-4, Status.negative_time),
    ],
)
def test_statuses(times, thruster, status):
    result = finite(times, thruster)
    assert result.status == status
    assert np.isnan(result.plan.starts).all() != result.ok


def test_impulses_that_nearly_coincide_share_a_burn():
    plan = finite([1000, 0, 1035, 5000]).plan
    assert_allclose(
        plan.accelerations * plan.durations[:, None],
        [[0.02, 0.03, 0.04], [0] * 3, [0] * 3, DELTA_VS[3]],
    )
    assert plan.starts[0] + plan.durations[0] / 2 == pytest.approx(1010)


def test_an_unused_slot_has_the_gradient_of_a_small_burn():
    def along_track(x):
        plan = Impulses([500, 1500], [[0, 0.01, 0], [0, x[0], 0]])
        burns = guidance.finite_burns(PROBLEM, plan, 1e-3, throw=False).plan
        return models.on_off_response(np.zeros(6), 1e-3, burns, 3000)[1:2]

    assert_transforms(along_track, [[0.0]], 1e-5)


def test_a_thruster_gives_each_delta_v_as_its_mass_falls():
    thruster, flow = Thruster(1e-3, 10, 0.05), 1e-3 / (0.05 * 9.80665)
    durations = np.asarray(finite([15000, 0, 1000, 5000], thruster).plan.durations)[[2, 3, 0]]
    cut_offs = np.cumsum(durations)
    gained = solve_ivp(
        lambda t, _: 1e-3 / (10 - flow * t),
        (0, cut_offs[-1]),
        [0],
        t_eval=cut_offs,
        rtol=1e-12,
        atol=1e-14,
    )
    assert_allclose(gained.y[0], [0.02, 0.03, 0.08], rtol=1e-9)
    assert thruster.propellant(0.08) == pytest.approx(flow * cut_offs[-1])


@pytest.mark.slow
@pytest.mark.parametrize("push", [2e-6, -2e-6, 1.2e-5, -1.2e-5])
def test_drag_switches_do_what_the_thrust_would(push):
    plan = guidance.differential_drag(PROBLEM, along(push, 0.0), FORCES, RANGE, RANGE).plan
    changes = np.array([plan.chief_changes[0], plan.deputy_changes[0]])
    assert changes.min() >= -0.01 and (changes.max() > 0) == (abs(push) > 1e-5)
    by_drag, by_thrust = (scipy_ends(PROBLEM, each, AIR) for each in (plan, along(push, 0.0)))
    assert PROBLEM.measure(*by_drag)[0] == pytest.approx(
        float(PROBLEM.measure(*by_thrust)[0]), rel=0.03
    )
    ours = truth.propagate(*PROBLEM.initial_states(), [2e4], FORCES, plan=plan)
    assert_allclose(ours.deputies[0] - ours.chief[0], by_drag[1] - by_drag[0], atol=1e-3)


@pytest.mark.solves("guidance.differential_drag")
def test_a_level_that_the_areas_cannot_give():
    def switched(plan, problem=PROBLEM):
        return guidance.differential_drag(problem, plan, FORCES, RANGE, [0.02, 0.03], throw=False)

    assert switched(along(1e-5, 0.0)).ok
    assert switched(along(1e-5, -1e-5)).status == Status.drag_out_of_reach
    assert switched(Burns([0, 9], [1, 1], np.full((2, 3), 1e-7))).status == Status.drag_out_of_reach
    with pytest.raises(ValueError, match="`deputy_range` must run"):
        guidance.differential_drag(PROBLEM, along(0.0, 0.0), FORCES, RANGE, [0.03, 0.06])
    with pytest.raises(ValueError, match="must have drag"):
        guidance.differential_drag(PROBLEM, along(0.0, 0.0), truth.Forces(), RANGE, RANGE)


def approach(ahead=50e3, orbits_long=6.0):
    duration = orbits_long * period(7000e3)
    start = jnp.array([2000, ahead, 0, 0, 0, 0])
    return guidance.Reconfiguration(elements(e=0), start, np.zeros(6), duration, KEPLER)


@pytest.mark.solves("guidance.phased_hohmann")
def test_phased_hohmann():
    plan, lap = guidance.phased_hohmann(approach()).plan, period(7000e3)
    drift = 3 * np.pi * 2000 / lap
    assert_allclose(plan.times, 50e3 / drift + lap * np.array([-0.25, 0.25]))
    assert_allclose(plan.delta_vs, [[0, -np.pi * 1000 / lap, 0]] * 2)
    for problem in (approach(ahead=-50e3), approach(orbits_long=2.8)):
        assert guidance.phased_hohmann(problem, throw=False).status == Status.no_phasing


@pytest.mark.slow
def test_transforms():
    def numbers(x):
        plan = guidance.phased_hohmann(approach(x[0]), throw=False).plan
        burns = guidance.finite_burns(approach(), plan, Thruster(x[1], 100, 60), throw=False).plan
        switches = guidance.differential_drag(
            PROBLEM, along(x[2], -x[2] / 9), FORCES, RANGE, RANGE, throw=False
        )
        changes = 1e5 * switches.plan.chief_changes
        return jnp.concatenate([burns.starts, burns.durations, changes])

    assert_transforms(numbers, [[50e3, 0.5, 1.2e-5]], [1, 1e-4, 1e-8])
    unused = jax.grad(
        lambda dv: guidance.finite_burns(PROBLEM, Impulses([5.0], [dv]), 1e-4).plan.total_delta_v
    )
    assert not unused(np.zeros(3)).any()
