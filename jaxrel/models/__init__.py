"""Models of relative motion: closed forms, transition and control matrices, and equations."""

from ._arcs import constant_thrust, radial_thrust_limit, thrust_arcs, thrust_roots
from ._effects import best_burn_effects
from ._gauss import roe_rates
from ._hcw import hcw_stm
from ._on_off import on_off_response, propagate_geometric
from ._relative_flight import RelativeFlight, integrate_relative
from ._roe import roe_control_matrix, roe_stm
from ._yamanaka_ankersen import yamanaka_ankersen_stm

__all__ = [
    "RelativeFlight",
    "best_burn_effects",
    "constant_thrust",
    "hcw_stm",
    "integrate_relative",
    "on_off_response",
    "propagate_geometric",
    "radial_thrust_limit",
    "roe_control_matrix",
    "roe_rates",
    "roe_stm",
    "thrust_arcs",
    "thrust_roots",
    "yamanaka_ankersen_stm",
]
