"""One state with its covariance and the spacecraft's parameters, from an OPM."""

import dataclasses
from datetime import datetime

import numpy as np
from jaxtyping import Float

from .. import truth
from .._core import SolverError
from ._fields import Fields, Item
from ._frames import ITRF_WARNING, between
from ._time import MICROSECOND, SECOND, epoch_of, instant_of, utc_text

_AXES = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
# These names leave open whether a velocity is that seen from axes which turn.
_OPEN_FRAMES = ("RTN", "RSW", "RIC", "QSW", "TNW")
_LOCAL_FRAMES = (*_OPEN_FRAMES, "RSW_INERTIAL", "RSW_ROTATING", "TNW_INERTIAL")
_REVERSED = np.repeat([1.0, -1.0], 3)


def nudged(state: np.ndarray, nanoseconds: int) -> np.ndarray:
    """Along a straight line, for the part of a microsecond that a `datetime` cannot hold."""
    return state + np.append(state[3:], np.zeros(3)) * nanoseconds / SECOND


@dataclasses.dataclass(frozen=True, eq=False)
class StateVector:
    """One object's osculating state. What the file leaves out is `None`.

    Attributes:
        name: From the file.
        number: `None`: an OPM has no catalogue number.
        designator: Its OBJECT_ID, or empty.
        epoch: UTC.
        covariance: (6, 6) of the state, in m and m/s, in TEME of its epoch.
        mass: kg.
        ballistic: Cd A / m, in m²/kg.
        reflecting: Cr A / m, in m²/kg.
    """

    name: str
    number: int | None
    designator: str
    epoch: datetime
    covariance: Float[np.ndarray, "6 6"] | None
    mass: float | None
    ballistic: float | None
    reflecting: float | None
    _instant: int = dataclasses.field(repr=False)
    _state: np.ndarray = dataclasses.field(repr=False)
    _frame: str = dataclasses.field(repr=False)
    _covariance_frame: str = dataclasses.field(repr=False)
    _burns: tuple[tuple[int, int], ...] = dataclasses.field(repr=False)

    def state_at(self, epoch: datetime | None = None) -> Float[np.ndarray, "6"]:
        """The state in m and m/s, in TEME of `epoch`, which by default is its own.

        To another epoch it coasts under point mass and J2. A manoeuvre on the way is an error.
        """
        now, state = instant_of(epoch or self.epoch), self._state
        early, late = sorted((now, self._instant))
        if late - early < MICROSECOND:
            return nudged(state, now - self._instant)
        if burns := [start for start, stop in self._burns if start < late and stop >= early]:
            raise ValueError(
                f"{self.name!r} manoeuvres at {utc_text(burns[0])}, between its own epoch and the "
                f"one wanted. Use its own, {utc_text(self._instant)}, or an ephemeris."
            )
        # With its velocity reversed, a coast runs backward.
        sense, seconds = 1.0 if now > self._instant else _REVERSED, (late - early) / SECOND
        try:
            flown = truth.propagate(state * sense, state * sense, [seconds], tolerance=0.1).chief[0]
        except (ValueError, SolverError) as error:
            cause = str(error).partition("\n")[0].replace("`chief_state`", "Its state")
            raise ValueError(
                f"{self.name!r} cannot coast from {utc_text(self._instant)}: {cause}"
            ) from None
        return between("TEME", self._instant, "TEME", now) @ (np.asarray(flown) * sense)

    def warnings_at(self, epoch: datetime) -> list[str]:
        """What a user of `state_at` at this epoch should know, as sentences."""
        warnings = [ITRF_WARNING] * (self._frame == "ITRF")
        hours = (epoch - self.epoch).total_seconds() / 3600
        if abs(hours) * 60 > 1:
            warnings.append(
                f"{self.name!r} coasted {abs(hours):.3g} hours to the epoch under J2 alone, which "
                "in low orbit is off by some hundred metres an orbit."
            )
        if self.covariance is not None and self._covariance_frame in _OPEN_FRAMES:
            warnings.append(
                f"The covariance of {self.name!r} is in {self._covariance_frame}, and its "
                "velocities are taken as inertial. If they are as seen from turning axes, write "
                "RSW_ROTATING."
            )
        if self._burns:
            warnings.append(
                f"The {len(self._burns)} manoeuvres in the file of {self.name!r} are not flown."
            )
        return warnings


def _local_axes(state: np.ndarray, frame: str) -> np.ndarray:
    first, normal = state[3:] if "TNW" in frame else state[:3], np.cross(state[:3], state[3:])
    axes = np.column_stack([first, np.cross(normal, first), normal])
    axes /= np.maximum(np.linalg.norm(axes, axis=0), 1e-300)
    matrix = np.kron(np.eye(2), axes)
    if frame == "RSW_ROTATING":
        matrix[3:, :3] = np.cross(normal / (first @ first), axes, axis=0)
    return matrix


def _covariance(
    fields: Fields, state: np.ndarray, instant: int, frozen: int | None
) -> np.ndarray | None:
    keys = {(i, j): f"C{_AXES[i]}_{_AXES[j]}" for i in range(6) for j in range(i + 1)}
    if not any(key in fields for key in keys.values()):
        return None
    matrix = np.zeros((6, 6))
    for (i, j), key in keys.items():
        unit = "km**2" + ("", "/s", "/s**2")[i // 3 + j // 3]
        matrix[i, j] = matrix[j, i] = 1e6 * fields.number(key, unit)
    if (local := fields.text("COV_REF_FRAME", "").upper()) in _LOCAL_FRAMES:
        turn = _local_axes(state, local)
    else:
        frame = fields.frame("COV_REF_FRAME" if local else "REF_FRAME")
        then = frozen if frozen is not None and frame == fields.frame() else instant
        turn = between(frame, then, "TEME", instant)
    return turn @ matrix @ turn.T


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
    given = [1e3 * fields.number(key, "km/s" if "DOT" in key else "km") for key in _AXES]
    for key in ("MASS", "DRAG_AREA", "DRAG_COEFF", "SOLAR_RAD_AREA", "SOLAR_RAD_COEFF"):
        if key in fields and fields.number(key) < 0:
            raise ValueError(f"{fields.item(key).where}: {key} is negative. Correct it.")
    mass = (fields.number("MASS", "kg") if "MASS" in fields else None) or None

    def over_mass(kind: str) -> float | None:
        if not (mass and f"{kind}_AREA" in fields and f"{kind}_COEFF" in fields):
            return None
        return fields.number(f"{kind}_COEFF") * fields.number(f"{kind}_AREA", "m**2") / mass

    with np.errstate(all="ignore"):
        state = between(frame, instant if frozen is None else frozen, "TEME", instant) @ given
        covariance = _covariance(fields, state, instant, frozen)
    if not np.isfinite(state).all():
        raise ValueError(f"{fields.item('X').where}: the state is out of range. Give it in km.")
    (name, number), areas = fields.identity(), (over_mass("DRAG"), over_mass("SOLAR_RAD"))
    hidden = instant, state, frame, fields.text("COV_REF_FRAME", "").upper(), _burns(items, scale)
    return StateVector(
        name,
        number,
        fields.text("OBJECT_ID", "").upper(),
        epoch_of(instant),
        covariance,
        mass,
        areas[0],
        areas[1],
        *hidden,
    )
