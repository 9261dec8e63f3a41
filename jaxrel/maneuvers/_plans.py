"""Plans. Vectors are in the spacecraft's own RTN frame, and times count from the initial state."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core import (
    Field,
    Numbers,
    Shown,
    Table,
    as_float64,
    as_shape,
    numbered,
    require,
    require_finite,
    require_type,
    require_x64,
    safe_norm,
)

_HEADINGS = {
    "Impulses": ["time, s", "R, m/s", "T, m/s", "N, m/s"],
    "Burns": ["start, s", "duration, s", "R, m/s2", "T, m/s2", "N, m/s2"],
    "DragSwitches": ["start, s", "duration, s", "chief, m2/kg", "deputy, m2/kg"],
}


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
    def _blocks(self) -> list[Table | str]:
        plan: Any = self
        fields = jax.tree.leaves(self)
        times = fields[0]
        if times.ndim != 1:
            return [f"{type(self).__name__} with times of shape {times.shape}."]
        total = f"{type(self).__name__}, {plan.total_delta_v:.6g} m/s in all."
        return [total, *numbered(_HEADINGS[type(self).__name__], fields, _in_use(plan))]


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

    def __init__(self, times: Numbers, delta_vs: Numbers) -> None:
        self.times = _as_times(times, "times")
        self.delta_vs = _per_burn(delta_vs, "delta_vs", (*self.times.shape, 3))

    @property
    def total_delta_v(self) -> Float[Array, "..."]:
        """The sum of the burns' sizes, m/s. A zero burn has a zero gradient."""
        require_x64()
        return jnp.sum(safe_norm(self.delta_vs), axis=-1)


class Burns(_AbstractPlan):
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

    def __init__(self, starts: Numbers, durations: Numbers, accelerations: Numbers) -> None:
        self.starts, self.durations = _as_spans(starts, durations)
        self.accelerations = _per_burn(accelerations, "accelerations", (*self.starts.shape, 3))

    @property
    def total_delta_v(self) -> Float[Array, "..."]:
        """The sum of size times duration, m/s: overlapping firings each pay in full."""
        require_x64()
        return jnp.sum(safe_norm(self.accelerations) * self.durations, axis=-1)


class DragSwitches(_AbstractPlan):
    """Spells for which the two craft change their ballistic coefficients, as by turning a panel.

    Each change adds to that craft's coefficient in `truth.Drag`, and overlapping ones add up.

    Args:
        starts: (K,) seconds.
        durations: (K,) seconds.
        chief_changes: (K,) signed changes of the chief's Cd A / m, in m²/kg.
        deputy_changes: The same for the deputy.
    """

    starts: Field
    durations: Field
    chief_changes: Field
    deputy_changes: Field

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


Firings = Burns | DragSwitches
Plan = Impulses | Firings


def require_one_plan(plan: Plan, name: str, *kinds: type) -> None:
    require_type(plan, name, *kinds)
    times, *rest = jax.tree.leaves(plan)
    if times.ndim != 1:
        raise ValueError(f"`{name}` must be one plan, with no leading axis. Use jax.vmap for many.")
    for values in rest:
        require_finite(values, name)


def event_times(plan: Plan) -> Float[Array, "... events"]:
    """When the acceleration jumps."""
    if isinstance(plan, Impulses):
        return jnp.asarray(plan.times)
    return jnp.concatenate([plan.starts, plan.starts + plan.durations], axis=-1)


def start_times(plan: Plan) -> Field:
    return plan.times if isinstance(plan, Impulses) else plan.starts


def scaled(plan: Plan, factors: Float[ArrayLike, "... burns"]) -> Plan:
    """Each burn at this many times its strength."""
    if isinstance(plan, DragSwitches):
        changes = plan.chief_changes * factors, plan.deputy_changes * factors
        return DragSwitches(plan.starts, plan.durations, *changes)
    factors = jnp.asarray(factors)[..., None]
    if isinstance(plan, Impulses):
        return Impulses(plan.times, plan.delta_vs * factors)
    return Burns(plan.starts, plan.durations, plan.accelerations * factors)


def for_chief(plan: DragSwitches) -> DragSwitches:
    """The chief's part, as a plan that it can fly in a deputy's place."""
    return DragSwitches(plan.starts, plan.durations, plan.deputy_changes, plan.chief_changes)


def strengths(plan: Firings) -> Float[Array, "... burns"]:
    """How hard each firing pushes, in the plan's own unit. Zero for an unused slot."""
    if isinstance(plan, Burns):
        return safe_norm(plan.accelerations)
    return jnp.abs(plan.chief_changes) + jnp.abs(plan.deputy_changes)


def retimed(plan: Firings, starts: Array, durations: Array) -> Firings:
    return eqx.tree_at(lambda plan: (plan.starts, plan.durations), plan, (starts, durations))


def _in_use(plan: Plan) -> np.ndarray:
    _, *rest = map(np.asarray, jax.tree.leaves(plan))
    if isinstance(plan, Impulses):
        return np.asarray(rest[0].any(axis=1))
    return (rest[0] != 0) & np.column_stack(rest[1:]).any(axis=1)


def tidied(plan: Plan) -> Plan:
    """The burns in use, in order of time. A stored plan then draws the same errors as this one."""
    order = np.argsort(np.asarray(start_times(plan)), kind="stable")
    return jax.tree.map(lambda field: np.asarray(field)[order[_in_use(plan)[order]]], plan)
