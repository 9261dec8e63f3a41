"""What a user may ask of a plan beside its target. `safety` has two more: `KeepOut` and `Cone`."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from .._core import (
    AbstractOutcome,
    Field,
    Numbers,
    Status,
    as_float64,
    as_positive,
    as_shape,
    require,
    require_type,
)
from ..guidance import Reconfiguration
from ..guidance._internal import waypoints_of
from ..maneuvers._internal import Plan, Waypoint
from ..safety import Cone, KeepOut
from ..safety._internal import DRIFT

if TYPE_CHECKING:
    from typing import ClassVar as AbstractVar
else:
    from equinox import AbstractVar


def as_time(value: Numbers, name: str) -> Field:
    time = as_shape(value, name, ())
    require(np.greater_equal, f"`{name}` is in seconds, and must not be negative.", time, 0.0)
    return time


def time_after(time: Field, span: Field) -> Field:
    """As an array, which the sum of two NumPy arrays with no axes is not."""
    return as_float64(time + span, "time")


class Hold(eqx.Module):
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


class PassiveSafety(eqx.Module):
    """Keep out of a zone as planned, if any one burn is missed, and if the plan is abandoned.

    Args:
        keep_out: The keep-out zone.
        coast: How long after the problem's end the deputy must also stay out of the zone, s. By
            default a day.
    """

    keep_out: KeepOut
    coast: Field

    def __init__(self, keep_out: KeepOut, coast: Numbers = DRIFT) -> None:
        require_type(keep_out, "keep_out", KeepOut)
        self.keep_out = keep_out
        self.coast = as_time(coast, "coast")


class PathConstraint(eqx.Module):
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

    margin: Callable[..., Any]
    start: Field
    end: Field | None

    def __init__(
        self, margin: Callable[..., Any], *, start: Numbers = 0.0, end: Numbers | None = None
    ) -> None:
        if not callable(margin):
            raise TypeError("`margin` must be a function of the time and the (6,) `rtn` state.")
        arguments = (jax.ShapeDtypeStruct(shape, float) for shape in ((), (6,)))
        returned = jax.eval_shape(lambda t, rtn: margin(t, rtn), *arguments)
        if getattr(returned, "shape", None) != () or returned.dtype.kind != "f":
            raise ValueError(
                "`margin` must return one real number, which is negative where the constraint is "
                "broken. For several, give a `PathConstraint` each."
            )
        self.margin = margin
        self.start = as_time(start, "start")
        self.end = None if end is None else as_time(end, "end")
        if self.end is not None:
            require(np.greater_equal, "`end` must not be before `start`.", self.end, self.start)


Constraint = Waypoint | Hold | KeepOut | Cone | PassiveSafety | PathConstraint


def start_of(constraint: Constraint) -> Any:
    """When it first applies, s."""
    return getattr(constraint, "time", getattr(constraint, "start", 0.0))


def as_constraints(constraints: Any, duration: Field) -> tuple[Constraint, ...]:
    constraints = tuple(constraints) if isinstance(constraints, Sequence) else (constraints,)
    for index, each in enumerate(constraints):
        name = f"constraints[{index}]"
        require_type(each, name, *Constraint.__args__)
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
        how = f"broken by {-margin:.3g}{'' if kind == 'PathConstraint' else ' m'} at {time:.0f} s"
        how = how if np.isfinite(margin) else "not a number"
        return f"{super().message} The worst is `constraints[{index}]`, a {kind}, which is {how}."
