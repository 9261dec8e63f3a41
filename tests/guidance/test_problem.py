import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import guidance, relative, truth
from jaxrel.guidance import Reconfiguration
from tests.support import assert_transforms, elements, textbook_state

ZERO, ROE = np.zeros(6), np.array([10.0, -500, 100, -50, 70, 200])


def test_from_rtn_starts_and_ends_at_the_given_states():
    start, end = [0, -1000, 20, 0.1, 0, 0], [50, -100, 0, 0, -0.1, 0.05]
    problem = Reconfiguration.from_rtn(elements(), start, end, 9000)
    chief, deputy = problem.initial_states()
    assert_allclose(relative.state_to_rtn(chief, deputy), start, atol=1e-6)
    final = truth.propagate(chief, deputy, [9000]).chief[0]
    assert_allclose(
        problem.measure(final, relative.rtn_to_state(final, end)), problem.target, atol=1e-6
    )


@pytest.mark.parametrize("retrograde", [False, True])
@pytest.mark.slow
def test_equinoctial_coordinates_are_regular_on_the_equator(retrograde):
    chief = elements(42164, 0, 180 * retrograde, 0, 0, 0)

    def round_trip(x):
        problem = Reconfiguration(
            chief, x, ZERO, 1e5, coordinates="equinoctial", retrograde=retrograde
        )
        return problem.measure(*problem.initial_states())

    assert_allclose(round_trip(ROE), ROE, atol=1e-6)
    if not retrograde:
        assert_transforms(round_trip, [ZERO], 10.0)


def test_equinoctial_coordinates_are_what_roe_would_be_on_the_equator():
    chief = elements(42164, 0, 0, 0, 0, 70)
    problem = Reconfiguration(chief, ROE, ZERO, 1e5, coordinates="equinoctial")
    rtn = relative.state_to_rtn(*problem.initial_states())
    assert_allclose(rtn[:3], relative.roe_to_rtn(chief, ROE)[:3], atol=0.05)
    assert_allclose(problem.initial_states()[0][:3], textbook_state(chief)[:3], atol=2e3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"duration": -1}, "`duration` must not be negative"),
        ({"chief": elements(6000)}, "`chief` has its perigee underground"),
        ({"target": [-7e5, 0, 0, 0, 0, 0]}, "`target` puts the deputy's perigee underground"),
        ({"initial": ROE[:5]}, "`initial` must have shape"),
        ({"initial": ROE * np.nan}, "`initial` holds NaN"),
        ({"chief": elements(i=0.1)}, "equinoctial"),
        ({"chief": elements(i=0), "initial": ZERO}, "equinoctial"),
        ({"chief": elements(i=180), "coordinates": "equinoctial"}, "retrograde=True"),
        ({"coordinates": "cartesian"}, "`coordinates` must be"),
        ({"forbidden": [1, 2]}, "`forbidden` must have shape"),
        ({"forbidden": [[2, 1]]}, "ends before it starts"),
        ({"axes": "xyz"}, "`axes` must be"),
    ],
)
def test_bad_problems(changes, message):
    arguments = {"chief": elements(), "initial": ROE, "target": ZERO, "duration": 1e4}
    with pytest.raises(ValueError, match=message):
        Reconfiguration(**arguments | changes)


def test_bad_limits_and_a_duration_beyond_any_grid():
    with pytest.raises(ValueError, match="`min_spacing` must be positive"):
        guidance.BurnLimits(0.1, 0, 4)
    with pytest.raises(ValueError, match="`max_burns` must be a Python integer"):
        guidance.BurnLimits(0.1, 60, 4.5)
    with pytest.raises(ValueError, match="`min_delta_v` must be below"):
        guidance.BurnLimits(0.1, min_delta_v=0.2)
    with pytest.raises(ValueError, match="at most 1024 orbits"):
        guidance.closed_form(Reconfiguration(elements(), ROE, ZERO, 1e9))
