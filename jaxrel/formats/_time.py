"""Time scales. An instant is a whole number of nanoseconds of TAI from the start of 2000.

A `datetime` would not do: it has no leap second, and in its last microsecond a craft moves 7 mm.
"""

import decimal
import functools
import re
from datetime import UTC, date, datetime, timedelta

import erfa

from ._orientation import Orientation, orientation_at, tai_less_utc

SECOND, MICROSECOND = 10**9, 1000
_DAY = 86400 * SECOND
_ORIGIN = datetime(2000, 1, 1, tzinfo=UTC)
_ORIGIN_JULIAN = 2451544.5
# TAI less each scale that keeps a fixed offset from it.
_BEHIND_TAI = {"TAI": 0, "TT": -32_184_000_000, "GPS": 19 * SECOND, "BDT": 33 * SECOND}
SCALES = ("UTC", *_BEHIND_TAI, "TDB", "UT1")
_YEARS = range(1950, 2200)
_STAMP = re.compile(
    r"(\d{4})-(?:(\d\d)-(\d\d)|(\d{3}))[Tt ](\d\d):(\d\d):(\d\d)(?:[.,](\d*))?"
    r"(?:[Zz]|([+-])([01]\d):?([0-5]\d))?",
    re.ASCII,
)


@functools.cache
def _tai_less_utc(day: int) -> int:
    return round(float(tai_less_utc(_ORIGIN_JULIAN - erfa.DJM0 + day)) * SECOND)


def parse_instant(text: str, scale: str) -> int:
    """From a calendar or day-of-year stamp."""
    fault = f"{text!r} is not a date and time. Write it as 2026-06-01T12:00:00.000"
    if not (match := _STAMP.fullmatch(text)):
        raise ValueError(fault)
    year, month, day, of_year, hour, minute, second = (int(x or 0) for x in match.groups()[:7])
    try:
        when = date(year, month, day) if match[2] else date(year, 1, 1) + timedelta(of_year - 1)
    except (ValueError, OverflowError):
        raise ValueError(fault) from None
    if when.year != year or year not in _YEARS or hour > 23 or minute > 59:
        raise ValueError(f"{fault}, in the years {_YEARS[0]} to {_YEARS[-1]}")
    offset = int(f"{match[9]}1") * (60 * int(match[10]) + int(match[11])) if match[9] else 0
    carried, minutes = divmod(60 * hour + minute - offset, 1440)
    days, (hour, minute) = (when - _ORIGIN.date()).days + carried, divmod(minutes, 60)
    leap = scale == "UTC" and _tai_less_utc(days + 1) - _tai_less_utc(days) == SECOND
    if second > 59 + (leap and (hour, minute) == (23, 59)):
        raise ValueError(f"{text!r} has a second {second}, where {scale} has no leap second")
    since = (3600 * hour + 60 * minute + second) * SECOND + int((match[8] or "").ljust(9, "0")[:9])
    reading = days * _DAY + since
    if scale == "TDB":
        # It swings about TT by 1.7 ms through the year, in which a craft in low orbit goes 13 m.
        ahead = erfa.dtdb(_ORIGIN_JULIAN + days, since / _DAY, 0.0, 0.0, 0.0, 0.0)
        return reading + _BEHIND_TAI["TT"] - round(ahead * SECOND)
    if scale == "UT1":
        if (known := earth_orientation(reading + _tai_less_utc(days))) is None:
            raise ValueError(f"UT1 is not known for {text!r}. Give the times in UTC or TAI")
        return reading - round(known.ut1_less_tai * SECOND)
    return reading + (_tai_less_utc(days) if scale == "UTC" else _BEHIND_TAI[scale])


def parse_offset(text: str, origin: int) -> int:
    """From the seconds since another instant. As a float they would lose nanoseconds."""
    if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d{1,3})?", text, re.ASCII):
        instant = origin + round(decimal.Decimal(re.sub("[dD]", "e", text)) * SECOND)
        if _YEARS[0] < _ORIGIN.year + instant // (36525 * _DAY // 100) < _YEARS[-1]:
            return instant
    raise ValueError(f"the time is {text[:40]!r}. Write it as the seconds since the file's epoch")


def instant_of(epoch: datetime) -> int:
    if not isinstance(epoch, datetime) or epoch.tzinfo is None:
        raise ValueError(
            "`epoch` must be a datetime with a time zone. Give it tzinfo=datetime.UTC."
        )
    if epoch.year not in _YEARS:
        raise ValueError(f"`epoch` must be in the years {_YEARS[0]} to {_YEARS[-1]}.")
    since = epoch - _ORIGIN
    return since // timedelta(microseconds=1) * MICROSECOND + _tai_less_utc(since.days)


def _utc(instant: int) -> tuple[int, int]:
    """The day, and the nanoseconds into it, which in a leap second pass a day's."""
    day = instant // _DAY
    day -= instant < day * _DAY + _tai_less_utc(day)
    return day, instant - day * _DAY - _tai_less_utc(day)


def epoch_of(instant: int) -> datetime:
    """The first UTC time at or after it that a `datetime` can hold."""
    day, since = _utc(instant)
    return _ORIGIN + timedelta(days=day, microseconds=-(-min(since, _DAY) // MICROSECOND))


def utc_text(instant: int) -> str:
    day, since = _utc(instant)
    minutes = min(since // (60 * SECOND), 1439)
    seconds, rest = divmod(since - minutes * 60 * SECOND, SECOND)
    digits = f"{rest:09d}".removesuffix("000")
    return f"{_ORIGIN + timedelta(days=day, minutes=minutes):%Y-%m-%dT%H:%M}:{seconds:02d}.{digits}"


def julian_tt(instant: int) -> tuple[float, float]:
    days, since = divmod(instant - _BEHIND_TAI["TT"], _DAY)
    return _ORIGIN_JULIAN + days, since / _DAY


def julian_utc(instant: int) -> tuple[float, float]:
    day, since = _utc(instant)
    return _ORIGIN_JULIAN + day, since / _DAY


def earth_orientation(instant: int) -> Orientation | None:
    """`None` outside the dates of the tables."""
    whole, part = julian_utc(instant)
    return orientation_at(whole - erfa.DJM0 + part)


def julian_ut1(instant: int) -> tuple[float, float]:
    """Where it is not known, UTC stands in, which is kept within 0.9 s of it."""
    if (known := earth_orientation(instant)) is None:
        return julian_utc(instant)
    days, since = divmod(instant, _DAY)
    return _ORIGIN_JULIAN + days, since / _DAY + known.ut1_less_tai / erfa.DAYSEC
