"""What `navigation` offers to jaxrel's other packages, beside its public names."""

from ._filter import Assumptions, FilterWarning, Knowledge, Layout
from ._kalman import linearise_sensor, read_sensor, sensor_can_see
from ._motion import Leg, effects_over, error_columns, noise_columns
from ._navigator import Sensing, longest_leg, navigator_for, report_of, standard_normals
