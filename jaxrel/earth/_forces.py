"""The forces about the real Earth, and about any other body with a gravity field."""

import warnings
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import Any

import erfa
import numpy as np

from .._core import (
    Numbers,
    as_float64,
    as_positive,
    as_shape,
    is_concrete,
    require_type,
)
from ..formats._internal import instant_of, julian_tt
from ..orbits import EARTH, Body
from ..truth import AbstractAtmosphere, AbstractForce, Drag, Forces, Radiation
from ..truth._internal import with_model
from ._almanac import sun_alone, tabulate_almanac
from ._field import GravityField, egm2008
from ._gravity import Gravity, SpinningGravity
from ._nrlmsise import NRLMSISE00
from ._rotation import warn_if_unknown
from ._space_weather import SpaceWeather
from ._terms import EarthGravity, TabulatedSun

_MOST_DAYS = 36525


def _as_pair(value: Any, name: str) -> tuple[Any, Any]:
    pair = value if isinstance(value, list | tuple) else as_float64(value, name)
    if getattr(pair, "ndim", 1) == 0 or len(pair) != 2:
        raise ValueError(f"`{name}` must be a pair, (chief, deputy), in m²/kg.")
    return pair[0], pair[1]


def _as_days(days: Any) -> float:
    if not is_concrete(days) or as_positive(days, "days", "days") > _MOST_DAYS:
        raise ValueError(f"`days` must be a plain number, of at most {_MOST_DAYS}.")
    return float(days)


def forces(
    epoch: datetime,
    *,
    degree: int = 70,
    ballistic: Numbers | None = None,
    reflecting: Numbers | None = None,
    f107: Numbers = 150,
    ap: Numbers = 15,
    space_weather: SpaceWeather | None = None,
    atmosphere: AbstractAtmosphere | None = None,
    field: GravityField | None = None,
    solid_tides: bool = True,
    sun: bool = True,
    moon: bool = True,
    days: Numbers = 1030,
    extra: Callable[..., Any] | None = None,
    terms: Sequence[AbstractForce] = (),
) -> Forces:
    """The Earth's gravity field and tides, the Sun and the Moon, and drag and radiation if given.

    States are in TEME of the epoch, which is held fixed while the Earth precesses, nutates and
    turns. The result's `body` is `orbits.EARTH`, so mean elements are still those of J2. A new
    epoch does not recompile. `ballistic`, `reflecting`, `f107` and `ap` may be traced.

    Args:
        epoch: The date of t = 0, with a time zone. Outside the IERS's table of Earth orientation
            there is a `UserWarning`.
        degree: The highest degree and order of the field: from 2 to 120 for EGM2008.
        ballistic: Cd A / m of (chief, deputy), in m²/kg. The deputy's may be (N,), one for each.
        reflecting: Cr A / m of (chief, deputy), in m²/kg.
        f107: The solar flux for `NRLMSISE00`, which is also used as its 81-day mean.
        ap: The daily geomagnetic index for `NRLMSISE00`.
        space_weather: A `SpaceWeather` in place of those two numbers.
        atmosphere: Another atmosphere in place of `NRLMSISE00`.
        field: A `GravityField` in place of EGM2008.
        solid_tides: The tides that the Sun, the Moon and polar motion raise in the solid Earth.
        sun: Include the Sun's gravity.
        moon: Include the Moon's gravity.
        days: How far a flight may go from the epoch, forward or backward. The default covers 1,024
            geostationary orbits. Changing it recompiles.
        extra: As for `truth.Forces`.
        terms: As for `truth.Forces`.

    Examples:
        >>> from datetime import UTC, datetime
        >>> forces = earth.forces(datetime(2024, 3, 1, tzinfo=UTC), degree=40)
    """
    instant, days = instant_of(epoch), _as_days(days)
    for name, switch in (("solid_tides", solid_tides), ("sun", sun), ("moon", moon)):
        require_type(switch, name, bool)
    field = egm2008() if field is None else field
    gravity = Gravity(field, degree, EARTH)
    has_weather = space_weather is not None or not (
        is_concrete(f107, ap) and np.array_equal(f107, 150) and np.array_equal(ap, 15)
    )
    if ballistic is None and (has_weather or atmosphere is not None):
        raise ValueError("There is no drag without `ballistic`. Pass Cd A / m of (chief, deputy).")
    if has_weather and atmosphere is not None:
        raise ValueError(
            "`f107`, `ap` and `space_weather` do not reach an `atmosphere` that you pass. "
            "Give them to it, or leave it out."
        )
    drag = None
    if ballistic is not None:
        if atmosphere is None:
            atmosphere = NRLMSISE00(epoch, f107=f107, ap=ap, space_weather=space_weather)
        drag = Drag(atmosphere, *_as_pair(ballistic, "ballistic"))
    radiation = None if reflecting is None else Radiation(*_as_pair(reflecting, "reflecting"))
    others = Forces(EARTH, drag=drag, extra=extra, terms=terms)

    warn_if_unknown(sum(julian_tt(instant)) - erfa.DJM0)
    if solid_tides and field.tide_system == "unknown":
        warnings.warn(
            "The field does not say its tide system, and is taken as tide-free. If it is not, J2 "
            "is off by 9 parts in a million. Give it a `tide_system`.",
            stacklevel=2,
        )
    almanac = tabulate_almanac(instant, days, field if solid_tides else None)
    term = EarthGravity(gravity, almanac, solid_tides, sun, moon)
    span = as_float64(np.array([-days, days]) * erfa.DAYSEC, "span")
    return with_model(others, [term], radiation, TabulatedSun(sun_alone(almanac)), span)


def body_forces(
    body: Body,
    field: GravityField,
    *,
    degree: int | None = None,
    prime_meridian: Numbers = 0.0,
    drag: Drag | None = None,
    extra: Callable[..., Any] | None = None,
    terms: Sequence[AbstractForce] = (),
) -> Forces:
    """The gravity field of a body that rotates uniformly about z, as the Moon and Mars nearly do.

    Gravity is the field's alone. The body gives the rotation rate, and the J2 of mean elements.
    There is no third body: about the Moon, add the Earth as one of `terms`.

    Args:
        body: Such as `orbits.MOON` or `orbits.MARS`.
        field: Its `GravityField`.
        degree: The highest degree and order, up to 720. By default, all of the field.
        prime_meridian: The angle from the inertial x axis east to the field's at t = 0, rad.
        drag: As for `truth.Forces`.
        extra: As for `truth.Forces`.
        terms: As for `truth.Forces`.
    """
    others = Forces(body, drag=drag, extra=extra, terms=terms)
    require_type(field, "field", GravityField)
    gravity = Gravity(field, field.degree if degree is None else degree, body)
    term = SpinningGravity(gravity, as_shape(prime_meridian, "prime_meridian", ()))
    return with_model(others, [term])
