"""A grid of times for a flight, in panels of at most half an orbit that shorten near perigee."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._cache import cached_jit
from .._core import Scalar, Vector6, as_count, is_concrete, wrap

_TRACED_PANELS = 64
_MOST_PANELS = 2**15
_SPANS_PER_PANEL = 20


def _orbit(state: Any, mu: Any, xp: Any) -> tuple[Any, Any, Any]:
    """Osculating e, mean anomaly and mean motion."""
    position, velocity = state[:3], state[3:]
    r = xp.sqrt(position @ position)
    a = 1 / (2 / r - velocity @ velocity / mu)
    e_cos, e_sin = 1 - r / a, position @ velocity / xp.sqrt(mu * a)
    e = xp.clip(xp.hypot(e_cos, e_sin), 1e-9, 0.999)
    return e, xp.arctan2(e_sin, e_cos) - e_sin, xp.sqrt(mu / a**3)


def _extra_panels(anomaly: Any, e: Any, xp: Any) -> Any:
    """From perigee. Kepler's equation is singular at a complex time, and panels must keep off."""
    reach = xp.arccosh(1 / e) - xp.sqrt(1 - e**2)
    return xp.minimum(e / 0.05, 1.0) * xp.arcsinh(anomaly / reach)


def panel_count(chief: Any, mu: Any, duration: Any, panels: int | None = None) -> int:
    """The static number of panels for a flight."""
    if panels is None and not is_concrete(chief, mu, duration):
        return _TRACED_PANELS
    if panels is None:
        with np.errstate(all="ignore"):
            e, _, n = _orbit(np.asarray(chief), np.asarray(mu), np)
            orbits = np.asarray(duration) * n / (2 * np.pi)
            needed = 2 * orbits + 2 * np.ceil(orbits) * _extra_panels(np.pi, e, np)
        needed = max(np.nan_to_num(needed), 1.0)
        # Few sizes, so that most changes of duration compile nothing.
        step = max(4, 2 ** (int(math.log2(needed)) - 2))
        panels = step * math.ceil(needed / step)
    if (panels := as_count(panels, "panels")) > _MOST_PANELS:
        raise ValueError(
            f"A path can be modelled over at most {_MOST_PANELS} panels, of half an orbit or less "
            "each. Shorten the duration, which is in seconds."
        )
    return panels


def _grid(chief: Vector6, mu: Scalar, duration: Scalar, panels: int) -> Float[Array, " edges"]:
    """The inner edges, as shares of the duration."""
    e, start, n = _orbit(chief, mu, jnp)

    def panels_before(share: Any) -> Array:
        anomaly = start + n * duration * share
        passed = (anomaly - wrap(anomaly)) / np.pi * _extra_panels(np.pi, e, jnp)
        return anomaly / np.pi + passed + _extra_panels(wrap(anomaly), e, jnp)

    first, last = panels_before(np.array([0.0, 1.0]))
    wanted = first + (last - first) * np.arange(1, panels) / panels

    def halve(count: Array, low: Array) -> Array:
        middle = low + 0.5 ** (count + 1)
        return jnp.where(panels_before(middle) < wanted, middle, low)

    return jax.lax.fori_loop(0, 32, halve, jnp.zeros(panels - 1))


@cached_jit(static=["panels"])
def span_times(chief: Vector6, mu: Any, duration: Any, panels: int) -> Float[Array, " times"]:
    """From 0 to the duration, and near enough together for the path to be almost straight."""
    inner = _grid(chief, jnp.asarray(mu), jnp.asarray(duration), _SPANS_PER_PANEL * panels)
    return duration * jnp.concatenate([jnp.zeros(1), inner, jnp.ones(1)])


def nearest_shares(starts: Any, chords: Any) -> Any:
    """How far along each of (N, 3) chords it is nearest to the origin, in NumPy or JAX."""
    return (-(starts * chords).sum(axis=1) / ((chords**2).sum(axis=1) + 1e-30)).clip(0, 1)
