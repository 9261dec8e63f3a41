import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrel import models, relative
from jaxrel.maneuvers import Burns
from tests.support import assert_case, assert_transforms, each_case

N = 1.1e-3
START = np.array([120.0, -800, 45, 0.05, -0.21, 0.03])


def burns_of(firings):
    axes, starts, durations, sizes = np.reshape(firings, (-1, 4)).T
    return Burns(starts, durations, np.eye(3)[axes.astype(int)] * sizes[:, None])


@each_case("on-off-thrust", "firings")
def test_reference_firings(case):
    n, start, firings, t = case["inputs"].values()
    state = models.on_off_response(start, n, burns_of(firings), t)
    geometric = relative.rtn_to_geometric(start, n)
    a_e, _, _, beta, z_max, gamma = models.propagate_geometric(
        geometric, n, t, burns=burns_of(firings) if firings else None
    )
    regular = relative.rtn_to_geometric(state, n, regular=True)
    assert_case(case, state=state, elements=regular, a_e=a_e, z_max=z_max, beta=beta, gamma=gamma)


@each_case("on-off-thrust", "firing_gradient")
def test_reference_gradients(case):
    n, start, ((axis, ignition, duration, size),), t = case["inputs"].values()

    def state(size, duration):
        return models.on_off_response(
            start, n, Burns([ignition], [duration], [size * np.eye(3)[axis]]), t
        )

    by_size, by_duration = jax.jacrev(state, (0, 1))(size, duration)
    assert_case(case, d_state_d_accel=by_size, d_state_d_duration=by_duration)


@given(st.floats(0, 3000), st.floats(0, 3000), st.floats(0, 1), st.floats(0, 8000))
def test_a_firing_is_the_sum_of_its_parts_in_any_order(start, duration, share, t):
    push, cut = np.array([1e-4, -2e-4, 3e-4]), share * duration
    whole = Burns([start] * 2, [duration] * 2, [push / 2] * 2)
    parts = Burns([start + cut, start], [duration - cut, cut], [push] * 2)
    assert_allclose(*(models.on_off_response(START, N, b, t) for b in (whole, parts)), atol=1e-8)


def test_it_broadcasts_and_with_no_thrust_is_hcw():
    times, idle = (
        np.array([[-500.0], [0], [7000]]),
        Burns([[1], [2]], [[5], [5]], np.zeros((2, 1, 3))),
    )
    expected = np.asarray(models.hcw_stm(N, times)) @ START
    assert_allclose(
        models.on_off_response(START, N, idle, times), np.repeat(expected, 2, 1), atol=1e-9
    )


def test_transforms_at_zero_thrust_and_during_a_firing():
    def plan(x):
        return Burns([x[0], 700], [x[1], 2000], jnp.stack([x[2:5], x[2:5][::-1]]))

    def both(x):
        geometric = models.propagate_geometric(
            [90, 5, -700, 1, 40, 2], N * x[6], x[5], burns=plan(x)
        )
        return jnp.concatenate([models.on_off_response(START, N * x[6], plan(x), x[5]), geometric])

    points = [[500, 900, 1e-4, -2e-4, 5e-5, 2000, 1], [500, 900, 0, 0, 0, 4000, 1]]
    assert_transforms(both, points, [0.1, 0.1, 1e-8, 1e-8, 1e-8, 0.1, 1e-5])


def test_a_firing_before_the_start_is_an_error_or_nan():
    def respond(start):
        return models.on_off_response(START, N, Burns([start], [10], [[0, 1, 0]]), 100)

    with pytest.raises(ValueError, match="before t = 0"):
        respond(-1.0)
    assert np.isnan(jax.jit(respond)(-1.0)).all()
