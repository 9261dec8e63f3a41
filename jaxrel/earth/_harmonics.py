"""The pull of a series of spherical harmonics, in the body's own axes and in units of its radius.

A derivative of a solid harmonic is a sum of harmonics of the next degree (Cunningham, Celestial
Mechanics 2, 1970). So each component of the pull, and of its gradient, is a series of its own,
whose coefficients are found once. A harmonic is a polynomial in z times a power of x + iy, as in
Pines's method (AIAA Journal 11, 1973), and nothing is singular at the poles.

The triangle of degrees and orders is cut into tiles of one shape, so that one small loop serves
every degree. A tile's orders lie side by side, which vectorises even for a single spacecraft.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core import Field, materialize, one_kernel
from ..orbits._internal import Vectors, dot

# The polynomials' scales near 2 to the power of the degree, and would overflow past 1,000.
MAX_DEGREE = 720
_TILE_DEGREES, _TILE_ORDERS = 8, 8
# The lanes that are summed together, so that their sums stay in the processor's first cache.
_CHUNK = 8

# C - iS, fully normalised, by degree and then order.
Coefficients = Complex[np.ndarray, "size size"]


class Harmonics(NamedTuple):
    """Tiles in the order of their use: from the highest orders down, and in each by degree."""

    bounds: Any  # (columns + 1,): where each column of tiles starts
    recurrence: Field  # (tiles, degrees, orders)
    pull: Field  # (tiles, degrees, 2, 3, orders): real and imaginary parts of x, y and z
    gradient: Field  # (tiles, degrees, 2, 5, orders): those of xx, xy, xz, yy and yz


def _differentiate(series: Coefficients) -> list[Coefficients]:
    """The series of its derivatives in x, y and z. Its last degree must be empty."""
    n, m = np.tril_indices(len(series) - 1)
    # The harmonics of order zero are real.
    scaled = np.where(m == 0, series[n, m].real, series[n, m]) * np.sqrt((2 * n + 1) / (2 * n + 3))
    raised, lowered, along_pole = np.zeros((3, *series.shape), complex)
    raised[n + 1, m + 1] = -scaled * np.sqrt((n + m + 1) * (n + m + 2) * (1 + (m == 0)))
    lowered[n + 1, m - 1] = scaled * np.sqrt((n - m + 1) * (n - m + 2) * (1 + (m == 1)) * (m > 0))
    along_pole[n + 1, m] = -scaled * np.sqrt((n - m + 1) * (n + m + 1))
    return [(raised + lowered) / 2, (raised - lowered) / 2j, along_pole]


def tabulate_harmonics(series: Coefficients) -> Harmonics:
    size = len(series) + 2
    x, y, z = _differentiate(np.pad(series, (0, 2)))
    components = np.stack([x, y, z, *_differentiate(x), *_differentiate(y)[1:]])

    # Row k holds degree m + k of each order m. There the normalised Legendre function is `scale`
    # times p[k], where p[0] = 1 and p[k + 1] = 2 z p[k] - recurrence[k] p[k - 1].
    k, m = np.ogrid[: size + _TILE_DEGREES, : size + _TILE_ORDERS]
    n = m + k
    recurrence = 4 * (n**2 - m**2) / (4 * n**2 - 1)
    sectoral = np.cumprod(np.sqrt(np.r_[1, 3, 1 + 0.5 / m[0, 2:]]))
    scale = np.cumprod(np.vstack([sectoral, recurrence[1:] ** -0.5]), axis=0)
    rows = components[:, n.clip(max=size - 1), m.clip(max=size - 1)] * np.where(n < size, scale, 0)
    parts = np.stack([rows.real, rows.imag]).transpose(2, 0, 1, 3)

    columns = [
        [
            np.s_[row : row + _TILE_DEGREES, ..., order : order + _TILE_ORDERS]
            for row in range(0, size - order, _TILE_DEGREES)
        ]
        for order in reversed(range(0, size, _TILE_ORDERS))
    ]
    tables = recurrence, parts[:, :, :3], parts[:, :, 3:]
    tiles = (np.stack([table[tile] for column in columns for tile in column]) for table in tables)
    return Harmonics(np.cumsum([0, *map(len, columns)], dtype=np.int32), *tiles)


def _multiply(first: Any, second: Any) -> tuple[Array, Array]:
    """Complex numbers as pairs, since XLA does not vectorise its own."""
    (a, b), (c, d) = first, second
    return a * c - b * d, a * d + b * c


def _sum_chunk(harmonics: Harmonics, tables: tuple[Field, ...], position: Vectors) -> list[Array]:
    lanes = position.shape[1]
    inverse_square = 1 / dot(position, position)
    x, y, z = position * inverse_square[None]
    powers = [(jnp.ones_like(x), jnp.zeros_like(x))]
    for _ in range(_TILE_ORDERS):
        powers.append(_multiply(powers[-1], (x, y)))
    twice_z, shrink, stride = materialize((2 * z[:, None], inverse_square[:, None], powers.pop()))

    def add_tile(tile: Array, carry: Any) -> Any:
        before, now, sums = carry
        recurrence, *weights = (
            jax.lax.dynamic_index_in_dim(table, tile, keepdims=False, allow_negative_indices=False)
            for table in (harmonics.recurrence, *tables)
        )
        rows = []
        for k in range(_TILE_DEGREES):
            rows.append(now[None, None])
            before, now = now, materialize(twice_z * now - shrink * recurrence[k][None] * before)
        sums = [
            functools.reduce(
                operator.add, (each[k][:, :, None] * row for k, row in enumerate(rows)), total
            )
            for each, total in zip(weights, sums, strict=True)
        ]
        return before, now, sums

    def add_column(sums: list[Array], bounds: tuple[Array, Array]) -> tuple[list[Array], None]:
        # Horner's rule in x + iy, a column's width at a time.
        sums = [jnp.stack(_multiply(total, [s[None, :, None] for s in stride])) for total in sums]
        first = jnp.ones((lanes, _TILE_ORDERS))
        return jax.lax.fori_loop(*bounds, add_tile, (0 * first, first, sums))[2], None

    empty = [jnp.zeros((*table.shape[2:4], lanes, _TILE_ORDERS)) for table in tables]
    sums, _ = jax.lax.scan(add_column, empty, (harmonics.bounds[:-1], harmonics.bounds[1:]))
    return [
        jnp.sqrt(inverse_square)[None]
        * sum(
            real[..., m] * c[None] - imaginary[..., m] * s[None] for m, (c, s) in enumerate(powers)
        )
        for real, imaginary in sums
    ]


@jax.jit
def _sum_series(harmonics: Harmonics, tables: tuple[Field, ...], position: Vectors) -> list[Array]:
    """(components, lanes) for each table."""
    sum_chunk, lanes = functools.partial(_sum_chunk, harmonics, tables), position.shape[1]
    if lanes <= _CHUNK:
        return one_kernel(sum_chunk)(position)
    padded = jnp.pad(position, ((0, 0), (0, -lanes % _CHUNK)), constant_values=1.0)
    chunks = padded.reshape(3, -1, _CHUNK).swapaxes(0, 1)
    sums = one_kernel(jax.lax.map)(sum_chunk, chunks)
    return [each.swapaxes(0, 1).reshape(each.shape[1], -1)[:, :lanes] for each in sums]


@jax.custom_jvp
def harmonic_pull(harmonics: Harmonics, position: Vectors) -> Float[Array, "3 lanes"]:
    """The gradient of the series. It has derivatives in `position` alone."""
    return _sum_series(harmonics, (harmonics.pull,), position)[0]


@harmonic_pull.defjvp
def _harmonic_pull_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # One more sum serves any number of tangents.
    (harmonics, position), (x, y, z) = primals, tangents[1]
    tables = harmonics.pull, harmonics.gradient
    pull, (xx, xy, xz, yy, yz) = _sum_series(harmonics, tables, position)
    zz = -xx - yy  # Laplace's equation
    change = [xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z]
    return pull, jnp.stack(change)
