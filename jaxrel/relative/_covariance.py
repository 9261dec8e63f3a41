"""Covariances of inertial states, as covariances of `rtn`."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._core import Numbers
from ._rtn import state_to_rtn

Covariance = Float[np.ndarray, "6 6"]


def rtn_covariance(chief_state: Numbers, covariances: Sequence[Covariance]) -> Covariance:
    """That of a difference of inertial states with independent errors, in the chief's frame.

    Given one craft's covariance alone, it is that craft's own in the same frame.
    """
    chief = np.asarray(chief_state)
    # `rtn` is linear in the difference of the states, so unit differences give its matrix.
    to_rtn = np.asarray(state_to_rtn(chief, chief + np.eye(6))).T
    each = [to_rtn @ covariance @ to_rtn.T for covariance in covariances]
    # Rounding leaves each product slightly unsymmetric.
    return np.sum([(matrix + matrix.T) / 2 for matrix in each], axis=0)
