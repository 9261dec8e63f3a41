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


def require_sgp4(ephemeris_type: float, where: str) -> None:
    """Type 0 is what catalogues publish. Some programs write 2 for SGP4, or 3 for SDP4."""
    if ephemeris_type not in (0, 2, 3):
        theory = "SGP4-XP" if ephemeris_type == 4 else "another theory"
        raise ValueError(
            f"{where}: the ephemeris type is {ephemeris_type:g}, for {theory}, whose elements SGP4 "
            "would misplace. Ask for a set of type 0, or for an ephemeris."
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
    if "EPHEMERIS_TYPE" in fields:
        require_sgp4(fields.number("EPHEMERIS_TYPE"), fields.item("EPHEMERIS_TYPE").where)
    values = []
    for key, (unit, least, most) in _ELEMENTS.items():
        if not least <= (value := fields.number(key, unit)) <= most:
            where = fields.item(key).where
            raise ValueError(f"{where}: {key} is {value:g}. It must be from {least:g} to {most:g}.")
        values.append(value * {"": 1, "deg": math.pi / 180, "rev/day": 2 * math.pi / 1440}[unit])
    epoch = epoch_of(fields.instant("EPOCH", scale))
    days = (epoch - _SGP4_ORIGIN) / timedelta(days=1)
    satellite = functools.partial(_satellite, days, fields.number("BSTAR"), 0.0, 0.0, *values)
    designator, parameters = fields.text("OBJECT_ID", "").upper(), {}
    with contextlib.suppress(ValueError):  # SGP4 does without them.
        parameters = fields.parameters()
    return ElementSet(*fields.identity(), epoch, satellite, designator, parameters)
