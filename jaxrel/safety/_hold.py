"""A point that the deputy must stay near for a while."""

import numpy as np

from .._core import Field, Numbers, Scalar, as_float64, as_positive, as_shape, require, safe_norm
from ._region import AbstractRegion


def as_time(value: Numbers, name: str) -> Field:
    time = as_shape(value, name, ())
    require(np.greater_equal, f"`{name}` is in seconds, and must not be negative.", time, 0.0)
    return time


def time_after(time: Field, span: Field) -> Field:
    """As an array, which the sum of two NumPy arrays with no axes is not."""
    return as_float64(time + span, "time")


class Hold(AbstractRegion):
    """Stay near a point for a while. To arrive at the point itself, add a `Waypoint`.

    Args:
        start: When the hold begins, s.
        duration: How long it lasts, s. It may run past the problem's end, where the deputy coasts.
        position: (3,) in the chief's RTN frame, m.
        radius: The largest allowed distance from that position, m.
    """

    start: Field
    duration: Field
    position: Field
    radius: Field

    def __init__(
        self, start: Numbers, duration: Numbers, position: Numbers, radius: Numbers
    ) -> None:
        self.start = as_time(start, "start")
        self.duration = as_time(duration, "duration")
        self.position = as_shape(position, "position", (3,))
        self.radius = as_positive(radius, "radius", "metres")

    @property
    def end(self) -> Field:
        """When the hold ends, s."""
        return time_after(self.start, self.duration)

    def margin(self, t: Numbers, rtn: Numbers) -> Scalar:
        """The radius less the distance from the position, m.

        Args:
            t: Seconds, which it ignores.
            rtn: (6,) in the chief's frame, m and m/s.
        """
        return self.radius - safe_norm(as_shape(rtn, "rtn", (6,))[:3] - self.position)
