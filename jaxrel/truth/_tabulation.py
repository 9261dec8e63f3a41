"""Make the table of the costly forces along nominal flights, and find how far from them it holds.

The gradient and Hessian come from differences over a stencil, which compiles no more than the
forces do. The error is measured at probes that took no part in the fit.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, polynomial

from .._core import Field, is_concrete
from ..orbits._internal import conic, dot, rtn_axes
from ._accuracy import StepSettings, step_settings
from ._batching import in_chunks
from ._dynamics import Dynamics, Environment, gravity, gravity_gradient_times
from ._flight import Control, Spacecraft, fly
from ._forces import Forces
from ._lagrange import Osculating
from ._options import Float32Differences, Options
from ._table import (
    DEGREES,
    PAIRS,
    ForceTable,
    Quadratic,
    Segment,
    Surroundings,
    centre_at,
    evaluate,
)
from ._terms import FlownCraft
from ._weights import STEPS

# Chosen. A segment lasts this many of the shortest Störmer sub-steps.
_STEPS_A_SEGMENT = 2
# The segments of a flight whose length is traced, and the most of all paths together: 400 MB.
_TRACED_SEGMENTS, _MOST_SEGMENTS = 2048, 2**18
# Chosen. The sizes of the stencil and of the probes, over the radius: 300 m and 3 km in low orbit.
_STENCIL, _PROBE = 4.3e-5, 4.3e-4
# Chosen. The error is taken to grow as the cube of the distance, for up to this many probes.
_MOST_REACH = 20.0
_PROBE_TIMES = np.array([-2, 0, 2]) / 3

_AXES = np.eye(3)
_OFFSETS = np.array([0 * _AXES[0], *_AXES, *-_AXES, *(_AXES[i] + _AXES[j] for i, j in PAIRS[3:])])


class _Grid(NamedTuple):
    start: Field
    duration: Field  # of a segment
    middles: Float[Array, " segments"]


def _nodes(degree: int) -> np.ndarray:
    return chebyshev.chebpts1(degree + 1)


def _to_powers(degree: int, kept: int) -> np.ndarray:
    """From values at the nodes of one degree, to the powers of the best polynomial of a lower."""
    return np.linalg.pinv(polynomial.polyvander(_nodes(degree), kept)).T


@jax.jit
def _settings(environment: Environment, chief: Field, until: Field, tolerance: Field) -> Any:
    state, craft = (chief[:3, None], chief[3:, None]), FlownCraft(True, None, None)
    dynamics = Dynamics(environment._replace(atmosphere=None), craft, None)
    settings = step_settings(
        jnp.zeros(1), state, dynamics, jnp.asarray(until), jnp.asarray(tolerance)
    )
    e, step = conic(*state, environment.body.mu)[0], settings.turn / settings.mean_motion
    # The Störmer method looks a dozen sub-steps past each end.
    padding = ((STEPS + 2) * step * (1 + e))[0]
    return settings, padding, (until + 2 * padding) / (_STEPS_A_SEGMENT * step * (1 - e))[0]


def count_segments(forces: Forces, chief: Any, until: Any, tolerance: Any) -> int:
    """For a flight near the orbit of this state. There are few sizes, so as to compile seldom."""
    environment = Environment.of(forces)
    fields = environment.costly_terms
    needs = environment._replace(terms=fields, atmosphere=None, spans=()), chief, until, tolerance
    if not is_concrete(needs):
        return _TRACED_SEGMENTS
    with jax.ensure_compile_time_eval():
        needed = max(float(np.nan_to_num(_settings(*needs)[2])), 16.0)
    step = 2 ** (int(math.log2(needed)) - 2)
    return step * math.ceil(needed / step)


@functools.partial(jax.jit, static_argnums=2)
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


def _sample(environment: Environment, t: Array, positions: Array) -> Surroundings:
    """At times (points, segments) and positions (3, points, segments), with those axes last."""

    def of_chunk(chunk: tuple[Array, Array]) -> Surroundings:
        found = environment.surroundings(*chunk, FlownCraft(None, None, None))
        return found._replace(air=found.air and tuple(jnp.broadcast_arrays(*found.air)))

    found = in_chunks(of_chunk, (t.reshape(-1), positions.reshape(3, -1)))
    return jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], *t.shape), found)


def _fit(values: Float[Array, "points segments"], size: Float[Array, " segments"]) -> Quadratic:
    first = DEGREES[0] + 1
    middle, *others = values[first:].reshape(len(_OFFSETS), DEGREES[1] + 1, -1)
    ahead, behind, diagonal = (jnp.stack(others[k : k + 3]) - middle[None] for k in (0, 3, 6))
    mixed = [diagonal[k] - ahead[i] - ahead[j] for k, (i, j) in enumerate(PAIRS[3:])]
    curvatures = jnp.concatenate([(ahead + behind) / 2, jnp.stack(mixed)]) / size[None, None] ** 2
    slopes = (ahead - behind) / (2 * size[None, None])
    return Quadratic(
        values[:first].T @ _to_powers(DEGREES[0], DEGREES[0]),
        jnp.moveaxis(slopes, -1, 0) @ _to_powers(DEGREES[1], DEGREES[1]),
        jnp.moveaxis(curvatures, -1, 0) @ _to_powers(DEGREES[1], DEGREES[2]),
    )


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


def _reach(shares: Float[Array, "4"], probe: Array) -> Float[Array, "2"]:
    """From the error on the path, and what a radial, an along-track and a normal probe add to it.

    Nearer than the probe, the error is taken to fall only in proportion, as that of the gradient
    does. Further off it is taken to grow as the cube, as that of the terms left out does.
    """
    ratios = (1 - shares[0]) / (jnp.stack([shares[2], jnp.maximum(shares[1], shares[3])]) + 1e-30)
    ratios = jnp.where(ratios > 0, ratios, 0.0)
    return probe * jnp.minimum(jnp.minimum(ratios, jnp.cbrt(ratios)), _MOST_REACH)


@jax.jit
def _table_along(
    states: Float[Array, "paths segments 6"],
    grid: _Grid,
    saved_at: Float[Array, " segments"],
    dynamics: Dynamics,
    settings: StepSettings,
) -> ForceTable:
    environment, half = dynamics.environment, grid.duration / 2
    craft = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, saved_at.shape), dynamics.craft)
    dynamics = dynamics._replace(craft=craft)
    x = np.r_[_nodes(DEGREES[0]), np.tile(_nodes(DEGREES[1]), len(_OFFSETS))]
    offsets = np.r_[np.zeros((DEGREES[0] + 1, 3)), np.repeat(_OFFSETS, DEGREES[1] + 1, axis=0)]
    fitted, probe_x = len(x), np.tile(_PROBE_TIMES, 4)
    every_x = np.r_[x, probe_x][:, None] + 0 * grid.middles[None]

    def along_path(path: Float[Array, "segments 6"]) -> tuple[Segment, Any, Array]:
        centre = _centres(path.T, grid.middles - saved_at, half, environment)
        locate = jax.vmap(functools.partial(centre_at, centre), out_axes=1)
        places, velocities = jax.jvp(locate, (every_x,), (0 * every_x + 1 / half,))
        size = jnp.sqrt(dot(centre[..., 0].T, centre[..., 0].T))
        at_probes = places[:, fitted:], velocities[:, fitted:]
        # Along the velocity, across it in the plane, and normal to the plane.
        heading, inward, normal = rtn_axes(at_probes[1], at_probes[0])
        directions = jnp.stack([0 * heading, inward, heading, normal], axis=1)
        probes = _PROBE * directions[:, :, : len(_PROBE_TIMES)].reshape(3, len(probe_x), -1)
        stencil = jnp.broadcast_to(_STENCIL * offsets.T[..., None], (3, fitted, len(size)))
        shifts = jnp.concatenate([stencil, probes], axis=1) * size[None, None]
        t = environment.time_for_terms(grid.middles[None] + half * every_x)
        found = _sample(environment, t, places + shifts)

        pull, air, sun = jax.tree.map(lambda leaf: leaf[..., :fitted, :], found)
        segments = Segment(
            centre,
            None if pull is None else tuple(_fit(each, _STENCIL * size) for each in pull),
            air and _fit(jnp.log(air[1] + 1e-300), _STENCIL * size),
            None
            if sun is None
            else jnp.moveaxis(sun[:, : DEGREES[0] + 1], -1, 0) @ _to_powers(DEGREES[0], 1),
        )
        scale = air and air[0][0, 0]

        def error_at(x: Array, shift: Array, place: Array, velocity: Array, true: Any) -> Array:
            tabulated = Surroundings.from_table(scale, *evaluate(segments, x, list(shift)))
            parts = [
                dynamics.accelerations_in(each._replace(sun=None), place + shift, velocity)
                for each in (tabulated, true)
            ]
            return sum(map(jnp.subtract, *parts), 0 * place)

        known = jax.tree.map(
            lambda leaf: leaf[..., fitted:, :], (every_x, shifts, places, velocities, found)
        )
        errors = jax.vmap(error_at, -2, -2)(*known)
        errors = jnp.where((grid.middles == saved_at)[None, None], errors, 0.0)

        def in_time(values: Array) -> Array:
            """From (3, probes × times, segments) to (probes, 3, all times)."""
            values = values.reshape(3, 4, len(_PROBE_TIMES), -1)
            return values.transpose(1, 0, 3, 2).reshape(4, 3, -1)

        errors, state = in_time(errors), tuple(in_time(each)[0] for each in at_probes)
        errors = errors.at[1:].add(-errors[:1])
        rest = state, grid.duration / len(_PROBE_TIMES), environment.body.mu, settings
        shares = jax.vmap(lambda each: _drift_share(each, *rest))(errors)
        return segments, scale, _reach(shares, _PROBE * size.min())

    segments, scales, reach = jax.lax.map(along_path, states)
    start, scale = environment.time_for_terms(grid.start), None if scales is None else scales[0]
    return ForceTable(segments, start, grid.duration, scale, reach)


def tabulate(
    chief: Spacecraft,
    deputies: Spacecraft,
    until: Field,
    forces: Forces,
    options: Options,
    control: Control | None,
    count: int,
    ballistic: Any,
) -> ForceTable | None:
    """Its paths are the chief's, each deputy's, and any coasting target's. `None` if too large.

    The error is estimated for a craft whose Cd A / m is `ballistic`.
    """
    if count * (1 + len(deputies.states)) > _MOST_SEGMENTS:
        return None
    chief, deputies, until, forces, options, control, ballistic = _without_derivative(
        (chief, deputies, until, forces, options, control, ballistic)
    )
    environment = Environment.of(forces)
    settings, padding, _ = _settings(environment, chief.states[0], until, options.tolerance)
    grid, saved_at = _grid(padding, until, count)
    paths = fly(chief, deputies, saved_at, forces, options, control)
    states = [each for each in (paths.chiefs, paths.deputies, paths.targets) if each is not None]
    dynamics = Dynamics(environment, FlownCraft(None, ballistic, None), None)
    return _table_along(jnp.concatenate(states), grid, saved_at, dynamics, settings)


def _without_derivative(tree: Any) -> Any:
    return tree if is_concrete(tree) else jax.lax.stop_gradient(tree)


def gains_from_table(forces: Forces, options: Options) -> bool:
    return Environment.of(forces).is_costly and not isinstance(options.solver, Float32Differences)
