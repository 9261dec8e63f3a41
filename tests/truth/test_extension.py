"""A user's own force, atmosphere, controller and solver, against scipy."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from jaxrel import Status, relative, truth
from jaxrel.maneuvers import Burns, Impulses
from tests.extensions import Integrator, Ripple, Storm
from tests.support import (
    RADIUS,
    acceleration,
    assert_gradient,
    axes,
    elements,
    scipy_flight,
    textbook_state,
)

CHIEF = textbook_state(elements(6800, 0.005))
DEPUTY = np.asarray(relative.rtn_to_state(CHIEF, [30, -200, 50, 0.01, 0, -0.02]))
TIMES = np.array([3000.0, 400, 1700])
TABLE = np.random.default_rng(0).normal(size=(100, 3)) * 1e-6
FORCES = truth.Forces(drag=truth.Drag(Storm(3.0), 0.01, 0.03), terms=[Ripple(TABLE)])


def by_scipy(state, is_chief, times):
    """Under `FORCES`, at times that run away from zero."""

    def rate(t, y):
        density = 4e-12 * (1 + 3 * np.exp(-(((t - 1500) / 2000) ** 2)))
        total = acceleration(y, drag=(density * (0.01 if is_chief else 0.03), 400e3, 58e3))
        ripple = np.cos(np.linspace(0, 2e-3, 100) * t) @ TABLE
        return np.append(y[3:], total + ripple * (not is_chief))

    return solve_ivp(rate, (0, times[-1]), state, "DOP853", times, rtol=3e-14, atol=1e-12).y.T


@pytest.mark.parametrize("solver", [truth.Stormer(), diffrax.Tsit5()], ids=["stormer", "tsit5"])
def test_a_force_of_300_numbers_and_air_that_changes_forward_and_backward(solver):
    times = np.array([-2500.0, 700, 3000])
    flight = truth.propagate(CHIEF, DEPUTY, times, FORCES, solver=solver)
    for found, start, is_chief in ((flight.chief, CHIEF, True), (flight.deputies, DEPUTY, False)):
        theirs = np.vstack([by_scipy(start, is_chief, each) for each in (times[:1], times[1:])])
        assert_allclose(found[:, :3], theirs[:, :3], rtol=0, atol=1e-3)
        assert_allclose(found[:, 3:], theirs[:, 3:], rtol=0, atol=1e-6)
    assert_allclose(flight.rtn, relative.state_to_rtn(flight.chief, flight.deputies), atol=1e-8)


def test_a_flight_that_starts_later_keeps_the_forces_clock():
    times = np.array([400.0, 1200, 3000])
    chief, deputy = by_scipy(CHIEF, True, times), by_scipy(DEPUTY, False, times)
    flight = truth.propagate(chief[1], deputy[1], times, FORCES, start=1200, solver=truth.Stormer())
    assert_allclose(flight.deputies, deputy, rtol=0, atol=1e-3)
    assert flight.times.tolist() == times.tolist()


class Tracker(truth.AbstractLaw):
    def __call__(self, seen):
        return 1e-5 * jnp.sin(seen.t / 500) - 1e-6 * self.error(seen)[:3]

    def coasting_target(self):
        return DEPUTY


def test_plans_and_laws_keep_that_clock_too():
    plan = Impulses([500, 2000], [[0, 0.1, 0], [0.2, 0, 0]])

    def fly(chief, deputy, start, plan, times=(1200.0, 3000)):
        return truth.propagate(
            chief, deputy, times, start=start, plan=plan, control=Tracker(), throw=False
        )

    whole = fly(CHIEF, DEPUTY, 0.0, plan)
    states = whole.chief[0], whole.deputies[0]
    rest = fly(*states, 1200.0, plan.scale([0, 1]))
    # The target coasts to the start in a flight of its own, which has the default tolerance.
    assert_allclose(rest.rtn, whole.rtn, rtol=0, atol=1e-3)
    assert_allclose(rest.error, whole.error, rtol=0, atol=1e-3)
    assert fly(*states, 1200.0, plan).status == Status.negative_time
    with pytest.raises(ValueError, match="`times` must not lie before `start`"):
        fly(*states, 1200.0, plan, [100.0])


@pytest.mark.slow
def test_the_start_has_a_derivative():
    def offset(x):
        plan, times = Impulses([1500.0], [[0, 0.1, 0]]), [3000.0]
        flight = truth.propagate(
            CHIEF, DEPUTY, times, FORCES, start=x[0], plan=plan, control=Tracker(), throw=False
        )
        return flight.rtn[0, 1]

    assert_gradient(jax.jit(offset), [700.0], [0.5], 1e-4)


def test_a_traced_time_may_be_negative_but_not_beside_a_positive_one():
    def position(times):
        flight = truth.propagate(CHIEF, DEPUTY, times, solver=truth.Stormer(), throw=False)
        return flight.deputies[0, 0], flight

    slope = jax.jit(jax.jacfwd(position, has_aux=True))
    rates, flight = slope(np.array([-2000.0, 0]))
    reverse = np.repeat([1, -1], 3)
    theirs = scipy_flight(DEPUTY * reverse, [2000])[0] * reverse
    assert_allclose(flight.deputies[0], theirs, rtol=0, atol=1e-3)
    assert rates[0] == pytest.approx(theirs[3], rel=1e-8)
    assert slope(np.array([-2000.0, 1]))[1].status == Status.negative_time


def test_a_force_can_ask_for_the_steps_that_resolve_it():
    class Fast(truth.AbstractForce):
        steps: float

        def acceleration(self, t, position, velocity, craft):
            return jnp.array([0, 0, 1e-5 * jnp.sin(t / 30)])

        def steps_per_orbit(self):
            return self.steps

    coarse, fine = (
        truth.propagate(
            CHIEF,
            DEPUTY,
            TIMES,
            truth.Forces(terms=[Fast(steps)]),
            solver=truth.Stormer(),
            throw=False,
        )
        for steps in (0.0, 450.0)
    )
    assert coarse.status == Status.inaccurate

    def rate(t, y):
        return np.append(y[3:], acceleration(y) + np.array([0, 0, 1e-5 * np.sin(t / 30)]))

    theirs = solve_ivp(rate, (0, 3000), DEPUTY, "DOP853", rtol=3e-14, atol=1e-12).y[:, -1]
    assert_allclose(fine.deputies[0], theirs, rtol=0, atol=1e-3)


def stepped_by_scipy(controller, kick):
    """The events of an `Integrator` up to 3,000 s, with an impulse of the plan's at 1,010 s."""
    chief, deputy, total, spent = CHIEF, DEPUTY, np.zeros(3), 0.0
    for start in range(0, 3000, 100):
        rtn = np.asarray(relative.state_to_rtn(chief, deputy))
        total = total + 100 * rtn[:3]
        impulse, thrust = -controller.gains[0] * rtn[3:], -controller.gains[1] * total
        deputy = deputy + np.append(np.zeros(3), axes(deputy) @ impulse)
        planned = [(10, kick)] * (start == 1000)
        deputy = scipy_flight(deputy, [100], planned, [(0, 100, thrust)])[0]
        chief = scipy_flight(chief, [100], burns=[(0, 100, [0, 1e-5, 0])] * (start == 2000))[0]
        spent += np.linalg.norm(impulse) + 100 * np.linalg.norm(thrust)
    return relative.state_to_rtn(chief, deputy), total, spent, thrust


@pytest.mark.parametrize(
    "solver",
    [
        None,
        *(pytest.param(each, marks=pytest.mark.ci) for each in (truth.Stormer(), diffrax.Dopri8())),
    ],
)
def test_a_controller_with_memory_flies_together_with_plans(solver):
    controller, kick = Integrator(np.array([0.3, 2e-9])), [0.02, -0.05, 0.01]
    plans = {"plan": Impulses([1010], [kick]), "chief_plan": Burns([2000], [100], [[0, 1e-5, 0]])}
    times = [3000 - 1e-9, 50, 0]
    flight = truth.propagate(CHIEF, DEPUTY, times, control=controller, solver=solver, **plans)
    rtn, total, spent, thrust = stepped_by_scipy(controller, kick)
    assert_allclose(flight.rtn[0], rtn, rtol=0, atol=1e-4)
    assert_allclose(flight.memory["integral"][0], total, rtol=1e-6)
    assert flight.memory["count"].tolist() == [30, 1, 1]
    assert flight.delta_v[0] == pytest.approx(spent, rel=1e-6)
    assert_allclose(flight.control[0], thrust, rtol=1e-6)


class Faulty(truth.AbstractController):
    """At 100 s it turns a panel, and names its next event."""

    change: float
    following: float

    def init(self, seen):
        return 100

    def next_event(self, memory):
        return memory

    def at_event(self, seen, memory):
        return truth.Command(ballistic_change=self.change), self.following + 0.0 * memory


def test_a_controller_can_change_drag_and_its_faults_get_a_status():
    air = truth.Forces(drag=truth.Drag(truth.ExponentialAtmosphere(4e-12, 400e3, 58e3), 0.01, 0.01))

    def fly(*numbers):
        loop = Faulty(*numbers)
        return truth.propagate(CHIEF, DEPUTY, [3000], air, control=loop, max_steps=500, throw=False)

    drag = {"drag": (4e-14, 400e3, 58e3), "switches": [(100, 1e4, 8e-14)]}
    assert_allclose(
        fly(0.02, np.inf).deputies, scipy_flight(DEPUTY, [3000], **drag), rtol=0, atol=1e-3
    )
    assert fly(-0.02, np.inf).status == Status.negative_drag
    assert fly(0.0, 99.0).status == Status.negative_time
    assert fly(0.0, 100.0).status == Status.max_steps_reached
    assert fly(np.nan, np.inf).status == fly(0.0, np.nan).status == Status.diverged


class Shapeless(Faulty):
    def at_event(self, seen, memory):
        return truth.Command(impulse=jnp.zeros(int(self.change))), jnp.zeros(int(self.following))


class Flat(Ripple):
    def acceleration(self, t, position, velocity, craft):
        return position[:2]


def fly_with(forces=None, **options):
    return truth.propagate(CHIEF, DEPUTY, [9], forces or truth.Forces(), **options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: truth.Forces(terms=Ripple(TABLE)), TypeError, "terms"),
        (lambda: truth.Forces(terms=[np.sin]), TypeError, "AbstractForce"),
        (lambda: truth.Drag(lambda t, r: 0.0, 1, 1), TypeError, "AbstractAtmosphere"),
        (lambda: fly_with(truth.Forces(terms=[Flat(TABLE)])), ValueError, r"shape \(3,\)"),
        (lambda: fly_with(control=Faulty(1.0, 1.0)), ValueError, "needs an atmosphere"),
        (lambda: fly_with(control=Shapeless(2, 1)), ValueError, "`Command.impulse` must have"),
        (lambda: fly_with(control=Shapeless(3, 2)), ValueError, "They must be the same"),
        (lambda: fly_with(FORCES, solver=truth.Float32Differences()), ValueError, "plans only"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_an_atmosphere_may_hold_a_network():
    class Learned(truth.AbstractAtmosphere):
        network: eqx.nn.MLP

        def density_at(self, t, position, body):
            return 1e-12 * jnp.exp(self.network(position / RADIUS))

    network = eqx.nn.MLP(3, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    drag = truth.Drag(Learned(network), 0.01, 0.01)
    found = jax.jit(lambda drag: drag.atmosphere.density_at(0.0, CHIEF[:3], None))(drag)
    assert found == pytest.approx(1e-12 * np.exp(network(CHIEF[:3] / RADIUS)), rel=1e-12, abs=0)
