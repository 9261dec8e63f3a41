"""The forces beyond J2 and drag. Every number is held as a scalar, which all lanes share."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Field, as_float64, as_shape
from ..orbits import Body
from ..orbits._frame import Vectors, dot
from ._sky import MOON_MU, SUN_MU, moon_position, sun_position, sunlight, tide

EARTH_ZONALS = (-2.5324105e-6, -1.6198976e-6, -2.2775359e-7, 5.4066658e-7)
"""The Earth's J3 to J6 by EGM2008, unnormalised, for the `zonals` of `Forces`."""

_MOST_NUMBERS = 64
_POLE = np.array([[0.0], [0.0], [1.0]])


def _zonal(position: Vectors, body: Body, coefficients: tuple[Field, ...]) -> Vectors:
    """From J3 up."""
    inverse = jax.lax.rsqrt(dot(position, position))
    sine, ratio = position[2] * inverse, body.radius * inverse
    values, slopes = [1.0, sine], [0.0, 1.0]
    for n in range(2, len(coefficients) + 4):
        values.append(((2 * n - 1) * sine * values[-1] - (n - 1) * values[-2]) / n)
        slopes.append(n * values[-2] + sine * slopes[-1])
    sizes = {n: body.mu * inverse**2 * j * ratio**n for n, j in enumerate(coefficients, 3)}
    outward = sum(size * slopes[n + 1] for n, size in sizes.items()) * inverse
    poleward = sum(size * slopes[n] for n, size in sizes.items()) + 0 * inverse
    return outward[None] * position - poleward[None] * _POLE


class OwnForce(eqx.Module):
    """A user's function, with the floats that it holds taken out one by one."""

    numbers: tuple[Field, ...]
    structure: Any = eqx.field(static=True)
    # For each leaf, the shape of its floats, or else the leaf itself in a tuple.
    layout: tuple[tuple[Any, tuple], ...] = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(
                f"`extra` must be a function of (t, state), not {type(function).__name__}."
            )
        leaves, self.structure = jax.tree.flatten(function)
        numeric = [eqx.is_array(leaf) or isinstance(leaf, float) for leaf in leaves]
        arrays = [
            as_float64(leaf, "extra")
            for leaf, is_number in zip(leaves, numeric, strict=True)
            if is_number
        ]
        if sum(array.size for array in arrays) > _MOST_NUMBERS:
            raise ValueError(
                f"`extra` holds over {_MOST_NUMBERS} numbers, each of which is an input to the "
                "flight. Let a plain function close over those that need no derivative."
            )
        self.numbers = tuple(
            array.reshape(-1)[k, ...] for array in arrays for k in range(array.size)
        )
        self.layout = tuple(
            (np.shape(leaf), ()) if is_number else (None, (leaf,))
            for leaf, is_number in zip(leaves, numeric, strict=True)
        )

    def __call__(self, t: Array, state: Array) -> Array:
        numbers = iter(self.numbers)
        leaves = [
            kept[0]
            if kept
            else jnp.array([next(numbers) for _ in np.ndindex(shape)]).reshape(shape)
            for shape, kept in self.layout
        ]
        function = jax.tree.unflatten(self.structure, leaves)
        return jnp.asarray(as_shape(function(t, state), "extra(t, state)", (3,)))


class Perturbations(eqx.Module):
    """`epoch` is seconds of TT from J2000 to the user's t = 0. `elapsed` is from there to ours."""

    zonals: tuple[Field, ...]
    epoch: Field | None
    extra: OwnForce | None
    elapsed: Field
    sun: bool = eqx.field(static=True)
    moon: bool = eqx.field(static=True)

    def acceleration(
        self,
        t: Any,
        position: Vectors,
        velocity: Vectors,
        body: Body,
        reflecting: Float[Array, " lanes"] | None,
    ) -> Vectors:
        t, total = self.elapsed + jnp.broadcast_to(t, position.shape[1:]), jnp.zeros_like(position)
        if self.zonals:
            total += _zonal(position, body, self.zonals)
        if self.epoch is not None and (self.sun or reflecting is not None):
            sun = sun_position(self.epoch + t)
            if self.sun:
                total += tide(position, sun, SUN_MU)
            if reflecting is not None:
                total += sunlight(position, sun, reflecting, jnp.asarray(body.radius))
        if self.epoch is not None and self.moon:
            total += tide(position, moon_position(self.epoch + t), MOON_MU)
        if self.extra is not None:
            total += jax.vmap(self.extra, (0, 1), 1)(t, jnp.concatenate([position, velocity]))
        return total
