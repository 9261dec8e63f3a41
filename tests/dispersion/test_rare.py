import jax
import numpy as np
import pytest
from scipy.stats import norm

from benchmarks import rare_orbits, risk_against_counts
from benchmarks.rare_events import PROBLEMS, trials
from benchmarks.rare_orbits import COAST, ORBIT
from jaxrel import Status, dispersion, guidance, refine, safety
from jaxrel.dispersion import Errors
from jaxrel.dispersion._rare._failure_search import Flights, Outcomes, Slopes
from jaxrel.dispersion._rare._importance import estimate_chance
from jaxrel.dispersion._rare._inputs import Inputs
from jaxrel.maneuvers import Impulses
from jaxrel.navigation import Filter, PositionSensor
from tests.refine import test_safe
from tests.support import elements

BEHIND = rare_orbits.behind()


@pytest.mark.parametrize("name", PROBLEMS)
def test_known_chances(name):
    ratio, holds, flights, trusted = trials(PROBLEMS[name], 4).T
    assert np.abs(ratio - 1).max() < 0.3 and holds.sum() >= 3 and trusted.all()
    assert flights.max() <= (10_000 if name.startswith(("flat", "a wide")) else 100_000)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_progress_foresees_the_number_of_flights(name):
    problem, reports, sizes = PROBLEMS[name], [], []

    def fly(normals):
        sizes.append(len(normals))
        return problem.fly(normals)

    flights = Flights(fly, problem.size, lambda *both: reports.append(both))
    estimate_chance(flights, 0, 100_000)
    flown, expected = np.array(reports).T
    assert flown[-1] == flights.count and (np.diff(flown) >= 0).all() and (flown < expected).all()
    assert np.unique(flown).tolist() == np.cumsum(sizes).tolist()
    last = np.flatnonzero(np.diff(flown) > 2000)[-1]
    assert expected[last] == flown[last + 1]  # The estimate's own samples are announced first.
    assert (expected > flights.count / 15).all() and (expected < 5 * flights.count).all()


@pytest.mark.parametrize("at_zero", [12.0, np.nan], ids=["searches converge", "one is lost"])
def test_a_remote_failure_gets_the_bound_once_subset_simulation_has_shown_it(at_zero):
    def remote(normals):
        return Outcomes(np.where(normals.any(axis=1), 12 - normals[:, 0], at_zero))

    found = estimate_chance(Flights(remote, 2), 0, 100_000)
    assert found.is_trusted and (found.estimate, found.high) == (0, 1e-14)


@pytest.mark.parametrize("distance", [3.0, 7.0])
def test_a_predicted_failure_that_no_flight_confirms_is_soon_given_up(distance):
    def never(normals):
        return Outcomes(2 + np.exp(-0.01 * normals[:, 0]))

    place, rows = np.array([0, distance, 0]), 4 * np.eye(3)
    hint, flights = Slopes(place, np.zeros(3), rows, np.zeros(3), place < 0), Flights(never, 3)
    found = estimate_chance(flights, 0, 100_000, hints=[hint])
    assert flights.count < 30_000 and found.is_trusted == (distance == 7)
    assert found.high == pytest.approx(norm.sf(distance - 1), rel=1e-9, abs=0)


@pytest.mark.parametrize("searched", [3, 0], ids=["along the search", "across it"])
def test_noise_outside_the_searched_combinations_is_never_ruled_out(searched):
    def wall(normals):
        return Outcomes(
            norm.isf(1e-5)
            - (searched * normals[:, 0] + normals[:, 2:].sum(axis=1) / 10) / np.hypot(searched, 1)
        )

    found = estimate_chance(Flights(wall, 102, basis=np.eye(2, 102)), 0, 100_000)
    assert (
        (found.low < 1e-5 < found.high) if searched else (not found.is_trusted or found.high > 1e-5)
    )


def test_the_combinations_of_noise_that_move_the_path_are_found():
    """Of 3,000 readings, two smooth sums move it, and one of them only slightly."""
    in_use, angle = np.ones((1500, 2), bool), np.linspace(0, 20, 1500)
    sums = np.zeros((2, 1500, 2))
    sums[0, :, 0], sums[1, :, 1] = np.sin(angle), np.exp(-angle / 5)
    sums = sums.reshape(2, -1) / np.linalg.norm(sums, axis=(1, 2))[:, None]

    def paths(numbers):
        return (numbers[:, 1:] @ sums.T @ np.array([[0, 1e3, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0]]))[
            :, None
        ]

    basis = Inputs(Errors(), 1, True, np.ones(1, bool), np.full(1, -np.inf), in_use).basis(paths, 0)
    assert basis.shape == (3, 3001) and basis[0, 0] == 1
    assert np.allclose(basis @ basis.T, np.eye(3))
    assert np.linalg.norm(sums @ basis[:, 1:].T, axis=1).min() > 0.999


@pytest.mark.ci
def test_a_filter_reads_the_noise_that_it_is_given():
    def last_reading_off(key, burns):
        return dispersion.Draw(noise=np.zeros((12, 3)) + np.outer(np.arange(12) == 10, [0, 3, 0]))

    # With no memory of the earlier ones, the last reading is the estimate.
    onboard = Filter(PositionSensor(2.0, ORBIT / 10), covariance=np.eye(6), process_noise=1.0)
    flown = dispersion.monte_carlo(
        BEHIND, COAST, last_reading_off, samples=1, seed=0, navigation=onboard
    )
    assert flown.navigation.error[0, -1, :3] == pytest.approx([0, 6, 0], abs=0.01)


def test_flights_that_are_lost_far_out_count_towards_the_bound():
    def lost(normals):
        return Outcomes(np.where(normals[:, 1] > 2.5, np.nan, 12 - normals[:, 0]))

    assert estimate_chance(Flights(lost, 2), 0, 100_000).high > norm.sf(2.5) / 3


@pytest.mark.ci
@pytest.mark.parametrize(("kind", "seed"), [("open loop", 1), ("missed burn", 0)])
def test_an_estimate_agrees_with_a_count(kind, seed):
    assert risk_against_counts.compare(kind, seed, 100_000).overlaps


def test_a_failure_that_nothing_leads_to_gets_no_number():
    def cliff(normals):
        return Outcomes(np.where(normals[:, 0] > 5, -1.0, 1.0))

    assert not estimate_chance(Flights(cliff, 2), 0, 100_000).is_trusted


@pytest.mark.solves("dispersion.rare_risk")
@pytest.mark.parametrize("probability", [1e-4, 1e-9])
def test_a_kick_along_the_track_that_reaches_the_zone(probability):
    risk = rare_orbits.along_track_kick(probability).estimate(seed=0)
    assert risk.estimate == pytest.approx(probability, rel=0.15, abs=0)
    assert risk.high < 1.25 * risk.low and risk.flights < 10_000 and risk.method == "gradient"
    times = np.linspace(0, ORBIT, 200)
    flight = dispersion.replay(
        BEHIND, COAST, lambda key, burns: risk.likeliest, times, sample=0, seed=0
    )
    assert -600.05 < flight.rtn[:, 1].max() < -590


@pytest.mark.slow
@pytest.mark.parametrize("zone", [safety.KeepOut(3.0), safety.KeepOut([2, 6, 2])])
def test_a_small_zone_over_several_passes_agrees_with_counting(zone):
    ends = [0, -900, 0, 60, 0, 25], [0, 0, 0, 0, 0, 0]
    problem = guidance.Reconfiguration(elements(), *ends, 4 * ORBIT)
    errors = Errors(10, 0.01)
    counted = dispersion.monte_carlo(
        problem, COAST, errors, samples=60_000, seed=1, keep_out=zone
    ).risk()
    risk = dispersion.rare_risk(problem, COAST, errors, zone, seed=0)
    assert counted.events > 10 and risk.low < counted.high and counted.low < risk.high


@pytest.mark.slow
def test_a_missed_burn_and_a_free_drift():
    case = rare_orbits.missed_burn()
    risk = case.estimate(seed=0)
    assert risk.estimate == pytest.approx(1e-7, rel=0.15, abs=0)
    assert np.asarray(risk.likeliest.missed).tolist() == [False, True]
    drifting = case.estimate(seed=0, free_drift=True)
    assert drifting.estimate == 1 and drifting.method == "counting"


@pytest.mark.slow
@pytest.mark.parametrize("make", [rare_orbits.cone, rare_orbits.small_sphere])
def test_a_cone_and_a_small_sphere(make):
    assert make().estimate(seed=0).estimate == pytest.approx(make().probability, rel=0.15, abs=0)


@pytest.mark.slow
def test_replanning_on_single_fixes_agrees_with_counting():
    plan = guidance.optimal(BEHIND).plan
    loop = dispersion.Replanning(Impulses(ORBIT * np.array([0.3, 0.6, 0.9]), plan.delta_vs[:3]))
    errors = Errors(1, 0.02, 0.02, navigation_covariance=np.diag([1] * 3 + [1e-3] * 3) ** 2)
    zone = safety.KeepOut(720)
    counted = dispersion.monte_carlo(
        BEHIND, loop, errors, samples=60_000, seed=1, keep_out=zone
    ).risk()
    risk = dispersion.rare_risk(BEHIND, loop, errors, zone, seed=0)
    assert counted.events > 5 and risk.low < counted.high and counted.low < risk.high


@pytest.mark.slow
def test_a_plan_is_made_safe_to_one_in_a_billion():
    safe = test_safe.refined(test_safe.ERRORS, max_probability=1e-9)
    assert safe.status == Status.successful and 1e-13 < safe.risk.high <= 1e-9
    assert isinstance(safe, refine.SafePlan) and test_safe.scipy_clearance(safe.plan) > 1


def test_bad_input():
    zone = safety.KeepOut(10)
    with pytest.raises(ValueError, match="none that could be sampled"):
        dispersion.rare_risk(BEHIND, COAST, Errors(), zone, seed=0)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda x: dispersion.rare_risk(BEHIND, COAST, Errors(x), zone, seed=0))(1.0)
