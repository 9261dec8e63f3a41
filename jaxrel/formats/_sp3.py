"""Precise orbits in SP3, versions a to d (Hilla, The Extended Standard Product 3 Orbit Format)."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator
from datetime import datetime, timedelta

from ._ephemeris import Ephemeris, ephemeris_of
from ._fields import Fault, errors_at
from ._frames import parse_frame
from ._segment import Record, parse_values, segments_of
from ._text import numbered_lines
from ._time import SECOND, parse_instant, parse_offset

SP3_MARK = r"^[ \t]*#[a-d ][PV ] ?\d{4}\s.*\s+##"
# Galileo, QZSS and NavIC keep GPS time to some nanoseconds. Early versions have only "ccc".
_SCALES = dict.fromkeys(("GPS", "GAL", "QZS", "IRN", "CCC"), "GPS") | {
    scale: scale for scale in ("UTC", "TAI", "BDT")
}
# The format is Earth-fixed, and each centre names its own realisation.
_EARTH_FIXED = re.compile(r"(IG|IER|[IDJ]TR|WGS|SLR|DPOD|PZ|GTRF|CGCS|BDC|JGS|CTS|ECE?F|UNDEF).*|")
_EPOCH = re.compile(r"\*\s*(\d{4})" + r"\s+(\d\d?)" * 4 + r"\s+(?=\.?\d)(\d{0,2})(\.\d*)?")
# A minus sign may touch the number before it.
_VECTOR = re.compile(
    r"[PV]([A-Z\s]?[\s\d]?\d)" + r"(?:\s+|(?=-))(-?\d*\.\d+)" * 3 + r"(?![\d.])(.*)"
)
_MANOEUVRE, _PREDICTED = 78, 79
_MISSING = 999999


def _setting(lines: list[tuple[str, str]]) -> tuple[str, str]:
    """The frame and the time scale."""
    where, first = lines[0]
    label = first[46:51].strip() if first[45:46] == " " == first[51:52] else None
    # If its spaces were changed, the label follows the time, the count and the kind of data.
    label = "".join(first[3:].split()[8:9]) if label is None else label
    with errors_at(where):
        frame = "ITRF" if _EARTH_FIXED.fullmatch(label) else parse_frame(label)
    where, types = next((each for each in lines if each[1].startswith("%C")), (where, ""))
    if (scale := "".join(types.split()[3:4]) or "CCC") not in _SCALES:
        raise ValueError(
            f"{where}: the time scale is {scale!r}, which jaxrel does not read. Get the file in "
            "GPS time."
        )
    return frame, _SCALES[scale]


def _parse_epoch(line: str, scale: str) -> int:
    if not (match := _EPOCH.fullmatch(line)):
        raise ValueError("is not an epoch such as '*  2026  6  1 12  0  0.0'. Get the file again")
    stamp = "{}-{:0>2}-{:0>2}T{:0>2}:{:0>2}:{:0>2}{}".format(*match.groups(""))
    return parse_instant(stamp, scale)


def _readings(line: str, scale: str) -> Iterator[int]:
    """Each instant that may be meant by second 60, minute 60, hour 24 or day 0.

    Some centres have already carried the overflow into the next field, and some have not.
    """
    if not (match := _EPOCH.fullmatch(line)):
        return
    year, month, day, *clock = (int(x or 0) for x in match.groups()[:6])
    choices = ({x, 0} if x == full else {x} for x, full in zip(clock, (24, 60, 60), strict=True))
    for d, h, m, s in itertools.product({day, day or 1}, *choices):
        when = datetime(year, month, 1) + timedelta(days=d - 1, hours=h, minutes=m, seconds=s)
        yield parse_instant(when.isoformat() + (match[7] or ""), scale)


def _next_epoch(line: str, scale: str, header: list[str], last: int | None) -> int:
    """A time that is not on the calendar counts only where the header's start and step put one."""
    try:
        return _parse_epoch(line, scale)
    except ValueError:
        with contextlib.suppress(ValueError, IndexError, OverflowError):
            if last is None:
                due = _parse_epoch("* " + " ".join(header[0][3:].split()[:6]), scale)
            else:
                due = parse_offset(header[1][2:].split()[2], last)
            for instant in _readings(line, scale):
                if abs(instant - due) <= SECOND:  # A step may hold a leap second.
                    return instant
        raise


def _satellite(label: str) -> str:
    """Version a has only numbers, which are those of GPS."""
    system, number = (label[0], label[1:]) if label[:1].isalpha() else ("G", label)
    return system + number.strip().zfill(2)


def _parse_vector(line: str) -> list[float] | None:
    """In m, or m/s. `None` where the file marks it as missing."""
    match = _VECTOR.fullmatch(line)
    # With a number gone, the clock would stand in for z.
    if (
        not match
        or (not match[5] and len(line) > 50)
        or len({len(x.partition(".")[2]) for x in match.group(2, 3, 4)}) > 1
    ):
        raise ValueError("does not hold x, y and z in the columns of SP3. Get the file again")
    values = parse_values(match.group(2, 3, 4), 1.0)
    if not any(values) or max(map(abs, values)) >= _MISSING:
        return None
    return [value * (1e3 if line[0] == "P" else 0.1) for value in values]


def _require_decimetres(records: list[Record]) -> None:
    """Some centres have written m/s or km/s, where the format has dm/s."""
    for first, second in itertools.islice(itertools.pairwise(records), 1):
        seconds = (second.instant - first.instant) / SECOND
        chord = math.dist(first.values[:3], second.values[:3])
        flown = seconds * math.hypot(*first.values[3:])
        if 0 < seconds <= 1800 and chord > 100 * seconds and not 0.5 < flown / chord < 2:
            raise ValueError(
                f"{first.where}: the velocity does not match the positions, so it is not in dm/s. "
                "Remove the lines that start with V."
            )


def _ephemeris(
    name: str, lines: list[tuple[str, int, str]], frame: str, warnings: list[str]
) -> Ephemeris:
    """`lines` are one satellite's, each with its place and instant."""
    runs: list[list[Record]] = [[]]
    for where, instant, line in lines:
        with errors_at(where):
            values = _parse_vector(line)
        if line[0] == "P" and line[_MANOEUVRE:_PREDICTED] == "M":
            runs.append([])  # It burned at some time since the epoch before.
        last = runs[-1][-1] if runs[-1] else None
        if values and line[0] == "P":
            runs[-1].append(
                Record(where, instant, values, "predicted" * (line[_PREDICTED:] == "P"))
            )
        elif values and last and last.instant == instant and len(last.values) == 3:
            last.values.extend(values)
    width = max((len(record.values) for run in runs for record in run), default=0)
    runs = [[record for record in run if len(record.values) == width] for run in runs]
    runs = [run for run in runs if len(run) > (width == 3)]
    if not runs:
        raise ValueError(f"{lines[0][0]}: {name} has too few good positions. Get another file.")
    if width == 6:
        _require_decimetres(runs[0])
    parts = [segments_of(run[0].where, run, frame, degree=9, warnings=warnings) for run in runs]
    return ephemeris_of(name, [segment for part in parts for segment in part])


def read_sp3(text: str, path: str, _: str) -> Iterator[Ephemeris | Fault]:
    lines = numbered_lines(text.upper(), path)
    lines = list(
        itertools.dropwhile(lambda each: not re.match("#[A-D ][PV ] ?\\d", each[1]), lines)
    )
    frame, scale = _setting(lines)
    whole = any(line == "EOF" for _, line in lines[-3:])
    if not whole and not text.endswith("\n"):
        lines.pop()  # It may lack digits.
    satellites: dict[str, list[tuple[str, int, str]]] = {}
    header, instant = [line for _, line in lines[:2]], None
    for where, line in lines[1:]:
        with errors_at(where):
            if line[0] == "*":
                instant = _next_epoch(line, scale, header, instant)
            elif line[0] in "PV" and instant is not None:
                satellites.setdefault(_satellite(line[1:4]), []).append((where, instant, line))
            elif re.match(SP3_MARK, line + "\n##", re.IGNORECASE):
                raise ValueError("a second SP3 file starts here. Give each in a file of its own")
            elif instant is not None and not line.startswith(("EP", "EV", "/*", "EOF")):
                raise ValueError(f"{line[:40]!r} is not a line of SP3. Get the file again")
    if not satellites:
        raise ValueError(f"{path}: the SP3 file has no positions. Get it again.")
    warnings = ["has no EOF line, and may be cut short"] * (not whole)
    for name, own in satellites.items():
        try:
            yield _ephemeris(name, own, frame, warnings)
        except ValueError as error:
            yield Fault(str(error), name)
