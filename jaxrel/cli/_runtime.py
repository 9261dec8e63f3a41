"""The settings that the command makes, and that the library leaves to its caller."""

import atexit
import gc
import os

import platformdirs

from .._cache import replace_unreadable_entries


def configure() -> None:
    """Turn on float64, keep compiled kernels between runs, and collect garbage seldom."""
    # Importing and tracing make millions of long-lived objects, so a collection frees little.
    gc.set_threshold(200_000, 50, 1000)
    atexit.register(gc.freeze)
    import jax

    jax.config.update("jax_enable_x64", True)
    replace_unreadable_entries()
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        try:
            folder = platformdirs.user_cache_path("jaxrel", appauthor=False, ensure_exists=True)
        except OSError:
            return  # A read-only home costs only time.
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
