"""The least thrusting, at one level along track, that meets δa, δλ and δe: a linear programme."""

import jax
import numpy as np
import scipy.optimize
from jaxtyping import Array, Float

from .. import guidance, maneuvers, orbits
from ..guidance._linear import linearised

_CELLS_PER_ORBIT = 24
# Left free at each end, in orbits, so that refinement can move every switch either way.
_MARGIN = 0.25
# Many plans often tie. Making mid-flight dearer by this share picks one with few, long firings.
_DEARER = 0.3


@jax.jit
def _in_plane(
    problem: guidance.Reconfiguration, times: Float[Array, " cells"]
) -> tuple[Float[Array, "4 cells"], Float[Array, "4"]]:
    """What 1 m/s along track does at each time, and what must be done. Rows are scaled alike."""
    linear = linearised(problem)
    rows = (linear.row_scale[:, None] * linear.to_coordinates)[:4]
    return rows @ linear.effects(times)[:, :, 1].T, rows @ linear.change


def on_off(problem: guidance.Reconfiguration, level: float) -> maneuvers.Burns | None:
    """Firings of `level` m/s², forwards or backwards, or `None` if the time is too short."""
    duration, period = float(problem.duration), float(orbits.period(problem.chief[0], problem.body))
    margin = min(_MARGIN * period, duration / 10)
    count = _CELLS_PER_ORBIT * int(np.ceil(duration / period))
    width = (duration - 2 * margin) / count
    middles = margin + width * (np.arange(count) + 0.5)
    effects, change = map(np.asarray, _in_plane(problem, jax.device_put(middles)))
    found = scipy.optimize.linprog(
        np.tile(1 + _DEARER * (1 - np.linspace(-1, 1, count) ** 2), 2),
        A_eq=np.hstack([effects, -effects]),
        b_eq=change / (level * width),
        bounds=(0, 1),
    )
    if not found.success:
        return None

    # All but four cells are fully on or off, and each run of one sign becomes one firing.
    throttles = (found.x[:count] - found.x[count:]).round(9)
    firings = []
    for cells in np.split(np.arange(count), np.flatnonzero(np.diff(np.sign(throttles))) + 1):
        if length := width * abs(throttles[cells].sum()):
            start = np.average(middles[cells], weights=throttles[cells]) - length / 2
            firings.append((start, length, np.sign(throttles[cells[0]])))
    # Refinement needs four switches for four conditions, and can lengthen an empty firing.
    idle = [(0.0, 0.0, 1.0), (duration, 0.0, -1.0)]
    starts, lengths, signs = np.array(sorted(firings + idle * (len(firings) < 2))).T
    return maneuvers.Burns(starts, lengths, np.outer(signs, [0, level, 0]))
