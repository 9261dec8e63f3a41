"""The probability of collision in a conjunction message."""

import os
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from .. import dispersion, formats, safety
from .._core import as_positive, require_x64
from ..dispersion._internal import encounter_window, is_brief, is_slow
from ..formats._internal import ConjunctionHeader
from ._conjunction_forces import forces_for_a_day
from ._scenario._messages import prefix_errors

_DAY = 86_400.0
# Another value disagrees if it lies outside the interval by more than this factor.
_AGREEMENT = 1.15
# A stated value is the 2-D one if it is within this share of it.
_SAME_FORMULA = 0.03
# Messages about one pair are about one encounter if their times are this near.
_SAME_ENCOUNTER = timedelta(minutes=15)
_OWN_KEYS = "probability", "low", "high"
_DAY_KEYS = tuple(f"{key}_within_day" for key in _OWN_KEYS)


class _Message(NamedTuple):
    header: ConjunctionHeader
    objects: tuple[formats.StateVector, formats.StateVector]

    def supersedes(self, other: "_Message") -> bool:
        mine, theirs = ({(o.number, o.name) for o in each.objects} for each in (self, other))
        is_near = abs(self.objects[0].epoch - other.objects[0].epoch) < _SAME_ENCOUNTER
        made, before = self.header.created, other.header.created
        return mine == theirs and is_near and bool(made and before and made > before)


def _messages(catalogue: formats.Catalogue) -> list[_Message]:
    found = [
        (each._header, each)
        for each in catalogue.objects
        if isinstance(each, formats.StateVector) and each._header
    ]
    if not found:
        raise ValueError(f"{catalogue.path}: holds no conjunction. Give a file with a CCSDS CDM.")
    pairs = zip(found[::2], found[1::2], strict=True)
    return [_Message(header, (first, second)) for (header, first), (_, second) in pairs]


def _text(epoch: datetime | None) -> str | None:
    return epoch and epoch.isoformat().replace("+00:00", "Z")


def _straight_line(states: np.ndarray, covariances: np.ndarray, radius: float) -> float | None:
    try:
        spread = covariances.sum(axis=0)[:3, :3]
        return float(safety.collision_probability_2d(states[1] - states[0], spread, radius))
    except ValueError:
        return None  # It has no encounter plane, or no spread in it.


def _interval(risk: dispersion.RareRisk) -> list[float | None]:
    return [float(each) if risk.ok else None for each in (risk.estimate, risk.low, risk.high)]


def _differs(risk: dispersion.RareRisk, value: float | None) -> bool:
    is_known = value is not None and bool(risk.ok)
    return is_known and not risk.low / _AGREEMENT <= (value or 0.0) <= risk.high * _AGREEMENT


def _disagreement(risk: dispersion.RareRisk, straight: float | None) -> str | None:
    if straight is None or not _differs(risk, straight):
        return None
    side = "understates" if straight < risk.low else "overstates"
    return (
        f"The 2-D value {side} the probability. It takes the paths as straight and the errors as "
        "constant, which fails for a slow encounter or for long errors along the track."
    )


def _stated_disagreement(
    message: _Message, risk: dispersion.RareRisk, straight: float | None, radius: float
) -> str | None:
    """The likeliest reason why the message's own value is not ours."""
    stated, own_radius = message.header.probability, message.objects[0].combined_radius
    if stated is None or not _differs(risk, stated):
        return None
    ratio = stated / straight if straight else 0.0
    if abs(ratio - 1) < _SAME_FORMULA:
        return "It is the 2-D value, and differs for the same reason."
    if abs(ratio * np.pi / 4 - 1) < _SAME_FORMULA:
        return "It is 4/π times the 2-D value, as from a square about the disc of that radius."
    if own_radius not in (None, radius):
        return f"The message's own radius is {own_radius:g} m, rather than {radius:g} m."
    if stated == 0:
        return "A maker writes 0 for a 2-D value below its threshold, or if it computed none."
    return (
        "Its maker may have used the 2-D formula with another radius, a square in place of the "
        "disc, or a scaled covariance, or may give the greatest value over all covariances."
    )


def _distrust(risk: dispersion.RareRisk, what: str) -> list[str]:
    return [
        f"The probability {what} is not given, since no collision could be sampled or a few "
        "samples outweigh the rest. Try another --seed, and do not take it as small."
    ] * (not risk.ok)


def _within_day(
    message: _Message, own: dispersion.RareRisk, *setting: Any, before: float, seed: int
) -> tuple[dict[str, Any], list[str]]:
    """From the start of the message's own encounter, which it therefore includes."""
    if any(each.covariance_fault for each in message.objects):
        return {}, [
            "The probability within a day is not given, since it depends on the errors of "
            "velocity. Ask the message's maker for the whole covariance."
        ]
    day = forces_for_a_day(message.objects)
    risk = dispersion.conjunction_risk(
        *setting, seed=seed, window=(before, _DAY), forces=day.forces, drag_sigmas=day.drag_sigmas
    )
    # Where the encounter is the day's only pass, two estimates of one value must not mislead.
    figures = _interval(own if risk.ok and own.ok and own.estimate > risk.estimate else risk)
    found = dict(zip(_DAY_KEYS, figures, strict=True)) | {"forces_within_day": day.names}
    return found, day.warnings + _distrust(risk, "within a day")


def _covariances(message: _Message, states: np.ndarray, radius: float) -> np.ndarray:
    for each in message.objects:
        if each.covariance is None:
            raise ValueError(
                f"{each.covariance_fault} No probability follows from it. Ask the message's maker "
                "for one with a calculated covariance."
            )
    covariances = np.array([each.covariance for each in message.objects])
    for each in message.objects:
        if each.covariance_fault and not is_brief(states, covariances, radius):
            raise ValueError(
                f"{each.covariance_fault} This encounter is so slow that its probability depends "
                "on them. Ask the message's maker for the whole covariance."
            )
    return covariances


def _assess(
    message: _Message, radius: float | None, window: float | None, seed: int
) -> dict[str, Any]:
    header, objects = message
    if (radius := radius or objects[0].combined_radius) is None:
        raise ValueError(
            f"{header.where}: the message gives no radius for both objects. Give the sum of their "
            "radii, as --radius-m."
        )
    states = np.array([each.state_at() for each in objects])
    setting = states, _covariances(message, states, radius), radius
    with prefix_errors(header.where):
        spans = encounter_window(states) if window is None else (window, window)
        risk = dispersion.conjunction_risk(*setting, seed=seed, window=spans)
        day, about_day = {}, []
        if is_slow(states):
            day, about_day = _within_day(message, risk, *setting, before=spans[0], seed=seed)
    straight, apart = _straight_line(*setting), states[1] - states[0]
    warnings = [*header.warnings, *(t for each in objects for t in each.warnings_at(each.epoch))]
    return {
        **dict(zip(_OWN_KEYS, _interval(risk), strict=True)),
        "stays_together": is_slow(states),
        **dict.fromkeys((*_DAY_KEYS, "forces_within_day")) | day,
        "probability_2d": straight,
        "disagreement": _disagreement(risk, straight),
        "stated_probability": header.probability,
        "stated_method": header.method,
        "stated_disagreement": _stated_disagreement(message, risk, straight, radius),
        "method": risk.method,
        "flights": risk.flights,
        "radius_m": radius,
        "window_s": list(spans),
        "message_id": header.message_id,
        "created": _text(header.created),
        "objects": [each.name for each in objects],
        "epoch": _text(objects[0].epoch),
        "distance_m": float(np.linalg.norm(apart[:3])),
        "speed_m_s": float(np.linalg.norm(apart[3:])),
        "warnings": [*dict.fromkeys(warnings), *_distrust(risk, "of the encounter"), *about_day],
    }


def _is_alone(catalogue: formats.Catalogue) -> bool:
    return len(_messages(catalogue)) == 1 and not catalogue._faults


def _assess_all(
    catalogue: formats.Catalogue, radius: float | None, window: float | None, seed: int
) -> Iterator[dict[str, Any]]:
    require_x64()
    radius = None if radius is None else float(as_positive(radius, "radius", "metres"))
    # A file of several messages is also warned of for each object that appears twice.
    messages, about_file = _messages(catalogue), catalogue.warnings * _is_alone(catalogue)
    for message in messages:
        try:
            found = _assess(message, radius, window, seed)
        except ValueError as error:
            yield {"message_id": message.header.message_id, "error": str(error)}
            continue
        later = [
            each.header.message_id or each.header.where
            for each in messages
            if each.supersedes(message)
        ]
        stale = [f"This encounter has a later message in the file: {', '.join(later)}."] * bool(
            later
        )
        yield found | {"warnings": [*about_file, *found["warnings"], *stale]}
    yield from ({"message_id": None, "error": fault.message} for fault in catalogue._faults)


def conjunction(
    path: str | os.PathLike[str],
    *,
    radius: float | None = None,
    window: float | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """What `jaxrel conjunction --json` prints: the probability of collision in a CCSDS CDM.

    Args:
        path: One message, in KVN, XML, or Space-Track's JSON or CSV.
        radius: The sum of the two objects' radii, m. By default the message's.
        window: Seconds on each side of the closest approach. By default as for
            `dispersion.conjunction_risk`.
        seed: Of the random numbers.

    Returns:
        The encounter's `probability`, with `low` and `high` for its 95 % interval, which are `None`
            if it is not to be trusted. If the pair `stays_together`, the same three with
            `_within_day` after their names. The manual's page on conjunctions lists the rest.

    Raises:
        ValueError: If the file has several messages, or a covariance is a placeholder.
    """
    if not _is_alone(catalogue := formats.read(path)):
        raise ValueError(f"{path}: holds several messages. Use `study.conjunctions` for them all.")
    if "error" in (found := next(_assess_all(catalogue, radius, window, seed))):
        raise ValueError(found["error"])
    return found


def conjunctions(
    path: str | os.PathLike[str],
    *,
    radius: float | None = None,
    window: float | None = None,
    seed: int = 0,
) -> Iterator[dict[str, Any]]:
    """What `conjunction` gives for each message of a file, in the file's order.

    A message that cannot be assessed does not stop the rest: it gives only its `message_id` and an
    `error`, and comes last if it could not even be read. The arguments are those of `conjunction`.
    """
    return _assess_all(formats.read(path), radius, window, seed)
