"""A twelve-step Störmer method, as a diffrax solver."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._weights import STEPS, weights

Phase = tuple[Array, Array]

# Enough to reach rounding error at 72 or more sub-steps an orbit.
_START_PASSES = 7


class _History(NamedTuple):
    """`accelerations` is a ring, oldest first between steps; `stride` is the next change of r."""

    accelerations: Float[Array, "12 *shape"]
    stride: Float[Array, "*shape"]


def _combine(factors: Any, terms: Any) -> Array:
    """Σ factors[k] terms[k], written out so that XLA fuses it with its neighbours."""
    return functools.reduce(jnp.add, (factors[k] * terms[k] for k in range(len(factors))))


def _ring(row: np.ndarray) -> np.ndarray:
    """`row` as it applies at each sub-step, once the newest entry sits at that index."""
    return np.stack([np.roll(row, index + 1) for index in range(STEPS)])


def _chebyshev_change(x: Array) -> Array:
    """T_k(x) - T_k(-1) on a new first axis. Exactly zero at the start of a step."""
    values = [jnp.ones_like(x), x]
    while len(values) < STEPS + 3:
        values.append(2 * x * values[-1] - values[-2])
    return jnp.stack([value - (-1) ** k for k, value in enumerate(values)])


class StormerInterpolation(diffrax.AbstractLocalInterpolation):
    """Integrates the polynomial through a step's 13 accelerations, so it loses no order."""

    t0: ArrayLike
    t1: ArrayLike
    y0: Phase
    first: Array
    accelerations: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Phase:
        """`t0` is one time, or one for each entry along the last axis of the state."""
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        position, velocity = self.y0
        h = jnp.subtract(self.t1, self.t0) / STEPS
        elapsed = jnp.subtract(t0, self.t0)
        elapsed = elapsed.reshape((1,) * (position.ndim - elapsed.ndim) + elapsed.shape)
        series = _chebyshev_change(elapsed / jnp.where(h == 0, 1.0, h) * (2 / STEPS) - 1)

        def integral(table: np.ndarray) -> Array:
            factors = jnp.tensordot(table, series, 1)
            return factors[0] * self.first + _combine(factors[1:], self.accelerations)

        return (
            position + (elapsed * velocity + h**2 * integral(weights().dense_position)),
            velocity + h * integral(weights().dense_velocity),
        )


class Stormer(diffrax.AbstractSolver):
    """The explicit twelve-step Störmer method in summed form, for r'' = a(t, r, r').

    It costs one force evaluation per sub-step. Each diffrax step makes twelve sub-steps, and the
    method starts itself by collocation. Pass it to `propagate` as `solver=` to rule out the
    adaptive solver, which saves compilation under `jit`.

    With `diffrax.diffeqsolve`, the state is `(position, velocity)` and the vector field returns
    `(velocity, acceleration)`. Steps must all be equal, so `dt0` must divide the span; one that
    does not gives NaN. The field must be smooth back to one step before `t0`. An orbit needs at
    least six steps, and dependence on velocity must be weak.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., StormerInterpolation]] = StormerInterpolation

    def order(self, terms: Any) -> int:
        return STEPS

    def func(self, terms: Any, t0: Any, y0: Phase, args: Any) -> Phase:
        return terms.vf(t0, y0, args)

    def init(self, terms: Any, t0: Any, t1: Any, y0: Phase, args: Any) -> tuple[_History, Array]:
        """Fill the history behind `t0` by Picard iteration on the collocation equations."""
        position, velocity = y0
        h = jnp.subtract(t1, t0) / STEPS
        offsets = h * np.arange(1.0 - STEPS, 1.0)
        field = jax.vmap(lambda t, r, v: terms.vf(t, (r, v), args)[1])
        coasted = position[None] + jnp.tensordot(offsets, velocity, 0)

        def improve(accelerations: Array, _: None) -> tuple[Array, None]:
            positions = coasted + h**2 * jnp.tensordot(weights().start_position, accelerations, 1)
            gained = h * jnp.tensordot(weights().start_velocity, accelerations, 1)
            return field(t0 + offsets, positions, velocity[None] + gained), None

        constant = jnp.broadcast_to(self.func(terms, t0, y0, args)[1], coasted.shape)
        accelerations, _ = jax.lax.scan(improve, constant, length=_START_PASSES)
        stride = h * (velocity + h * _combine(weights().stride, accelerations))
        return _History(accelerations, stride), h

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Phase,
        args: Any,
        solver_state: tuple[_History, Array],
        made_jump: Any,
    ) -> tuple[Phase, Phase, dict[str, Any], tuple[_History, Array], Any]:
        history, h = solver_state
        to_stride, to_velocity = _ring(weights().second_difference), _ring(weights().next_velocity)

        def next_velocity(history: _History, index: ArrayLike) -> Array:
            factors = jnp.asarray(to_velocity)[index]
            return history.stride * (1 / h) + h * _combine(factors, history.accelerations)

        # The velocity rides in the carry so that XLA works it out once, and not at each use.
        # Keep this body to eight fused operations: past that, XLA spreads them over CPU threads,
        # and the hand-offs double the time.
        def sub_step(index: Array, carry: tuple[Phase, _History]) -> tuple[Phase, _History]:
            (position, velocity), (ring, stride) = carry
            position = position + stride
            newest = terms.vf(t0 + (index + 1) * h, (position, velocity), args)[1]
            ring = jax.lax.dynamic_update_index_in_dim(ring, newest, index, 0)
            history = _History(ring, stride + h**2 * _combine(jnp.asarray(to_stride)[index], ring))
            return (position, next_velocity(history, index)), history

        first = history.accelerations[-1]
        start = ((y0[0], next_velocity(history, STEPS - 1)), history)
        (position, _), history = jax.lax.fori_loop(0, STEPS, sub_step, start)
        ring = history.accelerations
        velocity = history.stride / h - h * _combine(weights().stride, ring)
        omitted = weights().error[0] * first + _combine(weights().error[1:], ring)

        # The history fits one step size only; any other would give a wrong answer silently.
        uneven = jnp.where(jnp.abs((t1 - t0) / (STEPS * h) - 1) < 1e-8, 0.0, jnp.nan)
        y1 = (position + uneven, velocity + uneven)
        error = ((STEPS * h) ** 2 / 2 * omitted, STEPS * h * omitted)
        dense = {"y0": (y0[0] + uneven, y0[1] + uneven), "first": first, "accelerations": ring}
        return y1, error, dense, (history, h), diffrax.RESULTS.successful
