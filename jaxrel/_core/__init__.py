"""Shared numerics and plumbing. Of these names only `Status` is public, as `jaxrel.Status`."""

from ._checks import (
    as_float64,
    as_numbers,
    as_shape,
    as_vectors,
    broadcastable,
    is_concrete,
    require,
    require_finite,
    require_type,
    require_x64,
)
from ._numerics import broadcasting, rotation, safe_angle, safe_norm, safe_unit, wrap, wrap_positive
from ._status import AbstractOutcome, Status, fail, nan_unless, pick, succeeded, throw_if_failed
from ._types import Field, Flag, Matrix6, Numbers, Scalar, StatusItem, Vector3, Vector6

__all__ = [
    "AbstractOutcome",
    "Field",
    "Flag",
    "Matrix6",
    "Numbers",
    "Scalar",
    "Status",
    "StatusItem",
    "Vector3",
    "Vector6",
    "as_float64",
    "as_numbers",
    "as_shape",
    "as_vectors",
    "broadcastable",
    "broadcasting",
    "fail",
    "is_concrete",
    "nan_unless",
    "pick",
    "require",
    "require_finite",
    "require_type",
    "require_x64",
    "rotation",
    "safe_angle",
    "safe_norm",
    "safe_unit",
    "succeeded",
    "throw_if_failed",
    "wrap",
    "wrap_positive",
]
