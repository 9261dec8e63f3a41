"""How a plan's outcome spreads under errors, and how likely it is to be unsafe."""

from ._covariance._linear import LinearCovariance, linear_covariance
from ._covariance._loop_covariance import ClosedLoopCovariance, closed_loop_covariance
from ._covariance._surrogate import Surrogate, surrogate
from ._loops._replanning import Replanning
from ._loops._station_keeping import StationKeeping
from ._rare._conjunction import conjunction_risk
from ._rare._rare import RareRisk, rare_risk
from ._sampling._draw import Draw
from ._sampling._errors import Errors
from ._sampling._monte_carlo import monte_carlo, replay
from ._sampling._navigation import Navigation
from ._sampling._samples import Probability, Samples, probability
from ._sampling._sources import sources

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
