"""Reverse-mode derivatives of a function that can be differentiated only forward."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array


def by_forward_jacobian(function: Callable[[Array], tuple[Array, Any]], start: Array) -> Any:
    """`function(start)`, an array and a status, differentiable in either mode.

    Its Jacobian is built forward, with respect to `start` and all that it closes over, and then
    multiplied. diffrax's own reverse mode takes each adaptive step again, and at tolerances near
    rounding takes other steps: gradients then come out wrong by parts in a thousand.
    """
    converted, constants = jax.closure_convert(function, start)

    @eqx.filter_custom_jvp
    def wrapped(inputs: tuple[Array, ...]) -> tuple[Array, Any]:
        return converted(*inputs)

    @wrapped.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        moved, fixed = eqx.partition(primals[0], tuple(t is not None for t in tangents[0]))
        flat, unflatten = ravel_pytree(moved)

        def twice(flat: Array) -> tuple[Array, tuple[Array, Any]]:
            outputs = converted(*eqx.combine(unflatten(flat), fixed))
            return outputs[0], outputs

        jacobian, outputs = jax.jacfwd(twice, has_aux=True)(flat)
        change = jnp.tensordot(jacobian, ravel_pytree(tangents[0])[0], 1)
        return outputs, (change, jax.tree.map(lambda _: None, outputs[1]))

    return wrapped((start, *constants))
