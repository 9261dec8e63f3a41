"""Round the shapes of a study up, so that one more burn, trim or window seldom compiles."""

from typing import Any

import numpy as np

from ...maneuvers import Burns, Impulses

_STEP, _MOST_PADDED = 4, 256
# Seconds. No flight lasts until then, so a slot there costs no leg.
_AFTER_ANY_FLIGHT = 1e12
_EMPTY_WINDOW = -1.0, -1.0


def rounded_up(count: int) -> int:
    """To a multiple of 4, and from 32 on by at most a quarter."""
    step = max(_STEP, 1 << max(count.bit_length() - 3, 0))
    return count if count > _MOST_PADDED else max(-(-count // step), 1) * step


def pad_windows(forbidden: np.ndarray) -> np.ndarray:
    """With further windows that forbid nothing."""
    windows = forbidden.reshape(-1, 2)
    spare = rounded_up(len(windows)) - len(windows)
    return np.vstack([windows, np.tile(_EMPTY_WINDOW, (spare, 1))])


def pad_slots(plan: Any) -> Any:
    """`Impulses` with further slots that never fire. They come last, and so change no draw."""
    if not (isinstance(plan, Impulses) and (count := plan.times.size)):
        return plan
    spare = rounded_up(count) - count
    times = np.append(plan.times, np.full(spare, _AFTER_ANY_FLIGHT))
    return Impulses(times, np.pad(plan.delta_vs, [(0, spare), (0, 0)]))


def is_padding(plan: Impulses | Burns) -> np.ndarray:
    return np.asarray(plan.start_times) == _AFTER_ANY_FLIGHT
