"""Find the likely ways in which standard normal numbers can make a flight fail.

By gradient this is the search for design points of Rackwitz and Fiessler, Computers & Structures 9
(1978), from many starts. Without one it is subset simulation: Au and Beck, Probabilistic
Engineering Mechanics 16 (2001). Both only find where to look, and estimate nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

# The constants are design choices. Lengths are in standard deviations.
_DIFFERENCE, _LONGEST_STEP, _SETTLED, _SAME, _MOST_STEPS = 1e-2, 4.0, 0.05, 0.25, 15
# A design point this far out has a chance below 1e-300.
FURTHEST = 37.0
# A search ends once its point and its predicted design point both lie beyond this (chance 1e-50).
_HOPELESS = 15.0
_CHAINS, _CHAIN_LENGTH, MOST_LEVELS = 128, 8, 17
MOST_SUBSET_FLIGHTS = _CHAINS * (_CHAIN_LENGTH + MOST_LEVELS * (_CHAIN_LENGTH - 1))


class Outcomes(NamedTuple):
    """Of some flights. NaN for one that could not be flown."""

    margins: np.ndarray  # (N,) negative for a failure
    points: np.ndarray | None = None  # (N, 3) if the margin is this point's length less 1
    times: np.ndarray | None = None  # (N,) when the margin is least


class Flights:
    """Counts the flights. `fly(normals, streams)` draws any other numbers from the streams."""

    def __init__(
        self,
        fly: Callable[[np.ndarray, np.ndarray], Outcomes],
        size: int,
        progress: Callable[[int, int], None] | None = None,
    ) -> None:
        self._fly, self.size, self.count = fly, size, 0
        self._progress, self._expected = progress, 0

    def expect(self, more: int) -> None:
        """About this many are still to be flown."""
        self._expected = self.count + more
        self._report()

    def _report(self) -> None:
        # The progress display takes a count of zero as the start of a new stage.
        if self._progress and self.count:
            self._progress(self.count, max(self._expected, self.count + 1))

    def new_streams(self, count: int) -> np.ndarray:
        return self.count + 1 + np.arange(count)

    def __call__(self, normals: np.ndarray, streams: np.ndarray | None = None) -> Outcomes:
        streams = self.new_streams(len(normals)) if streams is None else streams
        self.count += len(normals)
        outcomes = self._fly(normals, streams)
        self._report()
        return outcomes


class Slopes(NamedTuple):
    """A flight's outcome to first order, as one row for the margin or three for the point."""

    normals: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    of_time: np.ndarray
    held: np.ndarray  # true for each number that acts as a switch, and is on

    @property
    def rank(self) -> int:
        """A closest point moves only across the path, unless it is held at a corner or an end."""
        return 2 if len(self.values) == 3 and self.of_time.any() else len(self.values)


def slopes_at(flights: Flights, points: np.ndarray, switches: np.ndarray) -> list[Slopes]:
    """By differences, which run on the kernel that flies the samples, and so compile nothing.

    A number below its entry in `switches` has tripped one, such as a missed burn.
    """
    count, size = points.shape
    is_smooth = np.isinf(switches)
    steps = np.vstack([np.zeros(size), _DIFFERENCE * np.eye(size)[is_smooth]])
    normals = (points[:, None] + steps[None]).reshape(-1, size)
    margins, places, times = flights(normals, np.zeros(len(normals), int))
    values = margins[:, None] if places is None else places
    table = np.column_stack([values, 0 * margins if times is None else times])
    table = table.reshape(count, len(steps), -1)
    changes = np.zeros((count, table.shape[2], size))
    changes[..., is_smooth] = (table[:, 1:] - table[:, :1]).swapaxes(1, 2) / _DIFFERENCE
    return [
        Slopes(point, value[:-1], change[:-1], change[-1], point < switches)
        for point, value, change in zip(points, table[:, 0], changes, strict=True)
        if np.isfinite(change).all()
    ]


def _nearest_failure(at: Slopes) -> np.ndarray:
    """In the linear model, the failing numbers of least length, with the same switches."""
    held = at.normals * at.held
    offset = at.values - at.rows @ (at.normals - held)
    if len(offset) == 1:
        return held - at.rows[0] * max(offset[0], 0.0) / max(np.sum(at.rows**2), 1e-300)
    left, sizes, right = np.linalg.svd(at.rows, full_matrices=False)
    along, sizes, right = (offset @ left)[: at.rank], sizes[: at.rank], right[: at.rank]
    if np.linalg.norm(along) <= 1 or not sizes[0] > 0:
        return held

    def excess(logarithm: float) -> float:
        return np.sum((along / (1 + np.exp(logarithm) * sizes**2)) ** 2) - 1

    low, high = np.log([1e-12, 1e12] / sizes[0] ** 2)
    is_bracketed = excess(low) > 0 > excess(high)
    weight = np.exp(scipy.optimize.brentq(excess, low, high) if is_bracketed else high)  # pyright: ignore
    return held - (weight * sizes * along / (1 + weight * sizes**2)) @ right


def _distinct(points: list[np.ndarray], known: list[np.ndarray]) -> list[np.ndarray]:
    kept: list[np.ndarray] = []
    for point in points:
        if all(np.linalg.norm(point - other) > _SAME for other in (*known, *kept)):
            kept.append(point)
    return kept


def design_points(
    flights: Flights, starts: np.ndarray, switches: np.ndarray
) -> tuple[list[Slopes], bool]:
    """The likeliest failure near each start, and whether every search came to an end."""
    found, moving, is_clean = [], list(starts), True
    for count in range(_MOST_STEPS):
        slopes, following = slopes_at(flights, np.array(moving), switches), []
        is_clean &= len(slopes) == len(moving)
        for at in slopes:
            aim = _nearest_failure(at)
            step = aim - at.normals
            length = np.linalg.norm(step)
            margin = at.values[0] if len(at.values) == 1 else np.linalg.norm(at.values) - 1
            if length < _SETTLED:
                is_on_boundary = margin <= _SETTLED * np.linalg.norm(at.rows)
                found += [at] * bool(is_on_boundary)
                is_clean &= bool(is_on_boundary)
            elif not count or np.linalg.norm([at.normals, aim], axis=1).min() < _HOPELESS:
                # Later steps are shortened, since on a curved boundary whole ones can circle.
                share = 1.0 if count < _MOST_STEPS // 3 else 0.5
                reach = max(_LONGEST_STEP, float(np.linalg.norm(at.normals))) * (1 + (count == 0))
                following.append(at.normals + step * min(share, reach / length))
        # Flights that far out would count for nothing, and are the slowest to fly.
        following = [point for point in following if np.linalg.norm(point) < FURTHEST]
        if not (moving := _distinct(following, [at.normals for at in found])):
            break
    return found, is_clean and not moving


def subset_failures(flights: Flights, random: np.random.Generator) -> tuple[np.ndarray, float]:
    """Failing numbers, or none, and roughly their chance, or that of coming as near as it did."""
    count, spread, chance = _CHAINS * _CHAIN_LENGTH, 0.6, 1.0
    normals, streams = random.normal(size=(count, flights.size)), flights.new_streams(count)
    margins = np.nan_to_num(flights(normals, streams).margins, nan=np.inf)
    for _ in range(MOST_LEVELS):
        best = np.argsort(margins)[:_CHAINS]
        level = margins[best[-1]]
        if level < 0 or level == margins.max():
            break
        chance *= np.mean(margins <= level)
        links = [(normals[best], margins[best])]
        streams = streams[best]
        for _ in range(_CHAIN_LENGTH - 1):
            # Such a move leaves the normal distribution as it is, in any number of dimensions.
            normals, margins = links[-1]
            moved = np.sqrt(1 - spread**2) * normals + spread * random.normal(size=normals.shape)
            after = flights(moved, streams).margins
            is_kept = after <= level
            links.append(
                (np.where(is_kept[:, None], moved, normals), np.where(is_kept, after, margins))
            )
            spread = min(spread * np.exp(is_kept.mean() - 0.4), 1.0)
        normals, margins = map(np.concatenate, zip(*links, strict=True))
        streams = np.tile(streams, _CHAIN_LENGTH)
    has_failed = margins < 0
    return np.unique(normals[has_failed], axis=0), float(chance * (has_failed.mean() or 1.0))
