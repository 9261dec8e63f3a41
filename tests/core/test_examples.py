"""Every example in the docstrings, the README and the docs runs, and prints what it shows."""

import doctest
import re

import jax
import jax.numpy as jnp
import pytest

import jaxrel
from tests.support import ROOT

PACKAGES = {name: getattr(jaxrel, name) for name in jaxrel.__all__}
DOCSTRINGS = {
    f"{package}.{name}": getattr(module, name).__doc__
    for package, module in PACKAGES.items()
    for name in getattr(module, "__all__", [])
    if ">>>" in getattr(module, name).__doc__ and not name.isupper()
}
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text(encoding="utf-8")
]


@pytest.mark.example
@pytest.mark.parametrize("name", DOCSTRINGS)
def test_docstring(name):
    names = PACKAGES | {"jax": jax, "jnp": jnp}
    example = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], names, name, None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_the_manual_names_only_what_exists():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    text = "".join(page.read_text(encoding="utf-8") for page in pages)
    # A scenario's keys look the same, and share these tables' names.
    keys = set((ROOT / "tests/released/interface.txt").read_text(encoding="utf-8").split())
    named = set(re.findall(rf"`({'|'.join(PACKAGES)})\.([A-Za-z]\w*)", text))
    missing = {".".join(each) for each in named if not hasattr(PACKAGES[each[0]], each[1])}
    in_a_result = {"study.json", "guidance.waypoints", "guidance.station_keeping"}
    assert len(named) > 100 and missing - keys == in_a_result


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=pytest.mark.slow if "finite" in page.stem else pytest.mark.example)
        for page in PAGES
    ],
    ids=lambda page: page.name,
)
def test_page(page):
    """A line that ends `# -> text` prints that text."""
    code = "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )
    printed = []
    exec(code, {"print": lambda *values: printed.append(" ".join(map(str, values)))})
    assert printed == re.findall(r"# -> (.*)", code) != []
