"""From a scenario file to a result folder: plan, refine, fly and disperse."""

from ._result import Result, load
from ._run import run

__all__ = ["Result", "load", "run"]
