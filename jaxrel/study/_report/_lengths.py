"""Lengths in words, with no digit that is below the error of the integration."""

import math
from typing import Any

from ...guidance import Reconfiguration
from ...truth._internal import TOLERANCE
from .._results._summary import Summary

_MOST_FIGURES = 3


def _leading_place(length: float) -> int:
    """The power of ten of its first digit."""
    return math.floor(math.log10(length) + 1e-9)


def _integration_error(chief: Any, duration: Any, mu: Any) -> float:
    """What `truth.propagate` allows a flight by default, in metres, rounded up to one digit."""
    a, e, *_ = chief
    orbits = float(duration * math.sqrt(mu / a**3)) / (2 * math.pi)
    allowed = TOLERANCE * (10 if e >= 0.1 else 1) * max(orbits / 10, 1) ** 2
    unit = 10.0 ** _leading_place(allowed)
    return unit * math.ceil(allowed / unit - 1e-6)


def integration_error_of(summary: Summary) -> float:
    return _integration_error(summary.chief_mean_elements, summary.duration_s, summary.body.mu)


def integration_error_for(problem: Reconfiguration) -> float:
    return _integration_error(problem.chief, problem.duration, problem.body.mu)


def decimals_above(error: float) -> int:
    return max(-_leading_place(error), 0)


def describe_bound(error: float) -> str:
    return f"{1e3 * error:.0f} mm" if error < 0.1 else f"{error:g} m"


def describe_length(length: float, error: float) -> str:
    """Such as "0.68 m", or "under 1 mm" if the integration cannot tell it from nothing."""
    if length < error:
        return f"under {describe_bound(error)}"
    place = max(_leading_place(length) + 1 - _MOST_FIGURES, _leading_place(error))
    return f"{round(length, -place):,.{max(-place, 0)}f} m"
