"""One leg by the Störmer method on the regularised equations, each lane with a step of its own."""

from functools import partial, reduce
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core import Flag, Status, materialize, one_kernel, pick
from .._engine._batching import Mask, anywhere, only_if, pick_lanes
from .._engine._fleet import Shared
from .._forces._terms import PerLane
from .._monitors._monitor import Stretch
from .._monitors._piece import piece_through, quintic
from ._leg import Leg, fly_members_apart
from ._regularised import ENERGY, LAG, OTHER_ENERGY, Regularised
from ._shadow_edge import correct_for_edge
from ._stops import (
    IntegratorState,
    Times,
    fail_lanes,
    next_stop,
    passed_underground,
    record_stop,
)
from ._stormer import (
    DenseOutput,
    History,
    PositionVelocity,
    anchor_middle,
    picard_startup,
    state_in_window,
    take_sub_steps,
)
from ._weights import STEPS

_START_PASSES = 3
# The local errors in u', the lag and the energy oscillate around the orbit, so only these fractions
# of them accumulate. They are fitted: `python -m benchmarks.step_constants` measures them again.
_OF_SWING, _OF_LAG, _OF_ENERGY = 0.002, 0.01, 0.015
# The fraction of one step's local error in u' that shows at once. It is typical, and not a bound.
_AT_ONCE = 0.02
# Fitted. The local errors of a field's short waves all but cancel, and count for only this share.
# So they show only a field that is far from resolved: `benchmarks.field_steps` checks the rest.
_OF_WAVES, _OF_WAVES_AT_ONCE = 3e-5, 0.05
# Derived. So many nodes follow the offset through a dozen sub-steps to a part in 1e8, and through
# the short ones of a field of short waves.
_NODES, _NODES_UNDER_WAVES = 6, 4
# Chosen. A step's dense output is also read this share of a dozen sub-steps before it starts.
_SLACK = 0.025

Clock = tuple[PerLane, PerLane, PerLane]


class _Stride(NamedTuple):
    """The solver after `taken` dozens of sub-steps, and what it has seen on the way."""

    taken: Float[Array, "..."]  # of each lane, if they are watched
    y: PositionVelocity
    elapsed: PerLane  # up to which stops may be read
    history: History
    y0: PositionVelocity  # before the latest step
    first: Array  # the acceleration at the start of the window
    error: PerLane  # as a share of that allowed
    crashed: Mask  # before the latest step


def _halley(clock: Clock, wanted: PerLane) -> PerLane:
    value, slope, bend = clock
    return (wanted - value) * slope / (slope**2 + (wanted - value) * bend / 2)


def _share_of_step(before: Clock, after: Clock, wanted: PerLane) -> PerLane:
    """Where the quintic through the clock's readings at a step's two ends shows this time."""
    (c0, c1, bend), (end, end_slope, end_bend) = before, after
    c2, (c3, c4, c5) = bend / 2, quintic(end - c0, (c1, end_slope), (bend, end_bend))

    def improve(_: Array, x: PerLane) -> PerLane:
        value = c0 + x * (c1 + x * (c2 + x * (c3 + x * (c4 + x * c5))))
        slope = c1 + x * (2 * c2 + x * (3 * c3 + x * (4 * c4 + x * 5 * c5)))
        bend = 2 * c2 + x * (6 * c3 + x * (12 * c4 + x * 20 * c5))
        return x + _halley((value, slope, bend), wanted)

    return jax.lax.fori_loop(0, 2, improve, (wanted - c0) / (end - c0))


def _state_at(
    equations: Regularised, stride: _Stride, dense: DenseOutput, due: PerLane
) -> PositionVelocity:
    """The solver's state `due` seconds into the leg, for lanes whose latest step holds that."""
    begun = stride.taken - 1

    def read(_: Array, carry: tuple[PerLane, PositionVelocity]) -> tuple[PerLane, PositionVelocity]:
        y = dense.at(carry[0], 1 / STEPS)
        return carry[0] + _halley(equations.clock(begun + carry[0], y), due), y

    # The quintic's error and its derivatives are small, and one correction cubes them.
    ends = equations.clock(begun, dense.start), equations.clock(stride.taken, stride.y)
    return jax.lax.fori_loop(0, 2, read, (_share_of_step(*ends, due), stride.y))[1]


def fly_leg(
    integration: IntegratorState, leg: Leg, shared: Shared, times: Times
) -> IntegratorState:
    if leg.steering is not None:
        raise ValueError(
            "`Stormer` cannot fly continuous feedback, which depends too strongly on velocity. "
            "Leave out `solver`, or give the loop a `sample_period`."
        )
    return fly_members_apart(_fly_spacecraft, integration, leg, shared, times)


def _fly_spacecraft(
    integration: IntegratorState, leg: Leg, shared: Shared, times: Times
) -> IntegratorState:
    """Steps run past each stop, which is then read from the dense output.

    So the step does not depend on where the stops are: neighbouring spacecraft take nearly the
    same steps, their errors cancel, and the result is smooth in every burn time.
    """
    (dynamics,), (settings,) = leg.dynamics(shared), leg.settings
    body, launch, h = shared.environment.body, integration.state, 1 / STEPS
    # Under a field of short waves the window of 13 nodes moves half its length at a time, and only
    # its middle half is read.
    is_centred = shared.environment.has_short_waves
    sub_steps = STEPS // 2 if is_centred else STEPS

    def begin() -> tuple[Regularised, PositionVelocity, Any]:
        equations, y = Regularised.of(launch, dynamics, leg.start, STEPS * settings.turn)
        y = materialize(y)
        term = diffrax.ODETerm(equations.rates)
        how = equations.keplerian_guess, _START_PASSES, shared.environment.table is not None
        history = picard_startup(term, 0.0, 1.0, y, None, *how)[0]
        return equations, y, history._replace(first=history.accelerations[sub_steps - 1])

    equations, first_y, first_history = one_kernel(begin)()
    equations = equations._replace(dynamics=dynamics)
    term = diffrax.ODETerm(equations.rates)

    span = jnp.minimum(leg.end, times[-1]) - leg.start
    needed = jnp.minimum(span * settings.mean_motion / settings.turn, 2.0**60)
    steps = integration.steps + jnp.where(integration.flying, needed, 0).astype(int)
    integration = fail_lanes(integration, ~settings.fixed_step_applies, Status.inaccurate)
    integration = fail_lanes(
        integration, steps > shared.max_steps, Status.max_steps_reached
    )._replace(steps=steps)

    def crashed_by(stride: _Stride, y: PositionVelocity) -> Mask:
        return stride.crashed | passed_underground(
            equations.radius_and_rates(stride.y0)[1], *equations.radius_and_rates(y), body
        )

    def advance(stride: _Stride) -> _Stride:
        count, first = stride.taken + sub_steps / STEPS, stride.history.first
        y, error, history = take_sub_steps(term, stride.taken, stride.history, h, None, sub_steps)
        y = materialize(y)
        elapsed, seconds_per_step, _ = equations.clock(count, y)
        if is_centred:
            error = materialize(error)
            elapsed -= seconds_per_step / 4

            def anchor(sums: PositionVelocity) -> PositionVelocity:
                return anchor_middle(first, history._replace(sums=sums), h, first_y).sums

            history = history._replace(
                sums=only_if(jnp.any(stride.taken == 0), anchor, history.sums)
            )
        counted = jnp.clip((span - stride.elapsed) / (elapsed - stride.elapsed), 0, 1)
        swing = jnp.sqrt(sum(error[k] ** 2 for k in range(LAG)) / settings.semimajor_axis)
        phase = _OF_SWING * swing + _OF_LAG * abs(error[LAG]) * settings.mean_motion
        remaining = (times[-1] - leg.start - stride.elapsed) * settings.mean_motion
        of_energy = _OF_ENERGY * equations.half_inverse_energy * remaining
        if not dynamics.is_conservative:
            phase += abs(error[ENERGY]) * of_energy
        if is_centred:
            others = abs(error[OTHER_ENERGY]) * of_energy if len(error) > OTHER_ENERGY else 0.0
            phase, swing = (_OF_WAVES * phase + others) / 2, _OF_WAVES_AT_ONCE * swing
        share = stride.error + counted * phase * settings.cost_of_phase
        share = jnp.maximum(share, jnp.sign(counted) * _AT_ONCE * swing * settings.cost_of_phase)
        return _Stride(
            count,
            y,
            elapsed,
            history,
            stride.y,
            first,
            jax.lax.stop_gradient(share),
            crashed_by(stride, stride.y),
        )

    def arrived_at(stride: _Stride, due: PerLane) -> Mask:
        lost = ~(stride.error <= 1) | stride.crashed
        return (~(stride.elapsed < due) | lost) & (stride.taken > 0)

    def any_due(stride: _Stride, integration: IntegratorState) -> Flag:
        return anywhere(
            integration.flying
            & arrived_at(stride, next_stop(integration, leg.start, leg.end, times)[0])
        )

    def read_stop(
        stride: _Stride, dense: DenseOutput, integration: IntegratorState
    ) -> IntegratorState:
        due, is_save = next_stop(integration, leg.start, leg.end, times)
        y, arrived = _state_at(equations, stride, dense, due), arrived_at(stride, due)
        state = equations.state(y)
        # With no time flown, the state is the one given, to the last bit.
        fixed = jax.lax.stop_gradient((state, launch))
        unchanged = jax.tree.map(lambda x, x_fixed, given: given + (x - x_fixed), state, *fixed)
        state = materialize(pick((due == 0)[None], unchanged, state))
        integration = fail_lanes(integration, arrived & ~(stride.error <= 1), Status.inaccurate)
        integration = fail_lanes(integration, arrived & crashed_by(stride, y), Status.hit_surface)
        integration, state = correct_for_edge(integration, arrived, dynamics, leg.start, due, state)
        after = record_stop(integration, arrived & integration.flying, is_save, state)
        return after._replace(
            error=jnp.where(integration.flying & ~after.flying, stride.error, integration.error)
        )

    def dense_output(stride: _Stride) -> DenseOutput:
        begun = stride.y0
        if is_centred:
            begun = materialize(state_in_window(stride.first, stride.history, h, 0))
        return DenseOutput.of(begun, stride.first, stride.history.accelerations)

    def read_stops(
        stride: _Stride, dense: DenseOutput, integration: IntegratorState
    ) -> IntegratorState:
        return jax.lax.while_loop(
            partial(any_due, stride), partial(read_stop, stride, dense), integration
        )

    def to_next_stops(carry: tuple[IntegratorState, _Stride]) -> tuple[IntegratorState, _Stride]:
        """On to the next step that holds a stop, and through all the stops that it holds."""
        integration, stride = carry
        due = next_stop(integration, leg.start, leg.end, times)[0]
        stride = jax.lax.while_loop(
            lambda stride: ~anywhere(integration.flying & arrived_at(stride, due)), advance, stride
        )
        return read_stops(stride, dense_output(stride), integration), stride

    def watch_next_step(carry: tuple[IntegratorState, _Stride, PerLane, Array]) -> tuple:
        """The members' steps end at different times, so one that is well ahead waits."""
        integration, stride, since, states = carry
        members, pairs = states.shape[1:]

        def of_all(values: Array, combine: Any) -> Array:
            return materialize(jnp.tile(reduce(combine, jnp.split(values, members)), members))

        def read(elapsed: PerLane) -> Array:
            y = materialize(_state_at(equations, stride, dense, jnp.tile(elapsed, members)))
            return materialize(jnp.concatenate(equations.state(y))).reshape(states.shape)

        is_ahead = stride.elapsed - since > _SLACK * equations.clock(stride.taken, stride.y)[1]
        stride = only_if(anywhere(is_ahead), partial(pick_lanes, is_ahead, stride), advance(stride))
        dense, until = dense_output(stride), of_all(stride.elapsed, jnp.minimum)
        nodes = _NODES_UNDER_WAVES if is_centred else _NODES
        piece, states = piece_through(read, states, since[:pairs], until[:pairs], nodes)

        integration = integration._replace(flying=of_all(integration.flying, jnp.logical_and))
        end = jnp.where(until < span, leg.start + until, jnp.minimum(leg.end, times[-1]))
        stretch = Stretch(
            leg.start + since, end, integration.flying, leg.end, leg.corner, times[-1] + 0 * end
        )
        stretch = jax.tree.map(lambda leaf: leaf[:pairs], stretch)
        piece = piece._replace(origin=piece.origin + leg.start[:pairs])
        integration = integration._replace(
            watched=shared.monitors.watch(integration.watched, piece, stretch)
        )
        return read_stops(stride._replace(elapsed=until), dense, integration), stride, until, states

    nothing = jnp.zeros_like(integration.flying)
    # Zeros made from the state have its tangents, which spares JAX a second trace of the loop.
    zeros = 0 * first_y[1]
    start = _Stride(
        jnp.zeros(()), first_y, zeros[0], first_history, first_y, zeros, integration.error, nothing
    )

    def fly() -> IntegratorState:
        step: Any = to_next_stops
        first: Any = integration, start
        if shared.monitors is not None:
            states = jnp.concatenate(launch).reshape(6, -1, len(integration.watched.stop))
            step, first = (
                watch_next_step,
                (integration, start._replace(taken=zeros[0]), zeros[0], states),
            )
        return jax.lax.while_loop(lambda carry: anywhere(carry[0].flying), step, first)[0]

    # In open loop the whole flight is one kernel already, and another would copy all that is saved.
    return fly() if shared.controller is None else one_kernel(fly)()
