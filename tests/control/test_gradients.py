"""The functions that fly a whole loop or coast, under `vmap` and `grad`."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel import control, dispersion, guidance, truth
from tests.support import KEPLER, MU, assert_gradient, elements, textbook_state

pytestmark = pytest.mark.slow

CHIEF = textbook_state(elements(e=0, i=0))
N = (MU / 7000e3**3) ** 0.5


class Spring(truth.AbstractLaw):
    gains: jnp.ndarray

    def __call__(self, seen):
        offset = seen.deputy - seen.chief
        return jnp.array([0, 0, -1.0]) * (self.gains[0] * offset[2] + self.gains[1] * offset[5])


def spring(damping):
    return Spring(jnp.stack([N**2, damping * N]))


def test_the_natural_target():
    def height(x):
        target = jnp.array([5 + x[0], 100, 0, 50, 0, 0])
        problem = guidance.Reconfiguration(elements(e=0), np.zeros(6), target, 6000 + x[1])
        return control.natural_target(problem)[0]

    assert_gradient(height, np.zeros(2), [1, 100], 1e-4)


def test_floquet_multipliers():
    def smallest(x):
        found = control.floquet_multipliers(
            CHIEF, spring(x[0]), 2000, truth.Forces(KEPLER), throw=False
        )
        return jnp.abs(found[-1])

    value = assert_gradient(smallest, [0.5], [1e-3], 1e-4)
    assert value == pytest.approx(np.exp(-0.25 * N * 2000))


def test_dispersion():
    problem = guidance.Reconfiguration(
        elements(e=0, i=0), np.zeros(6), np.zeros(6), 600, coordinates="equinoctial"
    )

    def cost(x):
        errors = dispersion.Errors(x[1], magnitude_sigma=0.1, pointing_sigma=0.1)
        return dispersion.monte_carlo(
            problem, spring(x[0]), errors, samples=9, seed=0
        ).total_delta_v.sum()

    assert_gradient(cost, [0.5, 10], [1e-3, 0.01], 1e-4)
