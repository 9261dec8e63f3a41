"""Open the cache."""

import atexit
import contextlib
import os
import warnings
from pathlib import Path

import jax
import platformdirs

from ._store import Store

MAX_BYTES = 2**30

store: Store | None = None


def _make_private(folder: Path, may_restrict: bool) -> None:
    """Whoever can write an entry can run code in this process."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if os.name == "nt":
        return
    status = folder.stat()
    if status.st_uid != os.getuid():
        raise PermissionError(0, "it belongs to another user")
    if status.st_mode & 0o077 and may_restrict:
        folder.chmod(0o700)
    elif status.st_mode & 0o022:
        raise PermissionError(0, "other users can write to it")


def enable_cache(
    folder: str | os.PathLike[str] | None = None, *, max_bytes: int = MAX_BYTES
) -> Path | None:
    """Keep compiled programs between runs, as the `jaxrel` command does.

    A later process then neither traces nor compiles what an earlier one has run. A program is
    reused only with the same jaxrel source, libraries, processor, settings and shapes. A call that
    holds your own force, law or sensor is traced again, and compiled if that code has changed.
    This also turns on JAX's persistent cache, for your own `jax.jit` functions, unless you have.

    Args:
        folder: Where to keep them. By default the folder of JAX's cache if one is set, and
            otherwise `jaxrel` in your cache folder. No other user may be able to write to it.
        max_bytes: Beyond this size, the programs that were used longest ago are removed.

    Returns:
        The folder. If it cannot be used, there is a warning and this is `None`. It is also `None`
        if `jax_enable_compilation_cache` is off.
    """
    global store
    if isinstance(max_bytes, bool) or not isinstance(max_bytes, int) or max_bytes < 1:
        raise ValueError(f"`max_bytes` must be a positive integer, not {max_bytes!r}.")
    of_jax = jax.config.values["jax_compilation_cache_dir"] or None
    is_ours = of_jax is None or bool(store and store.shared_with == Path(of_jax))
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    default = platformdirs.user_cache_path("jaxrel", appauthor=False)
    # JAX's cache may be a bucket in the cloud.
    root = Path(folder or (of_jax if of_jax and "://" not in of_jax else default)).absolute()
    try:
        if is_ours:
            _make_private(root, root == default)
        _make_private(root / "programs", False)
    except OSError as error:
        warnings.warn(
            f"Compiled programs cannot be kept in {root} ({error.strerror}), so every run compiles "
            "them again. Choose a folder of your own with JAX_COMPILATION_CACHE_DIR.",
            stacklevel=2,
        )
        return None
    if of_jax is None:
        jax.config.update("jax_compilation_cache_dir", of_jax := str(root))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    store = Store(root / "programs", max_bytes, Path(of_jax) if is_ours else None)
    return root


@atexit.register
def _prune() -> None:
    """JAX adds entries of its own, and removes none."""
    with contextlib.suppress(OSError):
        if store:
            store.prune()
