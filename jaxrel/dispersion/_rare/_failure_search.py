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
# A failure less probable than this is bounded by it, and not estimated. So no search goes further
# than the distance of a flat boundary with this probability, which is 7.65.
NEGLIGIBLE = 1e-14
FURTHEST = -float(scipy.special.ndtri(NEGLIGIBLE))
# A search that is held at that distance ends when its step is this short.
_SETTLED_FAR_OUT = 1.0
# The most random numbers that are held for flights at once.
_MOST_HELD = 2**24
_CHAINS, _CHAIN_LENGTH, MOST_LEVELS = 128, 8, 17
MOST_SUBSET_FLIGHTS = _CHAINS * (_CHAIN_LENGTH + MOST_LEVELS * (_CHAIN_LENGTH - 1))


class Outcomes(NamedTuple):
    """Of some flights. NaN for one that could not be flown."""

    margins: np.ndarray  # (N,) negative for a failure
    points: np.ndarray | None = None  # (N, 3) if the margin is this point's length less 1
    times: np.ndarray | None = None  # (N,) when the margin is least


class Flights:
    """Counts the flights. `fly` takes a row of `whole_size` standard normal numbers for each.

    Where those are too many to differentiate, as with a sensor's noise, the search and the sampling
    density use only the `size` combinations in the orthonormal rows of `basis`. Unless a flight
    `is_smooth` in all its numbers, gradients alone are not relied on to find how it fails.
    """

    def __init__(
        self,
        fly: Callable[[np.ndarray], Outcomes],
        size: int,
        progress: Callable[[int, int], None] | None = None,
        basis: np.ndarray | None = None,
        is_smooth: bool = True,
    ) -> None:
        self._fly, self._basis = fly, np.eye(size) if basis is None else basis
        (self.size, self.whole_size), self.count = self._basis.shape, 0
        self.is_smooth = is_smooth and self.size == self.whole_size
        self._progress, self._expected = progress, 0

    def expect(self, more: int) -> None:
        """About this many are still to be flown."""
        self._expected = self.count + more
        self._report()

    def _report(self) -> None:
        # The progress display takes a count of zero as the start of a new stage.
        if self._progress and self.count:
            self._progress(self.count, max(self._expected, self.count + 1))

    def combinations(self, numbers: np.ndarray) -> np.ndarray:
        return numbers @ self._basis.T

    def numbers(self, normals: np.ndarray, random: np.random.Generator | None = None) -> np.ndarray:
        """With these combinations. What the basis leaves out is `random`, or else zero."""
        if random is None or self.size == self.whole_size:
            return normals @ self._basis
        drawn = random.normal(size=(len(normals), self.whole_size))
        return drawn + (normals - self.combinations(drawn)) @ self._basis

    def in_whole(self, numbers: np.ndarray) -> Outcomes:
        self.count += len(numbers)
        outcomes = self._fly(numbers)
        self._report()
        return outcomes

    def __call__(self, normals: np.ndarray, random: np.random.Generator | None = None) -> Outcomes:
        slabs = np.array_split(normals, len(normals) * self.whole_size // _MOST_HELD + 1)
        found = [self.in_whole(self.numbers(slab, random)) for slab in slabs]
        columns = zip(*found, strict=True)
        return Outcomes(*(None if x[0] is None else np.concatenate(x) for x in columns))  # pyright: ignore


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
    if not count:
        return []
    is_smooth = np.isinf(switches)
    steps = np.vstack([np.zeros(size), _DIFFERENCE * np.eye(size)[is_smooth]])
    normals = (points[:, None] + steps[None]).reshape(-1, size)
    margins, places, times = flights(normals)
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


def _within_reach(normals: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Drawn in to `FURTHEST`, with the same switches."""
    room = np.sqrt(max(FURTHEST**2 - np.sum(normals[held] ** 2), 0.0))
    length = float(np.linalg.norm(normals[~held]))
    return normals if length <= room else np.where(held, normals, normals * room / length)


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
            step = _within_reach(aim, at.held) - at.normals
            length, is_far_out = np.linalg.norm(step), np.linalg.norm(aim) > FURTHEST
            margin = at.values[0] if len(at.values) == 1 else np.linalg.norm(at.values) - 1
            if length >= (_SETTLED_FAR_OUT if is_far_out else _SETTLED):
                # Later steps are shortened, since on a curved boundary whole ones can circle.
                share = 1.0 if count < _MOST_STEPS // 3 else 0.5
                reach = max(_LONGEST_STEP, float(np.linalg.norm(at.normals))) * (1 + (count == 0))
                following.append(at.normals + step * min(share, reach / length))
            elif not is_far_out:
                is_on_boundary = margin <= _SETTLED * np.linalg.norm(at.rows)
                found += [at] * bool(is_on_boundary)
                is_clean &= bool(is_on_boundary)
        if not (moving := _distinct(following, [at.normals for at in found])):
            break
    return found, is_clean and not moving


class Subsets(NamedTuple):
    failures: np.ndarray  # (N, size), perhaps with no row
    chance: float  # roughly theirs, or that of coming as near as it did
    unknown: float  # roughly that of a flight that cannot be flown, and so may fail


def subset_failures(flights: Flights, random: np.random.Generator) -> Subsets:
    """Its chains move every random number, and not only the combinations that are searched."""
    count, spread, chance = _CHAINS * _CHAIN_LENGTH, 0.6, 1.0
    normals = random.normal(size=(count, flights.whole_size))
    margins = flights.in_whole(normals).margins
    margins, unknown = np.nan_to_num(margins, nan=np.inf), np.isnan(margins).mean()
    for _ in range(MOST_LEVELS):
        best = np.argsort(margins)[:_CHAINS]
        level = margins[best[-1]]
        if level < 0 or level == margins.max():
            break
        chance *= np.mean(margins <= level)
        links = [(normals[best], margins[best])]
        for _ in range(_CHAIN_LENGTH - 1):
            # Such a move leaves the normal distribution as it is, in any number of dimensions.
            normals, margins = links[-1]
            moved = np.sqrt(1 - spread**2) * normals + spread * random.normal(size=normals.shape)
            after = flights.in_whole(moved).margins
            is_kept = after <= level
            links.append(
                (np.where(is_kept[:, None], moved, normals), np.where(is_kept, after, margins))
            )
            spread = min(spread * np.exp(is_kept.mean() - 0.4), 1.0)
            unknown += chance * np.isnan(after).sum() / count
        normals, margins = map(np.concatenate, zip(*links, strict=True))
    has_failed = margins < 0
    failures = np.unique(flights.combinations(normals[has_failed]), axis=0)
    return Subsets(failures, float(chance * (has_failed.mean() or 1.0)), float(unknown))
