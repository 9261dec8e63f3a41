"""Starlink's ephemerides, which are in the Modified ITC format of Space-Track's operators.

Each record is a UTC time and a state in km and km/s, then a covariance's lower triangle on three
lines. Only the file's name tells the object and the frame of the states.
"""

import functools
import re
from collections.abc import Iterator
from pathlib import PurePath

from ._covariance import COVARIANCE_KEYS, Covariance
from ._ephemeris import Ephemeris, ephemeris_of
from ._fields import errors_at, parse_number
from ._frames import parse_frame
from ._segment import Record, cut_short_warnings, parse_row, segments_of
from ._text import numbered_lines
from ._time import SECOND, parse_instant

STARLINK_MARK = r"^[ \t]*ephemeris_start[ \t]*:|^[ \t]*UVW\s+\d{13}[.\s]"
_STAMP = re.compile(r"(\d{4})(\d{3})(\d\d)(\d\d)(\d\d(?:\.\d*)?)")
_FILE_NAME = re.compile(r"(MEME|TEME|ITRF|EME2000|J2000)_(\d{1,9})_([^_]+)_", re.ASCII | re.I)
_STOP = re.compile(r"ephemeris_stop\s*:\s*([\d-]+)[\sT]+([\d:.]+)", re.I)


def _parse_stamp(text: str) -> int:
    if not (match := _STAMP.fullmatch(text)):
        raise ValueError(f"{text[:40]!r} is not a time such as 2026152120000.000. Correct it")
    return parse_instant("{}-{}T{}:{}:{}".format(*match.groups()), "UTC")


def _covariances(
    records: list[Record], blocks: list[list[tuple[str, str]]], axes: tuple[str, str]
) -> list[Covariance]:
    """Those that are all zero stand for none."""
    with errors_at(axes[0]):
        # The velocities are inertial: in Starlink's files an error along the track comes with a
        # radial speed of -n times it.
        frame = "RSW_INERTIAL" if axes[1].upper() in ("UVW", "RTN") else parse_frame(axes[1])
    found = []
    for record, lines in zip(records, blocks, strict=True):
        with errors_at(record.where):
            triangle = [parse_number(x, "a covariance") for _, line in lines for x in line.split()]
            if len(triangle) not in (0, len(COVARIANCE_KEYS)):
                raise ValueError(f"{len(triangle)} values follow it, not 21. Get the file again")
        found += [Covariance(record.instant, triangle, frame)] * any(triangle)
    return found


def read_starlink(text: str, path: str, name: str) -> Iterator[Ephemeris]:
    header, records, blocks, lines = [], [], [], numbered_lines(text, path)
    for where, line in lines:
        # Covariances take three lines, so a fourth is a record whose time is damaged.
        if re.match(r"\d{7}", line) or (blocks and len(blocks[-1]) == 3 and line[0] != "#"):
            records.append(parse_row(where, line, _parse_stamp, 1e3, 6))
            blocks.append([])
        elif line[0] != "#":
            (blocks[-1] if blocks else header).append((where, line))
    short = False
    for where, line in header:
        if records and (stop := _STOP.search(line)):
            with errors_at(where):
                short = records[-1].instant < parse_instant("T".join(stop.groups()), "UTC") - SECOND
    is_open = records and records[-1].where == lines[-1][0] and not text.endswith("\n")
    warnings = cut_short_warnings(short, "its ephemeris_stop", lines[-1][0] if is_open else None)
    named = _FILE_NAME.match(name)
    segments = segments_of(
        *(
            path,
            records,
            parse_frame(named[1].upper().replace("MEME", "J2000") if named else "J2000"),
        ),
        warnings=warnings,
        covariances=functools.partial(
            _covariances, records, blocks, header[-1] if header else (path, "")
        ),
    )
    yield ephemeris_of(
        named[3] if named else PurePath(name).stem, segments, named and int(named[2])
    )
