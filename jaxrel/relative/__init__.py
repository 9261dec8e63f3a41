"""Two orbits: the deputy as seen from the chief.

`rtn` is radial, along-track and normal position, then velocity as seen in the turning frame.
`roe` is `[δa, δλ, δex, δey, δix, δiy]`, Chernick and D'Amico's Eq 4 times the chief's a, in metres.
`geometric` is Lovell's `[a_e, x_d, y_d, beta, z_max, gamma]`, about a circular chief.
"""

from ._curvilinear import curvilinear_to_rtn, rtn_to_curvilinear
from ._geometric import geometric_to_rtn, rtn_to_geometric
from ._linear import roe_to_rtn, rtn_to_roe
from ._modified import modified_to_roe, roe_to_modified
from ._roe import elements_to_roe, roe_to_elements, roe_to_state, state_to_roe
from ._rtn import rtn_to_state, state_to_rtn

__all__ = [
    "curvilinear_to_rtn",
    "elements_to_roe",
    "geometric_to_rtn",
    "modified_to_roe",
    "roe_to_elements",
    "roe_to_modified",
    "roe_to_rtn",
    "roe_to_state",
    "rtn_to_curvilinear",
    "rtn_to_geometric",
    "rtn_to_roe",
    "rtn_to_state",
    "state_to_roe",
    "state_to_rtn",
]
