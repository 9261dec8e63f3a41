"""Find the compiled program of a call in the store, or compile it and put it there.

The store has two kinds of entry. An *executable* is keyed by the StableHLO module that it was
compiled from, so it cannot be stale. A *call* is keyed by jaxrel's source and the structure of the
arguments. It names an executable, and so spares tracing. A call that holds a user's code gets
neither: it is traced in every process, and left to JAX's own cache.
"""

import contextlib
import functools
import io
import pickle
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from . import _keys
from ._options import is_brief_work
from ._store import Store
from ._waiting import announced

_WRITE_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_compiling = threading.RLock()


class Program(NamedTuple):
    run: Callable[..., list]  # from the arrays among the arguments to those among the results
    results: Any  # the rest of the results


class _Pickler(pickle.Pickler):
    def persistent_id(self, obj: Any) -> str | None:
        return "unset" if obj is _keys.UNSET_FIELD else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, pid: Any) -> Any:
        return _keys.UNSET_FIELD


def _pickle(value: Any) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


def _unpickle(entry: bytes) -> Any:
    return _Unpickler(io.BytesIO(entry)).load()


@functools.cache
def _initialise_lapack() -> None:
    """JAX does so only when it lowers a call, and a loaded program would crash without it."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))


def _load(store: Store, key: str, device: Any) -> Callable[..., list] | None:
    if (entry := store.get(key)) is None:
        return None
    if b"lapack_" in entry:
        _initialise_lapack()
    try:
        return serialize_executable.deserialize_and_load(*_unpickle(entry), device.client, [device])
    except Exception:
        return None


@contextlib.contextmanager
def _outside_jax_cache() -> Iterator[None]:
    """An executable that came from JAX's cache serialises without its code, and fails when run.

    Stored programs have module names of their own, so if JAX never writes one it never reads one.
    """
    with _compiling:
        threshold = jax.config.values[_WRITE_THRESHOLD]
        jax.config.update(_WRITE_THRESHOLD, float("inf"))
        try:
            yield
        finally:
            jax.config.update(_WRITE_THRESHOLD, threshold)


def _compile(store: Store, key: str, lowered: Any, module: str) -> Callable[..., list]:
    with _outside_jax_cache(), announced(module, is_brief_work()):
        compiled = lowered.compile()
    # JAX cannot serialise every program, and one that it cannot still runs.
    with contextlib.suppress(Exception):
        store.put(key, _pickle(serialize_executable.serialize(compiled)))
    store.prune()
    return compiled


def _call_key(call: Any, compiler: str) -> str | None:
    try:
        source = _keys.source_key()
        return source and _keys.digest(source, compiler, _keys.describe(call))
    except (_keys.Unnamed, RecursionError, ValueError):
        return None


def _remember_call(store: Store, key: str, executable: str, results: Any) -> None:
    with contextlib.suppress(Exception):
        entry = _pickle((executable, results))
        if _unpickle(entry)[1] == results and _keys.source_is_as_imported():
            store.put(key, entry)


def find_program(
    store: Store, call: Any, options: Any, device: Any, lower: Callable[[], tuple[Any, Any]]
) -> Program | None:
    """`call` holds all that `lower` depends on. `None` for a user's code, or a host callback."""
    compiler = _keys.digest(_keys.compiler_key(), repr((_keys.settings(), options, device)))
    if (key := _call_key(call, compiler)) is None:
        return None
    if entry := store.get(key):
        executable, results = _unpickle(entry)
        if run := _load(store, executable, device):
            return Program(run, results)

    lowered, results = lower()
    module = lowered.as_text()
    if "_callback" in module:
        return None
    # The module does not show which types are weak.
    executable = _keys.digest(compiler, module, repr((lowered.in_avals, lowered.out_info)))
    run = _load(store, executable, device) or _compile(store, executable, lowered, module)
    _remember_call(store, key, executable, results)
    return Program(run, results)
