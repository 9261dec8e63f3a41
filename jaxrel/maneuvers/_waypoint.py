"""A point on the way. Problems and plans both hold them; users meet it as `refine.Waypoint`."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from .._core import Field, Numbers, as_shape, require, require_type


def _as_optional(value: Numbers | None, name: str, size: int) -> Field | None:
    return None if value is None else as_shape(value, name, (size,))


class Waypoint(eqx.Module):
    """Where the deputy must be at a time, just after any impulse at that time.

    Give a `position`, a `velocity` or both, or else `roe`. Anything omitted is unconstrained.

    Args:
        time: Seconds, within the problem's duration.
        position: (3,) in the chief's RTN frame, m.
        velocity: (3,) as seen in that rotating frame, m/s.
        roe: (6,) in the problem's mean coordinates, m.
    """

    time: Field
    position: Field | None
    velocity: Field | None
    roe: Field | None

    def __init__(
        self,
        time: Numbers,
        *,
        position: Numbers | None = None,
        velocity: Numbers | None = None,
        roe: Numbers | None = None,
    ) -> None:
        if (position is None and velocity is None) == (roe is None):
            raise ValueError(
                "A `Waypoint` takes a `position`, a `velocity` or both, or else `roe`."
            )
        self.time = as_shape(time, "time", ())
        require(np.greater_equal, "`time` is in seconds, and must not be negative.", self.time, 0.0)
        self.position = _as_optional(position, "position", 3)
        self.velocity = _as_optional(velocity, "velocity", 3)
        self.roe = _as_optional(roe, "roe", 6)


def as_waypoints(waypoints: Sequence[Waypoint]) -> tuple[Waypoint, ...]:
    require_type(waypoints, "waypoints", list, tuple)
    for index, each in enumerate(waypoints):
        require_type(each, f"waypoints[{index}]", Waypoint)
    return tuple(waypoints)
