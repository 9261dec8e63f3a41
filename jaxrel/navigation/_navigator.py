"""A filter as a controller of the truth model, which can wrap any other controller.

It has an event at each measurement and at each edge of a plan, and passes on those of the inner
controller, which sees the estimate in place of the truth.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core import Boxed, Field, Scalar, Vector6, is_concrete, safe_norm
from ..maneuvers import Burns, DragSwitches, Impulses
from ..maneuvers._internal import Plan, pieces_in_order
from ..orbits._internal import conic
from ..relative._internal import offset_from_rtn, rtn_from_offset
from ..truth import AbstractController, Command, Observation
from ..truth._internal import (
    Control,
    Delivered,
    Observations,
    Options,
    anywhere,
    command_in_lanes,
    in_each_lane,
    pick_lanes,
    rtn_to_inertial,
    with_stand_ins,
)
from ._filter import Assumptions, Layout
from ._kalman import Belief, after_burn, predict, read_sensor, sensor_can_see, update
from ._motion import Leg

# The longest leg, as an angle at perigee's rate. Its transition matrix then errs by under 1e-6.
_LONGEST_TURN = 0.15
# Seconds within which measurements are taken together.
_SIMULTANEOUS = 1e-6


class Sensing(NamedTuple):
    """What differs between samples."""

    noise: Any = None  # as for `standard_normals`
    scale: Any = None  # of the sensors' noise and bias
    start_times: Any = None  # of the plan's burns, as they really fire
    head_start: Any = None  # what burns before t = 0 have added to the deputy's inertial state


def standard_normals(noise: Array, row: Any, columns: slice, stream: int | None = None) -> Array:
    """From the data of a random key, or from a table, in which a search for failures moves them."""
    if jnp.issubdtype(noise.dtype, jnp.floating):
        return jnp.take(noise[:, columns], row, axis=0, mode="clip")
    key = jax.random.wrap_key_data(noise, impl="threefry2x32")
    key = key if stream is None else jax.random.fold_in(key, stream)
    key = jax.random.fold_in(key, jnp.asarray(row).astype(np.uint32))
    return jax.random.normal(key, (columns.stop - columns.start,), jnp.float64)


class _Memory(NamedTuple):
    """As of the latest event."""

    t: Any
    chief: Any
    offset: Any  # the true one, which is only for reports
    belief: Belief
    innovations: Any  # the sum of their normalised squares, and how many there are
    counts: Any  # of each sensor's measurements, of ticks, and of the end
    biases: tuple  # the true ones
    planned_until: Any
    inner: Any
    inner_event: Any
    held: Any  # the inner controller's `Delivered`, without its impulse


def _next_event_of(controller: AbstractController, memory: Any) -> Array:
    return jnp.asarray(controller.next_event(memory), float)


class Navigator(AbstractController):
    """`sensing` and `inner_own` differ by sample. Measurements are simulated, or `recorded`."""

    model: Any
    first_rtn: Any
    tick: Any  # the filter steps at least this often
    end: Any
    plan: Any = None  # as commanded
    recorded: Any = None  # the times and the values of each sensor
    inner: Any = None
    inner_own: Any = None
    sensing: Any = Sensing()
    _acts_in_lanes: ClassVar[bool] = True

    def before(self, inner: Control | None, sensing: Sensing) -> Control:
        """In a batch, with that controller behind it."""
        own = Navigator(None, None, None, None, inner_own=inner and inner.own, sensing=sensing)
        blanks = jax.tree.map(lambda _: None, (own.inner_own, sensing))
        parts = {"inner": inner and inner.controller, "inner_own": blanks[0], "sensing": blanks[1]}
        return Control(Boxed(dataclasses.replace(self, **parts)), own)

    @property
    def _controller(self) -> Any:
        return self.inner and eqx.combine(self.inner_own, self.inner.unbox())

    def _layout(self, held: Delivered | None) -> Layout:
        return self.model.layout(
            isinstance(self.plan, Burns) or bool(held and held.thrust is not None)
        )

    def _normals(self, index: int, noise: Array, row: Any) -> Array:
        """Of one sensor. Its bias has the first row, and each measurement the next."""
        edges = np.cumsum([0, *(each._size for each in self.model.sensors)]).tolist()
        return standard_normals(noise, row, slice(edges[index], edges[index + 1]), index)

    def noise_rows(self, until: float) -> list[int]:
        """How many a flight of so many seconds uses in each column of a table of noise."""
        sensors = self.model.sensors
        return [int(until / each.period) + 2 for each in sensors for _ in range(each._size)]

    def _idle_command(self, seen: Observation, memory: Any) -> Delivered | None:
        if (controller := self._controller) is None or controller._acts_in_lanes:
            idle = Delivered(thrust=jnp.zeros(3), asked=Command(thrust=jnp.zeros(3)))
            return idle if controller and controller._holds_thrust else None
        if jax.eval_shape(lambda: controller.continuous_thrust(seen, memory)) is not None:
            raise ValueError(
                "A filter gives estimates only at instants, so continuous feedback cannot use one. "
                "Give the loop a `sample_period`."
            )
        command = jax.eval_shape(lambda: _without_impulse(controller.at_event(seen, memory)[0]))
        return jax.tree.map(jnp.zeros_like, command)

    def init(self, seen: Observation) -> _Memory:
        to_inertial = jax.jacfwd(offset_from_rtn, 1)(seen.chief, jnp.zeros(6))
        noise, scale, _, head_start = self.sensing
        offset = to_inertial @ self.first_rtn + (0.0 if head_start is None else head_start)
        estimated = dataclasses.replace(seen, deputy=seen.chief + offset)
        inner = self.inner and self._controller.init(estimated)
        held = self._idle_command(estimated, inner)
        layout = self._layout(held)
        root = self.model.initial_root(to_inertial, layout)
        biases = tuple(
            None
            if each.bias_sigma is None or noise is None
            else scale * each.bias_sigma * self._normals(k, noise, 0)
            for k, each in enumerate(self.model.sensors)
        )
        return _Memory(
            *(seen.t, seen.chief, seen.deputy - seen.chief),
            Belief(jnp.pad(offset, (0, layout.size - 6)), root),
            *(jnp.zeros(2), jnp.zeros(len(biases) + 2, int), biases, seen.t - 1),
            *(inner, seen.t, held),
        )

    def _clocks(self, counts: Array) -> Array:
        """The time of each sensor's next measurement, then the next tick and the end."""
        if self.recorded is None:
            due = [
                (n + 1) * each.period for n, each in zip(counts, self.model.sensors, strict=False)
            ]
        else:
            pairs = zip(counts, self.recorded, strict=False)
            due = [jnp.take(times, n, mode="fill", fill_value=np.inf) for n, (times, _) in pairs]
        ends = (counts[-2] + 1) * self.tick, jnp.where(counts[-1] == 0, self.end, np.inf)
        return jnp.stack([*due, *ends])

    def _plan_times(self) -> tuple[Array, Array]:
        """When each burn starts and ends, or zero for what was before the flight."""
        starts = ends = self.sensing.start_times
        if not isinstance(self.plan, Impulses):
            ends = starts + self.plan.durations.reshape(-1, *(1,) * (starts.ndim - 1))
        return jnp.where(starts < 0, 0.0, starts), jnp.where(ends < 0, 0.0, ends)

    def _next_edge(self, memory: _Memory) -> Array:
        if self.plan is None:
            return memory.t + np.inf
        edges = jnp.concatenate(self._plan_times())
        return jnp.where(edges > memory.planned_until[None], edges, np.inf).min(axis=0)

    def next_event(self, memory: _Memory) -> Scalar:
        due = [*self._clocks(memory.counts), self._next_edge(memory)]
        due += [] if self.inner is None else [_next_event_of(self._controller, memory.inner)]
        return _earliest(due)

    def _leg(self, memory: _Memory, t: Array) -> Leg:
        held, thrusts, changes = memory.held and memory.held.asked, [], []
        if held and held.thrust is not None:
            thrusts.append(held.thrust)
        if held and held.ballistic_change is not None:
            changes.append(jnp.stack([0 * t, held.ballistic_change]))
        if isinstance(self.plan, Burns | DragSwitches):
            starts, ends = self._plan_times()
            firing = 1.0 * ((starts <= memory.t[None]) & (memory.t[None] < ends))
            if isinstance(self.plan, Burns):
                thrusts.append(self.plan.accelerations.T @ firing)
            else:
                changes.append(
                    jnp.stack([self.plan.chief_changes, self.plan.deputy_changes]) @ firing
                )
        totals = (sum(each[1:], each[0]) if each else None for each in (thrusts, changes))
        return Leg(memory.t, t - memory.t, memory.chief, *totals)

    def _measurement(self, index: int, seen: Observations, memory: _Memory) -> Array:
        sensor, count = self.model.sensors[index], memory.counts[index]
        if self.recorded is not None:
            return jnp.take(self.recorded[index][1], count, axis=0, mode="clip").T

        draw = jax.vmap(functools.partial(self._normals, index), -1, -1)
        normals = self.sensing.scale[None] * draw(self.sensing.noise, count + 1)
        return read_sensor(sensor, seen, memory.biases[index], normals)

    def _take_measurements(
        self, seen: Observations, memory: _Memory, may_measure: Array
    ) -> _Memory:
        is_due = (self._clocks(memory.counts) <= seen.t[None] + _SIMULTANEOUS) & may_measure[None]
        belief, innovations, layout = memory.belief, memory.innovations, self._layout(memory.held)
        # Recorded measurements come with no truth to look at.
        actual = (
            seen if self.recorded is None else seen._replace(deputy=seen.chief + belief.mean[:6])
        )
        for index, sensor in enumerate(self.model.sensors):
            can_see = sensor_can_see(sensor, actual)
            measurement, counts = self._measurement(index, seen, memory), is_due[index] & can_see
            belief, more = update(self.model, layout, belief, index, seen, measurement, counts)
            innovations += more
        return memory._replace(
            belief=belief, innovations=innovations, counts=memory.counts + is_due
        )

    def _consult(self, seen: Observations, memory: _Memory, is_due: Array) -> tuple[Any, _Memory]:
        """The inner controller's impulse, as delivered and as commanded, and the new memory."""
        estimated = seen._replace(
            deputy=seen.chief + memory.belief.mean[:6], switched=memory.inner_event
        )
        inner = memory.inner
        if self.inner.unbox()._acts_in_lanes:
            # A lane whose turn it is not must set off no costly step.
            inner = with_stand_ins(is_due, inner)
        command, inner = command_in_lanes(self.inner, self.inner_own, estimated, inner)
        assert isinstance(command, Delivered)
        inner = jax.tree.map(lambda new, old: new.astype(old.dtype), inner, memory.inner)
        before = memory.inner, memory.inner_event, memory.held
        after = inner, seen.t, memory.held and _without_impulse(command)
        inner, inner_event, held = pick_lanes(is_due, after, before)
        impulses = None
        if command.impulse is not None:
            impulses = jnp.where(
                is_due[None, None], jnp.stack([command.impulse, command.asked.impulse]), 0.0
            )
        return impulses, memory._replace(inner=inner, inner_event=inner_event, held=held)

    def _planned_burn(self, edge: Array) -> tuple[Array, Bool[Array, " lanes"]]:
        """The impulse that the plan commands at this edge, and whether an arc starts there."""
        if not isinstance(self.plan, Impulses | Burns):
            return jnp.zeros((3, len(edge))), jnp.zeros(len(edge), bool)
        is_now = self._plan_times()[0] == edge[None]
        if isinstance(self.plan, Impulses):
            return self.plan.delta_vs.T @ (1.0 * is_now), jnp.zeros(len(edge), bool)
        order, used, continues = pieces_in_order(self.plan)
        opens = jnp.zeros_like(used).at[order].set(used & ~continues)
        return jnp.zeros((3, len(edge))), jnp.any(is_now & opens[:, None], axis=0)

    def _in_lanes(self, lanes: int) -> "Navigator":
        """Alone in a flight, its own parts come as shared ones."""
        own = self.inner_own, self.sensing
        if self.sensing.scale.ndim == 0:
            own = jax.tree.map(lambda x: jnp.broadcast_to(x[..., None], (*x.shape, lanes)), own)
        return dataclasses.replace(self, inner_own=own[0], sensing=own[1])

    def at_event(self, seen: Any, memory: _Memory) -> tuple[Command, _Memory]:
        return self._in_lanes(len(seen.t))._at_event(seen, memory)

    def _at_event(self, seen: Observations, memory: _Memory) -> tuple[Command, _Memory]:
        layout, edge = self._layout(memory.held), self._next_edge(memory)
        belief = predict(self.model, layout, memory.belief, self._leg(memory, seen.t))
        # The plan's burn has already fired, so in a tie the filter learns of it before it reads.
        is_planned = edge <= seen.t
        memory = memory._replace(
            **{"t": seen.t, "chief": seen.chief, "offset": seen.deputy - seen.chief},
            belief=belief,
            planned_until=jnp.where(is_planned, edge, memory.planned_until),
        )
        memory, impulses = self._take_measurements(seen, memory, ~is_planned), None
        opens, idle = jnp.zeros_like(is_planned), memory.held
        if self.inner is not None:
            turn = in_each_lane(_next_event_of, self.inner, self.inner_own, memory.inner)
            is_due = (turn <= seen.t) & ~is_planned
            impulses, memory = _if_anywhere(is_due, self._consult, seen, memory, is_due)
        if replans := self.inner is not None and self.inner.unbox()._holds_thrust:
            opens = ~idle.asked.thrust.any(axis=0) & memory.held.asked.thrust.any(axis=0)

        def with_burns(belief: Belief) -> Belief:
            impulse, starts_arc = self._planned_burn(jnp.where(is_planned, edge, np.nan))
            impulse += 0.0 if impulses is None else impulses[1]
            return after_burn(self.model, layout, belief, seen.chief, impulse, starts_arc | opens)

        if impulses is not None or self.plan is not None or replans:
            burns = (
                is_planned | opens
                if impulses is None
                else is_planned | (memory.inner_event == seen.t)
            )
            belief = jax.lax.cond(anywhere(burns), with_burns, lambda same: same, memory.belief)
            memory = memory._replace(belief=pick_lanes(burns, belief, memory.belief))
        if impulses is not None:
            deputy = seen.deputy
            kick = rtn_to_inertial(impulses[0], deputy[:3], deputy[3:])
            memory = memory._replace(offset=memory.offset.at[3:].add(kick))
        held = memory.held or Command()
        return Command(
            None if impulses is None else impulses[0], held.thrust, held.ballistic_change
        ), memory

    def options_for(self, options: Options, until: Any) -> Options:
        """With its events added to the bound on the inner controller's. Call it outside `jit`."""
        periods = [] if self.recorded else [each.period for each in self.model.sensors]
        if options.max_events is None or not is_concrete(until, self.tick, periods):
            return options.with_max_events(None)
        clocks = [each * np.arange(1, until / each + 1) for each in (self.tick, *periods)]
        count = 2 + len(np.unique(np.round(np.concatenate(clocks) / _SIMULTANEOUS)))
        count += sum(len(times) for times, _ in self.recorded or ())
        count += 0 if self.plan is None else 2 * self.plan._event_times().size
        return options.with_max_events(options.max_events + count)

    def coasting_target(self) -> Any:
        return self.inner and self.inner.unbox().coasting_target()

    def error(self, seen: Observation, memory: _Memory) -> Vector6:
        if self.inner is None:
            return seen.rtn
        return self._controller.error(
            dataclasses.replace(seen, switched=memory.inner_event), memory.inner
        )

    def check(self, chief_state: Vector6, body: Any) -> Any:
        controller = super() if self.inner is None else self._controller
        return controller.check(chief_state, body)

    def _divergence_test(self) -> Any:
        return self.inner and self.inner.unbox()._divergence_test()

    def _event_times(self) -> Any:
        return np.zeros(0) if self.inner is None else self._controller._event_times()

    def _memory_to_report(self, memory: _Memory) -> Any:
        return self.inner and self.inner.unbox()._memory_to_report(memory.inner)


def _earliest(times: list[Array]) -> Array:
    """In a tie, the derivative is that of the first."""
    return functools.reduce(lambda a, b: jnp.where(b < a, b, a), times)


def _without_impulse(command: Any) -> Delivered:
    asked = dataclasses.replace(command.asked, impulse=None)
    return dataclasses.replace(command, impulse=None, asked=asked)


def _if_anywhere(is_due: Array, consult: Any, seen: Any, memory: _Memory, *rest: Any) -> Any:
    consult = jax.jit(consult.__call__)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(consult, seen, memory, *rest)[0])
    return jax.lax.cond(
        anywhere(is_due), lambda: consult(seen, memory, *rest), lambda: (nothing, memory)
    )


def longest_leg(chief: Any, mu: Any) -> Any:
    """Seconds. It is rounded down to a power of 2 ** (1 / 8), and so has no derivative."""
    with jax.ensure_compile_time_eval():
        chief, mu = jax.lax.stop_gradient((jnp.asarray(chief), jnp.asarray(mu)))
        e, perigee = conic(chief[:3], chief[3:], mu)
        longest = _LONGEST_TURN * jnp.sqrt(perigee**3 / (mu * (1 + e)))
        longest = 2 ** (jnp.floor(8 * jnp.log2(longest)) / 8)
    return np.asarray(longest) if is_concrete(longest) else longest


def navigator_for(
    model: Assumptions,
    states: tuple[Any, Any],
    end: Field,
    plan: Plan | None,
    recorded: Any = None,
) -> Navigator:
    """For flights from about these states, with an estimate at `end` exactly."""
    chief, deputy = map(jnp.asarray, states)
    tick, periods = longest_leg(states[0], model.forces.body.mu), []
    if recorded is None and model.sensors:
        # Ticks then fall on the measurements of the fastest sensor, and often add no event.
        periods = [each.period for each in model.sensors]
        xp = np if is_concrete(periods, tick) else jnp
        shortest = xp.stack(periods).min()
        tick = xp.asarray(shortest / xp.ceil(shortest / tick))
    first_rtn = rtn_from_offset(chief, deputy - chief)
    return Navigator(model, first_rtn, tick, end, plan, recorded)


class Report(NamedTuple):
    """At a filter's latest event. Those that follow `t` are in the chief's RTN frame."""

    t: Scalar
    estimate: Vector6
    error: Vector6
    covariance: Float[Array, "6 6"]
    mean: Float[Array, " states"]
    sigmas: Float[Array, " states"]
    innovations: Float[Array, "2"]


def report_of(memory: Any) -> Report:
    (mean, root), to_rtn = memory.belief, jax.jacfwd(rtn_from_offset, 1)(memory.chief, jnp.zeros(6))
    in_rtn = to_rtn @ root[:6]
    estimate, error = to_rtn @ mean[:6], to_rtn @ (mean[:6] - memory.offset)
    return Report(
        memory.t, estimate, error, in_rtn @ in_rtn.T, mean, safe_norm(root), memory.innovations
    )
