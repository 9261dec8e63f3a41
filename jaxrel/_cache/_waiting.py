"""Tell a listener how long a compilation is likely to take."""

import contextlib
import time
from collections.abc import Callable, Iterator

# Called with the seconds expected as a compilation starts, and with `None` as it ends.
Listener = Callable[[float | None], None]

# Measured on two cores of an AMD EPYC. This process's own compilations then scale them.
_SECONDS_PER_MEGABYTE = {False: 9.0, True: 4.0}

_listeners: list[Listener] = []
_totals = {"expected": 2.0, "taken": 2.0}


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextlib.contextmanager
def announced(module: str, is_brief: bool) -> Iterator[None]:
    """Around the compilation of this StableHLO text."""
    expected, began = len(module) / 1e6 * _SECONDS_PER_MEGABYTE[is_brief], time.monotonic()
    seconds = expected * _totals["taken"] / _totals["expected"]
    for listener in _listeners:
        listener(seconds)
    try:
        yield
    finally:
        _totals["expected"] += expected
        _totals["taken"] += time.monotonic() - began
        for listener in _listeners:
            listener(None)
