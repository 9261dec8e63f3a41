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

from .._cache import cached_jit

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
# The index of each leaf that moves, and the shape of its shift, which all lanes and times share.
Shifts = tuple[tuple[int, tuple[int, ...]], ...]


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _identity(function: LaneFunction) -> LaneFunction:
    return function


def count_tangents(tangents: LaneInputs) -> int:
    """How many forward passes the Jacobian takes. A leaf that does not move has no tangent."""
    own = sum(math.prod(leaf.shape[:-1]) for leaf in jax.tree.leaves(tangents.lanes))
    shared = sum(leaf.size for leaf in jax.tree.leaves(tangents.shared))
    return own + shared + (tangents.times is not None)


def shifts_of(inputs: LaneInputs, tangents: LaneInputs) -> Shifts:
    leaves, structure = jax.tree.flatten(inputs, is_leaf=_is_none)
    own, last = len(jax.tree.leaves(inputs.lanes, is_leaf=_is_none)), len(leaves) - 1
    return tuple(
        (k, (*leaves[k].shape[:-1], 1) if k < own else () if k == last else np.shape(leaves[k]))
        for k, change in enumerate(structure.flatten_up_to(tangents))
        if change is not None and change.size
    )


def leaves_that_move(inputs: LaneInputs, shifts: Shifts) -> Any:
    """The inputs' structure, with true for each leaf that has a shift."""
    leaves, structure = jax.tree.flatten(inputs, is_leaf=_is_none)
    moved = dict(shifts)
    return structure.unflatten([None if x is None else k in moved for k, x in enumerate(leaves)])


def _spans(shifts: Shifts) -> tuple[dict[int, slice], int]:
    """Each leaf's columns in the Jacobian, and how many there are in all."""
    bounds = np.cumsum([0, *(math.prod(shape) for _, shape in shifts)]).tolist()
    return dict(zip(dict(shifts), map(slice, bounds, bounds[1:]), strict=True)), bounds[-1]


def forward_jacobian(
    function: LaneFunction, inputs: LaneInputs, shifts: Shifts, transform: Transform
) -> LaneOutputs:
    """Each part of the outputs, paired with its Jacobian."""
    structure, (spans, count) = jax.tree.structure(inputs, is_leaf=_is_none), _spans(shifts)

    def with_jacobian(inputs: LaneInputs) -> LaneOutputs:
        def shift(offsets: Array) -> tuple[LaneOutputs, LaneOutputs]:
            leaves = structure.flatten_up_to(inputs)
            for k, shape in shifts:
                leaves[k] += offsets[spans[k]].reshape(shape).astype(leaves[k].dtype)
            outputs = function(structure.unflatten(leaves))
            return eqx.filter(outputs, eqx.is_inexact_array), outputs

        def column(index: Array) -> tuple[LaneOutputs, LaneOutputs]:
            direction = (jnp.arange(count) == index).astype(float)
            return jax.jvp(shift, (jnp.zeros(count),), (direction,), has_aux=True)[1:]

        columns = jax.vmap(column, out_axes=(0, None))
        if count <= _MOST_TANGENTS:
            jacobian, outputs = columns(jnp.arange(count))
        else:
            groups = -(-count // _MOST_TANGENTS)
            indices = jnp.arange(groups * _MOST_TANGENTS).reshape(groups, -1)
            jacobian, outputs = jax.lax.map(columns, indices)
            jacobian = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], jacobian)
            outputs = jax.tree.map(lambda leaf: leaf[0], outputs)
        return LaneOutputs((outputs.timed, jacobian.timed), (outputs.untimed, jacobian.untimed))

    return with_both_modes(with_jacobian, transform)(inputs)


@cached_jit(static=["shifts"])
def apply_jacobian(
    found: LaneOutputs, tangents: LaneInputs, shifts: Shifts
) -> tuple[LaneOutputs, LaneOutputs]:
    """The outputs of `forward_jacobian` and their tangents, which are linear in `tangents`."""
    (timed, by_timed), (untimed, by_untimed) = found
    changes, spans = jax.tree.leaves(tangents, is_leaf=_is_none), _spans(shifts)[0]
    last = len(changes) - 1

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

    def jvp(inputs: Any, tangents: Any) -> tuple[LaneOutputs, LaneOutputs]:
        shifts = shifts_of(inputs[0], tangents[0])
        found = forward_jacobian(function, inputs[0], shifts, transform)
        return apply_jacobian(found, tangents[0], shifts)

    wrapped = eqx.filter_custom_jvp(transform(function))
    wrapped.def_jvp(jvp)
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
