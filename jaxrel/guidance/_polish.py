"""Turn a nearly optimal plan into a clean one: neighbours merged, dust dropped, and no miss."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core import Flag, Scalar, Vector6, first_order_only, product, safe_norm
from ._adjust import (
    Jacobian,
    Variables,
    adjust,
    box_around,
    correction,
    following_bounds,
    merged,
    step_scales,
    stepped,
    total_of,
)
from ._linear import LinearProblem
from ._panels import Panels
from ._problem import BurnLimits

# Metres. Planners promise ten times this.
_ON_TARGET = 1e-4
# Pairs of the phase within which burns merge, and the share of the total below which one is
# dropped. The first pair that costs no more than `_SLACK` is used.
_CLEANINGS = np.array([[0.3, 1e-4], [0.3, 1e-9], [0.04, 1e-4], [0.04, 1e-9], [0.0, 0.0]])
_SLACK = 2e-5
# Whether each pass also descends, or only restores the end conditions.
_DESCENDS = np.array([1.0] * 4 + [0.0] * 4)


def _end_conditions(
    linear: LinearProblem, whitener: Array, variables: Variables
) -> tuple[Vector6, Jacobian]:
    times, delta_vs = variables[:, 3], variables[:, :3]
    effects, rates = jax.jvp(linear.effects, (times,), (jnp.ones_like(times),))
    by_time = jnp.sum(rates * delta_vs[:, None], axis=-1, keepdims=True)
    shortfall = jnp.sum(effects * delta_vs[:, None], axis=(0, 2)) - linear.change
    columns = jnp.concatenate([effects, by_time], axis=-1).swapaxes(0, 1)
    jacobian = jax.vmap(product, (None, 1), 1)(whitener, columns)
    return product(whitener, shortfall), jacobian


def on_target(linear: LinearProblem, variables: Variables, slack: float = 1.0) -> Flag:
    miss = linear.miss(variables[:, 3], variables[:, :3]) * linear.required
    return jnp.abs(miss).max() <= slack * _ON_TARGET


def polished(
    linear: LinearProblem, panels: Panels, variables: Variables, limits: BurnLimits | None = None
) -> Variables:
    box, rates = box_around(linear, variables, limits), panels.clock.rates(variables[:, 3])
    # A burn that the planner put on an edge stays exactly there.
    pinned = (variables[:, 3] == box.earliest) | (variables[:, 3] == box.latest)
    earliest, latest = (jnp.where(pinned, variables[:, 3], edges) for edges in box[:2])
    box = box._replace(earliest=earliest, latest=latest)

    def one_pass(variables: Variables, descends: Scalar) -> tuple[Variables, None]:
        residual, jacobian = _end_conditions(linear, panels.whitener, variables)
        scales = step_scales(safe_norm(variables[:, :3]), rates, linear.axes)
        downhill = -descends * variables.at[:, 3].set(0.0)
        step = adjust(variables, jacobian, residual, scales, box, downhill).step
        return stepped(variables, step, rates, box), None

    return jax.lax.scan(one_pass, box.confine(variables), jnp.asarray(_DESCENDS))[0]


def cleaned(linear: LinearProblem, panels: Panels, variables: Variables) -> Variables:
    box, rates = box_around(linear, variables, None), panels.clock.rates(variables[:, 3])
    allowed = total_of(variables) * (1 + _SLACK)

    def unsatisfied(carry: tuple[Array, Variables, Flag]) -> Flag:
        return ~carry[2] & (carry[0] < len(_CLEANINGS))

    def attempt(carry: tuple[Array, Variables, Flag]) -> tuple[Array, Variables, Flag]:
        reach, dust = jnp.asarray(_CLEANINGS)[carry[0]]
        result = polished(linear, panels, merged(variables, rates, box, reach, dust))
        return carry[0] + 1, result, on_target(linear, result) & (total_of(result) <= allowed)

    start = (jnp.asarray(0), variables, jnp.asarray(False))
    return jax.lax.while_loop(unsatisfied, attempt, start)[1]


@jax.custom_jvp
def following(
    linear: LinearProblem, variables: Variables, whitener: Array, limits: BurnLimits | None
) -> Variables:
    """The same plan, with the derivative that keeps it on target as the problem changes.

    At an optimum any such derivative gives that of the least cost.
    """
    return variables


@following.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Variables, Variables]:
    linear, variables, whitener, limits = first_order_only(primals)
    _, jacobian = _end_conditions(linear, whitener, variables)
    rates = linear.clock.rates(variables[:, 3])
    scales = step_scales(safe_norm(variables[:, :3]), rates, linear.axes)
    box = box_around(linear, variables, limits)

    def corrected(moved: LinearProblem) -> Variables:
        start = following_bounds(moved, variables, rates)
        residual = whitener @ moved.shortfall(start[:, 3], start[:, :3])
        return start + correction(variables, jacobian, residual, scales, rates, box)

    return variables, jax.jvp(corrected, (linear,), (tangents[0],))[1]
