import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrel import relative
from tests.support import assert_transforms, elements, textbook_state

N, RADIUS = 1.1e-3, 7000e3
STEPS = np.repeat([1e-2, 1e-5], 3)
STATES = st.lists(st.floats(-1, 1), min_size=6, max_size=6).map(np.array)


@given(STATES, st.booleans())
def test_geometric_round_trip(unit, regular):
    rtn = unit * np.repeat([1000, 1], 3)
    there = relative.rtn_to_geometric(rtn, N, regular=regular)
    assert_allclose(relative.geometric_to_rtn(there, N, regular=regular), rtn, atol=1e-9)


def test_the_elements_describe_the_ellipse():
    beta = np.linspace(0, 2 * np.pi, 721)
    geometric = np.tile([200.0, 10, -500, 0, 30, 0.5], (721, 1))
    geometric[:, 3] = beta
    x, y, z = np.asarray(relative.geometric_to_rtn(geometric, N))[:, :3].T
    assert_allclose(((x - 10) / 100) ** 2 + ((y + 500) / 200) ** 2, 1)
    assert x[0] == pytest.approx(-90) and z[0] == pytest.approx(30 * np.sin(0.5))


def test_zero_amplitudes_have_finite_values_and_gradients():
    behind = np.array([0.0, -100, 0, 0, 0, 0])
    assert_allclose(relative.rtn_to_geometric(behind, N), [0, 0, -100, 0, 0, 0])
    assert np.isfinite(jax.jacrev(relative.rtn_to_geometric)(behind, N)).all()
    assert_transforms(lambda x: relative.rtn_to_geometric(x, N, regular=True), [behind], STEPS)


def test_transforms():
    rtn = [[120, -800, 45, 0.05, -0.21, 0.03], [-50, 0, 1, 1e-3, -0.1, -0.2]]
    assert_transforms(lambda x: relative.rtn_to_geometric(x, N), rtn, STEPS / 10)
    geometric = [[90, 5, -700, np.pi, 40, -3], [0, 0, 0, 0, 0, 0]]
    assert_transforms(lambda x: relative.geometric_to_rtn(x, N), geometric, 1e-4)
    for convert in (relative.rtn_to_curvilinear, relative.curvilinear_to_rtn):
        points = [np.zeros(6), np.multiply(rtn[0], 500)]
        assert_transforms(lambda x, f=convert: f(x, RADIUS, 30.0), points, STEPS * 100)


@given(STATES, st.floats(-500, 500))
def test_curvilinear_round_trip(unit, climb):
    rtn = unit * np.repeat([2e6, 2e3], 3)
    there = relative.rtn_to_curvilinear(rtn, RADIUS, climb)
    assert_allclose(relative.curvilinear_to_rtn(there, RADIUS, climb), rtn, atol=1e-7)


def test_a_deputy_on_the_chiefs_circle_has_only_an_arc():
    chief, deputy = (textbook_state(elements(e=0, mean=mean)) for mean in (10, 110))
    bent = relative.rtn_to_curvilinear(relative.state_to_rtn(chief, deputy), RADIUS)
    assert_allclose(bent, [0, RADIUS * np.radians(100), 0, 0, 0, 0], atol=1e-7)


def test_curvilinear_rates_are_those_of_the_positions_on_an_eccentric_orbit():
    def at(seconds):
        swept = np.degrees(seconds * np.sqrt(3.986004418e14 / 9000e3**3))
        chief = textbook_state(elements(9000, 0.2, mean=45 + swept))
        deputy = textbook_state(elements(9000, 0.21, 97, mean=50 + swept))
        radius = np.linalg.norm(chief[:3])
        rtn = relative.state_to_rtn(chief, deputy)
        return relative.rtn_to_curvilinear(rtn, radius, chief[:3] @ chief[3:] / radius)

    assert_allclose((at(0.1) - at(-0.1))[:3] / 0.2, at(0)[3:], atol=1e-5)
