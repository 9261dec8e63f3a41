"""Plans. Vectors are in the spacecraft's own RTN frame, and times count from the initial state."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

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
    numbered_table,
    require,
    require_finite,
    require_type,
    require_x64,
    safe_norm,
)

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


class _AbstractPlan(Shown):
    """Each kind of plan says how it is scheduled, perturbed and tabulated."""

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
        """The plan with its burns at other times, and pointing askew."""

    @abc.abstractmethod
    def _in_use(self) -> np.ndarray:
        """Which slots of a concrete plan hold a burn."""

    def _as_factors(self, factors: Numbers) -> Field:
        factors, shape = as_float64(factors, "factors"), self.start_times.shape
        broadcastable(factors=factors.shape, start_times=shape)
        return factors.reshape((1,) * (len(shape) - factors.ndim) + factors.shape)

    def _for_chief(self) -> Self:
        """No thrust, at the plan's times: a chief on its deputies' legs shares their errors."""
        finite = jax.tree.map(lambda x: jax.lax.stop_gradient(jnp.abs(jnp.nan_to_num(x))), self)
        return finite.scale(np.zeros(self.start_times.shape))

    def _blocks(self) -> list[Table | str]:
        if self.start_times.ndim != 1:
            return [f"{type(self).__name__} with times of shape {self.start_times.shape}."]
        total = f"{type(self).__name__}, {self.total_delta_v:.6g} m/s in all."
        return [total, *numbered_table([*self._headings], jax.tree.leaves(self), self._in_use())]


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
        _, durations, *levels = map(np.asarray, jax.tree.leaves(self))
        return (durations != 0) & np.column_stack(levels).any(axis=1)

    def _with_times(self, starts: Array, durations: Array) -> Self:
        return eqx.tree_at(lambda plan: (plan.starts, plan.durations), self, (starts, durations))


class Impulses(_AbstractPlan):
    """Instant changes of velocity, in any order. Those at the same time add up.

    Args:
        times: (K,) seconds, or (N, K) for a plan per deputy.
        delta_vs: (K, 3) or (N, K, 3) in m/s: radial, along-track and normal, in the spacecraft's
            own frame just before the burn. An unused slot holds zeros.

    Examples:
        >>> plan = maneuvers.Impulses([0, 900], [[0, 0.03, 0.04], [0, 0, 0]])
        >>> float(plan.total_delta_v)
        0.05
    """

    times: Field
    delta_vs: Field
    _headings: ClassVar = ("time, s", "R, m/s", "T, m/s", "N, m/s")
    # Set by `guidance.through_waypoints`. In `__dict__` it would change the pytree's structure.
    __slots__ = ("_waypoints",)

    def __init__(self, times: Numbers, delta_vs: Numbers) -> None:
        self.times = _as_times(times, "times")
        self.delta_vs = _per_burn(delta_vs, "delta_vs", (*self.times.shape, 3))

    def __setstate__(self, state: dict | tuple[dict, dict]) -> None:
        # Pickle would restore the slot by assignment, which a frozen module refuses.
        for name, value in (state[0] | state[1] if isinstance(state, tuple) else state).items():
            object.__setattr__(self, name, value)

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
        return Impulses(self.times, self.delta_vs * self._as_factors(factors)[..., None])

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

    Examples:
        >>> float(maneuvers.Burns([100], [500], [[0, 1e-4, 0]]).total_delta_v)
        0.05
    """

    starts: Field
    durations: Field
    accelerations: Field
    _headings: ClassVar = ("start, s", "duration, s", "R, m/s2", "T, m/s2", "N, m/s2")

    def __init__(self, starts: Numbers, durations: Numbers, accelerations: Numbers) -> None:
        self.starts, self.durations = _as_spans(starts, durations)
        self.accelerations = _per_burn(accelerations, "accelerations", (*self.starts.shape, 3))

    @property
    def total_delta_v(self) -> Float[Array, "..."]:
        """The sum of size times duration, m/s: overlapping firings each count in full."""
        require_x64()
        return jnp.sum(self._strengths * self.durations, axis=-1)

    def scale(self, factors: Numbers) -> "Burns":
        accelerations = self.accelerations * self._as_factors(factors)[..., None]
        return Burns(self.starts, self.durations, accelerations)

    @property
    def _strengths(self) -> Float[Array, "... burns"]:
        return safe_norm(self.accelerations)

    def _actuation(self) -> PlanInputs:
        return PlanInputs(None, None, self.starts, self.durations, self.accelerations)

    def _perturb(self, start_times: Array, rotate: Rotation) -> "Burns":
        return Burns(start_times, self.durations, rotate(self.accelerations))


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


def require_one_plan(plan: Plan, name: str, *kinds: type) -> None:
    require_type(plan, name, *kinds)
    times, *rest = jax.tree.leaves(plan)
    if times.ndim != 1:
        raise ValueError(f"`{name}` must be one plan, with no leading axis. Use jax.vmap for many.")
    for values in rest:
        require_finite(values, name)


def burns_in_order(plan: Plan) -> Plan:
    """The burns in use, in order of time. A stored plan then draws the same errors as this one."""
    order = np.argsort(np.asarray(plan.start_times), kind="stable")
    return jax.tree.map(lambda field: np.asarray(field)[order[plan._in_use()[order]]], plan)
