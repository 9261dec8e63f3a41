"""A sample's free drift is the flight that it makes of the plan without those burns."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import dispersion, safety, truth
from jaxrel.maneuvers import Burns, DragSwitches
from tests.dispersion.test_monte_carlo import INSIDE, PROBLEM, SIGMAS
from tests.support import differences

# Off the chief and ahead of it, so that the nearest point comes late and every burn moves it.
ZONE = safety.KeepOut([100, 250, 60], [0, 3000, 0])
AIR = truth.Forces(drag=truth.Drag(truth.ExponentialAtmosphere(2e-12, 500e3, 60e3), 0.01, 0.03))
ERRORS = dispersion.Errors(**SIGMAS, density_sigma=0.3)
ARCS = Burns(INSIDE.times, np.full(4, 100.0), INSIDE.delta_vs / 100)
SWITCHES = DragSwitches([1000, 7000, 13000], [5000] * 3, [0.04, 0, 0.02], [0, 0.03, 0])


def fly(plan, **options):
    watch = {"keep_out": ZONE, "forces": AIR}
    return dispersion.monte_carlo(PROBLEM, plan, ERRORS, samples=5, seed=3, **watch, **options)


def drifts(plan):
    return fly(plan, free_drift=True, drift=0).free_drift


@pytest.mark.parametrize(
    ("plan", "transform"),
    [
        pytest.param(INSIDE, lambda f: f, id="impulses"),
        pytest.param(ARCS, jax.jit, id="finite burns under jit", marks=pytest.mark.slow),
        pytest.param(SWITCHES, lambda f: f, id="a chief that switches", marks=pytest.mark.slow),
        pytest.param(SWITCHES, jax.jit, id="the same under jit", marks=pytest.mark.slow),
    ],
)
def test_each_drift_is_that_sample_with_those_burns_left_out(plan, transform):
    found, slots = transform(drifts)(plan), np.arange(len(plan.start_times))
    assert found.ok.all() and np.ptp(found.missed.clearance[0]) > 1e-3
    for k in slots:
        for drift, firing in ((found.missed, slots != k), (found.abandoned, slots < k)):
            alone = fly(plan.scale(firing.astype(float))).approach
            assert_allclose(drift.clearance[:, k], alone.clearance, atol=1e-6, rtol=0)
            assert_allclose(drift.distance[:, k], alone.distance, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_the_drifts_have_the_gradient_of_finite_differences():
    def clearance(factors):
        return drifts(INSIDE.scale(factors)).missed.clearance.mean()

    expected = differences(clearance, np.ones(4), 1e-3)
    assert np.abs(expected).max() > 1e-2
    assert_allclose(jax.grad(clearance)(np.ones(4)), expected, atol=1e-5, rtol=1e-4)
