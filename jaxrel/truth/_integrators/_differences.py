"""One leg in single precision, as each lane's difference from a reference in double precision.

The reference coasts from t = 0 in steps that all lanes share. A lane crosses each by one step of
Dopri8, or by more if it has a stop there. Only the sum of the steps is kept in float64.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import polynomial

from ..._core import Status, pick, product
from ...orbits._internal import conic, dot
from .._engine._batching import anywhere
from .._engine._fleet import Shared
from .._forces._dynamics import Dynamics, rtn_to_inertial
from .._forces._terms import FlownCraft, Lanes, PerLane
from ._leg import Leg, fly_members_apart
from ._runge_kutta import Members, dopri8_step, next_step_size, runge_kutta_step
from ._stops import IntegratorState, Times, fail_lanes, met_surface, next_stop, record_stop
from ._stormer import PositionVelocity

_LARGEST_TURN = 0.25
# Gauss's rule for the mean gradient between two craft, and the share of the radius that it spans.
_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
_FARTHEST = 0.03
# Rounding at perigee tells more and more: at e = 0.7 the error is fifty times as large.
_MOST_ECCENTRIC = 0.15
_REFERENCE_ERROR, _DIFFERENCE_ERROR = 1e-12, 1e-6
# From position, velocity and acceleration at -1, 0 and 1 to the powers of a polynomial.
_TO_POWERS = np.linalg.inv(
    [
        polynomial.polyval(x, polynomial.polyder(np.eye(9), k))
        for k in range(3)
        for x in (-1.0, 0.0, 1.0)
    ]
)


def _single(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), tree)


def _on_path(powers: Float[Array, "9 3"], x: PerLane, half: Array) -> PositionVelocity:
    """The reference at these positions in its step, which runs from -1 to 1."""

    def value(x: PerLane) -> Lanes:
        return functools.reduce(lambda total, c: total * x[None] + c, powers[::-1, :, None])

    return jax.jvp(value, (x,), (jnp.ones_like(x) / half,))


def _relative_acceleration(
    reference: PositionVelocity,
    offset: PositionVelocity,
    dynamics: Dynamics,
    reference_ballistic: Array | None,
) -> Lanes:
    """By integrating the gradient from one craft to the other, so that nothing cancels."""

    def coasting(state: PositionVelocity, ballistic: PerLane | None) -> Lanes:
        return Dynamics(dynamics.environment, FlownCraft(None, ballistic, None), None).acceleration(
            0.0, *state
        )

    start = reference, reference_ballistic
    change = offset, jax.tree.map(jnp.subtract, dynamics.craft.ballistic, reference_ballistic)

    def slope(share: float) -> Lanes:
        between = jax.tree.map(lambda x, dx: x + share * dx, start, change)
        return jax.jvp(coasting, between, change)[1]

    total = (slope(_GAUSS[0]) + slope(_GAUSS[1])) / 2
    if dynamics.thrust is None:
        return total
    return total + rtn_to_inertial(dynamics.thrust, *jax.tree.map(jnp.add, reference, offset))


def fly_leg(
    integration: IntegratorState, leg: Leg, shared: Shared, times: Times
) -> IntegratorState:
    return fly_members_apart(_fly_spacecraft, integration, leg, shared, times)


def _fly_spacecraft(
    integration: IntegratorState, leg: Leg, shared: Shared, times: Times
) -> IntegratorState:
    assert shared.reference is not None
    (dynamics,), body = leg.dynamics(shared), shared.environment.body
    launch, craft, _ = shared.reference
    integration = fail_lanes(
        integration,
        conic(integration.state[0], integration.state[1], body.mu)[0] > _MOST_ECCENTRIC,
        Status.inaccurate,
    )
    coasting = Dynamics(shared.environment, craft, None)

    def shared_step(
        carry: tuple[Array, Array, PositionVelocity, PerLane, PositionVelocity, IntegratorState],
    ) -> tuple:
        t, half, reference, now, state, integration = carry
        radius = jax.lax.stop_gradient(jnp.sqrt(dot(reference[0], reference[0])))
        radian = jax.lax.stop_gradient(jnp.sqrt(radius**3 / body.mu))
        half = jnp.minimum(half, _LARGEST_TURN / 2 * radian)

        def to_node(
            state: PositionVelocity, size: Array
        ) -> tuple[PositionVelocity, tuple[Array, Array]]:
            state, error = runge_kutta_step(coasting, t, state, size)
            pull = coasting.acceleration(t, *state)
            scale = half[None]
            return state, (jnp.stack([state[0], scale * state[1], scale**2 * pull]), error)

        sizes = jnp.stack([0 * half, half, half])
        ahead, (nodes, errors) = jax.lax.scan(to_node, reference, sizes)
        powers = product(_TO_POWERS, nodes.swapaxes(0, 1).reshape(9, 3))
        ratio = jnp.nan_to_num(errors.max() / _REFERENCE_ERROR, nan=jnp.inf)
        middle, end = t + half, jnp.where(ratio <= 1, t + 2 * half, t)
        integration = fail_lanes(integration, ~(half > 1e-4 * radian), Status.inaccurate)

        def own_step(
            carry: tuple[PerLane, PositionVelocity, IntegratorState],
        ) -> tuple[PerLane, PositionVelocity, IntegratorState]:
            now, state, integration = carry
            integration = fail_lanes(
                integration, integration.steps >= shared.max_steps, Status.max_steps_reached
            )
            stop, is_save = next_stop(integration, leg.start, leg.end, times)
            moving, reaches = integration.flying & (now < end), leg.start + stop <= end
            then = jnp.where(reaches, leg.start + stop, end)
            first, last = (now - middle) / half, (then - middle) / half
            offset = jax.tree.map(jnp.subtract, state, _on_path(powers, first, half))

            def pull(share: Array, apart: Members) -> tuple[tuple[Lanes], None]:
                x = _single(first) + share * _single(last - first)
                path = _on_path(_single(powers), x, _single(half))
                felt, ballistic = _single((dynamics, craft.ballistic))
                return (_relative_acceleration(path, apart[0], felt, ballistic),), None

            found = dopri8_step(pull, (_single(offset),), _single(then - now))
            change, error = (each.members[0] for each in found)
            offset = jax.tree.map(jnp.add, offset, change)
            after = jax.tree.map(jnp.add, _on_path(powers, last, half), offset)

            apart = dot(offset[0], offset[0])
            scale = apart + dot(offset[1], offset[1]) * radian**2 + 1e-6
            good = dot(error[0], error[0]) <= _DIFFERENCE_ERROR**2 * scale
            good &= apart < (_FARTHEST * radius) ** 2
            integration = fail_lanes(integration, moving & ~good, Status.inaccurate)
            integration = fail_lanes(
                integration, moving & met_surface(state, after, body), Status.hit_surface
            )
            integration = integration._replace(steps=integration.steps + (moving & ~reaches))
            integration = record_stop(
                integration, moving & reaches & integration.flying, is_save, after
            )
            return jnp.where(moving, then, now), pick(moving[None], after, state), integration

        def is_unfinished(carry: tuple[PerLane, PositionVelocity, IntegratorState]) -> Array:
            return anywhere(carry[2].flying & (carry[0] < end))

        moved = jax.lax.while_loop(is_unfinished, own_step, (now, state, integration))
        return end, next_step_size(half, ratio), pick(ratio <= 1, ahead, reference), *moved

    reference = launch[:3], launch[3:]
    start = (
        jnp.zeros(1),
        jnp.full(1, jnp.inf),
        reference,
        leg.start,
        integration.state,
        integration,
    )
    return jax.lax.while_loop(lambda carry: anywhere(carry[-1].flying), shared_step, start)[-1]
