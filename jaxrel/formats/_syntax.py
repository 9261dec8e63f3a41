"""KVN, XML, JSON and CSV, each as one list of items. A message starts at a CCSDS_..._VERS key."""

import csv
import io
import json
import re
from typing import Any
from xml.parsers import expat

from ._fields import Item

HEADER = re.compile(r"CCSDS_(\w+)_VERS")
_MARKERS = {"META_START", "META_STOP", "COVARIANCE_START", "COVARIANCE_STOP"}
_ROW = ("EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
# What CelesTrak's tables leave out, since it is the same for all their element sets.
_IMPLIED = {
    "CENTER_NAME": "EARTH",
    "REF_FRAME": "TEME",
    "TIME_SYSTEM": "UTC",
    "MEAN_ELEMENT_THEORY": "SGP4",
}


def kvn_items(text: str, name: str) -> list[Item]:
    items = []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        where, (key, equals, value) = f"{name}, line {number}", line.partition("=")
        if not line or line[:7].upper() == "COMMENT":
            continue
        if not equals:
            items.append(
                Item(where, line.upper()) if line.upper() in _MARKERS else Item(where, "", line)
            )
            continue
        key, value, unit = key.strip().upper(), value.strip(), ""
        # A name may end in brackets of its own.
        if value.endswith("]") and "[" in value and not key.startswith("OBJECT_"):
            value, _, unit = value[:-1].rpartition("[")
        items.append(Item(where, key or "=", value.strip(), unit.strip()))
    return items


class _XmlReader:
    """Turns an ephemeris into the rows and markers that KVN has."""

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
        self._open, self._text = Item(self.where, tag, "", attributes.get("units", "").strip()), []
        if tag in ("OMM", "OPM", "OEM") or HEADER.fullmatch(attributes.get("id", "").upper()):
            self._kind = tag
            self.items.append(Item(self.where, f"CCSDS_{tag}_VERS"))
        elif self._kind == "OEM" and tag in ("METADATA", "COVARIANCEMATRIX"):
            self.items.append(
                Item(self.where, "META_START" if tag == "METADATA" else "COVARIANCE_START")
            )
        elif tag == "STATEVECTOR":
            self._row = len(self.items)

    def _end(self, tag: str) -> None:
        tag = tag.rpartition(":")[2].upper()
        if self._open and tag != "COMMENT":
            self.items.append(self._open._replace(value="".join(self._text).strip()))
        elif self._kind == "OEM" and tag in ("METADATA", "COVARIANCEMATRIX"):
            self.items.append(
                Item(self.where, "META_STOP" if tag == "METADATA" else "COVARIANCE_STOP")
            )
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
    items = []
    for number, record in enumerate(records if isinstance(records, list) else [records], 1):
        if not isinstance(record, tuple):
            raise ValueError(
                f"{name}, record {number}: is not an OMM. Give a list of JSON objects."
            )
        items += _record_items(f"{name}, record {number}", record)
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
            if len(row) < len(keys) or any(row[len(keys) :]):
                raise ValueError(
                    f"{where}: has {len(row)} values under {len(keys)} headings. Correct it."
                )
            if delimiter != ",":
                # Where a spreadsheet separates with semicolons, its decimals follow a comma.
                row = [
                    re.sub(r"^([+-]?\d*),(\d+(?:[eE][+-]?\d+)?)$", r"\1.\2", cell) for cell in row
                ]
            items += _record_items(
                where, (pair for pair in zip(keys, row, strict=False) if pair[0])
            )
    except csv.Error as error:
        raise ValueError(
            f"{name}, line {skipped + rows.line_num}: is not valid CSV ({error})."
        ) from None
    return items
