"""STK's ephemeris files (.e), after "Ephemeris File Format" in its manual."""

import re
from collections.abc import Iterator
from pathlib import PurePath

from ._ephemeris import Ephemeris, ephemeris_of
from ._fields import Fields, Item, errors_at
from ._segment import cut_short_warnings, parse_row, segments_of
from ._text import numbered_lines
from ._time import parse_instant, parse_offset

STK_MARK = r"^[ \t]*BEGIN[ \t]+Ephemeris\b"
_DEFAULTS = {
    "CENTRALBODY": "Earth",
    "COORDINATESYSTEM": "Fixed",
    "DISTANCEUNIT": "Meters",
    "TIMEFORMAT": "EpSec",
    "TIMESCALE": "TAI",
}
_FRAMES = {
    **{"FIXED": "ITRF", "J2000": "EME2000", "ICRF": "GCRF"},
    # Vallado's SGP4 writes this for axes of date, though it adds a CoordinateSystemEpoch.
    "TEME": "TEME",
    **{"TRUEOFDATE": "TOD", "MEANOFDATE": "MOD", "TEMEOFDATE": "TEME"},
    **{"TRUEOFEPOCH": "TOD", "MEANOFEPOCH": "MOD", "TEMEOFEPOCH": "TEME"},
}
_METRES = {"METERS": 1.0, "M": 1.0, "KILOMETERS": 1e3, "KM": 1e3, "FEET": 0.3048, "FT": 0.3048}
# Old versions name the frame in the table's heading.
_TABLE = re.compile(r"EPHEMERIS(ECI|ECF|)TIME(POS|POSVEL|POSVELACC)")
_IMPLIED = {"ECI": "J2000", "ECF": "Fixed"}
_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_GREGORIAN = re.compile(
    rf'"?(\d\d?)\s+({"|".join(_MONTHS)})\s+(\d{{4}})\s+(\d\d?)(:[\d:.]+)"?', re.I
)
# How the lines start that begin or end a table.
_TABLES = ("EPHEMERIS", "COVARIANCETIME", "STATEERRORTRANSITION", "BEGIN", "END")


def _iso_stamp(match: re.Match[str]) -> str:
    day, month, year, hour, rest = match.groups()
    return f"{year}-{_MONTHS.index(month.upper()) + 1:02}-{day:0>2}T{hour:0>2}{rest}"


def _parse_epoch(text: str) -> int:
    if not (match := _GREGORIAN.fullmatch(text)) and not re.match(r"\d{4}-", text):
        raise ValueError(f"{text[:40]!r} is not a date and time. Write it as 1 Jun 2026 12:00:00.0")
    return parse_instant(_iso_stamp(match) if match else text, "UTC")


def _parts(text: str, path: str) -> tuple[list[Item], dict[str, list[Item]]]:
    """The keywords, and the rows under each heading. Each list of rows begins with its heading."""
    keywords, tables, rows = [], {}, None
    for where, line in numbered_lines(text, path):
        if not (line := line.partition("#")[0].strip()):
            continue
        key, value = [*line.split(None, 1), ""][:2]
        if not line[0].isalpha():
            if rows is None:
                raise ValueError(f"{where}: comes before any table's heading. Correct it.")
            rows.append(Item(where, "", line))
        elif key.upper().startswith(_TABLES):
            heading = " ".join(line.upper().split())
            if heading in tables:
                raise ValueError(f"{where}: is a second {line[:40]!r}. Give one in each file.")
            tables[heading] = [Item(where, heading)]
            rows = None if heading == "BEGIN EPHEMERIS" else tables[heading]
        elif (
            rows
            and _TABLE.fullmatch(rows[0].key)
            and len(line.split()) > 3
            and "EPOCH" not in key.upper()
        ):
            rows.append(Item(where, "", line))  # A damaged record, which is no keyword.
        else:
            keywords.append(Item(where, key.upper(), value))
    return keywords, tables


def read_stk(text: str, path: str, name: str) -> Iterator[Ephemeris]:
    keywords, tables = _parts(text, path)
    found = [rows for heading, rows in tables.items() if heading.startswith("EPHEMERIS")]
    if len(found) != 1:
        raise ValueError(
            f"{path}: has {len(found)} tables of states. Give one, as EphemerisTimePosVel."
        )
    heading, *rows = found[0]
    if not (layout := _TABLE.fullmatch(heading.key)):
        raise ValueError(
            f"{heading.where}: jaxrel does not read the table {heading.key[:40]!r}. Export it as "
            "EphemerisTimePosVel."
        )
    given = {item.key for item in keywords if item.value}
    defaults = _DEFAULTS | {"COORDINATESYSTEM": _IMPLIED.get(layout[1], "Fixed")}
    keywords += [Item(heading.where, *pair) for pair in defaults.items() if pair[0] not in given]
    fields = Fields(heading.where, keywords)
    fields.choice("CENTRALBODY", "central body", "EARTH")
    fields.choice("TIMESCALE", "time scale", "TAI")
    system = fields.choice("COORDINATESYSTEM", "coordinate system", *_FRAMES)
    unit = _METRES[fields.choice("DISTANCEUNIT", "unit of distance", *_METRES)]
    dated = fields.choice("TIMEFORMAT", "time format", "EPSEC", "UTCG", "ISO-YMD") != "EPSEC"
    origin = None if dated else fields.parse("SCENARIOEPOCH", _parse_epoch)
    frozen = fields.parse("COORDINATESYSTEMEPOCH", _parse_epoch) if "EPOCH" in system else None

    def parse_time(stamp: str) -> int:
        return _parse_epoch(stamp) if origin is None else parse_offset(stamp, origin)

    # POS, POSVEL and POSVELACC have as many letters as their rows have values.
    records = [
        parse_row(
            row.where, _GREGORIAN.sub(_iso_stamp, row.value), parse_time, unit, len(layout[2])
        )
        for row in rows
    ]
    breaks = []
    for row in tables.get("BEGIN SEGMENTBOUNDARYTIMES", [])[1:]:
        with errors_at(row.where):
            breaks.append(parse_time(row.value))
    count = fields.number(key) if (key := "NUMBEROFEPHEMERISPOINTS") in fields else 0
    ended = "END EPHEMERIS" in tables
    last = rows[-1].where if rows and not ended and not text.endswith("\n") else None
    warnings = cut_short_warnings(len(records) < count, "its NumberOfEphemerisPoints", last)
    warnings = warnings or cut_short_warnings(not ended, "END Ephemeris", last)
    if "COORDINATESYSTEM" not in given and not layout[1]:
        warnings.append("names no CoordinateSystem, so it is taken as Fixed, as STK takes it")
    segments = segments_of(
        heading.where, records, _FRAMES[system], frozen, breaks=breaks, warnings=warnings
    )
    yield ephemeris_of(PurePath(name).stem, segments)
