"""What `models` offers to jaxrel's other packages, beside its public names."""

from ._arcs import propagate_arcs
from ._drag import drag_effect
from ._effects import largest_effects
from ._euler import j2_acceleration, radial_and_angular_rates
from ._lroe import lroe_control
from ._modified import along_track_on_e, burn_effect, drift_matrix, transition_matrix
