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
