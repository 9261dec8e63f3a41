"""Models of relative motion: closed forms, transition and control matrices, and equations."""

from ._arcs import constant_thrust, radial_thrust_limit, thrust_arcs, thrust_roots
from ._drag import roe_drag_drift
from ._effects import best_burn_effects
from ._euler import euler_j2, euler_rates
from ._gauss import roe_rates
from ._hcw import hcw_stm
from ._lroe import LroeHistory, lroe_control_matrix, lroe_lagrange_brackets, propagate_lroe
from ._on_off import on_off_response, propagate_geometric
from ._relative_flight import RelativeFlight, integrate_relative
from ._roe import roe_control_matrix, roe_stm
from ._yamanaka_ankersen import yamanaka_ankersen_stm

__all__ = [
    "LroeHistory",
    "RelativeFlight",
    "best_burn_effects",
    "constant_thrust",
    "euler_j2",
    "euler_rates",
    "hcw_stm",
    "integrate_relative",
    "lroe_control_matrix",
    "lroe_lagrange_brackets",
    "on_off_response",
    "propagate_geometric",
    "propagate_lroe",
    "radial_thrust_limit",
    "roe_control_matrix",
    "roe_drag_drift",
    "roe_rates",
    "roe_stm",
    "thrust_arcs",
    "thrust_roots",
    "yamanaka_ankersen_stm",
]
