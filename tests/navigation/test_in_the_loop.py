"""A filter in each sample of a dispersion, and the closed loop's linear covariance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

from jaxrel import dispersion, guidance, refine, relative, safety, truth
from jaxrel.dispersion import Errors, Replanning
from jaxrel.maneuvers import Impulses
from jaxrel.navigation import AngleSensor, Filter, PositionSensor, RangeSensor
from tests.dispersion.test_table import real_earth
from tests.guidance.test_keeping import BOX, DRAG, problem_of
from tests.support import differences, elements

PROBLEM = guidance.Reconfiguration(
    elements(6878), [0, -5000, 0, 300, 0, 400], [0, -4000, 0, 200, 0, 250], 18_000
)
SIGMAS = np.array([5, 100, 5, 0.003, 0.003, 0.003])
ERRORS = Errors(SIGMAS[:3], SIGMAS[3:], 0.01, 0.01, 1)
GNSS = Filter(PositionSensor(1.0, 60))


def planned(trims=()):
    plan = guidance.closed_form(PROBLEM).plan
    return Impulses(np.append(plan.times, trims), np.pad(plan.delta_vs, [(0, len(trims)), (0, 0)]))


def loop():
    return Replanning(planned([13_000, 15_500, 16_800]))


def fly(plan, onboard=GNSS, errors=ERRORS, problem=PROBLEM, samples=256, **options):
    return dispersion.monte_carlo(
        problem, plan, errors, samples=samples, seed=0, navigation=onboard, **options
    )


def assert_consistent(flown):
    found, count = flown.navigation, len(flown.miss)
    low, high = chi2.ppf([5e-4, 1 - 5e-4], 6 * count) / count
    assert flown.failed == 0 and not found.warnings and low < found.mean_normalised_error[-1] < high
    rows = float(found.innovations[:, 1].sum())
    assert abs(found.normalised_innovation - 1) < 3.3 * np.sqrt(2 / rows)


class Damper(truth.AbstractLaw):
    """Towards a point on the V-bar."""

    def __call__(self, seen):
        off = self.error(seen)
        return -1e-5 * off[:3] - 6e-3 * off[3:]

    def error(self, seen):
        return seen.rtn - jnp.array([0, -100.0, 0, 0, 0, 0])


HOVER = guidance.Reconfiguration(elements(6878), [0, -130, 0, 0, 0, 0], [0, -100, 0, 0, 0, 0], 6000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sensor", "kind"),
    [
        (PositionSensor(1.0, 60), "extended"),
        *((AngleSensor(2e-4, 120), kind) for kind in ("extended", "unscented")),
    ],
)
def test_real_and_claimed_errors_meet_the_cramer_rao_bound(sensor, kind):
    plan, (chief, deputy) = planned(), PROBLEM.initial_states()
    times = np.arange(sensor.period, PROBLEM.duration + 1, sensor.period)

    def path(change):
        moved = relative.rtn_to_state(chief, relative.state_to_rtn(chief, deputy) + change * SIGMAS)
        return np.asarray(truth.propagate(chief, moved, times, plan=plan).rtn)

    def readings(change):
        positions = path(change)[:, :3]
        ranges = np.linalg.norm(positions, axis=1, keepdims=True)
        return (
            np.ravel(positions / (ranges if isinstance(sensor, AngleSensor) else 1))
            / sensor.sigma[0]
        )

    seen, final = differences(readings, np.zeros(6), 0.01), differences(path, np.zeros(6), 0.01)[-1]
    bound = np.sqrt(np.diag(final @ np.linalg.inv(np.eye(6) + seen.T @ seen) @ final.T))
    flown = fly(plan, Filter(sensor, kind=kind), Errors(SIGMAS[:3], SIGMAS[3:]), samples=2000)
    ratios = (
        np.array([flown.navigation.error_rms[-1], flown.navigation.sigma_rms[-1]]) / bound[None]
    )
    assert_allclose(ratios, 1, atol=0.15)


@pytest.mark.solves("dispersion.closed_loop_covariance")
@pytest.mark.ci
def test_replanning_on_a_filter_is_consistent_and_as_the_linear_covariance_says():
    flown = fly(loop(), samples=1024)
    assert_consistent(flown)
    linear = dispersion.closed_loop_covariance(PROBLEM, loop(), ERRORS, [18_000], navigation=GNSS)
    assert linear.trusted
    assert_allclose(np.sqrt(np.diag(linear.miss_covariance)), flown.miss_std, rtol=0.15)
    assert_allclose(
        np.sqrt(np.diag(linear.navigation_covariance[0])), flown.navigation.error_rms[-1], rtol=0.15
    )
    assert linear.delta_v_budget == pytest.approx(float(flown.delta_v_budget), rel=0.05)
    assert "formal" in repr(flown)


@pytest.mark.ci
def test_a_filter_that_is_told_too_little_is_called_overconfident_and_its_samples_still_count():
    sure = Filter(PositionSensor(1.0, 60), magnitude_sigma=0, pointing_sigma=0)
    with (
        pytest.warns(UserWarning, match="overconfident"),
        pytest.warns(UserWarning, match="diverged in"),
    ):
        flown = fly(loop(), sure, samples=64)
    assert flown.navigation.diverged.sum() > 32 and flown.failed == 0
    assert flown.miss_std[0] > 2 * fly(loop(), samples=64).miss_std[0]


@pytest.mark.slow
def test_a_filter_that_only_estimates_leaves_the_samples_as_they_were():
    sensors = [
        RangeSensor(0.5, 90, bias_sigma=2.0),
        AngleSensor(2e-4, 60, bias_sigma=3e-4, outages=[[0, 900]]),
    ]
    plan = guidance.finite_burns(PROBLEM, planned(), 2e-4).plan
    errors = Errors(SIGMAS[:3], SIGMAS[3:], 0.01, 0.01, 1, density_sigma=0.3)
    flown, plain = (fly(plan, each, errors, forces=DRAG) for each in (Filter(sensors), None))
    assert_consistent(flown)
    assert_allclose(flown.miss, plain.miss, atol=2e-3)
    assert_allclose(flown.total_delta_v, plain.total_delta_v, rtol=1e-12)
    later = dispersion.monte_carlo(
        PROBLEM, plan, errors, samples=2, first=70, seed=0, navigation=Filter(sensors), forces=DRAG
    )
    assert_allclose(later.navigation.error, flown.navigation.error[70:72], rtol=0)


@pytest.mark.slow
def test_feedback_on_a_filter_with_a_zone_a_replay_and_the_linear_covariance():
    law, errors = truth.Feedback(Damper(), sample_period=60), Errors(3, 0.003, 0.02, 0.02)
    flown = fly(law, errors=errors, problem=HOVER, keep_out=safety.KeepOut(20))
    assert_consistent(flown)
    again = dispersion.replay(HOVER, law, errors, [6000], sample=5, seed=0, navigation=GNSS)
    assert_allclose(again.deputies[0, :3], flown.final_states[5, :3], atol=2e-3)
    linear = dispersion.closed_loop_covariance(
        HOVER, law, errors, [6000], navigation=GNSS, checks=1024
    )
    assert linear.trusted and linear.error.max() < 0.12
    fixes = Errors(3, 0.003, 0.02, 0.02, navigation_covariance=np.diag([1.0] * 3 + [0.01] * 3) ** 2)
    noisy = dispersion.closed_loop_covariance(HOVER, law, fixes, [6000], checks=1024)
    assert noisy.trusted and noisy.total_delta_v.mean() > 1.5 * linear.total_delta_v.mean()


@pytest.mark.slow
def test_station_keeping_on_a_filter():
    errors, keeping = (
        Errors(1, 1e-3, 0.02, 0.02, 10, density_sigma=0.2),
        dispersion.StationKeeping(0.3 * BOX, cycles=18),
    )
    onboard = Filter(PositionSensor(0.1, 300))
    flown, perfect = (
        fly(keeping, each, errors, problem_of(), 64, forces=DRAG) for each in (onboard, None)
    )
    assert_consistent(flown)
    # A single fix, with its velocity from the one before.
    fix = np.diag([0.1] * 3 + [0.1 * np.sqrt(2) / 300] * 3) ** 2
    unfiltered = Errors(1, 1e-3, 0.02, 0.02, 10, density_sigma=0.2, navigation_covariance=fix)
    single = fly(keeping, None, unfiltered, problem_of(), 64, forces=DRAG)
    least, filtered, most = (each.delta_v_per_year.mean() for each in (perfect, flown, single))
    assert least < filtered < (least + most) / 2


@pytest.mark.slow
def test_under_the_real_earth_a_simple_model_needs_process_noise():
    def under(noise):
        return fly(
            loop(),
            Filter(PositionSensor(0.1, 60), process_noise=noise),
            samples=64,
            forces=real_earth(),
        )

    with pytest.warns(UserWarning, match="The filter"):
        under(0.0)
    tuned = under(3e-10)
    assert not tuned.navigation.warnings and tuned.navigation.error_rms[-1, :3].max() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("linear", [False, True])
def test_the_spread_has_a_gradient_in_a_trim_and_in_the_sensor(linear):
    slots = planned([13_030, 15_510, 16_830])

    def budget(x):
        moved = Replanning(Impulses(jnp.asarray(slots.times).at[-2].add(x[0]), slots.delta_vs))
        onboard = Filter(PositionSensor(1.0 + x[1], 300))
        if not linear:
            return fly(moved, onboard, samples=32).total_delta_v.mean()
        found = dispersion.closed_loop_covariance(
            PROBLEM,
            moved,
            ERRORS,
            [18_000],
            navigation=onboard,
            checks=0,
            members=256,
            throw=False,
            solver=truth.Stormer(),
        )
        return found.total_delta_v.mean()

    slopes = differences(budget, np.zeros(2), np.array([2.0, 1e-2]))
    assert_allclose(jax.jit(jax.grad(budget))(np.zeros(2)), slopes, rtol=0.1)


@pytest.mark.solves("refine.replanning")
@pytest.mark.ci
def test_moving_the_trims_by_gradient_tightens_the_miss_of_full_flights():
    start = Replanning(planned([13_000, 13_300, 13_600]))
    fixes = Errors(
        SIGMAS[:3], SIGMAS[3:], 0.01, 0.01, navigation_covariance=np.diag(SIGMAS / 50) ** 2
    )
    options = {"steps": 15, "members": 128, "checks": 0}
    tuned = refine.replanning(PROBLEM, start, fixes, lambda spread: spread.miss_rms, **options)
    before, after = (
        np.linalg.norm(fly(each, None, fixes).miss_std) for each in (start, tuned.plan)
    )
    assert after < 0.85 * before and tuned.costs.min() < 0.85 * tuned.costs[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fly(planned(), Filter()), "no sensors"),
        (
            lambda: fly(planned(), PositionSensor(1, 60)),
            "navigation.* Filter|parameter 'navigation'",
        ),
        (lambda: fly(loop(), errors=Errors(navigation_covariance=np.eye(6))), "single fixes"),
        (lambda: fly(planned(), errors=lambda key, burns: dispersion.Draw()), "`covariance`"),
        (lambda: fly(Damper(), problem=HOVER), "`sample_period`"),
        (lambda: Replanning(planned(), fixed=[True]), "`fixed` must be"),
        (lambda: dispersion.closed_loop_covariance(PROBLEM, loop(), ERRORS, [2e4]), "after the"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
