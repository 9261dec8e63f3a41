"""Samples flown from a table of the costly forces, against the same under the whole forces."""

from datetime import UTC, datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel import dispersion, earth, guidance, maneuvers, safety, truth
from jaxrel.dispersion._sampling import _nominal
from jaxrel.truth._engine import _flight
from tests.support import differences, elements, period

EPOCH = datetime(2024, 3, 12, tzinfo=UTC)
CHIEF = elements(6878, 0.001, 97.4, 20, 30, 45)
PROBLEM = guidance.Reconfiguration(
    CHIEF, [0, -10_000, 0, 300, 0, 400], [0, -9000, 0, 200, 0, 250], duration=3 * period(CHIEF[0])
)
ERRORS = dispersion.Errors(5.0, 0.02, 0.02, 0.01, 5.0)


def real_earth(**changes):
    craft = {"ballistic": (0.01, 0.02), "reflecting": (0.01, 0.02)}
    return earth.forces(EPOCH, **{"degree": 20} | craft | changes)


@pytest.fixture(scope="module")
def plan():
    return guidance.closed_form(PROBLEM).plan


@pytest.fixture
def flown_again(monkeypatch):
    """How many lanes each fall-back took."""
    counts, fly_again = [], _flight._fly_again

    def counting(retry, *rest):
        counts.append(int(retry.sum()))
        return fly_again(retry, *rest)

    monkeypatch.setattr(_flight, "_fly_again", counting)
    return counts


def distances_from_replays(samples, rows, *study, **how):
    replays = [
        dispersion.replay(*study, [PROBLEM.duration], sample=int(k), seed=0, **how) for k in rows
    ]
    ends = np.array([each.deputies[0, :3] for each in replays])
    return np.linalg.norm(ends - np.asarray(samples.final_states)[rows, :3], axis=1)


@pytest.mark.xdist_group("table")
def test_samples_under_the_real_earth_match_their_replays(plan, flown_again):
    study, how = (PROBLEM, plan, ERRORS), {"forces": real_earth()}
    samples = dispersion.monte_carlo(*study, samples=1024, seed=0, **how)
    assert samples.failed == 0 and not any(flown_again)
    furthest = np.argsort(-abs(np.asarray(samples.miss[:, 1])))[:3]
    assert abs(samples.miss[furthest[0], 1]) > 2000
    distances = distances_from_replays(samples, np.r_[furthest, 0], *study, **how)
    assert 0 < distances.max() < 1e-3

    alone = dispersion.monte_carlo(*study, samples=3, first=700, seed=0, **how)
    np.testing.assert_array_equal(alone.miss, samples.miss[700:703])


@pytest.mark.ci
@pytest.mark.xdist_group("table")
def test_a_sample_that_strays_is_flown_under_the_whole_forces(plan, flown_again):
    study = PROBLEM, plan, dispersion.Errors(5.0, 0.15, 0.02, 0.01, 5.0)
    samples = dispersion.monte_carlo(*study, samples=1024, seed=0, forces=real_earth())
    assert samples.failed == 0 and 3 < sum(flown_again) < 512
    # The furthest, and those about the edge of the table's reach, where it errs most.
    ranked = np.argsort(-abs(np.asarray(samples.miss[:, 1])))
    rows = ranked[np.r_[0, 1, sum(flown_again) + np.arange(-3, 4)]]
    assert distances_from_replays(samples, rows, *study, forces=real_earth()).max() < 2e-3


@pytest.mark.ci
@pytest.mark.xdist_group("table")
def test_a_table_is_not_reused_for_other_numbers(plan):
    calm, active = (
        dispersion.monte_carlo(
            PROBLEM, plan, ERRORS, samples=1, seed=0, forces=real_earth(f107=flux)
        )
        for flux in (70, 250)
    )
    assert abs(calm.miss[0, 1] - active.miss[0, 1]) > 10
    how = {"forces": real_earth(f107=250)}
    assert distances_from_replays(active, [0], PROBLEM, plan, ERRORS, **how) < 1e-3


class Hover(truth.AbstractLaw):
    def __call__(self, seen):
        return -2e-5 * (seen.rtn[:3] - jnp.array([0, -9500.0, 0])) - 8e-3 * seen.rtn[3:]


@pytest.mark.slow
@pytest.mark.parametrize("loop", ["sampled", "continuous", "replanning", "burns"])
def test_closed_loops_and_burns_fly_from_the_table_too(plan, loop, flown_again):
    flyable = {
        "sampled": lambda: truth.Feedback(Hover(), sample_period=60.0),
        "continuous": Hover,
        "replanning": lambda: dispersion.Replanning(plan),
        "burns": lambda: maneuvers.Burns([500.0, 9000], [300.0, 200], [[0, 1e-3, 0], [1e-3, 0, 0]]),
    }[loop]()
    study, how = (PROBLEM, flyable, ERRORS), {"forces": real_earth()}
    samples = dispersion.monte_carlo(*study, samples=64, seed=0, **how)
    assert samples.failed == 0 and not any(flown_again)
    assert distances_from_replays(samples, [0, 1], *study, **how).max() < 2e-3


@pytest.mark.slow
def test_each_free_drift_has_a_path_of_its_own(flown_again):
    """A missed burn here takes the deputy 70 km from its nominal flight."""
    plan, forces = maneuvers.Impulses([100.0, 6000], [[0, 1.5, 0], [0, -1.5, 0]]), real_earth()
    how = {"forces": forces, "keep_out": safety.KeepOut(50.0)}
    samples = dispersion.monte_carlo(
        PROBLEM, plan, dispersion.Errors(1e-9), samples=1, seed=0, free_drift=True, drift=0, **how
    )
    assert not any(flown_again)
    whole = safety.free_drift(*PROBLEM.initial_states(), PROBLEM.duration, plan=plan, **how)
    for kind in ("missed", "abandoned"):
        found, expected = (getattr(each, kind).distance for each in (samples.free_drift, whole))
        np.testing.assert_allclose(found[0], expected, atol=2e-3, rtol=0)


@pytest.mark.slow
def test_gradients_pass_through_the_table_and_reach_the_numbers_behind_it(plan):
    def mean_miss(scale, delay):
        forces = truth.Forces(moon=True, epoch=7.6e8 + delay)
        flown = dispersion.monte_carlo(
            PROBLEM,
            plan.scale(scale),
            ERRORS,
            samples=4,
            seed=0,
            forces=forces,
            solver=truth.Stormer(),
        )
        return flown.miss[:, 1].mean()

    expected = differences(lambda x: mean_miss(*x), np.array([1.0, 0.0]), [1e-3, 5e3])
    for index, change in enumerate(np.ravel(expected)):
        found = jax.jit(jax.grad(mean_miss, index))(1.0, 0.0)
        assert found == pytest.approx(change, rel=2e-3, abs=0)


def test_a_table_is_remembered_by_any_leaf_that_a_controller_may_hold():
    leaves = [jax.random.key(0), jax.random.key(1), 1.0, np.ones(1), np.ones(1, int), np.ones(2)]
    prints = [_nominal._fingerprint(leaf) for leaf in leaves]
    assert len(set(prints)) == len(leaves) and prints[0] == _nominal._fingerprint(jax.random.key(0))
