import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxrel import Status, guidance, models, relative
from tests.support import assert_case, assert_transforms, each_case, shaping_inputs

TABLE_1, TABLE_2, DRIFTING = map(shaping_inputs, ["table1-half", "table2-half", "drifting"])
N = TABLE_1[1]
PERIOD = 2 * np.pi / N
STARTS = st.tuples(
    st.floats(0, 500), st.just(0.0) | st.floats(-80, 80), st.floats(-9000, 9000), st.floats(-3, 3)
)
STEPS = np.array([0.01, 0.01, 1e-5, 1e-5, 1e-10, 1e-11, 0.01])


def final(rtn, shaped):
    return models.on_off_response(rtn, N, shaped.plan, shaped.duration)


def perturbed(inputs, x):
    rtn = inputs[0] + jnp.zeros(6).at[np.array([0, 1, 3, 4])].set(x[:4])
    return rtn, N + x[4], inputs[2] + x[5], x[6]


@pytest.mark.solves("guidance.input_shaping")
@each_case("on-off-thrust", "shaper")
def test_reference_profiles(case):
    inputs = shaping_inputs(case["id"])
    shaped = guidance.input_shaping(*inputs, wait=case["inputs"]["wait"])
    plan = shaped.plan
    assert_allclose(
        plan.accelerations[:, 1] / plan.accelerations[2, 1], [0.5, -0.5, 1, -1, 0.5, -0.5]
    )
    assert_case(
        case,
        u=2 * plan.accelerations[2, 1],
        t_star=2 * plan.durations[0],
        t_final=shaped.duration,
        a_e=shaped.ellipse,
        state=final(inputs[0], shaped),
    )


@pytest.mark.solves("guidance.shaping_extrema")
@each_case("on-off-thrust", "shaper_extrema")
def test_reference_extrema(case):
    extrema = guidance.shaping_extrema(*shaping_inputs(case["id"]))
    count = np.isfinite(extrema.waits).sum()
    assert_case(case, wait=extrema.waits[:count], a_e=extrema.ellipses[:count])
    assert extrema.is_minimum[:count].tolist() == [True, False] * (count // 2)


@each_case("on-off-thrust", "shaper_claim")
def test_the_papers_waits(case):
    inputs = shaping_inputs(case["id"])
    assert_case(
        case,
        wait_zero=guidance.input_shaping(*inputs).wait,
        wait_first_min=guidance.shaping_extrema(*inputs).waits[0],
        wait_max=guidance.input_shaping(*inputs, ellipse="largest").wait,
    )


@given(STARTS, st.floats(-500, 500))
def test_by_default_only_the_centre_moves(elements, offset):
    rtn = relative.geometric_to_rtn([*elements, 10, 0], N)
    shaped = guidance.input_shaping(rtn, N, 1e-5, offset)
    free = models.hcw_stm(N, shaped.duration) @ rtn
    wanted = relative.rtn_to_geometric(free, N, regular=True).at[3].set(offset)
    reached = relative.rtn_to_geometric(final(rtn, shaped), N, regular=True)
    assert_allclose(reached, wanted, atol=1e-6)


@given(STARTS, st.floats(0, 1))
@example((0.5, 0.5, 0.5, 0.0), 0.0)  # The least is beside a jump.
def test_the_smallest_the_largest_and_any_size_between(elements, share):
    rtn = relative.geometric_to_rtn([*elements, 10, 0], N)
    inputs = rtn, N, 1e-5, 0.0
    curve = np.asarray(guidance.shaping_ellipse(*inputs, np.linspace(0, PERIOD, 2049)))
    least, most = (guidance.input_shaping(*inputs, ellipse=e) for e in ("smallest", "largest"))
    assert least.ellipse <= curve.min() + 1e-6 and most.ellipse >= curve.max() - 1e-6
    wanted = curve[int(share * 2048)]
    sized = guidance.input_shaping(*inputs, ellipse=wanted)
    assert relative.rtn_to_geometric(final(rtn, sized), N)[0] == pytest.approx(wanted, abs=1e-5)


def test_table_2_has_its_global_minimum_at_the_second_dip():
    assert guidance.input_shaping(*TABLE_2, ellipse="smallest").wait == pytest.approx(
        2490.15, abs=0.01
    )
    unchanged = relative.rtn_to_geometric(TABLE_2[0], N)[0]
    assert guidance.input_shaping(*TABLE_2, ellipse=unchanged).wait == pytest.approx(
        318.4, abs=0.05
    )
    assert guidance.input_shaping(*TABLE_1, ellipse=0).wait == pytest.approx(2587.59, abs=0.01)


def test_a_size_out_of_reach_gets_a_status_for_that_member():
    each = jax.vmap(lambda size: guidance.input_shaping(*TABLE_2, ellipse=size, throw=False))
    shaped = each(np.array([1300.0, 1400, 1600]))
    assert (shaped.status == Status.size_out_of_reach).tolist() == [True, False, True]
    assert np.isnan(shaped.plan.starts).all(axis=1).tolist() == [True, False, True]


def test_nothing_to_do():
    shaped = guidance.input_shaping(np.zeros(6), N, 1e-5, 0)
    assert shaped.plan.total_delta_v == 0 == shaped.ellipse
    cost = jax.grad(lambda y: guidance.input_shaping(np.zeros(6), N, 1e-5, y).plan.total_delta_v)
    assert cost(0.0) == 0


def test_the_curve_from_samples():
    waits = np.linspace(0, 2 * PERIOD, 4001)
    curve = guidance.shaping_ellipse(*TABLE_2, waits)

    def error(count, **options):
        samples = guidance.shaping_ellipse(*TABLE_2, PERIOD * np.arange(count) / count)
        return np.abs(
            guidance.shaping_ellipse_from_samples(samples, N, waits, **options) - curve
        ).max()

    assert error(5) < 1e-9 and error(8) < 1e-9
    assert error(25, exact=False) == pytest.approx(2.3, abs=0.1)
    assert error(9, exact=False) == pytest.approx(14.9, abs=0.1)
    for exact in (True, False):
        assert_transforms(
            lambda x, exact=exact: guidance.shaping_ellipse_from_samples(
                x[:5], N, x[5:], exact=exact
            ),
            [[1400, 1350, 1320, 1500, 1560, 700, 6000]],
            0.01,
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inputs", "options"),
    [
        ((DRIFTING[0] + np.array([0, 0, 0, 0.1, 0, 0]), *DRIFTING[1:]), {}),
        (TABLE_1, {"wait": 1000.0}),
        (TABLE_2, {"ellipse": "smallest"}),
        (TABLE_2, {"ellipse": 1400.0}),
    ],
)
def test_transforms(inputs, options):
    def numbers(x):
        shaped = guidance.input_shaping(*perturbed(inputs, x), **options, throw=False)
        return jnp.append(shaped.plan.starts[1:], jnp.stack([shaped.wait, shaped.ellipse]))

    assert_transforms(numbers, [np.zeros(7), 30 * STEPS], STEPS, 1e-4)


def test_the_smallest_of_no_ellipse_has_the_gradient_of_the_neutral_wait():
    def wait(x, **options):
        return guidance.input_shaping(*perturbed(TABLE_1, x), **options).wait

    assert_allclose(jax.grad(wait)(np.zeros(7), ellipse="smallest"), jax.grad(wait)(np.zeros(7)))


def test_transforms_of_the_curve():
    def numbers(x):
        inputs = perturbed(TABLE_2, x)
        extrema = guidance.shaping_extrema(*inputs, throw=False)
        sizes = guidance.shaping_ellipse(*inputs, np.array([0.0, 4000]))
        return jnp.concatenate([extrema.waits[:4], extrema.ellipses[:4], sizes])

    assert_transforms(numbers, [np.zeros(7)], STEPS, 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wait": -1}, "`wait` must not be negative"),
        ({"ellipse": -1}, "must not be negative"),
        ({"ellipse": "small"}, '"smallest" or "largest"'),
        ({"ellipse": 5, "wait": 5}, "not both"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        guidance.input_shaping(*TABLE_1, **options)
