"""A burn is flown when its timing error puts it, outside the flight too. SciPy is the check."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import dispersion, guidance, safety, truth
from jaxrel.dispersion import Draw, Errors, Replanning
from jaxrel.maneuvers import Burns, DragSwitches, Impulses
from jaxrel.navigation import Filter, PositionSensor
from tests.dispersion.test_monte_carlo import PLAN, PROBLEM, fly
from tests.support import differences, scipy_flight

END, LEAD = float(PROBLEM.duration), 2000.0
REVERSED = np.repeat([1.0, -1.0], 3)
ARCS = Burns([0, 3000, 9000, END - 100], np.full(4, 100.0), PLAN.delta_vs / 100)


def delayed(delays):
    return jax.tree_util.Partial(delays_only, np.asarray(delays, float))


def delays_only(delays, key, burns):
    return Draw(timing=delays)


def by_scipy(times, plan, delays):
    """The chief's and the deputy's states at these times, from a start before any burn."""
    chief, deputy = map(np.asarray, PROBLEM.initial_states())
    starts = np.asarray(plan.start_times) + delays + LEAD
    rows = list(zip(starts, *jax.tree.leaves(plan)[1:], strict=True))
    fired = {"impulses" if isinstance(plan, Impulses) else "burns": rows}
    earlier = scipy_flight(deputy * REVERSED, [LEAD])[0] * REVERSED
    return scipy_flight(chief, times), scipy_flight(earlier, np.add(times, LEAD), **fired)


@pytest.mark.parametrize(
    ("plan", "delays"),
    [
        (PLAN, [-40, 5, 0, 60]),
        (PLAN, [-1500, 0, 0, 1200]),
        pytest.param(ARCS, [-40, 0, 0, 160], marks=pytest.mark.ci),
        pytest.param(ARCS, [-160, 0, 0, 40], marks=pytest.mark.ci),
    ],
)
def test_the_end_and_the_miss_are_those_of_the_burns_as_they_fire(plan, delays):
    flown = fly(delayed(delays), plan, samples=1)
    chiefs, deputies = by_scipy([END, END + LEAD], plan, np.array(delays))
    assert_allclose(flown.final_states[0, :3], deputies[0, :3], rtol=0, atol=2e-3)
    traced_back = scipy_flight(deputies[1] * REVERSED, [LEAD])[0] * REVERSED
    miss = PROBLEM.measure(chiefs[0], traced_back) - PROBLEM.target
    assert_allclose(flown.miss[0], miss, rtol=0, atol=2e-3)


def test_a_sample_is_watched_until_its_late_burn():
    closing = Impulses(PLAN.times, [[0, -0.02, 0], [0, 0, 0], [0, 0, 0], [0, 0.02, 0]])
    times = np.linspace(END, END + 300, 31)
    _, deputies = by_scipy(times, closing, np.array([0, 0, 0, 300]))
    there = dispersion.replay(PROBLEM, closing, delayed([0, 0, 0, 300]), times, sample=0, seed=0)
    assert_allclose(there.deputies[:, :3], deputies[:, :3], rtol=0, atol=2e-3)
    zone = safety.KeepOut([100, 250, 60], there.rtn[-1, :3])
    on_time, late = (
        fly(delayed([0, 0, 0, delay]), closing, 1, keep_out=zone).approach.clearance
        for delay in (0, 300)
    )
    assert late[0] < 1e-4 and on_time[0] > 0.05


def test_burns_in_a_forbidden_window_are_counted():
    windows = [[-100, 0], [3000, 4000], [9000, 9500], [-1, -1]]
    counts = fly(Errors(timing_sigma=2.0), forbidden=windows).forbidden
    # The third slot is unused, and each of the other two burns is on an edge.
    assert np.bincount(counts) / 1500 == pytest.approx([0.25, 0.5, 0.25], abs=0.05)
    assert not fly(Errors(), samples=2, forbidden=windows).forbidden.any()


@pytest.mark.ci
def test_a_replanned_sample_ends_where_its_own_burns_take_it():
    loop, delays = Replanning(PLAN), delayed([-40, 5, 0, 60])
    flown = fly(delays, loop, samples=1)
    again = dispersion.replay(PROBLEM, loop, delays, [END], sample=0, seed=0)
    assert_allclose(flown.final_states[0, :3], again.deputies[0, :3], rtol=0, atol=1e-4)
    assert_allclose(flown.final_states[0, 3:], again.deputies[0, 3:], rtol=0, atol=1e-7)


@pytest.mark.slow
def test_a_filter_knows_where_an_early_burn_has_taken_the_deputy():
    onboard = Filter(PositionSensor(1.0, 600))
    errors = Errors(0.01, 1e-5, timing_sigma=30)
    found = fly(errors, Replanning(PLAN), 256, navigation=onboard).navigation
    assert np.abs(found.error[:, 0, :3]).max() < 0.05 and not found.warnings


@pytest.mark.slow
def test_drag_switches_outside_the_flight():
    air = truth.Forces(drag=truth.Drag(truth.ExponentialAtmosphere(2e-11, 600e3, 60e3), 0.01, 0.01))
    plan = DragSwitches([0, END - 2000], [2000] * 2, [0.04, 0], [0, 0.03])
    flown = fly(delayed([-300, 0]), plan, 1, forces=air)
    back = truth.propagate(*PROBLEM.initial_states(), [-300], air)
    sooner = DragSwitches([0, END - 1700], *jax.tree.leaves(plan)[1:])
    whole = truth.propagate(back.chief[0], back.deputies[0], [END + 300], air, plan=sooner)
    miss = PROBLEM.measure(whole.chief[0], whole.deputies[0]) - PROBLEM.target
    assert_allclose(flown.miss[0], miss, rtol=0, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("delays", [[-40, 5, 0, 60], [0, 0, 0, 0]])
def test_the_derivative_in_the_timing_passes_smoothly_over_the_edges(delays):
    def miss(delays):
        return fly(jax.tree_util.Partial(delays_only, delays), samples=1).miss[0]

    found = jax.jit(jax.jacrev(miss))(np.array(delays, float))
    assert_allclose(found, differences(miss, delays, 1.0), rtol=1e-3, atol=2e-5)


def test_the_separation_needs_a_near_circular_chief():
    problem = guidance.Reconfiguration([9e6, 0.1, 1, 0, 0, 0], np.zeros(6), np.zeros(6), 9000)
    with pytest.raises(ValueError, match="needs a chief with e below"):
        dispersion.monte_carlo(
            problem,
            PLAN,
            Errors(),
            samples=1,
            seed=0,
            keep_out=safety.KeepOut(1),
            separation="coast",
        )
