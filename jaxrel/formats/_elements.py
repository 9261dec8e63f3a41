"""Element sets for SGP4, from a TLE or an OMM."""

import dataclasses
import functools
import math
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

import numpy as np
from jaxtyping import Float
from sgp4.api import SGP4_ERRORS, WGS72, Satrec

from ._fields import Fields
from ._time import epoch_of, instant_of

_WAY = np.geomspace(1e-4, 1, 200).tolist()
_SGP4_ORIGIN = datetime(1949, 12, 31, tzinfo=UTC)
# An element set drifts by some kilometres a day.
_STALE = timedelta(days=3)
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
        name: From the file, or else the catalogue number.
        number: The catalogue number, if the file has one.
        epoch: UTC.
    """

    name: str
    number: int | None
    epoch: datetime
    _satellite: Callable[[], Satrec] = dataclasses.field(repr=False, compare=False)

    def state_at(self, epoch: datetime | None = None) -> Float[np.ndarray, "6"]:
        """The state by SGP4, in m and m/s, at `epoch` or else its own.

        The frame is TEME of that epoch, whose z axis is the Earth's true pole.
        """
        epoch = epoch or self.epoch
        instant_of(epoch)
        minutes, satellite = (epoch - self.epoch) / timedelta(minutes=1), self._satellite()
        # Long after an object has decayed SGP4 reports success again, so look along the way too.
        errors = (
            satellite.sgp4_tsince(minutes * share)[0] for share in _WAY[-1 if minutes == 0 else 0 :]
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
        """What a user of `state_at` at this epoch should know, as sentences."""
        warnings = ["Element sets are good to about a kilometre, and so are the states from them."]
        if (apart := abs(epoch - self.epoch)) > _STALE:
            warnings.append(
                f"The element set of {self.name!r} is {apart / timedelta(days=1):.1f} days from "
                "the epoch, so its position may be off by many kilometres."
            )
        return warnings


def _satellite(*elements: float) -> Satrec:
    satellite = Satrec()
    # The catalogue number plays no part, and may have more digits than SGP4 takes.
    satellite.sgp4init(WGS72, "i", 0, *elements)
    return satellite


def element_set_of(fields: Fields) -> ElementSet:
    """From an OMM. SGP4 does not use the rates of the mean motion."""
    scale, _, _ = fields.setting()
    fields.choice("MEAN_ELEMENT_THEORY", "theory of the mean elements", "SGP4", "SGP/SGP4")
    fields.choice("REF_FRAME", "frame of the mean elements", "TEME")
    if "EPHEMERIS_TYPE" in fields:
        fields.choice("EPHEMERIS_TYPE", "ephemeris type", "0", "2")
    values = []
    for key, (unit, least, most) in _ELEMENTS.items():
        if not least <= (value := fields.number(key, unit)) <= most:
            where = fields.item(key).where
            raise ValueError(f"{where}: {key} is {value:g}. It must be from {least:g} to {most:g}.")
        values.append(value * {"": 1, "deg": math.pi / 180, "rev/day": 2 * math.pi / 1440}[unit])
    epoch = epoch_of(fields.instant("EPOCH", scale))
    days = (epoch - _SGP4_ORIGIN) / timedelta(days=1)
    satellite = functools.partial(_satellite, days, fields.number("BSTAR"), 0.0, 0.0, *values)
    return ElementSet(*fields.identity(), epoch, satellite)
