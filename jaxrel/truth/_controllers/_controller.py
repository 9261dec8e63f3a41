"""Controllers: what decides, between the legs of a flight, what the deputy does next."""

import abc
from typing import Any, ClassVar, Literal

import equinox as eqx
import numpy as np

from ..._core import Numbers, Scalar, Status, StatusItem, Vector6
from ...orbits import Body
from ...relative._internal import rtn_from_offset


class Observation(eqx.Module):
    """The input of a law or a controller at one instant.

    Attributes:
        t: Seconds on the forces' clock, which starts at 0 unless `propagate` has a `start`.
        chief: (6,) inertial state, m and m/s.
        deputy: (6,) inertial state, m and m/s.
        target: (6,) the `coasting_target` as it is now; the chief's state, if there is none.
        switched: For a law, when the control started, or the latest `next_switch` time since. For
            a controller, the time of its previous event, or at first of the start. Seconds.
    """

    t: Scalar
    chief: Vector6
    deputy: Vector6
    target: Vector6
    switched: Scalar

    @property
    def rtn(self) -> Vector6:
        """(6,) the deputy in the chief's RTN frame, m and m/s."""
        return rtn_from_offset(self.chief, self.deputy - self.chief)


class Command(eqx.Module):
    """A controller's command to the deputy. A field that is `None` costs nothing.

    Attributes:
        impulse: (3,) a delta-v to apply at once, in m/s along the deputy's own RTN axes.
        thrust: (3,) an acceleration to hold until the next event, in m/s² along those axes.
        ballistic_change: An increment to the deputy's Cd A / m until the next event, m²/kg.
    """

    impulse: Any = None
    thrust: Any = None
    ballistic_change: Any = None


class Delivered(Command):
    """What an imperfect thruster made of the command `asked` of it, which a filter needs."""

    asked: Any = None


def offset_from_target(seen: Observation) -> Vector6:
    return rtn_from_offset(seen.target, seen.deputy - seen.target)


class AbstractController(eqx.Module):
    """A controller with memory. Subclass it and write `init`, `next_event` and `at_event`.

    The flight stops at each of its events, and asks it for a `Command`. Each deputy has its own
    memory: any pytree of arrays, whose shapes never change. The controller's parameters are fields,
    and `jax.grad` can differentiate with respect to them.

    Examples:
        >>> class Damper(truth.AbstractController):
        ...     share: float
        ...     def init(self, seen):
        ...         return 0.0  # the time of the next burn
        ...     def next_event(self, memory):
        ...         return memory
        ...     def at_event(self, seen, memory):
        ...         impulse = jnp.array([0, 0, -self.share * seen.rtn[5]])
        ...         return truth.Command(impulse=impulse), memory + 600
        >>> chief = orbits.elements_to_state([7000e3, 0, 1.7, 0, 0, 0])
        >>> deputy = relative.rtn_to_state(chief, [0, 0, 100, 0, 0, 0])
        >>> flight = truth.propagate(chief, deputy, [20_000], control=Damper(0.7))
        >>> bool(abs(flight.rtn[0, 2]) < 0.1)
        True
    """

    # Whether its events are about an orbit apart, so that the Störmer method repays its start-up.
    _has_long_legs: ClassVar[bool] = False
    # Whether `at_event` is written for all lanes at once, with the lane as every array's last axis.
    _acts_in_lanes: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, seen: Observation) -> Any:
        """The memory at the start of the flight, which is at `seen.t`."""

    @abc.abstractmethod
    def next_event(self, memory: Any) -> Numbers:
        """When `at_event` is next to be called, in seconds from t = 0. Infinity is never."""

    @abc.abstractmethod
    def at_event(self, seen: Observation, memory: Any) -> tuple[Command, Any]:
        """The command, and the new memory."""

    def continuous_thrust(self, seen: Observation, memory: Any) -> Numbers | None:
        """(3,) an acceleration that is smooth between events, in m/s² along the deputy's RTN axes.

        It adds to that of the latest command. By default there is none, which is faster.
        """
        return None

    def max_events(self, duration: float | None) -> int | None:
        """An upper bound on the events in `duration` seconds. A traced `duration` is `None`.

        With this bound, a gradient costs a few flights, however many parameters the controller has.
        With none, it costs a flight for each parameter.
        """
        return None

    def error_slots(self) -> int:
        """How many of its impulses have execution errors of their own, in a dispersion.

        Impulses that are not zero take these slots in turn, and start again when they run out.
        Thrust, and the timing of all events, have the errors of the first. With the default of one,
        every command has the same errors, as from a thruster that is miscalibrated and askew.
        """
        return 1

    @property
    def _holds_thrust(self) -> bool:
        """Whether a controller that `_acts_in_lanes` commands thrust."""
        return False

    def coasting_target(self) -> Numbers | None:
        """An inertial state at t = 0, to be flown without thrust as `seen.target`."""
        return None

    def error(self, seen: Observation, memory: Any) -> Vector6:
        """Position and velocity minus their goal, m and m/s. By default, `rtn` from the target.

        If you override it, or there is a target, the flight monitors it for divergence.
        """
        return offset_from_target(seen)

    def check(self, chief_state: Vector6, body: Body) -> StatusItem:
        """A failed `Status` if the controller does not apply to this initial chief state."""
        return Status.successful

    def _divergence_test(self) -> Literal["error", "escape"] | None:
        """With no goal to measure an error from, only an escape counts as divergence."""
        has_goal = self._overrides_error() or self.coasting_target() is not None
        return "error" if has_goal else "escape"

    def _overrides_error(self) -> bool:
        return type(self).error is not AbstractController.error

    def _event_times(self) -> Any:
        """(K,) the events that are known beforehand, at which the path may have a corner."""
        return np.zeros(0)

    def _memory_to_report(self, memory: Any) -> Any:
        return memory
