"""Element sets for SGP4, from a TLE or an OMM."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta

import numpy as np
from jaxtyping import Float
from sgp4.api import SGP4_ERRORS, WGS72, Satrec

from ._fields import Fields
from ._time import epoch_of, instant_of

# The fractions of a propagation at which to check for decay.
_DECAY_CHECKS = np.geomspace(1e-4, 1, 200).tolist()
_SGP4_ORIGIN = datetime(1949, 12, 31, tzinfo=UTC)
# An element set drifts by some kilometres a day.
_STALE = timedelta(days=3)
_THEORIES = ("SGP4", "SGP/SGP4", "SGP4/SDP4", "SDP4", "TLE")
# Each with its unit, and the least and the most that it can be.
_ELEMENTS = {
    "ECCENTRICITY": ("", 0, 1 - 1e-9),
    "ARG_OF_PERICENTER": ("deg", -360, 360),
    "INCLINATION": ("deg", 0, 180),
    "MEAN_ANOMALY": ("deg", -360, 360),
    "MEAN_MOTION": ("rev/day", 1e-3, 20),
    "RA_OF_ASC_NODE": ("deg", -360, 360),
}


@dataclasses.dataclass(frozen=True)
class ElementSet:
    """One object's mean elements for SGP4. They place it to about a kilometre.

    Attributes:
        name: The object's name in the file, or else the catalogue number.
        number: The catalogue number, if the file has one.
        epoch: The epoch of the elements, UTC.
        designator: Its OBJECT_ID, such as 2026-001A, or empty.
        parameters: An OMM's mass, areas and coefficients, as in `StateVector`.
    """

    name: str
    number: int | None
    epoch: datetime
    _satellite: Callable[[], Satrec] = dataclasses.field(repr=False, compare=False)
    designator: str = ""
    parameters: Mapping[str, float] = dataclasses.field(default_factory=dict, compare=False)
    _warnings: tuple[str, ...] = dataclasses.field(default=(), repr=False)

    def state_at(self, epoch: datetime | None = None) -> Float[np.ndarray, "6"]:
        """The state by SGP4, in m and m/s, at `epoch` or else its own.

        The frame is TEME of that epoch, whose z axis is the Earth's true pole.
        """
        epoch = epoch or self.epoch
        instant_of(epoch)
        minutes, satellite = (epoch - self.epoch) / timedelta(minutes=1), self._satellite()
        # Long after an object has decayed SGP4 reports success again, so look along the way too.
        errors = (
            satellite.sgp4_tsince(minutes * share)[0]
            for share in _DECAY_CHECKS[-1 if minutes == 0 else 0 :]
        )
        _, position, velocity = satellite.sgp4_tsince(minutes)
        state = 1e3 * np.array([*position, *velocity])
        if (error := next(filter(None, errors), 0)) or not np.isfinite(state).all():
            raise ValueError(
                f"SGP4 cannot take {self.name!r} to {epoch:%Y-%m-%d}: "
                f"{SGP4_ERRORS.get(error, 'its numbers are out of range')}. Choose an epoch nearer "
                f"its own, {self.epoch:%Y-%m-%d}, or a newer element set."
            )
        return state

    def warnings_at(self, epoch: datetime) -> list[str]:
        """The warnings that apply to `state_at` at this epoch, as sentences."""
        warnings = ["Element sets are good to about a kilometre, and so are the states from them."]
        if (apart := abs(epoch - self.epoch)) > _STALE:
            warnings.append(
                f"The element set of {self.name!r} is {apart / timedelta(days=1):.1f} days from "
                "the epoch, so its position may be off by many kilometres."
            )
        return [*warnings, *self._warnings]


def require_sgp4(ephemeris_type: float, satellite: Callable[[], Satrec], where: str) -> None:
    """Type 0 is what catalogues publish. It has deep-space terms for periods from 225 minutes.

    Type 2 leaves them out and type 3 has them, whatever the period, but python-sgp4 goes by the
    period alone. So do some programs that write these types, so neither reading is safe.
    """
    if ephemeris_type == 0:
        return
    if ephemeris_type in (2, 3):
        if (is_deep := satellite().method == "d") == (ephemeris_type == 3):
            return
        theory = (
            "SGP4 without the deep-space terms that a period over 225 minutes has"
            if is_deep
            else "SDP4, with deep-space terms that a period under 225 minutes lacks"
        )
    else:
        theory = "SGP4-XP" if ephemeris_type == 4 else "another theory"
    raise ValueError(
        f"{where}: the ephemeris type is {ephemeris_type:g}, for {theory}, so the standard SGP4 "
        "would misplace it. Ask for a set of type 0, or for an ephemeris."
    )


def _satellite(*elements: float) -> Satrec:
    satellite = Satrec()
    # The catalogue number plays no part, and may have more digits than SGP4 takes.
    satellite.sgp4init(WGS72, "i", 0, *elements)
    return satellite


def element_set_of(fields: Fields) -> ElementSet:
    """From an OMM. SGP4 does not use the rates of the mean motion."""
    scale, _, _ = fields.setting()
    fields.choice("MEAN_ELEMENT_THEORY", "theory of the mean elements", *_THEORIES)
    fields.choice("REF_FRAME", "frame of the mean elements", "TEME")
    values = []
    for key, (unit, least, most) in _ELEMENTS.items():
        if not least <= (value := fields.number(key, unit)) <= most:
            where = fields.item(key).where
            raise ValueError(f"{where}: {key} is {value:g}. It must be from {least:g} to {most:g}.")
        values.append(value * {"": 1, "deg": math.pi / 180, "rev/day": 2 * math.pi / 1440}[unit])
    epoch = epoch_of(fields.instant("EPOCH", scale))
    days = (epoch - _SGP4_ORIGIN) / timedelta(days=1)
    satellite = functools.partial(_satellite, days, fields.number("BSTAR"), 0.0, 0.0, *values)
    if (key := "EPHEMERIS_TYPE") in fields:
        require_sgp4(fields.number(key), satellite, fields.item(key).where)
    designator, parameters = fields.text("OBJECT_ID", "").upper(), {}
    with contextlib.suppress(ValueError):  # SGP4 does without them.
        parameters = fields.parameters()
    return ElementSet(*fields.identity(), epoch, satellite, designator, parameters)
