"""Both modes through the default call, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import orbits, relative, truth
from jaxrel.maneuvers import Burns, Impulses
from tests.support import (
    J2,
    KEPLER,
    MU,
    assert_jacobians_agree,
    assert_transforms,
    differences,
    elements,
    textbook_state,
)

CHIEF = textbook_state(elements(6778, 0, 0))
SCALE = np.repeat([1.0, 1e3], 3)

# Name, value and step of everything that a flight depends on.
INPUTS = [
    ("chief_speed", 0.0, 1e-2),
    ("radial", 50.0, 1.0),
    ("normal_speed", 0.1, 1e-2),
    ("mu", MU, 1e10),
    ("j2", J2, 1e-4),
    ("density", 4e-12, 1e-12),
    ("scale_height", 58e3, 100.0),
    ("ballistic", 0.02, 1e-3),
    ("impulse_time", 2000.0, 1.0),
    ("impulse", 0.1, 1e-2),
    ("start", 3000.0, 1.0),
    ("duration", 500.0, 1.0),
    ("thrust", 2e-4, 1e-5),
    ("end", 9000.0, 0.1),
]
NAMES, POINT, STEPS = zip(*INPUTS, strict=True)


def flown(values):
    x = dict(zip(NAMES, values, strict=True))
    air = truth.ExponentialAtmosphere(x["density"], 380e3, x["scale_height"])
    forces = truth.Forces(
        orbits.Body(mu=x["mu"], j2=x["j2"]), drag=truth.Drag(air, 0.01, x["ballistic"])
    )
    chief = CHIEF + x["chief_speed"] * np.eye(6)[4]
    deputy = relative.rtn_to_state(CHIEF, [x["radial"], 100, 0, 0, 0, x["normal_speed"]])
    flight = truth.propagate(
        chief,
        deputy,
        [x["end"], x["end"] / 2],
        forces,
        plan=Burns([x["start"]], [x["duration"] ** 2 / 500], [[0, x["thrust"], x["thrust"]]]),
        chief_plan=Impulses([x["impulse_time"]], [[x["impulse"], x["impulse"], 0]]),
    )
    return flight.rtn * SCALE[None]


def at(**changes):
    return np.array([changes.get(name, value) for name, value, _ in INPUTS])


def test_reverse_mode_under_jit_and_vmap():
    # The last needs the adaptive solver: its chief is thrown on to an orbit with e above 0.86.
    points = [at(), at(thrust=0.0, impulse=0.0), at(duration=0.0), at(impulse=2750.0)]
    assert_transforms(flown, points, STEPS, rtol=1e-4)


def short_burn(x):
    plan = Burns([x[0]], [x[1]], [[0, x[2], 0]])
    flight = truth.propagate(CHIEF, CHIEF, [6000.0], truth.Forces(KEPLER), plan=plan)
    return 1 / (
        2 / jnp.linalg.norm(flight.deputies[0, :3])
        - flight.deputies[0, 3:] @ flight.deputies[0, 3:] / MU
    ), flight.rtn[0, 1]


@pytest.mark.slow
def test_a_short_burn_is_not_stepped_over_and_forward_mode_sees_it():
    point, gain = np.array([1000, 10, 1e-3]), 2 / np.sqrt(MU / 6778e3**3)
    assert short_burn(point)[0] - 6778e3 == pytest.approx(gain * 0.01, rel=1e-5)
    forward = jax.jacfwd(short_burn)
    by_a, by_along_track = forward(point)
    assert_allclose(by_a, [0, gain * 1e-3, gain * 10], rtol=1e-5, atol=1e-6)
    steps = [1, 1, 1e-4]
    assert_jacobians_agree(
        by_along_track, differences(lambda x: short_burn(x)[1], point, steps), steps, 1e-5
    )
    assert forward(np.array([1000, 0, 1e-3]))[0][1] == pytest.approx(gain * 1e-3, rel=1e-6)


def along_track(x):
    plan = Impulses([[x[0]], [x[0]]], [[[0, x[1], 0]], [[0, -900, 0]]])
    flight = truth.propagate(
        CHIEF, [CHIEF, CHIEF], [6000.0], plan=plan, solver=truth.Stormer(), throw=False
    )
    return jnp.sum(jnp.where(flight.ok, flight.rtn[:, 0, 1], 0.0))


@pytest.mark.slow
def test_second_derivatives_beside_a_failed_deputy():
    point, steps = np.array([1000.0, 0.5]), [1.0, 1e-2]
    hessian = jax.jit(jax.hessian(along_track))(point)
    expected = differences(lambda x: differences(along_track, x, [10.0, 0.1]), point, [10.0, 0.1])
    assert_jacobians_agree(hessian, expected, steps, 1e-3)
    assert_allclose(jax.grad(along_track)(point), differences(along_track, point, steps), rtol=1e-5)
