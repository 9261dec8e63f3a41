"""Earth-centred frames, by the IAU 2006 precession and 2000A nutation."""

import re
from datetime import datetime
from typing import Any

import erfa
import numpy as np

from ._time import instant_of, julian_tt, julian_utc

_FRAMES = ("TEME", "GCRF", "ICRF", "EME2000", "TOD", "ITRF")
_SPIN = 7.292115146706979e-5
_ALIASES = {"J2000": "EME2000", "ICRF1": "ICRF", "ICRF2": "ICRF", "ICRF3": "ICRF"}
# The Earth's rotation is not known here to better than 0.9 s.
ITRF_WARNING = (
    "ITRF is converted without Earth orientation data, which turns it by up to 0.5 km in low orbit."
)


def frame_named(name: str) -> str:
    """Realisations of the ITRF differ by centimetres, and are taken as one."""
    plain = re.sub(r"^ITRF[-_ ]?\d{2,4}$", "ITRF", str(name).strip().upper())
    if (frame := _ALIASES.get(plain, plain)) not in _FRAMES:
        raise ValueError(
            f"the frame {name!r} is not one that jaxrel converts. Use {', '.join(_FRAMES[:-1])} or "
            f"{_FRAMES[-1]}"
        )
    return frame


def _from_gcrf(frame: str, instant: int) -> np.ndarray:
    """The (6, 6) matrix that takes a state into `frame` as it is at that instant.

    With no Earth orientation data, UT1 is taken as UTC and polar motion as zero.
    """
    tt, ut1 = julian_tt(instant), julian_utc(instant)
    if frame in ("GCRF", "ICRF"):
        return np.eye(6)
    rotation = erfa.bp06(*tt)[0] if frame == "EME2000" else erfa.pnm06a(*tt)
    if frame in ("TEME", "ITRF"):
        # TEME's x axis is that from which the 1982 mean sidereal time reaches Greenwich.
        mean = erfa.gmst82(*ut1) if frame == "TEME" else 0.0
        rotation = erfa.rz(erfa.gst06(*ut1, *tt, rotation) - mean, rotation)
    matrix = np.kron(np.eye(2), rotation)
    if frame == "ITRF":
        matrix[3:, :3] = -np.cross([0, 0, _SPIN], rotation, axis=0)
    return matrix


def between(source: str, then: int, target: str, now: int) -> np.ndarray:
    if (source, then) == (target, now):
        return np.eye(6)
    return _from_gcrf(target, now) @ np.linalg.inv(_from_gcrf(source, then))


def change_frame(states: Any, epoch: datetime, source: str, target: str = "TEME") -> np.ndarray:
    """States from one Earth-centred frame to another, by IAU 2006 precession and 2000A nutation.

    jaxrel flies in TEME of the epoch, whose z axis is the true pole. ITRF is taken with UT1 = UTC
    and no polar motion, which turns it by up to 7e-5 rad, or 0.5 km in low orbit. This is a NumPy
    function.

    Args:
        states: (..., 6) in m and m/s.
        epoch: When they hold, with a time zone.
        source: Their frame. One of "TEME", "GCRF", "ICRF" (centred on the Earth, and so GCRF),
            "EME2000", "TOD" and "ITRF".
        target: The frame wanted, from the same list.

    Returns:
        (..., 6) in m and m/s.
    """
    states, instant = np.asarray(states, float), instant_of(epoch)
    if states.shape[-1:] != (6,):
        raise ValueError(f"`states` must have 6 components on its last axis, not {states.shape}.")
    return states @ between(frame_named(source), instant, frame_named(target), instant).T
