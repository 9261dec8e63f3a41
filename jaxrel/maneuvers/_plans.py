"""Plans. Vectors are in the spacecraft's own RTN frame, and times count from the initial state."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Field, Numbers, as_float64, as_shape, require, require_x64, safe_norm


def _as_times(value: Numbers, name: str) -> Field:
    times = as_float64(value, name)
    if times.ndim == 0:
        raise ValueError(f"`{name}` must have shape (K,), one per burn. Put one number in a list.")
    return as_shape(times, name, times.shape)


def _per_burn(value: Numbers, name: str, shape: tuple[int, ...]) -> Field:
    array = as_float64(value, name)
    if array.size == 0 and 0 in shape:
        array = array.reshape(shape)
    if array.shape != shape:
        raise ValueError(
            f"`{name}` must have shape {shape}, one entry per burn, but has shape {array.shape}."
        )
    return as_shape(array, name, shape)


class Impulses(eqx.Module):
    """Instant changes of velocity, in any order. Those at the same time add up.

    Args:
        times: (K,) seconds, or (N, K) for a plan per deputy.
        delta_vs: (K, 3) or (N, K, 3) in m/s: radial, along-track and normal, in the spacecraft's
            own frame just before the burn. An unused slot holds zeros.

    Example:
        >>> plan = maneuvers.Impulses([0, 900], [[0, 0.03, 0.04], [0, 0, 0]])
        >>> float(plan.total_delta_v)
        0.05
    """

    times: Field
    delta_vs: Field

    def __init__(self, times: Numbers, delta_vs: Numbers) -> None:
        self.times = _as_times(times, "times")
        self.delta_vs = _per_burn(delta_vs, "delta_vs", (*self.times.shape, 3))

    @property
    def total_delta_v(self) -> Float[Array, "..."]:
        """The sum of the burns' sizes, m/s. A zero burn has a zero gradient."""
        require_x64()
        return jnp.sum(safe_norm(self.delta_vs), axis=-1)


class Burns(eqx.Module):
    """Firings of constant acceleration that turn with the spacecraft's own RTN frame.

    They may come in any order. Where they overlap, their accelerations add.

    Args:
        starts: (K,) seconds, or (N, K) for a plan per deputy.
        durations: Seconds, of the same shape.
        accelerations: (K, 3) or (N, K, 3) in m/s²: radial, along-track and normal.
    """

    starts: Field
    durations: Field
    accelerations: Field

    def __init__(self, starts: Numbers, durations: Numbers, accelerations: Numbers) -> None:
        self.starts = _as_times(starts, "starts")
        self.durations = _per_burn(durations, "durations", self.starts.shape)
        self.accelerations = _per_burn(accelerations, "accelerations", (*self.starts.shape, 3))
        require(
            np.greater_equal,
            "`durations` must not be negative. To reverse a burn, negate its acceleration.",
            self.durations,
            0.0,
        )

    @property
    def total_delta_v(self) -> Float[Array, "..."]:
        """The sum of size times duration, m/s: overlapping firings each pay in full."""
        require_x64()
        return jnp.sum(safe_norm(self.accelerations) * self.durations, axis=-1)


Plan = Impulses | Burns
