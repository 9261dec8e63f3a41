"""Digests of all that a compiled program depends on. A stale program would be a wrong answer."""

import dataclasses
import enum
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
import types
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib.version
import numpy as np

from .. import _IMPORTED_AT_NS

_PACKAGE = Path(__file__).parent.parent
# Code from these is known by its name and its version. Any other is known only by tracing it.
_LIBRARIES = "diffrax", "equinox", "jax", "jaxlib", "numpy", "optax"
_NAMED = {"builtins", "jaxrel", *_LIBRARIES}
_DISTRIBUTIONS = *_LIBRARIES, "astropy-iers-data", "lineax", "optimistix", "pyerfa", "scipy"
_VARIABLES = "XLA_FLAGS", "EQX_"
_PROCESSOR_FIELDS = {"vendor_id", "model name", "flags", "CPU part", "Features"}


class _Empty(eqx.Module):
    pass


# Equinox puts this one object in the structure of every module, and compares it by identity.
UNSET_FIELD: Any = jax.tree.structure(_Empty()).node_data()[1][0]  # pyright: ignore


class Unnamed(Exception):
    """The value holds a user's code, which may have changed though its name has not."""


def digest(*parts: str | bytes) -> str:
    whole = hashlib.sha256()
    for part in parts:
        whole.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return whole.hexdigest()


def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        # The instruction set is unknown here, so other machines must not share the programs.
        return platform.node() + platform.processor()
    return repr(sorted({x for x in lines if x.partition(":")[0].strip() in _PROCESSOR_FIELDS}))


def _installed(name: str) -> str:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return ""


@functools.cache
def compiler_key() -> str:
    """What turns one StableHLO module into machine code, apart from JAX's settings."""
    variables = sorted(item for item in os.environ.items() if item[0].startswith(_VARIABLES))
    versions = sys.version, jax.__version__, jaxlib.version.__version__
    machine = platform.machine(), _processor(), os.cpu_count(), jax.device_count()
    return digest(repr((versions, machine, variables)))


def settings() -> tuple:
    """JAX's settings in this thread, less those of its cache and its logs."""
    values = jax.config.values.items()
    return tuple(item for item in values if "cache" not in item[0] and "_log" not in item[0])


def _source_files() -> list[Path]:
    files = (
        Path(folder, name)
        for folder, _, names in os.walk(_PACKAGE)
        if Path(folder).name not in ("__pycache__", "examples")
        for name in names
    )
    return sorted(files)


def source_is_as_imported() -> bool:
    """After an edit or an upgrade, this process may run code that is no longer in the files."""
    try:
        files = [path.stat() for path in _source_files()]
    except OSError:
        return False
    return all(max(each.st_mtime_ns, each.st_ctime_ns) < _IMPORTED_AT_NS for each in files)


@functools.cache
def source_key() -> str | None:
    """What turns a call into a StableHLO module, or `None` if that cannot be known."""
    try:
        files = [
            digest(str(path.relative_to(_PACKAGE)), path.read_bytes()) for path in _source_files()
        ]
    except OSError:
        return None
    if not (files and source_is_as_imported()):
        return None
    # A library that was upgraded under this process has one version on disk and another loaded.
    loaded = [importlib.import_module(name).__version__ for name in _LIBRARIES]
    return digest(*files, *loaded, *map(_installed, _DISTRIBUTIONS))


def _require_named(module: str) -> None:
    if module.partition(".")[0] not in _NAMED:
        raise Unnamed(module)


def _describe_class(kind: type) -> str:
    _require_named(kind.__module__)
    if kind in (types.FunctionType, types.MethodType, types.NoneType):
        return str(kind)
    # A class that is made in a function may differ from call to call.
    if getattr(sys.modules[kind.__module__], kind.__qualname__, None) is not kind:
        raise Unnamed(kind.__qualname__)
    return f"{kind.__module__}.{kind.__qualname__}"


def _describe_function(function: types.FunctionType) -> str:
    # `functools.wraps` can give any function another's `__module__`, but not its globals.
    module, code = function.__globals__.get("__name__", ""), function.__code__
    _require_named(module)
    held = [cell.cell_contents for cell in function.__closure__ or ()]
    place = code.co_qualname, code.co_firstlineno, list(code.co_positions())[:8]
    return describe((module, place, held, function.__defaults__, function.__kwdefaults__))


def describe(value: Any) -> str:
    """Text that is the same in another process only for a value that traces the same."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, bytes) or isinstance(value, np.dtype):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.hasobject:
            raise Unnamed("an array of objects")
        return f"{kind.__name__}({value.dtype}, {value.shape}, {digest(value.tobytes())})"
    if isinstance(value, type):
        return _describe_class(value)
    if isinstance(value, types.FunctionType):
        return _describe_function(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        node = value.node_data()
        return "*" if node is None else describe((*node, *value.children()))
    if kind is jax.custom_jvp:
        return "custom_jvp" + describe((value.fun, value.jvp, value.nondiff_argnums))
    if kind is functools.partial:
        return "partial" + describe((value.func, value.args, value.keywords))
    if isinstance(value, tuple | list):
        return f"{_describe_class(kind)}({', '.join(map(describe, value))})"
    if kind is dict:
        return "dict" + describe(list(value.items()))
    if isinstance(value, enum.Enum):
        return f"{_describe_class(kind)}.{value.name}"
    if isinstance(value, types.MethodType):
        return "method" + describe((value.__func__, value.__self__))
    if value is UNSET_FIELD:
        return "unset"
    if dataclasses.is_dataclass(value):
        return _describe_class(kind) + describe(sorted(vars(value).items()))
    raise Unnamed(kind.__qualname__)
