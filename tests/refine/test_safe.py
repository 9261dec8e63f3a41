import numpy as np
import pytest

from jaxrel import Status, dispersion, guidance, refine, safety
from jaxrel.maneuvers import Impulses
from tests.support import axes, elements, flown_miss, period, scipy_flight

ORBIT = period(7000e3)
PROBLEM = guidance.Reconfiguration(
    elements(), [0, -600, 0, 0, 0, 0], [0, 600, 0, 0, 0, 0], 2 * ORBIT
)
# Two orbits of drift, which pass through the chief after one.
DRIFT = 1200 / (3 * PROBLEM.duration)
CHEAPEST = Impulses([0, PROBLEM.duration], [[0, -DRIFT, 0], [0, DRIFT, 0]])
ZONE, ERRORS = safety.KeepOut([60, 120, 60]), dispersion.Errors(0.3, 2e-4, 0.01, 0.01, 1)


def refined(errors=None, zone=ZONE, **options):
    return refine.safe_impulses(
        PROBLEM, CHEAPEST, zone, errors, **{"starts": 4, "steps": 300} | options
    )


def scipy_clearance(plan):
    times, (chief, deputy) = np.linspace(0, PROBLEM.duration, 200), PROBLEM.initial_states()
    chiefs = scipy_flight(chief, times)
    offsets = (
        scipy_flight(deputy, times, list(zip(plan.times, plan.delta_vs, strict=True))) - chiefs
    )
    return min(
        np.linalg.norm(x[:3] @ axes(c) / ZONE.size) for x, c in zip(offsets, chiefs, strict=True)
    )


@pytest.mark.solves("refine.safe_impulses")
@pytest.mark.ci
def test_the_one_flight_just_clears_the_zone():
    safe = refined()
    assert scipy_clearance(CHEAPEST) < 0.2 and safe.risk is None
    assert 1 <= safe.clearance <= scipy_clearance(safe.plan) < 1.04
    assert np.abs(flown_miss(PROBLEM, safe.plan)).max() < 0.01
    assert safe.plan.total_delta_v < 1.6 * CHEAPEST.total_delta_v


@pytest.mark.slow
def test_the_chance_of_entering_is_under_its_bound_and_not_wastefully_so():
    safe = refined(lambda key, burns: ERRORS(key, burns), max_probability=0.04)
    assert safe.risk.high <= 0.04 and safe.plan.total_delta_v > refined().plan.total_delta_v
    flown = dispersion.monte_carlo(PROBLEM, safe.plan, ERRORS, samples=2000, seed=99, keep_out=ZONE)
    assert flown.risk().high < 0.04 and flown.quantile(flown.approach.clearance, 0.02) < 1.03


@pytest.mark.slow
def test_a_passive_plan_is_safe_whichever_burn_fails():
    safe = refined(passive=True, coast=ORBIT / 2, drift=0)
    drift = safety.free_drift(*PROBLEM.initial_states(), 2.5 * ORBIT, plan=safe.plan, keep_out=ZONE)
    assert min(drift.missed.clearance.min(), drift.abandoned.clearance.min()) >= 1


@pytest.mark.slow
def test_a_start_inside_the_zone_cannot_be_made_safe():
    safe = refined(zone=safety.KeepOut([60, 700, 60]), throw=False)
    assert safe.status == Status.not_safe and safe.clearance < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_probability": 0}, "`max_probability` must be"),
        ({"samples": 100}, "from 3,700 `samples`"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        refined(ERRORS, **options)
