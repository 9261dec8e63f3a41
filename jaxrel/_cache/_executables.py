"""Compile executables into the store, and load them from it."""

import contextlib
import functools
import io
import pickle
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from .._device import current_device
from . import _enable, _keys
from ._options import is_brief_work
from ._store import Store
from ._waiting import announced

# From the arrays among a call's arguments to those among its results.
Executable = Callable[..., list]

_WRITE_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"
_compiling = threading.RLock()
_loading_ahead: dict[str, Future] = {}
# The key of each that this process has used, in order.
_used: dict[str, None] = {}


class _Loaded(NamedTuple):
    run: Executable
    calls_lapack: bool


class _Pickler(pickle.Pickler):
    def persistent_id(self, obj: Any) -> str | None:
        return "unset" if obj is _keys.UNSET_FIELD else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, pid: Any) -> Any:
        return _keys.UNSET_FIELD


def to_bytes(value: Any) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(value)
    return file.getvalue()


def from_bytes(entry: bytes) -> Any:
    return _Unpickler(io.BytesIO(entry)).load()


@functools.cache
def _initialise_lapack() -> None:
    """JAX does so only when it lowers a call, and a loaded program would crash without it."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))


def _read(store: Store, key: str, device: Any) -> _Loaded | None:
    if (entry := store.get(key)) is None:
        return None
    try:
        code, inputs, outputs = from_bytes(entry)
        run = deserialize_and_load(code, inputs, outputs, device.client, [device])
    except Exception:
        return None
    return _Loaded(run, b"lapack_" in entry)


def load(store: Store, key: str, device: Any) -> Executable | None:
    _used[key], ahead = None, _loading_ahead.pop(key, None)
    found = ahead.result() if ahead and not ahead.cancel() else _read(store, key, device)
    if found and found.calls_lapack:
        _initialise_lapack()
    return found and found.run


@contextlib.contextmanager
def loading_ahead() -> Iterator[None]:
    """Load on another core what the last such block used, while this one imports and plans.

    A wrong guess costs only that core's time, since an executable is still asked for by its key.
    """
    if (store := _enable.store) is None:
        yield
        return
    latest, pool = _keys.digest("latest", _keys.compiler_key()), ThreadPoolExecutor(1)
    for key in (store.get(latest) or b"").decode().split():
        _loading_ahead[key] = pool.submit(_read, store, key, current_device())
    try:
        yield
    finally:
        pool.shutdown(cancel_futures=True)
        _loading_ahead.clear()
        if _used:
            store.put(latest, " ".join(_used).encode())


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


def compile_and_store(store: Store, key: str, lowered: Any, module: str) -> Executable:
    with announced(module, is_brief_work()), _outside_jax_cache():
        compiled = lowered.compile()
    # JAX cannot serialise every program, and one that it cannot still runs.
    with contextlib.suppress(Exception):
        store.put(key, to_bytes(serialize(compiled)))
    store.prune()
    return compiled
