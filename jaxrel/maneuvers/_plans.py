"""Plans. Vectors are in the spacecraft's own RTN frame, and times count from the initial state."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import (
    Field,
    Numbers,
    Shown,
    Table,
    as_float64,
    as_shape,
    broadcastable,
    is_concrete,
    numbered_table,
    require,
    require_finite,
    require_type,
    require_x64,
    safe_norm,
)
from ._waypoint import Waypoint, as_waypoints

if TYPE_CHECKING:
    from typing import Self
else:
    # A run-time checker of single methods refuses the real one.
    Self = Any

# Seconds by which a start plus a duration may overshoot the end that they were meant to meet.
_ROUNDING = 1e-9
# Turns each of (K, 3) vectors.
Rotation = Callable[[Array], Array]


class PlanInputs(NamedTuple):
    """What any plan comes to for the craft that flies it. What it does not use is `None`."""

    impulse_times: Field | None = None
    delta_vs: Field | None = None
    starts: Field | None = None
    durations: Field | None = None
    accelerations: Field | None = None
    ballistic_changes: Field | None = None


def _as_times(value: Numbers, name: str) -> Field:
    times = as_float64(value, name)
    if times.ndim == 0:
        raise ValueError(f"`{name}` must have shape (K,), one per burn. Put one number in a list.")
    return as_shape(times, name, times.shape)


def _per_burn(value: Numbers, name: str, shape: tuple[int, ...]) -> Field:
    array = as_float64(value, name)
    if array.size == 0 and 0 in shape:
        array = array.reshape(shape)
    if array.shape != shape:
        raise ValueError(
            f"`{name}` must have shape {shape}, one entry per burn, but has shape {array.shape}."
        )
    return as_shape(array, name, shape)


def _as_spans(starts: Numbers, durations: Numbers) -> tuple[Field, Field]:
    starts = _as_times(starts, "starts")
    durations = _per_burn(durations, "durations", starts.shape)
    message = "`durations` must not be negative. To reverse a burn, negate its acceleration."
    require(np.greater_equal, message, durations, 0.0)
    return starts, durations


def as_windows(forbidden: Numbers, leading: tuple[int, ...] = ()) -> Field:
    windows = as_float64(forbidden, "forbidden")
    windows = windows if windows.size else windows.reshape(*leading, 0, 2)
    if windows.ndim < 2 or (windows.shape[:-2], windows.shape[-1]) != (leading, 2):
        raise ValueError(
            f"`forbidden` must have shape ({', '.join([*map(str, leading), 'W, 2'])}), a start and "
            f"an end for each window, but has shape {windows.shape}."
        )
    windows = as_shape(windows, "forbidden", windows.shape)
    message = "A `forbidden` window ends before it starts."
    require(lambda each: each[..., 0] <= each[..., 1], message, windows)
    return windows


class _AbstractPlan(Shown):
    """Each kind of plan says how it is scheduled, perturbed and tabulated."""

    # The fields that say what each slot fires, and their headings in a table.
    _column_names: eqx.AbstractClassVar[tuple[str, ...]]
    _headings: eqx.AbstractClassVar[tuple[str, ...]]
    # Whether the chief has a part in it.
    _moves_chief: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def total_delta_v(self) -> Float[Array, "..."]: ...

    @property
    @abc.abstractmethod
    def start_times(self) -> Field:
        """When each burn starts, s."""

    @property
    @abc.abstractmethod
    def end_times(self) -> Field:
        """When each burn ends, s."""

    @abc.abstractmethod
    def scale(self, factors: Numbers) -> Self:
        """The plan with each burn at this many times its strength. A factor of 0 skips a burn."""

    @property
    @abc.abstractmethod
    def _strengths(self) -> Float[Array, "... burns"]:
        """How hard each burn pushes, in the plan's own unit. Zero for an unused slot."""

    @abc.abstractmethod
    def _actuation(self) -> PlanInputs: ...

    @abc.abstractmethod
    def _event_times(self) -> Float[Array, "... events"]:
        """When the acceleration jumps."""

    @abc.abstractmethod
    def _latest_starts(self, duration: Field) -> Field:
        """The latest time at which each burn can start, and still end within the duration."""

    @abc.abstractmethod
    def _perturb(self, start_times: Array, rotate: Rotation) -> Self:
        """The burns as flown: at other times, and pointing askew."""

    @abc.abstractmethod
    def _in_use(self) -> np.ndarray:
        """Which slots of a concrete plan hold a burn."""

    @property
    def _columns(self) -> list[Field]:
        return [getattr(self, name) for name in self._column_names]

    def _with(self, **fields: Any) -> Self:
        """With these fields replaced, and unchecked: a failed plan is NaN."""
        return eqx.tree_at(
            lambda plan: [getattr(plan, name) for name in fields],
            self,
            list(fields.values()),
            is_leaf=lambda leaf: leaf is None,
        )

    def _take(self, slots: Any) -> Self:
        """Those slots of one plan. What belongs to the plan as a whole stays."""
        names = [
            name for name in (*self._column_names, "arcs") if getattr(self, name, None) is not None
        ]
        xp = np if is_concrete(self, slots) else jnp
        return self._with(**{name: xp.asarray(getattr(self, name))[slots] for name in names})

    def _as_factors(self, factors: Numbers) -> Field:
        factors, shape = as_float64(factors, "factors"), self.start_times.shape
        broadcastable(factors=factors.shape, start_times=shape)
        return factors.reshape((1,) * (len(shape) - factors.ndim) + factors.shape)

    def _for_chief(self) -> Self:
        """No thrust, at the plan's times: a chief on its deputies' legs shares their errors."""
        finite = [jax.lax.stop_gradient(jnp.abs(jnp.nan_to_num(each))) for each in self._columns]
        kind: Any = type(self)
        return kind(*finite).scale(np.zeros(self.start_times.shape))

    def _blocks(self) -> list[Table | str]:
        if self.start_times.ndim != 1:
            return [f"{type(self).__name__} with times of shape {self.start_times.shape}."]
        total = f"{type(self).__name__}, {self.total_delta_v:.6g} m/s in all."
        return [total, *numbered_table([*self._headings], self._columns, self._in_use())]


class _AbstractFirings(_AbstractPlan):
    """Burns that take time."""

    starts: eqx.AbstractVar[Field]
    durations: eqx.AbstractVar[Field]

    @property
    def start_times(self) -> Field:
        """When each burn starts, s."""
        return self.starts

    @property
    def end_times(self) -> Field:
        """When each burn ends, s."""
        return self.starts + self.durations

    def _event_times(self) -> Float[Array, "... events"]:
        return jnp.concatenate([self.starts, self.end_times], axis=-1)

    def _latest_starts(self, duration: Field) -> Field:
        return duration - self.durations + _ROUNDING

    def _in_use(self) -> np.ndarray:
        _, durations, *levels = map(np.asarray, self._columns)
        return (durations != 0) & np.column_stack(levels).any(axis=1)

    def _with_times(self, starts: Array, durations: Array) -> Self:
        return self._with(starts=starts, durations=durations)


class Impulses(_AbstractPlan):
    """Instant changes of velocity, in any order. Those at the same time add up.

    Args:
        times: (K,) seconds, or (N, K) for a plan per deputy.
        delta_vs: (K, 3) or (N, K, 3) in m/s: radial, along-track and normal, in the spacecraft's
            own frame just before the burn. An unused slot holds zeros.
        waypoints: The `refine.Waypoint`s that the plan was made through, which refinement keeps.

    Examples:
        >>> plan = maneuvers.Impulses([0, 900], [[0, 0.03, 0.04], [0, 0, 0]])
        >>> float(plan.total_delta_v)
        0.05
    """

    times: Field
    delta_vs: Field
    waypoints: tuple[Waypoint, ...]
    _column_names: ClassVar = ("times", "delta_vs")
    _headings: ClassVar = ("time, s", "R, m/s", "T, m/s", "N, m/s")

    def __init__(
        self, times: Numbers, delta_vs: Numbers, *, waypoints: Sequence[Waypoint] = ()
    ) -> None:
        self.times = _as_times(times, "times")
        self.delta_vs = _per_burn(delta_vs, "delta_vs", (*self.times.shape, 3))
        self.waypoints = as_waypoints(waypoints)

    @property
    def total_delta_v(self) -> Float[Array, "..."]:
        """The sum of the burns' sizes, m/s. A zero burn has a zero gradient."""
        require_x64()
        return jnp.sum(self._strengths, axis=-1)

    @property
    def start_times(self) -> Field:
        """When each burn starts, s."""
        return self.times

    @property
    def end_times(self) -> Field:
        """When each burn ends, which for an impulse is when it starts, s."""
        return self.times

    def scale(self, factors: Numbers) -> "Impulses":
        delta_vs = self.delta_vs * self._as_factors(factors)[..., None]
        return dataclasses.replace(self, delta_vs=delta_vs)

    @property
    def _strengths(self) -> Float[Array, "... burns"]:
        return safe_norm(self.delta_vs)

    def _actuation(self) -> PlanInputs:
        return PlanInputs(self.times, self.delta_vs)

    def _event_times(self) -> Float[Array, "... events"]:
        return jnp.asarray(self.times)

    def _latest_starts(self, duration: Field) -> Field:
        return duration

    def _perturb(self, start_times: Array, rotate: Rotation) -> "Impulses":
        return Impulses(start_times, rotate(self.delta_vs))

    def _in_use(self) -> np.ndarray:
        return np.asarray(np.asarray(self.delta_vs).any(axis=1))


class Burns(_AbstractFirings):
    """Firings of constant acceleration that turn with the spacecraft's own RTN frame.

    They may come in any order. Where they overlap, their accelerations add.

    Args:
        starts: (K,) seconds, or (N, K) for a plan per deputy.
        durations: Seconds, of the same shape.
        accelerations: (K, 3) or (N, K, 3) in m/s²: radial, along-track and normal.
        arcs: A number for each slot, or `None` if each is a burn of its own. Slots that fire in
            turn and have the same number are the pieces of one arc: a single firing whose
            direction turns. They share their errors, fail together and are refined together.
        forbidden: (W, 2) or (N, W, 2) windows that refinement keeps clear of, beside the
            problem's, in seconds. `guidance.low_thrust` puts its eclipses here.
        waypoints: As for `Impulses`.

    Examples:
        >>> float(maneuvers.Burns([100], [500], [[0, 1e-4, 0]]).total_delta_v)
        0.05
    """

    starts: Field
    durations: Field
    accelerations: Field
    # Floats, so that `jax.grad` takes a whole plan.
    arcs: Field | None
    forbidden: Field | None
    waypoints: tuple[Waypoint, ...]
    _column_names: ClassVar = ("starts", "durations", "accelerations")
    _headings: ClassVar = ("start, s", "duration, s", "R, m/s2", "T, m/s2", "N, m/s2")

    def __init__(
        self,
        starts: Numbers,
        durations: Numbers,
        accelerations: Numbers,
        *,
        arcs: Numbers | None = None,
        forbidden: Numbers | None = None,
        waypoints: Sequence[Waypoint] = (),
    ) -> None:
        self.starts, self.durations = _as_spans(starts, durations)
        shape = self.starts.shape
        self.accelerations = _per_burn(accelerations, "accelerations", (*shape, 3))
        self.arcs = None if arcs is None else _per_burn(arcs, "arcs", shape)
        self.forbidden = None if forbidden is None else as_windows(forbidden, shape[:-1])
        self.waypoints = as_waypoints(waypoints)

    @property
    def total_delta_v(self) -> Float[Array, "..."]:
        """The sum of size times duration, m/s: overlapping firings each count in full."""
        require_x64()
        return jnp.sum(self._strengths * self.durations, axis=-1)

    def scale(self, factors: Numbers) -> "Burns":
        accelerations = self.accelerations * self._as_factors(factors)[..., None]
        return dataclasses.replace(self, accelerations=accelerations)

    @property
    def _strengths(self) -> Float[Array, "... burns"]:
        return safe_norm(self.accelerations)

    def _actuation(self) -> PlanInputs:
        return PlanInputs(None, None, self.starts, self.durations, self.accelerations)

    def _perturb(self, start_times: Array, rotate: Rotation) -> "Burns":
        return Burns(start_times, self.durations, rotate(self.accelerations), arcs=self.arcs)


class DragSwitches(_AbstractFirings):
    """Intervals in which the two craft change ballistic coefficient, as by turning a panel.

    Each change adds to that craft's coefficient in `truth.Drag`, and overlapping ones add up.

    Args:
        starts: (K,) seconds.
        durations: (K,) seconds.
        chief_changes: (K,) signed changes of the chief's Cd A / m, in m²/kg.
        deputy_changes: (K,) signed changes of the deputy's Cd A / m, in m²/kg.
    """

    starts: Field
    durations: Field
    chief_changes: Field
    deputy_changes: Field
    _column_names: ClassVar = ("starts", "durations", "chief_changes", "deputy_changes")
    _headings: ClassVar = ("start, s", "duration, s", "chief, m2/kg", "deputy, m2/kg")
    _moves_chief: ClassVar[bool] = True

    def __init__(
        self, starts: Numbers, durations: Numbers, chief_changes: Numbers, deputy_changes: Numbers
    ) -> None:
        self.starts, self.durations = _as_spans(starts, durations)
        self.chief_changes = _per_burn(chief_changes, "chief_changes", self.starts.shape)
        self.deputy_changes = _per_burn(deputy_changes, "deputy_changes", self.starts.shape)

    @property
    def total_delta_v(self) -> Float[Array, "..."]:
        """Zero: no propellant is used."""
        require_x64()
        return jnp.zeros(self.starts.shape[:-1])

    def scale(self, factors: Numbers) -> "DragSwitches":
        factors = self._as_factors(factors)
        changes = self.chief_changes * factors, self.deputy_changes * factors
        return DragSwitches(self.starts, self.durations, *changes)

    @property
    def _strengths(self) -> Float[Array, "... burns"]:
        return jnp.abs(self.chief_changes) + jnp.abs(self.deputy_changes)

    def _actuation(self) -> PlanInputs:
        return PlanInputs(None, None, self.starts, self.durations, None, self.deputy_changes)

    def _perturb(self, start_times: Array, rotate: Rotation) -> "DragSwitches":
        return DragSwitches(start_times, self.durations, self.chief_changes, self.deputy_changes)

    def _for_chief(self) -> "DragSwitches":
        """The chief's part, as a plan that it can fly in a deputy's place."""
        return DragSwitches(self.starts, self.durations, self.deputy_changes, self.chief_changes)


Firings = Burns | DragSwitches
Plan = Impulses | Firings
_Kind = TypeVar("_Kind", bound=Impulses | Burns)


def require_one_plan(plan: Plan, name: str, *kinds: type) -> None:
    require_type(plan, name, *kinds)
    times, *rest = plan._columns
    if times.ndim != 1:
        raise ValueError(f"`{name}` must be one plan, with no leading axis. Use jax.vmap for many.")
    for values in rest:
        require_finite(values, name)


def with_unused_slots(plan: _Kind, times: np.ndarray) -> _Kind:
    """A concrete plan, with a further slot at each of these times."""
    count = plan.start_times.size
    longer = plan._with(
        **{
            name: np.concatenate([column, np.zeros((len(times), *column.shape[1:]))])
            for name, column in zip(plan._column_names, plan._columns, strict=True)
        }
    )
    longer._columns[0][count:] = times
    if isinstance(plan, Burns) and plan.arcs is not None:
        return longer._with(arcs=np.append(plan.arcs, plan.arcs.max() + 1 + np.arange(len(times))))
    return longer


def burns_in_order(plan: Plan) -> Plan:
    """The burns in use, in order of time. A stored plan then draws the same errors as this one."""
    order = np.argsort(np.asarray(plan.start_times), kind="stable")
    return plan._take(order[plan._in_use()[order]])
