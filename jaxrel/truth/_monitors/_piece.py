"""A piece of a pair's flight as polynomials in time: what each step shows to the monitors.

The offset has a polynomial of its own, so that it is not the small difference of two large ones.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import polynomial

from ..._core import materialize
from ...orbits._internal import dot
from .._forces._terms import PerLane
from .._integrators._stormer import PositionVelocity, matrix_product

# Seconds. Over a shorter step, the terms beyond the acceleration are rounding error.
_SHORTEST_STEP = 1e-3

# The chief's and the offset's position, velocity and acceleration.
Motion = Float[Array, "2 9 *points"]
Powers = Float[Array, "powers 3 lanes"]


class Piece(NamedTuple):
    """Each of the two has its even and its odd powers of the seconds from `origin`, ascending."""

    origin: PerLane
    chief: tuple[Powers, Powers]
    offset: tuple[Powers, Powers]  # the deputy less the chief, inertial
    error: PerLane  # of the offset, as estimated by its last term, m

    def at(self, t: Float[Array, "points lanes"], orders: int = 2) -> tuple[Array, Array]:
        """The chief and the offset, each with its position and any derivatives below `orders`."""
        seconds = materialize(t - self.origin[None])

        def derivative(powers: tuple[Powers, Powers], axis: int, order: int) -> Array:
            degrees = reversed(range(order, 2 * len(powers[0])))
            terms = [math.perm(k, order) * powers[k % 2][k // 2, axis][None] for k in degrees]
            return functools.reduce(lambda total, term: total * seconds + term, terms)

        def rows(powers: tuple[Powers, Powers]) -> Array:
            each = [derivative(powers, axis, order) for order in range(orders) for axis in range(3)]
            return jnp.stack(materialize(each))

        return rows(self.chief), rows(self.offset)

    def motion(self, t: PerLane) -> Motion:
        return jnp.stack(self.at(t[None], 3))[:, :, 0]


def _piece(origin: PerLane, chief: tuple, offset: tuple, half: PerLane) -> Piece:
    chief, offset = materialize((chief, offset))
    # The size of the last term of its Chebyshev series, which is more than all that is left out.
    last, degree = offset[1][-1], 2 * len(offset[1]) - 1
    return Piece(origin, chief, offset, 2 * jnp.sqrt(dot(last, last)) * (half / 2) ** degree)


def quintic(change: Array, slopes: tuple, bends: tuple) -> tuple[Array, Array, Array]:
    """The last three powers of the quintic on [0, 1] with these two derivatives at its ends."""
    gap = change - slopes[0] - bends[0] / 2
    slope_gap, bend_gap = slopes[1] - slopes[0] - bends[0], (bends[1] - bends[0]) / 2
    return (
        10 * gap - 4 * slope_gap + bend_gap,
        -15 * gap + 7 * slope_gap - 2 * bend_gap,
        6 * gap - 3 * slope_gap + bend_gap,
    )


def piece_of_step(
    start: PerLane,
    seconds: PerLane,
    members: tuple[PositionVelocity, ...],
    changes: tuple[PositionVelocity, ...],
    accelerations: tuple[Float[Array, "2 3 lanes"], ...],
) -> Piece:
    """From the states before a Runge-Kutta step, its changes, and both ends' accelerations."""
    is_long = seconds > _SHORTEST_STEP
    h, per_second = seconds[None], (is_long / jnp.where(is_long, seconds, 1.0))[None]

    def powers(state: PositionVelocity, change: PositionVelocity, pulls: Array) -> tuple:
        slopes = h * state[1], h * (state[1] + change[1])
        last = quintic(change[0], slopes, (h**2 * pulls[0], h**2 * pulls[1]))
        each = [*state, pulls[0] / 2, *(c * per_second**k for k, c in enumerate(last, 3))]
        return jnp.stack(each[::2]), jnp.stack(each[1::2])

    chief, deputy, *_ = zip(members, changes, accelerations, strict=True)
    offset = jax.tree.map(jnp.subtract, deputy, chief)
    return _piece(start, powers(*chief), powers(*offset), seconds / 2)


def piece_through(
    read: Callable[[PerLane], Array], first: Array, start: PerLane, end: PerLane, nodes: int
) -> tuple[Piece, Array]:
    """By Hermite's method at Chebyshev's points, and the states at the `end`.

    `read` gives the (6, members, lanes) states at a time, and `first` has those at the `start`.
    The number of `nodes` is even.
    """
    x = -np.cos(np.pi * np.arange(nodes) / (nodes - 1))
    middle, half = materialize(((start + end) / 2, (end - start) / 2))
    later = jax.lax.map(lambda place: read(middle + place * half), x[1:])
    states, per_half = [first, *later], materialize(1 / half)
    scales = materialize([per_half**k for k in range(2 * nodes)])

    def powers(states: list[Array]) -> tuple:
        # The nodes mirror each other, so the even and the odd powers each need half the data.
        found, pairs = (
            [],
            list(zip(states[nodes // 2 :], states[nodes // 2 - 1 :: -1], strict=True)),
        )
        for parity, sign in enumerate((1, -1)):
            basis = np.eye(2 * nodes)[:, parity::2]
            rows = (
                polynomial.polyval(x[nodes // 2 :], c).T for c in (basis, polynomial.polyder(basis))
            )
            data = [ahead[:3] + sign * behind[:3] for ahead, behind in pairs]
            data += [half[None] * (ahead[3:] - sign * behind[3:]) for ahead, behind in pairs]
            to_powers = np.linalg.inv(np.concatenate(list(rows))) / 2
            found.append(
                matrix_product(to_powers, materialize(data)) * jnp.stack(scales[parity::2])[:, None]
            )
        return tuple(found)

    chief, offset = [each[:, 0] for each in states], [each[:, 1] - each[:, 0] for each in states]
    return _piece(middle, powers(chief), powers(offset), half), later[-1]
