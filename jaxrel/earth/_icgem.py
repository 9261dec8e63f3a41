"""Gravity fields in the format of the International Centre for Global Earth Models."""

import math
import os
import re
import warnings
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..formats._internal import instant_of, read_text
from ._field import TIDE_SYSTEMS, GravityField
from ._harmonics import MAX_DEGREE

_LARGEST_MEGABYTES = 400
_YEAR = timedelta(days=365.25)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.ASCII)
# How many dates and periods end each kind of row, in versions 1 and 2 of the format.
_TIME_COLUMNS = {
    "gfc": (0, 0),
    "gfct": (1, 2),
    **dict.fromkeys(("trnd", "dot"), (0, 2)),
    **dict.fromkeys(("acos", "asin"), (1, 3)),
}
# Values of two words, which some files join with a space or a hyphen, or not at all.
_TWO_WORDS = re.compile(
    r"\b(?:(zero|mean)[\s-]*(tide)|(tide)[\s-]*(free)|(fully)[\s-]*(normalized)"
    r"|(gravity)[\s-]*(field))\b"
)
_KEYS = ("product_type", "radius", "max_degree", "norm", "tide_system", "format")


class _Row(NamedTuple):
    line: int
    key: str
    place: tuple[int, int]  # degree and order
    value: complex  # C + iS
    times: list[str]


def _parse_number(word: str) -> float:
    if not _NUMBER.fullmatch(word) or math.isinf(number := float(word.replace("d", "e"))):
        raise ValueError(f"{word[:40]!r} is not a number. Write it as -4.8416e-04")
    return number


def _parse_date(word: str) -> datetime:
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(?:\.(\d{0,4}))?", word, re.ASCII):
        hours, minutes = divmod(int((match[4] or "").ljust(4, "0")), 100)
        year, month, day = map(int, match.groups()[:3])
        return datetime(year, month, day, tzinfo=UTC) + timedelta(hours=hours, minutes=minutes)
    raise ValueError(f"{word[:40]!r} is not a date. Write it as yyyymmdd.hhmm")


def _parse_header(lines: list[str]) -> dict[str, str]:
    """Free text may come first, so the last line that starts with a keyword counts."""
    header = {}
    lines = [_TWO_WORDS.sub(lambda m: "_".join(filter(None, m.groups())), x) for x in lines]
    for key, value, *_ in ([*words, ""] for line in lines if (words := line.split())):
        if key == "begin_of_head":
            header.clear()
        elif not value:
            continue
        elif key.endswith("gravity_constant"):
            header["gravity_constant"] = value
        elif key in _KEYS:
            header[key] = value
    for key in ("gravity_constant", "radius"):
        if key not in header:
            raise ValueError(f"its header has no {key}. Add a line that gives it, in SI units")
    choices = {
        "product_type": ("gravity_field",),
        "norm": ("fully_normalized", "unnormalized"),
        "tide_system": ("unknown", *TIDE_SYSTEMS[:-1]),
        "format": ("icgem1.0", "icgem2.0"),
    }
    for key, known in choices.items():
        if header.setdefault(key, known[0]) not in known:
            raise ValueError(f"its {key} is {header[key][:40]!r}, and not {' or '.join(known)}")
    return header


def _parse_rows(lines: list[str], first: int, has_intervals: bool) -> Iterator[_Row]:
    """Those of any degree that can be flown. Columns of errors are passed over."""
    for number, line in enumerate(lines[first:], first + 1):
        if not (words := line.split()) or words[0].startswith("#"):
            continue
        try:
            if (key := words[0]) not in _TIME_COLUMNS:
                raise ValueError(f"{key[:40]!r} is not one of {', '.join(_TIME_COLUMNS)}")
            end = len(words) - _TIME_COLUMNS[key][has_intervals]
            if end not in (5, 7, 9) or not (words[1].isdecimal() and words[2].isdecimal()):
                raise ValueError(
                    f"this {key} row is not a degree, an order, C and S, any pairs of errors and "
                    f"{len(words) - end} times. Mend it, or get the file again"
                )
            degree, order = int(words[1]), int(words[2])
            if order > degree:
                raise ValueError(f"order {order} is above degree {degree}. Put the degree first")
            if degree <= MAX_DEGREE:
                value = complex(*map(_parse_number, words[3:5]))
                yield _Row(number, key, (degree, order), value, words[end:])
        except ValueError as error:
            raise ValueError(f"on line {number}, {error}") from None


def _weight(row: _Row, start: datetime | None, epoch: datetime) -> float | None:
    """What a row's coefficients are multiplied by at the epoch. `None` if it is for other dates."""
    if len(row.times) > 1:
        start, end = map(_parse_date, row.times[:2])
        if not start <= epoch < end:
            return None
    if row.key == "gfct":
        return 1.0
    if start is None:
        raise ValueError(f"this {row.key} row has no gfct row to give its date. Add one")
    years = (epoch - start) / _YEAR
    if row.key in ("trnd", "dot"):
        return years
    if (period := _parse_number(row.times[-1])) < 1e-6:
        raise ValueError("the period must be positive, in years")
    return (math.cos if row.key == "acos" else math.sin)(2 * math.pi * years / period)


def _sum_rows(rows: list[_Row], epoch: datetime | None) -> dict[tuple[int, int], complex]:
    dates = {row.place: row.times[0] for row in rows if row.key == "gfct"}
    constants, changes = {}, []
    for row in rows:
        try:
            if row.key == "gfc":
                weight = 1.0
            elif epoch is None:
                raise ValueError(f"a {row.key} row makes the field change in time. Pass `epoch`")
            else:
                start = _parse_date(dates[row.place]) if row.place in dates else None
                if (weight := _weight(row, start, epoch)) is None:
                    continue
            if row.key not in ("gfc", "gfct"):
                changes.append((row.place, weight * row.value))
            elif constants.setdefault(row.place, row.value) != row.value:
                raise ValueError(f"degree and order {row.place} come a second time. Keep one")
        except (ValueError, OverflowError) as error:
            raise ValueError(f"on line {row.line}, {error}") from None
    if lacking := {row.place for row in rows} - set(constants):
        raise ValueError(
            f"it has no value for degree and order {min(lacking)} at this `epoch`. Pass one within "
            "the dates of its gfct rows"
        )
    for place, change in changes:
        constants[place] += change
    return constants


def _normalise(value: complex, n: int, m: int) -> complex:
    log_ratio = math.lgamma(n + m + 1) - math.lgamma(n - m + 1)
    if log_ratio > 1300:
        raise ValueError(f"unnormalised numbers underflow at degree {n}. Use a normalised file")
    return value * math.exp(log_ratio / 2) / math.sqrt((2 * n + 1) * (2 if m else 1))


def _require_whole_last_line(lines: list[str]) -> None:
    """A number that has lost the end of its exponent would still read, far too large."""
    exponents = [re.search(r"([ed][+-]?\d*)?$", line) for line in lines[-2:]]
    before, last = (len(each[0]) if each else 0 for each in exponents)
    if last < before and (words := lines[-1].split()) and re.search("[1-9]", words[-1]):
        raise ValueError("its last line is cut short. Get the file again, or end that line")


def _parse_field(text: str, epoch: datetime | None) -> tuple[GravityField, int]:
    """The field, and how many of the rows that its header promises are missing."""
    lines = text.lower().split("\n")
    ends = (k for k, line in enumerate(lines) if line.lstrip().startswith("end_of_head"))
    if (end := next(ends, None)) is None:
        raise ValueError("it has no end_of_head line, so it is not an ICGEM file. Give a .gfc file")
    header = _parse_header(lines[:end])
    values = _sum_rows(list(_parse_rows(lines, end + 1, header["format"] == "icgem2.0")), epoch)
    if (degree := max(values, default=(0, 0))[0]) < 2:
        raise ValueError("it has no coefficient of degree 2 or more. Get the file again")
    if lines[-1].split()[:1] == lines[-2].split()[:1]:
        _require_whole_last_line(lines)
    series = np.zeros((degree + 1, degree + 1), complex)
    series[0, 0] = 1
    for place, value in values.items():
        series[place] = _normalise(value, *place) if header["norm"] == "unnormalized" else value
    mu, radius = _parse_number(header["gravity_constant"]), _parse_number(header["radius"])
    field = GravityField(
        mu, radius, np.real(series), np.imag(series), tide_system=header["tide_system"]
    )
    promised = min(max(int(_parse_number(header.get("max_degree", "0"))), degree), MAX_DEGREE)
    return field, (promised + 1) * (promised + 2) // 2 - 3 - sum(n > 1 for n, _ in values)


def read_gravity_field(
    path: str | os.PathLike[str], *, epoch: datetime | None = None
) -> GravityField:
    """A gravity field of any body, from an ICGEM file (.gfc), which may be compressed.

    Degrees above 720 are left out. Degree 0 is 1 and degree 1 is zero unless the file gives them.
    Any other row that is missing counts as zero, with a `UserWarning`.

    Args:
        path: The file. Its coefficients may be fully normalised or unnormalised.
        epoch: For a field that changes in time, with rows of gfct, trnd, acos or asin: the date at
            which to take it, with a time zone.
    """
    path = Path(path)
    if epoch is not None:
        instant_of(epoch)
    text, _ = read_text(path, _LARGEST_MEGABYTES)
    try:
        field, missing = _parse_field(text, epoch)
    except ValueError as error:
        raise ValueError(f"{path}: {str(error).rstrip('.')}.") from None
    if missing:
        warnings.warn(
            f"{path}: lacks {missing} of the rows up to its max_degree, which are taken as zero. "
            "If it is cut short, get it again.",
            stacklevel=2,
        )
    return field
