"""Two orbits: the deputy as seen from the chief.

`rtn` is radial, along-track and normal position, then velocity as seen in the turning frame.
`roe` is `[δa, δλ, δex, δey, δix, δiy]`, Chernick and D'Amico's Eq 4 times the chief's a, in metres.
"""

from ._linear import roe_to_rtn, rtn_to_roe
from ._modified import modified_to_roe, roe_to_modified
from ._roe import elements_to_roe, roe_to_elements, roe_to_state, state_to_roe
from ._rtn import rtn_to_state, state_to_rtn

__all__ = [
    "elements_to_roe",
    "modified_to_roe",
    "roe_to_elements",
    "roe_to_modified",
    "roe_to_rtn",
    "roe_to_state",
    "rtn_to_roe",
    "rtn_to_state",
    "state_to_roe",
    "state_to_rtn",
]
