import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

from jaxrel import Status, control, relative, truth
from tests.support import KEPLER, MU, assert_case, axes, each_case, elements, textbook_state

RADIUS = 7550e3
N, LAP = (MU / RADIUS**3) ** 0.5, 2 * np.pi * (RADIUS**3 / MU) ** 0.5
CHIEF = textbook_state(elements(7550, 0, 0, 0, 0, 0))
ELLIPSE, LEAD = np.array([20.0, 0, 0, 0, 0, 0]), np.array([0, 0, 0, 30.0, 0, 0])
LAPS = np.linspace(0, 12, 1201)


def fly(law, start=ELLIPSE, chief=CHIEF):
    deputy = relative.rtn_to_state(chief, relative.lroe_to_rtn(start, N, 0))
    return truth.propagate(
        chief, deputy, LAP * LAPS, truth.Forces(KEPLER), control=law, throw=False
    )


@jax.jit
def seen_at(t, rtn):
    deputy = relative.rtn_to_state(CHIEF, rtn)
    return truth.Observation(t, jnp.asarray(CHIEF), deputy, jnp.asarray(CHIEF), 0 * t)


def hcw_flight(law, start, t0):
    @jax.jit
    def rates(t, y):
        seen = seen_at(t, y[:6])
        axes_seen = relative.state_to_rtn(seen.deputy, seen.deputy[None] + jnp.eye(6)[:3])[:, :3]
        push, (x, _, z, vx, vy, _, _) = axes_seen @ law(seen), y
        pull = jnp.stack([3 * N**2 * x + 2 * N * vy, -2 * N * vx, -(N**2) * z])
        return jnp.concatenate([y[3:6], pull + push, jnp.linalg.norm(push)[None]])

    times, first = t0 + LAP * LAPS, np.append(relative.lroe_to_rtn(start, N, t0), 0)
    flown = solve_ivp(rates, times[[0, -1]], first, "DOP853", times, rtol=1e-8, atol=1e-11).y.T
    return flown[:, :6], flown[:, 6]


@each_case("linearized-elements", "feedback", "feedback_claim")
def test_reference_loops(case):
    _, _, model, start, target, gains, t0, laps = case["inputs"].values()
    law = control.LroeFeedback(N, target_lroe=target, gains=gains, reset_orbits=None)
    if model == "hcw":
        rtn, delta_v = hcw_flight(law, start, t0)
    else:
        flight = fly(law, start)
        rtn, delta_v = flight.rtn, flight.delta_v
    times, rows = t0 + LAP * LAPS, 100 * np.array(laps)
    lroe, seen = np.asarray(relative.rtn_to_lroe(rtn, N, times)), seen_at(t0, rtn[0])
    off = np.asarray(rtn - relative.lroe_to_rtn(target, N, times))[rows, :3]
    assert_case(
        case,
        u0=axes(np.asarray(seen.deputy)) @ law(seen),
        error=lroe[rows] - target,
        delta_v=delta_v[rows],
        position_error=np.linalg.norm(off, axis=1),
        max_abs_x_off=np.abs(lroe[:1001, 2]).max(),
    )


def test_the_reset_ends_within_a_centimetre_where_the_papers_law_drifts():
    reset, papers = (
        fly(control.LroeFeedback(N, target_lroe=LEAD, reset_orbits=each)) for each in (3, None)
    )
    assert np.linalg.norm(reset.rtn[-1, :3] - np.array([0, 30, 0])) == pytest.approx(
        2.2e-3, abs=2e-4
    )
    assert np.linalg.norm(papers.error[-1, :3]) == pytest.approx(0.4, abs=0.01)
    assert reset.delta_v[-1] == pytest.approx(0.0591, abs=1e-4)


def test_any_positive_definite_gain_lowers_the_lyapunov_function():
    mixing = np.random.default_rng(0).normal(size=(6, 6))
    gains = np.diag([1, 1, 30, 1, 1, 1]) + 0.2 * mixing @ mixing.T
    law = control.LroeFeedback(N, target_lroe=LEAD, gains=gains, reset_orbits=None)
    rtn, _ = hcw_flight(law, ELLIPSE + 3, 0.0)
    values = jax.vmap(lambda t, rtn: law.lyapunov(seen_at(t, rtn)))(LAP * LAPS, rtn)
    assert np.diff(values).max() < 1e-9 * values[0] and values[-1] < 1e-3 * values[0]
    with pytest.raises(ValueError, match="positive-definite"):
        control.LroeFeedback(N, target_lroe=LEAD, gains=gains - 2 * np.eye(6))


def test_a_forced_circumnavigation():
    def circle(t):
        return 50 * jnp.stack([jnp.cos(3 * N * t), jnp.sin(3 * N * t), 0.2 + 0 * t])

    flight = fly(control.LroeFeedback(N, path=circle))
    assert_allclose(flight.rtn[-100:, :3], jax.vmap(circle)(LAP * LAPS[-100:]), atol=0.02)
    assert_allclose(flight.control[-1], N**2 * np.array([-50 * (9 + 6 + 3), 0, 10]), atol=2e-8)


def test_an_eccentric_chief_or_another_mean_motion_is_out_of_range():
    law = control.LroeFeedback(N, target_lroe=LEAD)
    for orbit in (elements(7550, 0.02), elements(7700, 0)):
        flight = fly(law, chief=textbook_state(orbit))
        assert flight.status == Status.law_out_of_range and np.isnan(flight.rtn).all()
    with pytest.raises(ValueError, match="Give one of"):
        control.LroeFeedback(N)
