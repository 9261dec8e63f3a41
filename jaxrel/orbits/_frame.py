"""A spacecraft's own radial, along-track and normal axes."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Vector6

# Components come first, so the same code serves one spacecraft and a fleet stored lane by lane.
Vectors = Float[Array, "3 *lanes"]


def dot(a: Vectors, b: Vectors) -> Float[Array, "*lanes"]:
    # Written out because XLA fuses products and sums, but not a reduction.
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def rtn_axes(position: Vectors, velocity: Vectors) -> tuple[Vectors, Vectors, Vectors]:
    radial = position * jax.lax.rsqrt(dot(position, position))[None]
    across = velocity - radial * dot(radial, velocity)[None]
    along = across * jax.lax.rsqrt(dot(across, across))[None]
    return radial, along, jnp.cross(radial, along, axis=0)


def from_axes(components: Vectors, axes: tuple[Vectors, Vectors, Vectors]) -> Vectors:
    return components[:1] * axes[0] + components[1:2] * axes[1] + components[2:] * axes[2]


def onto_axes(vector: Vectors, axes: tuple[Vectors, Vectors, Vectors]) -> Vectors:
    return jnp.stack([dot(vector, axis) for axis in axes])


def state_from_axes(state: Vector6, axes: tuple[Vectors, Vectors, Vectors]) -> Vector6:
    return jnp.concatenate([from_axes(state[:3], axes), from_axes(state[3:], axes)])


def state_onto_axes(state: Vector6, axes: tuple[Vectors, Vectors, Vectors]) -> Vector6:
    return jnp.concatenate([onto_axes(state[:3], axes), onto_axes(state[3:], axes)])
