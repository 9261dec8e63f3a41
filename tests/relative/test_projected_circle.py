import jax.numpy as jnp
import numpy as np
import pytest

from jaxrel import orbits, relative
from tests.support import (
    KEPLER,
    PAPER_EARTH,
    assert_case,
    assert_transforms,
    each_case,
    elements,
    period,
    scipy_flight,
    textbook_state,
)


@each_case("euler-parameter-control", "pco_delta")
def test_eq_21(case):
    chief, radius, phase, _ = case["inputs"].values()
    assert_case(
        case, delta=relative.projected_circle_differences(chief, radius, phase, PAPER_EARTH)
    )


@each_case("euler-parameter-control", "pco_position")
def test_reference_positions(case):
    chief, radius, phase, t = case["inputs"].values()
    states = textbook_state(chief), relative.projected_circle(chief, radius, phase, KEPLER)
    flown = (scipy_flight(state, [t], j2=0)[0] for state in states)
    assert_case(case, position=relative.state_to_rtn(*flown)[:3])


@pytest.mark.parametrize("phase", [0.0, 1.0])
def test_it_does_not_drift_under_j2(phase):
    chief = elements(7100, 0.005, 70, 0, 0, 0)
    states = [
        relative.roe_to_state(chief, np.zeros(6)),
        relative.projected_circle(chief, 1000, phase),
    ]
    ends = [scipy_flight(state, [5 * period(7100e3)])[0] for state in states]
    assert abs(relative.state_to_roe(*ends)[1] - relative.state_to_roe(*states)[1]) < 5 * 0.1


@pytest.mark.slow
def test_transforms_and_the_singular_form():
    def both(x):
        regular = relative.projected_circle(
            jnp.array([7100e3, x[0], x[1], 0.3, 0.2, 1]), x[2], x[3]
        )
        return regular - orbits.elements_to_state(jnp.array([7100e3, x[0], x[1], 0.3, 0.2, 1]))

    assert_transforms(both, [[0, 0, 1000, 0.6], [0.01, 1.2, 0, np.pi]], [5e-6, 5e-6, 1, 1e-4], 1e-5)
    chief = elements(7100, 0.005)
    assert_transforms(
        lambda x: relative.projected_circle_differences(chief, *x), [[1000, 0.6]], [1, 1e-4]
    )
    with pytest.raises(ValueError, match="Use `projected_circle`"):
        relative.projected_circle_differences(elements(e=0), 1000, 0)
