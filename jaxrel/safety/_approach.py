"""What a flight is watched for, and the `Approach` that comes of it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._cache import cached_jit
from .._core import (
    AbstractOutcome,
    Field,
    Status,
    StatusItem,
    as_count,
    fail,
    nan_unless,
    require_type,
    succeeded,
)
from ..orbits._internal import dot
from ..relative._internal import rtn_from_offset
from ..truth._internal import NEVER, STAND_IN, AbstractMonitor, Extreme, Monitors
from ._cone import Cone
from ._keep_out import KeepOut, is_plain_sphere, safe_root
from ._region import as_regions, monitor_of

# Before the name of each of the user's regions, among the monitors.
_OWN = "regions."


class Approach(AbstractOutcome):
    """The closest approach of a flight, or of each of many. NaN for a flight that failed.

    Attributes:
        distance: The least distance between the two craft, m.
        time: The time of closest approach, s.
        position: (3,) the deputy in the chief's RTN frame then, m.
        clearance: The least `KeepOut.clearance`, which is below 1 if the zone is entered. For an
            ellipsoid it comes at another time. `None` with no zone.
        error: The estimated interpolation error in those, beyond the truth model's own, m.
        status: A `Status`. See also `.ok` and `.message`.
        cone_margin: The least `Cone.margin` while the cone applies, m. It is negative if the deputy
            leaves the cone. `None` with no cone.
        cone_time: The time of `cone_margin`, s.
        separation: The least `radial_normal_separation` of the mean elements, m. `None` unless a
            dispersion is asked for it.
        margins: By name, the least margin of each of the `regions`.
        margin_times: By name, the time of each of those, s.
    """

    distance: Float[Array, "*flights"]
    time: Float[Array, "*flights"]
    position: Float[Array, "*flights 3"]
    clearance: Float[Array, "*flights"] | None
    error: Float[Array, "*flights"]
    status: StatusItem
    cone_margin: Float[Array, "*flights"] | None = None
    cone_time: Float[Array, "*flights"] | None = None
    separation: Float[Array, "*flights"] | None = None
    margins: dict[str, Float[Array, "*flights"]] = eqx.field(default_factory=dict)
    margin_times: dict[str, Float[Array, "*flights"]] = eqx.field(default_factory=dict)

    @property
    def entered(self) -> Bool[Array, "..."]:
        """True for each flight that entered the zone. One that failed counts as false."""
        if self.clearance is None:
            raise ValueError("There is no zone to enter. Pass `keep_out`.")
        return self.clearance < 1

    @property
    def left_cone(self) -> Bool[Array, "..."]:
        """True for each flight that left the cone. One that failed counts as false."""
        if self.cone_margin is None:
            raise ValueError("There is no cone to leave. Pass `cone`.")
        return self.cone_margin < 0


class _SquaredDistance(AbstractMonitor):
    """In a fast pass the distance has a corner, and its square is a parabola."""

    def margins(self, t: Array, chief: Array, offset: Array) -> Array:
        return dot(offset[:3], offset[:3])[None]


def approach_monitors(
    problem_end: Field,
    watched: Field,
    keep_out: KeepOut | None = None,
    cone: Cone | None = None,
    regions: Any = None,
    panels: int | None = None,
) -> Monitors:
    """For a flight that is `watched` for so many seconds."""
    require_type(keep_out, "keep_out", KeepOut, type(None))
    require_type(cone, "cone", Cone, type(None))
    named: dict[str, Any] = {_OWN + name: each for name, each in as_regions(regions).items()}
    named |= {"cone": cone} if cone else {}
    # The clearance of a sphere about the chief follows from the distance.
    named |= {"keep_out": keep_out} if keep_out and not is_plain_sphere(keep_out) else {}
    each: dict[str, AbstractMonitor] = {
        name: monitor_of(region, name, problem_end, watched) for name, region in named.items()
    }
    each["distance"] = _SquaredDistance(np.zeros(()), np.asarray(NEVER))
    longest = NEVER + 0 * watched if panels is None else watched / as_count(panels, "panels")
    return Monitors(each, None, np.asarray(longest) if np.isscalar(longest) else longest)


@cached_jit
def approach_of(
    extremes: dict[str, Extreme], status: StatusItem, monitors: Monitors, zone: KeepOut | None
) -> Approach:
    """From flights under `approach_monitors`."""
    each = jax.tree.map(lambda leaf: leaf[:, 0], extremes)
    for name in sorted(set(each) - {"separation"}):
        status = fail(status, jnp.isnan(each[name].margin), Status.unresolved)
    ok, nearest = succeeded(status), each["distance"]
    chiefs = jnp.where(ok[:, None], nearest.chief, STAND_IN[None])
    position = jax.vmap(rtn_from_offset)(chiefs, nearest.offset)[:, :3]
    distance = safe_root(nearest.margin)
    clearance = zone and (
        safe_root(each["keep_out"].margin) if "keep_out" in each else distance / zone.size
    )
    own: dict[str, Any] = {name: monitors.each[name] for name in each if name.startswith(_OWN)}
    found = Approach(
        *(distance, nearest.time, position, clearance),
        error=jnp.stack([extreme.error for extreme in each.values()]).max(axis=0),
        status=None,
        cone_margin=each["cone"].margin if "cone" in each else None,
        cone_time=each["cone"].time if "cone" in each else None,
        separation=each["separation"].margin if "separation" in each else None,
        margins={
            name.removeprefix(_OWN): monitor.region.unbox()._from_searched(each[name].margin)
            for name, monitor in own.items()
        },
        margin_times={name.removeprefix(_OWN): each[name].time for name in own},
    )
    return dataclasses.replace(nan_unless(ok, found), status=status)
