"""Weights of the Störmer method, derived in exact arithmetic.

Every formula integrates the polynomial through accelerations at equally spaced nodes. Time is in
steps, so with step h a velocity weight multiplies h a, and a position weight h² a. The first sum
gains h a at each node, and the second sum then gains h times the first.

This is the ordinate form of the summed Adams and Gauss-Jackson formulas in Berry and Healy,
"Implementation of Gauss-Jackson integration for orbit propagation", Journal of the Astronautical
Sciences 52 (2004). The weights come from Lagrange polynomials, and none is fitted.
"""

import functools
from collections.abc import Iterable
from fractions import Fraction
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

# Chosen. A higher order allows longer steps for its accuracy, but is stable only for shorter ones.
STEPS = 12
# Chosen. Only forces far weaker than gravity depend on velocity, so its predictor can have a lower
# order, which keeps the method stable.
_VELOCITY_STEPS = 8


class Weights(NamedTuple):
    """Columns run from the oldest node to the newest, which is at time 0 unless stated."""

    start_position: np.ndarray  # r - r(0) - v(0) t at each node
    start_velocity: np.ndarray  # v - v(0) at each node
    next_position: np.ndarray  # r(1) minus the second sum, without the two oldest nodes
    next_velocity: np.ndarray  # v(1) minus the first sum, from the newest few nodes
    velocity: np.ndarray  # v(0) minus the first sum
    position: np.ndarray  # r(0) minus the second sum of the node before
    error: np.ndarray  # the first term that the method omits from a second difference of r
    dense: np.ndarray  # v - v(0) as a Chebyshev series over nodes 0 to STEPS


def _integrals(nodes: Iterable[int], order: int, origin: int = 0) -> list[np.ndarray]:
    """Each Lagrange polynomial, integrated `order` times from `origin`."""
    points = [Fraction(node) for node in nodes]
    integrals = []
    for point in points:
        others = np.array([other for other in points if other != point], dtype=object)
        basis = polynomial.polyfromroots(others) / np.prod(point - others)
        integrals.append(polynomial.polyint(basis, order, lbnd=Fraction(origin)))  # pyright: ignore
    return integrals


def _at(integrals: list[np.ndarray], time: int) -> np.ndarray:
    return np.array([polynomial.polyval(time, integral) for integral in integrals], dtype=object)


def _to_summed_form(change: np.ndarray, times: int, node: int = 0) -> np.ndarray:
    """Turn the weights of a first or second difference into those added to the sum at `node`."""
    weights = change.copy()
    weights[node - 1] -= 1
    for _ in range(times):
        weights = -np.cumsum(weights)[:-1]
    return weights


def _dense() -> np.ndarray:
    # In powers of time these weights lose four digits; as Chebyshev series they lose one.
    half = STEPS // 2
    series = np.zeros((STEPS + 1, STEPS + 3))
    for node, integral in enumerate(_integrals(range(-half, half + 1), 1, -half)):
        scaled = np.array([c * half**k for k, c in enumerate(integral)], dtype=object)
        series[node, : len(scaled)] = chebyshev.poly2cheb(scaled)
    return series


@functools.cache
def weights() -> Weights:
    nodes = range(1 - STEPS, 1)
    once, twice = _integrals(nodes, 1), _integrals(nodes, 2)
    longest = _integrals(range(-STEPS - 1, 1), 2)
    longer = _integrals(range(-STEPS, 1), 2)
    omitted = (_at(longer, 1) + _at(longer, -1))[0]
    exact = [
        [_at(twice, node) for node in nodes],
        [_at(once, node) for node in nodes],
        _to_summed_form(_at(twice, 1) + _at(twice, -1), 2),
        _to_summed_form(_at(_integrals(nodes[-_VELOCITY_STEPS - 1 :], 1), 1), 1),
        _to_summed_form(-_at(_integrals(range(-STEPS, 1), 1), -1), 1),
        _to_summed_form(_at(longest, -2) - 2 * _at(longest, -1), 2, node=-1),
        [omitted * (-1) ** k * comb(STEPS, k) for k in range(STEPS + 1)],
        _dense(),
    ]
    return Weights(*(np.array(values, dtype=np.float64) for values in exact))


@functools.cache
def window_weights(node: int) -> tuple[np.ndarray, np.ndarray]:
    """For r and v at one of nodes 0 to STEPS, beside the sums at the last and their drift."""
    once, twice = (_integrals(range(-STEPS - order, 1), order) for order in (1, 2))
    velocity = _to_summed_form(-_at(once, -1), 1)
    position = _to_summed_form(_at(twice, -2) - 2 * _at(twice, -1), 2, node=-1)
    once, twice = (_at(_integrals(range(STEPS + 1), order, STEPS), node) for order in (1, 2))
    exact = position + (node - STEPS) * velocity + twice, velocity + once
    return np.array(exact[0], np.float64), np.array(exact[1], np.float64)
