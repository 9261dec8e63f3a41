"""Plans and controllers for a flight that starts at some other time than t = 0.

The engine counts from the start of its flight, and the user from the zero of the forces' clock.
"""

import dataclasses
from typing import Any, Literal

import jax.numpy as jnp

from .._core import Field, Numbers, StatusItem, Vector6
from ..maneuvers._internal import Plan
from ..orbits import Body
from ._controllers._controller import AbstractController, Command, Observation


def plan_from(plan: Plan | None, start: Field) -> Plan | None:
    """A burn before the start gets a negative time, and so fails. An unused slot does not."""
    if plan is None:
        return None
    times = plan.start_times - start
    return plan._perturb(jnp.where((times < 0) & (plan._strengths == 0), 0.0, times), lambda x: x)


class ControllerFrom(AbstractController):
    """`inner`, on a clock that reads `start` when the flight begins. `target` is as of then."""

    inner: AbstractController
    start: Field
    target: Any

    def _on_clock(self, seen: Observation) -> Observation:
        return dataclasses.replace(seen, t=seen.t + self.start, switched=seen.switched + self.start)

    def init(self, seen: Observation) -> Any:
        return self.inner.init(self._on_clock(seen))

    def next_event(self, memory: Any) -> Numbers:
        return jnp.asarray(self.inner.next_event(memory), float) - self.start

    def at_event(self, seen: Observation, memory: Any) -> tuple[Command, Any]:
        # It is told the very time that it named, which adding the start back could round.
        t = jnp.asarray(self.inner.next_event(memory), float)
        return self.inner.at_event(dataclasses.replace(self._on_clock(seen), t=t), memory)

    def continuous_thrust(self, seen: Observation, memory: Any) -> Numbers | None:
        return self.inner.continuous_thrust(self._on_clock(seen), memory)

    def max_events(self, duration: float | None) -> int | None:
        return self.inner.max_events(duration)

    def coasting_target(self) -> Numbers | None:
        return self.target

    def error(self, seen: Observation, memory: Any) -> Vector6:
        return self.inner.error(self._on_clock(seen), memory)

    def check(self, chief_state: Vector6, body: Body) -> StatusItem:
        return self.inner.check(chief_state, body)

    def _divergence_test(self) -> Literal["error", "escape"] | None:
        return self.inner._divergence_test()

    def _memory_to_report(self, memory: Any) -> Any:
        return self.inner._memory_to_report(memory)
