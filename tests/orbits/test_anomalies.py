import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxrel import orbits
from tests.support import assert_transforms

MAPS = [getattr(orbits, name) for name in orbits.__all__ if name.endswith("_anomaly")]


@pytest.mark.parametrize("e", [0, 1e-12, 0.1, 0.5, 0.9, 0.99])
def test_keplers_equation_holds_to_rounding(e):
    mean = np.concatenate([np.linspace(-np.pi, np.pi, 4001), np.geomspace(1e-14, 0.1, 200)])
    root = np.asarray(orbits.mean_to_eccentric_anomaly(mean, e), np.longdouble)
    assert np.all(np.abs(root - e * np.sin(root) - mean) <= 4 * np.finfo(float).eps * np.abs(root))


@given(st.floats(-50, 50), st.floats(0, 0.99))
def test_anomalies_agree_with_the_ellipse_and_keep_the_revolution(mean, e):
    eccentric = float(orbits.mean_to_eccentric_anomaly(mean, e))
    true = float(orbits.mean_to_true_anomaly(mean, e))
    radius = 1 - e * np.cos(eccentric)
    assert radius * np.cos(true) == pytest.approx(np.cos(eccentric) - e, abs=1e-12)
    assert radius * np.sin(true) == pytest.approx((1 - e**2) ** 0.5 * np.sin(eccentric), abs=1e-12)
    assert abs(true - mean) < np.pi
    assert orbits.eccentric_to_true_anomaly(eccentric, e) == pytest.approx(true, abs=1e-12)
    assert orbits.true_to_eccentric_anomaly(true, e) == pytest.approx(eccentric, abs=1e-11)
    assert orbits.eccentric_to_mean_anomaly(eccentric, e) == pytest.approx(mean, abs=1e-12)
    assert orbits.true_to_mean_anomaly(true, e) == pytest.approx(mean, abs=1e-11)


def test_transforms():
    points = [[0.0, 0.0], [1.0, 0.0], [np.pi, 0.5], [0.0, 0.6], [2 * np.pi, 0.3], [-7.0, 0.99]]
    assert_transforms(lambda x: jnp.stack([f(x[0], x[1]) for f in MAPS]), points, 1e-6)


def test_second_derivative():
    root = float(orbits.mean_to_eccentric_anomaly(1.0, 0.7))
    second = jax.grad(jax.grad(orbits.mean_to_eccentric_anomaly))(1.0, 0.7)
    assert second == pytest.approx(-0.7 * np.sin(root) / (1 - 0.7 * np.cos(root)) ** 3)
