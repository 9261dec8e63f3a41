import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxrel import dispersion, guidance, orbits, safety
from jaxrel.dispersion import Errors
from jaxrel.maneuvers import Impulses
from tests.dispersion.test_monte_carlo import (
    ERRORS,
    INSIDE,
    PLAN,
    PROBLEM,
    SIGMAS,
    fly,
    linear_covariance,
)
from tests.safety.test_approach import ZONE
from tests.support import KEPLER, elements


@given(st.integers(1, 10**7), st.integers(0, 50))
def test_each_end_of_the_interval_leaves_its_share_of_the_binomial(samples, events):
    events = min(events, samples)
    chance = dispersion.probability(events, samples)
    assert chance.low <= chance.estimate <= chance.high
    assert events == samples or stats.binom.cdf(events, samples, chance.high) == pytest.approx(
        0.025
    )
    assert events == 0 or stats.binom.sf(events - 1, samples, chance.low) == pytest.approx(0.025)


def test_no_events_and_unknown_outcomes():
    none = dispersion.probability(0, 10**9)
    assert none.low == 0 and none.high == pytest.approx(-np.expm1(np.log(0.025) / 1e9))
    assert dispersion.probability(0, 100, unknown=3).high == dispersion.probability(3, 100).high
    with pytest.raises(ValueError, match="at least `events`"):
        dispersion.probability(5, 4)


@pytest.mark.slow
def test_the_risk_of_a_pass_whose_height_is_gaussian():
    # Both orbits stay circular, so the deputy enters if its height is within the radial semi-axis.
    n, height, sigma = float(orbits.mean_motion(7000e3)), -130.0, 20.0
    start = [height, -1500, 0, 0, 0, 0]
    problem = guidance.Reconfiguration(elements(e=0), start, np.zeros(6), 20000, KEPLER)
    circular = sigma * np.array([1, 0, 0, 0, -1.5 * n, 0])
    errors, idle = (
        Errors(covariance=np.outer(circular, circular)),
        Impulses(INSIDE.times, np.zeros((4, 3))),
    )
    flown = dispersion.monte_carlo(problem, idle, errors, samples=6000, seed=0, keep_out=ZONE)
    risk = flown.risk()
    assert risk.low < stats.norm.sf(-100, height, sigma) < risk.high < risk.low + 0.014
    assert stats.kstest(flown.approach.distance, stats.norm(-height, sigma).cdf).pvalue > 0.01
    assert flown.worst(1, "clearance") == np.argmin(flown.approach.clearance)


@pytest.mark.slow
def test_a_watched_sample_is_the_same_flight_and_has_its_free_drifts():
    options = {"samples": 3, "keep_out": ZONE, "coast": 4000, "drift": 0}
    assert_allclose(fly(**options).miss, fly(samples=3).miss, atol=1e-4)
    flown = fly(Errors(), INSIDE, **options, free_drift=True)
    alone = safety.free_drift(*PROBLEM.initial_states(), 24000, plan=INSIDE, keep_out=ZONE)
    assert_allclose(flown.free_drift.missed.clearance[2], alone.missed.clearance, atol=1e-6)
    assert_allclose(flown.free_drift.abandoned.distance[1], alone.abandoned.distance, atol=1e-4)
    # Only a deputy that misses its first burn passes this point.
    there = alone.missed.position[0]
    aside = fly(
        Errors(), INSIDE, **options | {"keep_out": safety.KeepOut(1, there)}, free_drift=True
    )
    assert (aside.risk().events, aside.risk(free_drift=True).events) == (0, 3)


def test_the_statistics_are_numpys_of_the_samples_that_flew():
    flown = fly(Errors(velocity_sigma=100.0, magnitude_sigma=0.01), samples=1000)
    ok, miss, levels = np.asarray(flown.ok), np.asarray(flown.miss), [0, 0.3, 0.99, 1]
    assert_allclose(flown.miss_covariance, np.cov(miss[ok].T))
    exact = {"axis": 0, "method": "inverted_cdf"}
    assert_array_equal(flown.quantile(flown.miss, levels), np.quantile(miss[ok], levels, **exact))
    assert flown.delta_v_budget == np.quantile(np.asarray(flown.total_delta_v)[ok], 0.99, **exact)
    assert flown.worst(3)[0] == np.nanargmax(np.linalg.norm(miss, axis=1))


@pytest.mark.solves("dispersion.replay")
def test_the_worst_sample_flies_again_alone():
    flown = fly()
    worst = int(flown.worst()[0])
    again = dispersion.replay(PROBLEM, PLAN, ERRORS, [20000], sample=worst, seed=7)
    assert_allclose(again.deputies[0], flown.final_states[worst], rtol=0, atol=1e-5)


@pytest.mark.solves("dispersion.sources")
def test_the_sources_share_the_variance_as_the_linear_model_does():
    def variances(*names):
        return np.diag(linear_covariance(Errors(**{name: SIGMAS[name] for name in names})))

    shares, total = dispersion.sources(PROBLEM, INSIDE, ERRORS), variances(*SIGMAS)
    assert_allclose(
        shares["initial_state"][:6],
        variances("position_sigma", "velocity_sigma") / total,
        atol=0.04,
    )
    for name in ("magnitude", "pointing", "timing"):
        assert_allclose(shares[name][:6], variances(f"{name}_sigma") / total, atol=0.04)
    assert shares["magnitude"][6] == 1
