import jax
import numpy as np
import pytest

from benchmarks.formation import ring
from jaxrel import Status, guidance, refine, safety
from jaxrel.maneuvers import Impulses
from tests.refine.test_constraints import scipy_positions
from tests.support import assert_gradient, assert_slope, flown_miss

RING = ring(6, 200.0, 2)
NO_BURNS = Impulses(np.zeros((6, 2)), np.zeros((6, 2, 3)))


def of_craft(plans, k):
    return jax.tree.map(lambda leaf: leaf[k], plans)


def scipy_closest(problems, plans):
    """Of any two craft, and of any craft to the chief."""
    times = np.linspace(0, problems[0].duration, 250)
    paths = np.array(
        [scipy_positions(p, of_craft(plans, k), times) for k, p in enumerate(problems)]
    )
    first, second = np.triu_indices(len(problems), 1)
    return (np.linalg.norm(each, axis=2).min() for each in (paths[first] - paths[second], paths))


@pytest.mark.slow
def test_six_craft_change_places_and_no_pair_comes_within_the_distance():
    together = refine.formation(RING, NO_BURNS, 50.0)
    closest, _ = scipy_closest(RING, together.plan)
    assert 50 <= together.distance.min() <= closest + 1e-3
    for k, problem in enumerate(RING):
        assert np.abs(flown_miss(problem, of_craft(together.plan, k))).max() < 0.01
    least = sum(guidance.optimal(each).lower_bound for each in RING)
    assert 0.999 * least < together.plan.total_delta_v.sum() < 1.02 * least


@pytest.mark.slow
def test_craft_that_start_too_near_are_named():
    together = refine.formation(RING, NO_BURNS, 400.0, throw=False)
    assert together.status == Status.too_near and "pass at" in together.message


@pytest.mark.slow
def test_a_distance_that_binds_with_a_zone_and_finite_burns():
    plans = [guidance.finite_burns(p, guidance.optimal(p).plan, 2e-3).plan for p in RING]
    together = refine.formation(RING, plans, 150.0, constraints=safety.KeepOut(120))
    closest, to_chief = scipy_closest(RING, together.plan)
    assert 150 <= closest < 151 and to_chief >= 120


def swap(distance):
    """Two craft that change places along the track, and would meet on the way."""
    ends = np.outer([[-1, 1], [1, -1]], [0, 150, 0, 0, 0, 0]).reshape(2, 2, 6)
    problems = [
        guidance.Reconfiguration(RING[0].chief, *each, 0.4 * RING[0].duration) for each in ends
    ]
    return problems, refine.formation(problems, of_craft(NO_BURNS, slice(2)), distance, spare=2)


def cost_of_swap(x):
    return swap(x[0])[1].plan.total_delta_v.sum()


@pytest.mark.ci
@pytest.mark.solves("refine.formation")
def test_two_craft_just_keep_their_distance_and_the_cost_has_a_gradient_in_it():
    problems, together = swap(150.0)
    closest, _ = scipy_closest(problems, together.plan)
    assert 150 <= together.distance.min() <= closest + 1e-3 < 151
    for k, problem in enumerate(problems):
        assert np.abs(flown_miss(problem, of_craft(together.plan, k))).max() < 0.01
    assert_slope(cost_of_swap, [150.0], [5.0], 0.1)


@pytest.mark.slow
def test_the_gradient_under_jit_and_vmap():
    assert_gradient(jax.jit(cost_of_swap), [150.0], [5.0], 0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((RING[:1], NO_BURNS, 50), "two `Reconfiguration`s or more"),
        ((RING[:3], NO_BURNS, 50), "a row for each of the 3"),
        ((RING, NO_BURNS, 0), "`min_distance`"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        refine.formation(*arguments)
