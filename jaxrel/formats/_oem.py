"""The CCSDS Orbit Ephemeris Message (502.0-B-3, section 5)."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from ._covariance import COVARIANCE_KEYS, Covariance, covariance_frame
from ._ephemeris import Ephemeris, ephemeris_of
from ._fields import Fault, Fields, Item, errors_at, fault_of, parse_number
from ._segment import Segment, cut_short_warnings, parse_row, segments_of
from ._time import SECOND, parse_instant


class _Section(NamedTuple):
    where: str
    header: list[Item]
    metadata: list[Item]
    data: list[Item]
    covariance: list[Item]


def _sections(items: list[Item]) -> list[_Section]:
    header, sections, within = [], [], "header"
    for item in items:
        if item.key == "META_START" and within in ("header", "data"):
            sections.append(_Section(item.where, header, [], [], []))
            within = "metadata"
        elif (item.key, within) in (("META_STOP", "metadata"), ("COVARIANCE_STOP", "covariance")):
            within = "data"
        elif (item.key, within) == ("COVARIANCE_START", "data"):
            within = "covariance"
        elif item.key.startswith(("META_", "COVARIANCE_")) or (
            within != "covariance" and bool(item.key) == (within == "data")
        ):
            found = (item.key or item.value)[:40]
            raise ValueError(
                f"{item.where}: {found!r} does not belong in the {within}. Correct it."
            )
        else:
            (header if within == "header" else getattr(sections[-1], within)).append(item)
    if within != "data":
        raise ValueError(f"{items[-1].where}: the file stops in the {within}. Get it again.")
    return sections


def _covariances(items: list[Item], scale: str, frame: str, frozen: int | None) -> list[Covariance]:
    """Each starts at its EPOCH. KVN has rows of numbers, and XML a key for each."""
    starts = [k for k, item in enumerate(items) if item.key == "EPOCH" or k == 0]
    found = []
    for start, stop in zip(starts, [*starts[1:], len(items)], strict=False):
        fields = Fields(items[start].where, [item for item in items[start:stop] if item.key])
        rows, triangle = [item for item in items[start:stop] if not item.key], []
        for row in rows:
            with errors_at(row.where):
                triangle += [parse_number(number, "a value") for number in row.value.split()]
        if not rows:
            triangle = [fields.number(key, unit) for key, unit in COVARIANCE_KEYS.items()]
        if len(triangle) != len(COVARIANCE_KEYS):
            raise ValueError(
                f"{fields.where}: the covariance has {len(triangle)} values, where its lower "
                f"triangle has {len(COVARIANCE_KEYS)}. Correct it, or get the file again."
            )
        axes = covariance_frame(fields, frame, frozen)
        found.append(Covariance(fields.instant("EPOCH", scale), triangle, *axes))
    return found


def _segments(section: _Section, fields: Fields, open_line: Item | None) -> list[Segment]:
    scale, frame, frozen = fields.setting()
    by_gmat = any(i.key == "ORIGINATOR" and "GMAT" in i.value.upper() for i in section.header)
    frame = "ITRF" if frame == "TDR" and by_gmat else frame
    parse_time = functools.partial(parse_instant, scale=scale)
    records = [parse_row(row.where, row.value, parse_time, 1e3, 6, 9) for row in section.data]
    warnings = []
    if records and "STOP_TIME" in fields:
        short = records[-1].instant < fields.instant("STOP_TIME", scale) - SECOND
        last = records[-1].where if section.data[-1] is open_line else None
        warnings = cut_short_warnings(short, "its STOP_TIME", last)
    return segments_of(
        *(fields.where, records, frame, frozen),
        useable=fields.useable_span(parse_time),
        degree=fields.degree(),
        warnings=warnings,
        covariances=functools.partial(_covariances, section.covariance, scale, frame, frozen),
    )


def read_oems(messages: list[list[Item]], open_line: Item | None) -> Iterator[Ephemeris | Fault]:
    """One for each object in some OEMs. `open_line` is the file's last, if nothing ends it."""
    objects: dict[tuple[str, str], list[_Section]] = {}
    for items in messages:
        try:
            sections = _sections(items)
        except ValueError as error:
            yield fault_of(error, items)
            continue
        for section in sections:
            given = {item.key: item.value.upper() for item in section.metadata}
            key = given.get("OBJECT_NAME", ""), given.get("OBJECT_ID", "")
            objects.setdefault(key, []).append(section)
    for (_, designator), sections in objects.items():
        try:
            parts = [(each, Fields(each.where, each.metadata)) for each in sections]
            name, _ = parts[0][1].identity()
            segments = [segment for part in parts for segment in _segments(*part, open_line)]
            yield ephemeris_of(name, segments, designator=designator)
        except ValueError as error:
            yield fault_of(error, sections[0].metadata)
