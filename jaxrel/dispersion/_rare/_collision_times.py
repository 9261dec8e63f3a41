"""When two objects are likely to meet, and by what errors.

In a slow encounter the closest approach bends sharply with the errors, and its gradient misleads.
The position at a fixed time does not. So this finds the least errors that make the two meet at
each of many times, as in Hall, "Expected collision rates for tracked satellites", J. Spacecraft and
Rockets 58 (2021). They only say where to sample.
"""

from collections.abc import Callable

import numpy as np

from ._failure_search import Slopes

# Design choices: the times that are looked at, how often the look closes in, and how many are kept.
_TIMES, _ZOOMS, _KEPT, _STEPS = 512, 4, 384, 4
_DIFFERENCE = 1e-3
# A time is kept in the next look if its collision rate is within this logarithm of the greatest.
_LOG_REACH = 18.0

# From (N, size) standard normal numbers and (N,) times to (N, 6) relative states, in radii.
Offsets = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _meetings(offsets: Offsets, size: int, times: np.ndarray) -> tuple[np.ndarray, ...]:
    """The least errors, the position's Jacobian, the velocity, and the collision rate's log."""
    normals, steps = (
        np.zeros((len(times), size)),
        np.vstack([np.zeros(size), _DIFFERENCE * np.eye(size)]),
    )
    for count in range(_STEPS + 1):
        states = offsets(
            (normals[:, None] + steps[None]).reshape(-1, size), np.repeat(times, size + 1)
        )
        states = states.reshape(len(times), size + 1, 6)
        slopes = (states[:, 1:] - states[:, :1]).swapaxes(1, 2) / _DIFFERENCE
        # The zone's own size keeps this regular where an error is nil.
        spreads = slopes[:, :3] @ slopes[:, :3].swapaxes(1, 2) + 0.1 * np.eye(3)[None]
        coasting = states[:, 0, :3, None] - slopes[:, :3] @ normals[..., None]
        pulls = np.linalg.solve(spreads, coasting)
        if count == _STEPS:
            speeds = np.sum(states[:, 0, 3:] ** 2, axis=1) + _conditional_variance(slopes, spreads)
            logs = (
                np.log(speeds + 1e-300)
                - np.sum(pulls * coasting, (1, 2))
                - np.linalg.slogdet(spreads)[1]
            )
            return normals, slopes[:, :3], states[:, 0, 3:], logs / 2
        normals = -(slopes[:, :3].swapaxes(1, 2) @ pulls)[..., 0]
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True) / 40, 1.0)
    raise AssertionError


def _conditional_variance(slopes: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Of the velocity, given the position."""
    shared = slopes[:, :3] @ slopes[:, 3:].swapaxes(1, 2)
    explained = np.sum(shared * np.linalg.solve(spreads, shared), axis=(1, 2))
    return np.maximum(np.sum(slopes[:, 3:] ** 2, axis=(1, 2)) - explained, 0.0)


def _spread_over(
    edges: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Times with equal shares of the spans' weights, and their spacing."""
    totals = np.append(0.0, np.cumsum(weights))
    shares = (np.arange(count) + 0.5) / count * totals[-1]
    spans = np.searchsorted(totals, shares) - 1
    per_weight = np.diff(edges)[spans] / weights[spans]
    return edges[spans] + (shares - totals[spans]) * per_weight, per_weight * totals[-1] / count


def likely_collisions(
    offsets: Offsets, size: int, start: float, end: float, *, density: int = 1
) -> list[Slopes]:
    """Each stands for an equal share of the collisions between these times.

    `density` multiplies the number of times that are looked at, for a span of many passes.
    """
    times = np.linspace(start, end, _TIMES * density)
    logs = _meetings(offsets, size, times)[3]
    for _ in range(_ZOOMS):
        beside = np.pad(logs, 1, constant_values=-np.inf)
        is_peak = (logs >= beside[:-2]) & (logs >= beside[2:])
        # A peak far below the greatest may only have been missed, until it has been resolved.
        is_sharp = is_peak & (logs - np.minimum(beside[:-2], beside[2:]) > 1)
        wanted = (logs > logs.max() - _LOG_REACH) | is_sharp
        spans = wanted[1:] | wanted[:-1]
        weights = spans * np.abs(np.diff(logs)).clip(0.1, 10.0)
        more = _spread_over(times, weights, _TIMES * density // 2)[0]
        times, order = np.unique(np.append(times, more), return_index=True)
        logs = np.append(logs, _meetings(offsets, size, more)[3])[order]
    # A flatter share than the rate's own covers the tails.
    rates = np.exp(0.7 * (logs - logs.max()))
    times, spacings = _spread_over(times, (rates[1:] + rates[:-1]) * np.diff(times), _KEPT)
    found = []
    for normals, rows, velocity, spacing in zip(
        *_meetings(offsets, size, times)[:3], spacings, strict=True
    ):
        # It is drawn out along the path, to reach its neighbours.
        values, axes = np.linalg.eigh(np.eye(3) + np.outer(velocity, velocity) * spacing**2)
        found.append(
            Slopes(
                normals,
                np.zeros(3),
                (axes / np.sqrt(values)[None]).T @ rows,
                0 * normals,
                np.zeros(size, bool),
            )
        )
    return found
