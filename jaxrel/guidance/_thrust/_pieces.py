"""From a throttle in each element to arcs at full thrust that meet the target exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core import Scalar, Vector6, materialize, one_kernel, pick, product, safe_norm
from ...maneuvers import Thruster
from .._impulsive._reductions import (
    count_up_to,
    cumulative,
    dot,
    norms,
    sum_of,
    sums_before,
    unit_vectors,
)
from .._linear import LinearProblem, Times
from ._arcs import ArcJacobian, Arcs, ArcVariables, middles_of
from ._bounded_thrust import Throttles
from ._effect_table import EffectTable, PerElement

# Thrust, or a lack of it, below this share of the total delta-v is the solver's rounding.
_NEGLIGIBLE_SHARE = 3e-5
# The share of the delta-v that holding each piece's direction fixed may waste.
_TURNING_LOSS = 2e-3
# The whitened miss at which Newton's method stops, as a share of the change.
_ON_TARGET, _NEWTON_STEPS = 1e-7, 20
# Firings whose unit vectors differ by more than this are never one arc.
_SHARPEST_TURN = 0.7
# Seconds within which two times meet.
_MEETING = 1e-6
# Pulses in a block of this many cells, about a radian at most, are gathered into one arc. If that
# leaves the plan off target or this share above its bound, the blocks are made smaller.
_CELLS_TO_GATHER, _MOST_WASTE = 3.0, 5e-3
_GATHERINGS = 4


class _Firings(NamedTuple):
    """One in each element. `turns` and `continues` refer to the last element before that fires."""

    starts: PerElement
    lengths: PerElement
    turns: PerElement
    continues: Bool[Array, " elements"]


def _previous(values: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])


def _next(values: Array) -> Array:
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])


def _latest(flags: Array) -> Array:
    """For each element, the last one up to it whose flag is set, or else the first of all."""
    return cumulative(jnp.where(flags, jnp.arange(len(flags)), 0), jnp.maximum)


def _firings(table: EffectTable, throttles: Throttles, block: Scalar) -> _Firings:
    """An element that is partly on fires at the end where its neighbour does."""
    mesh, sizes = throttles.mesh, materialize(norms(throttles.delta_vs))
    directions = materialize(unit_vectors(throttles.delta_vs))
    duty = sizes / jnp.maximum(throttles.capacities, 1e-300)
    is_clear = jnp.minimum(sizes, throttles.capacities - sizes) <= _NEGLIGIBLE_SHARE * sum_of(sizes)
    duty = materialize(jnp.where(is_clear, jnp.round(duty), duty))

    opens, widths = materialize((table.times(mesh.low, mesh.cells), table.durations(mesh)))
    fires = duty > 0
    earlier = _previous(_latest(fires))
    turns = materialize(norms(directions - directions[:, earlier]))
    # It is the same throughout one allowed interval.
    forbidden = materialize(opens - sums_before(widths)[:-1])
    is_later = jnp.arange(len(duty)) > 0
    follows = is_later & fires & fires[earlier] & (turns < _SHARPEST_TURN)
    follows = materialize(follows & (forbidden - forbidden[earlier] < _MEETING))
    adjoins = is_later & (forbidden - _previous(forbidden) < _MEETING) & (widths > 0)
    before = jnp.where(adjoins, _previous(duty) * follows, 1e-300)
    after = jnp.where(_next(adjoins), _next(duty * follows), 1e-300)
    starts = materialize(opens + (1 - duty) * widths * (1 + jnp.sign(after - before)) / 2)
    lengths = materialize(duty * widths)
    touches = follows & (starts - (starts + lengths)[earlier] < _MEETING)

    is_full = duty == 1
    is_core = is_full | (touches & _previous(is_full)) | _next(touches & is_full)
    blocks = materialize(jnp.floor((mesh.cells + (mesh.low + mesh.high + 2) / 4) / block))
    is_near = blocks == blocks[earlier]
    continues = touches | (follows & is_near & ~(is_core & is_core[earlier]))
    return materialize(_Firings(starts, lengths, turns * touches, continues))


def _gapless_starts(firings: _Firings) -> PerElement:
    """The starts, with no gap in an arc. Where the primer is flat, it was a row of pulses."""
    starts, lengths, _, continues = firings
    leads = (lengths > 0) & ~continues
    first, begun = _latest(leads), cumulative(1 * leads)
    beyond = count_up_to(begun, begun)
    last = _latest(lengths > 0)[beyond - 1]
    fired = sums_before(lengths)
    since = materialize(fired[:-1] - fired[first])
    # Each firing asks for a start of the whole arc, and has a say by its length.
    votes = sums_before(lengths * (starts - starts[first] - since))
    delay = (votes[beyond] - votes[first]) / jnp.maximum(fired[beyond] - fired[first], 1e-300)
    room = starts[last] - starts[first] - since[last]
    return starts[first] + since + jnp.where(room < _MEETING, 0.0, delay)


def _arcs_of(
    linear: LinearProblem,
    table: EffectTable,
    throttles: Throttles,
    thruster: Thruster,
    slots: int,
    block: Scalar,
) -> tuple[Arcs, ArcVariables]:
    firings = _firings(table, throttles, block)
    starts, (_, lengths, turns, continues) = materialize(_gapless_starts(firings)), firings
    opens = (lengths > 0) & ~continues

    # A piece that turns by an angle loses its square over 24, which the primer's size multiplies.
    worth = product(throttles.multiplier, product(table.whitener, linear.change))
    leverage = worth / jnp.maximum(sum_of(norms(throttles.delta_vs)), 1e-300)
    angle = jnp.sqrt(24 * _TURNING_LOSS / jnp.maximum(leverage, 1.0))
    turned, spare = cumulative(turns), jnp.maximum(slots - sum_of(1.0 * opens) - 1, 1)
    since = turned - turned[_latest(opens)]
    stage = materialize(jnp.floor(since / jnp.maximum(angle, turned[-1] / spare)))
    begun = cumulative(1 * (opens | (continues & (stage != _previous(stage)))))

    firsts = count_up_to(begun, jnp.arange(slots + 1))
    sums = sums_before(jnp.concatenate([throttles.delta_vs * (lengths > 0)[None], lengths[None]]).T)
    sums = materialize(jnp.diff(sums[firsts], axis=0))
    used, firsts = jnp.arange(slots) < begun[-1], jnp.minimum(firsts[:-1], len(begun) - 1)
    edges = materialize(jnp.stack([starts[firsts], starts[firsts] + sums[:, 3]], axis=1))
    pieces = edges, sums[:, :3], used, continues[firsts] & used
    return Arcs.of(*pieces, linear.allowed, thruster, linear.axes)


def with_jacobian(
    table: EffectTable, arcs: Arcs, variables: ArcVariables
) -> tuple[Vector6, ArcJacobian]:
    """What the arcs achieve, whitened. The Jacobian leaves out what they do to the mass."""
    burns = arcs.burns(variables)
    edges = materialize(jnp.concatenate([burns.starts, burns.end_times]))
    integrals, rates = (x.reshape(6, 3, 2, -1).swapaxes(0, 1) for x in table.integrals(edges))
    spans = materialize(integrals[:, :, 1] - integrals[:, :, 0])
    thrusts, directions = materialize((burns.accelerations.T[:, None], variables[:, :3].T[:, None]))
    effects = materialize(dot(spans, thrusts))
    turning = spans * materialize(norms(thrusts))[None] - effects[None] * directions
    early, late = materialize(dot(rates, thrusts[:, :, None])).swapaxes(0, 1)
    with_end = late * arcs.shares[None, :, 1] - early * arcs.shares[None, :, 0]
    sliding = arcs.sums(materialize(jnp.stack([late - early - with_end, with_end]).T))
    jacobian = jnp.concatenate([turning.transpose(1, 2, 0), sliding.swapaxes(0, 1)], axis=2)
    return sum_of(effects), materialize(jacobian)


def _put_on_target(
    change: Vector6, table: EffectTable, arcs: Arcs, variables: ArcVariables, rates: Times
) -> tuple[ArcVariables, Scalar]:
    """By Newton's method. Also returns the miss that is left, as a share of the whitened change."""

    def improve(carry: tuple) -> tuple:
        _, variables, _, count = carry
        value, jacobian = with_jacobian(table, arcs, variables)
        step, _ = arcs.adjust(variables, jacobian, value - change, rates, 0 * variables)
        miss = safe_norm(value - change) / jnp.maximum(safe_norm(change), 1e-300)
        return variables, arcs.take_step(variables, step, rates), miss, count + 1

    variables, _, miss, _ = jax.lax.while_loop(
        lambda carry: (carry[2] > _ON_TARGET) & (carry[3] < _NEWTON_STEPS),
        improve,
        (variables, variables, jnp.asarray(jnp.inf), jnp.asarray(0)),
    )
    return variables, miss


def arcs_on_target(
    linear: LinearProblem, table: EffectTable, throttles: Throttles, thruster: Thruster, slots: int
) -> tuple[Arcs, ArcVariables, Scalar]:
    """With the miss that is left, as a share of the whitened change."""

    def attempt(count: Array) -> tuple[tuple[Arcs, ArcVariables, Scalar], Scalar]:
        block = _CELLS_TO_GATHER / 2.0**count
        arcs, variables = one_kernel(_arcs_of)(linear, table, throttles, thruster, slots, block)
        rates, change = linear.clock.rates(middles_of(variables)), table.whitener @ linear.change
        variables, miss = one_kernel(_put_on_target)(change, table, arcs, variables, rates)
        cost = arcs.burns(variables).total_delta_v
        return (arcs, variables, miss), jnp.where(miss <= _ON_TARGET, cost, jnp.inf)

    def try_again(carry: tuple) -> tuple:
        count, best = carry
        found = attempt(count)
        return count + 1, pick((count == 0) | (found[1] < best[1]), found, best)

    def should_retry(carry: tuple) -> Array:
        count, (_, cost) = carry
        is_wasteful = (cost > throttles.bound * (1 + _MOST_WASTE)) & ~throttles.is_infeasible
        return (count == 0) | (is_wasteful & (count < _GATHERINGS))

    attempt, first = jax.jit(attempt), jnp.asarray(0)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, first))
    return jax.lax.while_loop(should_retry, try_again, (first, blank))[1][0]
