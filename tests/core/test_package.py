"""What holds for the package as a whole."""

import ast
import importlib
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxrel
from jaxrel import guidance, maneuvers, models, orbits, relative, truth
from tests.support import ROOT, elements, textbook_state

LAYERS = [
    ["_core"],
    ["orbits", "maneuvers"],
    ["relative"],
    ["truth"],
    ["models"],
    ["guidance"],
    ["control", "navigation", "safety"],
    ["dispersion"],
    ["refine"],
    ["formats", "plot"],
    ["earth"],
    ["study"],
    ["cli"],
]
LEVEL = {package: level for level, row in enumerate(LAYERS) for package in row}


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr


def imports_from_other_packages(package):
    for path in (ROOT / "jaxrel" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if (
                isinstance(node, ast.ImportFrom)
                and node.level == len(path.relative_to(ROOT).parents) - 1
            ):
                yield path, node.module, [alias.name for alias in node.names]


@pytest.mark.parametrize("package", LEVEL)
def test_a_package_imports_only_what_the_layers_above_it_offer(package):
    for path, module, names in imports_from_other_packages(package):
        for source, _, inner in (each.partition(".") for each in ([module] if module else names)):
            assert LEVEL.get(source, -1) < LEVEL[package], path
            assert inner in ("", "_internal"), f"{path}: add {names} to {source}/_internal.py"


def test_a_package_offers_only_what_another_uses():
    used = {
        (module, name)
        for package in LEVEL
        for _, module, names in imports_from_other_packages(package)
        for name in names
    }
    for path in (ROOT / "jaxrel").glob("*/_internal.py"):
        module = f"{path.parent.name}._internal"
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        assert {(module, node.name) for node in nodes if isinstance(node, ast.alias)} <= used


@pytest.mark.parametrize(
    "package", sorted(set(jaxrel.__all__) - {"Status", "SolverError", "enable_cache"})
)
def test_every_public_name_is_documented(package):
    module = importlib.import_module(f"jaxrel.{package}")
    assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_importing_changes_no_setting_and_makes_no_array():
    python(
        "import sys, jaxrel\n"
        "assert 'jax' not in sys.modules\n"
        "import jax\n"
        "before = dict(jax.config.values)\n"
        "import diffrax, optax\n"
        "theirs = len(jax.live_arrays())\n"
        "from jaxrel import dispersion, guidance, models, orbits, refine, relative, truth\n"
        "assert dict(jax.config.values) == before and len(jax.live_arrays()) == theirs\n"
        "assert orbits.EARTH.mu.dtype == 'float64'\n"
        "assert not {'pydantic', 'pyarrow', 'matplotlib', 'distributed'} & set(sys.modules)\n"
    )


def test_a_jax_without_the_hint_for_xla_still_flies():
    python(
        "import sys, jax\n"
        "jax.config.update('jax_enable_x64', True)\n"
        "sys.modules['jax.experimental.scheduling_groups'] = None\n"
        "from jaxrel import orbits, truth\n"
        "state = orbits.elements_to_state([7e6, 0, 0, 0, 0, 0])\n"
        "kepler = truth.Forces(orbits.Body(j2=0))\n"
        "flight = truth.propagate(state, state, [orbits.period(7e6)], kepler)\n"
        "assert abs(flight.chief[0] - state).max() < 1e-3\n"
    )


STATE = textbook_state(elements())
NEAR = STATE + np.array([0.1, 0, 0, 0, 0, 0])


@pytest.mark.parametrize(
    "call",
    [
        lambda: relative.state_to_rtn(STATE, NEAR),
        lambda: relative.state_to_roe(STATE, NEAR),
        lambda: jax.jit(relative.state_to_rtn)(STATE, NEAR),
        lambda: truth.propagate(STATE, NEAR, [10.0]),
        lambda: orbits.elements_to_state(elements()),
        lambda: models.hcw_stm(1e-3, 10.0),
        lambda: maneuvers.Impulses([0.0], [[0, 1, 0]]).total_delta_v,
        lambda: guidance.Reconfiguration(elements(), np.zeros(6), np.zeros(6), 1e4),
    ],
)
def test_x64_off_is_an_error_with_the_remedy(call):
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        call()


def test_a_float32_absolute_state_is_refused_but_a_relative_one_is_not():
    with pytest.raises(ValueError, match="`deputy_state` is float32"):
        relative.state_to_rtn(STATE, NEAR.astype(np.float32))
    with pytest.raises(ValueError, match="`mu` is float32"):
        orbits.Body(mu=np.float32(3.986e14))
    offset = np.array([0.125, 0, 0, 0, 0, 0], np.float32)
    moved = np.asarray(relative.rtn_to_state(STATE, offset))
    assert np.linalg.norm(moved[:3] - STATE[:3]) == pytest.approx(0.125, abs=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: orbits.elements_to_state(np.ones(5)), "`elements` must have 6"),
        (lambda: relative.rtn_to_state(STATE, np.ones((6, 3))), "`rtn` must have 6"),
        (lambda: relative.state_to_rtn([STATE] * 2, [NEAR] * 3), r"`deputy_state` \(3,\)"),
        (lambda: orbits.elements_to_state([[1, 2], [3]]), "rectangular"),
        (lambda: orbits.elements_to_state("7000 km"), "real numbers"),
        (lambda: orbits.elements_to_state(elements(e=1.0)), "not an ellipse"),
        (lambda: orbits.elements_to_state(elements(e=-0.1)), "not an ellipse"),
        (lambda: orbits.elements_to_state([elements(), elements(7)]), r"underground.*index \[1\]"),
        (lambda: orbits.elements_to_state([7e6, 0, 98, 0, 0, 0]), "radians"),
        (lambda: orbits.elements_to_state(elements(mean=np.nan)), "NaN"),
        (lambda: orbits.state_to_elements(STATE * [1, 1, 1, 2, 2, 2]), "not an ellipse"),
        (lambda: orbits.state_to_elements(STATE / 1e3), "underground"),
        (lambda: orbits.period(7000), "metres"),
        (lambda: orbits.Body(mu=-1), "`mu` must be positive"),
        (lambda: relative.state_to_rtn([7e6, 0, 0, 1, 0, 0], NEAR), "no orbital plane"),
        (lambda: models.hcw_stm(0.0, 1.0), "`n` must be"),
    ],
)
def test_bad_input_names_the_argument_and_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
