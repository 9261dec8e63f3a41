"""The keys and values of one CCSDS message, which know the line that they came from."""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from ._frames import frame_named
from ._time import SCALES, parse_instant

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)


class Item(NamedTuple):
    """`where` names the file and the line. A row of an ephemeris has no key."""

    where: str
    key: str
    value: str = ""
    unit: str = ""


@contextlib.contextmanager
def located(where: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{where}: {error}.") from None


def parse_number(text: str, name: str) -> float:
    number = float(re.sub("[dD]", "e", text)) if _NUMBER.fullmatch(text) else math.nan
    if not math.isfinite(number):
        raise ValueError(f"{name} is {text[:40]!r}. Write a number, with a point for its decimals")
    return number


class Fields:
    """An empty value counts as none."""

    def __init__(self, where: str, items: list[Item]) -> None:
        self.where, self._items = where, {}
        for item in items:
            if item.value and self._items.setdefault(item.key, item).value != item.value:
                raise ValueError(
                    f"{item.where}: gives {item.key} a second value. Keep one of them."
                )

    def __contains__(self, key: str) -> bool:
        return key in self._items

    def item(self, key: str) -> Item:
        if key not in self._items:
            raise ValueError(
                f"{self.where}: what starts here has no {key}. Add it, or get the file again."
            )
        return self._items[key]

    def text(self, key: str, default: str | None = None) -> str:
        return default if default is not None and key not in self else self.item(key).value

    def number(self, key: str, unit: str = "") -> float:
        item = self.item(key)
        with located(item.where):
            if unit and item.unit and item.unit.lower().replace("^", "**") != unit:
                raise ValueError(
                    f"{key} is in {item.unit!r}, where the standard has {unit}. Convert it"
                )
            return parse_number(item.value, key)

    def instant(self, key: str, scale: str) -> int:
        item = self.item(key)
        with located(item.where):
            return parse_instant(item.value, scale)

    def choice(self, key: str, what: str, *allowed: str) -> str:
        item = self.item(key)
        if item.value.upper() not in allowed:
            raise ValueError(
                f"{item.where}: the {what} is {item.value!r}, but jaxrel reads only "
                f"{' or '.join(allowed)}. Convert the file."
            )
        return item.value.upper()

    def frame(self, key: str = "REF_FRAME") -> str:
        item = self.item(key)
        with located(item.where):
            return frame_named(item.value)

    def setting(self) -> tuple[str, str, int | None]:
        """The time scale, the frame, and the instant at which that is frozen, if it is."""
        self.choice("CENTER_NAME", "central body", "EARTH")
        scale, frame = self.choice("TIME_SYSTEM", "time scale", *SCALES), self.frame()
        frozen = "REF_FRAME_EPOCH" in self and frame != "ITRF"
        return scale, frame, self.instant("REF_FRAME_EPOCH", scale) if frozen else None

    def identity(self) -> tuple[str, int | None]:
        """The name, and the catalogue number."""
        number = self.text("NORAD_CAT_ID", "")
        if number and not re.fullmatch("[0-9]{1,9}", number):
            where = self.item("NORAD_CAT_ID").where
            raise ValueError(f"{where}: NORAD_CAT_ID is {number[:40]!r}. Write a whole number.")
        name = self.text("OBJECT_NAME", "") or number or self.text("OBJECT_ID", "")
        return name or self.text("OBJECT_NAME"), int(number) if number else None
