"""One leg by the Störmer method, each lane with a step of its own."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Flag, Status
from ..orbits._frame import dot
from ._accuracy import Budget
from ._fleet import Dynamics, Leg, PerLane
from ._log import Limits, Log, Mask, Times, anywhere, failed, met_surface, next_stop, stopped
from ._stormer import Phase, Stormer, StormerInterpolation
from ._weights import STEPS

# The local error swings with the orbit's harmonics, and only a small part of it accumulates.
_ACCUMULATING_SHARE = 0.016


class _Stride(NamedTuple):
    """The solver after `taken` diffrax steps, and what it has seen on the way."""

    taken: Float[Array, ""]
    y: Phase
    solver_state: Any
    y0: Phase
    first: Array
    drift: PerLane  # each step's error in speed, times the time that it has to grow
    crashed: Mask


def fly_leg(
    log: Log, leg: Leg, dynamics: Dynamics, budget: Budget, times: Times, limits: Limits
) -> Log:
    """Steps run past each stop, which is then read from the dense output.

    So the step does not depend on where the stops are: neighbouring spacecraft take nearly the
    same steps, their errors cancel, and the result is smooth in every burn time.
    """
    body = dynamics.environment.body
    # Time is counted in each lane's own diffrax steps, which lets one solver advance them all.
    unit = STEPS * budget.step
    scale = unit[None]

    def in_seconds(y: Phase) -> Phase:
        return y[0], y[1] * (1 / scale)

    term = diffrax.ODETerm(
        lambda t, y, _: (
            y[1],
            scale**2 * dynamics.acceleration(leg.start + t * unit, *in_seconds(y)),
        )
    )
    solver = Stormer()

    span = jnp.minimum(leg.end, times[-1]) - leg.start
    steps = log.steps + jnp.where(log.flying, jnp.minimum(span / budget.step, 2.0**60), 0).astype(
        int
    )
    log = failed(log, ~budget.fixed_step_applies, Status.inaccurate)
    log = failed(log, steps > limits.max_steps, Status.max_steps_reached)._replace(steps=steps)

    def advance(stride: _Stride) -> _Stride:
        count = stride.taken + 1
        y, (_, error), dense, solver_state, _ = solver.step(
            term, stride.taken, count, stride.y, None, stride.solver_state, False
        )
        remaining = times[-1] - leg.start - stride.taken * unit
        lever = remaining * jnp.clip(span / unit - stride.taken, 0, 1)
        return _Stride(
            count,
            y,
            solver_state,
            dense["y0"],
            dense["first"],
            stride.drift + jax.lax.stop_gradient(jnp.sqrt(dot(error, error)) / unit * lever),
            stride.crashed | met_surface(in_seconds(stride.y0), in_seconds(stride.y), body),
        )

    def reach_next_stop(carry: tuple[_Stride, Log]) -> tuple[_Stride, Log]:
        stride, log = carry
        elapsed, is_save = next_stop(log, leg, times)
        due = jnp.where(log.flying, elapsed / unit, jnp.inf)

        def nothing_due(stride: _Stride) -> Flag:
            return ~anywhere((due <= stride.taken) & (stride.taken > 0))

        stride = jax.lax.while_loop(nothing_due, advance, stride)
        arrived = due <= stride.taken
        dense = StormerInterpolation(
            stride.taken - 1,
            stride.taken,
            stride.y0,
            stride.first,
            stride.solver_state[0].accelerations,
        )
        state = in_seconds(dense.evaluate(due))

        error = log.error + _ACCUMULATING_SHARE * budget.cost_of_speed * stride.drift
        crashed = stride.crashed | met_surface(in_seconds(stride.y0), state, body)
        log = failed(log, arrived & ~(error <= 1), Status.inaccurate)
        log = failed(log, arrived & crashed, Status.hit_surface)
        after = stopped(log, arrived & log.flying, is_save, state)
        return stride, after._replace(error=jnp.where(log.flying & ~after.flying, error, log.error))

    y = (log.state[0], log.state[1] * scale)
    start = _Stride(
        taken=jnp.zeros(()),
        y=y,
        solver_state=solver.init(term, 0.0, 1.0, y, None),
        y0=y,
        first=jnp.zeros_like(y[0]),
        drift=jnp.zeros_like(unit),
        crashed=jnp.zeros_like(log.flying),
    )
    return jax.lax.while_loop(lambda c: anywhere(c[1].flying), reach_next_stop, (start, log))[1]
