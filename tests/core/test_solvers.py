"""CI takes every public solver to a result. `conftest.py` holds each test to its `solves` mark."""

import importlib
import inspect

import jaxrel
from tests.support import ROOT

# A solver is what can fail, and so takes `throw`. These count their failed samples instead.
WITHOUT_THROW = {"dispersion.monte_carlo", "dispersion.sources"}
NOT_ALWAYS_RUN = {"slow", "skip", "skipif", "xfail"}


def public_solvers():
    for package in set(filter(str.islower, jaxrel.__all__)) - {"enable_cache"}:
        module = getattr(jaxrel, package)
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.isfunction(item) and "throw" in inspect.signature(item).parameters:
                yield f"{package}.{name}"


def marks_of(item):
    marks = getattr(item, "pytestmark", [])
    return marks if isinstance(marks, list) else [marks]


def solved_in_ci():
    for path in ROOT.glob("tests/*/test_*.py"):
        module = importlib.import_module(f"tests.{path.parent.name}.{path.stem}")
        for name, test in inspect.getmembers(module, inspect.isfunction):
            marks = marks_of(module) + marks_of(test)
            if name.startswith("test_") and NOT_ALWAYS_RUN.isdisjoint(m.name for m in marks):
                yield from (solver for m in marks if m.name == "solves" for solver in m.args)


def test_every_public_solver_has_a_test_that_is_not_slow():
    """Mark one `@pytest.mark.solves("package.name")`, and check its result independently."""
    assert set(public_solvers()) | WITHOUT_THROW == set(solved_in_ci())
