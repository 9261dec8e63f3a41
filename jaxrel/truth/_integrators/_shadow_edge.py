"""What the edge of a shadow adds to a flight whose light was held constant across it.

The share of sunlight has kinks, which would cost an integrator its order. So the integrator never
sees them: `_eclipses` has it fly a little past each edge in the light from before. The force that
this leaves out is so small and so brief that its effect is linear, and a quadrature gives it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import Status, materialize
from ...orbits._internal import dot
from .._engine._batching import Mask, anywhere, only_if
from .._forces._dynamics import Dynamics, gravity, gravity_gradient_times, rtn_to_inertial
from .._forces._sky import Discs, light_pressure
from .._forces._terms import Lanes, Light, PerLane
from ._stops import IntegratorState, fail_lanes
from ._stormer import PositionVelocity

# The light held may be off by this share at the time up to which it was taken to be true.
MOST_MISMATCH = 1e-5


def _quadrature() -> tuple[Any, ...]:
    """For five pieces, of which the second and fourth are penumbra: piece, place in it, weight.

    The light goes as the power 3/2 of the time from either end of a penumbra. In the angle of a
    semicircle over the piece it is smooth, and Gauss's rule serves.
    """
    nodes, weights = np.polynomial.legendre.leggauss(2)
    steady = (nodes + 1) / 2, weights / 2
    nodes, weights = np.polynomial.legendre.leggauss(6)
    changing = (np.sin(np.pi / 2 * nodes) + 1) / 2, np.pi / 4 * weights * np.cos(np.pi / 2 * nodes)
    rules = [steady, changing, steady, changing, steady]
    pieces = np.repeat(np.arange(5), [len(places) for places, _ in rules])
    return pieces, *(np.concatenate(each) for each in zip(*rules, strict=True))


def _penumbra_bounds(clearances: Float[Array, "3 lanes"]) -> Float[Array, "6 lanes"]:
    """The ends of the five pieces as shares of the window, from its ends' and middle's clearance.

    The parabola through those is monotonic on each side of its vertex, and has a penumbra on each.
    """
    first, middle, last = clearances
    slope, bend = last - first, 2 * (first - 2 * middle + last)
    vertex = jnp.clip(0.5 - slope / (2 * jnp.where(bend == 0, 1e-30, bend)), 0, 1)
    bounds = [0 * vertex]
    for low, high in ((0 * vertex, vertex), (vertex, 0 * vertex + 1)):
        centre = (low + high - 1) / 2
        value, rate = middle + centre * (slope + bend * centre), slope + 2 * bend * centre
        roots = []
        for gap in (-1 - value, 1 - value):
            root = jnp.sqrt(jnp.maximum(rate**2 + 4 * bend * gap, 0)) + abs(rate) + 1e-30
            roots.append(jnp.clip(0.5 + centre + 2 * gap / jnp.copysign(root, rate), low, high))
        bounds += [jnp.minimum(*roots), jnp.maximum(*roots)]
    return jnp.stack([*bounds, 0 * vertex + 1])


def _edge_response(
    dynamics: Dynamics, light: Light, t: PerLane, window: PerLane, state: PositionVelocity
) -> tuple[PositionVelocity, PerLane]:
    """The change of the state at `t` from the last `window` seconds, and the light before them."""
    environment, (position, velocity) = dynamics.environment, state
    body, source = environment.body, environment.sun
    assert source is not None
    ends = jnp.stack([t, t - window])
    sun, earlier_sun = materialize(jax.lax.map(source.position, environment.time_for_terms(ends)))

    pull = gravity(position, body)
    if dynamics.thrust is not None:
        pull += rtn_to_inertial(dynamics.thrust, position, velocity)
    jerk = gravity_gradient_times(velocity, position, body.mu)
    snap = -(body.mu * jax.lax.rsqrt(dot(position, position)) ** 3)[None] * pull
    series = materialize((pull / 2, jerk / 6, snap / 24))

    def geometry(share: PerLane) -> tuple[Lanes, Lanes, Discs]:
        ago = ((1 - share) * window)[None]
        place = position - ago * (
            velocity - ago * (series[0] - ago * (series[1] - ago * series[2]))
        )
        place, then = materialize((place, earlier_sun + share[None] * (sun - earlier_sun)))
        return place, then, materialize(Discs.seen_from(place, then, body.radius))

    shares = np.array([[0.0], [0.5], [1.0]]) + 0 * window[None]
    discs = jax.lax.stop_gradient(jax.lax.map(lambda share: geometry(share)[2], shares))
    bounds = materialize(_penumbra_bounds(discs.clearance))

    def add_node(change: PositionVelocity, node: tuple[Array, ...]) -> tuple:
        piece, place_in_piece, weight = node
        low, high = bounds[piece], bounds[piece + 1]
        share = low + place_in_piece * (high - low)
        place, then, seen = geometry(share)
        exposure = materialize(weight * (high - low) * window * (seen.sunlit_share - light.share))
        kick = materialize(light_pressure(place, then, exposure * dynamics.craft.reflecting))
        # Gravity acts on the displacement as it grows, on average a third of the way back.
        ago = ((1 - share) * window)[None]
        bent = (
            materialize(gravity_gradient_times(kick, position - ago / 3 * velocity, body.mu))
            * ago**2
        )
        return (change[0] + ago * (kick + bent / 6), change[1] + kick + bent / 2), None

    change = jax.lax.scan(add_node, (0 * position, 0 * velocity), _quadrature())[0]
    return change, Discs(*(each[0] for each in discs)).sunlit_share


def correct_for_edge(
    integration: IntegratorState,
    arrived: Mask,
    dynamics: Dynamics,
    start: PerLane,
    elapsed: PerLane,
    state: PositionVelocity,
) -> tuple[IntegratorState, PositionVelocity]:
    """The true state at a stop `elapsed` seconds after `start`.

    A lane that met the edge sooner than was foreseen fails, and so is flown again in short spans.
    """
    if (light := dynamics.craft.light) is None:
        return integration, state
    foreseen = light.true_until > start
    window = elapsed - jnp.where(foreseen, light.true_until - start, 0.0)
    is_near = arrived & integration.flying & (window > 0)

    def correct(carry: tuple[PositionVelocity, Mask]) -> tuple[PositionVelocity, Mask]:
        span = jnp.where(is_near, window, 0.0)
        change, before = _edge_response(dynamics, light, start + elapsed, span, carry[0])
        is_late = is_near & foreseen & (abs(before - light.share) > MOST_MISMATCH)
        return jax.tree.map(jnp.add, carry[0], change), is_late

    state, is_late = only_if(anywhere(is_near), correct, (state, is_near))
    return fail_lanes(integration, is_late, Status.inaccurate), state
