"""`fly`: the one way into the engine, for `propagate`, safety, dispersion and refinement."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._cache import cached_jit
from ..._core import (
    Boxed,
    Field,
    LaneInputs,
    LaneOutputs,
    Status,
    StatusItem,
    as_shape,
    first_failure,
    is_concrete,
    succeeded,
)
from ..._device import on_cpu
from ...maneuvers._internal import Plan
from .._controllers._closed_loop import ControlRecord, held_delta_v
from .._controllers._controller import AbstractController
from .._forces._atmosphere import is_static
from .._forces._dynamics import Environment
from .._forces._forces import Forces, craft_of
from .._forces._table import ForceTable, is_differentiated
from .._integrators import _differences, _fixed_step
from .._integrators._adaptive import AdaptiveIntegrator
from .._integrators._eclipses import ThroughEclipses
from .._integrators._stormer import Stormer
from .._monitors._envelope import fly_watched
from .._monitors._monitor import Least, Monitors
from ._batching import Mask, anywhere, chunk_size, pick_lanes
from ._derivatives import Method, fly_differentiably
from ._fleet import CHIEF, DEPUTY, TARGET, Fleet, Shared, concatenate_members, member_of
from ._options import Float32Differences, Options
from ._scheduler import Saved

_Result = TypeVar("_Result")
# Each lane of a chunk costs as much whether it is wanted or not.
_COSTLY_CHUNK = 8


class Spacecraft(NamedTuple):
    """Some chiefs, or some deputies. The plan and the coefficient are shared, or one each."""

    states: Float[Array, "count 6"] | Field
    plan: Plan | None = None
    ballistic: Any = None  # in place of that in the forces
    path: Any = None  # which of a force table's paths each is near, if not that of its role
    is_chief: Any = None  # to the forces, if not by its role


class Control(NamedTuple):
    """`own` has the controller's structure, and a row of each leaf that differs by deputy."""

    controller: Boxed
    own: Any = None

    @classmethod
    def of(cls, controller: AbstractController | None) -> "Control | None":
        return None if controller is None else cls(Boxed(controller))

    def event_times(self, count: int) -> Float[Array, "count events"]:
        """Those that are known beforehand, for each of `count` deputies."""

        def of_one(own: Any) -> Array:
            return jnp.asarray(eqx.combine(own, self.controller.unbox())._event_times())

        return jax.vmap(of_one, axis_size=count)(self.own)


class Extreme(NamedTuple):
    """Where a monitor's margins were least."""

    margin: Float[Array, "count *margins"]
    time: Float[Array, "count *margins"]
    chief: Float[Array, "count *margins 6"]
    offset: Float[Array, "count *margins 6"]
    error: Float[Array, "count *margins"]


class Paths(NamedTuple):
    """Zeros for a craft that failed. Under a controller or monitors, each deputy has its chief."""

    chiefs: Float[Array, "chiefs times 6"]
    deputies: Float[Array, "count times 6"]
    status: StatusItem  # of each deputy; its chief's, if that failed
    # These three are a controller's.
    targets: Float[Array, "count times 6"] | None = None
    delta_v: Float[Array, "count times"] | None = None
    records: ControlRecord | None = None  # leaves of shape (count, times, ...)
    extremes: dict[str, Extreme] | None = None  # by the names of the monitors
    stop: Float[Array, " count"] | None = None  # if `until` ended it. Later times hold that state


@cached_jit
def _pack_fleet(
    chiefs: Spacecraft,
    deputies: Spacecraft,
    times: Field,
    forces: Forces,
    control: Control | None,
    limits: tuple[Field, Field],
    table: ForceTable | None,
    monitors: Monitors | None,
    start: Field | None,
) -> LaneInputs:
    def member(crafts: Spacecraft, role: int, count: int) -> Any:
        path = np.int32(role) if crafts.path is None else crafts.path
        craft = craft_of(forces, role == CHIEF, count, crafts.ballistic, table and path)
        if crafts.is_chief is not None:
            craft = dataclasses.replace(craft, is_chief=craft.is_chief & crafts.is_chief)
        return member_of(jnp.broadcast_to(crafts.states, (count, 6)), craft, crafts.plan)

    count, own, plan = len(deputies.states), None, deputies.plan
    are_apart = control is None and monitors is None
    # In open loop a chief flies on its deputies' legs if it can, and so shares their errors.
    if chiefs.plan is None and plan is not None:
        fits = plan.start_times.shape[:-1] in ((), (len(chiefs.states),))
        if plan._moves_chief or (fits and are_apart):
            chiefs = chiefs._replace(plan=plan._for_chief())
    if are_apart:
        pair = member(chiefs, CHIEF, len(chiefs.states)), member(deputies, DEPUTY, count)
        members = (concatenate_members(*pair),)
        times = times if times.ndim == 1 else jnp.tile(times.T, (1, 2))
    else:
        members, times = (member(chiefs, CHIEF, count), member(deputies, DEPUTY, count)), times.T
    if control is not None:
        if (target := control.controller.unbox().coasting_target()) is not None:
            target = as_shape(target, "coasting_target()", (6,))
            members += (member(Spacecraft(target, None, deputies.ballistic), TARGET, count),)
        own = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), control.own)
    wanted = jnp.ones(members[0].state.shape[-1], bool)
    fleet = Fleet(members, own, wanted, start)
    limits = jax.lax.stop_gradient(limits)
    environment = Environment.of(forces)
    if table is not None:
        # A table holds no derivative in the forces' own numbers, so then it serves no lane.
        is_void = is_differentiated(environment.costly_parts())
        environment = environment._replace(table=table._replace(reach=table.reach * ~is_void))
    shared = Shared(environment, control and control.controller, *limits, monitors=monitors)
    return LaneInputs(fleet, shared, times)


def _extreme(least: Least) -> Extreme:
    return Extreme(*(x.T for x in (least.margin, least.time, *least.motion[:, :6], least.error)))


@cached_jit(static=["leaders"])
def _unpack_paths(flown: LaneOutputs, times: Field, leaders: int) -> Paths:
    saved: Saved = flown.timed
    rows, (status, seen) = saved.rows.T, flown.untimed
    members, continuous = divmod(rows.shape[-1], 6)
    if members == 1:
        own, chiefs = (
            jax.tree.map(lambda x, part=part: x[part], status)
            for part in (slice(leaders, None), slice(leaders))
        )
        return Paths(rows[:leaders], rows[leaders:], first_failure(chiefs, own))
    paths, times = Paths(rows[..., :6], rows[..., 6:12], status), times.reshape(len(times), -1)
    if seen is not None:
        times = jnp.where(times > seen.stop[None], seen.stop[None], times)
        extremes = {name: _extreme(least) for name, least in seen.leasts.items()}
        paths = paths._replace(extremes=extremes, stop=seen.crossing and seen.stop)
    if saved.control is None:
        return paths
    spent = held_delta_v(saved.control, times).T
    return paths._replace(
        targets=rows[..., 12:18] if members > 2 else None,
        delta_v=spent + rows[..., -1] if continuous else spent,
        records=jax.tree.map(lambda leaf: jnp.moveaxis(leaf, (-1, -2), (0, 1)), saved.control),
    )


@cached_jit
def _needs_adaptive(status: StatusItem) -> Bool[Array, "..."]:
    return (status == Status.inaccurate) | (status == Status.max_steps_reached)


@cached_jit
def _may_be_beyond_table(status: StatusItem) -> Bool[Array, "..."]:
    return ~succeeded(status) & (status != Status.invalid_input)


def _is_needless(retry: Bool[Array, "..."]) -> bool:
    """Outside `jit`, the adaptive solver is compiled only once some lane needs it."""
    # Under `vmap` alone, whether any member of the batch does is still known.
    any_lane = retry if is_concrete(retry) else anywhere(retry.ravel())
    return is_concrete(any_lane) and not np.any(np.asarray(any_lane))


def fixed_step_first(
    run: Callable[[Options], tuple[_Result, StatusItem]], options: Options, *inputs: Any
) -> tuple[_Result, StatusItem]:
    """For a caller that compiles `fly` into a kernel of its own, which would hold both solvers."""
    if options.solver is None and is_concrete(inputs, options):
        found, status = run(options.with_solver(Stormer()))
        if _is_needless(_needs_adaptive(status)):
            return found, status
    return run(options)


@cached_jit
def _with_reference(inputs: LaneInputs) -> LaneInputs:
    first = jax.tree.map(lambda leaf: leaf[..., :1], inputs.lanes.members[0])
    return inputs._replace(shared=inputs.shared._replace(reference=jax.lax.stop_gradient(first)))


def _require_served(solver: Any, inputs: LaneInputs) -> None:
    environment, controller = inputs.shared.environment, inputs.shared.controller
    if isinstance(solver, Float32Differences):
        air = environment.atmosphere
        is_plain = not (environment.terms or environment.sun) and (air is None or is_static(air))
        if controller is not None or inputs.shared.monitors is not None or not is_plain:
            raise ValueError(
                "`Float32Differences` flies J2, drag in a steady atmosphere, and plans only. A "
                "controller, or a search for a margin, is flown in float64: leave out `solver`."
            )


def _method(solver: Any, fixed_step: bool, long_legs: bool, shared: Shared) -> Method:
    integrator = _fixed_step.fly_leg if fixed_step else AdaptiveIntegrator(solver)
    if shared.environment.sun is not None:
        integrator = ThroughEclipses(integrator, fixed_step)
    long_legs |= fixed_step
    return Method(integrator, long_legs, chunk_size(long_legs, shared.monitors is not None))


@cached_jit
def _wanted_first(inputs: LaneInputs, wanted: Mask) -> tuple[LaneInputs, Array]:
    """And the order that undoes it. A chunk with no wanted lane then costs nothing."""
    order = jnp.argsort(~wanted, stable=True)
    lanes = jax.tree.map(lambda leaf: leaf[..., order], inputs.lanes._replace(wanted=wanted))
    times = inputs.times if inputs.times.ndim == 1 else inputs.times[:, order]
    return LaneInputs(lanes, inputs.shared, times), jnp.argsort(order)


@cached_jit
def _merge(retry: Mask, again: LaneOutputs, back: Array, flown: LaneOutputs) -> LaneOutputs:
    return pick_lanes(retry, jax.tree.map(lambda leaf: leaf[..., back], again), flown)


def _fly_again(
    retry: Mask, method: Method, max_events: int | None, inputs: LaneInputs, flown: LaneOutputs
) -> LaneOutputs:
    if _is_needless(retry):
        return flown
    if inputs.shared.environment.is_costly and on_cpu():
        method = method._replace(chunk_size=_COSTLY_CHUNK)
    inputs, back = _wanted_first(inputs, retry)
    return _merge(retry, fly_differentiably(method, max_events, inputs), back, flown)


def _fly_lanes(options: Options, inputs: LaneInputs) -> LaneOutputs:
    solver, shared = options.solver, inputs.shared
    max_events = 0 if shared.controller is None else options.max_events
    long_legs = shared.controller is None or shared.controller.unbox()._has_long_legs
    fixed_step = isinstance(solver, Stormer) or (solver is None and long_legs)
    if isinstance(solver, Float32Differences):
        method, inputs = Method(_differences.fly_leg, True, chunk_size()), _with_reference(inputs)
    else:
        method = _method(solver, fixed_step, long_legs, shared)
    flown = fly_differentiably(method, max_events, inputs)

    if shared.environment.table is not None:
        whole = shared._replace(environment=shared.environment._replace(table=None))
        inputs = inputs._replace(shared=whole)
        flown = _fly_again(
            _may_be_beyond_table(flown.untimed[0]), method, max_events, inputs, flown
        )
    if fixed_step and solver is None:
        adaptive = _method(None, False, True, shared)
        flown = _fly_again(_needs_adaptive(flown.untimed[0]), adaptive, max_events, inputs, flown)
    return flown


def fly(
    chiefs: Spacecraft,
    deputies: Spacecraft,
    times: Field | np.ndarray,
    forces: Forces,
    options: Options,
    control: Control | None = None,
    monitors: Monitors | None = None,
    start: Field | None = None,
) -> Paths:
    """Fly deputies beside one chief, or each beside its own, with no check of the arguments.

    `times` ascend. If each deputy has its own chief, they may have a row for each pair. With a
    table in the options, the lanes that fail are flown again under the whole forces. With no solver
    in them, those that the Störmer method cannot serve are then flown again by Dopri8.

    Pairs that `monitors` watch in open loop may each have a `start`, with no burn before it.
    """
    limits = options.tolerance, options.max_steps
    how = control, limits, options.table, monitors, start
    inputs = _pack_fleet(chiefs, deputies, times, forces, *how)
    _require_served(options.solver, inputs)
    fly_lanes = partial(_fly_lanes, options)
    is_plain = monitors is None or is_concrete(inputs)
    flown = fly_lanes(inputs) if is_plain else fly_watched(fly_lanes, inputs)
    return _unpack_paths(flown, inputs.times, len(chiefs.states))
