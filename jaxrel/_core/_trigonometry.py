"""Sine, cosine and arctangent that vectorise.

On a CPU, XLA calls the C library for each float64 in turn. These polynomials, good to two units in
the last place, take over for arrays that are large enough to repay their compilation.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike

from ._kernels import materialize

_LARGE = 128
# π in three parts, the first two short enough that their products with a count are exact.
_PI_PARTS = (3.1415926534682512, 1.2154201012607932e-10, 4.044532497591901e-21)
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 11)]
_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(1, 21)]


def _odd_series(x: Array, coefficients: list[float]) -> Array:
    square = x * x
    rest = functools.reduce(lambda total, c: total * square + c, coefficients[::-1])
    return x + x * square * rest


def _shifted_sine(x: Array, half_turns: float) -> Array:
    """sin(x + half_turns π)."""
    count = jnp.round(x * (1 / np.pi) + half_turns)
    for part in _PI_PARTS:
        x = x - (count - half_turns) * part
    return jnp.clip(_odd_series(x, _SINE) * (1 - 2 * count + 4 * jnp.floor(count / 2)), -1, 1)


def _angle(y: Array, x: Array) -> Array:
    small, large = jnp.minimum(abs(x), abs(y)), jnp.maximum(abs(x), abs(y))
    far = small > (np.sqrt(2) - 1) * large
    divisor = jnp.where(far, small + large, jnp.where(large == 0, 1.0, large))
    angle = _odd_series(jnp.where(far, small - large, small) / divisor, _ARCTANGENT)
    angle = jnp.where(far, angle + np.pi / 4, angle)
    angle = jnp.where(abs(y) > abs(x), np.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(jnp.signbit(x), np.pi - angle, angle), y)


def _primitive(library: Callable[..., Array], polynomial: Callable[..., Array]) -> Primitive:
    def on_cpu(*values: Array) -> Array:
        return materialize(polynomial(*values)) if values[0].size >= _LARGE else library(*values)

    def batch_rule(values: Any, axes: Any) -> tuple[Array, int]:
        pairs = list(zip(values, axes, strict=True))
        moved = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
        return primitive.bind(*jnp.broadcast_arrays(*moved)), 0

    primitive = Primitive(f"vector_{library.__name__}")
    primitive.def_impl(library)
    primitive.def_abstract_eval(lambda first, *_: first.update(weak_type=False))
    mlir.register_lowering(primitive, mlir.lower_fun(library, multiple_results=False))
    mlir.register_lowering(
        primitive, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu"
    )
    batching.primitive_batchers[primitive] = batch_rule
    return primitive


_sin = _primitive(jnp.sin, lambda x: _shifted_sine(x, 0.0))
_cos = _primitive(jnp.cos, lambda x: _shifted_sine(x, 0.5))
_arctan2 = _primitive(jnp.arctan2, _angle)
ad.defjvp(_sin, lambda change, x: change * _cos.bind(x))
ad.defjvp(_cos, lambda change, x: -change * _sin.bind(x))
ad.defjvp(
    _arctan2,
    lambda change, y, x: change * (x / (x * x + y * y)),
    lambda change, y, x: change * (-y / (x * x + y * y)),
)


def sin_cos(angle: ArrayLike) -> tuple[Array, Array]:
    angle = jnp.asarray(angle, float)
    return _sin.bind(angle), _cos.bind(angle)


def arctan2(y: ArrayLike, x: ArrayLike) -> Array:
    return _arctan2.bind(*jnp.broadcast_arrays(jnp.asarray(y, float), jnp.asarray(x, float)))
