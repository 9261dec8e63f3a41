"""Two-line element sets, with or without a name line."""

import dataclasses
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from jaxtyping import Float
from sgp4.alpha5 import from_alpha5
from sgp4.api import SGP4_ERRORS, Satrec
from sgp4.io import compute_checksum

_LENGTH = 69
_NUMBER = r"(?: *\d+|[A-HJ-NP-Z]\d{4})"
_ANGLE = r" *\d*\.\d{4}"
_EXPONENTIAL = r"[ +-][ \d]{5}[ +-]\d"
# sgp4 reads whatever it is given, and a letter O for a zero leaves the checksum right.
_FIELDS = {
    "1": [
        ("catalogue number", 2, 7, _NUMBER),
        ("epoch", 17, 33, r" \d\d *\d+\.\d{8} "),
        ("rate of mean motion", 33, 44, r"[ +\-0]\.\d{8} "),
        ("second rate of mean motion", 44, 53, _EXPONENTIAL + " "),
        ("drag term", 53, 62, _EXPONENTIAL + " "),
        ("ephemeris type, which must be 0 for SGP4,", 62, 63, "[ 0]"),
    ],
    "2": [
        ("catalogue number", 2, 7, _NUMBER),
        ("inclination", 7, 16, " " + _ANGLE),
        ("node", 16, 25, " " + _ANGLE),
        ("eccentricity", 25, 33, r" +\d+"),
        ("argument of perigee", 33, 42, " " + _ANGLE),
        ("mean anomaly", 42, 51, " " + _ANGLE),
        ("mean motion", 51, 63, r" +\d*\.\d{8}"),
    ],
}
_WAY = np.geomspace(1e-4, 1, 200).tolist()
_REMEDY = "Download the element set again."


@dataclasses.dataclass(frozen=True)
class ElementSet:
    """One object's two-line element set. It places the object to about a kilometre.

    Attributes:
        name: From the name line, or else the catalogue number.
        number: The catalogue number.
        epoch: UTC.
        lines: The two lines.
    """

    name: str
    number: int
    epoch: datetime
    lines: tuple[str, str]

    def state_at(self, epoch: datetime | None = None) -> Float[np.ndarray, "6"]:
        """The state by SGP4, in m and m/s, at `epoch` or else its own.

        The frame is TEME of that epoch, whose z axis is the Earth's true pole.
        """
        epoch = epoch or self.epoch
        if epoch.tzinfo is None:
            raise ValueError("`epoch` has no time zone. Give it tzinfo=datetime.UTC.")
        minutes = (epoch - self.epoch) / timedelta(minutes=1)
        satellite = Satrec.twoline2rv(*self.lines)
        # Long after an object has decayed SGP4 reports success again, so look along the way too.
        errors = (satellite.sgp4_tsince(minutes * share)[0] for share in _WAY)
        if error := next(filter(None, errors), 0):
            raise ValueError(
                f"SGP4 cannot take {self.name!r} to {epoch:%Y-%m-%d}: {SGP4_ERRORS[error]}. "
                f"Choose an epoch nearer its own, {self.epoch:%Y-%m-%d}, or a newer element set."
            )
        _, position, velocity = satellite.sgp4_tsince(minutes)
        return 1e3 * np.array([*position, *velocity])


def _is_data(line: str) -> bool:
    # A name may start like a data line, but holds at most 24 characters.
    return line[:2] in ("1 ", "2 ") and len(line) > 30


def _checked(line: str, where: str) -> str:
    line = line.upper()
    if len(line) != _LENGTH or not line.isascii():
        raise ValueError(
            f"{where}: has {len(line)} characters, where a TLE line has {_LENGTH} plain ones with "
            f"its spaces kept. {_REMEDY}"
        )
    if line[-1] != str(compute_checksum(line)):
        raise ValueError(
            f"{where}: the checksum is {line[-1]}, but the line sums to {compute_checksum(line)}, "
            f"so it was changed. {_REMEDY}"
        )
    for field, start, stop, pattern in _FIELDS[line[0]]:
        if not re.fullmatch(pattern, line[start:stop]):
            raise ValueError(f"{where}: the {field} reads {line[start:stop].strip()!r}. {_REMEDY}")
    return line


def _epoch(line: str, where: str) -> datetime:
    year, day = int(line[18:20]), int(line[20:23])
    if not 1 <= day <= 366:
        raise ValueError(f"{where}: the epoch is on day {day} of the year. {_REMEDY}")
    new_year = datetime(year + (2000 if year < 57 else 1900), 1, 1, tzinfo=UTC)
    # The last digit of the day is exactly 864 microseconds.
    return new_year + timedelta(days=day - 1, microseconds=864 * int(line[24:32]))


def parse(text: str, path: Path) -> list[ElementSet]:
    """Every element set in `text`; none if it holds no line that looks like one."""
    numbered = enumerate(map(str.strip, text.split("\n")), 1)
    lines = [(f"{path}, line {k}", line) for k, line in numbered if line and line[0] != "#"]
    sets, name, remaining = [], "", iter(lines)
    for where, line in remaining:
        if not _is_data(line):
            name = line.removeprefix("0 ").strip()
            continue
        if line[0] == "2":
            raise ValueError(f"{where}: is line 2 of an element set with no line 1. {_REMEDY}")
        first = _checked(line, where)
        where_next, second = next(remaining, (where, ""))
        if not (_is_data(second) and second[0] == "2"):
            raise ValueError(f"{where}: is line 1 of an element set with no line 2. {_REMEDY}")
        second = _checked(second, where_next)
        number, other = (from_alpha5(line[2:7].strip()) for line in (first, second))
        if number != other:
            raise ValueError(
                f"{where_next}: is for object {other}, but line 1 is for {number}. {_REMEDY}"
            )
        sets.append(ElementSet(name or str(number), number, _epoch(first, where), (first, second)))
        name = ""
    return sets
