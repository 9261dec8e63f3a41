"""What a user may ask of a plan beside its target. Any of `safety`'s regions serves too."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core import (
    AbstractOutcome,
    Field,
    Numbers,
    Status,
    require,
    require_type,
)
from ...guidance import Reconfiguration
from ...guidance._internal import waypoints_of
from ...maneuvers._internal import Plan, Waypoint
from ...safety import AbstractRegion
from ...safety._internal import DRIFT, as_time, require_region

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


class PassiveSafety(eqx.Module):
    """Keep out of a zone as planned, if any one burn is missed, and if the plan is abandoned.

    Args:
        keep_out: The keep-out zone, or any other region.
        coast: How long after the problem's end the deputy must also stay out of the zone, s. By
            default a day.
    """

    keep_out: AbstractRegion
    coast: Field

    def __init__(self, keep_out: AbstractRegion, coast: Numbers = DRIFT) -> None:
        require_region(keep_out, "keep_out")
        self.keep_out = keep_out
        self.coast = as_time(coast, "coast")


class PathConstraint(AbstractRegion):
    """Your own function of the flight, which must not be negative at any time.

    Args:
        margin: `margin(t, rtn)` takes seconds and the (6,) state in the chief's frame, and returns
            a number in any unit. JAX must be able to differentiate it. To change its own numbers
            without recompiling, or to differentiate in them, make it an `equinox.Module`.
        start: When the constraint begins to apply, s.
        end: When it stops applying, s. The default is the problem's end.

    Examples:
        >>> slow = refine.PathConstraint(lambda t, rtn: 0.1 - jnp.linalg.norm(rtn[3:]), start=600)
    """

    function: Callable[..., Any]
    start: Field
    end: Field | None

    def __init__(
        self, margin: Callable[..., Any], *, start: Numbers = 0.0, end: Numbers | None = None
    ) -> None:
        if not callable(margin):
            raise TypeError("`margin` must be a function of the time and the (6,) `rtn` state.")
        self.function = margin
        self.start = as_time(start, "start")
        self.end = None if end is None else as_time(end, "end")
        if self.end is not None:
            require(np.greater_equal, "`end` must not be before `start`.", self.end, self.start)
        require_region(self, "PathConstraint")

    def margin(self, t: Numbers, rtn: Numbers) -> Numbers:
        """Your function's value.

        Args:
            t: Seconds.
            rtn: (6,) in the chief's frame, m and m/s.
        """
        return self.function(t, rtn)


Constraint = Waypoint | PassiveSafety | AbstractRegion


def start_of(constraint: Constraint) -> Any:
    """When it first applies, s."""
    return getattr(constraint, "time", getattr(constraint, "start", 0.0))


def as_constraints(constraints: Any, duration: Field) -> tuple[Constraint, ...]:
    constraints = tuple(constraints) if isinstance(constraints, Sequence) else (constraints,)
    for index, each in enumerate(constraints):
        name = f"constraints[{index}]"
        require_type(each, name, *Constraint.__args__)
        if isinstance(each, AbstractRegion):
            require_region(each, name)
        message = f"`{name}` comes after the problem's end. Its times are in seconds."
        require(np.less_equal, message, start_of(each), duration)
    return constraints


def constraints_for(
    problem: Reconfiguration, plan: Plan, constraints: Any
) -> tuple[tuple[Constraint, ...], tuple[Waypoint, ...]]:
    """The user's and then the standing waypoints; and those waypoints, for the result to hold.

    The problem's always stand. The plan's give way to any that the user gives.
    """
    constraints = as_constraints(constraints, problem.duration)
    has_own = any(isinstance(each, Waypoint) for each in constraints)
    waypoints = waypoints_of(problem, None if has_own else plan)
    return as_constraints([*constraints, *waypoints], problem.duration), waypoints


_IN_METRES = "Waypoint", "Hold", "KeepOut", "Cone", "PassiveSafety"


class Worst(eqx.Module):
    """What a message says of the worst constraint."""

    time: Float[Array, "*batch"]
    kinds: tuple[str, ...] = eqx.field(static=True)


class AbstractConstrained(AbstractOutcome):
    """A result whose message names the most violated constraint."""

    margins: AbstractVar[Float[Array, "*batch constraints"] | None]
    worst: AbstractVar[Int[Array, "*batch"] | None]
    _worst: AbstractVar[Worst | None]

    @property
    def message(self) -> str:
        """The cause and remedy of each kind of failure; empty when all succeeded."""
        broken = np.argwhere(np.asarray(self.status == Status.constraint_broken))
        if self._worst is None or not len(broken):
            return super().message
        index, time = (np.asarray(each)[*broken[0]] for each in (self.worst, self._worst.time))
        kind, margin = self._worst.kinds[index], np.asarray(self.margins)[*broken[0], index]
        how = f"broken by {-margin:.3g}{' m' if kind in _IN_METRES else ''} at {time:.0f} s"
        how = how if np.isfinite(margin) else "not a number"
        return f"{super().message} The worst is `constraints[{index}]`, a {kind}, which is {how}."
