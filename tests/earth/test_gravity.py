"""The sum of the harmonics, alone and in flight, about a body that turns evenly."""

import brahe
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from jaxrel import earth, orbits, truth
from jaxrel._core import one_kernel
from tests.earth.fields import added_pull, icgem_text, kaula_field, point_mass_and_j2, points
from tests.support import assert_jacobians_agree, assert_transforms, differences

MARS = orbits.MARS
FIELD = kaula_field(12, MARS)


def assert_is_brahes(field, count, folder):
    (path := folder / "field.gfc").write_text(icgem_text(field))
    model, n = brahe.GravityModel.from_file(str(path)), field.degree
    forces = earth.body_forces(MARS, earth.read_gravity_field(path), prime_meridian=0.4)
    times, positions = np.linspace(-1e4, 1e5, count), points(count, 1.003 * MARS.radius)
    turns = Rotation.from_rotvec(np.outer(-0.4 - MARS.rotation_rate * times, [0, 0, 1])).as_matrix()
    theirs = [
        brahe.accel_gravity_spherical_harmonics(position, turn, model, n, n)
        for position, turn in zip(positions, turns, strict=True)
    ]
    found = added_pull(forces, times, positions) + point_mass_and_j2(MARS, positions)
    assert_allclose(found, theirs, rtol=0, atol=2e-14)


# Few lanes, many, and more than one chunk of them are each summed in their own way.
@pytest.mark.parametrize(("degree", "count"), [(2, 6), (43, 6), (200, 6), (43, 16), (12, 150)])
def test_the_pull_is_brahes_over_the_poles_too(degree, count, tmp_path):
    assert_is_brahes(kaula_field(degree, MARS), count, tmp_path)


@pytest.mark.slow
def test_the_highest_degree_does_not_overflow(tmp_path):
    assert_is_brahes(kaula_field(720, MARS), 6, tmp_path)


@settings(max_examples=15)
@given(st.tuples(*[st.floats(-1, 1)] * 3))
def test_degree_one_moves_the_centre(direction):
    shift, cosines, sines = 3 * np.array(direction), np.zeros((3, 3)), np.zeros((3, 3))
    cosines[0, 0] = 1
    cosines[1, 1], sines[1, 1], cosines[1, 0] = shift / MARS.radius / 3**0.5
    sphere = orbits.Body(MARS.mu, MARS.radius, 0.0)
    forces = earth.body_forces(sphere, earth.GravityField(MARS.mu, MARS.radius, cosines, sines))
    positions = points(6, 4e6)
    moved = point_mass_and_j2(sphere, positions - shift) - point_mass_and_j2(sphere, positions)
    assert_allclose(added_pull(forces, np.zeros(6), positions), moved, rtol=0, atol=5e-11)


def pull_at(x):
    """`x` is a position, a time and the prime meridian."""
    forces = earth.body_forces(MARS, FIELD, prime_meridian=x[4])
    return 1e4 * added_pull(forces, x[3:4], x[None, :3])[0]


POINTS, STEPS = [[0, 0, 3.6e6, 50, 0.3], [2e6, -2.5e6, 1.6e6, -4e3, 0]], [50, 50, 50, 0.2, 1e-5]


def test_transforms():
    assert_transforms(pull_at, POINTS, STEPS)


@pytest.mark.ci
def test_second_derivatives():
    first = jax.jit(lambda x: jax.jacfwd(pull_at)(x) * np.array([STEPS]))
    second = jax.jit(jax.jacfwd(first))
    for point in np.array(POINTS, float):
        found, expected = second(point), differences(first, point, STEPS)
        assert_jacobians_agree(found.reshape(3, 25), expected.reshape(3, 25), STEPS * 5, 1e-6)


def test_the_body_sets_the_rate_of_turning_and_nothing_else():
    other, positions = orbits.Body(1.002 * MARS.mu, 3e6, 0.0, MARS.rotation_rate), points(6, 4e6)
    ours, others = (
        added_pull(earth.body_forces(body, FIELD), np.full(6, 1e3), positions)
        + point_mass_and_j2(body, positions)
        for body in (MARS, other)
    )
    assert_allclose(ours, others, rtol=0, atol=3e-15)


@pytest.mark.parametrize("count", [4, 300])
def test_it_compiles_as_one_piece(count):
    forces = earth.body_forces(MARS, FIELD)
    pull = one_kernel(lambda positions: added_pull(forces, positions[:, 0], positions))
    assert [each.primitive.name for each in jax.make_jaxpr(pull)(points(count, 4e6)).eqns] == [
        "one_kernel"
    ]


@pytest.mark.ci
def test_a_lunar_orbit_keeps_its_jacobi_integral():
    moon = orbits.MOON
    cosines = np.array([[1, 0, 0], [0, 0, 0], [-9.088e-5, 0, 3.467e-5]])
    field = earth.GravityField(moon.mu, moon.radius, cosines, 0 * cosines)
    start = orbits.elements_to_state([1.85e6, 0.02, 1.2, 0.3, 0.5, 0], moon)
    times = np.linspace(0, 4e4, 9)
    flight = truth.propagate(start, start, times, earth.body_forces(moon, field))
    x, y, z, u, v, w = np.asarray(flight.chief).T
    r, fixed = np.sqrt(x**2 + y**2 + z**2), (x + 1j * y) * np.exp(-1j * moon.rotation_rate * times)
    shape = cosines[2, 0] * 5**0.5 * (3 * z**2 - r**2) + cosines[2, 2] * 15**0.5 * (fixed**2).real
    potential = moon.mu * (1 / r + moon.radius**2 * shape / 2 / r**5)
    jacobi = (u**2 + v**2 + w**2) / 2 - potential - moon.rotation_rate * (x * v - y * u)
    assert np.ptp(jacobi) < 1e-5


def test_steps_follow_the_degree_that_matters_at_perigee():
    term = earth.body_forces(MARS, kaula_field(60, MARS))._terms[0]
    a, e = jnp.array([3.6e6, 2e7, 7.2e6]), jnp.array([0, 0, 0.5])
    low, high, eccentric = term.steps_per_orbit(a, e, jnp.ones(3), MARS)
    assert high < low / 4 and 2 * 60 < low < eccentric


def changed(**changes):
    arguments = {name: getattr(FIELD, name) for name in ("mu", "radius", "cosines", "sines")}
    return earth.GravityField(**arguments | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: changed(mu=-1.0), "`mu` must be positive"),
        (lambda: changed(cosines=FIELD.cosines.T), "degree on the first axis"),
        (lambda: changed(cosines=FIELD.cosines[:5]), "must be square"),
        (lambda: changed(sines=FIELD.sines[:5, :5]), "`sines` must have shape"),
        (lambda: changed(sines=FIELD.sines * np.nan), "NaN"),
        (lambda: changed(sines=FIELD.sines * 1e9), "fully normalised"),
        (lambda: changed(cosines=FIELD.sines), "whole field"),
        (lambda: changed(tide_system="free"), "`tide_system` must be"),
        (lambda: jax.grad(lambda mu: changed(mu=mu).mu)(4e13), "cannot be traced"),
        (lambda: earth.body_forces(orbits.MOON, FIELD), "not this body's"),
        (lambda: earth.body_forces(MARS, changed(radius=3396.0)), "units"),
        (lambda: earth.body_forces(MARS, FIELD, degree=13), "no more than 12"),
        (lambda: earth.body_forces(MARS, FIELD, degree=1), "at least 2"),
        (lambda: earth.body_forces(MARS, kaula_field(721, MARS)), "no more than 720"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
