"""Derivatives that chain the Jacobians of legs, against finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from jaxrel import Status, relative, truth
from jaxrel.maneuvers import Burns, Impulses
from tests.support import assert_jacobians_agree, differences, elements, textbook_state

CHIEF = textbook_state(elements(6878, 0, 0))
DEPUTY = np.asarray(relative.rtn_to_state(CHIEF, [30, -200, 50, 0.01, 0, -0.02]))
RNG = np.random.default_rng(0)
FAST = {"solver": truth.Stormer(), "throw": False}


def assert_slopes(value_and_gradient, point, directions, rtol):
    """Along a few directions, each of which moves many inputs at once."""
    gradient = value_and_gradient(point)[1]
    for direction in directions:
        ahead, behind = (value_and_gradient(point + sign * direction)[0] for sign in (1, -1))
        assert_allclose(np.sum(gradient * direction), (ahead - behind) / 2, rtol=rtol)


def test_the_gradient_in_300_burns_takes_memory_in_proportion():
    def miss(x):
        plan = Burns(x[:, 0], x[:, 1], x[:, 2:])
        return truth.propagate(CHIEF, DEPUTY, [9000, 4321], plan=plan, **FAST).rtn[:, :3].sum()

    count = 300
    starts = RNG.permutation(count) * 29.0 + 3
    # Some overlap, one has no length, and one no thrust.
    point = np.column_stack([starts, RNG.uniform(5, 50, count), RNG.normal(size=(count, 3)) * 1e-4])
    point[0, 1], point[1, 2:] = 0.0, 0.0
    compiled = jax.jit(jax.value_and_grad(miss)).lower(point).compile()
    steps = np.diag([1e-2, 1e-2, 1e-6, 1e-6, 1e-6])[:, None] * RNG.normal(size=(count, 1))
    steps[1, 0] = 0.0
    assert_slopes(compiled, point, steps, 1e-3)
    # A leg's Jacobian, for two craft, is 1.2 kB. The whole flight's would take 100 times this.
    assert compiled.memory_analysis().temp_size_in_bytes < 10_000 * 2 * count


class Network(truth.AbstractLaw):
    layers: eqx.nn.MLP

    def __call__(self, seen):
        return 1e-4 * self.layers(seen.rtn / np.repeat([100, 0.1], 3))


LAW = Network(eqx.nn.MLP(6, 3, 28, 2, jnp.tanh, key=jax.random.key(1)))
WEIGHTS, UNFLATTEN = ravel_pytree(eqx.filter(LAW, eqx.is_array))


def cost_of_law(weights, **options):
    loop = truth.Feedback(eqx.combine(UNFLATTEN(weights), LAW), sample_period=60, **options)
    # The second deputy starts underground, and must not spoil the gradient that they share.
    deputies = np.array([DEPUTY, DEPUTY * np.repeat([1, 0.5], 3), CHIEF])
    flight = truth.propagate(CHIEF, deputies, [2000, 990], control=loop, throw=False)
    each = (
        flight.rtn[:, :, 1].sum(axis=1) + 1e3 * flight.delta_v[:, 0] + 1e6 * flight.control[:, 1, 0]
    )
    return jnp.sum(jnp.where(flight.ok, each, 0.0)), flight.status


def test_reverse_mode_reaches_a_thousand_weights_of_a_sampled_law():
    assert WEIGHTS.size > 1000
    both = jax.jit(jax.value_and_grad(lambda weights: cost_of_law(weights)[0]))
    assert_slopes(both, WEIGHTS, 1e-5 * RNG.normal(size=(3, WEIGHTS.size)), 1e-4)


@pytest.mark.ci
def test_a_bound_on_the_events_that_is_too_low_gets_a_status():
    _, status = jax.grad(lambda weights: cost_of_law(weights, max_events=20), has_aux=True)(WEIGHTS)
    assert (status == Status.too_many_events).tolist() == [True, False, True]


def along_track(x):
    plan = Impulses(x[:3] * 1000, jnp.outer(x[3:], np.array([0.3, 1, 0.2])))
    return truth.propagate(CHIEF, DEPUTY, [x[0] + 6000], plan=plan, **FAST).rtn[0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_either_mode(outer):
    point, steps = np.array([1, 2.5, 4, 0.5, -0.2, 0]), np.repeat([1e-3, 1e-2], 3)
    gradient = jax.jit(jax.grad(along_track))
    assert_allclose(gradient(point), differences(along_track, point, steps), rtol=1e-5, atol=1e-2)
    hessian = jax.jit(outer(jax.grad(along_track)))(point)
    assert_jacobians_agree(hessian, differences(gradient, point, steps), steps, 1e-4)
