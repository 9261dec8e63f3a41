"""One state with its covariance and the spacecraft's parameters, from an OPM or a CDM."""

import dataclasses
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .. import truth
from .._core import SolverError
from ..truth._internal import Environment, alone_under
from ._coast import coast
from ._covariance import AXES, COVARIANCE_KEYS, Covariance, covariance_frame
from ._fields import Fields, Item
from ._frames import between, frame_warnings
from ._time import MICROSECOND, SECOND, epoch_of, instant_of, utc_text

# Of central differences, in m and m/s.
_STEPS = np.repeat([10.0, 0.01], 3)


def coefficient_per_mass(parameters: Mapping[str, float], force: str) -> float | None:
    """Cd A / m for "DRAG", or Cr A / m for "SOLAR_RAD", if all three are known."""
    mass, area, coefficient = map(parameters.get, ("MASS", f"{force}_AREA", f"{force}_COEFF"))
    return None if not mass or area is None or coefficient is None else coefficient * area / mass


class ConjunctionHeader(NamedTuple):
    """What a CDM says of itself, and of its two objects together."""

    where: str
    message_id: str | None
    created: datetime | None
    probability: float | None
    method: str | None
    warnings: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class StateVector:
    """One object's osculating state. What the file leaves out is `None`.

    Attributes:
        name: The object's name in the file.
        number: The catalogue number in a CDM. An OPM has none.
        designator: Its OBJECT_ID, or empty.
        epoch: The time of the state, UTC.
        covariance: (6, 6) the state's covariance, in m and m/s, in TEME of its epoch.
        mass: The spacecraft's mass, kg.
        ballistic: Cd A / m, in m²/kg.
        reflecting: Cr A / m, in m²/kg.
        parameters: Those of MASS, DRAG_AREA, DRAG_COEFF, SOLAR_RAD_AREA and SOLAR_RAD_COEFF that
            the file has, in kg and m², as `write_opm` takes them.
        combined_radius: From a CDM: the sum of the two objects' radii, m.
        covariance_fault: Why a CDM's covariance cannot be used whole. `covariance` is then `None`,
            or has zeros for the velocity if only its position terms are sound.
        energy_dissipation: A CDM's SEDR: the mean power that drag takes from the orbit, W/kg.
    """

    name: str
    number: int | None
    designator: str
    epoch: datetime
    covariance: Float[np.ndarray, "6 6"] | None
    mass: float | None
    ballistic: float | None
    reflecting: float | None
    parameters: Mapping[str, float]
    _instant: int = dataclasses.field(repr=False)
    _state: np.ndarray = dataclasses.field(repr=False)
    _warnings: tuple[str, ...] = dataclasses.field(repr=False)
    _burns: tuple[tuple[int, int], ...] = dataclasses.field(repr=False)
    combined_radius: float | None = None
    covariance_fault: str | None = None
    energy_dissipation: float | None = None
    _header: ConjunctionHeader | None = dataclasses.field(default=None, repr=False)

    def _carry(self, changes: np.ndarray, now: int, forces: truth.Forces | None) -> np.ndarray:
        """The states at `now`, in its TEME, if each of the `changes` were added to this one."""
        early, late = sorted((now, self._instant))
        states, seconds = self._state[None] + changes, (now - self._instant) / SECOND
        if late - early < MICROSECOND:
            # Over the part of a microsecond that a `datetime` cannot hold.
            return np.array([coast(state, np.array([seconds]))[0] for state in states])
        if burns := [start for start, stop in self._burns if start < late and stop >= early]:
            raise ValueError(
                f"{self.name!r} manoeuvres at {utc_text(burns[0])}, between its own epoch and the "
                f"one wanted. Use its own, {utc_text(self._instant)}, or an ephemeris."
            )
        states = states @ between("TEME", self._instant, "TEME", now).T
        try:
            # Two at a time, so that a covariance runs the program that one state does.
            flights = [
                truth.propagate(one, other, [0.0], forces or truth.Forces(), start=-seconds)
                for one, other in states.reshape(-1, 2, 6)
            ]
        except (ValueError, SolverError) as error:
            cause = str(error).partition("\n")[0].replace("`chief_state`", "Its state")
            raise ValueError(
                f"{self.name!r} cannot coast from {utc_text(self._instant)}: {cause}"
            ) from None
        return np.vstack([end for each in flights for end in (each.chief, each.deputies)])

    def state_at(
        self, epoch: datetime | None = None, forces: truth.Forces | None = None
    ) -> Float[np.ndarray, "6"]:
        """The state in m and m/s, in TEME of `epoch`, which by default is its own.

        To another epoch it coasts under `forces`, whose t = 0 is that epoch, with their chief's
        coefficients. By default they are point mass and J2. A manoeuvre on the way is an error.
        """
        return self._carry(np.zeros((2, 6)), instant_of(epoch or self.epoch), forces)[0]

    def covariance_at(
        self, epoch: datetime | None = None, forces: truth.Forces | None = None
    ) -> Float[np.ndarray, "6 6"] | None:
        """`covariance` propagated as by `state_at`, in TEME of that epoch, or `None`."""
        now = instant_of(epoch or self.epoch)
        if self.covariance is None or abs(now - self._instant) < MICROSECOND:
            return self.covariance
        changes = np.stack([np.diag(_STEPS), -np.diag(_STEPS)], axis=1).reshape(12, 6)
        ends = self._carry(changes, now, forces and alone_under(forces, "chief"))
        transition = (ends[::2] - ends[1::2]).T / (2 * _STEPS[None])
        return transition @ self.covariance @ transition.T

    def warnings_at(self, epoch: datetime, forces: truth.Forces | None = None) -> list[str]:
        """The warnings that apply to `state_at` with these arguments, as sentences."""
        warnings = []
        hours = (epoch - self.epoch).total_seconds() / 3600
        if abs(hours) * 60 > 1 and (forces is None or Environment.of(forces).is_j2_only):
            warnings.append(
                f"{self.name!r} coasted {abs(hours):.3g} hours to the epoch under J2 alone, which "
                "in low orbit is off by some hundred metres an orbit."
            )
        if self._burns:
            warnings.append(
                f"The {len(self._burns)} manoeuvres in the file of {self.name!r} are not flown."
            )
        return [*warnings, *self._warnings]


def _burns(items: list[Item], scale: str) -> tuple[tuple[int, int], ...]:
    burns = []
    for item in (item for item in items if item.value):
        one = Fields(item.where, [item])
        if item.key == "MAN_EPOCH_IGNITION":
            burns.append((one.instant(item.key, scale),) * 2)
        elif item.key == "MAN_DURATION" and burns:
            seconds = min(max(one.number(item.key, "s"), 0), 1e9)
            burns[-1] = burns[-1][0], burns[-1][0] + round(seconds * SECOND)
    return tuple(burns)


def state_vector_of(where: str, items: list[Item]) -> StateVector:
    fields = Fields(where, [item for item in items if not item.key.startswith(("MAN_", "USER_"))])
    scale, frame, frozen = fields.setting()
    instant = fields.instant("EPOCH", scale)
    given = [1e3 * fields.number(key, "km/s" if "DOT" in key else "km") for key in AXES]
    (name, number), parameters = fields.identity(), fields.parameters()
    warnings, matrix = frame_warnings(frame, instant), None
    with np.errstate(all="ignore"):
        state = between(frame, instant if frozen is None else frozen, "TEME", instant) @ given
        if not np.all(np.abs(state) < 1e15):
            raise ValueError(f"{fields.item('X').where}: the state is out of range. Give it in km.")
        if any(key in fields for key in COVARIANCE_KEYS):
            triangle = [fields.number(key, unit) for key, unit in COVARIANCE_KEYS.items()]
            covariance = Covariance(instant, triangle, *covariance_frame(fields, frame, frozen))
            matrix, warnings = covariance.in_teme(state), warnings + covariance.warnings(name)
    return StateVector(
        *(name, number, fields.text("OBJECT_ID", "").upper(), epoch_of(instant), matrix),
        parameters.get("MASS"),
        coefficient_per_mass(parameters, "DRAG"),
        coefficient_per_mass(parameters, "SOLAR_RAD"),
        *(parameters, instant, state, tuple(warnings), _burns(items, scale)),
    )
