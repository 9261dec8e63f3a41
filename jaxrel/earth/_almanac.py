"""The Earth's orientation, its tides, the Sun and the Moon, tabulated about an epoch."""

import math
from typing import NamedTuple

import erfa
import numpy as np
from jaxtyping import Array, Float

from ..formats._internal import julian_tt
from ..truth._internal import Lanes, PerLane
from ._field import GravityField
from ._rotation import SPIN, daily_rotation
from ._splines import MARGIN, DailySpline
from ._tides import daily_quadrupole, pole_tide_tilt

# Chosen. Integrators look a third of an orbit outside a flight, and orbits last under a month.
_DAYS_BEYOND_SPAN = 16


class Almanac(NamedTuple):
    """At the time of each lane. Vectors are in TEME of the epoch."""

    sun: Lanes
    moon: Lanes
    to_intermediate: Float[Array, "3 3 lanes"]
    quadrupole: Float[Array, "3 3 lanes"]  # of the tides
    # The x and y, in the intermediate axes after their spin, of the ITRF's z axis and of J2's axis.
    pole: Float[Array, "2 lanes"]
    figure_axis: Float[Array, "2 lanes"]
    angle: PerLane  # the Earth rotation angle

    @classmethod
    def at(cls, table: DailySpline, t: PerLane) -> "Almanac":
        rows = table.at(t)
        turn, quadrupole = rows[6:24].reshape(2, 3, 3, -1)
        angle = rows[28] + SPIN * t
        return cls(rows[:3], rows[3:6], turn, quadrupole, rows[24:26], rows[26:28], angle)


def tabulate_almanac(instant: int, days: float, tidal_field: GravityField | None) -> DailySpline:
    """For `days` on each side of `instant`. With no `tidal_field` there are no tides."""
    whole, part = julian_tt(instant)
    reach = math.ceil(days) + _DAYS_BEYOND_SPAN + MARGIN
    dates = whole - erfa.DJM0 + np.arange(-reach, reach + 1.0)
    rotation = daily_rotation(instant, dates)
    # The ufunc does not warn outside 1900 to 2100. By 2200 its error has only doubled, to 20 km.
    earth = erfa.ufunc.epv00(erfa.DJM0, dates)[0]["p"]
    sun, moon = (
        erfa.DAU * each @ rotation.from_gcrf.T
        for each in (-earth, erfa.moon98(erfa.DJM0, dates)["p"])
    )
    pole = figure_axis = rotation.pole * [-1, 1]
    quadrupole = np.zeros_like(rotation.to_intermediate)
    if tidal_field is not None:
        quadrupole = daily_quadrupole(tidal_field, rotation, sun, moon)
        figure_axis = pole + pole_tide_tilt(rotation)
    matrices = (each.reshape(-1, 9) for each in (rotation.to_intermediate, quadrupole))
    values = np.column_stack([sun, moon, *matrices, pole, figure_axis, rotation.angle])
    return DailySpline.through(-(reach + part) * erfa.DAYSEC, values)


def sun_alone(table: DailySpline) -> DailySpline:
    return DailySpline(table.start, table.coefficients[:, :3].copy())
