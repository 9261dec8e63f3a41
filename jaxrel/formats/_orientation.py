"""Earth orientation and leap seconds, from the tables of the IERS that astropy-iers-data carries.

The final series C04 serves as far as it goes, then Bulletin A with its year of predictions. The
tides within a day are left out, which is up to 3 cm in low orbit.
"""

import functools
import math
from pathlib import Path
from typing import NamedTuple

import astropy_iers_data
import erfa
import numpy as np
from jaxtyping import Float

# The columns of UT1 - UTC, x, y, dX, dY and the error of UT1, and each one's unit in s or rad.
_FINAL = (
    [(50, 62), (26, 38), (38, 50), (62, 74), (74, 86), (0, 0)],
    [1, *[erfa.DAS2R] * 4, 1],
)
_RAPID = (
    [(58, 68), (18, 27), (37, 46), (97, 106), (116, 125), (68, 78)],
    [1, erfa.DAS2R, erfa.DAS2R, erfa.DMAS2R, erfa.DMAS2R, 1],
)


class Orientation(NamedTuple):
    """In seconds and radians. `x` and `y` are polar motion, and `dx` and `dy` correct IAU 2000A."""

    ut1_less_tai: float
    x: float
    y: float
    dx: float
    dy: float
    ut1_error: float


@functools.cache
def _leap_seconds() -> Float[np.ndarray, "2 steps"]:
    """The modified Julian day of each step since 1972, and TAI - UTC from then on."""
    return np.loadtxt(astropy_iers_data.IERS_LEAP_SECOND_FILE, usecols=(0, 4), encoding="latin-1").T


def tai_less_utc(days: int | float | Float[np.ndarray, " days"]) -> Float[np.ndarray, "..."]:
    """In seconds, at the start of modified Julian days. Past the table, its last value holds.

    This is the only source of leap seconds. ERFA's own table is as old as its release, and can be
    changed only for the whole process, so no function of ERFA that takes UTC may be used.
    """
    starts, offsets = _leap_seconds()
    # Before 1972 UTC drifted from TAI, which only ERFA records.
    early = erfa.ufunc.dat(*erfa.jd2cal(erfa.DJM0, days))[0]
    return np.where(days < starts[0], early, offsets[np.searchsorted(starts, days, "right") - 1])


@functools.cache
def _tables() -> tuple[int, list[str], list[str]]:
    """The first modified Julian day, and a line for each day: the final ones, then the rest."""
    final, rapid = (
        Path(name).read_text(encoding="ascii", errors="replace").splitlines()
        for name in (astropy_iers_data.IERS_B_FILE, astropy_iers_data.IERS_A_FILE)
    )
    final = [line for line in final if line[:4].isdigit()]
    first, last = (int(float(line[16:26])) for line in (final[0], final[-1]))
    return first, final, [x for x in rapid if x[58:68].strip() and float(x[7:15]) > last]


def table_days() -> range:
    """Modified Julian days."""
    first, final, rapid = _tables()
    return range(first, first + len(final) + len(rapid))


def table_dates() -> tuple[str, str]:
    """The first and the last of `table_days`, as YYYY-MM-DD."""
    days = table_days()
    first, last = ("{}-{:02}-{:02}".format(*erfa.jd2cal(erfa.DJM0, days[k])) for k in (0, -1))
    return first, last


@functools.cache
def daily_orientation(day: int) -> np.ndarray:
    first, final, rapid = _tables()
    row = day - first
    line, layout = (final[row], _FINAL) if row < len(final) else (rapid[row - len(final)], _RAPID)
    values = np.array([float(line[a:b].strip() or 0) for a, b in layout[0]]) * layout[1]
    # Unlike UT1 - UTC, this does not jump at a leap second.
    values[0] -= tai_less_utc(day)
    return values


def orientation_at(day: float) -> Orientation | None:
    """At a modified Julian date, by Lagrange's cubic through four days. `None` off the table."""
    days = table_days()
    if not days[0] <= day <= days[-1]:
        return None
    first = min(max(math.floor(day) - 1, days[0]), days[-4])
    weights = np.linalg.solve(np.vander(np.arange(first, first + 4) - day).T, [0, 0, 0, 1])
    return Orientation(*(weights @ [daily_orientation(first + k) for k in range(4)]).tolist())
