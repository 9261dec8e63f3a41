"""Linear models of relative motion: state transition and control matrices."""

from ._hcw import hcw_stm
from ._roe import roe_control_matrix, roe_stm
from ._yamanaka_ankersen import yamanaka_ankersen_stm

__all__ = ["hcw_stm", "roe_control_matrix", "roe_stm", "yamanaka_ankersen_stm"]
