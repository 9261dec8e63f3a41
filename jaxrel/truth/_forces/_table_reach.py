"""How far from its path a table keeps the tolerance, by its errors at probes outside the fit.

There are four probes: on the path, and a few kilometres from it along each of three axes. Gauss's
equations turn the errors at each into the drift of a craft that stayed there for the whole flight.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...orbits._internal import dot, rtn_axes
from .._integrators._accuracy import StepSettings
from ._dynamics import Dynamics
from ._table import CostlyValues, Segment, evaluate

# Chosen. A probe's distance over the radius: 3 km in low orbit.
_DISTANCE = 4.3e-4
# Chosen. The error is taken to grow as the cube of the distance, for up to this many times that.
_MOST_REACH = 20.0
_TIMES = np.array([-2, 0, 2]) / 3
PROBE_TIMES = np.tile(_TIMES, 4)

AtProbes = Float[Array, "3 12 segments"]


class Probes(NamedTuple):
    state: tuple[AtProbes, AtProbes]  # of the path, at each one's time
    offsets: AtProbes
    found: CostlyValues
    in_flight: Bool[Array, " segments"]  # and not in the padding before or after it
    duration: Any  # of a segment


def probe_offsets(state: tuple[AtProbes, AtProbes], radius: Float[Array, " segments"]) -> AtProbes:
    """None; along the velocity; across it in the orbit's plane; and normal to that plane."""
    axes = rtn_axes(*(each[:, : len(_TIMES)] for each in state[::-1]))
    return jnp.concatenate([0 * axes[0], *axes], axis=1) * (_DISTANCE * radius)[None, None]


def _drift_share(
    errors: Array, state: tuple[Array, Array], interval: Array, mu: Any, settings: StepSettings
) -> Array:
    """The share of the allowance that errors of acceleration use, by the equations of Gauss."""
    (position, velocity), cross = state, functools.partial(jnp.cross, axis=0)
    momentum, torque = cross(position, velocity), cross(position, errors)
    a, n = settings.semimajor_axis, settings.mean_motion

    def accumulate(rates: Array) -> Array:
        return jnp.cumsum(rates, axis=-1) * interval

    phase = 3 * abs(accumulate(accumulate(dot(velocity, errors)))) / (n * a**2)
    shape = accumulate(cross(errors, momentum) + cross(velocity, torque)) / mu
    plane = accumulate(torque) / (n * a**2)[None]
    angle = phase + 2 * jnp.sqrt(dot(shape, shape)) + jnp.sqrt(dot(plane, plane))
    return jnp.max(angle * settings.cost_of_phase)


def reach_of(
    segments: Segment, probes: Probes, dynamics: Dynamics, settings: StepSettings
) -> Float[Array, "2"]:
    """Along the path and across it, in metres. It is zero if the table errs on the path itself."""

    def error_at(x: Array, state: tuple[Array, Array], offset: Array, true: CostlyValues) -> Array:
        values = evaluate(segments, x, list(offset))
        parts = [
            dynamics.costly_accelerations(each._replace(sun=None), state[0] + offset, state[1])
            for each in (CostlyValues.from_table(true.air and true.air[0], *values), true)
        ]
        return jnp.where(probes.in_flight[None], sum(map(jnp.subtract, *parts), 0 * offset), 0.0)

    def in_time(values: AtProbes) -> Float[Array, "4 3 times"]:
        return values.reshape(3, 4, len(_TIMES), -1).transpose(1, 0, 3, 2).reshape(4, 3, -1)

    x = 0 * probes.offsets[0] + PROBE_TIMES[:, None]
    errors = in_time(jax.vmap(error_at, -2, -2)(x, probes.state, probes.offsets, probes.found))
    position, velocity = (in_time(each)[0] for each in probes.state)
    path = (position, velocity), probes.duration / len(_TIMES)
    on_path, along, *across = jax.vmap(_drift_share, (0, None, None, None, None))(
        errors.at[1:].add(-errors[:1]), *path, dynamics.environment.body.mu, settings
    )
    # Nearer than a probe, the error is taken to fall only in proportion, as the gradient's does.
    ratios = (1 - on_path) / (jnp.stack([along, jnp.maximum(*across)]) + 1e-30)
    ratios = jnp.where(ratios > 0, jnp.minimum(ratios, jnp.cbrt(ratios)), 0.0)
    nearest = jnp.sqrt(dot(probes.offsets[:, -1], probes.offsets[:, -1])).min()
    return nearest * jnp.minimum(ratios, _MOST_REACH)
