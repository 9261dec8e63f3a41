"""A twelve-step Störmer method, as a diffrax solver.

The method is in Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I" (1993),
section III.10. It is used in the summed form, which rounds less: see Berry and Healy,
"Implementation of Gauss-Jackson integration for orbit propagation", Journal of the Astronautical
Sciences 52 (2004). Unlike theirs, this one evaluates the force only at the predicted state, and
applies the corrector only to its output. A sub-step thus costs one evaluation.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._core import materialize
from ._weights import STEPS, weights, window_weights

PositionVelocity = tuple[Array, Array]

# Chosen so that the start-up converges to rounding error at 72 or more sub-steps an orbit.
_START_PASSES = 7


class History(NamedTuple):
    accelerations: Float[Array, "12 *shape"]  # a ring buffer, oldest first between steps
    sums: PositionVelocity  # the second and first sums of the accelerations
    # A copy of the acceleration that will be the first of the next window of 13. Reading it from
    # the buffer would make XLA copy the buffer.
    first: Float[Array, "*shape"]


def _combine(factors: Any, terms: Any) -> Array:
    """Σ factors[k] terms[k], written out so that XLA fuses it with its neighbours."""
    return functools.reduce(jnp.add, (f * term for f, term in zip(factors, terms, strict=True)))


def matrix_product(table: np.ndarray, terms: Any) -> Array:
    """`table @ terms` over the first axis of `terms`, written out so that XLA fuses it."""
    columns = table.T.reshape(*table.T.shape, *(1,) * terms[0].ndim)
    return _combine(columns, [term[None] for term in terms])


def _position_rows(rates: Array, position: Array) -> Array:
    """The rows of `rates` that have a position. Any further rows are integrated only once."""
    return rates if rates.shape == position.shape else rates[: len(position)]


def _chebyshev_sum(series: list[Array], x: Array) -> Array:
    """By Clenshaw's recurrence, which XLA keeps in registers."""
    later, last, twice = series[-1], 0.0, 2 * x
    for term in series[-2:0:-1]:
        later, last = term - last + twice * later, later
    return series[0] - last + x * later


class DenseOutput(NamedTuple):
    """The integrals of the polynomial through a step's 13 accelerations, as Chebyshev series."""

    start: PositionVelocity
    once: Float[Array, "15 ..."]
    twice: Float[Array, "15 ..."]
    constants: PositionVelocity  # that make the two zero at the start

    @classmethod
    def of(cls, start: PositionVelocity, first: Array, accelerations: Array) -> "DenseOutput":
        once = materialize(matrix_product(weights().dense.T, [first, *accelerations]))
        rows = [_position_rows(each, start[0]) for each in once]
        # The integral of T_k is T_(k+1) / 2(k+1) - T_(k-1) / 2(k-1), and that of T_0 is T_1.
        rows = [2 * rows[0], *rows[1:], 0 * rows[0]]
        twice = [(rows[k - 1] - rows[k + 1]) * (STEPS / 4 / k) for k in range(1, STEPS + 3)]
        twice = materialize(jnp.stack([rows[-1], *twice]))
        signs = (-1.0) ** np.arange(STEPS + 2)
        constants = materialize((_combine(signs, twice[1:]), _combine(signs, once[1:])))
        return cls(start, once, twice, constants)

    def at(self, elapsed: Any, h: Any) -> PositionVelocity:
        """`elapsed` is one time, or one for each entry along the last axis of the state."""
        (position, velocity), elapsed = self.start, jnp.asarray(elapsed)
        elapsed = elapsed.reshape((1,) * (position.ndim - elapsed.ndim) + elapsed.shape)
        x = materialize(elapsed / jnp.where(h == 0, 1.0, h) * (2 / STEPS) - 1)
        twice, once = (
            _chebyshev_sum([constant, *series[1:]], x)
            for constant, series in zip(self.constants, (self.twice, self.once), strict=True)
        )
        coasted = elapsed * _position_rows(velocity, position)
        return materialize((position + (coasted + h**2 * twice), velocity + h * once))


class StormerInterpolation(diffrax.AbstractLocalInterpolation):
    """It integrates the polynomial through the accelerations, and so loses no order."""

    t0: ArrayLike
    t1: ArrayLike
    y0: PositionVelocity
    first: Array
    accelerations: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PositionVelocity:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        dense = DenseOutput.of(self.y0, self.first, self.accelerations)
        return dense.at(jnp.subtract(t0, self.t0), jnp.subtract(self.t1, self.t0) / STEPS)


def picard_startup(
    terms: Any,
    t0: Any,
    t1: Any,
    y0: PositionVelocity,
    args: Any,
    guess: Callable[[PositionVelocity, Array], PositionVelocity],
    passes: int,
    node_by_node: bool = False,
) -> tuple[History, Array]:
    """Fill the history behind `t0` by Picard iteration on the collocation equations.

    `guess` gives the states at offsets from `t0`. Each pass gains two orders in that offset.
    `node_by_node` is for a field that is quicker at one time than at a dozen together.
    """
    position, velocity = y0
    h = jnp.subtract(t1, t0) / STEPS
    offsets = h * np.arange(1.0 - STEPS, 1.0)

    def at_node(node: tuple[Array, PositionVelocity]) -> Array:
        return terms.vf(*node, args)[1]

    field = functools.partial(jax.lax.map, at_node) if node_by_node else jax.vmap(at_node)
    coast_guess = jax.vmap(lambda offset: position + offset * _position_rows(velocity, position))(
        offsets
    )

    def improve(
        carry: tuple[PositionVelocity, Array], _: None
    ) -> tuple[tuple[PositionVelocity, Array], None]:
        rates = materialize(field((t0 + offsets, carry[0])))
        position_rates = jax.vmap(_position_rows, (0, None))(rates, position)
        position_change = matrix_product(weights().start_position, position_rates)
        velocity_change = matrix_product(weights().start_velocity, rates)
        return (
            (coast_guess + h**2 * position_change, velocity[None] + h * velocity_change),
            rates,
        ), None

    first_guess = guess(y0, offsets)
    (_, ring), _ = jax.lax.scan(improve, (first_guess, 0 * first_guess[1]), length=passes)
    first_sum = velocity - h * _combine(weights().velocity, ring)
    to_second_sum = h * first_sum - h**2 * _combine(weights().position, ring)
    sums = position + _position_rows(to_second_sum, position), first_sum
    return History(ring, sums, ring[-1]), h


def take_sub_steps(
    terms: Any, t0: Any, history: History, h: Any, args: Any, count: int = STEPS
) -> tuple[PositionVelocity, Array, History]:
    """The state a dozen or half a dozen sub-steps on, the first term omitted, and the history."""

    def predict(ring: Array, sums: PositionVelocity, index: Array) -> PositionVelocity:
        """The state at the next node, whose acceleration will be stored at `index`."""
        recent = [
            jax.lax.dynamic_index_in_dim(
                ring,
                jax.lax.rem(index + k, STEPS),
                keepdims=False,
                allow_negative_indices=False,
            )
            for k in range(2, STEPS)
        ]
        position_change = h**2 * _combine(weights().next_position, recent)
        to_velocity = weights().next_velocity
        velocity_change = h * _combine(to_velocity, recent[-len(to_velocity) :])
        return sums[0] + _position_rows(position_change, sums[0]), sums[1] + velocity_change

    def sub_step(
        index: Array, carry: tuple[Array, PositionVelocity]
    ) -> tuple[Array, PositionVelocity]:
        ring, (second, first) = carry
        y = materialize(predict(*carry, index))
        newest = terms.vf(t0 + (index + 1) * h, y, args)[1]
        ring = jax.lax.dynamic_update_index_in_dim(ring, newest, index, 0)
        first = first + h * jax.lax.dynamic_index_in_dim(ring, index, keepdims=False)
        return ring, (second + h * _position_rows(first, second), first)

    ring, sums, first = history
    ring, sums = jax.lax.fori_loop(0, count, sub_step, (ring, sums))
    if count < STEPS:
        # Its halves change places. XLA vectorises this, but not a concatenation.
        ring = materialize(ring.reshape(2, count, *ring.shape[1:])[::-1].reshape(ring.shape))
    # Cowell's corrector needs no new evaluation, and removes most of the predictor's error.
    velocity = sums[1] + h * _combine(weights().velocity, ring)
    correction = h**2 * _combine(weights().position, ring) - h * sums[1]
    position = sums[0] + _position_rows(correction, sums[0])
    omitted_term = _combine(weights().error, [first, *ring])
    return (position, velocity), omitted_term, History(ring, sums, ring[count - 1])


def state_in_window(first: Array, history: History, h: Any, node: int) -> PositionVelocity:
    """At one of the last 13 nodes, on the polynomial through their accelerations.

    It is fixed by the sums, which hold no error of extrapolation. Near the middle of the window it
    therefore follows a force of few steps a wave about a hundred times better than at the ends.
    """
    (second_sum, first_sum), rates = history.sums, [first, *history.accelerations]
    to_position, to_velocity = window_weights(node)
    change = h**2 * _combine(to_position, rates) - (STEPS + 1 - node) * h * first_sum
    position = second_sum + _position_rows(change, second_sum)
    return position, first_sum + h * _combine(to_velocity, rates)


def anchor_middle(first: Array, history: History, h: Any, y: PositionVelocity) -> History:
    """With its sums moved so that the state in the middle of the window is `y`."""
    middle = STEPS // 2
    position, velocity = map(jnp.subtract, y, state_in_window(first, history, h, middle))
    position += (STEPS + 1 - middle) * h * _position_rows(velocity, position)
    return history._replace(sums=(history.sums[0] + position, history.sums[1] + velocity))


class Stormer(diffrax.AbstractSolver):
    """The explicit twelve-step Störmer method in Gauss and Jackson's form, for r'' = a(t, r, r').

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

    def func(self, terms: Any, t0: Any, y0: PositionVelocity, args: Any) -> PositionVelocity:
        return terms.vf(t0, y0, args)

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: PositionVelocity, args: Any
    ) -> tuple[History, Array]:
        def coast_guess(y0: PositionVelocity, offsets: Array) -> PositionVelocity:
            acceleration = self.func(terms, t0, y0, args)[1]
            velocity_change = jnp.tensordot(offsets, acceleration, 0)
            position_change = jnp.tensordot(offsets, y0[1], 0) + jnp.tensordot(
                offsets**2 / 2, acceleration, 0
            )
            return y0[0][None] + position_change, y0[1][None] + velocity_change

        return picard_startup(terms, t0, t1, y0, args, coast_guess, _START_PASSES)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PositionVelocity,
        args: Any,
        solver_state: tuple[History, Array],
        made_jump: Any,
    ) -> tuple[PositionVelocity, PositionVelocity, dict[str, Any], tuple[History, Array], Any]:
        history, h = solver_state
        first = history.first
        (position, velocity), omitted_term, history = take_sub_steps(terms, t0, history, h, args)

        # The history fits one step size only; any other would give a wrong answer silently.
        nan_if_uneven = jnp.where(jnp.abs((t1 - t0) / (STEPS * h) - 1) < 1e-8, 0.0, jnp.nan)
        y1 = materialize((position + nan_if_uneven, velocity + nan_if_uneven))
        error = (
            (STEPS * h) ** 2 / 2 * _position_rows(omitted_term, position),
            STEPS * h * omitted_term,
        )
        dense = {
            "y0": (y0[0] + nan_if_uneven, y0[1] + nan_if_uneven),
            "first": first,
            "accelerations": history.accelerations,
        }
        return y1, error, dense, (history, h), diffrax.RESULTS.successful
