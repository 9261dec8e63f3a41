"""Two orbits: the deputy as seen from the chief.

`rtn` is radial, along-track and normal position, then velocity as seen in the rotating frame.
`roe` is `[δa, δλ, δex, δey, δix, δiy]`, Chernick and D'Amico's Eq 4 times the chief's a, in metres.
`geometric` is Lovell's `[a_e, x_d, y_d, beta, z_max, gamma]`, about a circular chief.
`lroe` is Bennett and Schaub's `[A1, A2, x_off, y_off, B1, B2]`, in metres, also for a circular one.
"""

from ._curvilinear import curvilinear_to_rtn, rtn_to_curvilinear
from ._geometric import geometric_to_rtn, rtn_to_geometric
from ._linear import roe_to_rtn, rtn_to_roe
from ._lroe import (
    classic_to_lroe,
    geometric_to_lroe,
    lroe_to_classic,
    lroe_to_geometric,
    lroe_to_roe,
    lroe_to_rtn,
    roe_to_lroe,
    rtn_to_lroe,
    shift_lroe_epoch,
)
from ._modified import modified_to_roe, roe_to_modified
from ._projected_circle import projected_circle, projected_circle_differences
from ._roe import elements_to_roe, roe_to_elements, roe_to_state, state_to_roe
from ._rtn import rtn_to_state, state_to_rtn

__all__ = [
    "classic_to_lroe",
    "curvilinear_to_rtn",
    "elements_to_roe",
    "geometric_to_lroe",
    "geometric_to_rtn",
    "lroe_to_classic",
    "lroe_to_geometric",
    "lroe_to_roe",
    "lroe_to_rtn",
    "modified_to_roe",
    "projected_circle",
    "projected_circle_differences",
    "roe_to_elements",
    "roe_to_lroe",
    "roe_to_modified",
    "roe_to_rtn",
    "roe_to_state",
    "rtn_to_curvilinear",
    "rtn_to_geometric",
    "rtn_to_lroe",
    "rtn_to_roe",
    "rtn_to_state",
    "shift_lroe_epoch",
    "state_to_roe",
    "state_to_rtn",
]
