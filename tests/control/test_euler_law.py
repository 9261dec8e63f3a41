import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from jaxrel import control, models, orbits, relative, truth
from tests.support import (
    KEPLER,
    MU,
    PAPER_EARTH,
    assert_case,
    assert_transforms,
    each_case,
    elements,
    reference,
    scipy_flight,
    textbook_state,
)

FILE = "euler-parameter-control"
LOW = reference(FILE)["low_0_90_eq24"]["inputs"]
FLIPPED = reference(FILE)["low_0_90_flipped_sign"]["inputs"]
ANGLES = st.sampled_from([0.0, 90.0, 180.0]) | st.floats(0, 180)


@each_case(FILE, "state")
def test_reference_states(case):
    state = orbits.elements_to_state(case["inputs"]["elements"])
    euler = orbits.state_to_euler(state)
    signed = euler.at[3:].multiply(np.sign(euler[3:] @ np.array(case["expected"]["x"][3:])))
    assert_case(
        case, rv=orbits.euler_to_state(euler), x=signed, d=models.euler_j2(euler, PAPER_EARTH)
    )


@given(st.floats(0, 0.5), ANGLES, ANGLES, ANGLES)
def test_the_state_comes_back(e, i, raan, mean):
    state = textbook_state(elements(15000, e, i, 2 * raan, 0, 2 * mean))
    assert_allclose(orbits.euler_to_state(orbits.state_to_euler(state)), state, atol=1e-7)


def test_the_rates_fly_as_newtons_law_does():
    state, push = textbook_state(elements(9000, 0.2, 40)), np.array([1e-3, -2e-3, 3e-3])
    rates = jax.jit(lambda _, euler: models.euler_rates(euler, push))
    end = solve_ivp(
        rates, (0, 9000), orbits.state_to_euler(state), "DOP853", rtol=1e-13, atol=1e-16
    ).y[:, -1]
    expected = scipy_flight(state, [9000], burns=[(0, 9000, push)])[0]
    assert_allclose(orbits.euler_to_state(end), expected, atol=1e-3)


@each_case(FILE, "control")
def test_reference_commands(case):
    euler, target, gains, j2 = case["inputs"].values()
    u, printed = (
        control.euler_acceleration(euler, target, gains, PAPER_EARTH, j2=j2, unwind=unwind)
        for unwind in (False, True)
    )
    assert_case(case, dbeta=control.euler_error(euler, target), u=u, u_unwinding=printed)


def fly(deputy, target, gains, start, times, body, **options):
    law = control.EulerFeedback(target, gains, body, **options)
    loop = truth.Feedback(law, start=start)
    return truth.propagate(target, deputy, times, truth.Forces(body), control=loop)


def dense(*times):
    """One shape for every flight, so that they share a kernel. The given times come first."""
    return np.append(times, np.linspace(times[0], times[-1], 2000 - len(times)))


@each_case(FILE, "closed_loop")
def test_reference_loops(case):
    deputy, target, gains, *times, j2_plant, _ = case["inputs"].values()
    flight = fly(
        deputy, target, gains, times[0], dense(*times), PAPER_EARTH if j2_plant else KEPLER
    )
    offsets = np.asarray(flight.deputies - flight.chief)
    assert_case(
        case,
        tcr=flight.delta_v[2],
        peak_accel=np.linalg.norm(flight.control, axis=1).max(),
        final_pos_err=np.linalg.norm(offsets[2, :3]),
        final_vel_err=np.linalg.norm(offsets[2, 3:]),
        mid_pos_err=offsets[1, :3],
    )


@each_case(FILE, "closed_loop_kinematic")
def test_a_flipped_sign_does_not_unwind_and_v_falls(case):
    euler, target, gains, end, *_ = case["inputs"].values()
    deputy, target = orbits.euler_to_state([euler, target])
    flight = fly(deputy, target, gains, 0.0, dense(0, end), PAPER_EARTH, j2=True)
    assert_case(case, tcr=flight.delta_v[1], final_pos_err=np.linalg.norm(flight.error[1, :3]))
    states = orbits.state_to_euler(flight.deputies[2:]), orbits.state_to_euler(flight.chief[2:])
    values = np.asarray(control.euler_lyapunov(*states, gains, 1 / (gains[1] * 7100e3**2)))
    assert np.diff(values).max() < 1e-9 * values[0] and values[-1] < 1e-12 * values[0]


@pytest.mark.parametrize(("unwind", "least", "most"), [(False, 8.48, 8.49), (True, 5e4, 1e5)])
def test_the_law_as_printed_unwinds(unwind, least, most):
    @jax.jit
    def rates(_, y):
        push = control.euler_acceleration(y[:7], y[7:14], FLIPPED["gains"], KEPLER, unwind=unwind)
        motion = models.euler_rates(y[:14].reshape(2, 7), jnp.stack([push, 0 * push]), KEPLER)
        return jnp.append(motion.ravel(), jnp.linalg.norm(push))

    start = [*FLIPPED["x"], *FLIPPED["x_des"], 0]
    assert least < solve_ivp(rates, (0, 45_000), start, rtol=1e-9, atol=1e-14).y[-1, -1] < most


@pytest.mark.slow
def test_what_each_motion_of_the_target_costs():
    def per_orbit(motion):
        times, gains = dense(0, 24_000, 24_000 + 5954), LOW["gains"]
        flight = fly(
            LOW["rv"],
            LOW["rv_des"],
            gains,
            0.0,
            times,
            PAPER_EARTH,
            j2=motion == "keplerian",
            target_motion=motion,
        )
        assert np.linalg.norm(flight.error[2, :3]) < 20
        return flight.delta_v[2] - flight.delta_v[1]

    assert per_orbit("integrated") < 1e-4
    assert 1e-3 < per_orbit("mean") < 0.5
    assert 50 < per_orbit("keplerian") < 150


@each_case(FILE, "start_latitude")
def test_start_latitude(case):
    assert_case(case, theta=control.start_latitude(*case["inputs"].values()))
    assert control.start_latitude(1000, 0.6, 2000, 0.6) == pytest.approx(np.pi - 0.6)


@pytest.mark.slow
@each_case(FILE, "psi_minimum")
def test_least_effort(case):
    deputy, target, gains = case["inputs"].values()
    states = textbook_state(deputy), textbook_state(target)
    time = control.least_effort_start(*states, gains, KEPLER)
    anomaly = orbits.mean_to_true_anomaly(
        deputy[5] + time * (MU / deputy[0] ** 3) ** 0.5, deputy[1]
    )
    assert_case(case, f=anomaly, psi=control.euler_effort(*states, gains, time, KEPLER))


@pytest.mark.solves("control.floquet_multipliers")
@pytest.mark.parametrize("bandwidth", [1, 0.085, 0.075])
@pytest.mark.ci
def test_floquet_multipliers_at_the_surface(bandwidth):
    a, j2 = float(PAPER_EARTH.radius), float(PAPER_EARTH.j2)
    # A smaller body with the same field, so that the orbit is clear of it.
    body, n = orbits.Body(radius=a / 2, j2=4 * j2), (MU / a**3) ** 0.5
    rate = n * (1 + 1.5 * j2) ** 0.5
    chief = np.array([a, 0, 0, 0, a * rate, 0])
    law = control.EulerFeedback(chief, control.euler_gains(bandwidth * n), body)
    multipliers = control.floquet_multipliers(chief, law, 2 * np.pi / rate, truth.Forces(body))
    # On this circle the radial error obeys x'' + 2 w x' + (w² - 6 J2) x = 0, in units of n.
    radial = np.exp(2 * np.pi * n / rate * ((6 * j2) ** 0.5 - bandwidth))
    assert np.abs(multipliers - radial).min() < 1e-6
    assert abs(multipliers[0]) == pytest.approx(0.043 if bandwidth == 1 else radial, abs=5e-4)


def test_transforms_on_the_equator_and_on_target():
    chief = textbook_state(elements(e=0, i=0, raan=0, argp=0, mean=170))

    def numbers(x):
        euler, target = orbits.state_to_euler(
            jnp.stack([relative.rtn_to_state(chief, x[:6]), chief])
        )
        gains = control.euler_gains(x[6])
        parts = [
            1e6 * control.euler_acceleration(euler, target, gains, j2=True),
            1e7 * control.euler_error(euler, target)[1:],
            1e6 * (models.euler_rates(euler)[1:2] + models.euler_j2(euler)[2:]),
            orbits.euler_to_state(euler) - chief,
            control.euler_lyapunov(euler, target, gains, 1e-8)[None] * 1e9,
        ]
        return jnp.concatenate(parts)

    points = [[0, 0, 0, 0, 0, 0, 1e-3], [100, -900, 400, 0.1, -0.3, 0.2, 1e-3]]
    assert_transforms(numbers, points, [1, 1, 1, 1e-3, 1e-3, 1e-3, 1e-7], 1e-4)


@pytest.mark.slow
def test_transforms_of_the_start_rules():
    def numbers(x):
        target, gains = jnp.array(LOW["rv_des"]).at[2].add(x[0]), control.euler_gains(x[1])
        time = control.least_effort_start(LOW["rv"], target, gains)
        effort = 1e8 * control.euler_effort(LOW["rv"], target, gains, 500.0)
        return jnp.stack([time, effort, 1e3 * control.start_latitude(1000, 0, 2000 + x[0], 1.0)])

    assert_transforms(numbers, [[0, 1e-3]], [1, 1e-6], 1e-4)
