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
from ._rtn import offset_from_rtn, rtn_from_offset, rtn_of_components
