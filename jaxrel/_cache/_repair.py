"""Repair JAX's own cache, which holds single operations and the user's `jax.jit` functions.

JAX writes an entry in place and never replaces one. So an entry that a kill or a full disk cut
short would be compiled again, with a warning, on every later run.
"""

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def _remove_entries(kernel: str) -> bool:
    """JAX's warning names the kernel but not the entry, so all of that kernel's entries go."""
    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    try:
        entries = list(folder.glob(f"{kernel}-*-cache"))
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)


class _RepairOrShow:
    """Stands in for `warnings.showwarning`."""

    def __init__(self, show: Callable[..., None]) -> None:
        self._show = show

    def __call__(self, message: Warning | str, *details: Any, **options: Any) -> None:
        unreadable = _UNREADABLE.match(str(message))
        if not (unreadable and _remove_entries(unreadable[1])):
            self._show(message, *details, **options)


def replace_unreadable_entries() -> None:
    """From now on, remove an entry that JAX cannot read. JAX then compiles and stores it anew."""
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache entry")
    if not isinstance(warnings.showwarning, _RepairOrShow):
        warnings.showwarning = _RepairOrShow(warnings.showwarning)
