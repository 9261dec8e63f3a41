"""A controller at work in every lane: its memory, its commands, and the watch for divergence."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core import Status, StatusItem, as_shape, fail, map_lanes, require_type, safe_norm
from ...orbits._internal import conic, dot
from .._engine._batching import Mask, pick_lanes
from .._engine._fleet import CHIEF, DEPUTY, NEVER, Shared, finite_lanes
from .._forces._terms import Lanes, PerLane
from .._integrators._stops import LaneState
from ._controller import AbstractController, Command, Observation

# A loop has diverged once its error is this many times that at its start, and this many metres.
_GROWTH, _FLOOR = 100.0, 1000.0
COMMAND_SHAPES = {"impulse": (3,), "thrust": (3,), "ballistic_change": ()}


class ControlRecord(NamedTuple):
    """What a flight saves of its controller. It changes only at events."""

    memory: Any
    last_event: Any
    thrust: Any  # held since then, or `None`
    delta_v: Any  # of impulses and held thrust, up to then


class ControlState(NamedTuple):
    own: Any  # as in `Fleet.controller`
    record: ControlRecord
    next_event: PerLane
    ballistic_change: PerLane | None
    allowed_error: PerLane  # infinite until the first event


class Observations(NamedTuple):
    """The fields of an `Observation`, with lanes last."""

    t: PerLane
    chief: Array
    deputy: Array
    target: Array
    switched: PerLane


def in_each_lane(method: Callable[..., Any], boxed: Any, own: Any, *arguments: Any) -> Any:
    """`method(controller, *arguments)`, where those and the result have lanes last."""

    def of_one(boxed: Any, own: Any, *arguments: Any) -> Any:
        given = [Observation(*x) if isinstance(x, Observations) else x for x in arguments]
        return jax.tree.map(jnp.asarray, method(eqx.combine(own, boxed.unbox()), *given))

    return map_lanes(of_one, boxed, own, *arguments)


def observe(t: PerLane, state: LaneState, last_event: PerLane) -> Observations:
    chief, deputy, *target = (jnp.concatenate(member) for member in state.members)
    return Observations(t, chief, deputy, target[0] if target else chief, last_event)


def _next_event(controller: AbstractController, memory: Any) -> Array:
    time = jnp.asarray(controller.next_event(memory), float)
    if time.shape:
        raise ValueError(f"`next_event` must return one number, but its shape is {time.shape}.")
    return jnp.where(time > NEVER, NEVER, time)


def _at_event(controller: AbstractController, seen: Observation, memory: Any) -> tuple:
    found = controller.at_event(seen, memory)
    if not (isinstance(found, tuple) and len(found) == 2):
        raise TypeError("`at_event` must return a pair: a truth.Command, and the new memory.")
    require_type(found[0], "at_event(...)[0]", Command)
    fields = {
        name: as_shape(value, f"Command.{name}", shape)
        for name, shape in COMMAND_SHAPES.items()
        if (value := getattr(found[0], name)) is not None
    }
    return dataclasses.replace(found[0], **fields), found[1]


def command_in_lanes(boxed: Any, own: Any, seen: Observations, memory: Any) -> tuple[Command, Any]:
    if boxed.unbox()._acts_in_lanes:
        return eqx.combine(own, boxed.unbox()).at_event(seen, memory)
    return in_each_lane(_at_event, boxed, own, seen, memory)


def _continuous_thrust(controller: AbstractController, seen: Observation, memory: Any) -> Any:
    thrust = controller.continuous_thrust(seen, memory)
    return None if thrust is None else as_shape(thrust, "continuous_thrust(...)", (3,))


def continuous_thrust(boxed: Any, own: Any, record: ControlRecord, seen: Observations) -> Any:
    return in_each_lane(_continuous_thrust, boxed, own, seen, record.memory)


def control_error(boxed: Any, own: Any, record: ControlRecord, seen: Observations) -> Array:
    def error(controller: AbstractController, seen: Observation, memory: Any) -> Any:
        return as_shape(controller.error(seen, memory), "error(...)", (6,))

    return in_each_lane(error, boxed, own, seen, record.memory)


def _promote_memory(memory: Any, later: Any) -> Any:
    """The first memory in the types of later ones, so that a zero may stand for a float."""
    before, after = (jax.tree.map(lambda leaf: leaf.shape[:-1], each) for each in (memory, later))
    if before != after:
        raise ValueError(
            f"`init` gives a memory of shapes {before}, and `at_event` one of {after}. They must "
            "be the same, since a flight is one compiled loop."
        )

    def promote(first: Array, other: Any) -> Array:
        if jnp.issubdtype(first.dtype, jax.dtypes.prng_key):
            return first
        return first.astype(jnp.promote_types(first.dtype, other.dtype))

    return jax.tree.map(promote, memory, later)


def require_atmosphere_to_change(command: Command, atmosphere: Any) -> None:
    if command.ballistic_change is not None and atmosphere is None:
        raise ValueError("A `ballistic_change` needs an atmosphere. Pass truth.Forces(drag=...).")


def start_control(
    shared: Shared, own: Any, state: LaneState
) -> tuple[ControlState, Command, bool, StatusItem]:
    """The state at t = 0, an idle command, whether thrust is continuous, and any bar to flying."""
    zero = jnp.zeros_like(state.members[CHIEF][0][0])
    seen, boxed = observe(zero, state, zero), shared.controller
    assert boxed is not None
    memory = in_each_lane(lambda controller, seen: controller.init(seen), boxed, own, seen)
    command, later = jax.eval_shape(lambda: command_in_lanes(boxed, own, seen, memory))
    require_atmosphere_to_change(command, shared.environment.atmosphere)

    held = jax.tree.map(jnp.zeros_like, command)
    record = ControlRecord(_promote_memory(memory, later), zero, held.thrust, zero)
    first = in_each_lane(_next_event, boxed, own, record.memory)
    control = ControlState(own, record, first, held.ballistic_change, zero + np.inf)
    continuous = jax.eval_shape(lambda: continuous_thrust(boxed, own, record, seen)) is not None

    def check(own: Any, chief: Array) -> StatusItem:
        controller = eqx.combine(own, boxed.unbox())
        return jax.tree.map(jnp.asarray, controller.check(chief, shared.environment.body))

    status = jax.vmap(check, -1)(own, seen.chief)
    status = fail(
        fail(status, first < 0, Status.negative_time), jnp.isnan(first), Status.invalid_input
    )
    return control, held, continuous, status


def divergence(
    shared: Shared, control: ControlState, t: PerLane, state: LaneState
) -> tuple[Mask, PerLane]:
    """Whether each lane has diverged, and the size of its error in metres."""
    assert shared.controller is not None
    test, mu = shared.controller.unbox()._divergence_test(), shared.environment.body.mu
    shared, control, t, state = jax.lax.stop_gradient((shared, control, t, state))
    if test != "error":
        escaped = ~(conic(*state.members[DEPUTY], jax.lax.stop_gradient(mu))[0] < 1)
        return escaped & (test == "escape"), jnp.zeros_like(t)
    seen = observe(t, state, control.record.last_event)
    position, velocity = jnp.split(
        control_error(shared.controller, control.own, control.record, seen), 2
    )
    chief = state.members[CHIEF]
    seconds_per_radian_squared = dot(chief[0], chief[0]) / dot(chief[1], chief[1])
    size = jnp.sqrt(dot(position, position) + dot(velocity, velocity) * seconds_per_radian_squared)
    return ~(size <= control.allowed_error), size


def held_delta_v(record: ControlRecord, t: Any) -> Any:
    """What impulses and held thrust have used by a time before the next event."""
    if record.thrust is None:
        return record.delta_v
    return record.delta_v + safe_norm(jnp.moveaxis(record.thrust, 0, -1)) * (t - record.last_event)


def control_event(
    shared: Shared, control: ControlState, t: PerLane, state: LaneState, due: Mask, error: PerLane
) -> tuple[ControlState, Lanes | None, StatusItem]:
    """The state after the lanes that are `due` have had their event, their impulse, and faults."""
    boxed, own, record = shared.controller, control.own, control.record
    seen = observe(t, state, record.last_event)
    command, memory = command_in_lanes(boxed, own, seen, record.memory)
    memory = jax.tree.map(lambda new, old: new.astype(old.dtype), memory, record.memory)
    spent, impulse = held_delta_v(record, t), command.impulse
    if impulse is not None:
        spent, impulse = spent + safe_norm(impulse.T), jnp.where(due[None], impulse, 0.0)

    is_first = control.allowed_error == np.inf
    after = ControlState(
        None,
        ControlRecord(memory, t, command.thrust, spent),
        in_each_lane(_next_event, boxed, own, memory),
        command.ballistic_change,
        jnp.where(is_first, _GROWTH * error + _FLOOR, control.allowed_error),
    )
    status = fail(
        Status.successful, due & ~finite_lanes((command, after.next_event)), Status.diverged
    )
    status = fail(status, due & (after.next_event < t), Status.negative_time)
    return pick_lanes(due, after, control._replace(own=None))._replace(own=own), impulse, status
