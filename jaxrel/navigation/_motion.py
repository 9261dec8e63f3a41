"""A filter's model of the motion over one short leg. Lanes are the last axis of every array."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import materialize
from ..truth._internal import (
    Dynamics,
    Environment,
    Lanes,
    PerLane,
    craft_of,
    drag_acceleration,
    gravity,
    rtn_to_inertial,
    runge_kutta_step,
)
from ._filter import Assumptions, Layout

States = Float[Array, "6 lanes"]
Points = Float[Array, "rows points lanes"]


class Leg(NamedTuple):
    start: PerLane
    span: PerLane
    chief: States  # at the start
    thrust: Lanes | None  # as commanded, in the deputy's RTN axes
    ballistic_changes: Float[Array, "2 lanes"] | None  # of the chief and the deputy


def sum_over(terms: Array, axis: int) -> Array:
    """Written out, so that XLA fuses it with its terms and vectorises across the lanes."""
    return functools.reduce(jnp.add, jnp.unstack(terms, axis=axis))


def times_columns(matrix: Array, columns: Array) -> Array:
    """(I, J, lanes) on (J, K, lanes)."""
    return functools.reduce(
        jnp.add, (matrix[:, j, None] * each[None] for j, each in enumerate(columns))
    )


def error_columns(vector: Lanes) -> Float[Array, "3 4 lanes"]:
    """What a unit error in size does to a burn, and a unit rotation about each axis."""
    x, y, z = vector
    zero = jnp.zeros_like(x)
    return jnp.array([[x, zero, z, -y], [y, -z, zero, x], [z, y, -x, zero]])


def noise_columns(process_noise: Any, span: PerLane) -> Float[Array, "6 6 lanes"]:
    """A root of the covariance that a white acceleration gives a free particle."""
    variance = process_noise * span
    root = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)
    positions = np.kron([[1 / np.sqrt(3), 0], [0, 0]], np.eye(3))[..., None]
    velocities = np.kron([[0, 0], [np.sqrt(3) / 2, 0.5]], np.eye(3))[..., None]
    return (span[None, None] * positions + velocities) * root[None, None]


def fly_points(
    model: Assumptions, layout: Layout, leg: Leg, points: Points
) -> tuple[Points, States]:
    """These states of the filter at the leg's end, and the chief as the model flies it.

    The chief takes the same step, so that the model's error is only in their difference.
    """
    count, lanes, forces = points.shape[1], len(leg.span), model.forces

    def with_chief(chiefs: Array, deputies: Array) -> Array:
        both = jnp.concatenate([chiefs[..., None, :], deputies], axis=-2)
        return both.reshape(*both.shape[:-2], -1)

    thrust = None
    if leg.thrust is not None:
        errors = times_columns(error_columns(leg.thrust), points[layout.thrust])
        thrust = with_chief(0 * leg.thrust, leg.thrust[:, None] + errors)
    crafts = craft_of(forces, True, lanes), craft_of(forces, False, count * lanes)
    craft = jax.tree.map(lambda *each: jnp.concatenate(each), *crafts)
    if forces.drag is not None:
        changes = jnp.zeros((2, lanes)) if leg.ballistic_changes is None else leg.ballistic_changes
        estimated = points[layout.drag].sum(axis=0)
        ballistic = craft.ballistic + with_chief(changes[0], changes[1, None] + estimated)
        craft = eqx.tree_at(lambda each: each.ballistic, craft, ballistic)
    states = with_chief(leg.chief, leg.chief[:, None] + points[:6])
    start, span = (jnp.tile(each, count + 1) for each in (leg.start, leg.span))
    craft, thrust, start, states, span = materialize((craft, thrust, start, states, span))
    dynamics = Dynamics(model.environment, craft, thrust)
    after, _ = runge_kutta_step(dynamics, start, (states[:3], states[3:]), span)
    after = materialize(jnp.concatenate(after).reshape(6, count + 1, lanes))
    return jnp.concatenate([after[:, 1:] - after[:, :1], points[6:]]), after[:, 0]


def effects_over(
    environment: Environment, leg: Leg, before: States, after: States, with_drag: bool
) -> Float[Array, "6 columns lanes"]:
    """How the deputy's end moves with its start, its Cd A / m if asked, and any thrust.

    This is a fourth-order Runge-Kutta-Nyström step of the variational equations, under the point
    mass and J2. Drag and thrust push as they do halfway.
    """
    h, lanes = leg.span[None], len(leg.span)
    middle = (before[:3] + after[:3]) / 2 + h * (before[3:] - after[3:]) / 8
    middle, velocity = materialize((middle, (before[3:] + after[3:]) / 2))
    places = materialize(jnp.concatenate([before[:3], middle, after[:3]], axis=1))
    _, pull = jax.linearize(lambda each: gravity(each, environment.body), places)
    units = [jnp.broadcast_to(each[:, None], places.shape) for each in np.eye(3)]
    gradients = jnp.split(materialize(jnp.stack([pull(each) for each in units], 1)), 3, axis=2)

    pushes = [jnp.zeros((3, lanes))] * 6
    if with_drag:
        t, air = environment.time_for_terms(leg.start + leg.span / 2), environment.atmosphere
        assert air is not None
        pushes.append(drag_acceleration(t, middle, velocity, 1 + 0 * t, air, environment.body))
    if leg.thrust is not None:
        pushes += [rtn_to_inertial(unit[:, :lanes], middle, velocity) for unit in units]
    push, h = materialize(jnp.stack(pushes, axis=1)), h[None]
    r, v = (jnp.asarray(np.eye(3, len(pushes), k)[..., None]) for k in (0, 3))
    first = materialize(times_columns(gradients[0], r) + push)
    second = materialize(times_columns(gradients[1], r + h / 2 * v + h * h / 8 * first) + push)
    third = materialize(times_columns(gradients[2], r + h * v + h * h / 2 * second) + push)
    ends = r + h * v + h * h / 6 * (first + 2 * second), v + h / 6 * (first + 4 * second + third)
    return materialize(jnp.concatenate(ends))
