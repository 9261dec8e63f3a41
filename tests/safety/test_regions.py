"""The least margin of any region: against closed forms, planted passes and dense sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from jaxrel import Status, orbits, refine, relative, safety, truth
from jaxrel.maneuvers import Impulses
from jaxrel.truth._monitors._least import Lowest, first_crossing, least_within
from tests.safety.test_approach import HELIX, PLAN, TIMES, ZONE, from_rtn
from tests.support import assert_gradient, axes, differences, elements, period, scipy_flight

N = 1.1e-3


def path(x, t, xp=np):
    """An ellipse of size x[0], which drifts at x[1] m/s past the point x[2:5] at time x[5]."""
    sin, cos = xp.sin(N * (t - x[5])), xp.cos(N * (t - x[5]))
    along = 2 * x[0] * sin + x[1] * (t - x[5])
    return xp.stack([x[2] + x[0] * (1 - cos), x[3] + along, x[4] + x[0] * sin], axis=-1)


def densely(function, start, end):
    times = np.linspace(start, end, 100_001)
    values = function(times)
    padded = np.pad(values, 1, constant_values=np.inf)
    dips = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    found, step = [values.min()], times[1] - times[0]
    for dip in times[dips[np.argsort(values[dips])][:4]]:
        bounds = max(-step, start - dip), min(step, end - dip)
        found.append(
            minimize_scalar(
                lambda t, dip=dip: function(dip + t), bounds=bounds, options={"xatol": 1e-9}
            ).fun
        )
    return min(found)


def search(function, start, end):
    """In windows as long as a flight's."""
    one = jnp.ones(1)
    found = least_within(
        function, start * one, end * one, one > 0, Lowest(np.inf * one, one, one), 1600.0
    )
    return found.value[0], found.time[0]


@jax.jit
def least_in_cone(x, cone):
    return search(lambda t: cone.margin(path(x, t, jnp)), cone.start, cone.end)


def cone_by_angles(cone, points):
    distance = np.linalg.norm(points, axis=-1)
    angle = np.arctan2(np.linalg.norm(np.cross(points, cone.axis), axis=-1), points @ cone.axis)
    inside = distance * np.sin(np.maximum(cone.half_angle - angle, -np.pi / 2))
    return np.maximum(inside, distance - cone.within)


@given(st.integers(0, 2**32))
def test_the_search_finds_the_least_at_kinks_and_in_fast_passes(seed):
    random = np.random.default_rng(seed)
    size, speed = 10 ** random.uniform(0, 3.5), 10 ** random.uniform(-3, 1.3)
    x = np.array([size, speed, *random.normal(0, 30, 3), random.uniform(0, 9000)])
    start, end = np.sort(random.uniform(-4000, 13_000, 2).clip(0, 9000))
    within = 10 ** random.uniform(1, 3.5)
    cone = safety.Cone(random.normal(size=3), 0.4, start=start, end=end, within=within)
    least, time = least_in_cone(x, cone)
    expected = densely(lambda t: cone_by_angles(cone, path(x, t)), start, end)
    assert least == pytest.approx(expected, abs=1e-4) and start - 1e-9 <= time <= end + 1e-9
    assert least == pytest.approx(cone_by_angles(cone, path(x, float(time))), abs=1e-4)


def ripple(t, seconds, xp):
    return xp.sin(2 * np.pi * t / seconds) + 1.5 * abs(t / 5000 - 1) - 0.5


@jax.jit
def in_ripples(seconds):
    one = jnp.ones(1)
    crossing = first_crossing(
        lambda t: ripple(t, seconds, jnp) + 1, 0 * one, 9000 * one, one > 0, 1600.0
    )
    return search(lambda t: ripple(t, seconds, jnp), 0, 9000)[0], crossing[0][0]


@given(st.floats(5, 2000))
def test_the_search_follows_a_margin_that_turns_far_faster_than_the_orbit(seconds):
    least, crossing = in_ripples(seconds)
    assert least == pytest.approx(densely(lambda t: ripple(t, seconds, np), 0, 9000), abs=1e-6)
    assert ripple(float(crossing), seconds, np) == pytest.approx(-1, abs=1e-6)
    assert ripple(np.linspace(0, crossing, 200_000), seconds, np).min() > -1 - 1e-6


def test_fast_passes_are_found_to_a_millimetre():
    """Each is planted square to the relative velocity, and flown back to t = 0 by SciPy."""
    random = np.random.default_rng(0)
    for e, speed in [(0, 1), (0, 3000), (0.3, 100), (0.7, 3000), (0.95, 1), (0.95, 3000)]:
        a, miss = 7.5e6 / (1 - e), 10 ** random.uniform(-1, 2)
        chief = np.asarray(orbits.elements_to_state([a, e, 1.0, 0.3, 0.7, random.normal(0, 0.01)]))
        # A turn of the velocity keeps the energy, so the other orbit stays clear of the Earth.
        turn = 2 * np.arcsin(speed / 2 / np.linalg.norm(chief[3:]))
        radial, along, normal = axes(chief).T
        change = chief[3:] @ along * ((np.cos(turn) - 1) * along + np.sin(turn) * normal)
        deputy = chief + np.append(miss * radial, change)
        when, signs = random.uniform(300, 0.3 * period(7.5e6)), np.repeat([1, -1], 3)
        starts = [signs * scipy_flight(signs * each, [when])[0] for each in (chief, deputy)]
        unused = Impulses(TIMES, np.zeros((4, 3)))
        found = safety.closest_approach(*starts, when + 900, plan=unused, keep_out=ZONE)
        assert found.distance == pytest.approx(miss, abs=1e-3), (e, speed)
        assert found.time == pytest.approx(when, abs=2e-3 / speed + 1e-5)


class Arm(safety.AbstractRegion):
    """A ball of 20 m on a boom that turns in the orbit's plane."""

    rate: float
    length: float

    def margin(self, t, rtn):
        tip = self.length * jnp.stack([jnp.cos(self.rate * t), jnp.sin(self.rate * t), 0 * t])
        return jnp.linalg.norm(rtn[:3] - tip) - 20


def speed_limit(t, rtn):
    return 1 - jnp.sqrt(jnp.sum(rtn[3:] ** 2))


def sampled(states, duration, region, **flown):
    times = np.linspace(0, duration, 100_001)
    for _ in range(2):
        rtn = truth.propagate(*states, times, **flown).rtn
        values = np.asarray(jax.vmap(region.margin)(times, rtn))
        near = times[np.clip(values.argmin() + np.array([-1, 1]), 0, len(times) - 1)]
        times = np.linspace(*near, len(times))
    return values.min()


def regions(rate=0.05, start=0.0, end=None):
    limit = refine.PathConstraint(speed_limit, start=start, end=20_000 if end is None else end)
    return {"arm": Arm(rate, 300.0), "speed": limit}


def test_a_zone_that_turns_and_a_limit_on_speed():
    for rate in (0.001, 0.05):
        found = safety.closest_approach(*HELIX, 20_000, plan=PLAN, regions=regions(rate))
        for name, region in regions(rate).items():
            least = sampled(HELIX, 20_000, region, plan=PLAN)
            assert found.margins[name] == pytest.approx(least, abs=1e-4), name
    drift = safety.free_drift(*HELIX, 20_000, plan=PLAN, regions=regions())
    least = sampled(HELIX, 20_000, regions()["arm"], plan=PLAN.scale([1, 0, 1, 1]))
    assert drift.missed.margins["arm"][1] == pytest.approx(least, abs=1e-4)


def test_both_sides_of_an_impulse_count_but_not_what_comes_before_the_start():
    states = from_rtn(np.array([0, -500, 0, 0, 0, 0.0]))
    plan = Impulses([100, 110, 20_000, 30_000], np.outer([0.5, -0.5, 0.2, 0], [0, 0, 1]))
    for (start, end), expected in {
        (0, 50): 1,
        (0, 100): 0.5,
        (109, 111): 0.5,
        (110, 110): 1,
        (200, 20_000): 0.8,
    }.items():
        watched = regions(start=start, end=end)
        found = safety.closest_approach(*states, 20_000, plan=plan, regions=watched)
        assert found.margins["speed"] == pytest.approx(expected, abs=0.01), (start, end)


def test_a_margin_that_is_not_a_number_gets_a_status():
    found = safety.closest_approach(*HELIX, 20_000, plan=PLAN, regions=regions(np.nan), throw=False)
    assert found.status == Status.unresolved and np.isnan(found.margins["arm"])


def test_bad_regions_are_refused():
    class Three(safety.AbstractRegion):
        def margin(self, t, rtn):
            return rtn[:3]

    for given_, error, text in [
        ([ZONE], TypeError, "regions"),
        ({"wall": speed_limit}, TypeError, "regions"),
        ({"wall": Three()}, ValueError, "one real number"),
        (regions(start=20_000), ValueError, "would never apply"),
    ]:
        with pytest.raises(error, match=text):
            safety.closest_approach(*HELIX, 9000, regions=given_)


class Kicks(truth.AbstractController):
    """It turns the deputy back, at a time that the flight is not told beforehand."""

    time: float

    def init(self, seen):
        return self.time

    def next_event(self, memory):
        return memory

    def at_event(self, seen, memory):
        return truth.Command(impulse=jnp.array([0, -2.0, 0])), np.inf

    def max_events(self, duration):
        return 1


@pytest.mark.ci
def test_the_corner_of_a_controllers_impulse_is_found_and_moves_with_it():
    states = from_rtn(np.array([0, -500, 0, 0, 1, 0.0]))

    def nearest(time):
        return safety.closest_approach(*states, 3000, control=Kicks(time)).distance

    at_the_burn = truth.propagate(*states, [200.0]).rtn[0]
    distance, slope = jax.value_and_grad(nearest)(200.0)
    assert distance == pytest.approx(np.linalg.norm(at_the_burn[:3]), abs=1e-4)
    assert slope == pytest.approx(float(at_the_burn[:3] @ at_the_burn[3:] / distance), rel=1e-4)


def cone_margin(x):
    roe = jnp.array([0, -400, 0, 100, 0, 50.0]).at[:2].add(x[:2])
    cone = safety.Cone([0.1, -1, 0], x[2], start=x[3], end=x[4], within=x[5])
    states = relative.roe_to_state(elements(), jnp.stack([0 * roe, roe]))
    return safety.closest_approach(*states, 9000, cone=cone, solver=truth.Stormer()).cone_margin


@pytest.mark.ci
def test_the_derivative_holds_at_a_smooth_dip_at_a_kink_and_at_an_end():
    steps = [1e-2, 1e-2, 1e-5, 0.1, 0.1, 1e-2]
    for end, within in ((8000, 1e4), (8000, 280), (1200, 1e4)):
        assert_gradient(cone_margin, [1, 5, 0.2, 1000, end, within], steps, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("within", [1e4, 280], ids=["smooth", "kink"])
def test_second_derivatives(within):
    point = np.array([1, 5, 0.2, 1000, 8000, within])
    slope = jax.jit(jax.grad(cone_margin))
    expected = differences(slope, point, [0.05, 0.5, 1e-4, 0.1, 0.1, 0.2])
    scale = np.array([1, 10, 0.01, 1, 1, 10])
    found, expected = (x * np.outer(scale, scale) for x in (jax.jacfwd(slope)(point), expected))
    assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max())
