"""Bevilacqua and Lovell's six firings (Eq 9 to 14), and the search for the wait between them.

The three pairs of firings, at levels 1 : 2 : 1, are the zero-vibration-and-derivative shaper of
Singer and Seering, "Preshaping command inputs to reduce system vibration", J. Dynamic Systems,
Measurement, and Control, 1990.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core import (
    Flag,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    as_roots,
    bracketed_roots,
    fail,
    safe_norm,
)
from ...maneuvers import Burns
from ...relative._internal import regular_from_rtn

Waits = Float[Array, "*waits"]

# Each firing's share of the largest acceleration, the pair it is in, and its place in that pair.
_LEVELS = np.array([0.5, -0.5, 1, -1, 0.5, -0.5])
_PAIRS, _PLACES = np.divmod(np.arange(6), 2)
_GRID_SHARES = np.linspace(0, 1, 513)
# There are at most four extrema without drift; with it the phase can run 5/3 as fast, and jump.
_MOST_EXTREMA = 10
# Drift can also slow the phase to a third, and the thrust may reverse once on the way.
_NULL_WITHIN_PERIODS = 4


def safe_root(squared: Waits) -> Waits:
    """The square root. It and its slope are zero at zero, and for what rounding has put below."""
    return jnp.where(squared <= 0, 0.0, jnp.sqrt(jnp.where(squared <= 0, 1.0, squared)))


class Shaper(NamedTuple):
    """`start` is the regular geometric elements, and `level` the largest acceleration."""

    start: Vector6
    n: Scalar
    level: Scalar
    offset: Scalar

    @classmethod
    def of(cls, rtn: Vector6, n: Scalar, level: Scalar, offset: Scalar) -> "Shaper":
        return cls(regular_from_rtn(rtn, n), n, level, offset)

    @property
    def period(self) -> Scalar:
        return 2 * np.pi / self.n

    @property
    def status(self) -> StatusItem:
        finite = jnp.isfinite(jnp.append(self.start, jnp.stack(self[1:]))).all()
        valid = finite & (self.n > 0) & (self.level > 0)
        return fail(Status.successful, ~valid, Status.invalid_input)

    def pair(self, waits: Waits) -> tuple[Waits, Waits]:
        """The sign of the first firing and t*, the length of a pair: Eq 11, with the drift."""
        drift = 1.5 * self.n * self.start[2]
        gap = self.start[3] - self.offset - 2 * drift * waits
        sign = jnp.where(jnp.where(gap == 0, drift, gap) < 0, -1.0, 1.0)
        root = safe_root(drift**2 + 2 / 3 * self.level * sign * gap)
        length = (root - sign * drift) / self.level
        return sign, jnp.where(length < 0, 0.0, length)

    def plan(self, wait: Scalar) -> Burns:
        sign, length = self.pair(wait)
        starts = _PAIRS * (length + wait) + _PLACES * length / 2
        along = sign * self.level * _LEVELS
        return Burns(starts, jnp.full(6, length / 2), jnp.zeros((6, 3)).at[:, 1].set(along))

    def duration(self, waits: Waits) -> Waits:
        return 3 * self.pair(waits)[1] + 2 * waits

    def _residual_vibration(self, waits: Waits) -> Waits:
        """Zero where the three pairs cancel one another's effect on the ellipse."""
        return jnp.cos(self.n * (self.pair(waits)[1] + waits) / 2)

    def ellipse(self, waits: Waits) -> Float[Array, "*waits 2"]:
        """The final ellipse's phasor, turned back to t = 0."""
        sign, length = self.pair(waits)
        gain = 32 * sign * self.level / self.n**2 * jnp.sin(self.n * length / 4) ** 2
        added, phase = gain * self._residual_vibration(waits) ** 2, self.n * (1.5 * length + waits)
        parts = self.start[0] + added * jnp.sin(phase), self.start[1] + added * jnp.cos(phase)
        return jnp.stack(parts, axis=-1)

    def size(self, waits: Waits) -> Waits:
        return safe_norm(self.ellipse(waits))

    def _squared_size(self, waits: Waits) -> Waits:
        return jnp.sum(self.ellipse(waits) ** 2, axis=-1)

    def _slope(self, waits: Waits) -> Waits:
        return jax.jvp(self._squared_size, (waits,), (jnp.ones_like(waits),))[1]

    def _smooth_at(self, waits: Waits) -> Bool[Array, "*waits"]:
        """False where the thrust reverses, and t* jumps."""
        return self.pair(waits - 1e-9 / self.n)[0] == self.pair(waits + 1e-9 / self.n)[0]

    def _grid(self) -> Float[Array, " points"]:
        """Waits across one period, with both sides of any jump."""
        closing = 3 * self.n * self.start[2]
        jump = (self.start[3] - self.offset) / jnp.where(closing == 0, 1.0, closing)
        sides = jnp.clip(jump + np.array([-1e-11, 1e-11]) / self.n, 0, self.period)
        return jnp.sort(jnp.append(self.period * _GRID_SHARES, jnp.where(closing == 0, 0.0, sides)))

    def neutral_wait(self) -> Scalar:
        grid = _NULL_WITHIN_PERIODS * self.period * _GRID_SHARES
        waits, found = bracketed_roots(self._residual_vibration, grid, 2)
        return waits[jnp.argmax(found & self._smooth_at(waits))]

    def extrema(self) -> tuple[Waits, Bool[Array, "*waits"], Bool[Array, "*waits"]]:
        """Waits within one period, which entries hold an extremum, and which of those a minimum."""
        waits, found = bracketed_roots(self._slope, self._grid(), _MOST_EXTREMA)
        # A neutral wait is always an extremum, and with no ellipse one too flat to have a slope.
        waits = jnp.where(
            jnp.abs(self._residual_vibration(waits)) < 1e-6,
            as_roots(self._residual_vibration, waits),
            waits,
        )
        rising = self._slope(waits + 1e-4 / self.n) > 0
        return waits, found & self._smooth_at(waits), rising

    def _candidates(self) -> Float[Array, " candidates"]:
        """With drift the curve is not periodic, so an end or a jump can beat every extremum."""
        waits, found, _ = self.extrema()
        return jnp.append(jnp.where(found, waits, 0.0), self._grid())

    def extreme_wait(self, sense: Scalar) -> Scalar:
        """For the smallest ellipse if `sense` is 1, or the largest if it is -1."""
        waits = self._candidates()
        return waits[jnp.argmin(sense * self._squared_size(waits))]

    def wait_for(self, size: Scalar) -> tuple[Scalar, Flag]:
        """The shortest wait that gives this size, and whether there is one."""
        candidates = self._candidates()
        crossings, found = bracketed_roots(
            lambda waits: self._squared_size(waits) - size**2, jnp.sort(candidates), 2
        )
        # The curve can also just touch the size, at an extremum or an end.
        touching = candidates[jnp.argmin(jnp.abs(self.size(candidates) - size))]
        waits = jnp.append(crossings, touching)
        close = jnp.abs(self.size(waits) - size) <= 1e-6 + 1e-9 * size
        good = jnp.append(found, True) & close
        return waits[jnp.argmax(good)], good.any()
