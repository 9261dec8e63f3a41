"""Feedback laws, and the controller that flies one."""

import abc
import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._core import (
    Field,
    Flag,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector3,
    Vector6,
    as_count,
    as_positive,
    as_shape,
    is_concrete,
    require,
    require_type,
    safe_norm,
)
from ...orbits import Body
from ._controller import AbstractController, Command, Observation, offset_from_target


class AbstractLaw(eqx.Module):
    """A feedback law. Subclass it and write `__call__`; the other methods are optional.

    Its parameters are fields, so `jax.grad` can differentiate with respect to them. `refine.gains`
    tunes a field named `gains`.

    Examples:
        >>> class Hover(truth.AbstractLaw):
        ...     gains: jax.Array
        ...     def __call__(self, seen):
        ...         return -self.gains[0] * seen.rtn[:3] - self.gains[1] * seen.rtn[3:]
        >>> chief = orbits.elements_to_state([7000e3, 0, 1.7, 0, 0, 0])
        >>> deputy = relative.rtn_to_state(chief, [0, 0, 100, 0, 0, 0])
        >>> law = Hover(jnp.array([1e-4, 2e-2]))
        >>> bool(abs(truth.propagate(chief, deputy, [3000], control=law).rtn).max() < 1e-3)
        True
    """

    @abc.abstractmethod
    def __call__(self, seen: Observation) -> Vector3:
        """The acceleration to command, in m/s² along the deputy's own RTN axes.

        It must be continuous in time, but for jumps at the times that `next_switch` gives.
        """

    def coasting_target(self) -> Numbers | None:
        """An inertial state at t = 0, for the loop to fly without thrust as `seen.target`."""
        return None

    def next_switch(self, switched: Scalar) -> Numbers:
        """The time of the next jump after `switched`, s. The loop stops exactly there."""
        return np.inf

    def error(self, seen: Observation) -> Vector6:
        """Position and velocity minus their goal, m and m/s. By default, `rtn` from the target.

        Tuning bounds it, and the loop monitors it for divergence. Override it for any other goal.
        """
        return offset_from_target(seen)

    def check(self, chief_state: Vector6, body: Body) -> StatusItem:
        """A failed `Status` if the law does not apply to this initial inertial chief state."""
        return Status.successful


class _Loop(NamedTuple):
    """The memory of `Feedback`."""

    on: Flag
    switched: Scalar
    next_switch: Scalar
    next_sample: Scalar
    samples: Int[Array, ""]  # taken so far
    held: Vector3 | None


class Feedback(AbstractController):
    """The controller that flies a law. Pass it to `propagate` as `control`.

    Args:
        law: An `AbstractLaw`.
        start: The deputy coasts until this time, s. A flight that starts later is under
            control from its own start.
        sample_period: Hold each command, in the deputy's RTN axes, for this many seconds. By
            default the control is continuous.
        max_acceleration: A larger command is scaled down to this size, m/s².
        dead_band: A smaller command gives no thrust, and a larger one is reduced by this, m/s².
            The thrust thus has no jump, at which a continuous loop would chatter.
        max_events: The most samples and switches in a flight. With this bound, the gradient of a
            sampled loop costs a few flights for any number of weights. It is found for you, unless
            the period or the times are traced, or the law has a `next_switch`.
    """

    law: AbstractLaw
    start: Field
    sample_period: Field | None
    max_acceleration: Field | None
    dead_band: Field
    _max_events: int | None = eqx.field(static=True)

    def __init__(
        self,
        law: AbstractLaw,
        *,
        start: Numbers = 0.0,
        sample_period: Numbers | None = None,
        max_acceleration: Numbers | None = None,
        dead_band: Numbers = 0.0,
        max_events: int | None = None,
    ) -> None:
        require_type(law, "law", AbstractLaw)
        # As arrays, a law's plain numbers can change without recompiling.
        self.law = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, law)
        self.start = as_shape(start, "start", ())
        self.sample_period = _optional(sample_period, "sample_period", "seconds")
        self.max_acceleration = _optional(max_acceleration, "max_acceleration", "m/s²")
        self.dead_band = as_shape(dead_band, "dead_band", ())
        self._max_events = None if max_events is None else as_count(max_events, "max_events")
        for name in ("start", "dead_band"):
            require(np.greater_equal, f"`{name}` must not be negative.", getattr(self, name), 0.0)

    def init(self, seen: Observation) -> _Loop:
        start = jnp.where(self.start < seen.t, seen.t, self.start)
        continuous = self.sample_period is None
        first_sample = jnp.asarray(np.inf) if continuous else start
        held = None if continuous else jnp.zeros(3)
        return _Loop(jnp.asarray(False), start, start, first_sample, jnp.zeros((), int), held)

    def next_event(self, memory: _Loop) -> Scalar:
        sooner = memory.next_sample < memory.next_switch
        return jnp.where(sooner, memory.next_sample, memory.next_switch)

    def at_event(self, seen: Observation, memory: _Loop) -> tuple[Command, _Loop]:
        switching = memory.next_switch <= memory.next_sample
        sampling = memory.next_sample <= memory.next_switch
        switched = jnp.where(switching, memory.next_switch, memory.switched)
        memory = memory._replace(
            on=jnp.asarray(True),
            switched=switched,
            next_switch=jnp.where(
                switching, jnp.asarray(self.law.next_switch(switched)), memory.next_switch
            ),
        )
        if self.sample_period is None or memory.held is None:
            return Command(), memory
        memory = memory._replace(
            next_sample=jnp.where(
                sampling, memory.next_sample + self.sample_period, memory.next_sample
            ),
            samples=memory.samples + sampling,
            held=jnp.where(sampling, self._thrust(seen, memory), memory.held),
        )
        return Command(thrust=memory.held), memory

    def continuous_thrust(self, seen: Observation, memory: _Loop) -> Vector3 | None:
        if self.sample_period is not None:
            return None
        return jnp.where(memory.on, self._thrust(seen, memory), 0.0)

    def max_events(self, duration: float | None) -> int | None:
        if self._max_events is not None or duration is None or self.sample_period is None:
            return self._max_events
        switches = type(self.law).next_switch is not AbstractLaw.next_switch
        if switches or not is_concrete(self.sample_period):
            return None
        # One more for the sample at the start, and one for rounding.
        return math.floor(duration / float(self.sample_period)) + 2

    def coasting_target(self) -> Numbers | None:
        return self.law.coasting_target()

    def error(self, seen: Observation, memory: _Loop) -> Vector6:
        return self.law.error(dataclasses.replace(seen, switched=memory.switched))

    def check(self, chief_state: Vector6, body: Body) -> StatusItem:
        return self.law.check(chief_state, body)

    def _overrides_error(self) -> bool:
        return type(self.law).error is not AbstractLaw.error

    def _event_times(self) -> Array:
        return jnp.asarray(self.start)[..., None]

    def _memory_to_report(self, memory: _Loop) -> None:
        return None

    def _thrust(self, seen: Observation, memory: _Loop) -> Vector3:
        seen = dataclasses.replace(seen, switched=memory.switched)
        command = jnp.asarray(as_shape(self.law(seen), "law(seen)", (3,)))
        size, band = safe_norm(command), self.dead_band
        delivered, changed = jnp.maximum(size - band, 0.0), band > 0
        if self.max_acceleration is not None:
            changed |= delivered > self.max_acceleration
            delivered = jnp.minimum(delivered, self.max_acceleration)
        # A command that passes unchanged keeps its derivative at zero too.
        return command * jnp.where(changed, delivered / jnp.where(size > 0, size, 1.0), 1.0)


def _optional(value: Any, name: str, unit: str) -> Field | None:
    return None if value is None else as_positive(value, name, unit)


def as_controller(control: AbstractController | AbstractLaw) -> AbstractController:
    require_type(control, "control", AbstractController, AbstractLaw)
    return Feedback(control) if isinstance(control, AbstractLaw) else control
