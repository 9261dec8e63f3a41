"""The notebooks run, use only public names, and are stored small with their plots visible."""

import ast
import json
import re

import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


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
    tree = ast.parse("\n".join("".join(cell["source"]) for cell in code_cells(path)))
    for node in ast.walk(tree):
        names = [getattr(node, field, None) or "" for field in ("attr", "module")]
        names += [node.name] if isinstance(node, ast.alias) else []
        assert not [name for name in names if re.search(r"(^|\.)_[a-z]|^tests|^benchmarks", name)]


@pytest.mark.example
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@each_notebook
def test_runs(path, tmp_path, monkeypatch):
    """In this process, which spares starting a kernel. Each notebook asserts what it claims."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    with plt.rc_context():
        for number, cell in enumerate(code_cells(path), 1):
            exec(compile("".join(cell["source"]), f"{path.name}, cell {number}", "exec"), names)
            plt.close("all")
