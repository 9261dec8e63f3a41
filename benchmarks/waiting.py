"""Wall time of the README's example, with an empty compilation cache and then with a full one."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from .timing import Row


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
        for run, allowed in (("first", 60), ("later", 15)):
            command = [sys.executable, "-m", "jaxrel", "run", "--example", "reconfiguration"]
            start = time.perf_counter()
            subprocess.run(
                [*command, "--out", Path(folder, run)],
                env=environment,
                capture_output=True,
                check=True,
            )
            spent = time.perf_counter() - start
            work = f"The README's example, {run} run, wall time"
            yield Row(work, f"{spent:.0f} s", f"an aim of {allowed} s", allowed / spent, 1)
