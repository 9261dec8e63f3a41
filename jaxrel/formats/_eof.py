"""The Sentinels' orbit files (EOF), in the XML of ESA's Earth Observation file format."""

from collections.abc import Iterator
from pathlib import PurePath

from ._ephemeris import Ephemeris, ephemeris_of
from ._fields import Fields, Item, errors_at
from ._segment import Record, parse_values, segments_of
from ._syntax import xml_items
from ._time import parse_instant

EOF_MARK = r"<(\w+:)?Earth_(Explorer|Observation)_File\b"
_FRAMES = {
    "EARTH_FIXED": "ITRF",
    "TRUE_DATE": "TOD",
    "MEAN_DATE": "MOD",
    "GEO_MEAN_2000": "EME2000",
}
_UNITS = {"X": "m", "Y": "m", "Z": "m", "VX": "m/s", "VY": "m/s", "VZ": "m/s"}


def _record(items: list[Item]) -> Record:
    fields = Fields(items[0].where, items)
    instant = fields.parse(
        "UTC", lambda text: parse_instant(text.upper().removeprefix("UTC="), "UTC")
    )
    numbers = [repr(fields.number(key, unit)) for key, unit in _UNITS.items()]
    # Sentinel-1 writes NOMINAL, and other missions a row of zeros.
    quality = fields.text("QUALITY", "").upper()
    flag = "" if quality == "NOMINAL" or not quality.strip("0") else quality[:40]
    with errors_at(fields.where):
        return Record(fields.where, instant, parse_values(numbers, 1.0), flag)


def read_eof(text: str, path: str, name: str) -> Iterator[Ephemeris]:
    header, vectors = [], []
    for item in xml_items(text, path):
        if item.key == "OSV_START":
            vectors.append([item])
        elif vectors:
            vectors[-1].append(item)
        elif item.key in ("MISSION", "REF_FRAME"):
            header.append(item)
    if not vectors:
        raise ValueError(f"{path}: has no state vectors. Give an orbit file, such as AUX_POEORB.")
    fields = Fields(path, header)
    frame = _FRAMES[fields.choice("REF_FRAME", "frame", *_FRAMES)]
    segments = segments_of(path, [_record(items) for items in vectors], frame)
    yield ephemeris_of(fields.text("MISSION", PurePath(name).stem), segments)
