"""Each sample's least margin in a cone, against its replay."""

import numpy as np
import pytest

from jaxrel import control, dispersion, guidance, safety
from jaxrel.maneuvers import Impulses
from tests.dispersion.test_table import real_earth
from tests.support import elements

PROBLEM = guidance.Reconfiguration(
    elements(6878), [0, -1000, 0, 50, 0, 50], [0, -400, 0, 30, 0, 30], duration=12_000
)
PLAN = Impulses(
    [500, 6200, 9000, 11_000], [[0, -0.03, 0], [0, 0.03, 0], [0, 0, 0], [0.01, 0, 0.01]]
)
ERRORS = dispersion.Errors(3.0, 1e-3, 0.03, 0.02, 5.0)
CONE = safety.Cone([0, -1, 0], np.radians(12), within=5000)


def assert_as_replayed(flown, plan, **how):
    row, times = int(flown.worst(1, "cone_margin")[0]), np.linspace(0, PROBLEM.duration, 4000)
    times[0] = flown.approach.cone_time[row]
    flight = dispersion.replay(PROBLEM, plan, ERRORS, times, sample=row, seed=0, **how)
    margins = np.asarray(CONE.margin(flight.rtn[:, :3]))
    assert flown.approach.cone_margin[row] == pytest.approx(margins[0], abs=3e-3)
    assert margins[0] <= margins.min() + 1e-3 and flown.failed == 0


@pytest.mark.ci
def test_samples_report_how_often_they_leave_the_cone():
    options = {"samples": 200, "seed": 0, "cone": CONE}
    flown = dispersion.monte_carlo(PROBLEM, PLAN, ERRORS, **options)
    assert_as_replayed(flown, PLAN)
    risk = flown.cone_risk()
    assert 0 < risk.events == np.sum(flown.approach.cone_margin < 0) < 200
    assert f"{risk.events} leave the cone" in repr(flown) and "zone" not in repr(flown)
    with pytest.raises(ValueError, match="keep_out"):
        flown.risk()

    # The cone stops at the problem's end, unless it has a later one of its own.
    coasting = dispersion.monte_carlo(PROBLEM, PLAN, ERRORS, coast=9000, **options)
    np.testing.assert_allclose(coasting.approach.cone_margin, flown.approach.cone_margin, atol=1e-3)
    options["cone"] = safety.Cone(CONE.axis, CONE.half_angle, end=21_000, within=5000)
    longer = dispersion.monte_carlo(PROBLEM, PLAN, ERRORS, coast=9000, **options)
    assert (longer.approach.cone_time > PROBLEM.duration).any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["replanning", "feedback", "real Earth"])
def test_in_closed_loop_and_under_the_real_earth(kind):
    law = control.LroeFeedback(1.107e-3, target_lroe=[30, 0, 0, -400, 0, 30])
    plan = {"replanning": dispersion.Replanning(PLAN), "feedback": law}.get(kind, PLAN)
    how = {"forces": real_earth()} if kind == "real Earth" else {}
    flown = dispersion.monte_carlo(PROBLEM, plan, ERRORS, samples=8, seed=0, cone=CONE, **how)
    assert_as_replayed(flown, plan, **how)
