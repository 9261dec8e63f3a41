"""From a scenario file to a result folder: plan, refine, fly and disperse."""

from ._conjunction import conjunction, conjunctions
from ._inspect import inspect
from ._results._result import Result, load
from ._run._run import run

__all__ = [
    "Result",
    "conjunction",
    "conjunctions",
    "inspect",
    "load",
    "run",
]
