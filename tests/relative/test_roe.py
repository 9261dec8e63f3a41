import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrel import orbits, relative
from tests.support import CRITICAL, KEPLER, assert_transforms, differences, elements, textbook_state

ROE = np.array([30.0, -1100, 120, -50, 70, 200])
CHIEFS = [elements(e=0), elements(e=0.01, i=CRITICAL), elements(30000, 0.72, 170, 359.9999, 0, 0)]
inclined = st.builds(
    lambda e, *angles: elements(7000 / (1 - e), e, *angles),
    st.just(0.0) | st.floats(0, 0.9),
    st.floats(2, 178),
    *[st.floats(-360, 720)] * 3,
)
roes = st.lists(st.floats(-5000, 5000), min_size=6, max_size=6)


def test_a_deputy_just_behind_has_small_negative_roe():
    chief, deputy = elements(), elements(raan=9.999, mean=44.999)
    shift, i = 7e6 * np.radians(-0.001), chief[2]
    roe = relative.elements_to_roe(chief, deputy)
    assert_allclose(roe, [0, shift * (1 + np.cos(i)), 0, 0, 0, shift * np.sin(i)], atol=1e-6)
    back = np.asarray(relative.roe_to_elements(chief, roe))
    assert_allclose(textbook_state(back), textbook_state(deputy), rtol=0, atol=1e-6)


@pytest.mark.parametrize("angle", ["raan", "argp", "mean"])
def test_an_angle_may_wrap_between_chief_and_deputy(angle):
    def roe(chief, deputy):
        pair = (elements(e=0, **{angle: value}) for value in (chief, deputy))
        return relative.elements_to_roe(*pair)

    assert_allclose(roe(359.999, 0.001), roe(9.999, 10.001), atol=1e-6)


def test_each_element_follows_its_definition():
    chief, deputy = elements(9000, 0.2), elements(9000.05, 0.2001, 98.002, 10, 30.01, 44.99)
    e_vectors = [
        orbit[1] * np.array([np.cos(orbit[4]), np.sin(orbit[4])]) for orbit in (chief, deputy)
    ]
    wanted = [50, 0, *(9e6 * (e_vectors[1] - e_vectors[0])), 9e6 * np.radians(0.002), 0]
    assert_allclose(relative.elements_to_roe(chief, deputy), wanted, atol=1e-6)


@given(inclined, roes)
def test_round_trips(chief, roe):
    assert_allclose(
        relative.elements_to_roe(chief, relative.roe_to_elements(chief, roe)), roe, atol=1e-6
    )
    states = (relative.roe_to_state(chief, each) for each in (np.zeros(6), roe))
    assert_allclose(relative.state_to_roe(*states), roe, atol=1e-4)
    assert_allclose(relative.rtn_to_roe(chief, relative.roe_to_rtn(chief, roe)), roe, atol=1e-6)
    assert_allclose(
        relative.modified_to_roe(chief, relative.roe_to_modified(chief, roe)), roe, atol=1e-8
    )


@pytest.mark.parametrize("chief", CHIEFS)
def test_the_linear_map_is_the_jacobian_of_the_exact_one(chief):
    def exact(roe):
        deputy = textbook_state(np.asarray(relative.roe_to_elements(chief, roe)))
        return relative.state_to_rtn(textbook_state(chief), deputy)

    jacobian = differences(exact, np.zeros(6), 10.0)
    assert_allclose(relative.roe_to_rtn(chief, np.eye(6)).T, jacobian, atol=1e-6)


def test_modified_elements_are_the_papers_eq_11_and_14():
    chief, roe = elements(20000, 0.6, 40, 10, 70), 1e-3 * ROE
    a, e, i, _, argp, _ = chief
    _, d_e, _, d_raan, d_argp, d_mean = a * (
        np.asarray(relative.roe_to_elements(chief, roe)) - chief
    )
    turn = d_argp + d_raan * np.cos(i)
    vector = np.exp(1j * argp) * (d_e + 1j * e * turn)
    wanted = [roe[0], d_mean + np.sqrt(1 - e**2) * turn, vector.real, vector.imag, *roe[4:]]
    assert_allclose(relative.roe_to_modified(chief, roe), wanted, atol=1e-7)


def test_roe_is_refused_where_it_cannot_hold_the_difference():
    flat, tilted = elements(e=0.01, i=0, raan=0), elements(i=0.001, raan=90)
    for call in (
        lambda: relative.elements_to_roe(flat, tilted),
        lambda: relative.state_to_roe(textbook_state(flat), textbook_state(tilted)),
        lambda: relative.roe_to_state(flat, ROE),
        lambda: relative.roe_to_rtn(flat, ROE),
    ):
        with pytest.raises(ValueError, match="equinoctial"):
            call()
    with pytest.raises(ValueError, match="No ellipse"):
        relative.roe_to_elements(elements(), [0, 0, 8e6, 0, 0, 0])
    in_plane = relative.roe_to_state(flat, [0, 100, 0, 0, 0, 0], KEPLER)
    assert relative.state_to_roe(textbook_state(flat), in_plane, KEPLER)[1] == pytest.approx(100)


def test_transforms_through_states_at_zero_eccentricity_and_zero_roe():
    leader = relative.roe_to_state(CHIEFS[0], np.zeros(6))

    def maps(roe):
        state = relative.roe_to_state(CHIEFS[0], roe)
        return jnp.stack(
            [state - leader, relative.state_to_roe(leader, leader + roe * np.repeat([1, 1e-3], 3))]
        )

    assert_transforms(maps, [np.zeros(6), ROE], 10.0)


@pytest.mark.slow
def test_transforms_of_the_maps_on_elements():
    linear = (
        relative.roe_to_rtn,
        relative.rtn_to_roe,
        relative.roe_to_modified,
        relative.modified_to_roe,
    )

    def maps(x):
        chief, roe = x[:6], x[6:]
        deputy = relative.roe_to_elements(chief, roe)
        parts = [orbits.elements_to_state(deputy), relative.elements_to_roe(chief, chief * 1.0001)]
        return jnp.stack([*parts, *(f(chief, roe * np.repeat([1, 1e-3], 3)) for f in linear)])

    assert_transforms(
        maps, [[*chief, *ROE] for chief in CHIEFS], [10, *[1e-6] * 5, *[0.1] * 6], rtol=1e-5
    )
