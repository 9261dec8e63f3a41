import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import dispersion, guidance, safety, truth
from jaxrel.dispersion import Errors, StationKeeping
from jaxrel.dispersion._sampling._draw import sample_keys
from tests.dispersion.test_table import real_earth
from tests.guidance.test_keeping import BOX, CENTRE, DRAG, problem_of
from tests.support import KEPLER, differences, elements

KEEPING, DAYS = StationKeeping(BOX, cycles=18), 3
NAVIGATION = np.diag([0.1] * 3 + [1e-4] * 3) ** 2


def errors_of(execution=0.0, navigation=0.0, density=0.0):
    """Every choice has the same shapes, and so one compilation."""
    return Errors(
        magnitude_sigma=0.02 * execution,
        pointing_sigma=0.02 * execution,
        timing_sigma=10 * execution,
        density_sigma=density,
        navigation_covariance=NAVIGATION * navigation**2,
    )


def fly(errors, problem=None, keeping=KEEPING, forces=DRAG, samples=8, **options):
    problem = problem or problem_of()
    return dispersion.monte_carlo(
        problem, keeping, errors, samples=samples, seed=0, forces=forces, **options
    )


@pytest.mark.ci
def test_the_delta_v_is_what_differential_drag_takes():
    # The box is so tight that every cycle corrects, and burns about its middle then waste nothing.
    problem = guidance.Reconfiguration(
        elements(6878, 0, 90), CENTRE, CENTRE, DAYS * 86400, KEPLER, forbidden=[[0, 0], [0, 0]]
    )
    air = truth.ExponentialAtmosphere(1e-12, 500e3, 1e9)
    forces = truth.Forces(KEPLER, drag=truth.Drag(air, 0.01, 0.012))
    tight, drag = StationKeeping(1e-3 * BOX, cycles=18), 1e-12 * 0.002 * KEPLER.mu / 6878e3 / 2
    flown = fly(errors_of(), problem, tight, forces)
    assert_allclose(flown.delta_v_per_year, drag * 365.25 * 86400, rtol=0.01)
    assert flown.box_risk().events == 8 and flown.failed == 0
    assert "8 leave the box" in repr(flown) and "m/s a year" in repr(flown)

    # The deputy expects nominal air. It must make up for more, and wastes some in doing so late.
    errors = errors_of(density=0.3)
    flown = fly(errors, problem, tight, forces, samples=64)
    factors = 1 + np.array([errors(key, 108).density for key in sample_keys(0, 0, 64)])
    least = (factors - (factors - 1) / 18) * drag * problem.duration
    assert np.all(flown.total_delta_v > 0.99 * least)
    denser = np.argsort(factors)[np.sort(factors) > 1]
    assert len(denser) > 20 and np.all(np.diff(flown.total_delta_v[denser]) > 0)


@pytest.mark.slow
def test_with_no_errors_it_is_keep_formation():
    kept, flown = guidance.keep_formation(problem_of(), BOX, DRAG, cycles=18), fly(errors_of())
    assert_allclose(flown.delta_v_per_year, kept.delta_v_per_year, rtol=1e-5)
    assert_allclose(flown.box_margin[3], kept.box_margin, atol=1e-2)
    assert flown.box_risk().events == 0


@pytest.mark.slow
def test_a_sample_with_errors_leaves_the_box_as_its_replay_does():
    errors = errors_of(1.0, 5.0, 0.2)
    flown, problem = fly(errors, samples=100), problem_of()
    assert 0 < flown.box_risk().events < 100 and flown.failed == 0
    row, times = int(flown.worst(1, "box_margin")[0]), np.linspace(0, problem.duration, 50_000)
    again = dispersion.replay(problem, KEEPING, errors, times, sample=row, seed=0, forces=DRAG)
    furthest = abs(problem.measure(again.chief, again.deputies) - CENTRE[None]).max(axis=0)
    assert_allclose(flown.box_margin[row], BOX - furthest, atol=0.02)
    later = fly(errors, samples=3, first=50)
    assert_allclose(later.total_delta_v, flown.total_delta_v[50:53], rtol=0)
    for source in ({"execution": 1.0}, {"navigation": 1.0}):
        assert fly(errors_of(**source)).total_delta_v.std() > 1e-5


@pytest.mark.slow
def test_a_missed_burn_costs_nothing_and_a_zone_is_watched():
    def never(key, burns):
        return dataclasses.replace(errors_of()(key, burns), missed=np.ones(burns))

    flown = fly(never, keep_out=safety.KeepOut(10), free_drift=True, drift=0)
    coast = safety.closest_approach(*problem_of().initial_states(), DAYS * 86400, DRAG)
    assert not flown.total_delta_v.any() and flown.box_risk().events == 8
    assert_allclose(flown.approach.distance, coast.distance, atol=1e-2)
    assert_allclose(flown.free_drift.abandoned.distance, coast.distance, atol=1e-2)


@pytest.mark.slow
def test_under_the_real_earth():
    problem = guidance.Reconfiguration(elements(6878), CENTRE, CENTRE, 45_000)
    box, forces = 0.1 * BOX, real_earth()
    kept = guidance.keep_formation(problem, box, forces, cycles=3, throw=False)
    flown = fly(Errors(), problem, StationKeeping(box, cycles=3), forces)
    assert_allclose(flown.delta_v_per_year, kept.delta_v_per_year, rtol=1e-3)


@pytest.mark.slow
def test_the_delta_v_has_a_gradient_in_the_errors():
    problem = guidance.Reconfiguration(elements(6878), CENTRE, CENTRE + 10 * np.eye(6)[3], 3e4)

    # Not in the magnitude: equally cheap plans use other slots, and so the delta-v spent jumps.
    def cost(x):
        errors, keeping = Errors(pointing_sigma=x[0]), StationKeeping(1e-2 * BOX, cycles=2)
        return fly(errors, problem, keeping, None, 4).total_delta_v.mean()

    slope = jax.grad(cost)(np.array([0.05]))
    assert_allclose(slope, differences(cost, [0.05], 1e-3), rtol=1e-2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: StationKeeping([1, 2, 3], cycles=2), "`box` must have shape"),
        (lambda: StationKeeping(-BOX, cycles=2), "must be positive"),
        (lambda: StationKeeping(BOX, cycles=0), "`cycles` must be"),
        (lambda: fly(Errors(), solver=truth.Float32Differences()), "float64"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
