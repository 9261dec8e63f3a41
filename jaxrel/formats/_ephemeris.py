"""States at many times, from an OEM."""

import dataclasses
from datetime import datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import KroghInterpolator

from ..orbits import EARTH
from ._fields import Fields, Item, located, parse_number
from ._frames import ITRF_WARNING, between
from ._state import nudged
from ._time import MICROSECOND, SECOND, epoch_of, instant_of, parse_instant, utc_text

# A file may ask for a lower degree, but that only loses accuracy.
_LEAST_DEGREE, _MOST_DEGREE = 7, 15
# Metres of doubt in an interpolated state: past these it gets a warning, and is refused.
_NOTABLE, _USELESS = 0.01, 100.0


class _Segment(NamedTuple):
    """`span` is where it may be used. States are as the file has them, but in metres."""

    instants: np.ndarray
    states: np.ndarray
    span: tuple[int, int]
    frame: str
    frozen: int | None
    degree: int
    cut_short: bool

    def _through(self, rows: np.ndarray, now: int, hermite: bool) -> np.ndarray:
        times, states = (self.instants[rows] - now) / SECOND, self.states[rows]
        if not hermite:
            return KroghInterpolator(times, states)(0.0)
        curve = KroghInterpolator(np.repeat(times, 2), states.reshape(-1, 3))
        return curve.derivatives(0.0, 2).ravel()

    def _estimate(self, rows: np.ndarray, now: int, hermite: bool) -> tuple[np.ndarray, float]:
        """The state, and how far it moves without the furthest record. Speed is over n."""
        with np.errstate(all="ignore"):
            state = self._through(rows, now, hermite)
            moved = np.linalg.norm(
                (state - self._through(rows[:-1], now, hermite)).reshape(2, 3), axis=1
            )
            radian = np.sqrt(np.linalg.norm(state[:3]) ** 3 / EARTH.mu)
            return state, float(np.nan_to_num(np.max(moved * [1, radian]), nan=np.inf))

    def interpolated(self, now: int) -> tuple[np.ndarray, float]:
        """Hermite's method suits sparse records, but gets noisy speeds from rounded positions."""
        count, middle = self.degree + 1, int(np.searchsorted(self.instants, now))
        near = np.arange(max(middle - count, 0), min(middle + count, len(self.instants)))
        rows = near[np.argsort(np.abs(self.instants[near] - now), kind="stable")][:count]
        if abs(since := now - int(self.instants[rows[0]])) < MICROSECOND:
            return nudged(self.states[rows[0]], since), 0.0
        both = self._estimate(rows, now, False), self._estimate(rows[: count // 2 + 1], now, True)
        return min(both, key=lambda estimate: estimate[1])


@dataclasses.dataclass(frozen=True, eq=False)
class Ephemeris:
    """One object's states over a span of time, in one or more segments.

    Attributes:
        name: From the file.
        number: `None`: an OEM has no catalogue number.
        designator: Its OBJECT_ID, or empty.
        epoch: When it starts, UTC.
        end: When it stops.
    """

    name: str
    number: int | None
    designator: str
    epoch: datetime
    end: datetime
    _segments: tuple[_Segment, ...] = dataclasses.field(repr=False)

    def _at(self, epoch: datetime) -> tuple[np.ndarray, float, str]:
        now = instant_of(epoch)
        covering = [
            each for each in self._segments if each.span[0] <= now < each.span[1] + MICROSECOND
        ]
        if not covering:
            nearest = min(self._segments, key=lambda each: min(abs(end - now) for end in each.span))
            raise ValueError(
                f"The ephemeris of {self.name!r} does not cover {utc_text(now)}. Choose an epoch "
                f"from {' to '.join(map(utc_text, nearest.span))}."
            )
        segment = max(covering, key=lambda each: each.span[0])
        state, doubt = segment.interpolated(now)
        if not doubt <= _USELESS:
            record = int(segment.instants[np.argmin(np.abs(segment.instants - now))])
            raise ValueError(
                f"The ephemeris of {self.name!r} is too sparse to interpolate at {utc_text(now)}. "
                f"Choose the time of one of its records, such as {utc_text(record)}."
            )
        then = now if segment.frozen is None else segment.frozen
        return between(segment.frame, then, "TEME", now) @ state, doubt, segment.frame

    def state_at(self, epoch: datetime | None = None) -> Float[np.ndarray, "6"]:
        """The state in m and m/s, in TEME of `epoch`, which by default is the start.

        It is interpolated within one segment, by Lagrange's method or Hermite's, whichever is less
        in doubt, and to degree 7 or the file's if that is higher. Where two segments meet, the
        later one counts.
        """
        return self._at(epoch or self.epoch)[0]

    def warnings_at(self, epoch: datetime) -> list[str]:
        """What a user of `state_at` at this epoch should know, as sentences."""
        _, doubt, frame = self._at(epoch)
        rough = f"{self.name!r} is interpolated between records, and may be off by {doubt:.2g} m."
        short = f"The ephemeris of {self.name!r} stops before its STOP_TIME, and may be cut short."
        return (
            [ITRF_WARNING] * (frame == "ITRF")
            + [rough] * (doubt > _NOTABLE)
            + [short] * any(each.cut_short for each in self._segments)
        )


def _segment(fields: Fields, rows: list[Item], open_line: Item | None) -> _Segment:
    scale, frame, frozen = fields.setting()
    instants, states = [], []
    for row in rows:
        with located(row.where):
            stamp, *numbers = row.value.split() or [""]
            if len(numbers) not in (6, 9):
                raise ValueError(
                    f"has {len(numbers)} values after its time, where a state has 6, or 9 with its "
                    "acceleration. Correct it, or get the file again"
                )
            instants.append(parse_instant(stamp, scale))
            states.append([1e3 * parse_number(number, "a value") for number in numbers[:6]])
            if not all(abs(value) < 1e15 for value in states[-1]):
                raise ValueError("the state is out of range. Give it in km")
            if len(instants) > 1 and instants[-1] <= instants[-2]:
                raise ValueError("is not later than the state before it. Start a new segment here")
    if not rows:
        raise ValueError(f"{fields.where}: the segment has no states. Get the file again.")
    start, stop = (
        pick([end, *(fields.instant(key, scale) for key in keys if key in fields)])
        for pick, end, keys in (
            (max, instants[0], ["USEABLE_START_TIME"]),
            (min, instants[-1], ["USEABLE_STOP_TIME"]),
        )
    )
    if start > stop:
        raise ValueError(
            f"{fields.where}: the segment has no states in its useable times. Correct those."
        )
    degree = fields.number("INTERPOLATION_DEGREE") if "INTERPOLATION_DEGREE" in fields else 0
    short = "STOP_TIME" in fields and instants[-1] < fields.instant("STOP_TIME", scale) - SECOND
    if short and rows[-1] is open_line:
        raise ValueError(
            f"{rows[-1].where}: the file stops in this line, before STOP_TIME. Get it again."
        )
    method = int(np.clip(degree, _LEAST_DEGREE, _MOST_DEGREE)), short
    return _Segment(np.array(instants), np.array(states), (start, stop), frame, frozen, *method)


def _sections(items: list[Item]) -> list[tuple[Fields, list[Item]]]:
    """Each segment's metadata and rows. Covariances are passed over."""
    sections, within = [], "header"
    for item in items:
        if item.key == "META_START" and within in ("header", "data"):
            sections.append((item.where, [], []))
            within = "metadata"
        elif (item.key, within) in (("META_STOP", "metadata"), ("COVARIANCE_STOP", "covariance")):
            within = "data"
        elif (item.key, within) == ("COVARIANCE_START", "data"):
            within = "covariance"
        elif (
            within in ("metadata", "data")
            and bool(item.value)
            and bool(item.key) == (within == "metadata")
        ):
            sections[-1][1 if item.key else 2].append(item)
        elif item.key.startswith(("META_", "COVARIANCE_")) or (
            within != "covariance" and (within == "data" or not item.key)
        ):
            found = (item.key or item.value)[:40]
            raise ValueError(
                f"{item.where}: {found!r} does not belong in the {within}. Correct it."
            )
    if within != "data":
        raise ValueError(f"{items[-1].where}: the file stops in the {within}. Get it again.")
    return [(Fields(where, metadata), rows) for where, metadata, rows in sections]


def ephemerides_of(messages: list[list[Item]], open_line: Item | None) -> list[Ephemeris]:
    """One for each object in some OEMs. `open_line` is the file's last, if nothing ends it."""
    objects: dict[tuple[str, str], tuple[str, list[_Segment]]] = {}
    for fields, rows in (section for items in messages for section in _sections(items)):
        name, _ = fields.identity()
        key = name.casefold(), fields.text("OBJECT_ID", "").upper()
        objects.setdefault(key, (name, []))[1].append(_segment(fields, rows, open_line))
    found = []
    for (_, designator), (name, segments) in objects.items():
        start, stop = min(each.span[0] for each in segments), max(each.span[1] for each in segments)
        found.append(
            Ephemeris(name, None, designator, epoch_of(start), epoch_of(stop), tuple(segments))
        )
    return found
