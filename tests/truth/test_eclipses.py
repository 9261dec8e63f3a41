"""Sunlight through eclipses, against scipy on brahe's pressure and shadow."""

from datetime import UTC, datetime

import brahe
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

from jaxrel import maneuvers, truth
from jaxrel.truth._forces import _sky
from tests.support import acceleration, assert_gradient, axes, elements, period, textbook_state

# A week before an equinox, so the Sun is near the x axis and geostationary craft are eclipsed.
EPOCH = datetime(2026, 3, 12, tzinfo=UTC)
SECONDS = (EPOCH - datetime(2000, 1, 1, 12, tzinfo=UTC)).total_seconds() + 69.184
# Ten times a small satellite's, so that a fault at an edge shows within one orbit.
REFLECTING = 0.1
FORCES = truth.Forces(radiation=truth.Radiation(0.0, REFLECTING), epoch=EPOCH)
GRID = np.linspace(0, 1e5, 30)
SAVES = 40


def sun():
    return CubicSpline(GRID, np.asarray(_sky.sun_position(jnp.asarray(SECONDS + GRID))).T)


def clearance(position, toward):
    """Of the Sun's centre above the limb, in radii of the Sun."""
    r, d = np.linalg.norm(position, axis=-1), np.linalg.norm(toward - position, axis=-1)
    separation = np.arccos(np.sum(position * (position - toward), axis=-1) / (r * d))
    return (separation - np.arcsin(brahe.R_EARTH / r)) / (brahe.R_SUN / d)


def by_scipy(state, times, longest, kick=None):
    """Also the share of sunlight at each time."""
    toward, rows, now = sun(), [], 0.0

    def rate(t, y):
        light = brahe.accel_solar_radiation_pressure(
            y[:3], toward(t), 1.0, 1.0, REFLECTING, brahe.P_SUN
        )
        return np.append(y[3:], acceleration(y) + brahe.eclipse_conical(y[:3], toward(t)) * light)

    for t in times:
        # Short steps only near the shadow's edge, which scipy would pass over.
        while now < t:
            edge = clearance(state[:3], toward(now))
            end, step = min(t, now + 60 * longest), longest if abs(edge) < 30 else np.inf
            flown = solve_ivp(
                rate, (now, end), state, "DOP853", rtol=3e-14, atol=1e-12, max_step=step
            )
            now, state = end, flown.y[:, -1]
        if kick is not None and t == kick[0]:
            state = state + np.append(np.zeros(3), axes(state) @ kick[1])
        rows.append(state)
    shares = [brahe.eclipse_conical(row[:3], toward(t)) for t, row in zip(times, rows, strict=True)]
    return np.array(rows), np.array(shares)


def times_with_penumbra(state, duration):
    """Half are spread over the flight, and half lie in and about its first penumbra."""
    dense = np.linspace(0, duration, 100 * SAVES)
    path = np.asarray(truth.propagate(state, state, dense).chief)
    near = np.flatnonzero(abs(clearance(path[:, :3], sun()(dense))) < 2)
    near = near[: np.append(np.flatnonzero(np.diff(near) > 1), len(near) - 1)[0] + 1]
    around = np.linspace(*dense[near[[0, -1]]], SAVES // 2)
    return np.sort(np.r_[around, np.linspace(1, duration, SAVES // 2)])


# The orbit, how many of it, and scipy's longest step near an edge.
CASES = {
    "low": (elements(6878, 0.001, 51.6, 10, 30, 45), 1.2, 0.5),
    "grazing": (elements(6878, 0.001, 71.55, 82, 0, 0), 1.2, 2),
    "geostationary": (elements(42164, 1e-4, 0.05, 0, 0, 90), 1, 8),
    "at perigee": (elements(36943, 0.811, 20, 0, 170, 340), 0.3, 0.5),
    "at apogee": (elements(26000, 0.7, 5, 0, 350, 120), 0.5, 8),
}


def assert_near(flight, expected):
    off = np.asarray(flight.deputies) - expected
    assert np.linalg.norm(off[:, :3], axis=1).max() < 2e-4
    assert np.linalg.norm(off[:, 3:], axis=1).max() < 1e-7


@pytest.mark.xdist_group("eclipses")
@pytest.mark.parametrize(
    "name", ["low", *(pytest.param(name, marks=pytest.mark.ci) for name in list(CASES)[1:])]
)
def test_the_fast_solver_flies_through_an_eclipse_and_saves_within_its_edge(name):
    orbit, orbits, longest = CASES[name]
    state = textbook_state(orbit)
    times = times_with_penumbra(state, orbits * period(orbit[0]))
    expected, shares = by_scipy(state, times, longest)
    assert ((shares > 0.02) & (shares < 0.98)).sum() >= 3
    assert (shares.min() > 0) == (name == "grazing")
    assert_near(truth.propagate(state, state, times, FORCES, solver=truth.Stormer()), expected)


@pytest.mark.ci
@pytest.mark.xdist_group("eclipses")
def test_a_flight_may_start_in_the_penumbra_and_run_backward():
    state = textbook_state(CASES["low"][0])
    times = times_with_penumbra(state, 6000.0)
    expected, shares = by_scipy(state, times, 0.5)
    row = np.argmin(abs(shares - 0.5))
    later = truth.Forces(radiation=FORCES.radiation, epoch=SECONDS + times[row])
    start, since = expected[row], times - times[row]
    assert_near(truth.propagate(start, start, since, later, solver=truth.Stormer()), expected)


class Idle(truth.AbstractLaw):
    def __call__(self, seen):
        return 0 * seen.rtn[:3]


@pytest.mark.parametrize(
    "how",
    [
        pytest.param({"control": truth.Feedback(Idle(), sample_period=60.0)}, marks=pytest.mark.ci),
        pytest.param({"solver": truth.Stormer()}, marks=pytest.mark.slow),
        pytest.param({"solver": diffrax.Dopri8()}, marks=pytest.mark.slow),
        pytest.param({"control": Idle()}, marks=pytest.mark.slow),
    ],
    ids=["sampled law", "stormer", "diffeqsolve", "continuous law"],
)
def test_a_burn_within_the_penumbra(how):
    state = textbook_state(CASES["low"][0])
    times = times_with_penumbra(state, 6000.0)
    when = times[np.argmin(abs(by_scipy(state, times, 0.5)[1] - 0.5))]
    expected, _ = by_scipy(state, times, 0.5, (when, np.array([0.01, 0.02, -0.01])))
    plan = maneuvers.Impulses([when], [[0.01, 0.02, -0.01]])
    assert_near(truth.propagate(state, state, times, FORCES, plan=plan, **how), expected)


@pytest.mark.ci
def test_gradients_feel_the_edges_move():
    """A sail's, so that the edges' part is most of what the light adds to the gradient."""
    state = textbook_state(CASES["low"][0])

    def pushed_by_light(x):
        forces = truth.Forces(radiation=truth.Radiation(0.0, 10 + x[0]), epoch=SECONDS + x[1])
        start = state + x[2] * np.array([0, 0, 1.0, 0, 0, 0])
        fly = truth.propagate(
            start, start, x[3:] + 6000, forces, solver=truth.Stormer(), throw=False
        )
        return fly.rtn[0, 1]

    assert_gradient(pushed_by_light, np.zeros(4), [0.01, 2000.0, 2000.0, 1.0], 1e-3)


@pytest.mark.slow
def test_an_edge_that_comes_unforeseen_is_never_passed_in_silence():
    class Engine(truth.AbstractForce):
        def acceleration(self, t, position, velocity, craft):
            return 0.15 * position / jnp.linalg.norm(position) * jnp.where(craft.is_chief, 0, -1)

    state = textbook_state(elements(7500, 0.001, 20, 0, 0, 270))
    forces = truth.Forces(radiation=FORCES.radiation, epoch=EPOCH, terms=[Engine()])
    flight = truth.propagate(state, state, [5000.0], forces, solver=truth.Stormer(), throw=False)
    assert "tolerance" in flight.message and np.isfinite(flight.chief).all()


def test_the_flight_lowers_for_cuda_with_no_callback():
    state = textbook_state(CASES["low"][0])
    fly = jax.jit(lambda forces: truth.propagate(state, state, [9.0], forces, throw=False).rtn)
    text = fly.trace(FORCES).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "xla_cpu" not in text
