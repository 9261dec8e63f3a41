"""The pull of a series of spherical harmonics, in the body's own axes and in units of its radius.

A derivative of a solid harmonic is a sum of harmonics of the next degree (Cunningham, Celestial
Mechanics 2, 1970). So each component of the pull, and of its gradient, is a series of its own,
whose coefficients are found once. A harmonic is a polynomial in z times a power of x + iy, as in
Pines's method (AIAA Journal 11, 1973), and nothing is singular at the poles.

The triangle of degrees and orders is summed in tiles of one shape, so that one small loop serves
every degree.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._cache import cached_jit
from .._core import Field, materialize, one_kernel
from ..orbits._internal import dot
from ..truth._internal import Lanes, chunk_size, in_chunks

# The polynomials' scales near 2 to the power of the degree, and would overflow past 1,000.
MAX_DEGREE = 720
# Measured. XLA vectorises only the last axis, and only if that is long. So with fewer lanes than
# this a tile has many orders side by side, and otherwise it has one.
_MANY_LANES = 12
_TILE_DEGREES, _MOST_TILE_ORDERS = 4, 44

# C - iS, fully normalised, by degree and then order.
Coefficients = Complex[np.ndarray, "size size"]


class Harmonics(NamedTuple):
    """Row k holds degree m + k of each order m."""

    recurrence: Field  # (rows, orders)
    pull: Field  # (rows, 2, 3, orders): the real and imaginary parts for x, y and z
    gradient: Field  # (rows, 2, 8, orders): those, then xx, xy, xz, yy and yz


def _differentiate(series: Coefficients) -> list[Coefficients]:
    """The series of its derivatives in x, y and z. Its last degree must be empty."""
    n, m = np.tril_indices(len(series) - 1)
    # The harmonics of order zero are real.
    scaled = np.where(m == 0, np.real(series[n, m]), series[n, m]) * np.sqrt(
        (2 * n + 1) / (2 * n + 3)
    )
    raised, lowered, along_pole = np.zeros((3, *series.shape), complex)
    raised[n + 1, m + 1] = -scaled * np.sqrt((n + m + 1) * (n + m + 2) * (1 + (m == 0)))
    lowered[n + 1, m - 1] = scaled * np.sqrt((n - m + 1) * (n - m + 2) * (1 + (m == 1)) * (m > 0))
    along_pole[n + 1, m] = -scaled * np.sqrt((n - m + 1) * (n + m + 1))
    return [(raised + lowered) / 2, (raised - lowered) / 2j, along_pole]


def _round_up(count: int, unit: int) -> int:
    return count + -count % unit


def _columns(orders: int) -> int:
    """How many tiles lie side by side when lanes are few."""
    return -(-orders // _MOST_TILE_ORDERS)


def tabulate_harmonics(series: Coefficients) -> Harmonics:
    size = len(series) + 2
    x, y, z = _differentiate(np.pad(series, (0, 2)))
    components = np.stack([x, y, z, *_differentiate(x), *_differentiate(y)[1:]])
    # The pull reaches one degree less. Each tile is to hold whole vector registers.
    of_pull, of_gradient = (_round_up(each, 4 * _columns(each)) for each in (size - 1, size))

    # The normalised Legendre function of degree m + k is `scale` times p[k], where p[0] = 1 and
    # p[k + 1] = 2 z p[k] - recurrence[k] p[k - 1].
    k, m = np.ogrid[:of_gradient, :of_gradient]
    n = m + k
    recurrence = 4 * (n**2 - m**2) / (4 * n**2 - 1)
    sectoral = np.cumprod(np.sqrt(np.r_[1, 3, 1 + 0.5 / m[0, 2:]]))
    scale = np.cumprod(np.vstack([sectoral, recurrence[1:] ** -0.5]), axis=0)
    rows = components[:, n.clip(max=size - 1), m.clip(max=size - 1)] * np.where(n < size, scale, 0)
    table = np.stack([np.real(rows), np.imag(rows)]).transpose(2, 0, 1, 3)
    tables = recurrence, table[:of_pull, :, :3, :of_pull].copy(), table.copy()
    return Harmonics._make(tables)


def _sum_chunk(recurrence: Array, table: Array, position: Lanes) -> Float[Array, "parts lanes"]:
    (_, _, parts, orders), lanes = table.shape, position.shape[1]
    width = 1 if lanes >= _MANY_LANES else orders // _columns(orders)
    # In the point's reflection in the unit sphere, the powers of 1 / r come with the recurrence.
    inverse_square = 1 / dot(position, position)
    x, y, z = position * inverse_square[None]
    x, y, twice_z, shrink = materialize((x[None], y[None], 2 * z[:, None], inverse_square[:, None]))

    def sum_degrees(order: Array) -> Float[Array, "2 parts lanes width"]:
        def add_tile(tile: Array, carry: Any) -> Any:
            before, now, sums = carry
            factors, weights = (
                jax.lax.dynamic_slice(
                    each,
                    (tile * _TILE_DEGREES, *[0] * (each.ndim - 2), order),
                    (_TILE_DEGREES, *each.shape[1:-1], width),
                    allow_negative_indices=False,
                )
                for each in (recurrence, table)
            )
            terms = []
            for k in range(_TILE_DEGREES):
                terms.append(weights[k][:, :, None] * now[None, None])
                before, now = now, materialize(twice_z * now - shrink * factors[k][None] * before)
            return before, now, functools.reduce(operator.add, terms, sums)

        tiles = jax.lax.div(orders - order + _TILE_DEGREES - 1, _TILE_DEGREES)
        first, empty = jnp.ones((lanes, width)), jnp.zeros((2, parts, lanes, width))
        return jax.lax.fori_loop(0, tiles, add_tile, (0 * first, first, empty))[2]

    def add_column(total: Any, order: Array) -> Any:
        sums = sum_degrees(order)

        # Horner's rule in x + iy. XLA does not vectorise its own complex numbers.
        def add_order(total: Any, index: Array) -> Any:
            real, imaginary = total
            term = jax.lax.dynamic_index_in_dim(sums, index, 3, False, allow_negative_indices=False)
            return (real * x - imaginary * y + term[0], real * y + imaginary * x + term[1]), None

        return jax.lax.scan(add_order, total, jnp.arange(width), reverse=True)

    zero = jnp.zeros((parts, lanes))
    (real, _), _ = jax.lax.scan(
        add_column, (zero, zero), jnp.arange(0, orders, width), reverse=True
    )
    return jnp.sqrt(inverse_square)[None] * real


@cached_jit
def _sum_series(recurrence: Array, table: Array, position: Lanes) -> Float[Array, "parts lanes"]:
    sum_chunk = functools.partial(_sum_chunk, recurrence, table)
    return one_kernel(in_chunks)(sum_chunk, position, 2 * chunk_size(long_legs=False))


@jax.custom_jvp
def harmonic_pull(harmonics: Harmonics, position: Lanes) -> Lanes:
    """The gradient of the series. It has derivatives in `position` alone."""
    return _sum_series(*jax.lax.stop_gradient((harmonics.recurrence, harmonics.pull)), position)


@harmonic_pull.defjvp
def _harmonic_pull_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # One larger sum serves any number of tangents.
    (harmonics, position), (x, y, z) = primals, tangents[1]
    sums = _sum_series(*jax.lax.stop_gradient((harmonics.recurrence, harmonics.gradient)), position)
    xx, xy, xz, yy, yz = sums[3:]
    zz = -xx - yy  # Laplace's equation
    change = [xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z]
    return sums[:3], jnp.stack(change)
