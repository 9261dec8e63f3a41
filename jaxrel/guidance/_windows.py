"""The stretches of time in which a burn is allowed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core import Field, Scalar


class Intervals(NamedTuple):
    """Closed intervals in order of time. One that ends before it starts is empty."""

    starts: Float[Array, " intervals"]
    ends: Float[Array, " intervals"]

    @property
    def exist(self) -> Bool[Array, " intervals"]:
        return self.starts <= self.ends

    def within(self, start: Scalar, end: Scalar) -> "Intervals":
        return Intervals(
            jnp.where(self.starts > start, self.starts, start),
            jnp.where(self.ends < end, self.ends, end),
        )

    def _distances(self, times: Float[Array, " burns"]) -> Float[Array, "burns intervals"]:
        outside = jnp.maximum(self.starts[None] - times[:, None], times[:, None] - self.ends[None])
        return jnp.where(self.exist[None], outside, jnp.inf)

    def nearest(self, times: Float[Array, " burns"]) -> Int[Array, " burns"]:
        return jnp.argmin(self._distances(times), axis=1)

    def allow(self, times: Float[Array, " burns"], slack: float = 0.0) -> Bool[Array, " burns"]:
        return jnp.min(self._distances(times), axis=1) <= slack

    def bounds(self, times: Float[Array, " burns"]) -> tuple[Array, Array]:
        """The ends of the interval nearest to each time. If no time is allowed, zeros."""
        index = self.nearest(times)
        earliest, latest = (jnp.where(self.exist.any(), edges[index], 0.0) for edges in self)
        return earliest, latest

    def clamp(self, times: Float[Array, " burns"]) -> Float[Array, " burns"]:
        """The nearest allowed times."""
        earliest, latest = self.bounds(times)
        return jnp.where(times < earliest, earliest, jnp.where(times > latest, latest, times))


def allowed_intervals(forbidden: Field, duration: Field) -> Intervals:
    """What is left of [0, duration] by open windows that may overlap and come in any order."""
    opens, closes = forbidden[jnp.argsort(forbidden[:, 0])].T
    starts = jax.lax.cummax(jnp.concatenate([jnp.zeros(1), closes]))
    ends = jnp.concatenate([opens, duration[None]])
    return Intervals(starts, jnp.where(ends < duration, ends, duration))
