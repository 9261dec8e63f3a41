"""The trajectories and the spacecraft of a CCSDS Orbit Comprehensive Message (502.0-B-3, 6.2)."""

import re

from ._ephemeris import Ephemeris, ephemeris_of
from ._fields import PARAMETERS, Fields, Item, errors_at
from ._segment import Segment, parse_row, segments_of
from ._time import parse_instant, parse_offset

_DEFAULTS = {
    "TIME_SYSTEM": "UTC",
    "CENTER_NAME": "EARTH",
    "TRAJ_REF_FRAME": "ICRF3",
    "TRAJ_TYPE": "CARTPV",
    "ORB_AVERAGING": "OSCULATING",
}
_COUNTS = {"CARTP": 3, "CARTPV": 6, "CARTPVA": 9}
_UNITS = ["km"] * 3 + ["km/s"] * 3
# In the order of an OPM's keys.
_PARAMETERS = ("WET_MASS", "SRP_CONST_AREA", "SOLAR_RAD_COEFF", "DRAG_CONST_AREA", "DRAG_COEFF_NOM")


def _blocks(items: list[Item]) -> dict[str, list[list[Item]]]:
    """By kind. Each begins with its own marker."""
    blocks, within = {}, ""
    for item in items:
        kind, _, edge = item.key.rpartition("_")
        is_marker = edge in ("START", "STOP") and not item.value
        if is_marker and edge == "START" and not within:
            blocks.setdefault(within := kind, []).append([item])
        elif is_marker and (edge, kind) == ("STOP", within):
            within = ""
        elif is_marker or not (item.key or within):
            found = (item.key or item.value)[:40]
            raise ValueError(f"{item.where}: {found!r} is out of place. Correct it.")
        elif within:
            blocks[within][-1].append(item)
    if within:
        raise ValueError(f"{items[-1].where}: the file stops before {within}_STOP. Get it again.")
    return blocks


def _fields(items: list[Item]) -> Fields:
    where, given = items[0].where, {item.key for item in items if item.value}
    defaults = [Item(where, key, value) for key, value in _DEFAULTS.items() if key not in given]
    return Fields(where, [item for item in items if item.key] + defaults)


def _trajectory(block: list[Item], metadata: Fields) -> list[Segment]:
    fields, scale = _fields(block), metadata.scale()

    def parse_time(text: str) -> int:
        if ":" in text:
            return parse_instant(text, scale)
        return parse_offset(text, metadata.instant("EPOCH_TZERO", scale))

    fields.choice("CENTER_NAME", "central body", "EARTH")
    fields.choice("ORB_AVERAGING", "averaging", "OSCULATING")
    count = _COUNTS[fields.choice("TRAJ_TYPE", "type of trajectory", *_COUNTS)]
    for item in (item for item in block if item.key == "TRAJ_UNITS"):
        units = re.findall(r"[^\s,\[\]]+", (item.unit or item.value).lower())
        if any(unit != standard for unit, standard in zip(units, _UNITS, strict=False)):
            raise ValueError(f"{item.where}: the units are not km and km/s. Convert the records.")
    frame = fields.frame("TRAJ_REF_FRAME")
    records = [parse_row(i.where, i.value, parse_time, 1e3, count) for i in block if not i.key]
    return segments_of(
        *(fields.where, records, frame, fields.frame_epoch("TRAJ_FRAME_EPOCH", frame, parse_time)),
        useable=fields.useable_span(parse_time),
        degree=fields.degree(),
    )


def read_ocm(items: list[Item], default_name: str) -> Ephemeris:
    blocks = _blocks(items)
    with errors_at(items[0].where):
        if "META" not in blocks or "TRAJ" not in blocks:
            raise ValueError("the OCM lacks its metadata or a trajectory. Ask for one with both")
    metadata, segments, errors = _fields(blocks["META"][0]), [], []
    for block in blocks["TRAJ"]:
        try:
            segments += _trajectory(block, metadata)
        except ValueError as error:
            errors.append(error)
    if not segments:
        raise errors[0]
    # One message often gives the same orbit again as elements.
    notes = [f"has a trajectory that is not read: {str(error).rstrip('.')}" for error in errors]
    segments[0] = segments[0]._replace(warnings=tuple(notes[:1]))
    designator, number = map(
        metadata.text, ("INTERNATIONAL_DESIGNATOR", "OBJECT_DESIGNATOR"), ("", "")
    )
    physical = _fields(blocks.get("PHYS", [items[:1]])[0])
    return ephemeris_of(
        metadata.text("OBJECT_NAME", "") or number or designator or default_name,
        segments,
        int(number) if re.fullmatch("[0-9]{1,9}", number) else None,
        designator.upper(),
        physical.parameters(dict(zip(PARAMETERS, _PARAMETERS, strict=True))),
    )
