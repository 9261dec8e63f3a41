import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrel import orbits
from tests.support import (
    CRITICAL,
    KEPLER,
    assert_transforms,
    elements,
    period,
    scipy_flight,
    textbook_state,
)

ELEMENT_STEPS = [10, 1e-6, 1e-6, 1e-6, 1e-6, 1e-6]
STATE_STEPS = [10] * 3 + [1e-2] * 3
angles = st.floats(-360, 720)
any_orbit = st.builds(
    lambda perigee, e, *rest: elements(perigee / (1 - e), e, *rest),
    st.floats(6600, 45000),
    st.sampled_from([0.0, 1e-9]) | st.floats(0, 0.95),
    st.sampled_from([0.0, 1e-7, 90.0, CRITICAL, 180.0]) | st.floats(0, 180),
    *[angles] * 3,
)


def assert_same_state(found, state):
    for part in (slice(0, 3), slice(3, 6)):
        assert_allclose(found[part], state[part], rtol=0, atol=2e-12 * np.linalg.norm(state[part]))


@given(any_orbit)
def test_elements_give_the_textbook_state_and_come_back(orbit):
    state = textbook_state(orbit)
    assert_same_state(orbits.elements_to_state(orbit), state)
    back = np.asarray(orbits.state_to_elements(state))
    assert np.all((back[3:] >= 0) & (back[3:] < 2 * np.pi))
    assert_same_state(textbook_state(back), state)


@given(any_orbit)
def test_equinoctial_elements_follow_their_definition(orbit):
    a, e, i, raan, argp, mean = orbit
    retrograde = bool(i > np.pi / 2)
    perigee, tangent = (
        (argp - raan, np.tan((np.pi - i) / 2)) if retrograde else (argp + raan, np.tan(i / 2))
    )
    vectors = [
        e * np.cos(perigee),
        e * np.sin(perigee),
        tangent * np.cos(raan),
        tangent * np.sin(raan),
    ]
    state = textbook_state(orbit)
    for found in (
        orbits.elements_to_equinoctial(orbit, retrograde=retrograde),
        orbits.state_to_equinoctial(state, retrograde=retrograde),
    ):
        assert found[0] == pytest.approx(a, rel=1e-12)
        assert_allclose(found[1:5], vectors, atol=1e-12)
        assert np.exp(1j * float(found[5])) == pytest.approx(
            np.exp(1j * (perigee + mean)), abs=1e-11
        )
    found = [a, *vectors, perigee + mean]
    assert_same_state(orbits.equinoctial_to_state(found, retrograde=retrograde), state)
    classical = np.asarray(orbits.equinoctial_to_elements(found, retrograde=retrograde))
    assert_same_state(textbook_state(classical), state)


def test_an_equinoctial_set_refuses_its_singular_pole():
    with pytest.raises(ValueError, match="retrograde=True"):
        orbits.state_to_equinoctial(textbook_state(elements(i=180)))
    with pytest.raises(ValueError, match="retrograde=False"):
        orbits.elements_to_equinoctial(elements(i=0), retrograde=True)


def test_a_geostationary_orbit_has_zero_angles():
    geo = [42164e3, 0, 0, 0, 0, 0]
    assert_allclose(orbits.state_to_elements(orbits.elements_to_state(geo)), geo, atol=1e-14)


def test_an_argument_of_perigee_of_zero_survives_thirty_hours():
    start = elements(26560, 0.02, 55, 120, 0, 0)
    state = scipy_flight(textbook_state(start), [30 * 3600], j2=0)[0]
    found = np.asarray(orbits.state_to_elements(state))
    assert np.exp(1j * found[4]) == pytest.approx(1, abs=1e-9)
    assert_same_state(orbits.elements_to_state(found), state)
    assert_allclose(
        textbook_state(np.asarray(orbits.propagate_mean(start, 30 * 3600, KEPLER))),
        state,
        atol=1e-3,
    )


def test_a_sun_synchronous_node_turns_once_a_year():
    orbit = elements(7078.137, 0.001, 98.188)
    turned = orbits.propagate_mean(orbit, 365.2422 * 86400)[3] - orbit[3]
    assert turned == pytest.approx(2 * np.pi, rel=2e-4)
    assert orbits.period(orbit[0]) == pytest.approx(period(orbit[0]))


def test_maps_broadcast():
    grid = np.array([[elements(e=e, mean=m) for m in (0, 90, 200)] for e in (0, 0.05)])
    assert_same_state(orbits.elements_to_state(grid)[1, 2], textbook_state(grid[1, 2]))
    assert orbits.propagate_mean(grid, [0, 10, 20]).shape == (2, 3, 6)


def test_transforms_of_maps_from_elements():
    def maps(x):
        equinoctial = orbits.elements_to_equinoctial(x)
        parts = [orbits.elements_to_state(x), orbits.equinoctial_to_state(equinoctial)]
        scalars = jnp.stack([orbits.period(x[0]), 1e9 * orbits.mean_motion(x[0])])
        return jnp.concatenate(
            [*parts, 1e6 * equinoctial[1:], orbits.propagate_mean(x, 1e5), scalars]
        )

    points = [elements(e=0), elements(e=0, i=0), elements(30000, 0.7, mean=0), elements(mean=180)]
    assert_transforms(maps, points, ELEMENT_STEPS)


@pytest.mark.parametrize("retrograde", [False, True])
def test_transforms_of_the_regular_map_from_a_state(retrograde):
    poles = elements(e=0, i=180 * retrograde), elements(30000, 0.7, 90)
    scale = np.array([1e-7, 1, 1, 1, 1, 1])
    assert_transforms(
        lambda x: orbits.state_to_equinoctial(x, retrograde=retrograde) * scale,
        [textbook_state(orbit) for orbit in poles],
        STATE_STEPS,
    )


def test_transforms_of_maps_to_classical_elements():
    def maps(x):
        through = orbits.equinoctial_to_elements(orbits.state_to_equinoctial(x))
        return jnp.stack([orbits.state_to_elements(x), through]).at[:, 0].multiply(1e-7)

    assert_transforms(maps, [textbook_state(elements(9000, 0.2))], STATE_STEPS)


def test_the_gradient_of_a_is_right_where_the_angles_have_none():
    state = textbook_state(elements(e=0, i=0))
    gradient = jax.grad(lambda x: orbits.state_to_elements(x)[0])(state)
    assert_allclose(gradient[:3], 2 * state[:3] / 7e6, atol=1e-12)
