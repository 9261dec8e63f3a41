"""What `refine` offers to jaxrel's other packages, beside its public names."""

from ._vectors import with_unused_slots

__all__ = ["with_unused_slots"]
