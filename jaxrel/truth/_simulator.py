"""`Simulator`: the truth model one leg at a time, for a caller who writes the loop.

The caller takes the scheduler's place. Each spacecraft is a lane, as in open loop, and keeps its
own clock, so a `vmap` over states that are at different times still makes one fleet.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._cache import cached_jit
from .._core import (
    AbstractOutcome,
    Field,
    LaneInputs,
    LaneOutputs,
    Numbers,
    Status,
    StatusItem,
    Table,
    all_finite,
    as_float64,
    as_shape,
    fail,
    first_failure,
    nan_unless,
    one_kernel,
    pick,
    require,
    require_finite,
    require_type,
    succeeded,
    with_both_modes,
)
from ..orbits._internal import conic
from ..relative._internal import rtn_from_offset
from ._controllers._closed_loop import COMMAND_SHAPES, require_atmosphere_to_change
from ._controllers._controller import Command
from ._engine._batching import Mask, anywhere, chunk_size, in_chunks, only_if, with_batches_as_lanes
from ._engine._fleet import Shared, finite_lanes
from ._engine._options import MAX_STEPS, TOLERANCE, Options, as_options
from ._forces._dynamics import Dynamics, Environment, rtn_to_inertial
from ._forces._forces import DEFAULT_FORCES, Forces, craft_of
from ._forces._terms import FlownCraft, PerLane
from ._integrators._accuracy import step_settings
from ._integrators._adaptive import AdaptiveIntegrator
from ._integrators._eclipses import ThroughEclipses
from ._integrators._leg import Leg, add_optional
from ._integrators._short_step import is_short, short_step
from ._integrators._stops import IntegratorState, LaneState
from ._integrators._stormer import PositionVelocity
from ._propagate import as_formation
from ._trajectory import STAND_IN

# Under `vmap`, separate arrays join the lanes with no transposition, where a stack would need one.
Components = tuple[Float[Array, "*batch lanes"], ...]


class SimulatorState(AbstractOutcome):
    """Where a `Simulator` has got to. It is a pytree, to carry through `scan` or to stack.

    A deputy that has failed keeps its status, and is NaN from then on.

    Attributes:
        t: Seconds on the forces' clock.
    """

    t: Float[Array, "*batch"]
    _start: Float[Array, "*batch"]
    _unflown: Float[Array, "*batch"]  # the seconds that rounding has left out of `t`
    # The chief's lane is the first. One that failed keeps finite numbers, for derivatives' sake.
    _states: Components
    _statuses: StatusItem
    _is_single: bool = eqx.field(static=True)

    @property
    @cached_jit
    def status(self) -> StatusItem:
        """A `Status` for each deputy; the chief's, if the chief failed."""
        own = 1 if self._is_single else slice(1, None)
        chief = 0 if self._is_single else slice(1)
        return first_failure(
            *(jax.tree.map(lambda x, k=k: x[..., k], self._statuses) for k in (chief, own))
        )

    @property
    @cached_jit
    def chief(self) -> Float[Array, "*batch 6"]:
        """(6,) the inertial state, m and m/s."""
        return nan_unless(succeeded(self._statuses)[..., 0], self._stacked()[..., 0, :])

    @property
    @cached_jit
    def deputy(self) -> Float[Array, "*deputies 6"]:
        """(6,) or (N, 6) inertial states, m and m/s."""
        return self._of_deputies(self._stacked()[..., 1:, :])

    @property
    @cached_jit
    def rtn(self) -> Float[Array, "*deputies 6"]:
        """(6,) or (N, 6) each deputy in the chief's RTN frame, m and m/s."""
        states = self._stacked()
        chiefs, deputies = jnp.broadcast_arrays(states[..., :1, :], states[..., 1:, :])
        to_rtn = jnp.vectorize(rtn_from_offset, signature="(6),(6)->(6)")
        return self._of_deputies(to_rtn(chiefs, deputies - chiefs))

    def _stacked(self) -> Float[Array, "*batch lanes 6"]:
        return jnp.stack(self._states, axis=-1)

    def _of_deputies(self, rows: Array) -> Array:
        return nan_unless(self.ok, rows[..., 0, :] if self._is_single else rows)

    def _blocks(self) -> list[Table | str]:
        rtn = np.array2string(np.asarray(self.rtn), precision=4, suppress_small=True)
        return [*super()._blocks(), *f"rtn: {rtn}".splitlines()]


class Simulator(eqx.Module):
    """The truth model, stepped by a loop of your own. It holds no state, and its methods are pure.

    They work under `jit`, `vmap`, `scan` and `grad`. A spacecraft that fails gets a status and
    NaN, and nothing is raised.

    Args:
        forces: Point mass and J2 by default.
        tolerance: As in `propagate`: the error allowed in relative position over ten orbits, in
            metres, into however many steps they are cut.
        max_steps: The most steps that the integrator may take for one spacecraft in one `step`.

    Examples:
        >>> chief = orbits.elements_to_state([7000e3, 0, 1.7, 0, 0, 0])
        >>> simulator = truth.Simulator()
        >>> state = simulator.init(chief, chief)
        >>> state = simulator.step(state, truth.Command(impulse=[0, 0.01, 0]), 5828.5)
        >>> round(float(state.rtn[1]))
        -174
    """

    forces: Forces
    _options: Options

    def __init__(
        self,
        forces: Forces = DEFAULT_FORCES,
        *,
        tolerance: Numbers = TOLERANCE,
        max_steps: Numbers = MAX_STEPS,
    ) -> None:
        require_type(forces, "forces", Forces)
        self.forces, self._options = forces, as_options(None, tolerance, max_steps)

    def init(
        self, chief_state: Numbers, deputy_states: Numbers, *, start: Numbers = 0.0
    ) -> SimulatorState:
        """The state before the first step.

        Args:
            chief_state: (6,) inertial state, m and m/s.
            deputy_states: (6,) or (N, 6) inertial states, m and m/s.
            start: The time of those states, in seconds on the forces' clock.
        """
        chief, deputies = as_formation(chief_state, deputy_states, None, self.forces)
        return _first_state(self.forces, chief, deputies, as_shape(start, "start", ()))

    def step(
        self, state: SimulatorState, command: Command | None, seconds: Numbers
    ) -> SimulatorState:
        """Apply the command's impulse, then fly for `seconds` under the rest of it.

        Args:
            state: From `init`, or from an earlier step.
            command: For the deputies, or `None` to coast. It holds for this step only. With N
                deputies, each field is shared or has a leading axis N.
            seconds: Of any length, and not negative.
        """
        require_type(state, "state", SimulatorState)
        require_type(command, "command", Command, type(None))
        if np.ndim(state.t):
            raise ValueError("`state` is a stack of states. Use jax.vmap to step them all.")
        seconds = as_shape(seconds, "seconds", ())
        message = "`seconds` must not be negative. To fly backward, use `propagate`."
        require(np.greater_equal, message, seconds, 0.0)
        deputy_axes = () if state._is_single else (len(state._states[0]) - 1,)
        command = _as_command(command or Command(), deputy_axes)
        require_atmosphere_to_change(command, self.forces.drag)
        return _next_state(self.forces, self._options, state, command, seconds)


def _as_command(command: Command, deputy_axes: tuple[int, ...]) -> Command:
    fields = {}
    for name, shape in COMMAND_SHAPES.items():
        if (value := getattr(command, name)) is None:
            continue
        fields[name] = value = as_float64(value, f"Command.{name}")
        require_finite(value, f"Command.{name}")
        if value.shape not in (shapes := dict.fromkeys([shape, (*deputy_axes, *shape)])):
            raise ValueError(
                f"`Command.{name}` must have shape {' or '.join(map(str, shapes))}, but has shape "
                f"{value.shape}. Give one for all deputies, or one for each."
            )
    return Command(**fields)


@cached_jit
def _first_state(forces: Forces, chief: Field, deputies: Field, start: Field) -> SimulatorState:
    states = jnp.concatenate([chief[None], deputies.reshape(-1, 6)]).T
    environment, start = Environment.of(forces), jnp.asarray(start)
    e, perigee = conic(states[:3], states[3:], environment.body.mu)
    is_valid = (e < 1) & all_finite((environment, start))
    status = fail(Status.successful, ~is_valid, Status.invalid_input)
    status = fail(status, perigee <= environment.body.radius, Status.hit_surface)
    states = jnp.where(succeeded(status)[None], states, STAND_IN[:, None])
    return SimulatorState(start, start, 0 * start, tuple(states), status, deputies.ndim == 1)


class _Step(NamedTuple):
    """All that differs between lanes."""

    states: Components
    status: StatusItem
    craft: FlownCraft
    impulse: Components | None
    thrust: Components | None
    start: PerLane
    end: PerLane
    flown: PerLane  # seconds, from `init` to the end


@cached_jit
def _next_state(
    forces: Forces, options: Options, state: SimulatorState, command: Command, seconds: Field
) -> SimulatorState:
    # Kahan's sum. A plain one would lose microseconds, and so centimetres, in a day of 0.1 s steps.
    count, due = len(state._states[0]) - 1, seconds + state._unflown
    end = state.t + due
    unflown = jax.lax.stop_gradient(due - (end - state.t))

    def idle_chief_first(values: Array) -> PerLane:
        return jnp.pad(jnp.broadcast_to(values, (count,)), (1, 0))

    impulse, thrust = (
        None if vectors is None else tuple(map(idle_chief_first, vectors.T))
        for vectors in (command.impulse, command.thrust)
    )
    crafts = craft_of(forces, True, 1), craft_of(forces, False, count)
    craft = jax.tree.map(lambda *each: jnp.concatenate(each), *crafts)
    change = jax.tree.map(idle_chief_first, command.ballistic_change)
    craft = dataclasses.replace(craft, ballistic=add_optional(craft.ballistic, change))
    times = state.t, end, jax.lax.stop_gradient(end - state._start)
    times = [jnp.broadcast_to(each, (count + 1,)) for each in times]
    step = _Step(state._states, state._statuses, craft, impulse, thrust, *times)

    limits = jax.lax.stop_gradient((options.tolerance, options.max_steps))
    # A step saves nothing on the way, and so has no times.
    inputs = LaneInputs(step, Shared(Environment.of(forces), None, *limits), np.zeros(0))
    states, status = with_both_modes(_fly_step, with_batches_as_lanes)(inputs).untimed
    return SimulatorState(end, state._start, unflown, states, status, state._is_single)


def _fly_step(inputs: LaneInputs) -> LaneOutputs:
    """By one short step where that is sure to serve, and elsewhere by the adaptive integrator."""
    step, shared, _ = inputs

    def begin(step: _Step) -> tuple[Dynamics, PositionVelocity]:
        position, velocity = jnp.stack(step.states[:3]), jnp.stack(step.states[3:])
        if step.impulse is not None:
            velocity += rtn_to_inertial(jnp.stack(step.impulse), position, velocity)
        thrust = None if step.thrust is None else jnp.stack(step.thrust)
        return Dynamics(shared.environment, step.craft, thrust), (position, velocity)

    def outcome(done: Mask, state: PositionVelocity, otherwise: Components) -> Components:
        return pick(done, (*state[0], *state[1]), otherwise)

    def try_short_step() -> tuple[Components, Mask]:
        (dynamics, state), size = begin(step), step.end - step.start
        done = succeeded(step.status) & (size >= 0)
        done &= is_short(*jax.lax.stop_gradient((dynamics, state, size)), shared.tolerance)
        return outcome(done, short_step(dynamics, state, size), frozen), done

    def fly_chunk(chunk: tuple[_Step, Mask]) -> tuple[PositionVelocity, StatusItem]:
        return _integrate(*chunk, *begin(chunk[0]), shared)

    def fly_the_rest(found: tuple[Components, StatusItem]) -> tuple[Components, StatusItem]:
        state, status = in_chunks(fly_chunk, (step, wanted), chunk_size())
        return outcome(wanted & succeeded(status), state, found[0]), status

    # A lane that fails stays where it was, with no derivative.
    states = frozen = jax.lax.stop_gradient(step.states)
    wanted = succeeded(step.status)
    if shared.environment.is_j2_only:
        states, done = one_kernel(try_short_step)()
        wanted &= ~done
    return LaneOutputs((), only_if(anywhere(wanted), fly_the_rest, (states, step.status)))


def _status_before(step: _Step, state: Any, rounding: PerLane, shared: Shared) -> StatusItem:
    environment = shared.environment
    is_finite = finite_lanes((step, state)) & all_finite(environment)
    status = fail(Status.successful, ~is_finite, Status.invalid_input)
    status = fail(status, step.end < step.start, Status.negative_time)
    for first, last in environment.spans:
        start, end = map(environment.time_for_terms, (step.start, step.end))
        status = fail(status, (start < first) | (end > last), Status.outside_data)
    if step.craft.ballistic is not None:
        status = fail(status, step.craft.ballistic < 0, Status.negative_drag)
    return fail(status, ~(rounding <= 1), Status.inaccurate)


def _integrate(
    step: _Step, wanted: Mask, dynamics: Dynamics, state: PositionVelocity, shared: Shared
) -> tuple[PositionVelocity, StatusItem]:
    """Dopri8 loses nothing at a restart, where the Störmer method's errors would add up."""
    # Rounding grows over the whole flight, and so is judged over it.
    needs = jax.lax.stop_gradient((step.start, state, dynamics, step.flown, shared.tolerance))
    settings = one_kernel(step_settings)(*needs)
    status = pick(wanted, _status_before(step, state, settings.rounding, shared), step.status)
    none = jnp.zeros(len(wanted), int)
    integration = IntegratorState(
        saved=0 * jnp.concatenate(state)[None],
        cursor=none,
        state=LaneState((state,), None),
        flying=wanted & succeeded(status),
        steps=none,
        step_size=settings.first_step,
        error=jnp.zeros(len(wanted)),
        status=status,
    )
    integrator = AdaptiveIntegrator()
    if shared.environment.sun is not None:
        integrator = ThroughEclipses(integrator, False)
    leg = Leg(step.start, step.end, (step.craft,), (dynamics.thrust,), (settings,), None)
    integration = one_kernel(integrator)(integration, leg, shared, step.end[None])
    return integration.state.members[0], integration.status
