"""Find the kind of an orbit file from its content, and read it."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath

from ._archives import unpack
from ._catalogue import Catalogue, Orbit, catalogue_of
from ._cdm import read_cdm
from ._elements import element_set_of
from ._eof import EOF_MARK, read_eof
from ._fields import Fault, Fields, Item, fault_of
from ._foreign import refuse_foreign_bytes, refuse_foreign_text, unknown_kind_error
from ._ocm import read_ocm
from ._oem import read_oems
from ._sp3 import SP3_MARK, read_sp3
from ._starlink import STARLINK_MARK, read_starlink
from ._state import state_vector_of
from ._stk import STK_MARK, read_stk
from ._syntax import DAMAGE, HEADER, csv_items, json_items, kvn_items, xml_items
from ._text import decode_text, read_bytes
from ._tle import read_tles

_LARGEST_MEGABYTES = 64
# How many characters are searched for a sign of the kind of file.
_HEAD = 2**13
_READERS = {
    SP3_MARK: read_sp3,
    STK_MARK: read_stk,
    EOF_MARK: read_eof,
    STARLINK_MARK: read_starlink,
}


def _search(mark: str, text: str) -> re.Match[str] | None:
    return re.search(mark, text[:_HEAD], re.ASCII | re.IGNORECASE | re.MULTILINE)


def _objects_in(items: list[Item], name: str) -> Sequence[Orbit]:
    where, kind = items[0].where, items[0].key[6:-5]
    if kind == "OCM":
        return [read_ocm(items, PurePath(name).stem)]
    if kind not in ("OMM", "OPM", "CDM"):
        raise ValueError(
            f"{where}: is a CCSDS {kind}. Give an OMM, an OPM, an OEM, an OCM or a CDM."
        )
    for item in items:
        if item.key == DAMAGE:
            raise ValueError(f"{item.where}: {item.value}")
        if not item.key:
            raise ValueError(f"{item.where}: has no equals sign. Write it as KEY = value.")
    if kind == "OPM":
        return [state_vector_of(where, items)]
    if kind == "CDM":
        return read_cdm(items)
    return [element_set_of(Fields(where, [item for item in items if item.key[:5] != "USER_"]))]


def _messages(items: list[Item], text: str, name: str) -> Iterator[Orbit | Fault]:
    starts = [
        k
        for k, item in enumerate(items)
        if item.key.startswith("CCSDS_") and HEADER.fullmatch(item.key)
    ]
    ephemerides = []
    for start, stop in zip(starts, [*starts[1:], len(items)], strict=False):
        if items[start].key == "CCSDS_OEM_VERS":
            ephemerides.append(items[start:stop])
            continue
        try:
            yield from _objects_in(items[start:stop], name)
        except ValueError as error:
            yield fault_of(error, items[start:stop])
    is_open = items and not text.rstrip(" ").endswith(("\n", ">"))
    yield from read_oems(ephemerides, items[-1] if is_open else None)


def _entries(text: str, path: Path, name: str) -> Iterator[Orbit | Fault]:
    opening, where = text.lstrip()[:1], str(path)
    if _search(r"^[ \t]*CCSDS_\w+_VERS[ \t]*=", text) and opening != "<":
        return _messages(kvn_items(text, where), text, name)
    for mark, reader in _READERS.items():
        if _search(mark, text):
            return reader(text, where, name)
    # The name line of a TLE may start with any character.
    if _search(r"^[ \t]*1 [ \w]{5}[UCS ] .{9}\d\d[ \d]{3}\..{35}", text):
        return read_tles(text, where)
    refuse_foreign_text(text[:_HEAD], path)
    if opening in ("<", "[", "{"):
        return _messages((xml_items if opening == "<" else json_items)(text, where), text, name)
    if heading := _search(r"^(?=.*[,;\t]).*\b(MEAN_MOTION\b|SAT_?[12]_.*\bSAT_?[12]_).*$", text):
        return _messages(csv_items(text, where, heading.start()), text, name)
    return read_tles(text, where)


def read(path: str | os.PathLike[str]) -> Catalogue:
    """Read an orbit file, whose kind is found from its content.

    It may be a TLE or 3LE file; a CCSDS OMM, OPM, OEM, OCM or CDM, in KVN or XML; CelesTrak's or
    Space-Track's JSON or CSV; an SP3; a Sentinel EOF; or an STK or Starlink ephemeris. It may be
    inside gzip, bzip2, xz or a zip of one file. Any common encoding and any line ends will do.

    Args:
        path: The file, of at most 64 MB when unpacked.

    Returns:
        Its objects, whose states come in m and m/s, in TEME. One that cannot be read is left out
            with a warning, and asking for it is an error.

    Raises:
        ValueError: If no object can be read. It gives the line of what is damaged, or is in a
            frame, time scale or central body that jaxrel does not convert.
    """
    path = Path(path)
    data, name = unpack(read_bytes(path, _LARGEST_MEGABYTES), path, _LARGEST_MEGABYTES)
    refuse_foreign_bytes(data, path)
    text, guessed = decode_text(data, path)
    if not (entries := list(_entries(text, path, name))):
        raise unknown_kind_error(text[:_HEAD], path)
    garbled = guessed and not all(each.name.isascii() for each in entries)
    warning = f"{path} is not UTF-8, so its names are read as Windows-1252. Its numbers are sound."
    return catalogue_of(path, entries, [warning] * garbled)
