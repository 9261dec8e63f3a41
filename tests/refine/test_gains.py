import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxrel import Status, control, orbits, refine, truth
from tests.support import KEPLER, MU, acceleration, axes, differences, reference, scipy_flight

CASE = reference("euler-parameter-control")["low_0_90_tuned"]["inputs"]
LAW = control.EulerFeedback(CASE["rv_des"], control.euler_gains((MU / 7100e3**3) ** 0.5), KEPLER)


def tune(duration=CASE["t_end"], **options):
    return refine.gains(
        CASE["rv_des"],
        CASE["rv"],
        LAW,
        duration,
        truth.Forces(KEPLER),
        starts=3,
        steps=80,
        **options,
    )


def assert_arrives_as_flown_by_scipy(tuning):
    start, gains = float(tuning.control.start), tuning.control.law.gains

    def rates(_, y):
        euler = orbits.state_to_euler(y[:12].reshape(2, 6))
        push = np.asarray(control.euler_acceleration(*np.asarray(euler), gains))
        pull = acceleration(y[:6], 0) + axes(y[:6]) @ push
        return [*y[3:6], *pull, *y[9:12], *acceleration(y[6:12], 0), np.linalg.norm(push)]

    states = [scipy_flight(CASE[key], [start], j2=0)[0] for key in ("rv", "rv_des")]
    end = solve_ivp(
        rates, (start, CASE["t_end"]), np.append(states, 0), "DOP853", rtol=1e-11, atol=1e-9
    ).y[:, -1]
    errors = np.linalg.norm((end[:6] - end[6:12]).reshape(2, 3), axis=1)
    assert errors[0] < 1 and errors[1] < 1e-3
    assert end[12] == pytest.approx(float(tuning.total_delta_v), rel=1e-6)


@pytest.mark.solves("refine.gains")
@pytest.mark.ci
def test_a_few_steps_lower_the_delta_v_which_has_a_gradient_at_the_tuned_gains():
    forces, ahead = truth.Forces(KEPLER), np.eye(6)[1]

    def pair(x):
        return CASE["rv_des"], x[0] * ahead + np.array(CASE["rv"])

    def tuned(x):
        return refine.gains(*pair(x), LAW, CASE["t_end"], forces, starts=1, steps=4)

    tuning, slope = tuned(np.zeros(1)), jax.grad(lambda x: tuned(x).total_delta_v)(np.zeros(1))
    assert tuning.total_delta_v < 0.8 * tuning.history[0, 0]
    assert_arrives_as_flown_by_scipy(tuning)

    def flown(x):
        return truth.propagate(*pair(x), [CASE["t_end"]], forces, control=tuning.control).delta_v[0]

    assert slope == pytest.approx(differences(flown, np.zeros(1), 1.0), rel=1e-3)


@pytest.mark.slow
def test_tuning_saves_a_fifth_of_the_fuel():
    tuning = tune()
    assert tuning.total_delta_v <= 2.95
    assert_arrives_as_flown_by_scipy(tuning)


@pytest.mark.slow
def test_too_little_time_gets_a_status_and_the_nearest_gains():
    tuning = tune(30.0, throw=False)
    assert tuning.status == Status.not_tuned and np.linalg.norm(tuning.error[:3]) > 1


@pytest.mark.slow
def test_transforms_hold_the_tuned_gains_and_start_fixed():
    forces, ahead = truth.Forces(KEPLER), np.array([0, 1.0, 0, 0, 0, 0])
    options = {"position_tolerance": 1e4, "velocity_tolerance": 10.0, "starts": 2, "steps": 3}

    def pair(shift):
        return CASE["rv_des"], shift * ahead + np.array(CASE["rv"])

    def cost(shift):
        tuning = refine.gains(*pair(shift), LAW, CASE["t_end"], forces, throw=False, **options)
        return tuning.total_delta_v, tuning

    shifts = np.array([0.0, 300.0])
    slopes, tunings = jax.jit(jax.vmap(jax.grad(cost, has_aux=True)))(shifts)
    assert tunings.ok.all()
    for k, shift in enumerate(shifts):
        tuned = jax.tree.map(lambda leaf, k=k: leaf[k], tunings.control)

        def flown(x, tuned=tuned):
            return truth.propagate(*pair(x[0]), [CASE["t_end"]], forces, control=tuned).delta_v[0]

        assert tunings.total_delta_v[k] == pytest.approx(float(flown([shift])), rel=1e-7)
        assert slopes[k] == pytest.approx(differences(flown, [shift], 1.0)[0], rel=1e-3)


def test_a_law_needs_gains():
    class Idle(truth.AbstractLaw):
        def __call__(self, seen):
            return np.zeros(3)

    with pytest.raises(ValueError, match="field `gains`"):
        refine.gains(CASE["rv_des"], CASE["rv"], Idle(), 1000)
