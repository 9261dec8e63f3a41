import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import Status, models, relative, truth
from jaxrel.maneuvers import Burns
from tests.support import (
    J2,
    KEPLER,
    MU,
    RADIUS,
    assert_case,
    assert_jacobians_agree,
    axes,
    differences,
    each_case,
    elements,
    period,
    scipy_flight,
    textbook_state,
)

ORBIT = elements(8000, 0.15, 50)
CHIEF = textbook_state(ORBIT)
START = np.array([500.0, -2000, 800, 0.3, -0.9, 0.5])
AIR = (1e-11, 400e3, 60e3)
IDLE = (0.0, 0.0, [0.0, 0.0, 0.0])


def forces(body=KEPLER, density=0.0):
    air = truth.ExponentialAtmosphere(density, *AIR[1:])
    return truth.Forces(body, drag=truth.Drag(air, 0.01, 0.03))


def fly(chief, rtn, stops, under=None, burn=IDLE, chief_burn=IDLE, **options):
    """Always with the same shapes, so that the tests share their kernels."""
    plan, chief_plan = (Burns(*([part] for part in each)) for each in (burn, chief_burn))
    return models.integrate_relative(
        chief, rtn, stops, under or forces(), plan=plan, chief_plan=chief_plan, **options
    )


@each_case("constant-thrust", "nonlinear")
def test_reference_flights(case):
    _, chief, start, chief_push, push, duration = case["inputs"].values()

    def rolling(state):
        return {"chief_acceleration": axes(np.asarray(state)) @ chief_push}

    # The reference's frame rolls with the chief's normal thrust.
    start = relative.state_to_rtn(chief, relative.rtn_to_state(chief, start, **rolling(chief)))
    flight = fly(chief, start, [duration, 0], None, (0, duration, push), (0, duration, chief_push))
    leader = flight.chief[0]
    end = relative.state_to_rtn(
        leader, relative.rtn_to_state(leader, flight.rtn[0]), **rolling(leader)
    )
    assert_case(case, state=end, chief_inertial=leader)


def assert_as_scipy_flies(flight, burn, chief_burn):
    deputy, times = np.asarray(relative.rtn_to_state(CHIEF, START)), np.asarray(flight.times)
    chiefs, deputies = (
        scipy_flight(state, times, burns=[fired], drag=(AIR[0] * ballistic, *AIR[1:]))
        for state, fired, ballistic in ((CHIEF, chief_burn, 0.01), (deputy, burn, 0.03))
    )
    errors = np.abs(flight.rtn - relative.state_to_rtn(chiefs, deputies))
    assert errors[:, :3].max() < 1e-3 and errors[:, 3:].max() < 1e-6


def test_ten_orbits_agree_with_two_inertial_flights_to_a_millimetre():
    burn, chief_burn = (3000, 900, [2e-3, -1e-3, 3e-3]), (3500, 2000, [-1e-3, -5e-4, 4e-3])
    times = [10 * period(ORBIT[0]), 3700]
    flight = fly(CHIEF, START, times, forces(truth.Forces().body, AIR[0]), burn, chief_burn)
    assert_allclose(flight.times, times)
    assert_as_scipy_flies(flight, burn, chief_burn)


def test_so_does_the_angle_form():
    burn, chief_burn = (0, 1e6, [2e-4, -1e-4, 3e-4]), (0, 1e6, [-1e-4, -5e-5, 4e-4])
    under = forces(truth.Forces().body, AIR[0])
    assert_as_scipy_flies(
        fly(CHIEF, START, [2, 30], under, burn, chief_burn, form="angle"), burn, chief_burn
    )
    laps = fly(CHIEF, START, [2 * np.pi, 6 * np.pi], form="angle").times
    assert_allclose(laps, period(ORBIT[0]) * np.array([1, 3]), rtol=1e-11)


@pytest.mark.solves("models.integrate_relative")
def test_a_users_force_on_each_craft():
    def oblateness(_, state):
        r = jnp.linalg.norm(state[:3])
        zonal = np.array([1, 1, 3]) - 5 * (state[2] / r) ** 2
        return -1.5 * J2 * MU * RADIUS**2 / r**5 * state[:3] * zonal

    def pushed(t, state):
        return oblateness(t, state) + jnp.where(t < 0, 1e3, 0.0)

    flight = models.integrate_relative(
        *(CHIEF, START, [9000], forces(density=AIR[0])),
        acceleration=pushed,
        chief_acceleration=oblateness,
    )
    assert_as_scipy_flies(flight, IDLE, IDLE)


def test_the_linear_form_is_yamanaka_ankersen_and_its_error_is_of_second_order():
    free = fly(CHIEF, START, [9000, 100], equations="linear").rtn[0]
    assert_allclose(free, models.yamanaka_ankersen_stm(ORBIT, 9000, KEPLER) @ START, atol=1e-5)

    def error(scale):
        chief_burn = (0, 4000, np.array([1e-2, -2e-2, 3e-2]))
        burn = (0, 4000, chief_burn[2] + scale * 1e-3)
        setting = CHIEF, scale * START, [9000, 100], forces(truth.Forces().body), burn, chief_burn
        return np.linalg.norm(fly(*setting, equations="linear").rtn[0] - fly(*setting).rtn[0])

    assert error(0.1) / error(0.01) == pytest.approx(100, rel=0.02)


@pytest.mark.parametrize("curvilinear", [False, True])
def test_the_circular_form_is_solved_by_the_closed_forms(curvilinear):
    chief, push, start = textbook_state(elements(e=0)), [0.01, -0.02, 0], START * [1, 1, 0, 1, 1, 0]
    flight = fly(
        chief,
        start,
        [500, 3000],
        None,
        (0, 500, push),
        equations="circular",
        curvilinear=curvilinear,
    )
    arcs = models.thrust_arcs(
        start, 7000e3, [push, [0, 0, 0]], [500, 2500], curvilinear=curvilinear
    )
    assert_allclose(flight.rtn, arcs, atol=1e-5)


def test_curving_helps_a_deputy_far_along_an_eccentric_orbit():
    ahead = relative.state_to_rtn(CHIEF, textbook_state(ORBIT + np.array([0, 0, 0, 0, 0.01, 0])))
    setting = CHIEF, ahead, [3000, 0], None, (0, 1000, [1e-4, 1e-4, 1e-4])
    straight, curved = (
        np.linalg.norm(
            fly(*setting, equations="linear", curvilinear=bent).rtn[0] - fly(*setting).rtn[0]
        )
        for bent in (False, True)
    )
    assert straight > 1000 and curved < 1


def test_statuses():
    dive = fly(CHIEF, START, [9000, 0], burn=(0, 500, [0, -2, 0]), throw=False)
    assert dive.status == Status.hit_surface and np.isnan(dive.rtn).all()
    assert fly(CHIEF, START, [1e8, 0], throw=False).status == Status.max_steps_reached
    with pytest.raises(RuntimeError, match="before t = 0"):
        fly(CHIEF, START, [9000, 0], burn=(-1, 500, [0, 0, 0]))
    with pytest.raises(ValueError, match='"time" or "angle"'):
        fly(CHIEF, START, [1], form="anomaly")


@pytest.mark.slow
def test_under_jit_vmap_and_grad_at_zero_thrust_and_duration():
    def end(x):
        burn, chief_burn = (x[1], x[2], [0, 1e-3, 0]), (0, 2000, [0, 0, x[3]])
        rtn = START + x[0] * np.eye(6)[0]
        flight = fly(CHIEF, rtn, [x[4], 0], None, burn, chief_burn, throw=False)
        return flight.rtn[0, :3] @ np.array([1.0, 0.5, 2.0])

    points, steps = np.array([[0, 500, 300, 0, 4000], [0, 500, 0, 0, 4000.0]]), [1, 1, 1, 1e-4, 1]
    gradients = jax.jit(jax.vmap(jax.grad(end)))(points)
    assert_jacobians_agree(gradients[0], differences(end, points[0], steps), steps, 1e-5)
    from_above = (end(points[1] + [0, 0, 1e-2, 0, 0]) - end(points[1])) / 1e-2
    assert gradients[1, 2] == pytest.approx(float(from_above), rel=1e-4)
