"""A controller as one sample has it: with its thruster's bias, a late start and noisy estimates."""

import abc
import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core import Field, Matrix6, Numbers, StatusItem, Vector6, as_shape
from ...navigation._internal import standard_normals
from ...orbits import Body
from ...orbits._internal import dot
from ...relative._internal import offset_from_rtn
from ...truth import AbstractController, Command, Feedback, Observation
from ...truth._internal import Delivered, Paths
from .._sampling._draw import DrawnErrors

_ROUNDING = 1e-6


def rotate(vectors: Array, rotations: Array) -> Array:
    """By Cayley's formula, which needs no sine and is smooth at no turn."""
    half, vectors = rotations.T / 2, vectors.T
    across = jnp.cross(half, vectors, axis=0)
    change = (across + jnp.cross(half, across, axis=0)) * (2 / (1 + dot(half, half)))[None]
    return (vectors + change).T


def as_delivered(asked: Array, strength: Array, pointing: Array) -> Array:
    """What a thruster with these errors makes of (N, 3) commands."""
    return rotate(asked * strength[:, None], pointing)


class AbstractLoop(AbstractController):
    """A controller that chooses the burns of a plan. Each slot has its own errors."""

    @property
    @abc.abstractmethod
    def batch_size(self) -> int: ...

    @property
    def saved_times(self) -> Field | np.ndarray:
        """When its memory is wanted, beside at the end."""
        return np.zeros(0)

    @abc.abstractmethod
    def own_parts(self, drawn: DrawnErrors) -> Any:
        """Its fields that differ between samples, as in `Control.own`."""

    def latest_cut_offs(self, own: Any) -> Array:
        """For each sample, if a burn could end after the problem does."""
        return jnp.zeros(())

    @abc.abstractmethod
    def burns(self, paths: Paths, drawn: DrawnErrors) -> tuple[Any, Any]:
        """The plans as flown, and their `Tally`, from flights saved at those times and the end."""


def estimate_deputy(
    chief: Vector6, deputy: Vector6, root: Matrix6 | None, noise: Any, number: Array
) -> Vector6:
    """Its inertial state by estimate `number`, whose errors in `rtn` have this covariance root."""
    if root is None:
        return deputy
    normals = standard_normals(noise, number, slice(0, 6))
    return deputy + offset_from_rtn(chief, jnp.sum(root * normals[None], axis=1))


class _Memory(NamedTuple):
    inner: Any
    events: Array
    latest: Array  # the time of the last of them
    pulses: Array  # how many impulses it has fired


class DispersedController(AbstractController):
    """`Feedback` starts `delay` seconds late. Any other controller has a clock that is so late.

    In a batch, the `controller` is shared and the other fields are each sample's own.
    """

    controller: Any
    mounting: Any = None  # (slots, 3, 3) what the thruster makes of a command
    delay: Any = None
    navigation_root: Any = None
    navigation_noise: Any = None

    @property
    def _inner(self) -> tuple[AbstractController, Any]:
        """The controller to fly, and how late its clock is."""
        if not isinstance(self.controller, Feedback):
            return self.controller, self.delay
        start = self.controller.start + self.delay
        return eqx.tree_at(lambda loop: loop.start, self.controller, start), 0.0

    def _by_its_clock(self, seen: Observation) -> Observation:
        lag = self._inner[1]
        return dataclasses.replace(seen, t=seen.t - lag, switched=seen.switched - lag)

    def _deliver(self, command: Any, name: str, slot: Any = 0) -> Array | None:
        if command is None:
            return None
        mounting = self.mounting[slot % len(self.mounting) if len(self.mounting) > 1 else 0]
        return jnp.sum(mounting * as_shape(command, name, (3,))[None], axis=1)

    def init(self, seen: Observation) -> _Memory:
        return _Memory(self._inner[0].init(seen), jnp.zeros((), int), seen.t, jnp.zeros((), int))

    def next_event(self, memory: _Memory) -> Array:
        controller, lag = self._inner
        due = controller.next_event(memory.inner) + lag
        # What an early clock would do before t = 0, it does then. Shifting a time there and back
        # can also round it to just before the latest event.
        is_due_now = (memory.latest == 0) | (due > memory.latest - _ROUNDING)
        return jnp.where((due < memory.latest) & is_due_now & (lag != 0), memory.latest, due)

    def at_event(self, seen: Observation, memory: _Memory) -> tuple[Command, _Memory]:
        controller = self._inner[0]
        number = memory.inner.samples if isinstance(controller, Feedback) else memory.events
        navigation = self.navigation_root, self.navigation_noise, number
        estimate = estimate_deputy(seen.chief, seen.deputy, *navigation)
        given = dataclasses.replace(self._by_its_clock(seen), deputy=estimate)
        command, inner = controller.at_event(given, memory.inner)
        parts = command.impulse, command.thrust, command.ballistic_change
        asked = Command(*(x if x is None else jnp.asarray(x, float) for x in parts))
        command = Delivered(
            self._deliver(command.impulse, "Command.impulse", memory.pulses),
            self._deliver(command.thrust, "Command.thrust"),
            asked.ballistic_change,
            asked,
        )
        fires = asked.impulse is not None and asked.impulse.any()
        return command, _Memory(inner, memory.events + 1, seen.t, memory.pulses + fires)

    def continuous_thrust(self, seen: Observation, memory: _Memory) -> Array | None:
        thrust = self._inner[0].continuous_thrust(self._by_its_clock(seen), memory.inner)
        return self._deliver(thrust, "continuous_thrust(...)")

    def max_events(self, duration: float | None) -> int | None:
        return self.controller.max_events(duration)

    def coasting_target(self) -> Numbers | None:
        return self.controller.coasting_target()

    def error(self, seen: Observation, memory: _Memory) -> Vector6:
        return self._inner[0].error(self._by_its_clock(seen), memory.inner)

    def check(self, chief_state: Vector6, body: Body) -> StatusItem:
        return self.controller.check(chief_state, body)

    def _divergence_test(self) -> Any:
        return self.controller._divergence_test()

    def _event_times(self) -> Any:
        controller, lag = self._inner
        return controller._event_times() + lag

    def _memory_to_report(self, memory: _Memory) -> Any:
        return self.controller._memory_to_report(memory.inner)
