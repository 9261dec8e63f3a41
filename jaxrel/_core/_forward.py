"""Both modes of differentiation, for a function whose loops have no fixed length.

Reverse mode cannot pass through such loops. But lanes do not interact, so one forward pass for
each input of a lane gives every lane's Jacobian at once. The tangent is then a plain product with
that Jacobian, which JAX can transpose.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

# More tangents than this are carried in turn, which bounds the memory.
_MOST_TANGENTS = 64


class LaneInputs(NamedTuple):
    """The argument of a function of many independent lanes."""

    lanes: Any  # every leaf has the lane as its last axis
    shared: Any  # leaves of any shape
    times: Any  # (T,), or (T, lanes), or None


class LaneOutputs(NamedTuple):
    """Its result. Every leaf has the lane as its last axis."""

    timed: Any  # leaves of shape (..., T, lanes), each row of which depends on its own time alone
    untimed: Any


LaneFunction = Callable[[LaneInputs], LaneOutputs]
Transform = Callable[[LaneFunction], LaneFunction]


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _identity(function: LaneFunction) -> LaneFunction:
    return function


def count_tangents(tangents: LaneInputs) -> int:
    """How many forward passes the Jacobian takes. A leaf that does not move has no tangent."""
    own = sum(math.prod(leaf.shape[:-1]) for leaf in jax.tree.leaves(tangents.lanes))
    shared = sum(leaf.size for leaf in jax.tree.leaves(tangents.shared))
    return own + shared + (tangents.times is not None)


def forward_jvp(
    function: LaneFunction, inputs: LaneInputs, tangents: LaneInputs, transform: Transform
) -> tuple[LaneOutputs, LaneOutputs]:
    """The outputs and their tangents, which are linear in `tangents` through a Jacobian."""
    leaves, structure = jax.tree.flatten(inputs, is_leaf=_is_none)
    changes = structure.flatten_up_to(tangents)
    own, last = len(jax.tree.leaves(inputs.lanes, is_leaf=_is_none)), len(leaves) - 1
    # The shape of each leaf's shift, which all lanes and all times share.
    shapes = {
        k: (*leaves[k].shape[:-1], 1) if k < own else () if k == last else leaves[k].shape
        for k, change in enumerate(changes)
        if change is not None and change.size
    }
    bounds = np.cumsum([0, *map(math.prod, shapes.values())])
    spans = dict(zip(shapes, map(slice, bounds, bounds[1:]), strict=True))

    def with_jacobian(inputs: LaneInputs) -> LaneOutputs:
        def shift(offsets: Array) -> tuple[LaneOutputs, LaneOutputs]:
            leaves = structure.flatten_up_to(inputs)
            for k, shape in shapes.items():
                leaves[k] += offsets[spans[k]].reshape(shape).astype(leaves[k].dtype)
            outputs = function(structure.unflatten(leaves))
            return eqx.filter(outputs, eqx.is_inexact_array), outputs

        def column(index: Array) -> tuple[LaneOutputs, LaneOutputs]:
            direction = (jnp.arange(bounds[-1]) == index).astype(float)
            return jax.jvp(shift, (jnp.zeros(bounds[-1]),), (direction,), has_aux=True)[1:]

        columns, count = jax.vmap(column, out_axes=(0, None)), int(bounds[-1])
        if count <= _MOST_TANGENTS:
            jacobian, outputs = columns(jnp.arange(count))
        else:
            groups = -(-count // _MOST_TANGENTS)
            indices = jnp.arange(groups * _MOST_TANGENTS).reshape(groups, -1)
            jacobian, outputs = jax.lax.map(columns, indices)
            jacobian = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], jacobian)
            outputs = jax.tree.map(lambda leaf: leaf[0], outputs)
        return LaneOutputs((outputs.timed, jacobian.timed), (outputs.untimed, jacobian.untimed))

    (timed, by_timed), (untimed, by_untimed) = with_both_modes(with_jacobian, transform)(inputs)

    def multiply(jacobian: Array, is_timed: bool) -> Array:
        total = jnp.zeros(jacobian.shape[1:], jacobian.dtype)
        for k, span in spans.items():
            if k != last:
                shape = span.stop - span.start, *(1,) * (total.ndim - 1), -1
                total += jnp.sum(jacobian[span] * changes[k].reshape(shape), axis=0)
            elif is_timed:
                shape = *(1,) * (total.ndim - 2), len(changes[k]), -1
                total += jacobian[span.start] * changes[k].reshape(shape)
        return total.astype(jacobian.dtype)

    return LaneOutputs(timed, untimed), LaneOutputs(
        jax.tree.map(lambda jacobian: multiply(jacobian, True), by_timed),
        jax.tree.map(lambda jacobian: multiply(jacobian, False), by_untimed),
    )


def with_both_modes(function: LaneFunction, transform: Transform = _identity) -> LaneFunction:
    """`function`, differentiable to any order in either mode. Each order gets the `transform`."""
    wrapped = eqx.filter_custom_jvp(transform(function))
    wrapped.def_jvp(
        lambda inputs, tangents: forward_jvp(function, inputs[0], tangents[0], transform)
    )
    return wrapped


def by_forward_jacobian(function: Callable[[Array], Any], start: Array) -> Any:
    """`function(start)`, as one lane whose inputs are `start` and all that it closes over.

    diffrax's own reverse mode takes each adaptive step again, and at tolerances near rounding
    takes other steps: gradients then come out wrong by parts in a thousand.
    """
    converted, constants = jax.closure_convert(function, start)

    def as_one_lane(inputs: LaneInputs) -> LaneOutputs:
        return LaneOutputs(
            (), jax.tree.map(lambda leaf: leaf[..., None], converted(*inputs.shared))
        )

    outputs = with_both_modes(as_one_lane)(LaneInputs((), (start, *constants), None))
    return jax.tree.map(lambda leaf: leaf[..., 0], outputs.untimed)
