"""A table's polynomials, from the forces on a stencil of times and places in each segment.

The gradient and Hessian come from differences, which compile no more than the forces do.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, polynomial

from ._table import DEGREES, PAIRS, CostlyValues, Quadratic, Segment

# Chosen. The stencil's size over the radius: 300 m in low orbit.
_SIZE = 4.3e-5
_AXES = np.eye(3)
_OFFSETS = np.array([0 * _AXES[0], *_AXES, *-_AXES, *(_AXES[i] + _AXES[j] for i, j in PAIRS[3:])])


def _nodes(degree: int) -> np.ndarray:
    return chebyshev.chebpts1(degree + 1)


def _to_powers(degree: int, kept: int) -> np.ndarray:
    """From values at the nodes of one degree, to the powers of the best polynomial of a lower."""
    return np.linalg.pinv(polynomial.polyvander(_nodes(degree), kept)).T


# First the path itself at the nodes of the value, and then each offset at those of the gradient.
STENCIL_TIMES = np.r_[_nodes(DEGREES[0]), np.tile(_nodes(DEGREES[1]), len(_OFFSETS))]


def stencil_offsets(radius: Float[Array, " segments"]) -> Float[Array, "3 points segments"]:
    units = np.r_[np.zeros((DEGREES[0] + 1, 3)), np.repeat(_OFFSETS, DEGREES[1] + 1, axis=0)]
    return units.T[..., None] * (_SIZE * radius)[None, None]


def _fit(values: Float[Array, "points segments"], size: Float[Array, " segments"]) -> Quadratic:
    first = DEGREES[0] + 1
    middle, *others = values[first:].reshape(len(_OFFSETS), DEGREES[1] + 1, -1)
    ahead, behind, diagonal = (jnp.stack(others[k : k + 3]) - middle[None] for k in (0, 3, 6))
    mixed = [diagonal[k] - ahead[i] - ahead[j] for k, (i, j) in enumerate(PAIRS[3:])]
    curvatures = jnp.concatenate([(ahead + behind) / 2, jnp.stack(mixed)]) / size[None, None] ** 2
    slopes = (ahead - behind) / (2 * size[None, None])
    return Quadratic(
        values[:first].T @ _to_powers(DEGREES[0], DEGREES[0]),
        jnp.moveaxis(slopes, -1, 0) @ _to_powers(DEGREES[1], DEGREES[1]),
        jnp.moveaxis(curvatures, -1, 0) @ _to_powers(DEGREES[1], DEGREES[2]),
    )


def fit_segments(centre: Array, found: CostlyValues, radius: Float[Array, " segments"]) -> Segment:
    """`found` has the stencil's points and the segments as its last two axes."""
    (pull, air, sun), size = found, _SIZE * radius
    if sun is not None:
        sun = jnp.moveaxis(sun[:, : DEGREES[0] + 1], -1, 0) @ _to_powers(DEGREES[0], 1)
    pull = None if pull is None else tuple(_fit(each, size) for each in pull)
    return Segment(centre, pull, air and _fit(jnp.log(air[1] + 1e-300), size), sun)
