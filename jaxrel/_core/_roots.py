"""Every root that a grid brackets, with implicit derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

_HALVINGS = 52


def _divide(linear: Callable[[Array], Array], change: Array) -> Array:
    slope = linear(jnp.ones_like(change))
    return change * jnp.where(slope == 0, 0.0, 1 / jnp.where(slope == 0, 1.0, slope))


def as_roots(function: Callable[[Array], Array], roots: Array) -> Array:
    """The same values, with the derivative that they have as roots of an elementwise function."""
    return jax.lax.custom_root(function, jax.lax.stop_gradient(roots), lambda _, x: x, _divide)


def bracketed_roots(
    function: Callable[[Array], Array], grid: Float[Array, " points"], count: int
) -> tuple[Float[Array, " roots"], Bool[Array, " roots"]]:
    """The first `count` sign changes of an elementwise function, and which slots hold one."""
    grid, function = jax.lax.stop_gradient(grid), jax.jit(function)
    signs = jnp.sign(function(grid))
    changes = (signs[:-1] != signs[1:]) & (signs[1:] != 0) & jnp.isfinite(signs[:-1] + signs[1:])
    (cells,) = jnp.nonzero(changes, size=count, fill_value=0)

    def bisect(function: Callable[[Array], Array], low: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            beyond = jnp.sign(function(middle)) == signs[cells + 1]
            return jnp.where(beyond, ends[0], middle), jnp.where(beyond, middle, ends[1])

        return jax.lax.fori_loop(0, _HALVINGS, halve, (low, grid[cells + 1]))[0]

    roots = jax.lax.custom_root(function, grid[cells], bisect, _divide)
    return roots, jnp.arange(count) < changes.sum()
