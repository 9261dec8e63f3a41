"""KVN, XML, JSON and CSV, each as one list of items. A message starts at a CCSDS_..._VERS key."""

import csv
import io
import json
import re
from typing import Any
from xml.parsers import expat

from ._cdm import comment_items, table_items
from ._fields import NO_MASS, Item
from ._text import numbered_lines

HEADER = re.compile(r"CCSDS_(\w+)_VERS")
# The key of an item that says what is wrong with a record of a table.
DAMAGE = "damage"
_MARKER = re.compile(r"(META|COVARIANCE|TRAJ|PHYS|COV|MAN|PERT|OD|USER)_(START|STOP)")
# The XML elements that KVN has as blocks between markers, and as rows.
_BLOCKS = {
    ("OEM", "METADATA"): "META",
    ("OEM", "COVARIANCEMATRIX"): "COVARIANCE",
    ("OCM", "METADATA"): "META",
    ("OCM", "TRAJ"): "TRAJ",
    ("OCM", "PHYS"): "PHYS",
    ("", "OSV"): "OSV",
}
_ROW = ("EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
# What CelesTrak's tables leave out, since it is the same for all their element sets.
_IMPLIED = {
    "CENTER_NAME": "EARTH",
    "REF_FRAME": "TEME",
    "TIME_SYSTEM": "UTC",
    "MEAN_ELEMENT_THEORY": "SGP4",
}


def kvn_items(text: str, name: str) -> list[Item]:
    items, is_conjunction = [], False
    for where, line in numbered_lines(text, name):
        key, equals, value = line.partition("=")
        if line == NO_MASS:
            items.append(Item(where, NO_MASS, "true"))
        if line[:7].upper() == "COMMENT":
            items += comment_items(where, line[7:]) if is_conjunction else []
            continue
        is_conjunction = is_conjunction or key.strip().upper() == "CCSDS_CDM_VERS"
        if not equals:
            is_marker = _MARKER.fullmatch(line.upper())
            items.append(Item(where, line.upper()) if is_marker else Item(where, "", line))
            continue
        key, value, unit = key.strip().upper(), value.strip(), ""
        # A name may end in brackets of its own.
        if value.endswith("]") and "[" in value and not key.startswith("OBJECT_"):
            value, _, unit = value[:-1].rpartition("[")
        items.append(Item(where, key or "=", value.strip(), unit.strip()))
    return items


class _XmlReader:
    """Turns blocks and states into the markers and rows that KVN has."""

    def __init__(self, name: str, skipped: int) -> None:
        self.parser, self.items = expat.ParserCreate("utf-8"), []
        self._name, self._skipped, self._kind = name, skipped, ""
        self._open, self._text, self._row = None, [], 0
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.CharacterDataHandler = lambda text: self._text.append(text)
        self.parser.EntityDeclHandler = self._refuse_entity

    @property
    def where(self) -> str:
        return f"{self._name}, line {self.parser.CurrentLineNumber + self._skipped}"

    def _refuse_entity(self, *_: Any) -> None:
        raise ValueError(
            f"{self.where}: defines an XML entity, which orbit files never need. Remove it."
        )

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2].upper()
        attributes = {k.lower(): v for k, v in attributes.items()}
        unit = attributes.get("units", attributes.get("unit", "")).strip()
        self._open, self._text = Item(self.where, "" if tag == "TRAJLINE" else tag, "", unit), []
        if tag in ("OMM", "OPM", "OEM", "OCM", "CDM") or HEADER.fullmatch(
            attributes.get("id", "").upper()
        ):
            self._kind = tag
            self.items.append(Item(self.where, f"CCSDS_{tag}_VERS"))
        elif block := _BLOCKS.get((self._kind, tag)):
            self.items.append(Item(self.where, f"{block}_START"))
        elif tag == "STATEVECTOR":
            self._row = len(self.items)

    def _end(self, tag: str) -> None:
        tag = tag.rpartition(":")[2].upper()
        if block := _BLOCKS.get((self._kind, tag)):
            self.items.append(Item(self.where, f"{block}_STOP"))
        elif self._open and tag != "COMMENT":
            self.items.append(self._open._replace(value="".join(self._text).strip()))
        elif self._kind == "CDM" and tag == "COMMENT":
            self.items += comment_items(self.where, "".join(self._text))
        elif self._kind == "OEM" and tag == "STATEVECTOR":
            found = {item.key: item for item in self.items[self._row :]}
            if odd := [
                i
                for i in found.values()
                if i.key in _ROW and i.unit.lower() not in ("", "km", "km/s")
            ]:
                raise ValueError(
                    f"{odd[0].where}: is in {odd[0].unit!r}. Convert it to km and km/s."
                )
            row = " ".join(found[key].value for key in _ROW if key in found)
            self.items[self._row :] = [Item(self.where, "", row)]
        self._open = None


def xml_items(text: str, name: str) -> list[Item]:
    body = text.lstrip()
    reader = _XmlReader(name, text[: len(text) - len(body)].count("\n"))
    try:
        reader.parser.Parse(body.encode(errors="replace"), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise ValueError(
            f"{reader.where}: is not valid XML ({cause}). Get the file again."
        ) from None
    return reader.items


def _record_items(where: str, pairs: Any) -> list[Item]:
    items = [
        Item(where, str(k).strip().upper(), "" if v is None else str(v).strip()) for k, v in pairs
    ]
    if any(item.key == "TCA" for item in items):
        return table_items(where, items)
    given = {item.key for item in items if item.value}
    implied = [Item(where, key, value) for key, value in _IMPLIED.items() if key not in given]
    return [
        Item(where, "CCSDS_OMM_VERS"),
        *(i for i in items if not HEADER.fullmatch(i.key)),
        *implied,
    ]


def json_items(text: str, name: str) -> list[Item]:
    try:
        records = json.loads(text, object_pairs_hook=tuple, parse_int=str, parse_float=str)
    except (json.JSONDecodeError, RecursionError) as error:
        where, cause = getattr(error, "lineno", 1), getattr(error, "msg", "nested too deeply")
        raise ValueError(
            f"{name}, line {where}: is not valid JSON ({cause}). Get the file again."
        ) from None
    records, items = records if isinstance(records, list) else [records], []
    keys = (key for record in records if isinstance(record, tuple) for key, _ in record)
    if not any(key.strip().upper() in ("MEAN_MOTION", "ECCENTRICITY", "TCA") for key in keys):
        return []
    for number, record in enumerate(records, 1):
        where = f"{name}, record {number}"
        items += _record_items(where, record if isinstance(record, tuple) else ())
        if not isinstance(record, tuple):
            items.append(Item(where, DAMAGE, "is not an OMM. Give a list of JSON objects."))
    return items


def csv_items(text: str, name: str, header: int) -> list[Item]:
    """`header` is where in the text the row of column names starts."""
    skipped, body = text.count("\n", 0, header), text[header:]
    delimiter = max(",;\t", key=body.partition("\n")[0].count)
    rows, items = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True), []
    try:
        keys = [key.strip().upper() for key in next(rows)]
        while keys and not keys[-1]:
            keys.pop()
        for row in rows:
            where, row = f"{name}, line {skipped + rows.line_num}", [cell.strip() for cell in row]
            if not any(row) or [cell.upper() for cell in row[: len(keys)]] == keys:
                continue
            if delimiter != ",":
                # Where a spreadsheet separates with semicolons, its decimals follow a comma.
                row = [
                    re.sub(r"^([+-]?\d*),(\d+(?:[eE][+-]?\d+)?)$", r"\1.\2", cell) for cell in row
                ]
            items += _record_items(
                where, (pair for pair in zip(keys, row, strict=False) if pair[0])
            )
            if len(row) < len(keys) or any(row[len(keys) :]):
                fault = f"has {len(row)} values under {len(keys)} headings. Correct it."
                items.append(Item(where, DAMAGE, fault))
    except csv.Error as error:
        raise ValueError(
            f"{name}, line {skipped + rows.line_num}: is not valid CSV ({error})."
        ) from None
    return items
