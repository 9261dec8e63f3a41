"""Every kind of plan and loop on the one path: through regions, to chosen outputs, to a stop."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

from jaxrel import dispersion, guidance, navigation, refine, safety, truth
from jaxrel.dispersion import Errors, Replanning, StationKeeping
from jaxrel.maneuvers import Burns, DragSwitches, Impulses
from tests.support import assert_slope, axes, differences, elements, scipy_flight

END = 9000.0
PROBLEM = guidance.Reconfiguration(elements(), [0, 0, 0, 300, 0, 500], [0, 40, 0, 270, 0, 470], END)
IMPULSES = Impulses([500, 3000, 5500, 8000], [[0, 0.01, 0.02], [0, -0.01, 0], [0] * 3, [0] * 3])
BURNS = Burns(IMPULSES.times, [100, 50, 0, 0], IMPULSES.delta_vs / np.c_[[100, 50, 1, 1]])
ERRORS = Errors(0.5, 5e-4, 0.03, 0.02, 20.0)
FILTER = navigation.Filter(navigation.PositionSensor(0.1, 150))
AIR = truth.Forces(drag=truth.Drag(truth.ExponentialAtmosphere(1e-11, 500e3, 6e4), 0.01, 0.01))
TIMES = np.linspace(0, END, 1801)


class Sweep(safety.AbstractRegion):
    """A wall that turns about the orbit's normal."""

    rate: float

    def margin(self, t, rtn):
        return 550 - rtn[0] * jnp.cos(self.rate * t) - rtn[1] * jnp.sin(self.rate * t)


class Hover(truth.AbstractLaw):
    def __call__(self, seen):
        return -2e-4 * seen.rtn[3:] * np.array([0, 0, 1.0])


class Pulses(truth.AbstractController):
    """It fires a pulse of 1 cm/s each 1,000 s, and an empty one between."""

    slots: int = 9

    def init(self, seen):
        return 0

    def next_event(self, memory):
        return 500.0 * (memory + 1)

    def at_event(self, seen, memory):
        return truth.Command(impulse=jnp.array([0, 0, 0.01]) * (memory % 2 == 0)), memory + 1

    def error_slots(self):
        return self.slots


KINDS = {
    "impulses": {"plan": IMPULSES},
    "finite burns": {"plan": BURNS},
    "drag switches": {"plan": DragSwitches([500], [4000], [0.01], [0.0]), "forces": AIR},
    "replanning": {"plan": Replanning(IMPULSES)},
    "replanning finite burns": {"plan": Replanning(BURNS)},
    "station keeping": {"plan": StationKeeping([50, 50, 20, 20, 20, 20], cycles=1)},
    "sampled law": {"plan": truth.Feedback(Hover(), sample_period=150)},
    "continuous law": {"plan": Hover()},
    "controller": {"plan": Pulses()},
    "plan and controller": {"plan": IMPULSES, "control": Pulses()},
}
IN_CI = {("impulses", False), ("replanning finite burns", True), ("controller", False)}
WALL = {"wall": Sweep(2e-3)}


def fly(plan, errors=ERRORS, samples=8, problem=PROBLEM, **options):
    return dispersion.monte_carlo(problem, plan, errors, samples=samples, seed=3, **options)


@pytest.mark.parametrize(
    ("kind", "has_filter"),
    [
        pytest.param(*each, marks=pytest.mark.ci if each in IN_CI else pytest.mark.slow)
        for each in ((kind, has_filter) for kind in KINDS for has_filter in (False, True))
    ],
)
def test_every_plan_and_loop_flies_through_a_region_of_the_users(kind, has_filter):
    options = KINDS[kind] | {"navigation": FILTER if has_filter else None}
    if kind == "continuous law" and has_filter:
        with pytest.raises(ValueError, match="estimates only at instants"):
            fly(**options, regions=WALL)
        return
    flown = fly(**options, regions=WALL, times=TIMES)
    assert flown.failed == 0 and (flown.navigation is not None) == has_filter
    margins = jax.vmap(jax.vmap(WALL["wall"].margin), (None, 0))(TIMES, flown.rtn).min(axis=1)
    # Between the saved times the margin can dip by a few centimetres, and at a burn by some more.
    assert np.all(flown.margins["wall"] <= margins + 1e-4) and margins.std() > 0.1
    assert_allclose(flown.margins["wall"], margins, atol=0.05)
    assert flown.risk("wall").events == np.sum(margins < 0)
    assert_allclose(flown.final_rtn, flown.rtn[:, -1], atol=1e-9)
    # A filter has no model of the errors of a drag switch, and rightly warns of that.
    if has_filter and kind != "drag switches":
        assert not flown.navigation.warnings
    if kind == "impulses" or (kind, has_filter) not in IN_CI:
        # A loop's burns are flown again in open loop, with no monitor.
        again = dispersion.replay(PROBLEM, errors=ERRORS, times=TIMES, sample=5, seed=3, **options)
        assert_allclose(again.rtn[:, :3], flown.rtn[5, :, :3], atol=2e-3)


@pytest.mark.ci
def test_each_pulse_of_a_controller_can_have_its_own_error():
    def spread(slots):
        flown = fly(Pulses(slots), Errors(0.0, 0.0, 0.1, 0.0, 0.0), 2000)
        assert np.all(flown.memory == 18)
        return float(flown.total_delta_v.std())

    assert spread(9) == pytest.approx(0.1 * 0.01 * np.sqrt(9), rel=0.06)
    assert spread(1) == pytest.approx(0.1 * 0.01 * 9, rel=0.06)


class Floor(safety.AbstractRegion):
    depth: float

    def margin(self, t, rtn):
        return rtn[2] + self.depth


def test_a_sample_stops_at_its_first_crossing():
    flown = fly(IMPULSES, Errors(), 1, until=Floor(400.0), times=[100.0, 8000], regions=WALL)
    burns = list(zip(IMPULSES.times, IMPULSES.delta_vs, strict=True))

    def position(t):
        chief, deputy = PROBLEM.initial_states()
        chief, deputy = scipy_flight(chief, [t])[0], scipy_flight(deputy, [t], burns)[0]
        return (deputy - chief)[:3] @ axes(chief)

    path = truth.propagate(*PROBLEM.initial_states(), TIMES, plan=IMPULSES).rtn
    first = np.argmax(path[:, 2] < -400)
    crossing = brentq(lambda t: position(t)[2] + 400, TIMES[first - 1], TIMES[first])
    assert first > 0 and flown.final_time[0] == pytest.approx(crossing, abs=2e-3)
    assert_allclose(flown.final_rtn[0, :3], position(crossing), atol=1e-3)
    fired = np.linalg.norm(IMPULSES.delta_vs[IMPULSES.times < crossing], axis=1).sum()
    assert flown.total_delta_v[0] == pytest.approx(fired) and fired < IMPULSES.total_delta_v + 1e-9
    assert np.isfinite(flown.rtn[0, 0]).all() and np.isnan(flown.rtn[0, 1]).all()
    before = jax.vmap(WALL["wall"].margin)(TIMES, path)[:first]
    assert flown.margins["wall"][0] == pytest.approx(float(before.min()), abs=3)

    never = fly(IMPULSES, Errors(), 1, until=Floor(900.0), times=[100.0, 8000], regions=WALL)
    assert never.final_time[0] == END and np.isfinite(never.rtn).all()
    at_once = fly(IMPULSES, Errors(), 1, until=Floor(-900.0), times=[100.0, 8000], regions=WALL)
    assert at_once.final_time[0] == 0 and at_once.total_delta_v[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("plan", [IMPULSES, truth.Feedback(Hover(), sample_period=150)])
def test_the_stop_has_a_gradient(plan):
    def cost(x):
        flown = fly(plan, Errors(velocity_sigma=x[1]), 2, until=Floor(x[0]), regions=WALL)
        return jnp.sum(flown.final_time + flown.final_rtn[:, 1] + flown.margins["wall"])

    assert_slope(cost, [350.0, 1e-2], [1e-2, 1e-5], 1e-4)


@pytest.mark.slow
def test_free_drifts_have_a_gradient_and_trace_as_they_run():
    def least(x):
        plan = Impulses(IMPULSES.times + x[0], IMPULSES.delta_vs * x[1])
        drift = fly(plan, samples=2, regions=WALL, free_drift=True, drift=3000).free_drift
        return sum(
            jnp.sum(each.margins["wall"] + each.distance)
            for each in (drift.missed, drift.abandoned)
        )

    point = np.array([0.0, 5.0])
    value, slope = jax.value_and_grad(least)(point)
    assert value == pytest.approx(float(least(point)), abs=1e-3)
    assert_allclose(slope, differences(least, point, [0.5, 1e-3]), rtol=1e-3)


@pytest.mark.slow
def test_a_rare_risk_of_a_users_region_agrees_with_a_count():
    errors = Errors(position_sigma=[0, 0, 1.0], velocity_sigma=[0, 0, 1.1e-3])
    margins = fly(IMPULSES, errors, 100_000, regions={"floor": Floor(0.0)}).margins["floor"]
    floor = Floor(-float(np.quantile(margins[:50_000], 1e-3)))
    counted = dispersion.probability(np.sum(margins[50_000:] + floor.depth < 0), 50_000)
    risk = dispersion.rare_risk(PROBLEM, IMPULSES, errors, floor, seed=0)
    assert risk.method != "counting" and risk.low < counted.high and counted.low < risk.high


@pytest.mark.ci
def test_the_miss_of_an_rtn_target_is_from_each_samples_own_chief():
    problem = dataclasses.replace(PROBLEM, target_rtn=[0, 900, 0, 0, 0, 0])
    errors = Errors(chief_covariance=np.diag([3e3, 0, 0, 0, 0, 0]) ** 2)
    flown = fly(IMPULSES, errors, problem=problem)
    again = dispersion.replay(problem, IMPULSES, errors, [END], sample=2, seed=3)
    assert_allclose(flown.miss[2], problem.miss(again.chief[0], again.deputies[0]), atol=1e-3)


def approach():
    """To a hold at 500 m behind the chief, and on to 200 m, with trims on the way."""
    rest = [0, 0, 0]
    problem = guidance.Reconfiguration.from_rtn(
        elements(), [0, -900, 0, *rest], [0, -200, 0, *rest], 12_000
    )
    stop = refine.Waypoint(4000, position=[0, -500, 0], velocity=rest)
    hold = refine.Hold(4000, 3000, [0, -500, 0], 1.0)
    plan = refine.impulses(problem, guidance.optimal(problem).plan, constraints=[stop, hold]).plan
    used = np.asarray(plan.delta_vs).any(axis=1)
    trims = [1500, 2700, 3600, 4150, 4700, 5400, 6100, 9000, 10_500, 11_500]
    slots = np.append(plan.times[used], trims), np.vstack([plan.delta_vs[used], np.zeros((10, 3))])
    return problem, Impulses(*slots), stop, hold


@pytest.mark.slow
def test_replanning_passes_its_waypoint_and_keeps_its_hold():
    problem, plan, stop, hold = approach()
    # The refined plan uses all of its hold, so the samples are allowed a wider one.
    wider = dataclasses.replace(hold, radius=3.0)
    options = {"samples": 200, "problem": problem, "regions": {"hold": wider}, "times": [4000.0]}
    errors = Errors(1.0, 1e-3, 0.01, 0.01, 0.0)
    open_loop, heedless, replanned = (
        fly(each, errors, **options)
        for each in (plan, Replanning(plan), Replanning(plan, constraints=[stop, hold]))
    )
    off = [
        np.linalg.norm(x.rtn[:, 0, :3] - stop.position[None], axis=1)
        for x in (open_loop, heedless, replanned)
    ]
    assert np.median(off[0]) > 10 and np.median(off[1]) > 10 and np.median(off[2]) < 0.3
    assert replanned.risk("hold").events < 10 and open_loop.risk("hold").events > 150
    assert (
        np.median(np.linalg.norm(replanned.final_rtn[:, :3] - np.array([[0, -200, 0]]), axis=1))
        < 0.5
    )


@pytest.mark.ci
def test_a_plan_made_through_waypoints_is_replanned_through_them():
    detour = np.array([[0, 150, 0, 330, 0, 500.0]])
    plan = guidance.through_waypoints(PROBLEM, [5000.0], detour).plan
    flown = dispersion.replay(PROBLEM, Replanning(plan), Errors(), [5000.0], sample=0, seed=0)
    assert_allclose(PROBLEM.measure(flown.chief, flown.deputies), detour, atol=0.5)


@pytest.mark.slow
def test_replanned_finite_burns_keep_their_thrust_and_meet_the_target():
    starts = np.array([500, 3000, 4400, 5800, 7200, 8500.0])
    plan = Burns(starts, [100, 50, *[0] * 4], np.pad(BURNS.accelerations, [(0, 2), (0, 0)]))
    reached = fly(plan, Errors(), 1).miss[0] + PROBLEM.target
    problem = dataclasses.replace(PROBLEM, target=reached)
    open_loop, replanned = (fly(x, samples=200, problem=problem) for x in (plan, Replanning(plan)))
    assert np.linalg.norm(replanned.miss_std) < 0.1 * np.linalg.norm(open_loop.miss_std)
    assert np.abs(replanned.miss).max() < 2
    faultless = fly(Replanning(plan), Errors(), 1, problem)
    assert faultless.total_delta_v[0] == pytest.approx(float(plan.total_delta_v), abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fly(IMPULSES, times=[END + 1]), "pass `coast`"),
        (lambda: fly(Replanning(IMPULSES), control=Hover()), "undo the other's thrust"),
        (lambda: fly(Hover(), regions=WALL, free_drift=True), "no burn to lose"),
        (lambda: fly(IMPULSES).risk("wall"), "no region 'wall'"),
        (lambda: Replanning(BURNS.scale(0.0)), "acceleration is not known"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
