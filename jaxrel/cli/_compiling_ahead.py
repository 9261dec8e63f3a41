"""While a run plans, let a second process compile its later stages into the cache.

XLA compiles on little more than one core. The run takes nothing from that process but programs
under their usual keys, so its failure or a wrong guess of a shape changes no result. A thread would
not do: tracing holds the interpreter, and a compilation cannot be interrupted.
"""

import contextlib
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from ._runtime import configure

# A run that has compiled less than this many seconds' worth probably has the rest in its cache.
_WORTH_A_PROCESS = 0.3
_LOWEST_PRIORITY, _FIRST_TO_BE_KILLED = 19, "1000"


def _start(scenario: Path, samples: int | None) -> subprocess.Popen | None:
    arguments = [str(scenario)] if samples is None else [str(scenario), str(samples)]
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, *arguments],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
    except OSError:
        return None


@contextlib.contextmanager
def compiling_ahead(scenario: Path, samples: int | None) -> Iterator[None]:
    """Start that process once the cache proves to lack programs, and end it with the block."""
    from .._cache import listening
    from .._device import usable_cores

    helper: list[subprocess.Popen | None] = []
    compiled, starting = 0.0, threading.Lock()

    def on_compilation(seconds: float | None) -> None:
        nonlocal compiled
        with starting:
            compiled += seconds or 0.0
            if compiled >= _WORTH_A_PROCESS and not helper and usable_cores() > 1:
                helper.append(_start(scenario, samples))

    try:
        with listening(on_compilation):
            yield
    finally:
        for process in filter(None, helper):
            process.kill()
            process.communicate()


def _exit_with_the_run() -> None:
    """The pipe closes even if the run is killed."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def _give_way() -> None:
    """To every other process: for the cores, and on Linux also if memory runs out."""
    if hasattr(os, "nice"):
        os.nice(_LOWEST_PRIORITY)
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text(_FIRST_TO_BE_KILLED)


def _main(scenario: str, samples: str | None = None) -> None:
    threading.Thread(target=_exit_with_the_run, daemon=True).start()
    _give_way()
    configure()
    from ..study._internal import rehearse

    rehearse(Path(scenario), None if samples is None else int(samples))


if __name__ == "__main__":
    _main(*sys.argv[1:])
