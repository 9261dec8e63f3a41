import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrel import relative
from tests.orbits.test_elements import STATE_STEPS, any_orbit
from tests.support import (
    acceleration,
    assert_transforms,
    axes,
    elements,
    scipy_flight,
    textbook_state,
)

CHIEF = textbook_state(elements())


def test_a_deputy_ahead_on_a_circular_orbit_is_at_rest():
    chief, ahead = (textbook_state(elements(e=0, mean=m)) for m in (45, 45 + np.degrees(1 / 7000)))
    assert_allclose(relative.state_to_rtn(chief, ahead), [-1 / 14, 1000, 0, 0, 0, 0], atol=1e-5)
    assert np.abs(relative.state_to_rtn(chief, ahead)[3:]).max() < 1e-10


@pytest.mark.parametrize("axis", range(3))
def test_the_axes_are_radial_along_track_and_normal(axis):
    deputy = CHIEF + np.append(100 * axes(CHIEF)[:, axis], np.zeros(3))
    assert_allclose(relative.state_to_rtn(CHIEF, deputy)[:3], 100 * np.eye(3)[axis], atol=1e-8)


@given(any_orbit, st.lists(st.floats(-1e5, 1e5), min_size=6, max_size=6))
def test_round_trip(orbit, values):
    chief, rtn = textbook_state(orbit), np.array(values) * [1, 1, 1, 1e-3, 1e-3, 1e-3]
    assert_allclose(relative.state_to_rtn(chief, relative.rtn_to_state(chief, rtn)), rtn, atol=1e-6)


def test_with_the_chiefs_acceleration_velocity_is_the_rate_of_position_under_j2():
    deputy = relative.rtn_to_state(CHIEF, [3000, 5000, 4000, 1, -2, 1])
    chiefs, deputies = (scipy_flight(state, [99.9, 100, 100.1]) for state in (CHIEF, deputy))
    plain = np.asarray(relative.state_to_rtn(chiefs, deputies))
    rate, pull = (plain[2, :3] - plain[0, :3]) / 0.2, acceleration(chiefs[1])
    exact = relative.state_to_rtn(chiefs[1], deputies[1], chief_acceleration=pull)
    assert_allclose(exact[3:], rate, atol=1e-6)
    assert np.abs(plain[1, 3:] - rate).max() > 1e-3
    assert_allclose(relative.rtn_to_state(chiefs[1], exact, chief_acceleration=pull), deputies[1])


def test_transforms():
    def maps(x):
        return jnp.stack(
            [relative.state_to_rtn(x[:6], x[6:]), relative.rtn_to_state(x[:6], x[6:] - x[:6])]
        )

    equatorial = textbook_state(elements(e=0, i=0))
    assert_transforms(maps, [[*CHIEF, *(CHIEF + 100)], [*equatorial, *equatorial]], STATE_STEPS * 2)
