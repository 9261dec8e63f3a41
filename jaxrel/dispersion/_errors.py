"""The error model, and drawing one sample from it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core import (
    Field,
    Flag,
    Numbers,
    Scalar,
    Vector6,
    as_float64,
    as_shape,
    require,
    safe_norm,
    safe_unit,
)
from ..maneuvers import Burns, DragSwitches, Impulses
from ..maneuvers._plans import Plan, strengths
from ..truth import Feedback

# Seconds by which a start plus a duration may overshoot the end that they were meant to meet.
_ROUNDING = 1e-9


def _as_sigma(value: Numbers, name: str, shape: tuple[int, ...]) -> Field:
    sigma = as_float64(value, name)
    if shape and sigma.shape not in ((), shape):
        raise ValueError(f"`{name}` must be one number or three, but has shape {sigma.shape}.")
    sigma = as_shape(sigma * np.ones(shape), name, shape)
    require(
        np.greater_equal, f"`{name}` is a standard deviation, and must not be negative.", sigma, 0
    )
    return sigma


class Errors(eqx.Module):
    """Standard deviations of independent Gaussian errors. Each burn draws its own.

    Feedback counts as one burn: its thruster is off in size and direction by the same amount
    throughout, and it starts early or late. The law sees the true state.

    Args:
        position_sigma: Of the deputy's initial RTN position, m. One number or three.
        velocity_sigma: Of its initial RTN velocity, m/s. One number or three.
        magnitude_sigma: Of each burn's size, as a fraction of it. For `DragSwitches`, of each
            craft's change.
        pointing_sigma: Of each burn's direction, in radians about each of two axes across it.
        timing_sigma: Of each burn's time, s.
    """

    position_sigma: Field
    velocity_sigma: Field
    magnitude_sigma: Field
    pointing_sigma: Field
    timing_sigma: Field

    def __init__(
        self,
        position_sigma: Numbers = 0.0,
        velocity_sigma: Numbers = 0.0,
        magnitude_sigma: Numbers = 0.0,
        pointing_sigma: Numbers = 0.0,
        timing_sigma: Numbers = 0.0,
    ) -> None:
        self.position_sigma = _as_sigma(position_sigma, "position_sigma", (3,))
        self.velocity_sigma = _as_sigma(velocity_sigma, "velocity_sigma", (3,))
        self.magnitude_sigma = _as_sigma(magnitude_sigma, "magnitude_sigma", ())
        self.pointing_sigma = _as_sigma(pointing_sigma, "pointing_sigma", ())
        self.timing_sigma = _as_sigma(timing_sigma, "timing_sigma", ())


class Draw(NamedTuple):
    rtn_error: Vector6
    plan: Plan
    clipped: Int[Array, ""]
    late: Flag


def _misfired(vectors: Array, noise: Float[Array, "burns 4"], errors: Errors) -> Array:
    # A random rotation less its part along the burn needs no choice of axes, and so is smooth.
    along = safe_unit(vectors)
    turn = noise[:, 1:] - along * jnp.sum(along * noise[:, 1:], axis=1, keepdims=True)
    angle = errors.pointing_sigma * safe_norm(turn)[:, None]
    turned = jnp.cos(angle) * vectors + jnp.sin(angle) * jnp.cross(safe_unit(turn), vectors)
    return turned * (1 + errors.magnitude_sigma * noise[:, :1])


def _mistimed(times: Array, delays: Array, latest: Array) -> tuple[Array, Array]:
    """A burn planned outside the flight is left there, and its sample gets a status."""
    moved, planned_inside = times + delays, (times >= 0) & (times <= latest)
    early, late = planned_inside & (moved < 0), planned_inside & (moved > latest)
    moved = jnp.where(early, 0.0, jnp.where(late, latest, moved))
    return jnp.where(planned_inside, moved, times), early | late


def _noise(key: Array, errors: Errors, burns: int) -> tuple[Vector6, Array]:
    """The initial error and each burn have their own stream, so adding a burn moves no other."""
    streams = jax.vmap(jax.random.fold_in, (None, 0))(key, np.arange(burns + 1))
    noise = jax.vmap(lambda stream: jax.random.normal(stream, (6,), jnp.float64))(streams)
    return noise[0] * jnp.concatenate([errors.position_sigma, errors.velocity_sigma]), noise


def draw_loop(
    key: Array, errors: Errors, feedback: Feedback, duration: Scalar
) -> tuple[Vector6, Feedback, Flag]:
    """The initial error, the loop as it is flown, and whether its start was clipped."""
    rtn_error, noise = _noise(key, errors, 1)
    start, clipped = _mistimed(feedback.start, errors.timing_sigma * noise[1, 4], duration)
    # The thruster is mounted askew: one turn, the same for every command, by Cayley's formula.
    half_turn = jnp.cross(jnp.eye(3), errors.pointing_sigma * noise[1:, 1:4] / 2)
    turn = jnp.linalg.solve(jnp.eye(3) - half_turn, jnp.eye(3) + half_turn)
    mounting = turn * (1 + errors.magnitude_sigma * noise[1, 0])
    flown = eqx.tree_at(lambda loop: (loop._mounting, loop.start), feedback, (mounting, start))
    return rtn_error, flown, clipped


def draw(key: Array, errors: Errors, plan: Plan, duration: Scalar) -> Draw:
    times = jnp.asarray(plan.times if isinstance(plan, Impulses) else plan.starts)
    rtn_error, noise = _noise(key, errors, len(times))
    delays = errors.timing_sigma * noise[1:, 4]

    if isinstance(plan, Impulses):
        vectors = _misfired(jnp.asarray(plan.delta_vs), noise[1:, :4], errors)
        latest, used = duration, safe_norm(vectors) > 0
        times, clipped = _mistimed(times, delays, latest)
        flown = Impulses(times, vectors)
    else:
        latest, used = duration - plan.durations + _ROUNDING, strengths(plan) > 0
        times, clipped = _mistimed(times, delays, latest)
        if isinstance(plan, Burns):
            vectors = _misfired(jnp.asarray(plan.accelerations), noise[1:, :4], errors)
            flown = Burns(times, plan.durations, vectors)
        else:
            chief, deputy = 1 + errors.magnitude_sigma * noise[1:, :2].T
            changes = chief * plan.chief_changes, deputy * plan.deputy_changes
            flown = DragSwitches(times, plan.durations, *changes)
    return Draw(rtn_error, flown, jnp.sum(clipped & used), jnp.any(used & (times > latest)))
