"""Reverse-mode derivatives of a function that can be differentiated only forward."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array


def _in_both_modes(function: Callable[[tuple], tuple[Any, Any]]) -> Callable[[tuple], Any]:
    wrapped = eqx.filter_custom_jvp(function)

    @wrapped.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        moves = tuple(tangent is not None for tangent in tangents[0])

        def with_jacobian(inputs: tuple) -> tuple[Any, Any]:
            moved, fixed = eqx.partition(inputs, moves)
            flat, unflatten = ravel_pytree(moved)

            def twice(flat: Array) -> tuple[Any, tuple[Any, Any]]:
                outputs = function(eqx.combine(unflatten(flat), fixed))
                return outputs[0], outputs

            jacobian, (values, status) = jax.jacfwd(twice, has_aux=True)(flat)
            return (values, jacobian), status

        (values, jacobian), status = _in_both_modes(with_jacobian)(primals[0])
        change = ravel_pytree(tangents[0])[0]
        changes = jax.tree.map(lambda part: jnp.tensordot(part, change, 1), jacobian)
        return (values, status), (changes, jax.tree.map(lambda _: None, status))

    return wrapped


def by_forward_jacobian(function: Callable[[Array], tuple[Any, Any]], start: Array) -> Any:
    """`function(start)`, float arrays and a status, differentiable to any order in either mode.

    Its Jacobian is built forward, with respect to `start` and all that it closes over, and then
    multiplied. diffrax's own reverse mode takes each adaptive step again, and at tolerances near
    rounding takes other steps: gradients then come out wrong by parts in a thousand.
    """
    converted, constants = jax.closure_convert(function, start)
    return _in_both_modes(lambda inputs: converted(*inputs))((start, *constants))
