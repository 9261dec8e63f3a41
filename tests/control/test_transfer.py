import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import Status, control, orbits, truth
from tests.support import (
    KEPLER,
    PAPER_EARTH,
    assert_case,
    assert_transforms,
    each_case,
    elements,
    textbook_state,
)

FILE = "euler-parameter-control"
TIMES = np.linspace(0, 6e5, 3001)


@each_case(FILE, "spiral")
def test_the_spiral(case):
    names = "r", "rdot", "omega_h", "rddot", "omega_h_dot", "theta_minus_theta0"
    assert_case(case, **dict(zip(names, control.spiral(*case["inputs"].values()), strict=True)))


def planned(case, body=KEPLER, **gains):
    start, target = (textbook_state(case["inputs"][key]) for key in ("elements", "target"))
    return (
        start,
        target,
        control.two_stage_transfer(start, target, case["inputs"]["duration"], body, **gains),
    )


@pytest.mark.solves("control.two_stage_transfer")
@each_case(FILE, "spiral_start")
def test_where_the_spiral_starts(case):
    transfer = planned(case)[2]
    assert_case(
        case,
        theta0=transfer.start_angle,
        u_theta=transfer.acceleration,
        t_on=transfer.control.start,
    )


def fly(start, target, transfer, body):
    """The flight, saved first at the spiral's end, and the row at which the paper would stop."""
    times = np.append(transfer.arrival, TIMES)
    flight = truth.propagate(target, start, times, truth.Forces(body), control=transfer.control)
    own, goal = orbits.state_to_euler(flight.deputies), orbits.state_to_euler(flight.chief)
    turned = np.abs(control.euler_error(own, goal))[:, 1:].max(axis=1)
    done = (np.abs(own - goal)[:, 0] < 0.1) & (turned < 1e-5)
    assert done.any()
    return flight, np.argmax(done)


@pytest.mark.slow
@each_case(FILE, "transfer")
def test_low_orbit_to_gps(case):
    inputs = case["inputs"]
    body = PAPER_EARTH if inputs["j2_plant"] else KEPLER
    start, target, transfer = planned(
        case, body, gains=inputs["gains"], spiral_gains=inputs["gains_spiral"]
    )
    flight, row = fly(start, target, transfer, body)
    assert_case(
        case, tcr_stage1=flight.delta_v[0], tcr=flight.delta_v[row], t_done=flight.times[row]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "target", "most"),
    [
        (elements(7000, 0, 0), elements(20000, 0, 20, 70), 6000),
        (elements(7000, 0.002, 28.5), elements(20000, 0, 0), 7000),
        (elements(7000, 0, 50), elements(18000, 0.3, 55, 15, 100), 7000),
        (elements(12000, 0, 180), elements(8000, 0, 180), 1500),
    ],
    ids=["from the equator", "to the equator", "eccentric", "inwards in one plane"],
)
def test_other_transfers_arrive(start, target, most):
    start, target = textbook_state(start), textbook_state(target)
    transfer = control.two_stage_transfer(start, target, 150_000, KEPLER)
    flight, _ = fly(start, target, transfer, KEPLER)
    assert np.linalg.norm(flight.rtn[-1, :3]) < 1 and flight.delta_v[-1] < most
    radii = np.linalg.norm(np.array([flight.deputies[0, :3], flight.chief[0, :3]]), axis=1)
    assert_allclose(radii[0], radii[1], rtol=1e-6)
    assert_allclose(radii[1], max(np.linalg.norm(flight.chief[:, :3], axis=1)), rtol=1e-4)


def test_orbits_of_one_size_have_no_spiral():
    start, target = (textbook_state(elements(e=0, mean=mean)) for mean in (0, 90))
    assert control.two_stage_transfer(start, target, 1e5, throw=False).status == Status.no_spiral


@pytest.mark.slow
def test_transforms():
    start, target = textbook_state(elements(7003, 0.005, 0)), textbook_state(elements(26560, 0, 55))

    def numbers(x):
        transfer = control.two_stage_transfer(start + x[0], target, 172_800 + x[1], throw=False)
        coasting = control.spiral(7e6 + x[0], 1e-9 * x[1], 5000.0)[jnp.array([0, 5])]
        return jnp.append(
            coasting * np.array([1, 1e6]),
            jnp.stack([transfer.control.start, 1e7 * transfer.acceleration]),
        )

    assert_transforms(numbers, np.zeros((1, 2)), [0.01, 1], 1e-5)
