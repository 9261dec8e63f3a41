"""A differentiable engine for the motion of one spacecraft relative to another.

Packages load on first use, so importing jaxrel imports nothing else and changes no JAX setting.
"""

import importlib
import time
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import (
        control,
        dispersion,
        earth,
        formats,
        guidance,
        maneuvers,
        models,
        navigation,
        orbits,
        plot,
        refine,
        relative,
        safety,
        study,
        truth,
    )
    from ._cache import enable_cache
    from ._core import SolverError, Status

__version__ = "0.3.0.dev0"
# A source file that has changed since then may not be the code that runs.
_IMPORTED_AT_NS = time.time_ns()

__all__ = [
    "SolverError",
    "Status",
    "control",
    "dispersion",
    "earth",
    "enable_cache",
    "formats",
    "guidance",
    "maneuvers",
    "models",
    "navigation",
    "orbits",
    "plot",
    "refine",
    "relative",
    "safety",
    "study",
    "truth",
]


def __getattr__(name: str) -> Any:
    if name in ("SolverError", "Status"):
        return getattr(importlib.import_module("._core", __name__), name)
    if name == "enable_cache":
        return importlib.import_module("._cache", __name__).enable_cache
    if name in __all__:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
