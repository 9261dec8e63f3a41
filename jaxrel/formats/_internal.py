"""What `formats` offers to jaxrel's other packages, beside its public names."""

from ._catalogue import Orbit, first_few, join_catalogues, one_of_each
from ._coast import coast
from ._ephemeris import covariance_warnings
from ._frames import between
from ._orientation import daily_orientation, table_dates, table_days, tai_less_utc
from ._state import ConjunctionHeader, coefficient_per_mass
from ._text import numbered_lines, read_text, remedy_for, write_whole
from ._time import instant_of, julian_tt, julian_ut1
