import jax
import numpy as np
import pytest

from jaxrel.maneuvers import Burns, Impulses
from jaxrel.maneuvers._internal import arc_of_each_slot, burns_in_order
from tests.support import assert_transforms


def test_total_delta_v():
    assert Impulses([5, 0], [[3, 4, 0], [0, 0, -2]]).total_delta_v == 7
    assert Burns([0, 5], [10, 10], [[0.3, 0.4, 0], [0, 0, -0.2]]).total_delta_v == 7
    assert Impulses([], []).total_delta_v == 0
    assert Impulses(np.zeros((4, 2)), np.ones((4, 2, 3))).total_delta_v.shape == (4,)


def test_a_zero_burn_has_a_finite_gradient():
    gradient = jax.grad(lambda plan: plan.total_delta_v)(Impulses([0, 1], [[0, 0, 0], [3, 4, 0]]))
    np.testing.assert_allclose(gradient.delta_vs, [[0, 0, 0], [0.6, 0.8, 0]])


def test_arcs_and_windows_survive_jit_vmap_and_grad():
    # The first three touch and turn, but only the numbers say which are one arc.
    thrusts = [[0, 1, 0], [0.1, 1, 0], [0.2, 1, 0], [0, 0, 0], [0, 1, 0]]
    slots = [10, 20, 30, 0, 0], [10, 10, 10, 0, 5], thrusts
    plan = Burns(*slots, arcs=[7, 3, 3, 3, 9], forbidden=[[50, 60]])
    both = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), plan)
    scaled = jax.jit(jax.vmap(lambda each: each.scale(2.0)))(both)
    assert scaled.forbidden.tolist() == [[[50, 60]]] * 2
    assert jax.vmap(arc_of_each_slot)(scaled).tolist() == [[1, 2, 2, 3, 0]] * 2
    assert arc_of_each_slot(Burns(*slots)).tolist() == [0, 1, 2, 3, 4]
    assert jax.grad(lambda each: each.total_delta_v)(plan).durations[0] == 1
    assert burns_in_order(plan).arcs.tolist() == [9, 7, 3, 3]


def test_transforms():
    def total(x):
        burns = Burns([0.0], [x[3] ** 2], [x[:3]])
        return Impulses([x[3], 1.0], [x[:3], np.zeros(3)]).total_delta_v + burns.total_delta_v

    assert_transforms(total, [[1, 2, 3, 4], [0, 1, 0, 0]], 1e-5)


def test_a_plan_is_safe_from_later_edits_of_its_input():
    times = np.array([1.0])
    plan = Impulses(times, [[0, 1, 0]])
    times[0] = 2
    assert plan.times[0] == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Impulses([0, 1], [[0, 1, 0]]), r"`delta_vs` must have shape \(2, 3\)"),
        (lambda: Impulses(0, [0, 1, 0]), "in a list"),
        (lambda: Impulses([np.nan], [[0, 1, 0]]), "`times` holds NaN"),
        (lambda: Burns([0], [-1], [[0, 1, 0]]), "`durations` must not be negative"),
        (lambda: Burns([0], [1], [[0, 1, 0]], arcs=[0, 0]), r"`arcs` must have shape \(1,\)"),
        (lambda: Burns([0], [1], [[0, 1, 0]], forbidden=[5, 9]), r"shape \(W, 2\)"),
    ],
)
def test_bad_plans(make, message):
    with pytest.raises(ValueError, match=message):
        make()
