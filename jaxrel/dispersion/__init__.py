"""How a plan's outcome spreads under navigation and thruster errors."""

from ._errors import Errors
from ._monte_carlo import Samples, monte_carlo

__all__ = ["Errors", "Samples", "monte_carlo"]
