"""A state between the records of an ephemeris, with bounds on its error.

What is interpolated is the records' departure from a coast, as in Encke's method. It is some 1e-5
of the orbit, so sparse records and one-sided stencils stay accurate, and a burn stands out.

The stencil is the run of records whose divided differences promise the least error, which is how
essentially non-oscillatory schemes keep to one side of a jump (Harten, Engquist, Osher and
Chakravarthy, J. Comput. Phys. 71, 1987). The error of a stencil is taken from the last two terms of
Newton's form, since symmetry can null one of them.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from ._coast import circular_period, coast

# Metres and m/s: an error past either gets a warning.
NOTABLE = np.array([0.01, 1e-4])
# How many records on each side, and within how many orbits, show what is usual for the file.
_REACH, _MOST_ORBITS = 20, 20
# Steps that differ by more than this factor mark an event. A lone gap may be this many steps long.
_STEP_CHANGE, _LONGEST_GAP = 2.5, 8
# Bounds are this many times the last terms, and a jump is a difference this many times the usual.
# tests/formats/test_interpolation.py holds both, on thinned precise orbits and on made-up burns.
_MARGIN, _OUTLIER = 3.0, 10.0
# Under these, in m and m/s, differences are the coast's own rounding.
_ROUNDING = np.array([1e-6, 1e-9])


class Estimate(NamedTuple):
    """`error` is about the most that position and velocity are off, in m and m/s, with no burn.

    `bound` allows for one between the two nearest records. `jump` is whether they show one: a small
    burn cannot be told from the forces that the coast leaves out.
    """

    state: Float[np.ndarray, "6"]
    error: Float[np.ndarray, "2"]
    bound: Float[np.ndarray, "2"]
    jump: bool = False


_UNKNOWN = Estimate(np.full(6, np.nan), np.full(2, np.inf), np.full(2, np.inf))


class _Stencil(NamedTuple):
    """`rows` run outward from the two about the time wanted. The rest are of position and velocity.

    `terms` is the size of the last terms of Newton's form. `hidden` is the largest jump between
    those two records that the differences allow, and `excess` is these over the usual ones.
    """

    rows: list[int]
    terms: np.ndarray
    hidden: np.ndarray
    excess: np.ndarray


def _interval_of(times: np.ndarray) -> int:
    return int(np.clip(np.searchsorted(times, 0, "right") - 1, 0, len(times) - 2))


def select_records(offsets: Int[np.ndarray, " T"]) -> slice:
    """Those about time zero, as far as a change of step on either side."""
    home = _interval_of(offsets)
    first = max(home - _REACH, 0)
    steps, k = np.diff(offsets[first : home + _REACH + 2]).astype(float), home - first
    walls = np.array([True, *(np.abs(np.diff(np.log(steps))) > np.log(_STEP_CHANGE)), True])
    if walls[k] and walls[k + 1]:
        # One odd step is a gap, or what was left before an event. It goes with its neighbours,
        # unless they are so dense that they would swamp it.
        walls[k : k + 2] = _LONGEST_GAP * np.pad(steps, 1)[[k, k + 2]] < steps[k]
    edges = first + np.flatnonzero(walls)
    return slice(int(edges[edges <= home].max()), int(edges[edges > home].min()) + 1)


def _sizes(vectors: np.ndarray) -> np.ndarray:
    """The lengths of the position, and of the velocity if there is one."""
    return np.linalg.norm(vectors.reshape(*vectors.shape[:-1], -1, 3), axis=-1)


def _cost(errors: np.ndarray) -> float:
    return float(np.nan_to_num(np.sum(errors / NOTABLE), nan=np.inf))


def _stencils(times: np.ndarray, residuals: np.ndarray, degree: int) -> list[_Stencil]:
    """Every run of up to `degree` + 1 records that spans time zero."""
    home, count = _interval_of(times), len(times)
    # The differences of a unit jump at home ride along, to show how each stencil would feel one.
    table = np.column_stack([residuals, np.arange(count) > home])
    last: dict[tuple[int, int], _Stencil] = {}
    stencils = []
    for order in range(1, min(degree, count - 1) + 1):
        table = np.diff(table, axis=0) / (times[order:] - times[:-order])[:, None]
        sizes = _sizes(table[:, :-1])
        # A burn spoils `order` of the differences, which may be most of a short file's.
        usual = np.quantile(sizes, 0.5 * max(1 - order / len(sizes), 0), axis=0)
        for start in range(max(home + 1 - order, 0), min(home, count - 1 - order) + 1):
            stop, gain = start + order, abs(table[start, -1])
            if order == 1:
                inner, rows = None, sorted([start, stop], key=lambda k: abs(times[k]))
            elif stop == home + 1 or (start < home and -times[start] > times[stop]):
                rows = [*(inner := last[start + 1, stop]).rows, start]
            else:
                rows = [*(inner := last[start, stop - 1]).rows, stop]
            value, *slope = np.abs(np.poly(times[rows[:-1]])[::-1][:2])
            # One difference may be small by luck. But past a burn the records drift from the coast,
            # and what is usual there must not count against a quiet stencil before it.
            size = sizes[start] + np.minimum(usual, _OUTLIER * sizes[start])
            # With no velocities, the error of the velocity is the slope of the position's.
            terms = size * (value if len(size) == 2 else np.array([value, *slope]))
            excess = sizes[start] / (usual + gain * _ROUNDING[: len(size)])
            last[start, stop] = own = _Stencil(rows, terms, size / gain, excess)
            both = np.maximum if inner else lambda mine, _: mine
            stencils.append(_Stencil(rows, *map(both, own[1:], (inner or own)[1:])))
    return stencils


def _lagrange(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    curve = scipy.interpolate.KroghInterpolator(times, values)
    return curve(0.0) if values.shape[1] == 6 else curve.derivatives(0.0, 2).ravel()


def _hermite(times: np.ndarray, states: np.ndarray) -> np.ndarray:
    return (
        scipy.interpolate.KroghInterpolator(np.repeat(times, 2), states.reshape(-1, 3))
        .derivatives(0.0, 2)
        .ravel()
    )


def _smooth_residual(
    times: np.ndarray, residuals: np.ndarray, stencil: _Stencil
) -> tuple[np.ndarray, np.ndarray]:
    """Hermite's method suits sparse records, but gets noisy speeds from rounded positions."""
    value, error = _lagrange(times[stencil.rows], residuals[stencil.rows]), _MARGIN * stencil.terms
    if residuals.shape[1] == 3:
        return value, error
    rows = stencil.rows[:6]
    fits = [_hermite(times[rows[:n]], residuals[rows[:n]]) for n in range(2, len(rows) + 1)]
    # The doubt of each fit is its last two changes. From one side, a high degree only swings.
    changes = _sizes(np.diff([value, *fits] if len(fits) == 1 else [fits[0], *fits], axis=0))
    doubts = [changes[max(k - 1, 0) : k + 1].max(axis=0) for k in range(len(fits))]
    k = min(range(len(fits))[len(fits) > 1 :], key=lambda k: _cost(doubts[k]))
    # Rounded positions can agree with each other by chance, but not with the velocities too.
    apart = _sizes(fits[k] - value)
    if np.all(apart <= 2 * error) and _cost(doubts[k]) < _cost(stencil.terms):
        return fits[k], np.maximum(_MARGIN * doubts[k], stencil.terms)
    return value, error


def _burn_residual(since: float, step: float, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take the longest steady burn that makes this `change` of state within the step.

    That is right for an impulse at a record, and for a burn that runs on into the next step.
    Returns the residual `since` seconds into the step, and the sizes of the jump.
    """
    shift, delta_v = change[:3], change[3:]
    lead = np.clip(shift @ delta_v / max(delta_v @ delta_v, 1e-30), 0, step)
    length = max(2 * min(lead, step - lead), 1e-9)
    elapsed = since - (step - lead - length / 2)
    share, rest = np.clip(elapsed / length, 0, 1), shift - lead * delta_v
    position = delta_v * share * (elapsed - share * length / 2) + rest * since / step
    # What one burn does not explain may be a jump of position, or two burns that cancel.
    unexplained, size = _sizes(np.append(rest, delta_v))
    return np.append(position, share * delta_v), np.array(
        [unexplained, size + 4 * unexplained / step]
    )


def interpolate(
    times: Float[np.ndarray, " T"], records: Float[np.ndarray, "T C"], degree: int
) -> Estimate:
    """The state at time zero, from two or more states or positions in axes with z on the pole."""
    home = _interval_of(times)
    near = np.abs(times) < _MOST_ORBITS * circular_period(records[home, :3])
    if not near[home : home + 2].all():
        return _UNKNOWN
    times, records = times[near], records[near]
    home, width = _interval_of(times), records.shape[1]
    since, step, start = times - times[home], times[home + 1] - times[home], records[home]
    if width == 3:
        rows = np.argsort(np.abs(since))[: degree + 1]
        start = _lagrange(since[rows], records[rows])
    *path, reference = coast(start, np.append(since, -times[home]))
    residuals = records - np.array(path)[:, :width]
    if not np.isfinite(residuals).all():
        return _UNKNOWN

    stencils = _stencils(times, residuals, degree)
    best = min(stencils, key=lambda each: _cost(each.terms))
    residual, error = _smooth_residual(times, residuals, best)
    keenest = min(stencils, key=lambda each: _cost(each.hidden))
    sizeable = keenest.hidden > NOTABLE[: width // 3] / 2
    jump = bool(np.any(sizeable & (keenest.excess > _OUTLIER)))
    # Two edges of a burn can spoil all of a short file's high differences, but not its low ones.
    low = [each.excess for each in stencils if len(each.rows) == 4]
    edge = bool(low and np.any(sizeable & (np.min(low, axis=0) > _OUTLIER)))
    if width == 3:
        # A burn shows only as a bend, between the chords on either side.
        chords = (np.diff(residuals, axis=0) / np.diff(times)[:, None])[max(home - 1, 0) : home + 2]
        bend = np.linalg.norm(np.ptp(chords, axis=0))
        rough = jump or edge or np.any(error > NOTABLE)
        hidden = np.array([keenest.hidden[0], max(bend * rough, 4 * keenest.hidden[0] / step)])
    elif jump:
        residual, change = _burn_residual(-times[home], step, residuals[home + 1])
        hidden, error = np.maximum(change, [0, keenest.hidden[1]]), np.zeros(2)
    else:
        hidden = np.maximum(keenest.hidden, edge * _sizes(residuals[home + 1]))
    # A kink is at most a quarter of a step times its change of slope from the chord across it.
    bound = error + 1.25 * (hidden + np.array([hidden[1] * step / 4, 0]))
    return Estimate(reference + residual, np.zeros(2) if jump else error, bound, jump or edge)
