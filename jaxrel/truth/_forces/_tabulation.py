"""Fly the nominal flights, and make the table of the costly forces along them."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._cache import cached_jit
from ..._core import Field, is_concrete
from ...orbits._internal import conic, dot
from .._engine._batching import in_chunks
from .._engine._flight import Control, Spacecraft, fly
from .._engine._options import Float32Differences, Options
from .._integrators._accuracy import StepSettings, step_settings
from .._integrators._lagrange import Osculating
from .._integrators._weights import STEPS
from ._dynamics import Dynamics, Environment, gravity, gravity_gradient_times
from ._forces import Forces
from ._table import (
    CostlyValues,
    ForceTable,
    Segment,
    centre_at,
)
from ._table_fit import STENCIL_TIMES, fit_segments, stencil_offsets
from ._table_reach import PROBE_TIMES, Probes, probe_offsets, reach_of
from ._terms import FlownCraft

# Chosen. A segment lasts this many of the shortest Störmer sub-steps.
_STEPS_PER_SEGMENT = 2
# The segments of a flight whose length is traced, and the most to hold for a pair: 500 MB.
_TRACED_SEGMENTS, MOST_SEGMENTS = 2048, 2**17


class _Grid(NamedTuple):
    start: Field
    duration: Field  # of a segment
    middles: Float[Array, " segments"]


@cached_jit
def _settings(environment: Environment, chief: Field, until: Field, tolerance: Field) -> Any:
    state, craft = (chief[:3, None], chief[3:, None]), FlownCraft(True, None, None)
    dynamics = Dynamics(environment._replace(atmosphere=None), craft, None)
    settings = step_settings(
        jnp.zeros(1), state, dynamics, jnp.asarray(until), jnp.asarray(tolerance)
    )
    e, step = conic(*state, environment.body.mu)[0], settings.turn / settings.mean_motion
    # The Störmer method looks a dozen sub-steps past each end.
    padding = ((STEPS + 2) * step * (1 + e))[0]
    return settings, padding, (until + 2 * padding) / (_STEPS_PER_SEGMENT * step * (1 - e))[0]


def count_segments(forces: Forces, chief: Any, until: Any, tolerance: Any) -> int:
    """For a flight from near this state, if that is known. Few sizes serve, to compile seldom."""
    environment = Environment.of(forces)
    fields = environment.costly_terms
    needs = environment._replace(terms=fields, atmosphere=None, spans=()), chief, until, tolerance
    if chief is None or not is_concrete(needs):
        return _TRACED_SEGMENTS
    with jax.ensure_compile_time_eval():
        needed = max(float(np.nan_to_num(_settings(*needs)[2])), 16.0)
    step = 2 ** (int(math.log2(needed)) - 2)
    return step * math.ceil(needed / step)


@cached_jit(static=["count"])
def _grid(padding: Array, until: Field, count: int) -> tuple[_Grid, Array]:
    """And the times at which the nominal flights are saved."""
    duration = (until + 2 * padding) / count
    middles = duration * (np.arange(count) + 0.5) - padding
    return _Grid(-padding, duration, middles), jnp.clip(middles, 0, until)


def _centres(states: Array, beyond: Array, half: Array, environment: Environment) -> Array:
    """Taylor series about each middle, which lies `beyond` seconds past its saved state."""
    body = environment.body
    position, velocity = Osculating.of((states[:3], states[3:]), body.mu).after(beyond)
    jerk = gravity_gradient_times(velocity, position, body.mu)
    powers = [position, velocity * half, gravity(position, body) * half**2 / 2, jerk * half**3 / 6]
    return jnp.stack(powers, axis=-1).swapaxes(0, 1)


def _sample(environment: Environment, t: Array, positions: Array) -> CostlyValues:
    """At times (points, segments) and positions (3, points, segments), with those axes last."""

    def of_chunk(chunk: tuple[Array, Array]) -> CostlyValues:
        found = environment.costly_values(*chunk, FlownCraft(None, None, None))
        return found._replace(air=found.air and tuple(jnp.broadcast_arrays(*found.air)))

    found = in_chunks(of_chunk, (t.reshape(-1), positions.reshape(3, -1)))
    return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], *t.shape), found)


@cached_jit
def _table_along(
    states: Float[Array, "paths segments 6"],
    grid: _Grid,
    saved_at: Float[Array, " segments"],
    dynamics: Dynamics,
    settings: StepSettings,
) -> ForceTable:
    environment, half = dynamics.environment, grid.duration / 2
    craft = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, saved_at.shape), dynamics.craft)
    x = np.r_[STENCIL_TIMES, PROBE_TIMES][:, None] + 0 * saved_at[None]

    def along_path(path: Float[Array, "segments 6"]) -> tuple[Segment, Any, Array]:
        centre = _centres(path.T, grid.middles - saved_at, half, environment)
        locate = jax.vmap(functools.partial(centre_at, centre), out_axes=1)
        places, velocities = jax.jvp(locate, (x,), (0 * x + 1 / half,))
        radius = jnp.sqrt(dot(centre[..., 0].T, centre[..., 0].T))
        fitted, probed = slice(len(STENCIL_TIMES)), slice(len(STENCIL_TIMES), None)
        state = places[:, probed], velocities[:, probed]
        offsets = stencil_offsets(radius), probe_offsets(state, radius)
        # One call serves the stencil and the probes, so that the forces compile once.
        t = environment.time_for_terms(grid.middles[None] + half * x)
        found = _sample(environment, t, places + jnp.concatenate(offsets, axis=1))
        on_stencil, at_probes = (
            jax.tree.map(lambda leaf, rows=rows: leaf[..., rows, :], found)
            for rows in (fitted, probed)
        )
        segments = fit_segments(centre, on_stencil, radius)
        probes = Probes(state, offsets[1], at_probes, grid.middles == saved_at, grid.duration)
        reach = reach_of(segments, probes, dynamics._replace(craft=craft), settings)
        return segments, found.air and found.air[0][0, 0], reach

    segments, scales, reach = jax.lax.map(along_path, states)
    start, scale = environment.time_for_terms(grid.start), None if scales is None else scales[0]
    return ForceTable(segments, start, grid.duration, scale, reach)


def tabulate(
    crafts: tuple[Spacecraft, Spacecraft],
    until: Field,
    forces: Forces,
    options: Options,
    control: Control | None,
    count: int,
    ballistic: Any,
) -> ForceTable:
    """Its paths, of `count` segments, are the chief's, the deputy's and any coasting target's.

    The error is estimated for a craft whose Cd A / m is `ballistic`.
    """
    (chief, deputy), until, forces, options, control, ballistic = _without_derivative(
        (crafts, until, forces, options, control, ballistic)
    )
    environment = Environment.of(forces)
    settings, padding, _ = _settings(environment, chief.states[0], until, options.tolerance)
    grid, saved_at = _grid(padding, until, count)
    paths = fly(chief, deputy, saved_at, forces, options, control)
    states = [each for each in (paths.chiefs, paths.deputies, paths.targets) if each is not None]
    dynamics = Dynamics(environment, FlownCraft(None, ballistic, None), None)
    return _table_along(jnp.concatenate(states), grid, saved_at, dynamics, settings)


def _without_derivative(tree: Any) -> Any:
    return tree if is_concrete(tree) else jax.lax.stop_gradient(tree)


def gains_from_table(forces: Forces, options: Options) -> bool:
    return Environment.of(forces).is_costly and not isinstance(options.solver, Float32Differences)
