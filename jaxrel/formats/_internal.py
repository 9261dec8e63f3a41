"""What `formats` offers to jaxrel's other packages, beside its public names."""

from ._catalogue import Orbit, first_few, join_catalogues, one_of_each
from ._ephemeris import covariance_warnings
from ._state import coefficient_per_mass
from ._text import numbered_lines, read_text, remedy_for, write_whole
from ._time import instant_of, julian_ut1

__all__ = [
    "Orbit",
    "coefficient_per_mass",
    "covariance_warnings",
    "first_few",
    "instant_of",
    "join_catalogues",
    "julian_ut1",
    "numbered_lines",
    "one_of_each",
    "read_text",
    "remedy_for",
    "write_whole",
]
