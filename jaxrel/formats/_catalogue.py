"""The objects in an orbit file."""

import dataclasses
import difflib
import os
from datetime import datetime
from pathlib import Path

from ._text import read_text
from ._tle import ElementSet, parse

_LARGEST_MEGABYTES = 64
_MOST_LISTED = 8


def _plain(name: str) -> str:
    return " ".join(name.casefold().split())


def _listed(objects: list[ElementSet]) -> str:
    labels = list(dict.fromkeys(f"{each.name!r} ({each.number})" for each in objects))
    more = f" and {len(labels) - _MOST_LISTED} more" if len(labels) > _MOST_LISTED else ""
    return ", ".join(labels[:_MOST_LISTED]) + more


@dataclasses.dataclass(frozen=True)
class Catalogue:
    """What `read` returns.

    Attributes:
        path: The file.
        objects: Its element sets, in the file's order.
    """

    path: Path
    objects: tuple[ElementSet, ...]

    def find(self, name: str | int | None = None, epoch: datetime | None = None) -> ElementSet:
        """The object with this name, in any letter case, or this catalogue number.

        If the file holds several element sets for it, the one nearest `epoch`, or else the latest.
        A file of one object needs no name.
        """
        wanted = _plain(str(name))
        number = int(wanted) if wanted.isdecimal() else None
        matches = [
            each
            for each in self.objects
            if name is None or each.number == number or _plain(each.name) == wanted
        ]
        if not matches:
            names = [_plain(each.name) for each in self.objects]
            close = set(difflib.get_close_matches(wanted, names, _MOST_LISTED))
            near = [each for each, its in zip(self.objects, names, strict=True) if its in close]
            choices = _listed(near or [*self.objects])
            raise ValueError(f"{self.path}: has no object {name!r}. Choose from {choices}.")
        if len({each.number for each in matches}) > 1:
            raise ValueError(
                f"{self.path}: holds several objects{'' if name is None else f' named {name!r}'}. "
                f"Choose one, by name or number, from {_listed(matches)}."
            )
        epoch = epoch or max(each.epoch for each in matches)
        return min(matches, key=lambda each: abs(each.epoch - epoch))


def read(path: str | os.PathLike[str]) -> Catalogue:
    """Read a file of two-line element sets, with or without name lines.

    Any common encoding and any line ends will do. A damaged line, or one with a wrong checksum,
    raises a `ValueError` that gives its number.
    """
    path = Path(path)
    objects = parse(read_text(path, _LARGEST_MEGABYTES), path)
    if not objects:
        raise ValueError(f"{path}: holds no two-line element set. Give a file in TLE format.")
    return Catalogue(path, tuple(objects))
