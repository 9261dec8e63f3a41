import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from benchmarks import cone_program
from jaxrel import dispersion, guidance
from jaxrel.dispersion import Errors, Replanning
from jaxrel.dispersion._loops._corrections import Guide, plan_again
from jaxrel.maneuvers import Impulses
from tests.dispersion.test_monte_carlo import PROBLEM, fly
from tests.support import flown_miss

TIMES = np.array([1000.0, 12000, 16400, 20000])
TRIMMED = Impulses(TIMES, [[0, 0.02, 0.1], *np.zeros((3, 3))])


def test_it_finds_the_cheapest_burns_at_those_times():
    flown = fly(Errors(), Replanning(TRIMMED, price=1.0), 1)
    effects, miss = cone_program.effects(PROBLEM, TIMES[1:]), flown_miss(PROBLEM, TRIMMED)
    best = minimize(
        lambda x: np.linalg.norm(x.reshape(3, 3), axis=1).sum(),
        np.full(9, 0.01),
        constraints={
            "type": "eq",
            "fun": lambda x: 1e-3 * (miss + np.einsum("kij,kj", effects, x.reshape(3, 3))),
        },
        tol=1e-12,
    )
    assert flown.total_delta_v[0] == pytest.approx(
        float(TRIMMED.total_delta_v) + best.fun, rel=0.01
    )
    assert np.abs(flown.miss).max() < 0.01 * np.abs(miss).max()


@pytest.mark.slow
def test_it_corrects_errors_as_well_as_navigation_lets_it():
    start = {"position_sigma": 1.0, "velocity_sigma": 1e-3}
    open_loop, perfect = fly(Errors(**start), TRIMMED), fly(Errors(**start), Replanning(TRIMMED))
    assert perfect.miss_std[1] < 0.01 * open_loop.miss_std[1]
    assert perfect.total_delta_v.std() > 1e-3

    def with_noise(sigma):
        return Errors(navigation_covariance=np.diag([0, 0, 0, 0, sigma**2, 0]))

    noisy, noisier = (fly(with_noise(sigma), Replanning(TRIMMED)) for sigma in (1e-4, 2e-4))
    assert noisy.miss_std[1] > 0.1
    assert_allclose(noisier.miss_std, 2 * noisy.miss_std, rtol=0.1)
    again = dispersion.replay(
        PROBLEM, Replanning(TRIMMED), with_noise(1e-4), [20000], sample=1100, seed=7
    )
    assert_allclose(again.deputies[0], noisy.final_states[1100], rtol=0, atol=1e-5)


def test_an_unused_first_slot_corrects_too_and_a_lone_burn_is_refused():
    idle = Replanning(Impulses(TIMES, np.zeros((4, 3))))
    assert np.abs(fly(Errors(), idle, 1).miss).max() < 1
    with pytest.raises(ValueError, match="no slot after its first burn"):
        Replanning(Impulses([5], [[0, 1, 0]]))


@pytest.mark.ci
def test_a_correction_is_zero_or_at_least_the_least_size():
    ends = PROBLEM.initial, PROBLEM.target + flown_miss(PROBLEM, TRIMMED)
    limits = guidance.BurnLimits(min_delta_v=2e-3)
    problem = guidance.Reconfiguration(PROBLEM.chief, *ends, PROBLEM.duration, limits=limits)
    errors = Errors(velocity_sigma=3e-4)
    flown = dispersion.monte_carlo(problem, Replanning(TRIMMED), errors, samples=1500, seed=7)
    spent = np.asarray(flown.total_delta_v - TRIMMED.total_delta_v)
    idle = np.abs(spent) < 1e-12
    assert 0.01 < idle.mean() < 0.5 and spent[~idle].min() >= 2e-3 * (1 - 1e-9)
    assert flown.miss_std[1] < 0.2 * fly(errors, TRIMMED).miss_std[1]


def test_a_dearer_burn_makes_up_for_one_that_is_cut_to_the_limit():
    effects = jnp.zeros((2, 6, 3)).at[:, 0, 0].set(jnp.array([1000.0, 500.0]))
    rows, square = jnp.zeros((2, 6)), jnp.zeros((2, 6, 6))
    price, largest, corrects = jnp.array(0.1), jnp.array(1.0), jnp.array(True)
    misses = rows.at[:, 0].set(-1200)
    guide = Guide(rows, misses, square, effects, price, largest, None, corrects, None)
    first = jnp.zeros(1, int)
    burns = plan_again(
        guide, jnp.zeros((6, 1)), jnp.zeros((2, 3, 1)), first, jnp.arange(2)[:, None], first
    )
    assert_allclose(burns[:, 0, 0], [1, 0.4], atol=2e-3)
