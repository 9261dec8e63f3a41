"""A CCSDS Conjunction Data Message: two objects, with their covariances, at closest approach."""

import dataclasses
import re

import numpy as np

from ._covariance import AXES, Covariance, symmetric_matrix
from ._fields import HBR, Fields, Item, errors_at, parse_number
from ._frames import between, frame_warnings
from ._state import StateVector
from ._time import epoch_of

_LOCAL_AXES = "R", "T", "N", "RDOT", "TDOT", "NDOT"
_COVARIANCE_KEYS = {
    f"C{_LOCAL_AXES[i]}_{_LOCAL_AXES[j]}": "m**2" + ("", "/s", "/s**2")[i // 3 + j // 3]
    for i, j in zip(*np.tril_indices(6), strict=True)
}
_RADIUS = re.compile(r"(\S+?)\s*(?:\[\s*(k?m)\s*\]|(k?m))?", re.IGNORECASE)
_FREE_TEXT = ("USER_", HBR)
# Of the correlation matrix. An eigenvalue above the first is rounding, and one below the second is
# more than an estimator's error.
_ROUNDING, _BEYOND_REPAIR = -1e-9, -0.05


def _radius(items: list[Item]) -> float | None:
    """The sum of the two radii, which the standard leaves to a comment."""
    fields = Fields(items[0].where, [item for item in items if item.key == HBR])
    if HBR not in fields:
        return None
    item = fields.item(HBR)
    match = _RADIUS.fullmatch(item.value)
    with errors_at(item.where):
        radius = parse_number(match[1] if match else item.value, "HBR")
    if not radius > 0:
        raise ValueError(f"{item.where}: HBR must be above zero. Correct it, or remove the line.")
    return radius * (1e3 if match and (match[2] or match[3] or "").lower() == "km" else 1.0)


def _repair_covariance(matrix: np.ndarray, name: str, where: str) -> tuple[np.ndarray, list[str]]:
    """With any negative eigenvalue of its correlations raised to zero."""
    remedy = "Ask its maker for another message."
    if (np.diag(matrix) < 0).any():
        raise ValueError(f"{where}: the covariance of {name!r} has a negative variance. {remedy}")
    sigmas = np.where(np.diag(matrix) > 0, np.sqrt(np.diag(matrix)), 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(sigmas, sigmas))
    if values[0] > _ROUNDING:
        return matrix, []
    if values[0] < _BEYOND_REPAIR:
        raise ValueError(f"{where}: the covariance of {name!r} is far from positive. {remedy}")
    warning = (
        f"The covariance of {name!r} is not positive, and was repaired: an eigenvalue of its "
        f"correlations was raised from {values[0]:.2g} to zero. A chance from it is in doubt."
    )
    return (vectors * np.maximum(values, 0)[None]) @ vectors.T * np.outer(sigmas, sigmas), [warning]


def _object(items: list[Item], instant: int) -> StateVector:
    known = [
        item
        for item in items
        if not item.key.startswith(_FREE_TEXT) and item.value.upper() != "NAN"
    ]
    fields = Fields(items[0].where, known)
    if "ORBIT_CENTER" in fields:
        fields.choice("ORBIT_CENTER", "central body", "EARTH")
    frame, designator = fields.frame(), fields.text("OBJECT_DESIGNATOR", "")
    name = fields.text("OBJECT_NAME", "") or designator or fields.text("OBJECT")
    given = [1e3 * fields.number(key, "km/s" if "DOT" in key else "km") for key in AXES]
    triangle = [1e-6 * fields.number(key, unit) for key, unit in _COVARIANCE_KEYS.items()]
    if not np.all(np.abs([*given, *triangle]) < 1e15):
        raise ValueError(
            f"{fields.where}: a state or a covariance is out of range. Check its units."
        )
    state = between(frame, instant, "TEME", instant) @ given
    matrix, warnings = _repair_covariance(
        symmetric_matrix(triangle), name, fields.item("CR_R").where
    )
    # Its RTN axes are those of the object itself, and do not turn.
    covariance = Covariance(instant, matrix[np.tril_indices(6)].tolist(), "RSW_INERTIAL").in_teme(
        state
    )
    keys = "CD_AREA_OVER_MASS", "CR_AREA_OVER_MASS"
    per_mass = [fields.number(key, "m**2/kg") if key in fields else None for key in keys]
    # An orbit fit can end with a negative coefficient, which no flight can use.
    ballistic, reflecting = (each if each is not None and each >= 0 else None for each in per_mass)
    number = int(designator) if re.fullmatch("[0-9]{1,9}", designator) else None
    identity = name, number, fields.text("INTERNATIONAL_DESIGNATOR", "").upper()
    notes = tuple(frame_warnings(frame, instant) + warnings)
    numbers = epoch_of(instant), covariance, None, ballistic, reflecting, {}
    return StateVector(*identity, *numbers, instant, state, notes, ())


def read_cdm(items: list[Item]) -> list[StateVector]:
    starts = [k for k, item in enumerate(items) if item.key == "OBJECT"]
    if len(starts) != 2:
        raise ValueError(
            f"{items[0].where}: is a CCSDS CDM with {len(starts)} objects, and must have two. Get "
            "the file again."
        )
    header = [item for item in items[: starts[0]] if item.key == "TCA"]
    instant, radius = Fields(items[0].where, header).instant("TCA", "UTC"), _radius(items)
    objects = (_object(items[start:stop], instant) for start, stop in (starts, (starts[1], None)))
    return [dataclasses.replace(each, combined_radius=radius) for each in objects]
