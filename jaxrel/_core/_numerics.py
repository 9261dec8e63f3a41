"""Angles and norms whose values and derivatives stay finite, and small linear algebra."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ._kernels import materialize
from ._trigonometry import arctan2, sin_cos

_TURN = 2 * np.pi


def wrap(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The same angle in [-π, π]; exact for one already there."""
    return angle - _TURN * jnp.round(angle / _TURN)


def wrap_positive(angle: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The same angle in [0, 2π)."""
    wrapped = angle - _TURN * jnp.floor(angle / _TURN)
    # A tiny negative angle rounds to 2π itself.
    return jnp.where(wrapped < _TURN, wrapped, wrapped - _TURN)


def safe_norm(vectors: Float[ArrayLike, "... n"]) -> Float[Array, "..."]:
    """The norm over the last axis, with a zero gradient at zero."""
    squared = jnp.sum(jnp.square(vectors), axis=-1)
    zero = squared == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, squared)))


def safe_unit(vectors: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Unit vectors along the last axis; zero for a zero vector."""
    norm = safe_norm(vectors)[..., None]
    return vectors / jnp.where(norm == 0, 1.0, norm)


def safe_angle(
    x: Float[Array, "*shape"], y: Float[Array, "*shape"], default: ArrayLike, floor: float
) -> Float[Array, "*shape"]:
    """The angle of (x, y), or `default` where that vector is shorter than `floor`."""
    undefined = x * x + y * y < floor**2
    return jnp.where(undefined, default, arctan2(y, jnp.where(undefined, 1.0, x)))


def rough_log(x: Array) -> Array:
    """Good to single precision, in which XLA vectorises it."""
    return jnp.log(x.astype(jnp.float32)).astype(x.dtype)


def rough_power(x: Array, exponent: float) -> Array:
    return jnp.exp(exponent * rough_log(x))


def all_finite(*trees: Any) -> Bool[Array, ""]:
    floats = jax.tree.leaves(eqx.filter(trees, eqx.is_inexact_array))
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in floats]).all()


def rotation(angle: Float[Array, ""]) -> Float[Array, "2 2"]:
    sin, cos = sin_cos(angle)
    return jnp.array([[cos, -sin], [sin, cos]])


def product(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """`a @ b` for small vectors and matrices, with no call to a library, for `one_kernel`."""
    if b.ndim == 1:
        return jnp.sum(a * b.reshape((1,) * (a.ndim - 1) + b.shape), axis=-1)
    return jnp.sum(a[..., None] * b.reshape((1,) * (a.ndim - 1) + b.shape), axis=-2)


def solve_without_pivoting(
    matrix: Float[Array, "n n"], right: Float[Array, "n k"]
) -> Float[Array, "n k"]:
    """Solve with no pivoting, for a matrix that is positive definite or near the identity.

    For use once a sample. On a CPU, jaxlib shares a large batch of LAPACK calls among its threads,
    and deadlocks if as many such batches run at once as it has threads.
    """

    def clear_column(rows: Array, k: Array) -> tuple[Array, None]:
        pivot = rows[k] / rows[k, k]
        cleared = rows - jnp.outer(rows[:, k], pivot)
        return jnp.where((jnp.arange(len(rows)) == k)[:, None], pivot[None], cleared), None

    rows = jnp.concatenate([matrix, right], axis=1)
    return jax.lax.scan(clear_column, rows, jnp.arange(len(rows)))[0][:, len(rows) :]


def solve_positive_definite(
    matrix: Float[Array, "n n lanes"], right: Float[Array, "n lanes"]
) -> Float[Array, "n lanes"]:
    """For a small system in each lane. Gaussian elimination is written out, so it vectorises."""
    rows = [jnp.concatenate([row[k:], right[k, None]]) for k, row in enumerate(matrix)]
    for k in range(len(rows)):
        # Each row is held from its diagonal on. Symmetry gives the column below the pivot.
        pivot = materialize(rows[k])
        rows[k] = materialize(pivot / pivot[:1])
        for j in range(k + 1, len(rows)):
            rows[j] = rows[j] - pivot[j - k, None] * rows[k][j - k :]
    solution: list[Array] = []
    for row in rows[::-1]:
        known = sum(each * value for each, value in zip(row[1:-1], solution, strict=True))
        solution.insert(0, materialize(row[-1] - known))
    return jnp.stack(solution)


@jax.custom_jvp
def first_order_only(tree: Any) -> Any:
    """Marks the inputs of a derivative rule that would give a wrong derivative of its own."""
    return tree


@first_order_only.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "An optimal or refined plan has first derivatives only. For second derivatives of its "
        "cost, take finite differences of the gradient."
    )
