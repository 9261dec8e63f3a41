"""Earth-centred frames, by the IAU 2006 precession and 2000A nutation."""

import functools
import re
import warnings
from datetime import datetime
from typing import Any

import erfa
import numpy as np

from ._orientation import Orientation, table_dates
from ._time import earth_orientation, instant_of, julian_tt, julian_ut1, julian_utc

INERTIAL_FRAMES = ("GCRF", "ICRF", "EME2000")
EARTH_FIXED_FRAMES = ("TDR", "ITRF")
_FRAMES = ("TEME", *INERTIAL_FRAMES, "MOD", "TOD", *EARTH_FIXED_FRAMES)
_SPIN = 7.292115146706979e-5
_ALIASES = {
    "J2000": "EME2000",
    **{"MOD_EARTH": "MOD", "TOD_EARTH": "TOD", "TEMEOFDATE": "TEME"},
    **dict.fromkeys(("EFG", "GRC", "GTOD", "PEF", "TIRS"), "TDR"),
}
# Metres in low orbit for each second of error in UT1, and how many of them get a warning.
_GROUND_SPEED, _NOTABLE = 500.0, 1.0


def parse_frame(name: str) -> str:
    """The realisations of a frame differ by centimetres at most, and are taken as one."""
    plain = re.sub(r"^(ITRF|[GI]CRF)[-_ ]?\d{1,4}$", r"\1", str(name).strip().upper())
    if (frame := _ALIASES.get(plain, plain)) not in _FRAMES:
        raise ValueError(
            f"the frame {name!r} is not one that jaxrel converts. Use {', '.join(_FRAMES[:-1])} or "
            f"{_FRAMES[-1]}"
        )
    return frame


def _orientation_warnings(frame: str, instant: int) -> list[str]:
    if frame not in EARTH_FIXED_FRAMES:
        return []
    if (known := earth_orientation(instant)) is None:
        first, last = table_dates()
        return [
            f"The Earth's orientation is known only from {first} to {last}, so {frame} is "
            "converted without it, which turns it by up to 0.5 km in low orbit. For later dates, "
            "upgrade astropy-iers-data."
        ]
    metres = _GROUND_SPEED * known.ut1_error
    return [
        f"The Earth's orientation for this date is a long prediction, which turns {frame} by some "
        f"{metres:.0f} m in low orbit. Upgrade astropy-iers-data."
    ] * (metres > _NOTABLE)


def frame_warnings(frame: str, instant: int) -> list[str]:
    """For a state that a file gives in this frame."""
    return _orientation_warnings(frame, instant) + [
        "TDR is taken as the standard has it, with no polar motion. If the file means the ITRF by "
        "it, as GMAT does, write ITRF: they are up to 20 m apart in low orbit."
    ] * (frame == "TDR")


def _earth_fixed_rotation(frame: str, instant: int) -> np.ndarray:
    """IERS Conventions (2010), Eq 5.1, by way of the celestial intermediate origin."""
    known, tt = earth_orientation(instant) or Orientation(*[0.0] * 6), julian_tt(instant)
    x, y, s = erfa.xys06a(*tt)
    rotation = erfa.rz(erfa.era00(*julian_ut1(instant)), erfa.c2ixys(x + known.dx, y + known.dy, s))
    matrix = np.kron(np.eye(2), rotation)
    matrix[3:, :3] = -np.cross([0, 0, _SPIN], rotation, axis=0)
    if frame == "TDR":
        return matrix
    return np.kron(np.eye(2), erfa.pom00(known.x, known.y, erfa.sp00(*tt))) @ matrix


@functools.lru_cache(maxsize=1024)
def _from_gcrf(frame: str, instant: int) -> np.ndarray:
    """The (6, 6) matrix that takes a state into `frame` as it is at that instant."""
    if frame in ("GCRF", "ICRF"):
        return np.eye(6)
    if frame in EARTH_FIXED_FRAMES:
        return _earth_fixed_rotation(frame, instant)
    tt, utc = julian_tt(instant), julian_utc(instant)
    if frame == "EME2000":
        return np.kron(np.eye(2), erfa.bp06(*tt)[0])
    rotation = erfa.pmat06(*tt) if frame == "MOD" else erfa.pnm06a(*tt)
    if frame == "TEME":
        # Its x axis is that from which the 1982 mean sidereal time reaches Greenwich. UT1 cancels
        # from the difference, so TEME needs no table.
        rotation = erfa.rz(erfa.gst06(*utc, *tt, rotation) - erfa.gmst82(*utc), rotation)
    return np.kron(np.eye(2), rotation)


def between(source: str, then: int, target: str, now: int) -> np.ndarray:
    if (source, then) == (target, now):
        return np.eye(6)
    return _from_gcrf(target, now) @ np.linalg.inv(_from_gcrf(source, then))


def change_frame(states: Any, epoch: datetime, source: str, target: str = "TEME") -> np.ndarray:
    """States from one Earth-centred frame to another, by IAU 2006 precession and 2000A nutation.

    jaxrel flies in TEME of the epoch, whose z axis is the true pole. Earth-fixed frames take the
    IERS's Earth orientation from astropy-iers-data, and are good to a few centimetres in low orbit.
    Outside its dates they are off by up to 0.5 km, with a `UserWarning`. This is a NumPy function.

    Args:
        states: (..., 6) in m and m/s.
        epoch: The time of the states, with a time zone.
        source: Their frame. One of "TEME", "GCRF", "ICRF" (centred on the Earth, and so GCRF),
            "EME2000", "MOD", "TOD", "ITRF" and "TDR" (Earth-fixed, with no polar motion).
        target: The frame wanted, from the same list.

    Returns:
        (..., 6) in m and m/s.
    """
    states, instant = np.asarray(states, float), instant_of(epoch)
    if states.shape[-1:] != (6,):
        raise ValueError(f"`states` must have 6 components on its last axis, not {states.shape}.")
    source, target = parse_frame(source), parse_frame(target)
    for frame in {source} ^ {target}:
        for warning in _orientation_warnings(frame, instant):
            warnings.warn(warning, stacklevel=2)
    return states @ between(source, instant, target, instant).T
