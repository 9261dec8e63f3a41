"""A coast under point mass and J2, in NumPy, so that reading a file compiles nothing."""

import math

import numpy as np
import scipy
from jaxtyping import Float

from ..orbits import EARTH

_MU, _RADIUS, _J2 = float(EARTH.mu), float(EARTH.radius), float(EARTH.j2)


def _distance(x: float, y: float, z: float) -> float:
    # A damaged record may fall through the Earth's centre, where an integrator would stall.
    return max(math.hypot(x, y, z), _RADIUS / 2)


def circular_period(position: Float[np.ndarray, "3"]) -> float:
    return 2 * math.pi * math.sqrt(_distance(*position.tolist()) ** 3 / _MU)


def _rate(_: float, state: np.ndarray) -> list[float]:
    """Vallado, Fundamentals of Astrodynamics and Applications, section 8.7."""
    x, y, z, *velocity = state.tolist()
    r = _distance(x, y, z)
    pull, oblate = -_MU / r**3, 1.5 * _J2 * (_RADIUS / r) ** 2
    level = pull * (1 + oblate * (1 - 5 * (z / r) ** 2))
    return [*velocity, level * x, level * y, (level + 2 * pull * oblate) * z]


def coast(
    state: Float[np.ndarray, "6"], times: Float[np.ndarray, " T"]
) -> Float[np.ndarray, "T 6"]:
    """The states at these seconds after it or before, with z along the pole. NaN if it fails."""
    states = np.tile(state, (len(times), 1))
    for side in (times > 0, times < 0):
        if side.any():
            end = times[side][np.argmax(np.abs(times[side]))]
            flight = scipy.integrate.solve_ivp(
                _rate, (0, end), state, "DOP853", dense_output=True, rtol=1e-13, atol=1e-9
            )
            states[side] = flight.sol(times[side]).T if flight.success else np.nan
    return states


def transition_matrix(
    state: Float[np.ndarray, "6"], seconds: float
) -> tuple[Float[np.ndarray, "6"], Float[np.ndarray, "6 6"]]:
    """The state after a coast, and its Jacobian by central differences."""
    if not seconds:
        return state, np.eye(6)
    steps, time = np.repeat([100.0, 0.1], 3), np.array([seconds])
    changes = [coast(state + d, time)[0] - coast(state - d, time)[0] for d in np.diag(steps)]
    return coast(state, time)[0], np.column_stack(changes) / (2 * steps)
