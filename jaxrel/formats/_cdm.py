"""A CCSDS Conjunction Data Message: two objects, with their covariances, at closest approach."""

import contextlib
import dataclasses
import re
from collections.abc import Iterable

import numpy as np

from ..orbits import EARTH
from ._covariance import AXES, Covariance, repaired, symmetric_matrix
from ._fields import Fields, Item, errors_at, parse_number
from ._frames import between, frame_warnings
from ._state import ConjunctionHeader, StateVector
from ._time import epoch_of

_LOCAL_AXES = "R", "T", "N", "RDOT", "TDOT", "NDOT"
_COVARIANCE_KEYS = {
    f"C{_LOCAL_AXES[i]}_{_LOCAL_AXES[j]}": "m**2" + ("", "/s", "/s**2")[i // 3 + j // 3]
    for i, j in zip(*np.tril_indices(6), strict=True)
}
_POSITION_KEYS, _VELOCITY_KEYS = list(_COVARIANCE_KEYS)[:6], list(_COVARIANCE_KEYS)[6:]
# The keys of a radius for the two objects together, and of one object's own, the best first.
_COMBINED_RADII = "COMMENT_HBR", "COMMENT_EFFECTIVE_HBR"
_OPERATOR_RADIUS = "COMMENT_OPERATOR_HARD_BODY_RADIUS"
_OWN_RADII = "HBR", _OPERATOR_RADIUS, "COMMENT_EXCLUSION_VOLUME_RADIUS"
_RADIUS = re.compile(r"(\S+?)\s*(?:\[\s*(\w+)\s*\]|(k?m))?", re.IGNORECASE)
_NOT_GIVEN = "", "NAN", "NULL", "N/A"
# A maker that has no covariance writes zeros, or errors of ten Earth radii, rounded as it likes.
_PLACEHOLDER_VARIANCE = (9.5 * float(EARTH.radius)) ** 2


def comment_items(where: str, text: str) -> list[Item]:
    """Version 1 of the standard leaves the radius to a comment, which each maker words its way."""
    name, _, value = text.partition("=")
    key = "_".join(["COMMENT", *name.upper().replace("-", " ").split()])
    return [Item(where, key, value.strip())] if key in _COMBINED_RADII + _OWN_RADII else []


def table_items(where: str, cells: Iterable[Item]) -> list[Item]:
    """A row of Space-Track's JSON or CSV, whose keys for each object start SAT1_ or SAT2_."""
    cells = list(cells)
    units = {cell.key.removesuffix("_UNIT"): cell.value for cell in cells if "_UNIT" in cell.key}
    sections = {"": [Item(where, "CCSDS_CDM_VERS")]}
    sections |= {f"SAT{k}_": [Item(where, "OBJECT", f"OBJECT{k}")] for k in (1, 2)}
    for cell in cells:
        prefix = cell.key[:5] if cell.key[:5] in sections else ""
        key = cell.key.removeprefix(prefix)
        if key.startswith("COMMENT") and "=" in cell.value:
            sections[prefix] += comment_items(where, cell.value)
        elif key not in ("CCSDS_CDM_VERS", "OBJECT"):
            sections[prefix].append(Item(where, key, cell.value, units.get(cell.key, "")))
    return [item for section in sections.values() for item in section]


def _metres(item: Item) -> float:
    match = _RADIUS.fullmatch(item.value)
    unit = (item.unit or (match and (match[2] or match[3])) or "m").lower()
    with errors_at(item.where):
        radius = parse_number(match[1] if match else item.value, "HBR")
        if unit not in ("m", "km"):
            raise ValueError(f"HBR is in {unit!r}. Convert it to metres")
        if radius < 0:
            raise ValueError("HBR is negative. Correct it, or remove the line")
    return radius * (1e3 if unit == "km" else 1.0)


def _radius(header: list[Item], objects: list[list[Item]]) -> tuple[float | None, list[str]]:
    """The sum of the two radii, and any warning. A radius of zero stands for none."""

    def radii(items: list[Item], *keys: str) -> list[float]:
        return [_metres(item) for key in keys for item in items if item.key == key]

    items = [*header, *objects[0], *objects[1]]
    # Two different values under one name may be each object's own, so neither is taken as the sum.
    Fields(header[0].where, [item for item in items if item.key in _COMBINED_RADII])
    combined, own = radii(items, *_COMBINED_RADII), [0.0, 0.0]
    for key in _OWN_RADII:
        # A comment may stand before its object's first line, so two are matched by their order.
        if len(found := radii(items, key)) != 2:
            found = [max(radii(each, key), default=0.0) for each in objects]
            combined += radii(header, key) * (key in ("HBR", _OPERATOR_RADIUS))
        own = [best or radius for best, radius in zip(own, found, strict=True)]
    if any(combined):
        return max(combined), []
    if all(own):
        return sum(own), []
    # An operator's radius is a screening choice, which NASA's CARA reads as the whole.
    if radius := max(radii(items, _OPERATOR_RADIUS), default=0.0):
        return radius, [f"Only one object has a radius, so its {radius:g} m is taken for the two."]
    return None, []


def _covariance(fields: Fields, name: str) -> tuple[np.ndarray | None, str | None, list[str]]:
    """What can be used of it, in RTN; why that is not the whole of it; and any warnings."""
    subject = f"the covariance of {name!r}"
    # Only a whole block may be left out. A part of one is the sign of a damaged file.
    blocks = [keys for keys in (_POSITION_KEYS, _VELOCITY_KEYS) if any(k in fields for k in keys)]
    given = {key: fields.number(key, _COVARIANCE_KEYS[key]) for keys in blocks for key in keys}
    matrix = symmetric_matrix([given.get(key, 0.0) for key in _COVARIANCE_KEYS])
    variances, where = np.diag(matrix), fields.item("CR_R").where if given else fields.where
    if not given:
        return None, f"{where}: {subject} in RTN, from CR_R to CN_N, is missing.", []
    if not variances[:3].any():
        return None, f"{where}: {subject} is a placeholder, with all zeros for the position.", []
    if variances[:3].max() > _PLACEHOLDER_VARIANCE:
        return None, f"{where}: {subject} is a placeholder, of ten Earth radii or more.", []
    if (position := repaired(matrix[:3, :3])) is None:
        return None, f"{where}: {subject} is far from positive, or has a negative variance.", []

    fault, usable = None, repaired(matrix) if np.abs(matrix).max() < 1e21 else None
    if usable is None or not variances[3:].any():
        cause = "has velocity terms that are far from positive"
        fault = f"{where}: {subject} {cause if matrix[3:].any() else 'has no velocity terms'}."
        usable, matrix = np.pad(position, (0, 3)), np.pad(matrix[:3, :3], (0, 3))
    warnings = []
    if not np.array_equal(usable, matrix):
        part = "velocity" if np.array_equal(position, matrix[:3, :3]) else "position"
        warnings.append(
            f"The covariance of {name!r} is not quite positive, and was repaired in its {part} "
            "terms. Ask its maker for more digits."
        )
    if fields.text("COVARIANCE_METHOD", "").upper() == "DEFAULT":
        warnings.append(f"The covariance of {name!r} is its maker's default, and not from a fit.")
    return usable, fault, warnings


def _object(items: list[Item], instant: int) -> StateVector:
    free_text = "USER_", "COMMENT"
    fields = Fields(items[0].where, [item for item in items if not item.key.startswith(free_text)])
    if "ORBIT_CENTER" in fields:
        fields.choice("ORBIT_CENTER", "central body", "EARTH")
    frame, designator = fields.frame(), fields.text("OBJECT_DESIGNATOR", "")
    name = fields.text("OBJECT_NAME", "") or designator or fields.text("OBJECT")
    given = [1e3 * fields.number(key, "km/s" if "DOT" in key else "km") for key in AXES]
    if not np.all(np.abs(given) < 1e15):
        raise ValueError(f"{fields.item('X').where}: the state is out of range. Give it in km.")
    state = between(frame, instant, "TEME", instant) @ given
    covariance, fault, warnings = _covariance(fields, name)
    if covariance is not None:
        # Its RTN axes are those of the object itself, and do not turn.
        triangle = (1e-6 * covariance[np.tril_indices(6)]).tolist()
        covariance = Covariance(instant, triangle, "RSW_INERTIAL").in_teme(state)
    if fault:
        warnings.append(
            f"{fault} {'It is not' if covariance is None else 'Only the rest is'} used."
        )
    units = {"CD_AREA_OVER_MASS": "m**2/kg", "CR_AREA_OVER_MASS": "m**2/kg", "SEDR": "w/kg"}
    per_mass = [fields.number(key, unit) if key in fields else -1 for key, unit in units.items()]
    # An orbit fit can end with a negative coefficient, which no flight can use.
    ballistic, reflecting, dissipation = (each if each >= 0 else None for each in per_mass)
    whole = re.fullmatch(r"([0-9]{1,9})(\.0*)?", designator)
    identity = name, whole and int(whole[1]), fields.text("INTERNATIONAL_DESIGNATOR", "").upper()
    notes = tuple(frame_warnings(frame, instant) + warnings)
    numbers = epoch_of(instant), covariance, None, ballistic, reflecting, {}
    return StateVector(
        *(*identity, *numbers, instant, state, notes, ()),
        covariance_fault=fault,
        energy_dissipation=dissipation,
    )


def _stated_probability(fields: Fields) -> tuple[float | None, list[str]]:
    """It is only shown, so one that cannot be read does not stop the message."""
    if not (text := fields.text("COLLISION_PROBABILITY", "")):
        return None, []
    with contextlib.suppress(ValueError):
        if 0 <= (stated := fields.number("COLLISION_PROBABILITY")) <= 1:
            return stated, []
    return None, [f"COLLISION_PROBABILITY is {text[:40]!r}, and not one number from 0 to 1."]


def read_cdm(items: list[Item]) -> list[StateVector]:
    where, starts = items[0].where, [k for k, item in enumerate(items) if item.key == "OBJECT"]
    if len(starts) != 2:
        raise ValueError(
            f"{where}: is a CCSDS CDM with {len(starts)} objects, and must have two. Get the file "
            "again."
        )
    if not any(item.key == "X" for item in items):
        raise ValueError(
            f"{where}: is a summary of a conjunction, with no states. Give the whole CDM, which is "
            "Space-Track's class cdm rather than cdm_public."
        )
    header, *objects = (
        [part[0], *(item for item in part[1:] if item.value.upper() not in _NOT_GIVEN)]
        for part in (items[: starts[0]], items[starts[0] : starts[1]], items[starts[1] :])
    )
    keys = "TCA", "MESSAGE_ID", "CREATION_DATE", "COLLISION_PROBABILITY"
    fields = Fields(where, [item for item in header if item.key.startswith(keys)])
    instant, created = fields.instant("TCA", "UTC"), None
    with contextlib.suppress(ValueError):
        created = epoch_of(fields.instant("CREATION_DATE", "UTC"))
    (radius, doubts), (stated, faults) = _radius(header, objects), _stated_probability(fields)
    identity, method = (
        fields.text(key, "") or None for key in ("MESSAGE_ID", "COLLISION_PROBABILITY_METHOD")
    )
    about = ConjunctionHeader(where, identity, created, stated, method, (*doubts, *faults))
    return [
        dataclasses.replace(_object(each, instant), combined_radius=radius, _header=about)
        for each in objects
    ]
