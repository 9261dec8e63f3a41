import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import feedback_papers
from jaxrel import Status, models, relative
from tests.support import assert_case, assert_transforms, each_case, reference

N, T = 1e-3, 2500.0
LROE = np.array([20.0, -5, 1, 30, 4, -8])


@pytest.mark.solves("models.propagate_lroe")
@pytest.mark.parametrize("classic", [False, True])
@each_case("linearized-elements", "forced")
def test_a_constant_push(case, classic):
    n, start, push, _, end = case["inputs"].values()
    start = relative.lroe_to_classic(start) if classic else start
    found = models.propagate_lroe(start, n, [end], lambda *_: np.array(push), classic=classic).lroe[
        0
    ]
    found = relative.classic_to_lroe(found) if classic else found
    assert_case(case, elements=found, state=relative.lroe_to_rtn(found, n, end))


@pytest.mark.slow
def test_the_drag_example_and_the_error_of_its_prediction():
    case = reference("linearized-elements")["drag"]
    flown, predicted, classic = feedback_papers.drag_example(np.array(case["inputs"]["orbits"]))
    assert_case(case, elements=flown)
    assert_allclose(np.abs(predicted - flown)[[1, 4], 3], [0.004, 18.3], rtol=0.15)
    assert_allclose(relative.classic_to_lroe(classic), predicted, atol=1e-5)


@pytest.mark.parametrize("classic", [False, True])
def test_the_brackets_give_the_same_equations(classic):
    given = {"classic": relative.lroe_to_classic(LROE)} if classic else {}
    brackets = np.asarray(models.lroe_lagrange_brackets(N, T, **given))
    partials = jax.jacfwd(lambda q: relative.lroe_to_rtn(q, N, T, classic=classic)[:3])
    by_brackets = np.linalg.solve(brackets, partials(given.get("classic", LROE)).T)
    assert_allclose(by_brackets, models.lroe_control_matrix(N, T, **given), atol=1e-8)
    size = np.hypot(*LROE[:2]) if classic else 1
    assert_allclose([brackets[0, 1], brackets[2, 3]], [-5 * N * size, 1.5 * N])


def test_the_classic_set_fails_where_it_is_singular():
    flight = models.propagate_lroe(
        [0, 0, 0, 30, 0, 0], N, [T], lambda *_: np.array([0, 1e-6, 0]), classic=True, throw=False
    )
    assert flight.status == Status.invalid_input and np.isnan(flight.lroe).all()


@pytest.mark.slow
def test_transforms():
    def numbers(x):
        def push(t, rtn):
            return x[0] * jnp.cos(N * t) - x[1] * rtn[3:]

        flown = models.propagate_lroe(LROE + x[2], N, x[3:], push, throw=False).lroe[0]
        matrices = models.lroe_control_matrix(N, x[3]), models.lroe_lagrange_brackets(N, x[3])
        return jnp.concatenate([flown, matrices[0][:, 1] / 1e3, 1e3 * matrices[1][0]])

    assert_transforms(
        jax.jit(numbers), [[0, 0, 0, T], [1e-6, 1e-4, 1, T]], [1e-8, 1e-7, 0.01, 0.1], 1e-5
    )
