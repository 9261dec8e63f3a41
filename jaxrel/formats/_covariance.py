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
