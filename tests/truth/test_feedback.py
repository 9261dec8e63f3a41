import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from jaxrel import Status, control, relative, truth
from tests.support import (
    acceleration,
    assert_gradient,
    axes,
    elements,
    scipy_flight,
    textbook_state,
)

CHIEF = textbook_state(elements(6800, 0.01))
DEPUTY = np.asarray(relative.rtn_to_state(CHIEF, [30, -200, 50, 0.01, 0, -0.02]))
AIR = truth.ExponentialAtmosphere(1e-11, 400e3, 60e3)
TIMES = np.array([3000.0, 400, 1700])


class Spring(truth.AbstractLaw):
    stiffness: float
    damping: float

    def __call__(self, seen):
        return -self.stiffness * seen.rtn[:3] - self.damping * seen.rtn[3:]

    def error(self, seen):
        return seen.rtn


def fly(deputy=DEPUTY, law=(2e-5, 8e-3), limit=1.0, **options):
    loop = truth.Feedback(Spring(*law), max_acceleration=limit, **options)
    forces = truth.Forces(drag=truth.Drag(AIR, 0.01, 0.03))
    return truth.propagate(CHIEF, deputy, TIMES, forces, control=loop, throw=False)


def command(chief, deputy, limit=1.0, band=0.0):
    rtn = np.asarray(relative.state_to_rtn(chief, deputy))
    push = -2e-5 * rtn[:3] - 8e-3 * rtn[3:]
    return push / np.linalg.norm(push) * np.clip(np.linalg.norm(push) - band, 0, limit)


def drag(ballistic):
    return {"drag": (1e-11 * ballistic, 400e3, 60e3)}


@pytest.mark.parametrize(("limit", "band"), [(1.0, 0.0), (5e-4, 1e-4)])
def test_a_users_law_with_a_late_start_a_limit_and_a_dead_band(limit, band):
    def rates(_, y):
        push = command(y[:6], y[6:12], limit, band)
        pull = acceleration(y[6:12], **drag(0.03)) + axes(y[6:12]) @ push
        return [*y[3:6], *acceleration(y[:6], **drag(0.01)), *y[9:12], *pull, np.linalg.norm(push)]

    start = [
        scipy_flight(state, [500], **drag(b))[0] for state, b in ((CHIEF, 0.01), (DEPUTY, 0.03))
    ]
    theirs = solve_ivp(
        rates, (500, 3000), np.append(start, 0), "DOP853", [1700, 3000], rtol=1e-13, atol=1e-11
    ).y.T[::-1]
    flight, rows = fly(limit=limit, start=500, dead_band=band), np.array([0, 2])
    assert_allclose(
        flight.rtn[rows], relative.state_to_rtn(theirs[:, :6], theirs[:, 6:12]), atol=1e-4
    )
    assert_allclose(flight.delta_v[rows], theirs[:, 12], rtol=1e-6)
    assert_allclose(
        flight.control[2], command(theirs[1, :6], theirs[1, 6:12], limit, band), atol=1e-8
    )
    assert not flight.control[1].any() and flight.delta_v[1] == 0


def test_sampled_control_holds_each_command():
    chief, deputy, spent = CHIEF, DEPUTY, 0.0
    for _ in range(40):
        push = command(chief, deputy)
        deputy = scipy_flight(deputy, [75], burns=[(0, 75, push)], **drag(0.03))[0]
        chief, spent = scipy_flight(chief, [75], **drag(0.01))[0], spent + 75 * np.linalg.norm(push)
    flight = fly(sample_period=75)
    assert_allclose(flight.rtn[0], relative.state_to_rtn(chief, deputy), atol=1e-5)
    assert flight.delta_v[0] == pytest.approx(spent, rel=1e-7)


def test_a_loop_that_diverges_gets_a_status():
    for flight in (fly(law=(-1e-4, 0.0)), fly(sample_period=400), fly(law=(np.nan, 0.0))):
        assert flight.status == Status.diverged and np.isnan(flight.delta_v).all()


def test_a_law_that_names_no_goal_may_go_far_and_one_that_jumps_is_told_so():
    class Push(truth.AbstractLaw):
        steady: float

        def __call__(self, seen):
            return jnp.array([0, 1e-2 * self.steady, (self.steady - 1) * jnp.sign(seen.rtn[5])])

    far, jumpy = (
        truth.propagate(CHIEF, DEPUTY, [9000], control=Push(each), throw=False)
        for each in (1.0, 0.0)
    )
    assert far.delta_v[0] == pytest.approx(90) and jumpy.status == Status.chattering


def test_one_failure_in_a_fleet_leaves_the_others():
    flights = fly(np.array([DEPUTY * [1, 1, 1, 0.8, 0.8, 0.8], DEPUTY]))
    assert flights.ok.tolist() == [False, True] and np.isfinite(flights.chief).all()
    assert_allclose(flights.rtn[1], fly().rtn, atol=1e-5)


def test_new_numbers_compile_nothing(compilations):
    fly()
    compilations.clear()
    fly(law=(3e-5, 1e-2), limit=0.1, start=20, dead_band=1e-6)
    assert compilations == []


def test_bad_input():
    with pytest.raises(ValueError, match="cannot fly continuous feedback"):
        truth.propagate(CHIEF, DEPUTY, [1], control=Spring(1.0, 1.0), solver=truth.Stormer())
    with pytest.raises(TypeError, match="control"):
        truth.propagate(CHIEF, DEPUTY, [1], control=lambda seen: 0)
    with pytest.raises(ValueError, match="`sample_period` must be positive"):
        fly(sample_period=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["euler", "sampled lroe"])
def test_gradients_in_gains_start_and_initial_state(name):
    chief = textbook_state(elements(e=0, i=0))

    def cost(x):
        if name == "euler":
            loop = truth.Feedback(
                control.EulerFeedback(chief, control.euler_gains(1e-3 * x[0])), start=x[1]
            )
        else:
            gains = x[0] * np.array([1, 1, 30, 1, 1, 1])
            law = control.LroeFeedback(1.078e-3, target_state=chief, gains=gains, reset_orbits=0.4)
            loop = truth.Feedback(law, start=x[1], sample_period=40)
        deputy = relative.rtn_to_state(
            chief, jnp.array([30, -200, 50, 0.01, 0, 0]) + x[2] * np.eye(6)[0]
        )
        flight = truth.propagate(chief, deputy, [6010], control=loop, throw=False)
        return flight.delta_v[0] + 1e-3 * flight.rtn[0, 1]

    assert_gradient(jax.jit(cost), [1, 300, 0], [1e-3, 1, 0.1], 1e-3)
