"""The settings that the command makes, and that the library leaves to its caller."""

import atexit
import gc
import warnings

from ._printing import print_diagnostic


def configure() -> None:
    """Turn on float64, keep compiled kernels between runs, and collect garbage seldom."""
    # Importing and tracing make millions of long-lived objects, so a collection frees little.
    gc.set_threshold(200_000, 50, 1000)
    atexit.register(gc.freeze)
    import jax

    from .._cache import enable_cache

    jax.config.update("jax_enable_x64", True)
    warnings.showwarning = lambda message, *_: print_diagnostic("Warning", str(message))
    enable_cache()
