"""Forward and reverse derivatives of a flight, though its loops have no fixed length.

Reverse mode cannot pass through such loops. But a spacecraft has few inputs, and spacecraft do
not interact, so one forward pass per input gives every spacecraft's Jacobian at once. The tangent
is then a plain product with that Jacobian, which JAX can transpose.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._batching import Flight, with_batches_as_lanes


def _is_none(leaf: Any) -> bool:
    return leaf is None


def with_both_modes(flight: Flight) -> Flight:
    """`flight`, differentiable to any order in either mode."""
    wrapped = eqx.filter_custom_jvp(with_batches_as_lanes(flight))

    @wrapped.def_jvp
    def _(primals: Any, tangents: Any) -> Any:
        arguments, settings = primals
        leaves, structure = jax.tree.flatten(arguments, is_leaf=_is_none)
        changes = structure.flatten_up_to(tangents[0])
        moved = [k for k, change in enumerate(changes) if change is not None]
        times_index = len(leaves) - 1
        # A saved state depends on its own time alone, so one shift of all the times serves.
        shapes = [() if k == times_index else leaves[k].shape[:-1] for k in moved]
        bounds = np.cumsum([0, *map(math.prod, shapes)])

        def with_jacobian(arguments: tuple[Any, Array], settings: Any) -> tuple[Any, Any]:
            def shifted(offsets: Array) -> tuple[Any, Any]:
                leaves = structure.flatten_up_to(arguments)
                for k, shape, start, stop in zip(moved, shapes, bounds, bounds[1:], strict=False):
                    leaves[k] += offsets[start:stop].reshape(
                        shape + (1,) * (leaves[k].ndim - len(shape))
                    )
                outputs, status = flight(structure.unflatten(leaves), settings)
                return outputs, (outputs, status)

            jacobian, (outputs, status) = jax.jacfwd(shifted, has_aux=True)(jnp.zeros(bounds[-1]))
            return (outputs, jacobian), status

        (outputs, jacobian), status = with_both_modes(with_jacobian)(arguments, settings)

        def product(jacobian: Array) -> Array:
            total = jnp.zeros(jacobian.shape[:-1])
            for k, start, stop in zip(moved, bounds, bounds[1:], strict=False):
                if k == times_index:
                    change = jnp.atleast_2d(changes[k].T)[:, :, None]
                elif stop > start:
                    change = changes[k].reshape(stop - start, -1).T[:, None]
                else:
                    continue
                change = jnp.expand_dims(change, range(2, jacobian.ndim - 1))
                total += jnp.sum(jacobian[..., start:stop] * change, axis=-1)
            return total

        return (outputs, status), (
            jax.tree.map(product, jacobian),
            jax.tree.map(_no_tangent, status),
        )

    return wrapped


def _no_tangent(_: Any) -> None:
    return None
