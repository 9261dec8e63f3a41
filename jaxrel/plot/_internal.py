"""What `plot` offers to jaxrel's other packages, beside its public names."""

from ._clouds import MOST_POINTS
