import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import Status, control, relative, safety, truth
from jaxrel.maneuvers import Burns, Impulses
from tests.support import assert_gradient, axes, elements, period, scipy_flight

ZONE = safety.KeepOut([100, 250, 60])
TIMES = np.array([500.0, 3000, 9000, 14000])
NO_BURNS = Impulses(TIMES, np.zeros((4, 3)))
PLAN = Impulses(TIMES[::-1], [[0, 0.02, 0.1], [0.01, -0.03, 0], [0, 0.01, -0.05], [0.02, 0, -0.1]])


def pair(roe, chief=None):
    return relative.roe_to_state(elements() if chief is None else chief, [np.zeros(6), roe])


def from_rtn(rtn):
    chief = pair(np.zeros(6))[0]
    return chief, relative.rtn_to_state(chief, rtn)


def densely(states, duration, measure, **flown):
    """The least of `measure`, by sampling ever more finely about each of the deepest dips."""
    times, found = np.linspace(0, duration, 4000), []
    for _ in range(3):
        values = measure(np.asarray(truth.propagate(*states, times, **flown).rtn)[:, :3])
        found.append(values.min())
        padded = np.pad(values, 1, constant_values=np.inf)
        dips = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
        dips = np.resize(dips[np.argsort(values[dips])][:8], 8)
        ends = times[np.clip([dips - 1, dips + 1], 0, len(times) - 1)]
        times = np.sort(np.linspace(*ends, 500).ravel())
    return min(found)


def distance(positions):
    return np.linalg.norm(positions, axis=1)


HELIX = pair([0, 100, 0, 300, 0, 500])
CORNER = Impulses([200, *TIMES[1:]], [[0, -2, 0], *np.zeros((3, 3))])
FLIGHTS = {
    "helix": (HELIX, 20000, PLAN),
    "large": (pair([5, 100, 0, 9000, 300, 4000]), 20000, PLAN),
    "nearly constant": (pair([0, 0, 0, 500, 866, 0]), 20000, NO_BURNS),
    "fast pass": (from_rtn([-40, -2000, 3, -2.1, 19, 0]), 20000, NO_BURNS),
    "corner": (from_rtn([0, -500, 0, 0, 1, 0]), 20000, CORNER),
    "at the start": (pair([-90, 400, 0, 0, 0, 0]), 20000, NO_BURNS),
    "eccentric": (
        pair([3, 100, 80, 300, 0, 500], elements(24000, 0.7, 40)),
        1.5 * period(24e6),
        PLAN,
    ),
}


@pytest.mark.solves("safety.closest_approach")
@pytest.mark.parametrize("name", FLIGHTS)
def test_it_agrees_with_dense_sampling_and_with_scipy(name):
    states, duration, plan = FLIGHTS[name]
    found = safety.closest_approach(*states, duration, plan=plan, keep_out=ZONE)
    assert found.distance == pytest.approx(densely(states, duration, distance, plan=plan), abs=1e-4)
    clearance = densely(states, duration, lambda x: distance(x / ZONE.size), plan=plan)
    assert found.clearance == pytest.approx(clearance, abs=1e-6) and found.error < 1e-2

    burns = list(zip(plan.times, plan.delta_vs, strict=True))
    chief = scipy_flight(states[0], [float(found.time)])[0]
    deputy = scipy_flight(states[1], [float(found.time)], burns)[0]
    assert_allclose(found.position, (deputy - chief)[:3] @ axes(chief), atol=1e-3)
    assert name != "corner" or found.time == 200


@pytest.mark.slow
@pytest.mark.parametrize(
    "flown",
    [
        {"plan": Burns([100], [4000], [[1e-5, 0, -4e-5]])},
        {"control": control.LroeFeedback(1.078e-3, target_lroe=[80, 0, 0, 30, 0, 40])},
    ],
    ids=["finite burn", "feedback"],
)
def test_under_thrust(flown):
    found = safety.closest_approach(*HELIX, 9000, keep_out=safety.KeepOut(50), **flown)
    assert found.distance == pytest.approx(densely(HELIX, 9000, distance, **flown), abs=1e-3)
    assert found.clearance == pytest.approx(found.distance / 50)


def test_a_zone_away_from_the_chief():
    zone = safety.KeepOut([40, np.inf, 40], centre=[250, 0, 30])
    found = safety.closest_approach(*HELIX, 20000, plan=PLAN, keep_out=zone)
    least = densely(HELIX, 20000, lambda x: distance(x[:, ::2] - [250, 30]) / 40, plan=PLAN)
    assert found.clearance == pytest.approx(least, abs=1e-6)


@pytest.mark.solves("safety.free_drift")
def test_free_drift_is_the_plan_without_those_burns():
    drift = safety.free_drift(*HELIX, 20000, plan=PLAN, keep_out=ZONE)
    for k in range(4):
        for found, kept in ((drift.missed, np.arange(4) != k), (drift.abandoned, np.arange(4) > k)):
            plan = Impulses(PLAN.times, PLAN.delta_vs * kept[:, None])
            assert found.distance[k] == pytest.approx(
                densely(HELIX, 20000, distance, plan=plan), abs=1e-4
            )


def test_a_long_flight_needs_no_setting_and_a_crash_gets_a_status():
    options = {"keep_out": ZONE, "throw": False}
    far = safety.closest_approach(*HELIX, 400_000, plan=PLAN, **options)
    assert far.distance == pytest.approx(densely(HELIX, 400_000, distance, plan=PLAN), abs=1e-2)
    down = Impulses(TIMES, [[0, -400, 0], *np.zeros((3, 3))])
    assert safety.closest_approach(*HELIX, 9000, plan=down, **options).status == Status.hit_surface


@pytest.mark.slow
def test_under_vmap_and_grad():
    def nearness(x):
        plan = Impulses([200 + x[0]], [[0, -0.3 + x[1], 0.02]])
        states = from_rtn(np.array([0, -500, 9, -0.2, 1, 0.0]))
        zone = safety.KeepOut(ZONE.size * (1 + x[2]))
        found = safety.closest_approach(*states, 3000, plan=plan, keep_out=zone, throw=False)
        return found.distance + 100 * found.clearance + found.time

    # The second turns back at the burn, so that its least distance is at that corner.
    for push in (0, -1.7):
        assert_gradient(nearness, [0, push, 0], [0.1, 1e-4, 1e-4], 1e-4)


@pytest.mark.ci
def test_the_chief_may_burn_too_and_the_integration_has_options():
    flown = {"plan": PLAN, "chief_plan": Impulses([4000.0], [[0.02, 0.01, -0.1]])}
    found = safety.closest_approach(*HELIX, 20000, **flown)
    assert found.distance == pytest.approx(densely(HELIX, 20000, distance, **flown), abs=1e-4)
    drift = safety.free_drift(*HELIX, 20000, **flown)
    alone = densely(HELIX, 20000, distance, **flown | {"plan": NO_BURNS})
    assert drift.abandoned.distance[3] == pytest.approx(alone, abs=1e-4)
    strict = safety.closest_approach(*HELIX, 20000, tolerance=1e-9, throw=False, **flown)
    assert strict.status == Status.inaccurate
