"""Covariances of a state, from the axes that a file gives them in."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._fields import Fields
from ._frames import between

AXES = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
# These names leave open whether a velocity is that seen from axes which turn.
_OPEN_FRAMES = ("RTN", "RSW", "RIC", "QSW", "TNW")
_LOCAL_FRAMES = (*_OPEN_FRAMES, "RSW_INERTIAL", "RSW_ROTATING", "TNW_INERTIAL")
_LOWER = np.tril_indices(6)
# Of the correlation matrix. An eigenvalue above the first is rounding, and one below the second is
# more than an estimator's error.
_ROUNDING, _BEYOND_REPAIR = -1e-9, -0.05
# Each key of the lower triangle, in order, with its unit.
COVARIANCE_KEYS = {
    f"C{AXES[i]}_{AXES[j]}": "km**2" + ("", "/s", "/s**2")[i // 3 + j // 3]
    for i, j in zip(*_LOWER, strict=True)
}


def symmetric_matrix(triangle: list[float]) -> Float[np.ndarray, "6 6"]:
    """The matrix with this lower triangle, given by rows."""
    matrix = np.zeros((6, 6))
    matrix[_LOWER] = matrix.T[_LOWER] = triangle
    return matrix


def _symmetric_power(matrix: np.ndarray, power: float) -> np.ndarray:
    """Of a correlation matrix, with its negative and vanishing eigenvalues taken as zero."""
    values, vectors = np.linalg.eigh(matrix)
    is_kept = values > 1e-15
    return (vectors[:, is_kept] * values[None, is_kept] ** power) @ vectors[:, is_kept].T


def repaired(matrix: np.ndarray) -> np.ndarray | None:
    """With negative eigenvalues raised to zero, or `None` if it is too far from positive.

    A sound block for the position is kept as it is, since its thinnest axis sets a probability.
    """
    if (np.diag(matrix) < 0).any():
        return None
    sigmas = np.where(np.diag(matrix) > 0, np.sqrt(np.diag(matrix)), 1.0)
    correlations = matrix / np.outer(sigmas, sigmas)
    if (least := np.linalg.eigvalsh(correlations)[0]) > _ROUNDING:
        return matrix
    if least < _BEYOND_REPAIR:
        return None
    positive, back = _symmetric_power(correlations, 1.0), np.eye(len(matrix))
    # A change of the position's variables restores its block, and keeps the whole positive.
    wanted, found = correlations[:3, :3], positive[:3, :3]
    back[:3, :3] = _symmetric_power(wanted, 0.5) @ _symmetric_power(found, -0.5)
    return back @ positive @ back.T * np.outer(sigmas, sigmas)


def _local_axes(state: np.ndarray, frame: str) -> np.ndarray:
    first, normal = state[3:] if "TNW" in frame else state[:3], np.cross(state[:3], state[3:])
    axes = np.column_stack([first, np.cross(normal, first), normal])
    axes /= np.maximum(np.linalg.norm(axes, axis=0), 1e-300)
    matrix = np.kron(np.eye(2), axes)
    if frame == "RSW_ROTATING":
        matrix[3:, :3] = np.cross(normal / (first @ first), axes, axis=0)
    return matrix


class Covariance(NamedTuple):
    """As a file has it: the lower triangle by rows, in km and km/s."""

    instant: int
    triangle: list[float]
    frame: str
    frozen: int | None = None

    def in_teme(self, state: Float[np.ndarray, "6"]) -> Float[np.ndarray, "6 6"]:
        """In m and m/s, in TEME of its instant, given the state then."""
        matrix = symmetric_matrix(self.triangle)
        if self.frame in _LOCAL_FRAMES:
            turn = _local_axes(state, self.frame)
        else:
            then = self.instant if self.frozen is None else self.frozen
            turn = between(self.frame, then, "TEME", self.instant)
        return 1e6 * turn @ matrix @ turn.T

    def warnings(self, name: str) -> list[str]:
        return [
            f"The covariance of {name!r} is in {self.frame}, and its velocities are taken as "
            "inertial. If they are as seen from turning axes, write RSW_ROTATING."
        ] * (self.frame in _OPEN_FRAMES)


def covariance_frame(fields: Fields, frame: str, frozen: int | None) -> tuple[str, int | None]:
    """And the instant at which it is frozen. By default both are the state's, as given."""
    if not (own := fields.text("COV_REF_FRAME", "").upper()):
        return frame, frozen
    own = own if own in _LOCAL_FRAMES else fields.frame("COV_REF_FRAME")
    return own, frozen if own == frame else None
