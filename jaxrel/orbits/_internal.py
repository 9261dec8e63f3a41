"""What `orbits` offers to jaxrel's other packages, beside its public names."""

from ._anomalies import (
    eccentric_from_mean,
    eccentric_from_true,
    mean_from_eccentric,
    true_from_eccentric,
    true_from_mean,
)
from ._classical import (
    Nodal,
    elements_from_nodal,
    nodal_from_elements,
    nodal_from_state,
    node_axes,
    state_from_nodal,
)
from ._coast import Coast
from ._equinoctial import (
    equinoctial_from_elements,
    equinoctial_from_state,
    sense_of,
    state_from_equinoctial,
    tilt_tangent,
)
from ._euler import Euler, Quaternion, as_euler, axes_of, euler_from_state, quaternion_product
from ._frame import Vectors, dot, from_axes, onto_axes, rtn_axes, state_from_axes, state_onto_axes
from ._kepler import eccentric_longitude, equation_of_centre, planar_state
from ._secular import SecularRates, keplerian_rate, propagate_secular, secular_rates
from ._short_period import mean_from_osculating, osculating_from_mean
from ._validate import (
    as_elements,
    as_orbit_size,
    as_planar_state,
    as_state,
    as_states,
    conic,
    has_a_plane,
    is_state,
    require_ellipse,
)

__all__ = [
    "Coast",
    "Euler",
    "Nodal",
    "Quaternion",
    "SecularRates",
    "Vectors",
    "as_elements",
    "as_euler",
    "as_orbit_size",
    "as_planar_state",
    "as_state",
    "as_states",
    "axes_of",
    "conic",
    "dot",
    "eccentric_from_mean",
    "eccentric_from_true",
    "eccentric_longitude",
    "elements_from_nodal",
    "equation_of_centre",
    "equinoctial_from_elements",
    "equinoctial_from_state",
    "euler_from_state",
    "from_axes",
    "has_a_plane",
    "is_state",
    "keplerian_rate",
    "mean_from_eccentric",
    "mean_from_osculating",
    "nodal_from_elements",
    "nodal_from_state",
    "node_axes",
    "onto_axes",
    "osculating_from_mean",
    "planar_state",
    "propagate_secular",
    "quaternion_product",
    "require_ellipse",
    "rtn_axes",
    "secular_rates",
    "sense_of",
    "state_from_axes",
    "state_from_equinoctial",
    "state_from_nodal",
    "state_onto_axes",
    "tilt_tangent",
    "true_from_eccentric",
    "true_from_mean",
]
