import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrel import models, relative
from tests.support import (
    MU,
    assert_case,
    assert_transforms,
    each_case,
    elements,
    reference,
    scipy_flight,
    textbook_state,
)

RADIUS = 6693136.3
N, GRAVITY = (MU / RADIUS**3) ** 0.5, MU / RADIUS**2
PLANE, SCALE = np.array([0, 1, 3, 4]), RADIUS * np.array([1, 1, N, N])
DIRECTIONS = pytest.mark.parametrize("direction", ["circumferential", "radial"])
CHIEF = textbook_state(elements(RADIUS / 1e3, 0))


def two_body(rtn, times, burns):
    deputy = np.asarray(relative.rtn_to_state(CHIEF, rtn))
    flown = scipy_flight(CHIEF, times, j2=0), scipy_flight(deputy, times, burns=burns, j2=0)
    return np.asarray(relative.state_to_rtn(*flown))


@each_case("constant-thrust", "linear")
def test_reference_solutions(case):
    direction, eps, start, angle = case["inputs"].values()
    rtn = np.zeros(6)
    rtn[PLANE] = start * SCALE

    def state(eps, **options):
        end = models.constant_thrust(
            rtn, RADIUS, eps * GRAVITY, angle / N, direction=direction, **options
        )
        return end[PLANE] / SCALE

    exact, slope = jax.jvp(state, (eps,), (1.0,))
    assert_case(case, state=exact, d_state_d_eps=slope, first_order=state(eps, first_order=True))


def eq_30(x, y, vx, vy, eps, angle, roots):
    omega, rate = roots[0].imag, roots[2].real
    bend = 3 * x + 2 * vy - eps * y
    b1 = (rate * (eps / 2 - vx) + rate**2 * (1.5 - vy) - bend) / (omega**2 + 2.25 * rate**2)
    a1, b2 = 0.75 - vy / 2 - b1, (vx - eps / 2 + rate * (3 * b1 - 1.5 + vy) / 2) / omega
    p, q = rate * b1 + 2 * omega * b2, 2 * omega * b1 - rate * b2
    cos, sin = np.exp(-rate * angle / 2) * np.array([np.cos(omega * angle), np.sin(omega * angle)])
    swing = (p + q * sin - p * cos) / (omega**2 + rate**2 / 4)
    return [
        x + vy / 2 - 0.75 + eps * angle / 2 + a1 * np.exp(rate * angle) + b1 * cos + b2 * sin,
        y + 1.5 * angle - 2 * a1 * np.expm1(rate * angle) / rate - swing,
    ]


def eq_36(x, y, vx, vy, eps, angle, roots):
    fast, slow = omega = roots[::2] / 1j
    c2 = ((fast**2 + 3) * (x + eps / 3) + 2 * vy) / (fast**2 - slow**2)
    s2 = ((fast**2 - 1) * vx + 2 * eps * y) / (slow * (fast**2 - slow**2))
    c, s = np.array([x + eps / 3 - c2, c2]), np.array([(vx - slow * s2) / fast, s2])
    cos, sin = np.cos(omega * angle), np.sin(omega * angle)
    return [c @ cos + s @ sin - eps / 3, omega * (1 - omega**2) @ (s * cos - c * sin) / (2 * eps)]


@pytest.mark.parametrize(("direction", "formula"), [("circumferential", eq_30), ("radial", eq_36)])
@pytest.mark.parametrize("eps", [-0.0024, 0.0024, 0.1])
def test_the_exponential_is_the_papers_solution_as_corrected(direction, formula, eps):
    start, rtn = np.array([1e-3, -2e-3, 5e-4, -1.2e-3]), np.zeros(6)
    rtn[PLANE] = start * SCALE
    roots = np.asarray(models.thrust_roots(RADIUS, eps * GRAVITY, direction=direction)) / N
    end = models.constant_thrust(rtn, RADIUS, eps * GRAVITY, 5 / N, direction=direction)
    assert_allclose(formula(*start, eps, 5, roots), end[:2] / RADIUS, rtol=0, atol=1e-12)


def test_the_linear_error_of_table_1_and_what_curving_gains():
    optimum = reference("constant-thrust")["eureca"]["expected"]
    start, durations = optimum["ignition_state"], optimum["durations"]
    thrusts, ends = np.outer([1, 0, 1], [0, -0.0206, 0]), np.cumsum(durations)
    flown = two_body(start, ends, list(zip(ends - durations, durations, thrusts, strict=True)))
    errors = np.abs(models.thrust_arcs(start, RADIUS, thrusts, durations) - flown)
    assert_case(reference("constant-thrust")["paper-table1-x"], x_error=errors[1:, 0])
    curved = models.thrust_arcs(start, RADIUS, thrusts, durations, curvilinear=True) - flown
    assert np.linalg.norm(errors[-1, :3]) == pytest.approx(717, abs=1)
    assert np.linalg.norm(curved[-1, :3]) == pytest.approx(341, abs=1)


def test_curving_removes_the_error_due_to_range():
    ahead = relative.curvilinear_to_rtn([0, 350e3, 0, 0, 0, 0], RADIUS)
    flown = two_body(ahead, [300], [(0, 300, [0.0206, 0, 0])])[0]
    straight, curved = (
        models.constant_thrust(ahead, RADIUS, 0.0206, 300, direction="radial", curvilinear=bent)
        for bent in (False, True)
    )
    assert np.linalg.norm((straight - flown)[:3]) > 1600
    assert np.linalg.norm((curved - flown)[:3]) < 0.04


def test_mixed_and_normal_thrust_follow_two_body_motion():
    start, thrusts = [2.0, -10, 3, 1e-3, 0, -2e-3], [[1e-6, -2e-6, 3e-6], [0, 1e-6, -1e-6]]
    flown = two_body(start, [1500, 3500], list(zip([0, 1500], [1500, 2000], thrusts, strict=True)))
    assert_allclose(models.thrust_arcs(start, RADIUS, thrusts, [1500, 2000]), flown, atol=1e-3)


@given(st.floats(-0.05, 0.05), st.floats(0, 5000), st.floats(0, 1))
def test_an_arc_cut_in_two_ends_in_the_same_place(acceleration, t, share):
    start = [500.0, -3000, 100, 0.1, -1, 0.2]
    whole = models.constant_thrust(start, RADIUS, acceleration, t, direction="radial")
    parts = models.thrust_arcs(
        start, RADIUS, [[acceleration, 0, 0]] * 2, [share * t, t - share * t]
    )
    assert_allclose(parts[1], whole, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"first_order": True}, {"curvilinear": True}], ids=str)
def test_transforms_at_zero_thrust(options):
    def end(x):
        thrust = {"direction": "circumferential", **options}
        return models.constant_thrust(x[:6], RADIUS + x[6], x[7], x[8], **thrust)

    points = [[500, -3000, 100, 0.1, -1, 0.2, 0, push, 2000] for push in (0, -0.02)]
    assert_transforms(end, points, [1, 1, 1, 1e-3, 1e-3, 1e-3, 100, 1e-6, 0.1])


@pytest.mark.parametrize("options", [{}, {"first_order": True}, {"curvilinear": True}], ids=str)
def test_the_slope_at_zero_duration_is_the_acceleration(options):
    def end(t):
        return models.constant_thrust(np.zeros(6), RADIUS, 0.02, t, direction="radial", **options)

    assert_allclose(jax.jacfwd(end)(0.0), [0, 0, 0, 0.02, 0, 0], atol=1e-15)


@DIRECTIONS
@pytest.mark.parametrize("eps", [-0.1, -0.0024, 1e-6, 0.0024, 0.07, 0.1])
def test_the_roots_are_the_eigenvalues(direction, eps):
    along, radial = (eps, 0) if direction == "circumferential" else (0, eps)
    matrix = [[0, 0, 1, 0], [0, 0, 0, 1], [3, -along, 0, 2], [0, radial, -2, 0]]
    roots = np.asarray(models.thrust_roots(RADIUS, eps * GRAVITY, direction=direction)) / N
    assert_allclose(np.poly(roots), np.poly(matrix), atol=1e-13)


def test_radial_thrust_is_stable_up_to_the_limit():
    limit = models.radial_thrust_limit(RADIUS)
    roots = models.thrust_roots(RADIUS, limit * np.array([-0.01, 0.999, 1.001]), direction="radial")
    assert (np.asarray(roots).real.max(axis=1) > 1e-12).tolist() == [True, False, True]
    assert limit / GRAVITY == pytest.approx(0.0718, abs=1e-5)


@pytest.mark.parametrize(("direction", "push"), [("circumferential", 0.0), ("radial", -0.02)])
def test_transforms_of_the_roots(direction, push):
    def parts(x):
        roots = models.thrust_roots(x[0], x[1], direction=direction)
        return jnp.concatenate(
            [roots.real, roots.imag, models.radial_thrust_limit(x[0])[None] / 1e3]
        )

    assert_transforms(parts, [[RADIUS, 0.3], [RADIUS, push]], [100, 1e-5])
    assert np.isfinite(jax.jacrev(parts)(np.array([RADIUS, 0]))).all()


@DIRECTIONS
@pytest.mark.parametrize("options", [{}, {"first_order": True}, {"curvilinear": True}], ids=str)
def test_a_negative_time_gives_the_state_that_flies_to_this_one(direction, options):
    rtn, push = np.array([200.0, -900, 150, 0.3, -0.2, 0.1]), 1e-3
    earlier = models.constant_thrust(rtn, RADIUS, push, -1500.0, direction=direction, **options)
    thrust = push * np.eye(3)[int(direction == "circumferential")]
    # The models are linear in a separation of kilometres.
    error = two_body(earlier, [1500.0], [(0, 1500, thrust)])[0] - rtn
    assert np.abs(error[:3]).max() < 2 and np.abs(error[3:]).max() < 3e-3


@DIRECTIONS
def test_transforms_on_both_sides_of_time_zero(direction):
    def end(x):
        return models.constant_thrust([9, 8, 7, 0.3, 0.2, 0.1], RADIUS, *x, direction=direction)

    assert_transforms(end, [[0.02, -1500], [0.02, 0], [0.02, 1500]], [1e-5, 1e-2])


def test_a_chain_of_arcs_runs_only_forward():
    with pytest.raises(ValueError, match="`durations` must not be negative"):
        models.thrust_arcs(np.zeros(6), RADIUS, [[0, 0.01, 0]], [-1])


@pytest.mark.parametrize(
    ("radius", "t", "direction", "message"),
    [(6693, 1, "radial", "metres"), (7e6, np.nan, "radial", "NaN"), (7e6, 1, "T", "radial")],
)
def test_bad_input(radius, t, direction, message):
    with pytest.raises(ValueError, match=message):
        models.constant_thrust(np.zeros(6), radius, 0.01, t, direction=direction)
