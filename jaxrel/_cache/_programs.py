"""Find the compiled program of a call in the store, or compile it and put it there.

The store has two kinds of entry. An *executable* is keyed by the StableHLO module and constants
that it was compiled from, so it cannot be stale. A *call* is keyed by jaxrel's source and the
structure of the arguments. It names an executable, and so spares tracing. A call that holds a
user's code gets neither: it is traced in every process, and left to JAX's own cache.
"""

import contextlib
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from . import _keys
from ._executables import Executable, compile_and_store, from_bytes, load, to_bytes
from ._store import Store


class Program(NamedTuple):
    run: Executable
    results: Any  # all but their arrays


def _call_key(call: Any, compiler: str) -> str | None:
    try:
        source = _keys.source_key()
        return source and _keys.digest(source, compiler, _keys.describe(call))
    except (_keys.Unnamed, RecursionError, ValueError):
        return None


def _remember_call(store: Store, key: str, executable: str, results: Any) -> None:
    with contextlib.suppress(Exception):
        entry = to_bytes((executable, results))
        if from_bytes(entry)[1] == results and _keys.source_is_as_imported():
            store.put(key, entry)


def _constants_outside(lowered: Any) -> list[str] | None:
    """Newer JAX passes closed-over arrays to the module as arguments, and stores them with it.

    Their values must then be in the key. `None` if the module has an argument that is unexplained.
    """
    constants = [np.asarray(each) for each in getattr(lowered._lowering, "const_args", ())]
    main = next(iter(lowered.compiler_ir().body.operations))
    if len(main.arguments) != len(jax.tree.leaves(lowered.args_info)) + len(constants):
        return None
    return [hashlib.sha256(each.tobytes()).hexdigest() for each in constants]


def find_program(
    store: Store, call: Any, options: Any, device: Any, lower: Callable[[], tuple[Any, Any]]
) -> Program | None:
    """`call` holds all that `lower` depends on. `None` for a user's code, or a host callback."""
    compiler = _keys.digest(_keys.compiler_key(), repr((_keys.settings(), options, device)))
    if (key := _call_key(call, compiler)) is None:
        return None
    if entry := store.get(key):
        executable, results = from_bytes(entry)
        if run := load(store, executable, device):
            return Program(run, results)

    lowered, results = lower()
    module = lowered.as_text()
    if "_callback" in module or (constants := _constants_outside(lowered)) is None:
        return None
    # The module does not show which types are weak.
    types = repr((lowered.args_info, lowered.out_info))
    executable = _keys.digest(compiler, module, types, *constants)
    run = load(store, executable, device) or compile_and_store(store, executable, lowered, module)
    _remember_call(store, key, executable, results)
    return Program(run, results)
