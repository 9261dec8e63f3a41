"""What `study` offers to jaxrel's other packages, beside its public names."""

from ._check import check_installation
from ._rehearsal import rehearse
from ._schema import as_utc

__all__ = ["as_utc", "check_installation", "rehearse"]
