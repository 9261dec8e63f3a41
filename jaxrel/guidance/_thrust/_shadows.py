"""The times at which the deputy may be in the Earth's shadow, as forbidden windows."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._cache import cached_jit
from ..._core import Field, bracketed_roots, safe_norm
from ...orbits._internal import nodal_from_elements, propagate_secular, state_from_nodal
from ...truth._internal import Discs, sun_position
from .._linear import linearise
from .._problem import Reconfiguration

_SAMPLES_PER_ORBIT = 48
# The shadow is widened by this share of the chief's a, for its swings about its mean orbit.
_MARGIN = 3e-3


def _shadows(problem: Reconfiguration, epoch: Field, max_orbits: int) -> Float[Array, "windows 2"]:
    """Penumbra included. Windows that are not needed lie after the end."""
    chief, body = nodal_from_elements(jnp.asarray(problem.chief)), problem.body
    separation = jnp.maximum(safe_norm(problem.initial), safe_norm(problem.target))
    radius = body.radius + _MARGIN * chief.a + 2 * separation

    def clearance(times: Array) -> Array:
        states = jax.vmap(lambda t: state_from_nodal(propagate_secular(chief, t, body), body))(
            times
        )
        return Discs.seen_from(states[:, :3].T, sun_position(epoch + times), radius).clearance - 1

    clock = linearise(problem).clock
    first, last = clock.phases(jnp.array([0.0, jax.lax.stop_gradient(problem.duration)]))
    # A step beyond each end, so that a graze there is a least value too.
    step = 2 * np.pi / _SAMPLES_PER_ORBIT
    phases = jnp.linspace(first - step, last + step, _SAMPLES_PER_ORBIT * max_orbits + 3)
    # A graze can fall between samples, so each least value moves to the vertex of its parabola.
    values = jax.lax.stop_gradient(clearance(clock.times(phases)))
    fall, rise = values[:-2] - values[1:-1], values[2:] - values[1:-1]
    shift = jnp.where((fall > 0) & (rise > 0), (fall - rise) / (2 * (fall + rise)), 0.0)
    times = clock.times(phases.at[1:-1].add(shift * (phases[1] - phases[0])))

    roots, found = bracketed_roots(clearance, times, 2 * (max_orbits + 2))
    roots = jnp.where(found, roots, times[-1])
    return jnp.where(values[0] < 0, jnp.append(times[0], roots[:-1]), roots).reshape(-1, 2)


def with_windows(problem: Reconfiguration, windows: Field | None) -> Reconfiguration:
    if windows is None:
        return problem
    forbidden = jnp.concatenate([problem.forbidden, windows], axis=-2)
    return eqx.tree_at(lambda each: each.forbidden, problem, forbidden)


shadows = cached_jit(_shadows, static=["max_orbits"])
