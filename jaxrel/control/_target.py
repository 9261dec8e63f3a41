"""The thrust-free motion that ends on a problem's target."""

import jax
import jax.numpy as jnp
import numpy as np

from .._cache import cached_jit
from .._core import Vector6, require
from ..guidance import Reconfiguration
from ..guidance._internal import (
    aimed,
    coordinates_of,
    forces_for,
    linearise,
    mean_coordinates,
    require_problem,
)
from ..models._internal import transition_matrix
from ..truth import Forces, propagate

_PASSES = 8
# Metres.
_ARRIVED = 1e-2


@cached_jit
def _shoot(problem: Reconfiguration, forces: Forces) -> Vector6:
    """Newton's method on the initial coordinates, with the linear model's Jacobian throughout."""
    linear, coordinates, body = linearise(problem), coordinates_of(problem), problem.body
    drift = transition_matrix(linear.chief, linear.duration, body) @ coordinates.to_modified(
        linear.chief
    )
    back = jnp.linalg.inv(linear.to_coordinates @ drift)

    def improve(initial: Vector6, _: None) -> tuple[Vector6, tuple[Vector6, Vector6]]:
        both = jnp.stack([jnp.zeros(6), initial])
        chief, state = jax.vmap(lambda each: coordinates.state(problem.chief, each, body))(both)
        flight = propagate(chief, state, problem.duration[None], forces, throw=False)
        miss = (
            mean_coordinates(flight.chief[0], flight.deputies[0], body, coordinates)
            - problem.target
        )
        return initial - back @ miss, (state, miss)

    _, (states, misses) = jax.lax.scan(improve, back @ problem.target, length=_PASSES)
    return jnp.where(jnp.abs(misses[-1]).max() < _ARRIVED, states[-1], jnp.nan)


def natural_target(problem: Reconfiguration, forces: Forces | None = None) -> Vector6:
    """The state from which the deputy would coast onto the problem's target.

    A law that tracks it spends nothing on short-period terms, or on any other natural motion.

    Args:
        problem: Its chief, target and duration are used.
        forces: The forces that act during the coast. The default is those of the problem's `body`
            and `drag`.

    Returns:
        (6,) osculating and inertial at t = 0, m and m/s: a law's `target_state`.

    Raises:
        ValueError: If no such state is found, as when drag would bring it down. Under `jit` the
            result is NaN instead.
    """
    require_problem(problem)
    state = _shoot(aimed(problem, forces), forces_for(problem, forces))
    require(
        np.isfinite,
        "No coast ends on the target: traced back, it would start too far away or too low. Shorten "
        "the duration, or choose a target that drifts less.",
        state.sum(),
    )
    return state
