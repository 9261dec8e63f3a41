"""The least of a function along a saved path, against paths that are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from jaxrel import safety
from jaxrel.safety._least import least_margin
from jaxrel.safety._panels import DEGREE, NODES
from tests.support import assert_gradient

N = 1.1e-3
# Two panels have no length, as when burns coincide.
EDGES = np.array([0, 0, 2800, 3500, 3500, 6300, 9000.0])


def nodes_of(edges):
    inner = edges[:-1, None] + jnp.diff(edges)[:, None] * (NODES[None, :DEGREE] + 1) / 2
    return jnp.append(inner.ravel(), edges[-1])


def path(x, t, xp=np):
    """An ellipse of size x[0], which drifts at x[1] m/s past the point x[2:5] at time x[5]."""
    sin, cos = xp.sin(N * (t - x[5])), xp.cos(N * (t - x[5]))
    along = 2 * x[0] * sin + x[1] * (t - x[5])
    return xp.stack([x[2] + x[0] * (1 - cos), x[3] + along, x[4] + x[0] * sin], axis=-1)


def densely(function, start, end):
    times = np.linspace(start, end, 100_001)
    values = function(times)
    padded = np.pad(values, 1, constant_values=np.inf)
    dips = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    found, step = [values.min()], times[1] - times[0]
    for dip in times[dips[np.argsort(values[dips])][:4]]:
        bounds = max(-step, start - dip), min(step, end - dip)
        found.append(
            minimize_scalar(
                lambda t, dip=dip: function(dip + t), bounds=bounds, options={"xatol": 1e-9}
            ).fun
        )
    return min(found)


@jax.jit
def least_in_cone(x, cone):
    times = nodes_of(EDGES)
    values = path(x, times, jnp)[None]
    found = least_margin(lambda _, p: cone.margin(p), values, times[None], cone.start, cone.end)
    return found.least[0], found.time[0]


def cone_by_angles(cone, points):
    distance = np.linalg.norm(points, axis=-1)
    angle = np.arctan2(np.linalg.norm(np.cross(points, cone.axis), axis=-1), points @ cone.axis)
    inside = distance * np.sin(np.maximum(cone.half_angle - angle, -np.pi / 2))
    return np.maximum(inside, distance - cone.within)


@given(st.integers(0, 2**32))
def test_it_finds_the_least_at_kinks_and_in_fast_passes(seed):
    random = np.random.default_rng(seed)
    size, speed = 10 ** random.uniform(0, 3.5), 10 ** random.uniform(-3, 1.3)
    x = np.array([size, speed, *random.normal(0, 30, 3), random.uniform(0, 9000)])
    start, end = np.sort(random.uniform(-4000, 13_000, 2).clip(0, 9000))
    within = 10 ** random.uniform(1, 3.5)
    cone = safety.Cone(random.normal(size=3), 0.4, start=start, end=end, within=within)
    least, time = least_in_cone(x, cone)
    expected = densely(lambda t: cone_by_angles(cone, path(x, t)), start, end)
    assert least == pytest.approx(expected, abs=1e-4) and start - 1e-9 <= time <= end + 1e-9
    assert least == pytest.approx(cone_by_angles(cone, path(x, float(time))), abs=1e-4)


def test_the_derivative_holds_at_a_smooth_dip_at_a_kink_and_at_an_end():
    def least(x):
        cone = safety.Cone([0.1, -1, 0], x[6], start=x[7], end=x[8], within=x[9])
        return least_in_cone(x[:6], cone)[0]

    steps = [1e-3, 1e-6, 1e-3, 1e-3, 1e-3, 1e-2, 1e-6, 1e-2, 1e-2, 1e-3]
    for end, within in ((8000, 1e4), (8000, 150), (4500, 1e4)):
        assert_gradient(least, [100, 0.01, 5, -40, 9, 4000, 0.3, 1000, end, within], steps, 1e-5)


def test_second_derivatives_are_refused():
    cone = safety.Cone([0, -1, 0], 0.3, end=8000, within=150)
    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(jax.hessian(lambda x: least_in_cone(x, cone)[0]), np.ones(6))


def test_many_dips_of_nearly_one_depth_in_a_panel():
    def ripple(t, xp):
        return xp.sin(t / 90) + 1e-8 * abs(t - 5000)

    times = nodes_of(EDGES)[None]
    values = jnp.zeros((*times.shape, 1))
    found = jax.jit(lambda: least_margin(lambda t, _: ripple(t, jnp), values, times, 0, 9000))()
    assert found.least[0] == pytest.approx(densely(lambda t: ripple(t, np), 0, 9000), abs=1e-9)


def test_both_sides_of_an_impulse_count():
    times = nodes_of(EDGES)[None]
    # The speed falls steadily, jumps up at 2,800 s, and jumps down at the very end.
    speed = 5 - times / 1000 + 10 * (times >= 2800) - 7 * (times >= 9000)
    values = jnp.stack([0 * times] * 3 + [speed], axis=-1)

    @jax.jit
    def slowest(start, end):
        return least_margin(lambda _, state: state[3], values, times, start, end)

    for window, expected in {
        (0.0, 5000.0): (2.2, 2800),
        (2800.0, 5000.0): (10, 5000),
        (2800.0, 2800.0): (12.2, 2800),
        (3000.0, 9000.0): (-1, 9000),
        (9500.0, 9900.0): (np.inf, np.nan),
    }.items():
        np.testing.assert_allclose(np.ravel(slowest(*window)), expected, atol=1e-6)


def test_a_margin_that_is_nan_somewhere_gives_nan():
    times = nodes_of(EDGES)[None]

    @jax.jit
    def least(end):
        return least_margin(lambda t, _: jnp.sqrt(7000 - t), times[..., None], times, 0, end).least

    assert np.isnan(least(9000.0)) and least(6900.0) == pytest.approx(10)
