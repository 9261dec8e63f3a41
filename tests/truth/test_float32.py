"""Differences in single precision, against scipy in double."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import Status, dispersion, guidance, relative, safety, truth
from jaxrel.maneuvers import Burns, Impulses
from tests.support import assert_transforms, elements, scipy_flight, textbook_state

SINGLE = truth.Float32Differences()
CHIEF = textbook_state(elements(6778))
DEPUTY = np.asarray(relative.rtn_to_state(CHIEF, [50, 300, -80, 0.02, -0.1, 0.1]))
TIMES = [0.0, 7000, 56000]


def test_ten_orbits_with_drag_and_a_burn_each():
    air, starts = (4e-12, 400e3, 58e3), np.array([[100.0], [30000]])
    forces = truth.Forces(drag=truth.Drag(truth.ExponentialAtmosphere(*air), 0.01, 0.012))
    plan = Burns(starts, np.full((2, 1), 200.0), np.full((2, 1, 3), 1e-4))
    flight = truth.propagate(CHIEF, [DEPUTY] * 2, TIMES, forces, plan=plan, solver=SINGLE)
    chief = scipy_flight(CHIEF, TIMES, drag=(air[0] * 0.01, *air[1:]))
    assert_allclose(flight.chief, chief, rtol=0, atol=1e-2)
    for found, (start,) in zip(flight.deputies, starts, strict=True):
        burns = [(start, 200.0, [1e-4] * 3)]
        theirs = (
            scipy_flight(DEPUTY, TIMES, burns=burns, drag=(air[0] * 0.012, *air[1:])) - chief
        )[:, :3]
        error = np.abs((found - flight.chief)[:, :3] - theirs).max() / np.abs(theirs).max()
        # The lower limit shows that the precision really is single.
        assert 1e-8 < error < 1e-4


def test_what_it_cannot_serve_gets_a_status_and_spoils_no_other():
    def fly(chief, kicks):
        plan = Impulses(np.full((3, 1), 10.0), np.outer(kicks, [0, 1, 0])[:, None])
        return truth.propagate(chief, [chief] * 3, TIMES, plan=plan, solver=SINGLE, throw=False)

    flight = fly(CHIEF, [0.1, 5, 0.2])
    assert flight.ok.tolist() == [True, False, True] and (flight.status == Status.inaccurate)[1]
    np.testing.assert_array_equal(flight.rtn[0], fly(CHIEF, [0.1, 0.1, 0.1]).rtn[0])
    assert (fly(textbook_state(elements(20000, 0.5)), [0, 0, 0]).status == Status.inaccurate).all()
    with pytest.raises(ValueError, match="and plans only"):
        truth.propagate(CHIEF, CHIEF, TIMES, truth.Forces(zonals=[1e-6]), solver=SINGLE)


@pytest.mark.slow
def test_under_transforms():
    def flown(x):
        plan = Impulses(x[:1], x[None, 1:])
        return truth.propagate(CHIEF, DEPUTY, [4000], plan=plan, solver=SINGLE).rtn[0, :3]

    points = np.array([[500, 0, 0.1, 0.1], [900, 0, 0, 0]])
    assert_allclose(jax.vmap(flown)(points), [flown(x) for x in points], rtol=0, atol=1e-2)
    assert_transforms(flown, points, [10, 0.05, 0.05, 0.05], rtol=2e-3)


@pytest.mark.slow
def test_a_dispersion_lands_where_that_in_float64_does():
    problem = guidance.Reconfiguration(elements(), [0, 0, 0, 300, 0, 400], np.zeros(6), 2e4)
    flight = problem, Impulses([3000], [[0, 0.02, 0.1]]), dispersion.Errors(1, timing_sigma=9)
    double, single = (
        dispersion.monte_carlo(*flight, samples=50, seed=0, solver=each) for each in (None, SINGLE)
    )
    assert 1e-6 < np.abs(single.miss - double.miss).max() < 0.1
    with pytest.raises(ValueError, match="flown in float64"):
        zone = safety.KeepOut([9, 9, 9])
        dispersion.monte_carlo(*flight, samples=1, seed=0, keep_out=zone, solver=SINGLE)
