"""From a scenario file to a result folder: plan, refine, fly and disperse."""

from ._folder import Result, load
from ._pipeline import run

__all__ = ["Result", "load", "run"]
