import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrel import Status, relative, safety, truth
from jaxrel.maneuvers import Burns, DragSwitches, Impulses
from tests.support import assert_gradient, elements, scipy_flight

DURATION = 12_000.0
PAIRS = list(itertools.combinations(range(3), 2))


def formation(seed, e=0.001):
    """Three craft with two burns each, which differ in time."""
    random = np.random.default_rng(seed)
    roe = random.normal(size=(4, 6)) * [5, 200, 200, 200, 200, 200] * np.sign(np.arange(4))[:, None]
    states = np.asarray(relative.roe_to_state(elements(7000 / (1 - e), e), roe))
    plan = Impulses(random.uniform(0, DURATION, (3, 2)), 0.03 * random.normal(size=(3, 2, 3)))
    return states[0], states[1:], plan


def approach(chief, deputies, plan, duration=DURATION, **options):
    options = {"throw": False} | options
    return safety.pairwise_approach(chief, deputies, duration, plan=plan, **options)


def sampled(chief, deputies, plan, **options):
    """The least distances at 6,000 times and at every burn."""
    times = np.append(np.linspace(0, DURATION, 6000), plan.start_times)
    flight = truth.propagate(chief, deputies, times, plan=plan, **options)
    positions = np.asarray(flight.deputies)[..., :3]
    return np.array([np.linalg.norm(positions[i] - positions[j], axis=1).min() for i, j in PAIRS])


def upper(matrix):
    return matrix[np.triu_indices(3, 1)]


def cornered():
    """Craft 1 closes on craft 0, and turns back with an impulse at 200 s."""
    chief = formation(0)[0]
    rtn = [[0, 0, 0, 0, 0, 0], [0, -500, 0, 0, 1, 0], [0, 900, 50, 0, 0, 0.1]]
    delta_vs = np.zeros((3, 2, 3))
    delta_vs[1, 0] = [0, -2, 0]
    plan = Impulses([[DURATION, DURATION], [200, DURATION], [0, 5000]], delta_vs)
    return chief, relative.rtn_to_state(chief, rtn), plan


@pytest.mark.solves("safety.pairwise_approach")
@pytest.mark.parametrize("flight", [lambda: formation(1), lambda: formation(2, 0.3), cornered])
def test_scipy_finds_each_pair_at_that_distance_at_that_time(flight):
    chief, deputies, plan = flight()
    found = approach(chief, deputies, plan)
    for i, j in PAIRS:
        ends = [
            scipy_flight(
                deputies[k],
                [float(found.time[i, j])],
                list(zip(plan.times[k], plan.delta_vs[k], strict=True)),
            )[0, :3]
            for k in (i, j)
        ]
        assert found.distance[i, j] == pytest.approx(np.linalg.norm(ends[0] - ends[1]), abs=1e-3)
    assert flight is not cornered or found.time[0, 1] == 200
    assert (found.distance == found.distance.T).all() and np.isinf(np.diag(found.distance)).all()


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.001, 0.3]))
def test_no_sampled_time_is_nearer(seed, e):
    flight = formation(seed, e)
    excess = sampled(*flight) - upper(approach(*flight).distance)
    assert (excess > -1e-3).all() and (excess < 0.05).all()


@pytest.mark.ci
def test_finite_burns_drag_of_each_craft_and_a_chief_that_burns():
    chief, deputies, impulses = formation(3)
    plan = Burns(0.8 * impulses.times, np.full((3, 2), 900.0), impulses.delta_vs / 900)
    air = truth.Drag(truth.ExponentialAtmosphere(1e-12, 620e3, 70e3), 0.01, [0.01, 0.03, 0.05])
    options = {"forces": truth.Forces(drag=air), "chief_plan": Impulses([4000], [[0, 0.1, 0.1]])}
    found = approach(chief, deputies, plan, **options)
    assert_allclose(upper(found.distance), sampled(chief, deputies, plan, **options), atol=5e-3)


def test_a_craft_that_fails_leaves_the_other_pairs():
    chief, deputies, plan = formation(1)
    crash = plan.delta_vs.copy()
    crash[2] = [0, -900, 0]
    found = approach(chief, deputies, Impulses(plan.times, crash))
    assert found.status == Status.hit_surface and np.isnan(found.distance[2, :2]).all()
    assert_allclose(found.distance[0, 1], approach(chief, deputies, plan).distance[0, 1])


def test_with_no_time_it_is_the_distance_at_the_start():
    chief, deputies, plan = formation(1)
    apart = [np.linalg.norm((deputies[i] - deputies[j])[:3]) for i, j in PAIRS]
    assert_allclose(upper(approach(chief, deputies, plan, 0.0).distance), apart, atol=1e-6)


@pytest.mark.slow
def test_its_gradient_under_jit_and_vmap_also_at_a_corner():
    def distances(x, chief, deputies, plan):
        times = jnp.asarray(plan.times).at[1, 0].add(x[0])
        delta_vs = jnp.asarray(plan.delta_vs).at[2, 0, 1].add(x[1])
        moved = jnp.asarray(deputies).at[1, 0].add(x[2])
        found = approach(
            chief, moved, Impulses(times, delta_vs), DURATION + x[3], solver=truth.Stormer()
        )
        return upper(found.distance).sum()

    compiled = jax.jit(distances)
    for flight in (formation(1), cornered()):
        assert_gradient(
            lambda x, flight=flight: compiled(x, *flight), np.zeros(4), [0.1, 1e-5, 0.01, 0.1], 2e-3
        )


def test_bad_input():
    chief, deputies, plan = formation(1)
    with pytest.raises(ValueError, match="N of 2 or more"):
        approach(chief, deputies[0], None)
    with pytest.raises(ValueError, match=r"`plan` has leading axes \(3,\)"):
        approach(chief, deputies[:2], plan)
    with pytest.raises(TypeError, match=r"[`']plan[`']"):
        approach(chief, deputies, DragSwitches([0], [1], [0], [0]))
    with pytest.raises(ValueError, match="`duration` must not be negative"):
        approach(chief, deputies, plan, -1.0)
