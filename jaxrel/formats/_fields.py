"""The keys and values of one CCSDS message, which know the line that they came from."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from ._frames import EARTH_FIXED_FRAMES, parse_frame
from ._time import SCALES, parse_instant

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
# An OPM's keys for the spacecraft, in the standard's order, with their units.
PARAMETERS = {
    "MASS": "kg",
    "SOLAR_RAD_AREA": "m**2",
    "SOLAR_RAD_COEFF": "",
    "DRAG_AREA": "m**2",
    "DRAG_COEFF": "",
}
# What `write_opm` says where it had to make up a mass, so that reading it back gives none.
NO_MASS = "COMMENT The mass is not known. This one is a placeholder, and no burn depends on it"
PLACEHOLDER_MASS = 1000
# A table that has been through pandas has floats for its whole numbers.
_WHOLE = re.compile(r"([0-9]{1,9})(\.0*)?")


class Item(NamedTuple):
    """`where` names the file and the line. A row of an ephemeris has no key."""

    where: str
    key: str
    value: str = ""
    unit: str = ""


class Fault(NamedTuple):
    """An entry of a file that cannot be read, with whatever tells whose it is."""

    message: str
    name: str = ""
    number: int | None = None
    designator: str = ""


def fault_of(error: ValueError, items: list[Item]) -> Fault:
    given = {item.key: item.value for item in items}
    number = _WHOLE.fullmatch(given.get("NORAD_CAT_ID", ""))
    name, designator = given.get("OBJECT_NAME", ""), given.get("OBJECT_ID", "")
    return Fault(str(error), name, number and int(number[1]), designator)


@contextlib.contextmanager
def errors_at(where: str) -> Iterator[None]:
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
        with errors_at(item.where):
            if unit and item.unit and item.unit.lower().replace("^", "**") != unit:
                raise ValueError(
                    f"{key} is in {item.unit!r}, where the standard has {unit}. Convert it"
                )
            return parse_number(item.value, key)

    def parse(self, key: str, parse_time: Callable[[str], int]) -> int:
        item = self.item(key)
        with errors_at(item.where):
            return parse_time(item.value)

    def instant(self, key: str, scale: str) -> int:
        return self.parse(key, lambda text: parse_instant(text, scale))

    def useable_span(self, parse_time: Callable[[str], int]) -> tuple[int | None, int | None]:
        keys = "USEABLE_START_TIME", "USEABLE_STOP_TIME"
        start, stop = (self.parse(key, parse_time) if key in self else None for key in keys)
        return start, stop

    def choice(self, key: str, what: str, *allowed: str) -> str:
        item = self.item(key)
        if item.value.upper() not in allowed:
            raise ValueError(
                f"{item.where}: the {what} is {item.value[:40]!r}, but jaxrel reads only "
                f"{' or '.join(allowed)}. Ask its maker for that, or convert it."
            )
        return item.value.upper()

    def frame(self, key: str = "REF_FRAME") -> str:
        item = self.item(key)
        with errors_at(item.where):
            return parse_frame(item.value)

    def frame_epoch(self, key: str, frame: str, parse_time: Callable[[str], int]) -> int | None:
        """The instant at which the frame is frozen, if it is."""
        frozen = key in self and frame not in EARTH_FIXED_FRAMES
        return self.parse(key, parse_time) if frozen else None

    def degree(self) -> int:
        return int(self.number("INTERPOLATION_DEGREE")) if "INTERPOLATION_DEGREE" in self else 0

    def scale(self) -> str:
        return self.choice("TIME_SYSTEM", "time scale", *SCALES)

    def setting(self) -> tuple[str, str, int | None]:
        """The time scale, the frame, and the instant at which that is frozen, if it is."""
        self.choice("CENTER_NAME", "central body", "EARTH")
        scale, frame = self.scale(), self.frame()
        frozen = self.frame_epoch("REF_FRAME_EPOCH", frame, lambda text: parse_instant(text, scale))
        return scale, frame, frozen

    def identity(self) -> tuple[str, int | None]:
        """The name, and the catalogue number."""
        given = self.text("NORAD_CAT_ID", "")
        if not (whole := _WHOLE.fullmatch(given)) and given:
            where = self.item("NORAD_CAT_ID").where
            raise ValueError(f"{where}: NORAD_CAT_ID is {given[:40]!r}. Write a whole number.")
        number = whole and int(whole[1])
        name = self.text("OBJECT_NAME", "") or (
            str(number) if whole else self.text("OBJECT_ID", "")
        )
        return name or self.text("OBJECT_NAME"), number

    def parameters(self, own_keys: Mapping[str, str] | None = None) -> dict[str, float]:
        """Those given, under an OPM's keys. A mass of zero stands for none."""
        found = {}
        for key, unit in PARAMETERS.items():
            if (own := own_keys[key] if own_keys else key) in self:
                found[key] = self.number(own, unit)
                if found[key] < 0:
                    raise ValueError(f"{self.item(own).where}: {own} is negative. Correct it.")
        if NO_MASS in self and found.get("MASS") == PLACEHOLDER_MASS:
            del found["MASS"]
        return {key: value for key, value in found.items() if value or key != "MASS"}
