"""Peak memory and time of `jaxrel run` as the samples grow, statistics included. Needs POSIX."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jaxrel

from .timing import print_setting

EXAMPLE = Path(jaxrel.__file__).parent / "examples" / "reconfiguration.toml"


def measure(samples: int) -> tuple[float, float]:
    """Wall seconds and peak megabytes of one run in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "jaxrel", "run", EXAMPLE, "--out", folder]
        quiet, start = (
            {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL},
            time.monotonic(),
        )
        with subprocess.Popen([*command, "--samples", str(samples)], **quiet) as child:
            _, status, usage = os.wait4(child.pid, 0)
        if status:
            raise RuntimeError(f"{command} failed")
        unit = 1 if sys.platform == "darwin" else 1024
        return time.monotonic() - start, usage.ru_maxrss * unit / 1e6


if __name__ == "__main__":
    print_setting()
    # The first run fills the compilation cache, and the second is what any run costs.
    measure(1000)
    fixed, _ = measure(1000)
    print(f"Starting and planning take {fixed:.1f} s.")
    for samples in (100_000, 300_000, 1_000_000, 3_000_000):
        seconds, megabytes = measure(samples)
        each = 1e6 * (seconds - fixed) / samples
        print(f"{samples:9,}: {megabytes:5.0f} MB, {seconds:6.1f} s, then {each:.0f} µs a sample")
