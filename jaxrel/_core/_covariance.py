"""Check a covariance, and take its square root."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._checks import as_shape, require
from ._types import Field, Numbers

# Chosen so that a correlation matrix rounded for print still counts as symmetric and semidefinite.
_CORRELATION_TOLERANCE = 1e-6


def _is_covariance(matrix: np.ndarray) -> bool:
    sigmas = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    correlation = matrix / np.outer(sigmas, sigmas)
    symmetric = np.abs(correlation - correlation.T).max() <= _CORRELATION_TOLERANCE
    return bool(symmetric and np.linalg.eigvalsh(correlation).min() >= -_CORRELATION_TOLERANCE)


def as_covariance(value: Numbers | None, name: str) -> Field | None:
    if value is None:
        return None
    matrix = as_shape(value, name, (6, 6))
    message = (
        f"`{name}` must be symmetric and positive semidefinite. It holds variances on its "
        "diagonal, and no correlation can exceed 1."
    )
    require(_is_covariance, message, matrix)
    return matrix


def covariance_root(covariance: Field) -> Array:
    """A square root of a covariance that may be singular, by Cholesky's method with pivoting.

    See Higham, "Accuracy and Stability of Numerical Algorithms" (2002), section 10.3. The pivot is
    the variable with the largest fraction of its variance left, so that units do not matter. A
    fraction under 1e-9 is taken to be rounding error.
    """
    variances = jnp.diag(covariance)
    scale = jnp.where(variances > 0, variances, 1.0)

    def take_column(remainder: Array, _: None) -> tuple[Array, Array]:
        # Rounding to nine digits makes a tie go to the first variable on any machine.
        k = jnp.argmax(jnp.round(jnp.diag(remainder) / scale, 9))
        is_nonzero = remainder[k, k] > 1e-9 * scale[k]
        column = jnp.where(
            is_nonzero, remainder[:, k] / jnp.sqrt(jnp.where(is_nonzero, remainder[k, k], 1.0)), 0.0
        )
        return remainder - jnp.outer(column, column), jnp.outer(
            column, jnp.arange(len(remainder)) == k
        )

    return jax.lax.scan(take_column, jnp.asarray(covariance), length=len(scale))[1].sum(axis=0)
