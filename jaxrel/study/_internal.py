"""What `study` offers to jaxrel's other packages, beside its public names."""

from ._check import check_installation
from ._report._verdict import EXIT_CODES
from ._scenario._schema import as_utc
