"""`Simulator`, against scipy and against one flight."""

from datetime import UTC, datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrel import Status, earth, relative, truth
from jaxrel.maneuvers import DragSwitches
from tests.support import assert_gradient, elements, period, scipy_flight, textbook_state

CHIEF = textbook_state(elements(6800, 0.005))
DEPUTY = np.asarray(relative.rtn_to_state(CHIEF, [30, -200, 50, 0.01, 0, -0.02]))
SIMULATOR = truth.Simulator()
STEPS = 600


@jax.jit
def stepped(chief, deputies, impulses, thrusts, seconds):
    """Three deputies' states after each step."""

    def step(state, row):
        state = SIMULATOR.step(state, truth.Command(*row[:2]), row[2])
        return state, state

    return jax.lax.scan(step, SIMULATOR.init(chief, deputies), (impulses, thrusts, seconds))[1]


def idle():
    return np.zeros((STEPS, 3, 3)), np.zeros((STEPS, 3, 3))


@pytest.mark.parametrize(
    ("orbit", "seconds"),
    [
        (elements(6800, 0.005), np.full(STEPS, 20.0)),
        (elements(6800, 0.005), np.resize([10, 0, 300, 0.1, 23, 45], STEPS) * 0.3),
        (elements(26000, 0.74, mean=-20), np.resize([3000.0, *[12] * 299], STEPS)),
    ],
    ids=["short", "mixed", "eccentric"],
)
def test_steps_of_any_length_agree_with_scipy(orbit, seconds):
    chief, (impulses, thrusts) = textbook_state(orbit), idle()
    deputy, times = np.asarray(relative.rtn_to_state(chief, [900, 0, 0, 0, 0, 1])), seconds.cumsum()
    impulses[100, 1], thrusts[50:450, 1], thrusts[200:210, 2] = [1, -2, 3], 3e-3, [2, 1, -3]
    states = stepped(chief, np.tile(deputy, (3, 1)), impulses, thrusts, seconds)
    theirs = [
        scipy_flight(deputy, times[-1:], kicks, [(times[a], times[b] - times[a], push)])[0]
        for kicks, a, b, push in [
            ([], 0, 0, np.zeros(3)),
            ([(times[99], impulses[100, 1])], 49, 449, thrusts[50, 1]),
            ([], 199, 209, thrusts[200, 2]),
        ]
    ]
    leader = scipy_flight(chief, times[-1:])[0]
    assert_allclose(states.t, times, rtol=1e-13)
    assert_allclose(states.chief[-1], leader, rtol=0, atol=3e-4)
    assert_allclose(states.deputy[-1], theirs, rtol=0, atol=3e-4)
    assert_allclose(states.rtn[-1], relative.state_to_rtn(leader, theirs), rtol=0, atol=3e-4)


def test_a_deputy_that_fails_keeps_its_status_and_leaves_the_others_alone():
    (impulses, thrusts), seconds = idle(), np.full(STEPS, 10.1)
    deputies = np.tile(DEPUTY, (3, 1))
    sound = stepped(CHIEF, deputies, impulses, thrusts, seconds)
    # The clock does not gather rounding errors.
    assert abs(sound.t[-1] - STEPS * 10.1) < 1e-12
    impulses[5, 0], thrusts[7, 1] = [0, -300, 0], np.nan
    states = stepped(CHIEF, deputies, impulses, thrusts, seconds)
    assert states.ok[:7].all() and states.ok[:50, 0].all()
    assert (states.status == Status.hit_surface)[-1, 0]
    assert (states.status == Status.invalid_input)[7:, 1].all()
    assert np.isnan(states.rtn[-1, :2]).all() and np.isnan(states.deputy[-1, :2]).all()
    assert_array_equal(states.rtn[:, 2], sound.rtn[:, 2])

    seconds[9], deputies[0] = -1, np.nan
    states = stepped(CHIEF, deputies, *idle(), seconds)
    assert (states.status == Status.invalid_input)[0, 0] and states.ok[8, 1:].all()
    assert (states.status == Status.negative_time)[9:].all() and np.isnan(states.chief[9:]).all()


def test_rounding_is_judged_over_the_whole_flight():
    chief = textbook_state(elements(700_000, 0.99, mean=180))
    seconds = np.full(STEPS, 10 * period(7e8) / STEPS)
    states = stepped(chief, np.tile(chief, (3, 1)), *idle(), seconds)
    assert states.ok[0].all() and (states.status == Status.inaccurate)[-1].all()


def test_a_gradient_through_a_loop_of_short_and_long_steps_beside_a_failure():
    def cost(x):
        def masked(state):
            return jnp.where(state.ok[:, None], state.rtn, 0.0)

        def step(state, seconds):
            command = truth.Command(-x[0] * masked(state)[:, 3:], -x[1] * masked(state)[:, :3])
            return SIMULATOR.step(state, command, x[2] * seconds), None

        deputies = jnp.stack([DEPUTY + x[3] * np.eye(6)[0], np.nan * DEPUTY])
        start = SIMULATOR.init(CHIEF, deputies)
        end = jax.lax.scan(step, start, np.array([10.0, 400, 10, 10]))[0]
        return (masked(end)[:, :3] ** 2).sum()

    assert_gradient(jax.jit(cost), [0.3, 1e-6, 1.0, 0.0], [1e-3, 1e-8, 1e-3, 0.1], 1e-5)


def assert_steps_agree_with_one_flight(forces, steps, seconds, tolerance):
    """From two times on the forces' clock at once. Drag is switched for the tenth step."""
    simulator = truth.Simulator(forces)

    @jax.jit
    @jax.vmap
    def fly(start):
        def step(state, k):
            return simulator.step(state, truth.Command(None, None, 0.02 * (k == 9)), seconds), None

        return jax.lax.scan(step, simulator.init(CHIEF, DEPUTY, start=start), np.arange(steps))[0]

    starts = np.array([0.0, 40_000.0])
    states = fly(starts)
    for k, start in enumerate(starts):
        switch = DragSwitches([start + 9 * seconds], [seconds], [0.0], [0.02])
        flight = truth.propagate(
            CHIEF, DEPUTY, [start + steps * seconds], forces, start=start, plan=switch
        )
        assert_allclose(states.rtn[k], flight.rtn[0], rtol=0, atol=tolerance)
        assert_allclose(states.chief[k], flight.chief[0], rtol=0, atol=tolerance)
    assert np.abs(states.rtn[0] - states.rtn[1]).max() > 10 * tolerance
    return fly


def test_steps_through_eclipses_keep_the_forces_clock():
    drag = truth.Drag(truth.ExponentialAtmosphere(4e-12, 400e3, 58e3), 0.01, 0.02)
    forces = truth.Forces(drag=drag, radiation=truth.Radiation(0.01, 0.05), epoch=8.3e8)
    assert_steps_agree_with_one_flight(forces, 190, 60.0, 3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [10.0, 700.0])
def test_two_orbits_of_steps_under_the_real_earth_agree_with_one_flight(seconds):
    epoch, areas = datetime(2024, 3, 1, tzinfo=UTC), (0.01, 0.03)
    forces = earth.forces(epoch, ballistic=areas, reflecting=areas, days=2)
    fly = assert_steps_agree_with_one_flight(forces, int(11_200 / seconds), seconds, 1e-3)
    assert (fly(np.array([1e9, -1e9])).status == Status.outside_data).all()


def test_bad_input_names_the_cause():
    state = SIMULATOR.init(CHIEF, [DEPUTY] * 3)
    assert "rtn" in repr(state)
    for message, command, seconds in [
        ("`seconds` must not be negative", None, -1.0),
        ("`seconds` must be one number", None, [1.0, 2.0]),
        (r"`Command.thrust` must have shape \(3,\) or \(3, 3\)", truth.Command(thrust=[0, 1]), 1),
        ("`Command.impulse` holds NaN", truth.Command([0, np.nan, 0]), 1.0),
        ("needs an atmosphere", truth.Command(ballistic_change=0.01), 1.0),
    ]:
        with pytest.raises(ValueError, match=message):
            SIMULATOR.step(state, command, seconds)
    with pytest.raises(ValueError, match=r"stack of states. Use jax\.vmap"):
        SIMULATOR.step(jax.tree.map(lambda leaf: leaf[None], state), None, 1.0)
    with pytest.raises(TypeError, match="command"):
        SIMULATOR.step(state, np.zeros(3), 1.0)
    with pytest.raises(ValueError, match="`deputy_states` is underground"):
        SIMULATOR.init(CHIEF, DEPUTY / 1e3)
