"""The objects in an orbit file."""

import dataclasses
import difflib
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from datetime import datetime
from pathlib import Path

from sgp4.alpha5 import from_alpha5

from ._elements import ElementSet, element_set_of
from ._ephemeris import Ephemeris, ephemerides_of
from ._fields import Fields, Item
from ._state import StateVector, state_vector_of
from ._syntax import HEADER, csv_items, json_items, kvn_items, xml_items
from ._text import read_text
from ._tle import parse

Orbit = ElementSet | StateVector | Ephemeris

_LARGEST_MEGABYTES = 64
_MOST_LISTED = 8
# How many characters are searched for a sign of the kind of file.
_HEAD = 2**13


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def _number_in(name: str) -> int | None:
    if re.fullmatch("[0-9]{1,18}", name):
        return int(name)
    return from_alpha5(name.upper()) if re.fullmatch("[a-hj-np-z][0-9]{4}", name) else None


def _label(each: Orbit) -> int | str:
    """What tells it from another of its name."""
    return (each.number or "") if isinstance(each, ElementSet) else each.designator


def _identity(each: Orbit) -> object:
    """Several element sets or states of one object are one object."""
    return each.number or (_plain(each.name), _label(each))


def _nearest(entries: list[Orbit], epoch: datetime | None) -> Orbit:
    epoch = epoch or max(each.epoch for each in entries)
    return min(entries, key=lambda each: abs(each.epoch - epoch))


def _listed(objects: Sequence[Orbit]) -> str:
    labels = (f"{each.name!r}" + f" ({_label(each)})" * bool(_label(each)) for each in objects)
    labels = list(dict.fromkeys(labels))
    more = f" and {len(labels) - _MOST_LISTED:,} more" if len(labels) > _MOST_LISTED else ""
    return ", ".join(labels[:_MOST_LISTED]) + more


@dataclasses.dataclass(frozen=True)
class Catalogue:
    """What `read` returns.

    Attributes:
        path: The file.
        objects: Each an `ElementSet`, a `StateVector` or an `Ephemeris`, in the file's order. All
            have `.name`, `.number`, `.epoch`, `.state_at(epoch)` and `.warnings_at(epoch)`.
        warnings: About the file as a whole.
    """

    path: Path
    objects: tuple[Orbit, ...]
    warnings: tuple[str, ...] = ()

    def find(self, name: str | int | None = None, epoch: datetime | None = None) -> Orbit:
        """One object of the file.

        Args:
            name: Its name in any letter case, its catalogue number or its OBJECT_ID. A file of one
                object needs none.
            epoch: Of several entries for it, the one nearest this is taken, or else the latest.

        Raises:
            ValueError: If no object matches, or several do. The message lists the choices.
        """
        wanted, names = _plain(str(name)), [_plain(each.name) for each in self.objects]
        number = _number_in(wanted)
        matches = [
            each
            for each, its in zip(self.objects, names, strict=True)
            if name is None
            or wanted in (its, _plain(str(_label(each))) or None)
            or (number is not None and each.number == number)
        ]
        if not matches:
            close = {its for its in names if wanted in its}
            close = close or set(difflib.get_close_matches(wanted, names, _MOST_LISTED))
            near = [each for each, its in zip(self.objects, names, strict=True) if its in close]
            choices = _listed(near or self.objects)
            raise ValueError(f"{self.path}: has no object {name!r}. Choose from {choices}.")
        if len(set(map(_identity, matches))) > 1:
            raise ValueError(
                f"{self.path}: holds several objects{'' if name is None else f' named {name!r}'}. "
                f"Choose one, by name or number, from {_listed(matches)}."
            )
        return _nearest(matches, epoch)


def one_of_each(catalogue: Catalogue, epoch: datetime | None) -> list[Orbit]:
    """Each object's entry that is nearest to `epoch`, or else its latest."""
    entries: dict[object, list[Orbit]] = {}
    for each in catalogue.objects:
        entries.setdefault(_identity(each), []).append(each)
    return [_nearest(each, epoch) for each in entries.values()]


def _items(text: str, name: str) -> list[Item] | None:
    """`None` if it is in none of the syntaxes of CCSDS messages."""
    opening, head = text.lstrip()[:1], text[:_HEAD]
    if (
        re.search(r"^[ \t]*CCSDS_\w+_VERS[ \t]*=", head, re.IGNORECASE | re.MULTILINE)
        and opening != "<"
    ):
        return kvn_items(text, name)
    # The name line of a TLE may start with any character.
    if re.search(r"^[ \t]*1 [ \w]{5}[UCS ] .{50}", head, re.IGNORECASE | re.MULTILINE):
        return None
    if opening in ("<", "[", "{"):
        return (xml_items if opening == "<" else json_items)(text, name)
    heading = re.search(r"^(?=.*[,;\t]).*\bMEAN_MOTION\b.*$", head, re.IGNORECASE | re.MULTILINE)
    return csv_items(text, name, heading.start()) if heading else None


def _objects(items: list[Item], last_line_ends: bool) -> Iterator[Orbit]:
    starts = [
        k
        for k, item in enumerate(items)
        if item.key.startswith("CCSDS_") and HEADER.fullmatch(item.key)
    ]
    ephemerides = []
    for start, stop in zip(starts, [*starts[1:], len(items)], strict=False):
        (where, key, *_), message = items[start], items[start:stop]
        if key == "CCSDS_OEM_VERS":
            ephemerides.append(message)
        elif key not in ("CCSDS_OMM_VERS", "CCSDS_OPM_VERS"):
            raise ValueError(f"{where}: is a CCSDS {key[6:-5]}. Give an OMM, an OPM or an OEM.")
        elif stray := [item for item in message if not item.key]:
            raise ValueError(f"{stray[0].where}: has no equals sign. Write it as KEY = value.")
        elif key == "CCSDS_OPM_VERS":
            yield state_vector_of(where, message)
        else:
            yield element_set_of(Fields(where, [i for i in message if i.key[:5] != "USER_"]))
    yield from ephemerides_of(ephemerides, None if last_line_ends or not items else items[-1])


def read(path: str | os.PathLike[str]) -> Catalogue:
    """Read a TLE or 3LE file, or a CCSDS OMM, OPM or OEM. The kind is found from the content.

    Messages may be KVN or XML, and an OMM also CelesTrak's JSON or CSV. Any common encoding and any
    line ends will do.

    Args:
        path: The file, of at most 64 MB.

    Returns:
        Its objects, whose states come in m and m/s, in TEME.

    Raises:
        ValueError: With the line of what is damaged, or is in a frame, time scale or central body
            that jaxrel does not convert.
    """
    path = Path(path)
    text, guessed = read_text(path, _LARGEST_MEGABYTES)
    items = _items(text, str(path))
    objects = tuple(
        parse(text, path)
        if items is None
        else _objects(items, text.rstrip(" ").endswith(("\n", ">")))
    )
    if not objects:
        raise ValueError(
            f"{path}: holds no two-line element set, OMM, OPM or OEM. Give one of those."
        )
    garbled = guessed and not all(each.name.isascii() for each in objects)
    warning = f"{path} is not UTF-8, so its names are read as Windows-1252. Its numbers are sound."
    return Catalogue(path, objects, (warning,) * garbled)
