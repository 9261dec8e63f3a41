"""Covariances of inertial states, as covariances of `rtn`."""

import numpy as np
from jaxtyping import Float

from .._core import Numbers
from ._rtn import state_to_rtn

Covariance = Float[np.ndarray, "6 6"]


def rtn_covariance(pair: Numbers, covariance: Covariance, *, of_chief: bool = False) -> Covariance:
    """What an error in the deputy's inertial state, or in the chief's, makes of their `rtn`.

    The chief's also turns the frame, which matters once a long error is carried over many orbits.
    """
    (chief, deputy), steps = np.asarray(pair), np.diag(np.repeat([1.0, 1e-3], 3))
    moved = np.vstack([steps, -steps])
    rtn = state_to_rtn(chief[None] + moved * of_chief, deputy[None] + moved * (not of_chief))
    to_rtn = np.subtract(*np.split(np.asarray(rtn), 2)).T / (2 * np.diag(steps))[None]
    found = to_rtn @ covariance @ to_rtn.T
    # Rounding leaves the product slightly unsymmetric.
    return (found + found.T) / 2
