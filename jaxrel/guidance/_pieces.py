"""From a throttle in each element to arcs at full thrust that meet the target exactly."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core import Field, Scalar, Vector6, safe_norm, safe_unit
from ..maneuvers import Burns, Thruster
from ..maneuvers._internal import SHARPEST_TURN
from ._arcs import ArcJacobian, Arcs, ArcVariables, middles_of
from ._bounded_thrust import Throttles
from ._effect_table import EffectTable
from ._linear import LinearProblem

# Thrust, or a lack of it, below this share of the total delta-v is the solver's rounding.
_DUST = 3e-5
# The share of the delta-v that holding each piece's direction fixed may waste.
_TURNING_LOSS = 2e-3
# The whitened miss at which Newton's method stops, as a share of the change.
_ON_TARGET, _NEWTON_STEPS = 1e-9, 20
_MEETING = 1e-6


def _previous(values: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])


def _next(values: Array) -> Array:
    return jnp.concatenate([values[1:], jnp.zeros_like(values[:1])])


def arcs_of(
    linear: LinearProblem,
    table: EffectTable,
    throttles: Throttles,
    thruster: Thruster | Field,
    slots: int,
) -> tuple[Arcs, ArcVariables]:
    """An element that is partly on fires at the end where its neighbour does."""
    mesh, delta_vs = throttles.mesh, throttles.delta_vs.T
    sizes, directions = safe_norm(delta_vs), safe_unit(delta_vs)
    cost = sizes.sum()
    duty = sizes / jnp.maximum(throttles.capacities, 1e-300)
    is_clear = jnp.minimum(sizes, throttles.capacities - sizes) <= _DUST * cost
    duty = jnp.where(is_clear, jnp.round(duty), duty)

    opens, widths = table.times(mesh.low, mesh.cells), table.durations(mesh)
    turns = safe_norm(directions - _previous(directions))
    adjoins = (opens - _previous(opens + widths) < _MEETING).at[0].set(False)
    follows = adjoins & (turns < SHARPEST_TURN / 2)
    before = jnp.where(adjoins, _previous(duty) * follows, 1e-300)
    after = jnp.where(_next(adjoins & (widths > 0)), _next(duty * follows), 1e-300)
    starts = opens + (1 - duty) * widths * (1 + jnp.sign(after - before)) / 2
    ends, fires = starts + duty * widths, duty > 0
    continues = fires & _previous(fires) & follows & (starts - _previous(ends) < _MEETING)

    # A piece that turns by an angle loses its square over 24, which the primer's size multiplies.
    leverage = throttles.multiplier @ table.whitener @ linear.change / jnp.maximum(cost, 1e-300)
    turned = jnp.cumsum(turns * continues)
    spare = jnp.maximum(slots - jnp.sum(fires & ~continues) - 1, 1)
    angle = jnp.sqrt(24 * _TURNING_LOSS / jnp.maximum(leverage, 1.0))
    since = turned - jax.lax.cummax(jnp.where(continues, 0.0, turned))
    stage = jnp.floor(since / jnp.maximum(angle, turned[-1] / spare))
    leads = fires & (~continues | (stage != _previous(stage)))

    piece = jnp.where(fires, jnp.cumsum(leads) - 1, slots)
    first = jnp.where(leads, piece, slots)
    edges = jnp.stack(
        [jnp.zeros(slots).at[first].set(starts), jnp.zeros(slots).at[piece].max(ends)]
    )
    return Arcs.of(
        edges.T,
        jnp.zeros((slots, 3)).at[piece].add(delta_vs),
        jnp.arange(slots) < leads.sum(),
        jnp.zeros(slots, bool).at[first].set(continues),
        linear.allowed,
        thruster,
        linear.axes,
    )


def achieved(table: EffectTable, burns: Burns) -> Vector6:
    """Whitened."""
    edges = table.integrals(jnp.concatenate([burns.starts, burns.end_times]))
    at_start, at_end = jnp.split(edges, 2, axis=-1)
    return jnp.sum((at_end - at_start) * burns.accelerations.T[None], axis=(1, 2))


def with_jacobian(
    table: EffectTable, arcs: Arcs, variables: ArcVariables
) -> tuple[Vector6, ArcJacobian]:
    value, pull_back = jax.vjp(lambda each: achieved(table, arcs.burns(each)), variables)
    return value, jax.vmap(pull_back)(jnp.eye(6))[0]


def put_on_target(
    linear: LinearProblem, table: EffectTable, arcs: Arcs, variables: ArcVariables
) -> tuple[ArcVariables, Scalar]:
    """By Newton's method. Also returns the miss that is left, as a share of the change."""
    change, rates = table.whitener @ linear.change, linear.clock.rates(middles_of(variables))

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
