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

    from .._cache import enable_cache, remove_unreadable

    def show(message: Warning | str, *_: object) -> None:
        if not remove_unreadable(str(message)):
            print_diagnostic("Warning", str(message))

    jax.config.update("jax_enable_x64", True)
    warnings.showwarning = show
    # A full disk costs only time.
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache entry")
    enable_cache()
