"""One leg in single precision, as each lane's difference from a reference in double precision.

The reference coasts from t = 0 in steps that all lanes share. A lane crosses each by one step of
Dopri8, or by more if it has a stop there. Only the sum of the steps is kept in float64.
"""

import functools
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import polynomial

from .._core import Status, pick, product
from ..orbits._frame import dot, from_axes, rtn_axes
from ..orbits._validate import conic
from ._accuracy import Budget
from ._adaptive import dopri_step, resized, stepped
from ._fleet import Dynamics, Leg, PerLane
from ._forces import Lanes
from ._log import Limits, Log, Times, anywhere, failed, met_surface, next_stop, stopped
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


class Float32Differences(eqx.Module):
    """A `solver` for GPUs that are slow in float64. On a CPU it is slower than the default.

    The chief coasts in float64, and every craft's difference from it is integrated in float32.
    `tolerance` does not apply: over ten orbits the error is about 1e-4 of the largest separation at
    most. A craft with e above 0.15, or that strays by over 3 % of the orbit's radius, gets
    `Status.inaccurate`. The forces may be J2, drag and a plan.

    Examples:
        >>> chief = orbits.elements_to_state([7000e3, 0, 1.7, 0, 0, 0])
        >>> push, single = maneuvers.Impulses([0.0], [[0, 0.01, 0]]), truth.Float32Differences()
        >>> flight = truth.propagate(chief, chief, [5828.5], plan=push, solver=single)
        >>> round(float(flight.rtn[-1, 1]))
        -174
    """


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
        return dynamics._replace(ballistic=ballistic, thrust=None).acceleration(0.0, *state)

    start = reference, reference_ballistic
    change = offset, jax.tree.map(jnp.subtract, dynamics.ballistic, reference_ballistic)

    def slope(share: float) -> Lanes:
        between = jax.tree.map(lambda x, dx: x + share * dx, start, change)
        return jax.jvp(coasting, between, change)[1]

    total = (slope(_GAUSS[0]) + slope(_GAUSS[1])) / 2
    if dynamics.thrust is None:
        return total
    return total + from_axes(dynamics.thrust, rtn_axes(*jax.tree.map(jnp.add, reference, offset)))


def fly_leg(
    log: Log, leg: Leg, dynamics: Dynamics, budget: Budget, times: Times, limits: Limits
) -> Log:
    body = dynamics.environment.body
    launch, ballistic = jax.tree.map(lambda leaf: leaf[None], limits.reference)
    log = failed(log, conic(*log.state, body.mu)[0] > _MOST_ECCENTRIC, Status.inaccurate)
    coasting = Dynamics(dynamics.environment, ballistic, None, None)

    def shared_step(
        carry: tuple[Array, Array, PositionVelocity, PerLane, PositionVelocity, Log],
    ) -> tuple:
        t, half, reference, now, state, log = carry
        radius = jax.lax.stop_gradient(jnp.sqrt(dot(reference[0], reference[0])))
        radian = jax.lax.stop_gradient(jnp.sqrt(radius**3 / body.mu))
        half = jnp.minimum(half, _LARGEST_TURN / 2 * radian)

        def to_node(
            state: PositionVelocity, size: Array
        ) -> tuple[PositionVelocity, tuple[Array, Array]]:
            state, error = stepped(state, t, size, coasting)
            pull = coasting.acceleration(t, *state)
            scale = half[None]
            return state, (jnp.stack([state[0], scale * state[1], scale**2 * pull]), error)

        sizes = jnp.stack([0 * half, half, half])
        ahead, (nodes, errors) = jax.lax.scan(to_node, reference, sizes)
        powers = product(_TO_POWERS, nodes.swapaxes(0, 1).reshape(9, 3))
        ratio = jnp.nan_to_num(errors.max() / _REFERENCE_ERROR, nan=jnp.inf)
        middle, end = t + half, jnp.where(ratio <= 1, t + 2 * half, t)
        log = failed(log, ~(half > 1e-4 * radian), Status.inaccurate)

        def own_step(
            carry: tuple[PerLane, PositionVelocity, Log],
        ) -> tuple[PerLane, PositionVelocity, Log]:
            now, state, log = carry
            log = failed(log, log.steps >= limits.max_steps, Status.max_steps_reached)
            stop, is_save = next_stop(log, leg, times)
            moving, reaches = log.flying & (now < end), leg.start + stop <= end
            then = jnp.where(reaches, leg.start + stop, end)
            first, last = (now - middle) / half, (then - middle) / half
            offset = jax.tree.map(jnp.subtract, state, _on_path(powers, first, half))

            def rate(share: Any, change: PositionVelocity, _: None) -> PositionVelocity:
                x = _single(first) + _single(share) * _single(last - first)
                path = _on_path(_single(powers), x, _single(half))
                apart = jax.tree.map(jnp.add, _single(offset), change)
                pull = _relative_acceleration(path, apart, *_single((dynamics, ballistic)))
                size = _single(then - now)[None]
                return size * apart[1], size * pull

            change, error = dopri_step(diffrax.ODETerm(rate), _single(offset))
            offset = jax.tree.map(jnp.add, offset, change)
            after = jax.tree.map(jnp.add, _on_path(powers, last, half), offset)

            apart = dot(offset[0], offset[0])
            scale = apart + dot(offset[1], offset[1]) * radian**2 + 1e-6
            good = dot(error[0], error[0]) <= _DIFFERENCE_ERROR**2 * scale
            good &= apart < (_FARTHEST * radius) ** 2
            log = failed(log, moving & ~good, Status.inaccurate)
            log = failed(log, moving & met_surface(state, after, body), Status.hit_surface)
            log = log._replace(steps=log.steps + (moving & ~reaches))
            log = stopped(log, moving & reaches & log.flying, is_save, after)
            return jnp.where(moving, then, now), pick(moving[None], after, state), log

        def unfinished(carry: tuple[PerLane, PositionVelocity, Log]) -> Array:
            return anywhere(carry[2].flying & (carry[0] < end))

        moved = jax.lax.while_loop(unfinished, own_step, (now, state, log))
        return end, resized(half, ratio), pick(ratio <= 1, ahead, reference), *moved

    reference = jnp.stack(launch[:3]), jnp.stack(launch[3:])
    start = (jnp.zeros(1), jnp.full(1, jnp.inf), reference, leg.start, log.state, log)
    return jax.lax.while_loop(lambda carry: anywhere(carry[-1].flying), shared_step, start)[-1]
