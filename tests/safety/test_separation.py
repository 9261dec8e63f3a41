import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from jaxrel import relative, safety
from tests.support import assert_transforms, elements

LENGTHS = st.sampled_from([0.0, 100.0, -100.0]) | st.floats(-1e3, 1e3).map(lambda x: round(x, 3))
PHASES = np.linspace(0, 2 * np.pi, 721)
ORBIT = np.array([elements(e=0, argp=0, mean=np.degrees(u)) for u in PHASES])


@given(st.lists(LENGTHS, min_size=6, max_size=6))
@example([0.0] * 6)
@example([50.0, 0, 0, 300, 0, 100])
def test_no_point_of_the_relative_orbit_is_nearer_and_one_is_as_near(roe):
    across = np.asarray(relative.roe_to_rtn(ORBIT, roe))[:-1, [0, 2]]
    mean, wave = np.fft.fft(across, axis=0)[:2] / len(across)

    def separation(u):
        return np.linalg.norm(mean.real + 2 * (wave * np.exp(1j * u)).real)

    lengths = np.linalg.norm(across, axis=1)
    dips = PHASES[:-1][(lengths <= np.roll(lengths, 1)) & (lengths <= np.roll(lengths, -1))][:4]
    exact = {"method": "bounded", "options": {"xatol": 1e-12}}
    least = min(minimize_scalar(separation, bounds=(u - 0.01, u + 0.01), **exact).fun for u in dips)
    assert safety.radial_normal_separation(roe) == pytest.approx(least, abs=2e-4)


def test_without_drift_it_is_the_closed_form():
    e, i = np.array([120.0, -250.0]), np.array([310.0, -40.0])
    plus, minus = np.linalg.norm(e + i), np.linalg.norm(e - i)
    expected = np.sqrt(2) * abs(e @ i) / np.sqrt(e @ e + i @ i + plus * minus)
    assert safety.radial_normal_separation([0, 9, *e, *i]) == pytest.approx(expected, rel=1e-12)


def test_under_jit_vmap_and_grad():
    points = [[-5, 0, 0, 300, 0, 500], [40, 9, 100, -200, 50, 300]]
    assert_transforms(safety.radial_normal_separation, points, 1e-3)
    assert_transforms(safety.KeepOut([50, np.inf, 80], [1, 2, 3]).clearance, [[90, 5, -7]], 1e-3)


@pytest.mark.parametrize("size", [0, -1, np.inf, np.nan, [1, 2]])
def test_a_bad_zone(size):
    with pytest.raises(ValueError, match="`size` must be"):
        safety.KeepOut(size)
