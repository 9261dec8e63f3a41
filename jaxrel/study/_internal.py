"""What `study` offers to jaxrel's other packages, beside its public names."""

from ._check import check_installation
from ._schema import as_utc
from ._verdict import EXIT_CODES
