"""The objects in an orbit file, and which of its entries are the same object."""

import dataclasses
import difflib
import itertools
import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from sgp4.alpha5 import from_alpha5

from ._elements import ElementSet
from ._ephemeris import Ephemeris
from ._fields import Fault
from ._state import StateVector

Orbit = ElementSet | StateVector | Ephemeris

_MOST_LISTED, _MOST_WARNINGS = 8, 3
# What craft are numbered before they have a number.
_PLACEHOLDERS = (None, 0, 99999)
# Under one number, two names that are in use within this time of each other are two craft.
_RENAMING = timedelta(hours=1)


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def _number_in(name: str) -> int | None:
    if re.fullmatch("[0-9]{1,18}", name):
        return int(name)
    return from_alpha5(name.upper()) if re.fullmatch("[a-hj-np-z][0-9]{4}", name) else None


def _answers_to(each: Orbit | Fault, wanted: str, number: int | None) -> bool:
    by_number = number is not None and each.number == number
    return by_number or wanted in (_plain(each.name) or None, _plain(each.designator) or None)


def _names_in_time(entries: list[Orbit]) -> list[list[Orbit]]:
    """The entries under each name, in order. A set with no name has only its number."""
    names: dict[str, list[Orbit]] = {}
    for each in sorted(entries, key=lambda each: each.epoch):
        if each.name != str(each.number):
            names.setdefault(_plain(each.name), []).append(each)
    return list(names.values())


def _group_entries(objects: Sequence[Orbit]) -> list[list[Orbit]]:
    """Each object's entries. A number is one object, whose name may change, unless two overlap."""
    numbered: dict[int | None, list[Orbit]] = {}
    for each in objects:
        numbered.setdefault(each.number, []).append(each)
    shared = {
        number
        for number, entries in numbered.items()
        if len(entries) > 1 and number not in _PLACEHOLDERS
        for old, new in itertools.pairwise(_names_in_time(entries))
        if new[0].epoch - old[-1].epoch < _RENAMING
    }
    groups: dict[object, list[Orbit]] = {}
    for each in objects:
        key: object = each.number
        if each.number in _PLACEHOLDERS or not isinstance(each, ElementSet):
            key = each.number, _plain(each.name), each.designator
        elif each.number in shared:
            key = each.number, _plain(each.name)
        groups.setdefault(key, []).append(each)
    return list(groups.values())


def _nearest(entries: list[Orbit], epoch: datetime | None) -> Orbit:
    """Of ephemerides that all cover the epoch, the newest."""
    epoch = epoch or max(each.epoch for each in entries)

    def distance(each: Orbit) -> tuple[timedelta, timedelta]:
        end = each.end if isinstance(each, Ephemeris) else each.epoch
        return max(each.epoch - epoch, epoch - end, timedelta()), abs(each.epoch - epoch)

    return min(entries, key=distance)


def _list_choices(objects: Sequence[Orbit]) -> str:
    marks = (
        (each.number not in _PLACEHOLDERS and each.number) or each.designator or each.number
        for each in objects
    )
    labels = [f"{o.name!r}" + f" ({m})" * bool(m) for o, m in zip(objects, marks, strict=True)]
    labels = list(dict.fromkeys(labels))
    more = f" and {len(labels) - _MOST_LISTED:,} more" if len(labels) > _MOST_LISTED else ""
    return ", ".join(labels[:_MOST_LISTED]) + more


def _fault_warning(fault: Fault) -> str:
    entry = f"An entry for {fault.name!r}" if fault.name else "An entry"
    return f"{entry} is left out. {fault.message}"


@dataclasses.dataclass(frozen=True)
class Catalogue:
    """The objects in an orbit file, as `read` returns them.

    Attributes:
        path: The file.
        objects: Each an `ElementSet`, a `StateVector` or an `Ephemeris`, in the file's order. All
            have `.name`, `.number`, `.designator`, `.epoch`, `.parameters`, `.state_at(epoch)` and
            `.warnings_at(epoch)`.
        warnings: Warnings about the file as a whole, such as an entry that could not be read.
    """

    path: Path
    objects: tuple[Orbit, ...]
    warnings: tuple[str, ...] = ()
    _faults: tuple[Fault, ...] = dataclasses.field(default=(), repr=False)

    def _missing_error(self, name: str | int) -> ValueError:
        wanted, names = _plain(str(name)), [_plain(each.name) for each in self.objects]
        for fault in self._faults:
            if _answers_to(fault, wanted, _number_in(wanted)):
                return ValueError(fault.message)
        close = {its for its in names if wanted in its}
        close = close or set(difflib.get_close_matches(wanted, names, _MOST_LISTED))
        near = [each for each, its in zip(self.objects, names, strict=True) if its in close]
        unread = f" {_fault_warning(self._faults[0])}" if self._faults else ""
        choices = _list_choices(near or self.objects)
        return ValueError(f"{self.path}: has no object {name!r}. Choose from {choices}.{unread}")

    def find(self, name: str | int | None = None, epoch: datetime | None = None) -> Orbit:
        """One object of the file.

        Args:
            name: Its name in any letter case, its catalogue number or its OBJECT_ID. A file of one
                object needs none.
            epoch: Of several entries for it, the one nearest this is taken, or else the latest.
                Those under an earlier or later name count too.

        Raises:
            ValueError: If no object matches, or several do. The message lists the choices.
        """
        wanted = _plain(str(name))
        number = _number_in(wanted)
        matches = [o for o in self.objects if name is None or _answers_to(o, wanted, number)]
        if not matches:
            raise self._missing_error(name or "")
        chosen = set(map(id, matches))
        groups = [g for g in _group_entries(self.objects) if not chosen.isdisjoint(map(id, g))]
        if len(groups) > 1:
            raise ValueError(
                f"{self.path}: holds several objects{'' if name is None else f' named {name!r}'}. "
                f"Choose one, by name, number or OBJECT_ID, from {_list_choices(matches)}."
            )
        found = _nearest(groups[0], epoch)
        for fault in self._faults * (name is None):
            # The one that was meant may be the one that is damaged.
            if not _answers_to(fault, _plain(found.name), found.number):
                raise ValueError(f"{fault.message} Or choose {found.name!r} by its name.")
        if id(found) in chosen or not isinstance(found, ElementSet):
            return found
        warning = (
            f"The element set used for {matches[0].name!r} is named {found.name!r}. It has the "
            "same number, and is nearer the epoch."
        )
        warnings = (*found._warnings, warning)
        return dataclasses.replace(found, name=matches[0].name, _warnings=warnings)


def one_of_each(catalogue: Catalogue, epoch: datetime | None) -> list[Orbit]:
    """Each object's entry that is nearest to `epoch`, or else its latest."""
    return [_nearest(entries, epoch) for entries in _group_entries(catalogue.objects)]


def join_catalogues(catalogues: Sequence[Catalogue]) -> Catalogue:
    return Catalogue(
        Path(", ".join(str(each.path) for each in catalogues)),
        tuple(entry for each in catalogues for entry in each.objects),
        _faults=tuple(fault for each in catalogues for fault in each._faults),
    )


def _disagree(first: Orbit, second: Orbit) -> bool:
    try:
        return not np.array_equal(first.state_at(), second.state_at())
    except ValueError:
        return True


def _identity_warnings(entries: list[Orbit]) -> list[str]:
    """Where entries that are taken as one object's might be two craft's."""
    warnings, name = [], entries[0].name
    if len(names := _names_in_time(entries)) > 1:
        warnings.append(
            f"{' and '.join(repr(each[0].name) for each in names[:_MOST_LISTED])} have the number "
            f"{entries[0].number}, and are taken as one object that was renamed."
        )
    pairs = itertools.pairwise(sorted(entries, key=lambda each: each.epoch))
    if twin := next((a for a, b in pairs if a.epoch == b.epoch and _disagree(a, b)), None):
        warnings.append(
            f"{name!r} has different entries for {twin.epoch:%Y-%m-%dT%H:%M:%S}, of which only the "
            "first is used. If they are two craft, give each its own name."
        )
    return warnings


def first_few(warnings: list[str], what: str) -> list[str]:
    more = len(warnings) - _MOST_WARNINGS
    return warnings[:_MOST_WARNINGS] + [f"{more:,} more {what}."] * (more > 0)


def catalogue_of(path: Path, entries: Sequence[Orbit | Fault], warnings: list[str]) -> Catalogue:
    faults = tuple(each for each in entries if isinstance(each, Fault))
    if not (objects := tuple(each for each in entries if not isinstance(each, Fault))):
        raise ValueError(faults[0].message)
    groups = [group for group in _group_entries(objects) if len(group) > 1]
    doubts = [warning for group in groups for warning in _identity_warnings(group)]
    warnings = warnings + first_few(list(map(_fault_warning, faults)), "entries are left out")
    warnings += first_few(doubts, "objects are renamed or have rival entries")
    return Catalogue(path, objects, tuple(warnings), faults)
