"""What `relative` offers to jaxrel's other packages, beside its public names."""

from ._coordinates import Coordinates, Equinoctial, Roe
from ._covariance import rtn_covariance
from ._curvilinear import curvilinear_from_rtn, rtn_from_curvilinear
from ._geometric import (
    geometric_from_regular,
    regular_from_geometric,
    regular_from_rtn,
    rtn_from_regular,
)
from ._linear import rtn_from_modified
from ._lroe import lroe_from_classic, lroe_from_rtn, rtn_from_lroe
from ._modified import across_apsides, roe_from_modified
from ._roe import deputy_orbit, mean_orbit, require_regular, roe_between
from ._rtn import offset_from_rtn, rtn_from_offset

__all__ = [
    "Coordinates",
    "Equinoctial",
    "Roe",
    "across_apsides",
    "curvilinear_from_rtn",
    "deputy_orbit",
    "geometric_from_regular",
    "lroe_from_classic",
    "lroe_from_rtn",
    "mean_orbit",
    "offset_from_rtn",
    "regular_from_geometric",
    "regular_from_rtn",
    "require_regular",
    "roe_between",
    "roe_from_modified",
    "rtn_covariance",
    "rtn_from_curvilinear",
    "rtn_from_lroe",
    "rtn_from_modified",
    "rtn_from_offset",
    "rtn_from_regular",
]
