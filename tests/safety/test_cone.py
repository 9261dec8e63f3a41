import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrel import safety, truth
from jaxrel.maneuvers import Impulses
from tests.safety.test_approach import FLIGHTS, densely, from_rtn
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


@pytest.mark.parametrize("name", ["helix", "corner"])
def test_a_flight_agrees_with_dense_sampling(name):
    states, duration, plan = FLIGHTS[name]
    cone = safety.Cone([0.2, -1, 0.1], 0.3, within=400)
    found = safety.closest_approach(*states, duration, plan=plan, cone=cone)
    assert found.cone_margin == pytest.approx(
        float(densely(states, duration, cone.margin, plan=plan)), abs=1e-4
    )
    assert found.left_cone == (found.cone_margin < 0) and found.clearance is None


def test_a_fast_pass_behind_the_apex_is_worst_at_half_the_range():
    # There the margin is the greater of -r and r - within.
    states, duration, plan = FLIGHTS["fast pass"]
    cone = safety.Cone([0.2, -1, 0.1], 0.3, within=400)
    found = safety.closest_approach(*states, duration, plan=plan, cone=cone)
    assert found.cone_margin == pytest.approx(-200, abs=1e-4)


def test_only_the_time_of_the_cone_counts():
    states, duration, plan = FLIGHTS["corner"]
    options = {"plan": plan}
    cone = safety.Cone([0, -1, 0], 0.3, start=20, end=90, within=1e4)
    found = safety.closest_approach(*states, duration, cone=cone, **options)
    then = truth.propagate(*states, np.linspace(20, 90, 4000), plan=plan).rtn[-1, :3]
    assert found.cone_time == 90
    assert_allclose(found.cone_margin, cone.margin(then), atol=1e-4)
    with pytest.raises(ValueError, match="would never apply"):
        safety.closest_approach(*states, 10, cone=cone, **options)


@pytest.mark.slow
def test_the_least_margin_of_a_flight_under_vmap_and_grad():
    def least(x):
        plan = Impulses([200 + x[0]], [[0, -0.3 + x[1], 0.02]])
        states = from_rtn(np.array([0, -500, 9, -0.2, 1, 0.0]))
        cone = safety.Cone([0, -1, 0], 0.2 + x[2], within=x[3])
        return safety.closest_approach(*states, 3000, plan=plan, cone=cone, throw=False).cone_margin

    for within in (400, 1e4):
        assert_gradient(least, [0, 0, 0, within], [0.1, 1e-4, 1e-4, 0.1], 1e-4)
