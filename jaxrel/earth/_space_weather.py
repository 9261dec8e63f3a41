"""Daily solar and geomagnetic indices, and CelesTrak's files of them."""

import csv
import dataclasses
import itertools
import os
import re
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..formats._internal import numbered_lines, read_text

F107_RANGE, AP_RANGE = (50, 400), (0, 400)

_LARGEST_MEGABYTES = 32
_SOURCE = "Use SW-All.txt or SW-All.csv from celestrak.org/SpaceData"
_CSV_COLUMNS = ("DATE", "F10.7_OBS", "F10.7_OBS_CENTER81", "AP_AVG")
# How many numbers a row may have in each section of the text form, without the digit that gives
# the flux's quality, which only some rows have. Monthly predictions may have no Kp or Ap.
_TEXT_WIDTHS = {"OBSERVED": (32,), "DAILY_PREDICTED": (32,), "MONTHLY_PREDICTED": (12, 32)}
_TEXT_AP = 22
# The first monthly prediction may be that of the month after next.
_LONGEST_MONTHLY_GAP = 62
_NUMBER = re.compile(r"\d+(\.\d*)?", re.ASCII)
_DATE = re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)([T ]00:00(:00)?Z?)?", re.ASCII)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SpaceWeather:
    """Solar and geomagnetic indices for consecutive days of UTC, for `NRLMSISE00`.

    Attributes:
        first_day: The date of the first item of the three NumPy arrays.
        f107: The solar flux at 10.7 cm as observed, not adjusted to 1 AU, in solar flux units.
        f107_mean: Its mean over the 81 days centred on each day.
        ap: The daily geomagnetic index Ap, or NaN where there is none.
    """

    first_day: date
    f107: Any
    f107_mean: Any
    ap: Any

    def __post_init__(self) -> None:
        if type(self.first_day) is not date:
            raise TypeError(f"`first_day` must be date, not {type(self.first_day).__name__}.")
        for name in ("f107", "f107_mean", "ap"):
            values = np.array(getattr(self, name), float)
            if values.ndim != 1 or values.shape != np.shape(self.f107) or len(values) < 2:
                raise ValueError(
                    "`f107`, `f107_mean` and `ap` must each have a number a day, for the same two "
                    "days or more."
                )
            object.__setattr__(self, name, values)
        if fault := _first_fault(self.f107, self.f107_mean, self.ap):
            raise ValueError(f"On {self.first_day + timedelta(fault[0])}, {fault[1]}.")

    @property
    def last_day(self) -> date:
        """The date of the last item of each array."""
        return self.first_day + timedelta(len(self.f107) - 1)

    def __repr__(self) -> str:
        return f"SpaceWeather({self.first_day} to {self.last_day})"


def _first_fault(f107: np.ndarray, f107_mean: np.ndarray, ap: np.ndarray) -> tuple[int, str] | None:
    """The index of an impossible value, and what is wrong with it."""
    for name, values, (low, high) in (
        ("F10.7", f107, (F107_RANGE[0], 10_000)),
        ("the 81-day mean of F10.7", f107_mean, F107_RANGE),
        ("Ap", np.where(np.isnan(ap), 0, ap), AP_RANGE),
    ):
        if not (possible := (low <= values) & (values <= high)).all():
            index = int(np.argmin(possible))
            return index, f"{name} is {values[index]:g}, but must be from {low} to {high}"
    # No record comes near this, and far below it the model's temperature is negative.
    if (too_low := f107[:-1] < f107_mean[1:] / 2).any():
        index = int(np.argmax(too_low))
        return index, f"F10.7 is {f107[index]:g}, which is under half of its 81-day mean"
    return None


def daily_indices(
    weather: SpaceWeather, day: date, before: int, after: int
) -> tuple[Float[np.ndarray, "4 days"], Float[np.ndarray, "2"]]:
    """The model's indices for the days about `day`, and the span that they cover, in days from it.

    The rows are the F10.7 of the day before, its mean, Ap, and a 1 where there is no Ap. Outside
    the span, the nearest day's values stand in.
    """
    today, count = (day - weather.first_day).days, len(weather.f107)
    if not 1 <= today < count:
        raise ValueError(
            f"The space weather serves epochs from {weather.first_day + timedelta(1)} to "
            f"{weather.last_day}, and not {day}. Use a file that covers it, or give `f107` and "
            "`ap` as numbers."
        )
    days = np.clip(np.arange(today - before, today + after + 1), 1, count - 1)
    # A reading this high caught a radio burst, which does not heat the air. The model's parabola
    # in F10.7 would make the temperature negative.
    f107 = np.where(weather.f107 > F107_RANGE[1], weather.f107_mean, weather.f107)
    ap = weather.ap[days]
    indices = np.stack([f107[days - 1], weather.f107_mean[days], np.nan_to_num(ap), np.isnan(ap)])
    return indices, np.array([days[0] - today, days[-1] + 1 - today], float)


class _Row(NamedTuple):
    where: str
    day: date
    f107: float
    f107_mean: float
    ap: float
    is_monthly: bool


def _parse_row(where: str, day: str, f107: str, f107_mean: str, ap: str, is_monthly: bool) -> _Row:
    try:
        when = date(*map(int, match.groups()[:3])) if (match := _DATE.fullmatch(day)) else None
    except ValueError:
        when = None
    if when is None:
        raise ValueError(f"{where}: the date is {day[:40]!r}. Write it as 2026-06-01.")
    given = {"F10.7": f107, "the 81-day mean of F10.7": f107_mean}
    for name, text in (given if is_monthly and not ap else given | {"Ap": ap}).items():
        if not _NUMBER.fullmatch(text):
            raise ValueError(f"{where}: {name} is {text[:40]!r}. Write it as a positive number.")
    return _Row(where, when, float(f107), float(f107_mean), float(ap or "nan"), is_monthly)


def _text_rows(lines: list[tuple[str, str]]) -> Iterator[_Row]:
    section = None
    for where, line in lines:
        words = line.upper().split()
        if words[0] in ("BEGIN", "END"):
            section = words[-1] if words[0] == "BEGIN" else None
        elif section in _TEXT_WIDTHS and not line.startswith("#"):
            has_quality = len(words) > 6 and len(words[-6]) == 1
            if (width := len(words) - has_quality) not in _TEXT_WIDTHS[section]:
                wanted = " or ".join(str(each + has_quality) for each in _TEXT_WIDTHS[section])
                raise ValueError(f"{where}: has {len(words)} numbers, and not {wanted}. {_SOURCE}.")
            is_monthly = section == "MONTHLY_PREDICTED"
            ap = words[_TEXT_AP] if width > _TEXT_AP else ""
            yield _parse_row(where, "-".join(words[:3]), words[-3], words[-2], ap, is_monthly)
    if section:
        raise ValueError(f"{lines[-1][0]}: the file is cut short, with no END. Download it again.")


def _csv_rows(lines: list[tuple[str, str]]) -> Iterator[_Row]:
    """The first line is the header. A spreadsheet may have saved it with decimal commas."""
    (header_at, header), delimiter = lines[0], max(",;\t|", key=lines[0][1].count)

    def cells_of(where: str, line: str) -> list[str]:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            raise ValueError(f"{where}: is not a row of a table. {_SOURCE}.") from None
        return [cell.strip().upper() for cell in cells]

    names = cells_of(header_at, header)
    for name in _CSV_COLUMNS:
        if names.count(name) != 1:
            raise ValueError(f"{header_at}: needs one column named {name}. {_SOURCE}.")
    width = max(index for index, name in enumerate(names, 1) if name)
    for where, line in lines[1:]:
        cells = cells_of(where, line)
        if not any(cells) or line.startswith("#"):
            continue
        if len(cells) < width or any(cells[width:]):
            raise ValueError(
                f"{where}: has {len(cells)} cells, where the header has {width}. {_SOURCE}."
            )
        row = dict(zip(names, cells, strict=False))
        day, f107, f107_mean, ap = (row[name] for name in _CSV_COLUMNS)
        if delimiter != ",":
            f107, f107_mean, ap = (text.replace(",", ".") for text in (f107, f107_mean, ap))
        yield _parse_row(where, day, f107, f107_mean, ap, row.get("F10.7_DATA_TYPE") == "PRM")


def _join_rows(rows: list[_Row]) -> SpaceWeather:
    """A monthly row counts where no daily one does. The days between the last ones are filled."""
    daily = {row.day for row in rows if not row.is_monthly}
    first_daily, last_daily = min(daily), max(daily)
    rows = sorted(
        (r for r in rows if not r.is_monthly or (r.day > first_daily and r.day not in daily)),
        key=lambda row: row.day,
    )
    for earlier, row in itertools.pairwise(rows):
        gap = (row.day - earlier.day).days
        if gap == 0:
            raise ValueError(f"{row.where}: {row.day} is given twice. Keep one row a day.")
        if gap > (_LONGEST_MONTHLY_GAP if row.day > last_daily else 1):
            raise ValueError(
                f"{row.where}: the days between {earlier.day} and {row.day} are missing. {_SOURCE}."
            )
    f107, f107_mean, ap = np.array([(row.f107, row.f107_mean, row.ap) for row in rows]).T
    if fault := _first_fault(f107, f107_mean, ap):
        raise ValueError(f"{rows[fault[0]].where}: {fault[1]}. {_SOURCE}.")
    given = [(row.day - rows[0].day).days for row in rows]
    days = np.arange(given[-1] + 1)
    return SpaceWeather(rows[0].day, *(np.interp(days, given, x) for x in (f107, f107_mean, ap)))


def read_space_weather(path: str | os.PathLike[str]) -> SpaceWeather:
    """Read CelesTrak's `SW-All` or `SW-Last5Years`, as text or CSV, which may be compressed.

    Observed days and daily predictions are taken as they are. Monthly predictions are
    interpolated. Most have no Ap.

    Raises:
        ValueError: If the file cannot be read, or a day is missing or impossible.
    """
    lines = numbered_lines(read_text(Path(path), _LARGEST_MEGABYTES)[0], str(path))
    rows = []
    for index, (_, line) in enumerate(lines):
        if line.upper().startswith("BEGIN"):
            rows = list(_text_rows(lines))
            break
        if "AP_AVG" in line.upper() and not line.startswith("#"):
            rows = list(_csv_rows(lines[index:]))
            break
    if sum(not row.is_monthly for row in rows) < 2:
        raise ValueError(f"{path}: does not hold two days of space weather. {_SOURCE}.")
    return _join_rows(rows)
