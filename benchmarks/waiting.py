"""Wall time of whole commands, over that of importing the libraries that they need.

A first run has an empty cache. A later one has other numbers, and writes to a new folder. Name
some of the rows to run only those: `python -m benchmarks.waiting reconfiguration library`.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from .timing import Row, print_setting

_ROOT = Path(__file__).parent.parent
_IMPORTS = "import jax, equinox, diffrax, optax, pyarrow.parquet, matplotlib.pyplot"
_CASES = _ROOT / "tests" / "formats" / "cases"
# The most for a first run and for a later one, in imports.
_AIMS, _OF_OTHERS, _OF_LIBRARY = {"reconfiguration": (10, 2.5)}, (30, 10), 6
# Whole missions: further arguments, and the most seconds for a later run.
_MISSIONS = {"proba3": (["--samples", "10000"], 30), "far_range_filtered": ([], 60)}


def _seconds(*arguments: str | Path, cache: Path | str = "") -> float:
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)},
        capture_output=True,
        text=True,
    )
    # Code 1 with a report is a study that broke a limit, as the cheapest plan for Proba-3 does.
    if done.returncode and "Report:" not in done.stdout:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - start


def _imports() -> float:
    return min(_seconds("-c", _IMPORTS) for _ in range(2))


def _row(work: str, seconds: float, imports: float, most: float) -> Row:
    return Row(work, f"{seconds:.1f} s", f"imports, {imports:.1f} s", seconds / imports, most=most)


def _with_other_numbers(scenario: str) -> str:
    """Every error is a tenth smaller, and the chief is 100 m higher."""
    scenario = re.sub(r"(_sigma_\w+ = )([\d.]+)", lambda m: f"{m[1]}{0.9 * float(m[2])}", scenario)
    return re.sub(r"(a_km = )([\d.]+)", lambda m: f"{m[1]}{float(m[2]) + 0.1}", scenario)


def _first_and_later(path: Path, arguments: Sequence[str] = ()) -> list[float]:
    text, seconds = path.read_text(encoding="utf-8"), []
    with tempfile.TemporaryDirectory() as folder:
        for name, scenario in (("first", text), ("later", _with_other_numbers(text))):
            (edited := Path(folder, f"{name}.toml")).write_text(scenario, encoding="utf-8")
            command = "-m", "jaxrel", "run", edited, "--out", Path(folder, name), *arguments
            seconds.append(_seconds(*command, cache=Path(folder, "cache")))
    return seconds


def rows(names: Sequence[str] = ()) -> Iterator[Row]:
    examples = {path.stem: path for path in sorted((_ROOT / "jaxrel" / "examples").glob("*.toml"))}
    for name in names or ("library", *examples, *_MISSIONS):
        if name == "library":
            readme = (_ROOT / "README.md").read_text(encoding="utf-8")
            seconds = _seconds("-c", readme.partition("```python\n")[2].partition("```")[0])
            yield _row("The README's library example, no cache", seconds, _imports(), _OF_LIBRARY)
        elif name in _MISSIONS:
            arguments, aim = _MISSIONS[name]
            first, later = _first_and_later(_CASES / f"{name}.toml", arguments)
            spent = f"{later:.0f} s, and {first:.0f} s at first"
            yield Row(f"`{name}`, later run", spent, f"an aim of {aim} s", aim / later, 1)
        else:
            seconds, imports = _first_and_later(examples[name]), _imports()
            aims = _AIMS.get(name, _OF_OTHERS)
            for run, spent, aim in zip(("first", "later"), seconds, aims, strict=True):
                yield _row(f"`{name}`, {run} run", spent, imports, aim)


if __name__ == "__main__":
    print_setting()
    for row in rows(sys.argv[1:]):
        print(row, flush=True)
