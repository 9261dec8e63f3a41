"""The nominal flight, saved densely enough to plot and to export."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ... import guidance, truth
from ...maneuvers._internal import Plan
from ...safety._internal import nearest_shares
from ...truth._internal import as_keyword, events_of
from .._scenario._setup import Setup, period_of
from .._scenario._shapes import pad_slots

# At perigee's rate. Hermite's method of degree 7 then errs by under a part in 1e12.
_PER_ORBIT, _UNDER_FEEDBACK = 64, 4
# A harmonic of degree n ripples the path up to n times an orbit.
_PER_RIPPLE = 3
_FEWEST_IN_LEG, _FEWEST, _MOST = 8, 2**9, 2**17
_MICROSECOND = 1e-6


def _pad_to_few_sizes(rows: Any) -> np.ndarray:
    """Repeat the last row, so that most changes of duration compile nothing."""
    size = max(1 << (len(rows) - 1).bit_length(), _FEWEST)
    return np.asarray(rows)[np.minimum(np.arange(size), len(rows) - 1)]


class FlownPath(NamedTuple):
    """A `coarse` path is only for plots.

    `timestamps` are whole microseconds, which is all that some readers of an ephemeris keep. Each
    edge of a burn is there twice, and the `flight` is saved just before it and just after. `end` is
    the same flight at the exact duration.
    """

    flight: truth.Trajectory
    end: truth.Trajectory
    timestamps: np.ndarray
    coarse: bool

    def at_timestamps(self, states: Any, mu: Any) -> np.ndarray:
        position, velocity = np.split(np.asarray(states), 2, axis=1)
        gravity = -mu * position / np.linalg.norm(position, axis=1, keepdims=True) ** 3
        lag = self.timestamps - np.asarray(self.flight.times)
        return np.asarray(states) + np.hstack([velocity, gravity]) * lag[:, None]

    def mean_elements(self, problem: guidance.Reconfiguration) -> np.ndarray:
        states = map(_pad_to_few_sizes, (self.flight.chief, self.flight.deputies))
        return np.asarray(problem.measure(*states))[: len(self.timestamps)]

    def least_distance(self) -> float:
        """The closest approach along the chords between saved points, to about a percent."""
        points = np.asarray(self.flight.rtn)[:, :3]
        chords = np.diff(points, axis=0, append=points[-1:])
        nearest = points + nearest_shares(points, chords)[:, None] * chords
        return float(np.linalg.norm(nearest, axis=1).min())


def path_of(setup: Setup, plan: Plan | truth.Feedback) -> FlownPath:
    problem, closed = setup.problem, isinstance(plan, truth.Feedback)
    e, events = problem.chief[1], np.asarray(events_of(plan))
    per_orbit = max(
        _PER_ORBIT * (_UNDER_FEEDBACK if closed else 1),
        _PER_RIPPLE * (setup.scenario.forces.gravity_degree or 0),
    )
    step = period_of(problem) / per_orbit * np.sqrt((1 - e) ** 3 / (1 + e))
    coarse, step = bool(problem.duration / step > _MOST), max(step, problem.duration / _MOST)

    edges = np.unique(np.round(np.asarray(events) / _MICROSECOND))
    bounds = np.union1d(edges, [0, round(float(problem.duration) / _MICROSECOND)])
    ticks, nudges = [], []
    for start, stop in zip(bounds, [*bounds[1:], bounds[-1]], strict=True):
        # Nothing follows the last bound but the state after a burn there.
        if start < stop or start in edges or not ticks:
            count = max(int((stop - start) * _MICROSECOND / step) + 2, _FEWEST_IN_LEG)
            ticks.append(np.unique(np.round(np.linspace(start, stop, count))))
            nudges.append(np.zeros(len(ticks[-1])))
            nudges[-1][-1], nudges[-1][0] = -(stop in edges), start in edges
    timestamps = np.concatenate(ticks) * _MICROSECOND
    times = timestamps + np.concatenate(nudges) * _MICROSECOND

    # The end is saved in the same flight, since one with other times would be compiled anew.
    saved = _pad_to_few_sizes(np.append(times, problem.duration))
    flown = as_keyword(pad_slots(plan))
    flight = truth.propagate(*problem.initial_states(), saved, setup.forces, **flown)

    def rows(which: slice) -> truth.Trajectory:
        return jax.tree.map(lambda x: jax.device_put(np.asarray(x)[which]) if x.ndim else x, flight)

    return FlownPath(rows(slice(len(times))), rows(slice(-1, None)), timestamps, coarse)
