"""Trajectories as OEM, and plans as OPM and CSV."""

import csv
import io
import numbers
import os
import re
import unicodedata
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from .._core import as_float64, require, require_finite
from .._printable import printable
from ..maneuvers import Burns, DragSwitches, Impulses, Thruster
from ..maneuvers._internal import Plan, burns_in_order, require_one_plan
from ._coast import coast
from ._fields import NO_MASS, PARAMETERS, PLACEHOLDER_MASS
from ._frames import INERTIAL_FRAMES, change_frame, parse_frame
from ._text import remedy_for, write_whole
from ._time import SECOND, instant_of, utc_text

_COLUMNS = {
    Impulses: ["time_s", *(f"delta_v_{axis}_m_s" for axis in "rtn")],
    Burns: ["start_s", "duration_s", *(f"acceleration_{axis}_m_s2" for axis in "rtn")],
    DragSwitches: ["start_s", "duration_s", "chief_change_m2_kg", "deputy_change_m2_kg"],
}
_LONGEST_NAME = 200
_DEGREE = 7
# The seconds of coast that follow a lone record.
_PADDING = np.arange(_DEGREE + 1.0)
_FINITE_BURN = [
    "COMMENT A constant acceleration of MAN_DV / MAN_DURATION, in RTN axes that turn with the",
    "COMMENT craft throughout the burn. They are not frozen at ignition",
]


def _kvn_text(name: str) -> str:
    """KVN holds one line of printable ASCII."""
    letters = (
        c
        for c in unicodedata.normalize("NFKD", " ".join(name.split()))
        if not unicodedata.combining(c)
    )
    return "".join(c if " " <= c <= "~" else "?" for c in letters)[:_LONGEST_NAME] or "UNKNOWN"


def _header(kind: str, version: str = "2.0") -> list[str]:
    created = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S}"
    return [
        f"CCSDS_{kind}_VERS = {version}",
        f"CREATION_DATE = {created}",
        "ORIGINATOR = jaxrel",
        "",
    ]


def _metadata(name: str, designator: str, frame: str) -> list[str]:
    names = f"OBJECT_NAME = {_kvn_text(name)}", f"OBJECT_ID = {_kvn_text(designator)}"
    return [*names, "CENTER_NAME = EARTH", f"REF_FRAME = {frame}", "TIME_SYSTEM = UTC"]


def _in_km(states: Any, epoch: datetime, frame: str) -> np.ndarray:
    states = as_float64(states, "states", absolute=True)
    require_finite(states, "states")
    if frame not in INERTIAL_FRAMES:
        raise ValueError(f'`frame` must be "GCRF", "ICRF" or "EME2000", not {frame!r}.')
    return change_frame(states, epoch, "TEME", frame) / 1e3


def _instants(start: int, times: Any) -> list[int]:
    return [start + round(t * SECOND) for t in np.asarray(times).tolist()]


def _save(path: str | os.PathLike[str], text: str) -> None:
    try:
        write_whole(Path(path), text.encode(errors="replace"))
    except OSError as error:
        raise ValueError(
            f"{path}: cannot be written ({error.strerror}). {remedy_for(error)}"
        ) from error


def _segment_lines(
    metadata: list[str], instants: list[int], rows: np.ndarray, interpolation: str, useable: int
) -> list[str]:
    """Only the first `useable` records are the flight's own."""
    stamps = [utc_text(instant) for instant in instants]
    # Readers take one record more than the degree, and Hermite's degree is odd.
    degree = min(_DEGREE, len(rows) - 1)
    degree -= interpolation == "HERMITE" and degree % 2 == 0
    lines = ["META_START", *metadata, f"START_TIME = {stamps[0]}"]
    if useable < len(rows):
        lines.insert(1, "COMMENT Records past USEABLE_STOP_TIME are a coast, there to interpolate")
        lines += [f"USEABLE_START_TIME = {stamps[0]}", f"USEABLE_STOP_TIME = {stamps[useable - 1]}"]
    lines += [f"STOP_TIME = {stamps[-1]}", f"INTERPOLATION = {interpolation}"]
    lines += [f"INTERPOLATION_DEGREE = {degree}", "META_STOP", ""]
    for stamp, row in zip(stamps, rows, strict=True):
        lines.append(" ".join([stamp, *(f"{x:.15e}" for x in row)]))
    return [*lines, ""]


def write_oem(
    path: str | os.PathLike[str],
    name: str,
    epoch: datetime,
    times: Any,
    states: Any,
    *,
    frame: str = "GCRF",
    designator: str = "",
    version: str = "2.0",
    interpolation: str = "HERMITE",
) -> None:
    """Write one craft's trajectory about the Earth as a CCSDS OEM, in KVN and UTC.

    For GMAT, give `frame="EME2000"`, `version="1.0"` and `interpolation="LAGRANGE"`. No reader can
    interpolate a segment of one record, so that is followed by 7 s of coast, outside its useable
    times.

    Args:
        path: The file, which appears whole or not at all.
        name: The craft's name. Characters that KVN cannot hold become "?".
        epoch: The date of t = 0, with a time zone.
        times: (T,) ascending seconds from then. A time given twice ends one segment and starts
            the next: do so at each burn, with the states before and after it.
        states: (T, 6) in m and m/s, in TEME of the epoch, as `truth.propagate` gives them.
        frame: The frame of the file: "GCRF", "ICRF" or "EME2000".
        designator: The craft's OBJECT_ID, if it is known.
        version: The version of the standard: "1.0", "2.0" or "3.0".
        interpolation: The method that readers are advised to use: "HERMITE" or "LAGRANGE".
    """
    if version not in ("1.0", "2.0", "3.0"):
        raise ValueError(f'`version` must be "1.0", "2.0" or "3.0", not {version!r}.')
    if (interpolation := str(interpolation).upper()) not in ("HERMITE", "LAGRANGE"):
        raise ValueError(f'`interpolation` must be "HERMITE" or "LAGRANGE", not {interpolation!r}.')
    start, frame, times = instant_of(epoch), parse_frame(frame), np.asarray(times, float)
    rows = _in_km(states, epoch, frame)
    if times.ndim != 1 or not times.size or rows.shape != (len(times), 6):
        raise ValueError("`times` must have shape (T,) and `states` (T, 6), with T > 0.")
    require_finite(times, "times")
    instants, lines = _instants(start, times), _header("OEM", version)
    require(np.greater_equal, "`times` must ascend.", np.diff(instants), 0)
    metadata = _metadata(name, designator, frame)
    for part in np.split(np.arange(len(times)), np.flatnonzero(np.diff(instants) == 0) + 1):
        own, values = [instants[k] for k in part], rows[part]
        if len(part) == 1:
            after = coast(np.asarray(states, float)[part[0]], _PADDING)
            own, values = _instants(own[0], _PADDING), _in_km(after, epoch, frame)
        lines += _segment_lines(metadata, own, values, interpolation, len(part))
    _save(path, "\n".join(lines))


def _parameter_lines(given: Mapping[str, Any], has_burns: bool) -> list[str]:
    for key, value in given.items():
        if key not in PARAMETERS:
            raise ValueError(f"`parameters` has the key {key!r}. Use {', '.join(PARAMETERS)}.")
        if not (
            isinstance(value, numbers.Real)
            and 0 <= float(value) < np.inf
            and (value or key != "MASS")
        ):
            raise ValueError(f"`parameters` has {key} = {value!r}. Give a positive number.")
    lines = [
        f"{key} = {given[key]:.15g}" + f" [{unit}]" * bool(unit)
        for key, unit in PARAMETERS.items()
        if key in given
    ]
    if has_burns and "MASS" not in given:
        # The standard wants a mass here, and propagators one above zero. With that made up, an
        # area would give a made-up force.
        lines = [NO_MASS, *(f"COMMENT {line}" for line in lines), f"MASS = {PLACEHOLDER_MASS} [kg]"]
    return ["", *lines] if lines else []


def write_opm(
    path: str | os.PathLike[str],
    name: str,
    epoch: datetime,
    state: Any,
    plan: Impulses | Burns,
    *,
    thruster: Thruster | None = None,
    frame: str = "GCRF",
    designator: str = "",
    parameters: Mapping[str, Any] | None = None,
) -> None:
    """Write a craft's state, and its plan as manoeuvres in RTN, as a CCSDS OPM in KVN and UTC.

    Args:
        path: The file, which appears whole or not at all.
        name: The craft's name. Characters that KVN cannot hold become "?".
        epoch: The date of t = 0, with a time zone.
        state: (6,) the state at `epoch`, in m and m/s, in TEME of the epoch.
        plan: `Impulses` or `Burns`. Unused slots are left out.
        thruster: Gives the mass, and each manoeuvre's change of it. With none, the changes are
            zero.
        frame: The frame of the file: "GCRF", "ICRF" or "EME2000".
        designator: The craft's OBJECT_ID, if it is known.
        parameters: Any of MASS, DRAG_AREA, DRAG_COEFF, SOLAR_RAD_AREA and SOLAR_RAD_COEFF, in kg
            and m². A thruster's mass replaces this one. The standard wants a mass with manoeuvres,
            so if none is known it is 1000 kg, and a comment says that this is a placeholder.
    """
    require_one_plan(plan, "plan", Impulses, Burns)
    start, frame = instant_of(epoch), parse_frame(frame)
    row, (times, *spans, vectors) = _in_km(state, epoch, frame), burns_in_order(plan)._columns
    if row.ndim != 1:
        raise ValueError(f"`state` must have shape (6,), but has shape {row.shape}.")
    durations = spans[0] if spans else np.zeros(len(times))
    delta_vs = vectors * durations[:, None] if spans else vectors
    spent = np.cumsum(np.linalg.norm(delta_vs, axis=1))
    burned = np.diff(thruster.propellant(spent), prepend=0.0) if thruster else 0 * spent

    lines = [*_header("OPM"), *_metadata(name, designator, frame), "", f"EPOCH = {utc_text(start)}"]
    lines += [f"{axis} = {x:.15e} [km]" for axis, x in zip("XYZ", row[:3], strict=True)]
    lines += [f"{axis}_DOT = {x:.15e} [km/s]" for axis, x in zip("XYZ", row[3:], strict=True)]
    mass = {"MASS": float(thruster.mass)} if thruster else {}
    lines += _parameter_lines({**(parameters or {}), **mass}, len(times) > 0)
    for k, instant in enumerate(_instants(start, times)):
        lines += [
            "",
            *_FINITE_BURN * bool(spans),
            f"MAN_EPOCH_IGNITION = {utc_text(instant)}",
            f"MAN_DURATION = {durations[k]:.9f} [s]",
        ]
        lines += [f"MAN_DELTA_MASS = {-burned[k]:z.9f} [kg]", "MAN_REF_FRAME = RTN"]
        lines += [f"MAN_DV_{j} = {x / 1e3:.15e} [km/s]" for j, x in enumerate(delta_vs[k], 1)]
    _save(path, "\n".join([*lines, ""]))


def write_csv(path: str | os.PathLike[str], name: str, epoch: datetime | None, plan: Plan) -> None:
    """Write a row for each burn in use, in order, in SI units and the craft's own RTN axes.

    Args:
        path: The file, which appears whole or not at all. It is UTF-8.
        name: The craft's name. One that a spreadsheet would take for a formula gets a leading
            apostrophe.
        epoch: The date of t = 0, which gives each row its UTC time too. Or `None`.
        plan: `Impulses`, `Burns` or `DragSwitches`.
    """
    require_one_plan(plan, "plan", Impulses, Burns, DragSwitches)
    # Some spreadsheets start a new cell at a semicolon.
    name = re.sub(r'((?:^|;)[ "]*)(?=[=+@-])', r"\1'", printable(" ".join(name.split())))
    table, text = np.column_stack(burns_in_order(plan)._columns), io.StringIO()
    stamps = (
        [utc_text(each) + "Z" for each in _instants(instant_of(epoch), table[:, 0])]
        if epoch
        else None
    )
    writer = csv.writer(text)
    writer.writerow(["object", "burn", *["utc"] * bool(epoch), *_COLUMNS[type(plan)]])
    for k, row in enumerate(table.tolist()):
        writer.writerow([name, k + 1, *([stamps[k]] if stamps else []), *row])
    _save(path, text.getvalue())
