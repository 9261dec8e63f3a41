"""Repair JAX's own cache, which holds single operations and the user's `jax.jit` functions.

JAX writes an entry in place and never replaces one. So an entry that a kill or a full disk cut
short would be compiled again, with a warning, on every later run. That warning is its only sign, so
the command, which owns its process and so its warnings, passes it here.
"""

import re
from pathlib import Path

import jax

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def remove_unreadable(warning: str) -> bool:
    """Whether this is JAX's warning of an entry that it cannot read, and the entry is now gone.

    The warning names the kernel but not the entry, so all of that kernel's entries go.
    """
    if not (kernel := _UNREADABLE.match(warning)):
        return False
    folder = Path(jax.config.values["jax_compilation_cache_dir"])
    try:
        entries = list(folder.glob(f"{kernel[1]}-*-cache"))
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)
