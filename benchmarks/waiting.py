"""Wall time of `jaxrel run`, with an empty compilation cache and then with a full one."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from .timing import Row

_PROBA_3 = Path(__file__).parent.parent / "tests" / "formats" / "cases" / "proba3.toml"
# Each study's arguments, and the seconds aimed at for its first run and for a later one.
_STUDIES = {
    "The README's example": (["--example", "reconfiguration"], 60, 15),
    "A Proba-3 orbit with the Sun, the Moon, radiation and safety, 10,000 samples": (
        [_PROBA_3, "--samples", "10000"],
        None,
        30,
    ),
}


def _wall_seconds(arguments: list[str | Path], cache: Path) -> float:
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "jaxrel", "run", *arguments],
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)},
        capture_output=True,
        text=True,
    )
    # Code 1 is a finished study that broke a limit, as the cheapest plan for Proba-3 does.
    if done.returncode not in (0, 1):
        raise RuntimeError(done.stderr)
    return time.perf_counter() - start


def rows() -> Iterator[Row]:
    for study, (arguments, *aims) in _STUDIES.items():
        with tempfile.TemporaryDirectory() as folder:
            for run, aim in zip(("first", "later"), aims, strict=True):
                out, cache = Path(folder, run), Path(folder, "cache")
                spent = _wall_seconds([*arguments, "--out", out], cache)
                against = (f"an aim of {aim} s", aim / spent, 1) if aim else ("",)
                yield Row(f"{study}, {run} run, wall time", f"{spent:.0f} s", *against)
