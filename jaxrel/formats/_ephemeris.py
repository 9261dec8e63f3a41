"""One object's states at many times."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np
from jaxtyping import Float

from .._core import Numbers, as_stops
from ._coast import transition_matrix
from ._covariance import Covariance
from ._frames import between, frame_warnings
from ._interpolation import NOTABLE, Estimate
from ._segment import Segment
from ._time import MICROSECOND, SECOND, epoch_of, instant_of, utc_text

# An interpolated state that may be off by more metres than this is refused.
_MAX_POSITION_ERROR = 100.0
# Records that could hide a burn of more m/s than this get a warning.
_HIDDEN_BURN = 0.005
# A covariance serves for this long on either side, and two are blended if no further apart.
_COVARIANCE_REACH, _COVARIANCE_GAP = SECOND, 3600 * SECOND


def _error_text(error: np.ndarray) -> str:
    """Rounded up, since it is a bound."""
    units = [10.0 ** (math.floor(math.log10(max(x, 1e-9))) - 1) for x in error]
    position, velocity = (math.ceil(x / unit) * unit for x, unit in zip(error, units, strict=True))
    return f"{position:g} m and {velocity:g} m/s"


@dataclasses.dataclass(frozen=True, eq=False)
class Ephemeris:
    """One object's states over a span of time, in one or more segments.

    Attributes:
        name: The object's name in the file, or else the file's own name.
        number: The catalogue number, if the file has one.
        designator: Its OBJECT_ID, or empty.
        epoch: The start of the ephemeris, UTC.
        end: The end of the ephemeris, UTC.
        parameters: An OCM's mass, areas and coefficients, as in `StateVector`.
    """

    name: str
    number: int | None
    designator: str
    epoch: datetime
    end: datetime
    parameters: Mapping[str, float]
    _segments: tuple[Segment, ...] = dataclasses.field(repr=False)

    def _segments_at(self, now: int) -> list[Segment]:
        """The one that counts comes first: the last to start, and of those the longest."""
        covering = [
            each for each in self._segments if each.span[0] <= now < each.span[1] + MICROSECOND
        ]
        if not covering:
            nearest = min(self._segments, key=lambda each: min(abs(end - now) for end in each.span))
            raise ValueError(
                f"The ephemeris of {self.name!r} does not cover {utc_text(now)}. Choose an epoch "
                f"from {' to '.join(map(utc_text, nearest.span))}."
            )
        return sorted(covering, key=lambda each: each.span)[::-1]

    def _estimate(self, now: int) -> Estimate:
        segment = self._segments_at(now)[0]
        estimate = segment.estimate(now)
        if not (
            estimate.error[0] <= _MAX_POSITION_ERROR
            and np.isfinite([*estimate.state, *estimate.bound]).all()
        ):
            record = min(segment.records, key=lambda each: abs(each.instant - now))
            remedy = f"Choose the time of one of its records, such as {utc_text(record.instant)}"
            raise ValueError(
                f"The ephemeris of {self.name!r} is too sparse to interpolate at {utc_text(now)}. "
                f"{remedy if len(record.values) == 6 else 'Get one with a shorter step'}."
            )
        return estimate

    def state_at(self, epoch: datetime | None = None) -> Float[np.ndarray, "6"]:
        """The state in m and m/s, in TEME of `epoch`, which by default is the start.

        It is interpolated from records on one side of any burn or change of step. Where two
        segments meet, the later one counts.
        """
        return self._estimate(instant_of(epoch or self.epoch)).state

    def states_from(self, epoch: datetime, times: Numbers) -> Float[np.ndarray, "times 6"]:
        """The states at `times` after `epoch`, all in TEME of that epoch, as a flight uses.

        Args:
            epoch: The date of t = 0.
            times: (T,) seconds.
        """
        first = instant_of(epoch)
        later = [first + round(t * SECOND) for t in as_stops(times, "times", signed=True).tolist()]
        return np.array(
            [between("TEME", now, "TEME", first) @ self._estimate(now).state for now in later]
        )

    def _nearest_covariances(self, now: int) -> list[tuple[float, Covariance]]:
        """One that is at this instant or two about it, with their weights. Or none in the file."""
        own = self._segments_at(now)[0].covariances()
        if not (known := own or [c for each in self._segments for c in each.covariances()]):
            return []
        nearest = min(known, key=lambda each: abs(each.instant - now))
        apart = abs(nearest.instant - now)
        before = max((c for c in own if c.instant < now), key=lambda c: c.instant, default=None)
        after = min((c for c in own if c.instant > now), key=lambda c: c.instant, default=None)
        if (
            apart
            and before
            and after
            and (gap := after.instant - before.instant) <= _COVARIANCE_GAP
        ):
            return [((after.instant - now) / gap, before), ((now - before.instant) / gap, after)]
        if apart <= _COVARIANCE_REACH:
            return [(1.0, nearest)]
        covered = any(each.span[0] <= nearest.instant <= each.span[1] for each in self._segments)
        raise ValueError(
            f"The nearest covariance of {self.name!r} is for {utc_text(nearest.instant)}"
            + (". Make that the epoch." if covered else ", when it has no state. Correct the file.")
        )

    def covariance_at(self, epoch: datetime | None = None) -> Float[np.ndarray, "6 6"] | None:
        """The state's covariance, in m and m/s, in TEME of `epoch`. `None` if the file has none.

        OEMs and Starlink's files have them. Between two that are up to an hour apart, each is
        propagated to the epoch under J2, and the two are weighted linearly in time.

        Raises:
            ValueError: If it has them only for other times.
        """
        now = instant_of(epoch or self.epoch)
        state, parts = self._estimate(now).state, []
        for weight, covariance in self._nearest_covariances(now):
            then = covariance.instant
            back = between("TEME", now, "TEME", then)
            start, transition = transition_matrix(back @ state, (then - now) / SECOND)
            carry = np.linalg.inv(transition @ back)
            with np.errstate(all="ignore"):
                parts.append(weight * carry @ covariance.in_teme(start) @ carry.T)
        if not np.isfinite(parts).all():
            raise ValueError(f"The covariance of {self.name!r} is out of range. Give it in km.")
        return np.sum(parts, axis=0) if parts else None

    def warnings_at(self, epoch: datetime) -> list[str]:
        """The warnings that apply to `state_at` at this epoch, as sentences."""
        now = instant_of(epoch)
        (segment, *others), estimate = self._segments_at(now), self._estimate(now)
        warnings, bound = frame_warnings(segment.frame, now), _error_text(estimate.bound)
        if estimate.jump:
            warnings.append(
                f"{self.name!r} may be off by {bound}: its velocity or position jumps between the "
                "records about this time, as in a burn. Choose an epoch clear of that."
            )
        elif np.any(estimate.error > NOTABLE) or estimate.bound[1] > _HIDDEN_BURN:
            warnings.append(
                f"{self.name!r} is interpolated between records, and may be off by {bound} if they "
                f"hide a burn, or else by about {_error_text(estimate.error)}."
            )
        for other in others:
            if segment.span[0] + MICROSECOND < other.span[1]:
                apart = np.linalg.norm(
                    (other.estimate(now).state - estimate.state).reshape(2, 3), axis=1
                )
                if np.any(apart > NOTABLE + 2 * estimate.bound):
                    warnings.append(
                        f"Two segments of {self.name!r} cover this time, {_error_text(apart)} "
                        "apart. The later is used. If they are two craft, give each its own name."
                    )
        notes = [text for each in self._segments for text in each.warnings]
        notes += [f"is marked {flag!r} at this time" for flag in sorted(segment.flags_at(now))]
        warnings += [f"The ephemeris of {self.name!r} {text}." for text in notes]
        return list(dict.fromkeys(warnings))


def covariance_warnings(ephemeris: Ephemeris, epoch: datetime) -> list[str]:
    """What a user of `covariance_at` should know."""
    used = ephemeris._nearest_covariances(instant_of(epoch))
    return list({text: None for _, each in used for text in each.warnings(ephemeris.name)})


def ephemeris_of(
    name: str,
    segments: Sequence[Segment],
    number: int | None = None,
    designator: str = "",
    parameters: Mapping[str, float] | None = None,
) -> Ephemeris:
    start, stop = min(each.span[0] for each in segments), max(each.span[1] for each in segments)
    span = epoch_of(start), epoch_of(stop)
    return Ephemeris(name, number, designator, *span, parameters or {}, tuple(segments))
