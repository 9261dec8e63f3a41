"""The nominal flight, saved densely enough to plot and to export."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .. import truth
from ..maneuvers._plans import Plan
from ..safety._flights import events_of
from ._setup import Setup, period_of

# At perigee's rate. Hermite's method of degree 7 then errs by under a part in 1e12.
_PER_ORBIT, _UNDER_FEEDBACK = 64, 4
_FEWEST_IN_LEG, _FEWEST, _MOST = 8, 2**9, 2**17
_MICROSECOND = 1e-6


class Path(NamedTuple):
    """`breaks` are the first times after each burn's edge. A `coarse` path is only for plots."""

    flight: truth.Trajectory
    roe: np.ndarray
    breaks: np.ndarray
    coarse: bool


def path_of(setup: Setup, plan: Plan | truth.Feedback) -> Path:
    """At whole microseconds, which is all that some readers of an ephemeris keep."""
    problem, closed = setup.problem, isinstance(plan, truth.Feedback)
    e, events = problem.chief[1], np.asarray(events_of(plan))
    step = period_of(problem) / _PER_ORBIT * np.sqrt((1 - e) ** 3 / (1 + e))
    step /= _UNDER_FEEDBACK if closed else 1
    coarse, step = bool(problem.duration / step > _MOST), max(step, problem.duration / _MOST)

    breaks = np.unique(np.floor(np.asarray(events) / _MICROSECOND) + 1)
    starts = np.append(0, breaks)
    stops = np.append(breaks - 2, max(np.ceil(problem.duration / _MICROSECOND), starts[-1]))
    # A burn at the very start is over before the first saved state.
    legs = [(start, stop) for start, stop in zip(starts, stops, strict=True) if stop >= start]
    ticks = [
        np.linspace(start, stop, max(int((stop - start) * _MICROSECOND / step) + 2, _FEWEST_IN_LEG))
        for start, stop in legs
    ]
    times = np.unique(np.round(np.concatenate(ticks))) * _MICROSECOND

    # Few sizes, so that most changes of duration compile nothing.
    padded = np.pad(times, (0, max(1 << len(times).bit_length(), _FEWEST) - len(times)), "edge")
    flown: dict[str, Any] = {"control" if closed else "plan": plan}
    flight = truth.propagate(*problem.initial_states(), padded, setup.forces, **flown)
    roe = np.asarray(problem.measure(flight.chief, flight.deputies))[: len(times)]
    flight = jax.tree.map(
        lambda x: jax.device_put(np.asarray(x)[: len(times)]) if x.ndim else x, flight
    )
    return Path(flight, roe, breaks * _MICROSECOND, coarse)
