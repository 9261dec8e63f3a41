"""How a plan's outcome spreads under errors, and how likely it is to be unsafe."""

from ._conjunction import conjunction_risk
from ._draw import Draw
from ._errors import Errors
from ._linear import LinearCovariance, linear_covariance
from ._loop_covariance import ClosedLoopCovariance, closed_loop_covariance
from ._monte_carlo import monte_carlo, replay
from ._navigation import Navigation
from ._rare import RareRisk, rare_risk
from ._replanning import Replanning
from ._samples import Probability, Samples, probability
from ._sources import sources
from ._station_keeping import StationKeeping
from ._surrogate import Surrogate, surrogate

__all__ = [
    "ClosedLoopCovariance",
    "Draw",
    "Errors",
    "LinearCovariance",
    "Navigation",
    "Probability",
    "RareRisk",
    "Replanning",
    "Samples",
    "StationKeeping",
    "Surrogate",
    "closed_loop_covariance",
    "conjunction_risk",
    "linear_covariance",
    "monte_carlo",
    "probability",
    "rare_risk",
    "replay",
    "sources",
    "surrogate",
]
