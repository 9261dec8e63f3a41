"""A run of records with no marked break, which every kind of ephemeris is read into."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ._coast import coast
from ._covariance import Covariance
from ._fields import errors_at, parse_number
from ._frames import INERTIAL_FRAMES, between
from ._interpolation import Estimate, interpolate, select_records
from ._time import MICROSECOND, SECOND

# A file may ask for a lower degree, but that only loses accuracy.
_LEAST_DEGREE, _MOST_DEGREE = 7, 15


class Record(NamedTuple):
    """`values` are a state or only a position, in metres. `flag` is its maker's doubt, if any."""

    where: str
    instant: int
    values: list[float]
    flag: str = ""


class Segment(NamedTuple):
    """`span` is where it may be used. `warnings` hold wherever that is.

    `covariances` reads them when they are wanted, so that a bad one does not cost the states.
    """

    records: Sequence[Record]
    span: tuple[int, int]
    frame: str
    frozen: int | None
    degree: int
    warnings: tuple[str, ...]
    covariances: Callable[[], list[Covariance]]

    def offsets(self, now: int) -> np.ndarray:
        return np.array([each.instant for each in self.records]) - now

    def _in_teme(self, record: Record, now: int) -> np.ndarray:
        """Axes of date go to TEME of the record's own date, which turns too slowly to matter."""
        still, count = self.frozen is not None or self.frame in INERTIAL_FRAMES, len(record.values)
        then = now if still else record.instant
        turn = between(self.frame, then if self.frozen is None else self.frozen, "TEME", then)
        return turn[:count, :count] @ record.values

    def estimate(self, now: int) -> Estimate:
        """In TEME of that instant."""
        offsets = self.offsets(now)
        nearest = int(np.argmin(np.abs(offsets)))
        if abs(offsets[nearest]) < MICROSECOND and len(self.records[nearest].values) == 6:
            lag = -offsets[[nearest]] / SECOND
            state = coast(self._in_teme(self.records[nearest], now), lag)[0]
            return Estimate(state, np.zeros(2), np.zeros(2))
        rows = select_records(offsets)
        with np.errstate(all="ignore"):
            records = np.array([self._in_teme(each, now) for each in self.records[rows]])
            return interpolate(offsets[rows] / SECOND, records, self.degree)

    def flags_at(self, now: int) -> set[str]:
        """Those of the records on either side."""
        offsets = self.offsets(now)
        first, last = int(np.sum(offsets <= 0)) - 1, int(np.sum(offsets < 0))
        return {each.flag for each in self.records[max(first, 0) : last + 1] if each.flag}


def parse_values(numbers: Sequence[str], unit: float) -> list[float]:
    """`unit` is the file's length, in metres."""
    values = [unit * parse_number(number, "a value") for number in numbers]
    if not all(abs(value) < 1e15 for value in values):
        raise ValueError("the state is out of range. Check its unit")
    return values


def parse_row(
    where: str, row: str, parse_time: Callable[[str], int], unit: float, *counts: int
) -> Record:
    """A time, then any of these `counts` of numbers. Accelerations are not used."""
    with errors_at(where):
        stamp, *numbers = row.split() or [""]
        if len(numbers) not in counts:
            raise ValueError(
                f"has {len(numbers)} values after its time, where a record has "
                f"{' or '.join(map(str, counts))}. Correct it, or get the file again"
            )
        return Record(where, parse_time(stamp), parse_values(numbers[:6], unit))


def _runs(records: Sequence[Record], breaks: set[int]) -> list[list[Record]]:
    runs = [[records[0]]]
    for record in records[1:]:
        last = runs[-1][-1]
        if record.instant < last.instant:
            raise ValueError(
                f"{record.where}: is not later than the state before it. Correct its time, or sort "
                "the records."
            )
        if record.instant > last.instant:
            if last.instant in breaks and len(runs[-1]) > 1:
                runs.append([last])
            runs[-1].append(record)
        elif record.values != last.values:  # Two states at one time are a burn.
            runs.append([record])
    return runs


def segments_of(
    where: str,
    records: Sequence[Record],
    frame: str,
    frozen: int | None = None,
    *,
    breaks: Iterable[int] = (),
    useable: tuple[int | None, int | None] = (None, None),
    degree: int = 0,
    warnings: Iterable[str] = (),
    covariances: Callable[[], list[Covariance]] = list,
) -> list[Segment]:
    """Split at each repeated time, and at each record whose time is in `breaks`."""
    if not records:
        raise ValueError(f"{where}: the segment has no states. Get the file again.")
    shared = frame, frozen, min(max(degree, _LEAST_DEGREE), _MOST_DEGREE), tuple(warnings)
    runs = [run for run in _runs(records, set(breaks)) if len(run) > 1 or len(run[0].values) == 6]
    if not runs:
        raise ValueError(f"{where}: one position gives no velocity. Give more records.")
    segments = []
    for run in runs:
        start = run[0].instant if useable[0] is None else max(useable[0], run[0].instant)
        stop = run[-1].instant if useable[1] is None else min(useable[1], run[-1].instant)
        if start <= stop:
            segments.append(Segment(run, (start, stop), *shared, covariances))
    if not segments:
        raise ValueError(f"{where}: the segment has no states in its useable times. Correct those.")
    return segments


def cut_short_warnings(is_short: bool, end: str, open_line: str | None) -> list[str]:
    """`open_line` is where the last record is, if no line end follows: it may lack digits."""
    if is_short and open_line:
        raise ValueError(f"{open_line}: the file stops in this line, before {end}. Get it again.")
    return [f"stops before {end}, and may be cut short"] * is_short
