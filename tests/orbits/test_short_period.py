import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from jaxrel import orbits
from tests.orbits.test_elements import ELEMENT_STEPS, STATE_STEPS, any_orbit
from tests.support import (
    CRITICAL,
    J2,
    KEPLER,
    MU,
    RADIUS,
    assert_transforms,
    axes,
    differences,
    elements,
    period,
    scipy_flight,
    textbook_state,
)

AWKWARD = [
    elements(e=0),
    elements(e=0, i=0),
    elements(e=0.01, i=CRITICAL),
    elements(i=177),
    elements(e=0, i=180),
    elements(26600, 0.72, CRITICAL, mean=5),
]


def generating_function(state):
    s, z, c = axes(state)[2]
    r, h = np.linalg.norm(state[:3]), np.linalg.norm(np.cross(state[:3], state[3:]))
    e_cos, e_sin = h**2 / (MU * r) - 1, h * (state[:3] @ state[3:]) / (MU * r)
    eta = np.sqrt(1 - e_cos**2 - e_sin**2)
    centre = 2 * np.arctan(e_sin / (1 + eta + e_cos)) + eta * e_sin / (1 + e_cos)
    terms = (3 * c**2 - 1) * (centre + e_sin) + (3 + 4 * e_cos) * s * z - e_sin * (z**2 - s**2)
    return J2 * (MU * RADIUS) ** 2 / (4 * h**3) * terms


@pytest.mark.parametrize("orbit", AWKWARD)
def test_the_map_is_the_flow_of_its_generating_function(orbit):
    state, weak = textbook_state(orbit), 1e-3
    gradient = differences(generating_function, state, STATE_STEPS)
    shift = (orbits.mean_to_osculating_state(state, orbits.Body(j2=weak * J2)) - state) / weak
    assert_allclose(shift[:3], -gradient[3:], atol=0.2)
    assert_allclose(shift[3:], gradient[:3], atol=1e-4)


@pytest.mark.parametrize("orbit", AWKWARD)
def test_mean_elements_of_a_flight_move_steadily(orbit):
    times = np.linspace(0, period(orbit[0]), 25)
    flight = scipy_flight(orbits.mean_to_osculating_state(textbook_state(orbit)), times)
    secular = orbits.elements_to_state(orbits.propagate_mean(orbit, times))
    # The first-order terms are kilometres. What is left is of second order, and grows with time.
    apart = np.linalg.norm((orbits.osculating_to_mean_state(flight) - secular)[:, :3], axis=1)
    assert apart[:13].max() < 0.1 * np.linalg.norm((flight - secular)[:, :3], axis=1).max()
    mean_a = orbits.state_to_elements(orbits.osculating_to_mean_state(flight))[:, 0]
    assert np.ptp(mean_a) < 0.005 * np.ptp(orbits.state_to_elements(flight)[:, 0]) + 1


@given(any_orbit)
def test_there_and_back_is_under_a_millimetre(orbit):
    back = np.asarray(orbits.osculating_to_mean(orbits.mean_to_osculating(orbit)))
    assert np.abs(textbook_state(back) - textbook_state(orbit)).max() < 1e-5


@pytest.mark.parametrize("i", [0, CRITICAL, 177, 180])
def test_inclination_stays_near_its_mean(i):
    found = np.asarray(orbits.mean_to_osculating(elements(e=0.01, i=i)))
    assert np.isfinite(found).all()
    assert np.degrees(found[2:4]) == pytest.approx([i, 10], abs=0.05)


@pytest.mark.parametrize("centre", [180, 360])
def test_continuous_as_the_mean_anomaly_sweeps(centre):
    sweep = np.array([elements(mean=centre + d) for d in np.linspace(-1e-3, 1e-3, 25)])
    found = np.asarray(orbits.mean_to_osculating(sweep))
    assert np.abs(np.diff(found[:, 4] + found[:, 5])).max() < 2e-6
    assert np.abs(np.diff(orbits.elements_to_state(found), 2, axis=0)).max() < 1e-3


def test_no_j2_is_no_change():
    assert_allclose(orbits.mean_to_osculating(elements(), KEPLER), elements(), rtol=1e-11)


def test_an_orbit_where_j2_is_not_small_is_refused():
    with pytest.raises(ValueError, match="not a small perturbation"):
        orbits.osculating_to_mean(elements(66_000_000, 0.9999, 0, mean=0))


def test_transforms_on_states_and_j2():
    def maps(x):
        body = orbits.Body(j2=x[6])
        both = (
            orbits.mean_to_osculating_state(x[:6], body),
            orbits.osculating_to_mean_state(x[:6], body),
        )
        return jnp.stack(both) - x[None, :6]

    points = [[*textbook_state(orbit), J2] for orbit in AWKWARD]
    assert_transforms(maps, points, [*np.multiply(STATE_STEPS, 10), 1e-8], rtol=1e-5)


@pytest.mark.slow
def test_transforms_on_elements():
    def maps(x):
        return (
            jnp.stack([orbits.mean_to_osculating(x), orbits.osculating_to_mean(x)])
            .at[:, 0]
            .multiply(1e-7)
        )

    assert_transforms(
        maps, [elements(e=0), elements(9000, 0.2, mean=360)], ELEMENT_STEPS, rtol=1e-5
    )
