"""The notebooks run, use only public names, and are stored small with their plots visible."""

import ast
import json
import os
import re
import subprocess
import sys

import pytest

from tests.support import ROOT

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# These run their kernels for longer than they compile them, so optimising the code pays.
LONG_DESCENTS = ("bennett-schaub", "own-loss-and-force", "angles-only", "six-craft")
# These take minutes, and other tests take their solvers to a result.
SLOW = ("angles-only", "six-craft")
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def source_of(path):
    return "\n".join("".join(cell["source"]) for cell in code_cells(path))


@each_notebook
def test_is_stored_small_and_run_from_top_to_bottom(path):
    cells = code_cells(path)
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [each for each in outputs if "traceback" in each or each.get("name") == "stderr"]
    assert path.stat().st_size < 400_000


@each_notebook
def test_uses_only_public_names(path):
    tree = ast.parse(source_of(path))
    for node in ast.walk(tree):
        names = [getattr(node, field, None) or "" for field in ("attr", "module")]
        names += [node.name] if isinstance(node, ast.alias) else []
        assert not [name for name in names if re.search(r"(^|\.)_[a-z]|^tests|^benchmarks", name)]


@pytest.mark.example
@pytest.mark.parametrize(
    "path",
    [pytest.param(p, id=p.stem, marks=[pytest.mark.slow] * (p.stem in SLOW)) for p in NOTEBOOKS],
)
def test_runs(path, tmp_path):
    """As a script, which spares starting a kernel. Each notebook asserts what it claims."""
    script = tmp_path / f"{path.stem}.py"
    script.write_text(source_of(path), "utf-8")
    settings = os.environ | {"MPLBACKEND": "agg", "PYTHONUTF8": "1"}
    settings["JAX_NUMPY_RANK_PROMOTION"] = "raise"
    if path.stem in LONG_DESCENTS:
        settings["XLA_FLAGS"] = settings["XLA_FLAGS"].replace("level=0", "level=1")
    command = [sys.executable, "-W", "error::RuntimeWarning", script]
    subprocess.run(command, cwd=tmp_path, env=settings, check=True)
