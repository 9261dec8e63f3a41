"""Models of relative motion: state transition and control matrices, and Gauss's equations."""

from ._effects import best_burn_effects
from ._gauss import roe_rates
from ._hcw import hcw_stm
from ._roe import roe_control_matrix, roe_stm
from ._yamanaka_ankersen import yamanaka_ankersen_stm

__all__ = [
    "best_burn_effects",
    "hcw_stm",
    "roe_control_matrix",
    "roe_rates",
    "roe_stm",
    "yamanaka_ankersen_stm",
]
