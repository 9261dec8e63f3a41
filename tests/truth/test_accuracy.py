"""The truth model against scipy's DOP853."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import Status, relative, truth
from jaxrel.maneuvers import Burns, Impulses
from tests.support import KEPLER, MU, elements, period, scipy_flight, textbook_state

OFFSET = np.array([100, -200, 150, 0.1, -0.05, 0.1])
CHIEF = textbook_state(elements())
DEPUTY = np.asarray(relative.rtn_to_state(CHIEF, OFFSET))
SOLVERS = pytest.mark.parametrize("solver", [None, diffrax.Dopri8()], ids=["default", "dopri8"])


def relative_error(flight, chief, deputy):
    found = np.asarray(flight.deputies - flight.chief)
    return np.linalg.norm((found - (deputy - chief))[:, :3], axis=1).max()


def drag(density, altitude, scale_height):
    air = truth.ExponentialAtmosphere(density, altitude, scale_height)
    theirs = [{"drag": (density * b, altitude, scale_height)} for b in (0.01, 0.02)]
    return truth.Forces(drag=truth.Drag(air, 0.01, 0.02)), *theirs


@SOLVERS
@pytest.mark.parametrize(
    ("orbit", "orbits_flown", "allowed"),
    [
        (elements(6878, 0, 0), 10, 1e-3),
        (elements(6878, 0.001, 97.4), 10, 1e-3),
        (elements(7400, 0.099, 180), 10, 1e-3),
        (elements(42164, 0, 0), 10, 1e-3),
        (elements(26600, 0.72, 63.4, mean=0), 3, 1e-2),
        (elements(68000, 0.9, 30, mean=0), 3, 1e-2),
    ],
)
def test_relative_position(orbit, orbits_flown, allowed, solver):
    chief = textbook_state(orbit)
    deputy = np.asarray(relative.rtn_to_state(chief, OFFSET * (1 - orbit[1]) ** 2))
    times = np.array([0.013, 0.5, 0.87, 1.0]) * orbits_flown * period(orbit[0])
    flight = truth.propagate(chief, deputy, times, solver=solver)
    assert relative_error(flight, scipy_flight(chief, times), scipy_flight(deputy, times)) < allowed
    assert_allclose(flight.rtn, relative.state_to_rtn(flight.chief, flight.deputies), atol=1e-9)


def test_without_j2_the_flight_is_keplers_ellipse():
    orbit = elements(9000, 0.25)
    times = np.array([0, 1234.5, 40000, 10 * period(orbit[0])])
    flight = truth.propagate(textbook_state(orbit), CHIEF, times, truth.Forces(KEPLER))
    exact = [textbook_state(orbit + np.eye(6)[5] * t * np.sqrt(MU / orbit[0] ** 3)) for t in times]
    assert_allclose(flight.chief, exact, rtol=0, atol=1e-3)


def test_drag_with_a_ballistic_coefficient_for_each_spacecraft():
    forces, on_chief, on_deputy = drag(4e-12, 400e3, 58e3)
    chief, times = textbook_state(elements(6778, 0.002, 51.6)), [1e3, 2e4, 4e4, 5.5e4]
    flight = truth.propagate(chief, chief, times, forces)
    theirs = scipy_flight(chief, times, **on_chief), scipy_flight(chief, times, **on_deputy)
    assert relative_error(flight, *theirs) < 1e-3
    assert flight.rtn[-1, 1] > 1000


@pytest.mark.parametrize(("e", "scale_height", "too_sharp"), [(0.3, 22e3, False), (0.8, 4e3, True)])
def test_a_drag_pulse_is_resolved_or_handed_to_the_adaptive_solver(e, scale_height, too_sharp):
    forces, on_chief, on_deputy = drag(2e-9, 150e3, scale_height)
    chief, times = textbook_state(elements(6528 / (1 - e), e, mean=180)), [1e3, 1e4, 2e4, 3e4]
    alone = truth.propagate(chief, chief, times, forces, solver=truth.Stormer(), throw=False)
    assert alone.status == (Status.inaccurate if too_sharp else Status.successful)
    assert np.isnan(alone.deputies).all() == too_sharp
    theirs = scipy_flight(chief, times, **on_chief), scipy_flight(chief, times, **on_deputy)
    assert relative_error(truth.propagate(chief, chief, times, forces), *theirs) < 1e-2


@pytest.mark.slow
def test_under_vmap_the_one_member_that_needs_the_adaptive_solver_gets_it():
    forces, on_chief, on_deputy = drag(2e-9, 150e3, 4e3)
    calm, sharp = (textbook_state(elements(r / 0.2, 0.8, mean=180)) for r in (7000, 6528))
    times, states = [1e3, 1e4, 2e4, 3e4], np.stack([calm, sharp])

    def fly(**options):
        return jax.vmap(lambda x: truth.propagate(x, x, times, forces, throw=False, **options))(
            states
        )

    assert fly(solver=truth.Stormer()).ok.tolist() == [True, False]
    theirs = scipy_flight(sharp, times, **on_chief), scipy_flight(sharp, times, **on_deputy)
    assert relative_error(jax.tree.map(lambda leaf: leaf[1], fly()), *theirs) < 1e-2


@pytest.mark.parametrize(
    ("orbit", "tolerance"), [(elements(700_000, 0.99), 1e-3), (elements(), 1e-8)]
)
def test_a_tolerance_beyond_rounding_gets_a_status(orbit, tolerance):
    state, times = textbook_state(orbit), np.arange(1, 5) * period(orbit[0])
    flight = truth.propagate(state, state, times, tolerance=tolerance, throw=False)
    assert flight.status == Status.inaccurate
    assert truth.propagate(state, state, times, tolerance=0.1).ok


@SOLVERS
def test_impulses_in_any_order_saved_at_any_times(solver):
    burns = [(9000, [0.1, -0.3, 0.2]), (0, [0, 0.05, 0]), (9000, [0, 0.4, -0.5]), (2e4, [1, 0, 0])]
    times = [2e4, 0, 9000, 8999.999]
    flight = truth.propagate(
        CHIEF, DEPUTY, times, plan=Impulses(*zip(*burns, strict=True)), solver=solver
    )
    theirs = scipy_flight(DEPUTY, times, burns)
    assert relative_error(flight, scipy_flight(CHIEF, times), theirs) < 1e-3
    assert_allclose(flight.deputies[:, 3:], theirs[:, 3:], rtol=0, atol=1e-6)


@SOLVERS
def test_overlapping_burns_and_a_plan_for_the_chief(solver):
    burns = [(2500, 4000, [1e-4, -2e-4, 0]), (1000, 3000, [0, 3e-4, 5e-4]), (7000, 0.5, [0, 20, 5])]
    kick, times = [(500, [0, 0.2, 0.1])], [3000, 7000.25, 12000, 2e4]
    plans = {"plan": Burns(*zip(*burns, strict=True)), "chief_plan": Impulses([500], [kick[0][1]])}
    flight = truth.propagate(CHIEF, DEPUTY, times, solver=solver, **plans)
    theirs = scipy_flight(CHIEF, times, kick), scipy_flight(DEPUTY, times, burns=burns)
    assert relative_error(flight, *theirs) < 1e-3


def test_an_along_track_burn_is_along_t_and_not_along_the_velocity():
    eccentric = np.arccos(0.5)
    state = textbook_state(
        elements(16000, 0.5, mean=np.degrees(eccentric - 0.5 * np.sin(eccentric)))
    )
    plan = Impulses([0, 1e9, 1e9, 1e9], np.outer([1, 0, 0, 0], [0, 1, 0]))
    kick = np.asarray(truth.propagate(state, state, [0] * 4, plan=plan).deputies)[0, 3:] - state[3:]
    assert kick @ state[:3] == pytest.approx(0, abs=1e-4)
    assert np.degrees(np.arccos(kick @ state[3:] / np.linalg.norm(state[3:]))) == pytest.approx(
        26.565, abs=1e-3
    )


def test_stormer_is_a_diffrax_solver_of_high_order():
    term = diffrax.ODETerm(lambda t, y, _: (y[1], -y[0] + 0.1 * jnp.cos(2 * t)))

    @jax.jit
    def error(dt0):
        times = jnp.linspace(0, 24, 50)
        start = (jnp.array([1 - 0.1 / 3]), jnp.array([0.0]))
        saved = diffrax.SaveAt(ts=times)
        found = diffrax.diffeqsolve(term, truth.Stormer(), 0.0, 24.0, dt0, start, saveat=saved).ys[
            0
        ]
        return jnp.abs(found[:, 0] - jnp.cos(times) + 0.1 / 3 * jnp.cos(2 * times)).max()

    assert error(0.5) < 1e-12
    assert np.isnan(error(0.7))
