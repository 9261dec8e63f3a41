"""Two-line element sets, with or without a name line."""

import calendar
import functools
import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

from sgp4.alpha5 import from_alpha5
from sgp4.api import Satrec
from sgp4.io import compute_checksum

from ._elements import ElementSet, require_sgp4
from ._fields import Fault
from ._text import numbered_lines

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
        ("ephemeris type", 62, 63, r"[ \d]"),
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
# A name or a note may start like a data line, but has no epoch and no angles.
_DATA = re.compile(
    r"1 ([ \w]\d{4}[UCS]( |$)|.*\d{3}\.\d{7})|2 ([ \w]\d{4} +\d+\.|.*\d\.\d{4} .*\d\.\d{4} )", re.I
)
_REMEDY = "Download the element set again."
# A line with more digits is what is left of a damaged set, and no name.
_MOST_DIGITS = 30


def _require_line(line: str, where: str, length: int) -> None:
    if len(line) != length or not line.isascii():
        raise ValueError(
            f"{where}: has {len(line)} characters, where a TLE line has {_LENGTH} plain ones. Copy "
            "it again from its source, with its spaces kept."
        )
    if length == _LENGTH and line[-1] != str(compute_checksum(line)):
        raise ValueError(
            f"{where}: the checksum is {line[-1]}, but the line sums to {compute_checksum(line)}, "
            "so it was changed. Download it again, or if you made the change, correct the checksum."
        )
    for field, start, stop, pattern in _FIELDS[line[0]]:
        if not re.fullmatch(pattern, line[start:stop]):
            raise ValueError(f"{where}: the {field} reads {line[start:stop].strip()!r}. {_REMEDY}")


def _year(digits: str) -> int:
    return int(digits) + (2000 if int(digits) < 57 else 1900)


def _epoch(line: str, where: str) -> datetime:
    year, day = _year(line[18:20]), int(line[20:23])
    if not 1 <= day <= 365 + calendar.isleap(year):
        raise ValueError(
            f"{where}: the epoch is on day {day} of {year}, which has no such day. Ask its maker "
            "which day was meant."
        )
    # The last digit of the day is exactly 864 microseconds.
    since = timedelta(days=day - 1, microseconds=864 * int(line[24:32]))
    return datetime(year, 1, 1, tzinfo=UTC) + since


def _number(line: str) -> int | None:
    return from_alpha5(line[2:7].strip()) if re.fullmatch(_NUMBER, line[2:7], re.ASCII) else None


def _designator(line: str) -> str:
    """As an OMM writes it."""
    match = re.fullmatch(r"1 .{7}(\d\d)(\d{3}[A-Z]{1,3}) *", line[:17], re.ASCII)
    return f"{_year(match[1])}-{match[2]}" if match else ""


def _element_set(name: str, lines: list[tuple[str, str]]) -> ElementSet:
    (where, first), (where_next, second) = lines[0], lines[-1]
    if len(lines) == 1:
        raise ValueError(
            f"{where}: is line {first[0]} of an element set with no line {3 - int(first[0])}. "
            f"{_REMEDY}"
        )
    # One line alone that is short by a character has more likely lost another than its checksum.
    unsummed = len(first) == len(second) == _LENGTH - 1
    for place, line in lines:
        _require_line(line, place, _LENGTH - unsummed)
    if (number := _number(first)) != (other := _number(second)):
        raise ValueError(
            f"{where_next}: is for object {other}, but line 1 is for {number}. {_REMEDY}"
        )
    name, satellite = name or str(number), functools.partial(Satrec.twoline2rv, first, second)
    require_sgp4(float(first[62].strip() or 0), satellite, where)
    warning = f"The element set of {name!r} has no checksums, so a wrong digit would not show."
    epoch = _epoch(first, where)
    return ElementSet(name, number, epoch, satellite, _designator(first), {}, (warning,) * unsummed)


def read_tles(text: str, path: str) -> Iterator[ElementSet | Fault]:
    """Every element set in `text`; none if it holds no line that looks like one."""
    lines = [each for each in numbered_lines(text, path) if each[1][0] != "#"][::-1]
    name = ""
    while lines:
        where, line = lines.pop()
        if not _DATA.match(line):
            if sum(map(str.isdigit, line)) <= _MOST_DIGITS:
                name = line.removeprefix("0 ").strip()
            continue
        pair = [(where, line := line.upper())]
        if line[0] == "1" and lines and lines[-1][1][0] == "2" and _DATA.match(lines[-1][1]):
            pair.append((lines[-1][0], lines.pop()[1].upper()))
        try:
            yield _element_set(name, pair)
        except ValueError as error:
            yield Fault(str(error), name, _number(line), _designator(line))
        name = ""
