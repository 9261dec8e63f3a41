"""One step of Dopri8 for many lanes, each with a step size of its own.

The method is RK8(7)13M of Prince and Dormand, "High order embedded Runge-Kutta formulae", J.
Comput. Appl. Math. 7 (1981), with diffrax's coefficients. It is applied in Nyström's form, which
stores only accelerations, and lets XLA vectorise across the lanes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core import materialize
from ...orbits._internal import dot
from .._forces._dynamics import Dynamics, Environment
from .._forces._forces import Forces, craft_of
from .._forces._terms import PerLane
from ._stormer import PositionVelocity

_STAGES = 13
# At this weight a formation's shared error is about the tolerance after ten orbits. Its relative
# error is a tenth of that or less: see `benchmarks/step_constants.py`.
_SHARED_ERROR_WEIGHT = 0.04
Members = tuple[PositionVelocity, ...]
# Takes the share of the step that has passed. Returns accelerations, and any further integrand.
Accelerations = Callable[[Array, Members], tuple[tuple[Array, ...], Array | None]]


class Change(NamedTuple):
    members: Members
    integral: Array | None


@functools.cache
def _tableau() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stages' matrix, the solution's weights, and those of its error."""
    source, matrix = diffrax.Dopri8.tableau, np.zeros((_STAGES, _STAGES))
    for stage, row in enumerate(source.a_lower[: _STAGES - 1], 1):
        matrix[stage, :stage] = row
    return matrix, source.b_sol[:_STAGES], source.b_error[:_STAGES]


def _weighted_sum(weights: Any, stages: Array) -> Array:
    """Known weights that are zero, but for rounding, are left out."""
    known = isinstance(weights, np.ndarray)
    terms = (w * stages[k] for k, w in enumerate(weights) if not known or abs(w) > 1e-14)
    return functools.reduce(jnp.add, terms)


def dopri8_step(
    accelerations: Accelerations, members: Members, size: Array
) -> tuple[Change, Change]:
    """The change over one step, and its error.

    Working out the change, and not the state, keeps the stages from rounding to its last digit.
    """
    matrix, weights, errors = _tableau()
    # The last stage feeds no other, and the last two feed no position.
    tables = matrix.sum(axis=1), matrix[:, :-1], (matrix @ matrix)[:, :-2]

    def stage(index: Array, found: Any) -> Any:
        node, once, twice = materialize([jnp.asarray(table, size.dtype)[index] for table in tables])

        def advance(member: PositionVelocity, rows: list[Array]) -> PositionVelocity:
            # An array for each component, since XLA vectorises those best.
            parts = list(zip(*member, rows, strict=True))
            position = [r + size * (node * v + size * _weighted_sum(twice, a)) for r, v, a in parts]
            velocity = [v + size * _weighted_sum(once, a) for _, v, a in parts]
            return jnp.stack(materialize(position)), jnp.stack(materialize(velocity))

        pulls, integrand = accelerations(node, tuple(map(advance, members, found[0])))
        newest = materialize((tuple(list(pull) for pull in pulls), integrand))
        return jax.tree.map(
            lambda rows, row: jax.lax.dynamic_update_index_in_dim(rows, row, index, 0),
            found,
            newest,
        )

    def blank(member: PositionVelocity) -> Array:
        # Zeros made from the state have its tangents and batch axes, so JAX traces the loop once.
        return jnp.broadcast_to(0 * (member[0][0] + size), (_STAGES, *member[0].shape[1:]))

    has_integrand = jax.eval_shape(accelerations, size[0], members)[1] is not None
    empty = (
        tuple([blank(each)] * 3 for each in members),
        blank(members[1]) if has_integrand else None,
    )
    pulls, integrands = jax.lax.fori_loop(0, _STAGES, stage, empty)

    def change(weights: np.ndarray, coasts: bool) -> Change:
        once, twice = (each.astype(size.dtype) for each in (weights, weights @ matrix))

        def of_member(member: PositionVelocity, rows: list[Array]) -> PositionVelocity:
            bends = [size * _weighted_sum(twice, a) for a in rows]
            mean_velocities = map(jnp.add, member[1], bends) if coasts else bends
            position = [size * each for each in mean_velocities]
            velocity = [size * _weighted_sum(once, a) for a in rows]
            return jnp.stack(materialize(position)), jnp.stack(materialize(velocity))

        integral = None if integrands is None else size * _weighted_sum(once, integrands)
        return Change(tuple(map(of_member, members, pulls)), integral)

    return change(weights, True), change(errors, False)


def relative_error(error: Change, members: Members) -> PerLane:
    """Against the size of the position and velocity.

    The members of a formation share their steps, and so most of their error. What matters is how
    each one's differs from the first's. Its whole error counts too, but for less.
    """
    error, members = jax.lax.stop_gradient((error, members))
    extra = 0.0 if error.integral is None else error.integral**2

    def squared_error(change: PositionVelocity, member: PositionVelocity) -> PerLane:
        (dr, dv), (r, v) = change, member
        return dot(dr, dr) / dot(r, r) + dot(dv, dv) / dot(v, v)

    first = squared_error(error.members[0], members[0])
    if len(members) == 1:
        return jnp.sqrt(first)
    apart = [jax.tree.map(jnp.subtract, each, error.members[0]) for each in error.members[1:]]
    largest = functools.reduce(jnp.maximum, map(squared_error, apart, members[1:]))
    spent = extra / dot(members[1][1], members[1][1])
    return jnp.sqrt(largest + spent + first * _SHARED_ERROR_WEIGHT**2)


def next_step_size(size: Array, ratio: Array) -> Array:
    """After a step whose error was this `ratio` of that allowed.

    This is the elementary controller of Hairer, Nørsett and Wanner, "Solving Ordinary Differential
    Equations I", section II.4. Three roots give the eighth, which vectorise where a power does not.
    """
    factor = 0.85 * jax.lax.rsqrt(jnp.sqrt(jnp.sqrt(ratio)))
    return jax.lax.stop_gradient(size * jnp.clip(factor, 0.2, 4.0))


def runge_kutta_step(
    dynamics: Dynamics, t: Any, state: PositionVelocity, size: PerLane
) -> tuple[PositionVelocity, PerLane]:
    """The state of single spacecraft one step on, and that step's relative error."""

    def accelerations(share: Array, members: Members) -> tuple[tuple[Array], None]:
        return (dynamics.acceleration(t + share * size, *members[0]),), None

    change, error = dopri8_step(accelerations, (state,), size)
    return jax.tree.map(jnp.add, state, change.members[0]), relative_error(error, (state,))


def coast_pairs(
    chiefs: Array, deputies: Array, t: PerLane, span: PerLane, forces: Forces
) -> list[Array]:
    """Both (6, lanes) states a short `span` of either sign later, by one step.

    It is for a craft's own estimate over seconds, and so leaves out the costly forces.
    """
    crafts = craft_of(forces, True, len(t)), craft_of(forces, False, len(t))
    craft, states, t, span = jax.tree.map(
        lambda *each: jnp.concatenate(each, axis=-1),
        (crafts[0], chiefs, t, span),
        (crafts[1], deputies, t, span),
    )
    dynamics = Dynamics(Environment.of(forces).without_costly_parts(), craft, None)
    after, _ = runge_kutta_step(dynamics, t, (states[:3], states[3:]), span)
    return jnp.split(jnp.concatenate(after), 2, axis=1)
