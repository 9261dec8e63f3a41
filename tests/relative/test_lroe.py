import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrel import models, relative
from tests.support import KEPLER, MU, assert_case, assert_transforms, each_case, elements

N = 1e-3
LROE = st.lists(st.floats(-100, 100), min_size=6, max_size=6).map(np.array)
TIMES = st.floats(-2e4, 2e4)


@each_case("linearized-elements", "mapping")
def test_reference_mappings(case):
    n, t, state = case["inputs"].values()
    found = {"elements": relative.rtn_to_lroe(state, n, t), "B": models.lroe_control_matrix(n, t)}
    classic = relative.rtn_to_lroe(state, n, t, classic=True)
    assert_allclose(relative.lroe_to_rtn(classic, n, t, classic=True), state, atol=1e-12)
    if "classic" in case["expected"]:
        found["B_classic"] = models.lroe_control_matrix(n, t, classic=classic)
    else:
        with pytest.raises(ValueError, match="singular"):
            models.lroe_control_matrix(n, t, classic=classic)
    assert_case(case, classic=classic, **found)


@given(LROE, TIMES, TIMES)
def test_the_elements_are_constants_of_hcw_motion_for_any_epoch(lroe, t, shift):
    later = models.hcw_stm(N, t) @ relative.lroe_to_rtn(lroe, N, 0)
    assert_allclose(relative.rtn_to_lroe(later, N, t), lroe, atol=1e-8)
    moved = relative.shift_lroe_epoch(lroe, N, shift)
    assert_allclose(relative.lroe_to_rtn(moved, N, t - shift), later, atol=1e-8)


@given(LROE, TIMES)
def test_geometric_elements(lroe, t):
    geometric = relative.lroe_to_geometric(lroe, N, t)
    sizes = [2 * np.hypot(*lroe[:2]), lroe[2], lroe[3] - 1.5 * N * t * lroe[2], np.hypot(*lroe[4:])]
    assert_allclose(geometric[np.array([0, 1, 2, 4])], sizes, atol=1e-9)
    assert_allclose(relative.geometric_to_lroe(geometric, N, t), lroe, atol=1e-8)


def test_roe_at_the_node():
    chief, lroe = elements(e=0, argp=0, mean=0), [20.0, -5, 1, 30, 4, -8]
    roe = relative.lroe_to_roe(chief, lroe, KEPLER)
    assert_allclose(roe, [1, 30, -20, -5, 8, -4], atol=1e-7)
    assert_allclose(relative.roe_to_lroe(chief, roe, KEPLER), lroe, atol=1e-7)


def test_transforms():
    chief = elements((MU / N**2) ** (1 / 3) / 1e3, 0)

    def linear(x):
        lroe, t = x[:6], x[6]
        maps = relative.lroe_to_rtn, relative.rtn_to_lroe, relative.shift_lroe_epoch
        parts = [convert(lroe / 1e3, N, t) for convert in (*maps, relative.geometric_to_lroe)]
        return jnp.concatenate(
            [*parts, relative.classic_to_lroe(lroe), relative.roe_to_lroe(chief, lroe)]
        )

    def with_angles(x):
        return jnp.concatenate(
            [
                relative.lroe_to_classic(x[:6]),
                relative.lroe_to_geometric(x[:6], N, x[6]),
                relative.lroe_to_roe(chief, x[:6]),
            ]
        )

    point = [20, -5, 1, 30, 4, -8, 900]
    assert_transforms(linear, [point, np.zeros(7)], 1e-4)
    assert_transforms(with_angles, [point], 1e-4)
