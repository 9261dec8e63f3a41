"""Quantities that change over days, as quintic B-splines with a knot each day.

Their first four derivatives are continuous, so an integrator does not feel the joins. They follow
the Moon, which is the quickest, to some metres.
"""

import functools
import math
from typing import NamedTuple

import erfa
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Field, materialize

# The days of values that a fit uses up at each end. A value's influence falls by 0.43 a day.
MARGIN = 32
# Row k has the powers, from the highest, of the fraction of a day in the weight of knot k - 2.
_BASIS = np.array(
    [
        [-1, 5, -10, 10, -5, 1],
        [5, -20, 20, 20, -50, 26],
        [-10, 30, 0, -60, 0, 66],
        [10, -20, -20, 20, 50, 26],
        [-5, 5, 10, 10, 5, 1],
        [1, 0, 0, 0, 0, 0],
    ]
) / math.factorial(5)


class DailySpline(NamedTuple):
    start: Field  # the time of the first knot, s
    coefficients: Field  # (knots, quantities)

    @classmethod
    def through(cls, start: float, values: Float[np.ndarray, "days quantities"]) -> "DailySpline":
        """From values a day apart, of which the first is at `start` seconds."""
        # At the knots a spline is its coefficients smoothed by the basis. This filter undoes that.
        response = abs(np.fft.rfft(_BASIS[:, -1], 8 * MARGIN))
        taps = np.roll(np.fft.irfft(1 / response), MARGIN)[: 2 * MARGIN + 1]
        columns = [np.convolve(column, taps / taps.sum(), "valid") for column in values.T]
        return cls._make((np.asarray(start + MARGIN * erfa.DAYSEC), np.column_stack(columns)))

    def at(self, t: Float[Array, " lanes"]) -> Float[Array, "quantities lanes"]:
        """Beyond its knots it keeps its last value."""
        coefficients = jnp.asarray(self.coefficients)
        days = jnp.clip((t - self.start) / erfa.DAYSEC - 2, 0, len(coefficients) - len(_BASIS))
        whole = jnp.floor(days)
        weights = _BASIS[:, :1]
        for column in _BASIS.T[1:]:
            weights = weights * (days - whole)[None] + column[:, None]
        knots = whole.astype(np.int32)[None] + np.arange(len(_BASIS), dtype=np.int32)[:, None]
        weights, rows = materialize((weights, coefficients.at[knots].get(mode="clip")))
        terms = (weight[:, None] * row for weight, row in zip(weights, rows, strict=True))
        return materialize(functools.reduce(jnp.add, terms).T)
