"""One sample's errors, and drawing a batch of them from any sampler."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._cache import cached_filter_jit
from ..._core import Field, as_float64, require_type
from ...truth._internal import chunk_size

# The stream of a sample's key that its navigation errors come from.
_NAVIGATION_STREAM = 2**32 - 1


class Draw(eqx.Module):
    """The errors of one sample. A field that is `None` is no error, and costs nothing.

    A sampler is any pure function `(key, burns) -> Draw` of a JAX key and the number of slots in
    the plan. If a plan has arcs in pieces, as from `guidance.low_thrust`, each arc is one slot, in
    order of time. A controller has one slot, after those of any plan.
    `Errors` is a sampler, so your own can start from its draw.

    Attributes:
        initial_state: (6,) added to the deputy's `rtn` at t = 0, m and m/s.
        chief: (6,) the chief's true initial state, as an `rtn` from its planned one. The deputy
            keeps its state relative to the chief.
        magnitude: (K,) each burn's error in size, as a fraction of it.
        pointing: (K, 3) the rotation vector that turns each burn, in radians along its RTN axes.
        timing: (K,) how late each burn is, s.
        missed: (K,) true for a burn that does not fire.
        ballistic: (2,) the fractions by which the chief's and the deputy's Cd A / m are off.
        density: The fraction by which the air's density is off.
        navigation: (6, 6). Each estimate of the deputy's `rtn` that a closed loop makes is off by
            this matrix times six fresh standard normal numbers.
        noise: (estimates, 6) those numbers, which by default come from the key. For a filter it has
            a column for each number that its sensors measure: the first row for their biases, and
            then one for each measurement.

    Examples:
        >>> def uniform_sizes(key, burns):
        ...     sizes = jax.random.uniform(key, (burns,), minval=-0.02, maxval=0.02)
        ...     return dispersion.Draw(magnitude=sizes)
        >>> uniform_sizes(jax.random.key(0), 4).magnitude.shape
        (4,)
    """

    initial_state: Any = None
    chief: Any = None
    magnitude: Any = None
    pointing: Any = None
    timing: Any = None
    missed: Any = None
    ballistic: Any = None
    density: Any = None
    navigation: Any = None
    noise: Any = None


Sampler = Callable[[Any, int], Draw]
SOURCES = tuple(field.name for field in dataclasses.fields(Draw) if field.name != "noise")


class DrawnErrors(NamedTuple):
    """A `Draw` that has been checked. `strength` and `drag` are factors."""

    initial_state: Float[Array, "*samples 6"]
    chief: Float[Array, "*samples 6"] | None
    strength: Float[Array, "*samples burns"]
    pointing: Float[Array, "*samples burns 3"]
    timing: Float[Array, "*samples burns"]
    drag: Float[Array, "*samples 2"] | None
    navigation_root: Float[Array, "*samples 6 6"] | None
    navigation_noise: Any  # the data of a key, or `Draw.noise`


class Only(eqx.Module):
    """Another sampler's draws, with each of the `SOURCES` times its weight."""

    sampler: Sampler
    weights: Field

    def __call__(self, key: Any, burns: int) -> Draw:
        draw = as_checked_draw(self.sampler(key, burns), burns)
        values = [getattr(draw, name) for name in SOURCES]
        weighted = (x if x is None else x * w for x, w in zip(values, self.weights, strict=True))
        return dataclasses.replace(Draw(*weighted), noise=draw.noise)


def only(sampler: Sampler, *names: str) -> Only:
    weights: Any = np.array([float(name in names) for name in SOURCES])
    if isinstance(sampler, Only):
        return Only(sampler.sampler, sampler.weights * weights)
    return Only(sampler, weights)


def as_checked_draw(draw: Draw, burns: int) -> Draw:
    require_type(draw, "errors(key, burns)", Draw)
    shapes = (6,), (6,), (burns,), (burns, 3), (burns,), (burns,), (2,), (), (6, 6)

    def as_field(name: str, shape: tuple[int, ...]) -> Array | None:
        if (value := getattr(draw, name)) is None:
            return None
        value = jnp.asarray(as_float64(1 * jnp.asarray(value), f"Draw.{name}"))
        if value.shape != shape:
            raise ValueError(f"`Draw.{name}` must have shape {shape}, but has shape {value.shape}.")
        return value

    noise = as_field("noise", (*np.shape(draw.noise), 0, 6)[:2])
    return dataclasses.replace(Draw(*map(as_field, SOURCES, shapes)), noise=noise)


@cached_filter_jit
def sources_of(sampler: Sampler, burns: int) -> list[str]:
    """The fields that it fills."""
    draw = as_checked_draw(sampler(jax.random.key(0), burns), burns)
    return [name for name in SOURCES if getattr(draw, name) is not None]


def errors_of_draw(draw: Draw, burns: int, key: Any) -> DrawnErrors:
    draw = as_checked_draw(draw, burns)

    def given(value: Array | None, *shape: int) -> Array:
        return jnp.zeros(shape) if value is None else value

    drag, noise = None, None if draw.navigation is None else draw.noise
    if draw.ballistic is not None or draw.density is not None:
        drag = (1 + given(draw.ballistic, 2)) * (1 + given(draw.density))
    if draw.navigation is not None and noise is None:
        noise = jax.random.key_data(jax.random.fold_in(key, _NAVIGATION_STREAM))
    return DrawnErrors(
        given(draw.initial_state, 6),
        draw.chief,
        (1 + given(draw.magnitude, burns)) * (1 - given(draw.missed, burns)),
        given(draw.pointing, burns, 3),
        given(draw.timing, burns),
        drag,
        draw.navigation,
        noise,
    )


def only_for(is_wanted: np.ndarray, drawn: DrawnErrors) -> DrawnErrors:
    """The other samples only fill a batch. They fail at once, and so cost next to nothing."""
    if is_wanted.all():
        return drawn
    states = np.where(is_wanted[:, None], drawn.initial_state, np.nan)
    return drawn._replace(initial_state=jax.device_put(states))


def sample_keys(seed: Any, first: Any, size: int) -> Array:
    root, indices = jax.random.key(seed, impl="threefry2x32"), first + np.arange(size)
    return jax.vmap(jax.random.fold_in, (None, 0))(root, indices.astype(np.uint32))


@cached_filter_jit
def draw_errors(sampler: Sampler, seed: Any, first: Any, size: int, burns: int) -> DrawnErrors:
    def draw_one(key: Array) -> DrawnErrors:
        return errors_of_draw(sampler(key, burns), burns, key)

    # The loop also keeps XLA from working each random number out again wherever it is used.
    return jax.lax.map(draw_one, sample_keys(seed, first, size), batch_size=chunk_size())
