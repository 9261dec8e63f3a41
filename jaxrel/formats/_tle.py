"""Two-line element sets, with or without a name line."""

import functools
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from sgp4.alpha5 import from_alpha5
from sgp4.api import Satrec
from sgp4.io import compute_checksum

from ._elements import ElementSet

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
_CUT_SHORT = re.compile(r"1 [ \w]\d{4}[UCS]( |$)|2 [ \w]\d{4} +\d+\.")
_REMEDY = "Download the element set again."


def _is_data(line: str) -> bool:
    # A name may start like a data line, but holds at most 24 characters.
    return line[:2] in ("1 ", "2 ") and (len(line) > 30 or bool(_CUT_SHORT.match(line)))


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
        satellite = functools.partial(Satrec.twoline2rv, first, second)
        sets.append(ElementSet(name or str(number), number, _epoch(first, where), satellite))
        name = ""
    return sets
