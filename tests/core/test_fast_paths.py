"""What makes large batches fast must change no answer, and must let no bad input through."""

import re
import subprocess
import sys

import brahe
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxrel import orbits, relative, truth
from jaxrel._core import arctan2, by_components, materialize, one_kernel, sin_cos
from tests.support import ROOT, assert_transforms, elements, textbook_state

RNG = np.random.default_rng(0)
COUNT = 2**15 + 7
ELEMENTS = RNG.uniform([8e7, 0.001, 0.1, 0, 0, 0], [9e7, 0.9, 3.0, 6.2, 6.2, 6.2], (COUNT, 6))
BODY, RADIANS = orbits.Body(mu=brahe.GM_EARTH, j2=0), brahe.AngleFormat.RADIANS
CHIEFS = brahe.state_koe_to_eci(ELEMENTS, RADIANS)
DEPUTIES = CHIEFS + RNG.normal(size=(COUNT, 6)) * np.repeat([100, 0.01], 3)
HINT = "xla_cpu_small_call"


def test_sine_and_cosine_are_the_c_librarys():
    angles = np.concatenate([RNG.uniform(-1, 1, 999) * 10.0**k for k in (-200, -3, 0, 1, 5)])
    angles = np.concatenate([angles, np.arange(-8, 9) * np.pi / 2, [np.nan]])
    assert ".sine" not in jax.jit(sin_cos).lower(angles).as_text()
    assert_allclose(jax.jit(sin_cos)(angles), (np.sin(angles), np.cos(angles)), rtol=7e-16)


def test_the_arctangent_is_the_c_librarys_on_the_axes_too():
    values = np.concatenate([RNG.normal(size=60), [0.0, -0.0, 1, -1, 1e-200, 1e200, np.nan]])
    y, x = np.meshgrid(values, values)
    assert_allclose(jax.jit(arctan2)(y, x), np.arctan2(y, x), rtol=7e-16)


def test_trigonometry_under_transforms():
    def mixed(x):
        return jnp.stack([*sin_cos(x[0]), arctan2(x[0], x[1])])

    assert_transforms(mixed, [[0.0, 1], [2.0, -1], [-3.0, 0]], [1e-5, 1e-5])


def test_a_kernel_has_the_values_and_derivatives_of_its_function():
    def power(x, _unused):
        return jax.lax.fori_loop(0, 3, lambda _, y: materialize(y * x), x)

    slopes = jax.jit(jax.vmap(jax.jacfwd(lambda x: one_kernel(power)(x, 2 * x))))
    assert HINT in slopes.lower(np.arange(3.0)).as_text()
    assert_allclose(slopes(np.arange(3.0)), [0, 4, 32])


def test_a_constant_stays_an_argument_of_its_kernel():
    """Copied inside, it would leave an unused argument, on which XLA can abort the process."""

    def scaled(x):
        return one_kernel(lambda x, by: jnp.sin(x) * by)(x, jnp.array([4.0, 5, 7]))

    code = jax.jit(scaled).lower(np.ones(3)).compile().as_text()
    (name,) = re.findall(r"to_apply=(%[\w.]+).*" + HINT, code)
    body = code.split(f"\n{name} (")[1].split("\n}")[0]
    arguments = re.findall(r"(%[\w.]+) = \S+ parameter", body)
    assert len(arguments) == 2 and all(body.count(each) > 1 for each in arguments)


@pytest.mark.parametrize("library", [jnp.sort, jnp.linalg.inv, lambda x: x @ x])
def test_what_needs_a_library_is_not_made_one_kernel(library):
    matrix, compiled = RNG.normal(size=(8, 8)), jax.jit(one_kernel(library))
    assert HINT not in compiled.lower(matrix).as_text()
    assert_allclose(compiled(matrix), library(matrix))


def test_an_own_force_may_call_on_a_library():
    def none(t, state):
        return 0 * jnp.linalg.solve(jnp.eye(3) + jnp.outer(state[3:], state[3:]), state[:3])

    state = textbook_state(elements())
    flights = [truth.propagate(state, state, [9e3], truth.Forces(extra=f)) for f in (none, None)]
    assert_allclose(flights[0].chief, flights[1].chief, rtol=0, atol=1e-3)


def test_components_give_what_vmap_gives():
    def tangled(x):
        halved = jax.lax.while_loop(lambda y: y.sum() > 1, lambda y: y / 2, abs(x))
        return jnp.sort(jnp.outer(halved, x[:2]).T @ x), x.at[1].set(2.0)[::-1]

    items = RNG.normal(size=(40, 3)) * 9
    found = jax.jit(lambda items: by_components(tangled, [items]))(items)
    jax.tree.map(assert_allclose, found, jax.vmap(tangled)(items))


def test_many_states_are_brahes():
    assert_allclose(orbits.elements_to_state(ELEMENTS, BODY), CHIEFS, rtol=0, atol=1e-5)
    for chiefs in (CHIEFS, CHIEFS[0]):
        theirs = brahe.state_eci_to_rtn(chiefs, DEPUTIES)
        assert_allclose(relative.state_to_rtn(chiefs, DEPUTIES), theirs, rtol=1e-9, atol=1e-7)


@pytest.mark.slow
def test_many_roe_are_brahes_and_the_mean_ones_those_of_a_few():
    theirs = (brahe.state_eci_to_roe(CHIEFS, DEPUTIES, RADIANS) + np.pi) % (2 * np.pi) - np.pi
    found = relative.state_to_roe(CHIEFS, DEPUTIES, BODY)
    assert_allclose(found, theirs * ELEMENTS[:, :1], rtol=0, atol=1e-3)
    few = relative.state_to_roe(CHIEFS[-9:], DEPUTIES[-9:])
    assert_allclose(relative.state_to_roe(CHIEFS, DEPUTIES)[-9:], few, rtol=0, atol=1e-4)


def test_many_items_have_a_gradient():
    def total(shift):
        return relative.state_to_rtn(CHIEFS, DEPUTIES + shift)[:, 0].sum()

    assert_allclose(jax.jit(jax.grad(total))(0.0), (total(1.0) - total(-1.0)) / 2, rtol=1e-6)


def spoiled(array, row):
    return np.vstack([array[:-1], row])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: orbits.elements_to_state(spoiled(ELEMENTS, elements(6000))), "underground"),
        (lambda: orbits.elements_to_state(spoiled(ELEMENTS, elements(e=-0.01))), "ellipse"),
        (lambda: orbits.elements_to_state(spoiled(ELEMENTS, elements(i=200))), "inclination"),
        (lambda: relative.state_to_rtn(spoiled(CHIEFS, [7e6, 0, 0, 3, 0, 0]), DEPUTIES), "plane"),
        (lambda: relative.state_to_rtn(CHIEFS, spoiled(DEPUTIES, [np.inf] * 6)), "infinity"),
        (lambda: relative.state_to_roe(CHIEFS, spoiled(DEPUTIES, CHIEFS[0] / 30)), "underground"),
    ],
)
def test_one_bad_item_among_many_is_named(call, message):
    with pytest.raises(ValueError, match=f"{message}.*index \\[{COUNT - 1}"):
        call()


def test_new_numbers_in_a_map_compile_nothing(compilations):
    orbits.elements_to_state(ELEMENTS, BODY)
    compilations.clear()
    orbits.elements_to_state(ELEMENTS[::-1], orbits.MARS)
    assert compilations == []


@pytest.mark.slow
def test_deputies_that_the_caller_shards_fly_as_others_do():
    code = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
from jaxrel import orbits, truth
chief = np.asarray(orbits.elements_to_state([7e6, 0, 1, 0, 0, 0]))
deputies = chief + np.arange(48).reshape(8, 6) / 100
halves = jax.NamedSharding(jax.sharding.Mesh(np.array(jax.devices()), "x"), jax.P("x"))
options = {"solver": truth.Stormer(), "throw": False}
fly = jax.jit(lambda states: truth.propagate(chief, states, [9e3], **options).rtn)
np.testing.assert_allclose(fly(jax.device_put(deputies, halves)), fly(deputies), atol=1e-5)
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
