"""How the Earth is turned on each day, from TEME of an epoch.

The rotation is that of the IERS Conventions (2010), Eq 5.1: to the celestial intermediate axes of
the date, about their pole by the Earth rotation angle, and then by polar motion.
"""

import warnings
from typing import NamedTuple

import erfa
import numpy as np
from jaxtyping import Float

from ..formats._internal import (
    between,
    daily_orientation,
    julian_tt,
    table_dates,
    table_days,
    tai_less_utc,
)

Days = Float[np.ndarray, " days"]

# The rate of the Earth rotation angle, in radians for each second of UT1.
SPIN = 2 * np.pi * 1.00273781191135448 / erfa.DAYSEC
# The IERS's secular pole of 2018: x and y in 2000, then their changes in a year.
_SECULAR_POLE = np.array([[55.0, 320.5], [1.677, 3.460]]) * erfa.DMAS2R
# Chosen. Off the table, its last values give way to the stand-ins over about this many days.
_FADING_DAYS = 100.0


class DailyRotation(NamedTuple):
    days: Days  # modified Julian
    from_gcrf: Float[np.ndarray, "3 3"]  # to TEME of the epoch
    to_intermediate: Float[np.ndarray, "days 3 3"]  # from TEME of the epoch
    angle: Days  # the Earth rotation angle, less SPIN times the seconds from the epoch
    equinox: Days  # Greenwich mean sidereal time less the Earth rotation angle
    pole: Float[np.ndarray, "days 2"]  # polar motion
    wobble: Float[np.ndarray, "days 2"]  # the same, from the secular pole


def _secular_pole(days: Days) -> Float[np.ndarray, "days 2"]:
    return _SECULAR_POLE[0] + np.outer((days - erfa.DJM00) / erfa.DJY, _SECULAR_POLE[1])


def _stand_ins(days: Days) -> Float[np.ndarray, "days 5"]:
    """UTC for UT1, the secular pole, and no correction to the nutation."""
    return np.column_stack([-tai_less_utc(days), _secular_pole(days), np.zeros((len(days), 2))])


def _orientation(days: Days) -> Float[np.ndarray, "days 5"]:
    """UT1 - TAI, x, y, dX and dY, at whole modified Julian days."""
    nearest = days.clip(table_days()[0], table_days()[-1])
    known = np.array([daily_orientation(int(day))[:5] for day in nearest])
    fading = np.exp(-np.minimum(((days - nearest) / _FADING_DAYS) ** 2, 100))
    return _stand_ins(days) + fading[:, None] * (known - _stand_ins(nearest))


def warn_if_unknown(day: float) -> None:
    if not table_days()[0] <= day <= table_days()[-1]:
        warnings.warn(
            "The Earth's orientation is known only from {} to {}. At this epoch UTC stands in for "
            "UT1, which turns the gravity field by up to 0.5 km. For later dates, upgrade "
            "astropy-iers-data.".format(*table_dates()),
            stacklevel=3,
        )


def daily_rotation(instant: int, days: Days) -> DailyRotation:
    """`days` are whole modified Julian days of TT, about that of `instant`."""
    # The table is for midnight in UTC, a minute away. UT1 - TAI moves a microsecond in that time.
    ut1_less_tai, x, y, dx, dy = _orientation(days).T
    epoch = julian_tt(instant)
    # The short nutation series is ten times as quick. It is made to agree at the epoch, and then
    # stays within 3 milliarcseconds of the whole one.
    offset = np.subtract(erfa.xys06a(*epoch), erfa.xys00b(*epoch))
    pole_x, pole_y, origin = np.array(erfa.xys00b(erfa.DJM0, days)) + offset[:, None]
    from_gcrf = between("GCRF", instant, "TEME", instant)[:3, :3]
    to_intermediate = erfa.c2ixys(pole_x + dx, pole_y + dy, origin) @ from_gcrf.T

    angle = erfa.era00(*epoch) + SPIN * (ut1_less_tai - erfa.TTMTAI)
    dates = erfa.DJM0, days
    equinox = erfa.anpm(erfa.gmst06(*dates, *dates) - erfa.era00(*dates))
    pole = np.column_stack([x, y])
    wobble = pole - _secular_pole(days)
    return DailyRotation(days, from_gcrf, to_intermediate, angle, equinox, pole, wobble)
