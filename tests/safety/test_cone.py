import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrel import safety
from tests.support import assert_gradient

COMPONENTS = st.lists(st.floats(-1e3, 1e3), min_size=3, max_size=3)


def nearest_on_wall(cone, point):
    """The signed distance to the nearest of many straight lines along the wall."""
    across = np.linalg.svd(cone.axis[None])[2][1:]
    turns = np.linspace(0, 2 * np.pi, 20_000)
    lines = np.stack([np.cos(turns), np.sin(turns)], axis=1) @ across * np.sin(cone.half_angle)
    lines += cone.axis * np.cos(cone.half_angle)
    distance = np.linalg.norm(point - lines * (lines @ point).clip(0)[:, None], axis=1).min()
    is_inside = point @ cone.axis > np.linalg.norm(point) * np.cos(cone.half_angle)
    return distance if is_inside else -distance


@given(COMPONENTS, COMPONENTS.filter(any), st.floats(0.01, np.pi / 2))
def test_the_margin_is_the_distance_to_the_wall(point, axis, half_angle):
    cone = safety.Cone(axis, half_angle)
    # The lines are 0.3 mrad apart.
    assert cone.margin(point) == pytest.approx(nearest_on_wall(cone, np.array(point)), abs=0.3)


def test_beyond_its_range_anywhere_is_allowed():
    cone = safety.Cone([0, -2, 0], np.pi / 6, within=100)
    points = [[0, -50, 0], [0, -400, 0], [0, 130, 0], [0, 90, 0], [0, 20, 0], [0, 0, 0]]
    assert_allclose(cone.margin(points), [25, 300, 30, -10, -20, 0], atol=1e-12)


def test_the_margin_under_jit_vmap_and_grad():
    def margin(x):
        return safety.Cone(x[3:6], x[6], within=x[7]).margin(x[:3])

    for point in ([3, -50, 4], [40, -50, 4], [3, 50, 4], [300, 50, 4]):
        assert_gradient(margin, [*point, 0.1, -1, 0, 0.3, 200], [1e-5] * 8, 1e-6)
    on_axis = np.array([[0, y, 0, 0, -1, 0, 0.3, 200] for y in (-50.0, 0, 50)])
    slopes = jax.jit(jax.vmap(jax.grad(margin)))(on_axis)
    assert np.isfinite(slopes).all()
    assert_allclose(slopes[::2, :3], [[0, -np.sin(0.3), 0], [0, -1, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"axis": [0, 0, 0]}, "must not be zero"),
        ({"half_angle": 15}, "radians"),
        ({"start": -1}, "negative"),
        ({"start": 5, "end": 4}, "before `start`"),
        ({"within": 0}, "positive"),
    ],
)
def test_a_bad_cone_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        safety.Cone(**{"axis": [0, 1, 0], "half_angle": 0.2} | changes)
