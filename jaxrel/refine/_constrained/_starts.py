"""Where the constrained optimiser starts: the plan as given, and the best one on a grid of times.

With the times fixed, the least delta-v through waypoints, holds and cones is a convex problem, so
the grid finds the burns that the answer needs, whatever plan was given. A keep-out zone can be
passed on any side, so then both starts are also scattered. The constants are design choices.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._cache import cached_filter_jit
from ..._core import Scalar, safe_norm
from ...guidance import Reconfiguration
from ...guidance._internal import (
    Box,
    least_spacing,
    linearise,
    merge_and_prune,
    merge_neighbours,
    variables_of,
    with_limits,
)
from ...maneuvers import Burns, Impulses, Thruster
from ...maneuvers._internal import SHORTEST, burn_durations, initial_acceleration
from .._descent._cells import around_burns
from .._descent._vectors import around_impulses
from ._minimise import COLD, minimise
from ._program import Program, Slots, Variables

_MOST_CANDIDATES = 128
# Candidates within this phase of a larger one join it, rad.
_REACH = 0.4
# The random kicks of the first start and of the last, as shares of a detour's delta-v.
_LEAST_KICK, _MOST_KICK = 0.02, 1.0
# Each is tried: the phase within which burns merge, rad, the share of the total delta-v under
# which a burn is dropped, and the share of the least size that can be sent under which it is too.
PRUNINGS = np.array(
    [(0, 0, 0.1), (0.02, 2e-4, 0.1), (0.05, 2e-3, 0.3), (0.2, 0.01, 0.6), (0.5, 0.05, 1.0)]
)


class Start(NamedTuple):
    slots: Slots
    variables: Variables


class Propulsion(NamedTuple):
    """What flies finite burns: a thruster, or else a fixed acceleration."""

    thruster: Thruster | None
    level: Scalar

    @classmethod
    def of(cls, plans: Impulses | Burns, thruster: Thruster | None) -> "Propulsion | None":
        if isinstance(plans, Impulses):
            return None
        level = plans._strengths.max() if thruster is None else initial_acceleration(thruster)
        return cls(thruster, jnp.asarray(level))

    def burns(self, impulses: Impulses) -> Burns:
        durations = burn_durations(self.thruster or self.level, impulses.times, impulses._strengths)
        accelerations = impulses.delta_vs / durations[:, None]
        return Burns(jnp.maximum(impulses.times - durations / 2, 0), durations, accelerations)


def with_slots(plans: Impulses | Burns, count: int) -> Impulses | Burns:
    """Each craft's plan, with unused slots added up to this many."""

    def pad(leaf: Any) -> Array:
        return jnp.pad(leaf, [(0, 0), (0, count - leaf.shape[1]), *[(0, 0)] * (leaf.ndim - 2)])

    return jax.tree.map(pad, plans)


def _start_from(
    problems: Reconfiguration,
    plans: Impulses | Burns,
    propulsion: Propulsion | None,
    tolerance: Scalar,
) -> Start:
    def around(problem: Reconfiguration, plan: Impulses | Burns) -> Any:
        if propulsion is None or isinstance(plan, Impulses):
            return around_impulses(problem, plan, tolerance)
        # An empty plan must still tell its slots their level.
        is_empty = (plan.durations <= SHORTEST)[:, None] | (plan._strengths == 0)[:, None]
        accelerations = jnp.where(
            is_empty, propulsion.level * np.eye(3)[None, 1], plan.accelerations
        )
        plan = Burns(plan.starts, plan.durations * ~is_empty[:, 0], accelerations)
        return around_burns(problem, plan, propulsion.thruster, tolerance)

    variables, spaces = jax.vmap(around)(problems, plans)
    return Start(Slots(spaces, jnp.zeros(len(variables))), variables)


def _perturb_delta_vs(start: Start, size: Any, normals: Any) -> Variables:
    spaces = start.slots.spaces
    kicks = normals * spaces.usable[..., None] * spaces.axes[:, None] * size / 2
    return start.variables.at[..., :3].add(kicks)


def detour_cost(program: Program) -> Scalar:
    """About what it costs to pass a zone on another side, m/s. Zero if the problem is convex."""
    detours = [each.detour for each in program.inequalities if each.detour is not None]
    return program.rate * jnp.max(jnp.array([0.0, *detours]))


@cached_filter_jit
def _on_grid(
    program: Program, problems: Reconfiguration, propulsion: Propulsion | None
) -> tuple[Program, Start]:
    grid = program.paths.tables.grid
    count = min(len(grid) // 2, _MOST_CANDIDATES)
    # An uneven stride keeps a long problem's candidates from falling at the same phase each orbit.
    places = np.arange(count) + (count == _MOST_CANDIDATES) * (np.arange(count) ** 2 * 0.618 % 1)

    def space_of(problem: Reconfiguration) -> Any:
        allowed = linearise(problem).allowed
        last = jnp.sum(grid < problem.duration)
        times = jnp.interp(places * last / count, np.arange(len(grid)), grid)
        times = jnp.sort(allowed.clamp(jnp.concatenate([times, *allowed])))
        everywhere = Impulses(times, jnp.ones((len(times), 3)))
        space = around_impulses(with_limits(problem, None), everywhere, program.tolerance)[1]
        largest = jnp.full(
            len(times), np.inf if problem.limits is None else problem.limits.max_delta_v
        )
        is_new = jnp.diff(times, prepend=-1.0) > 0
        if propulsion is not None:
            # Each candidate stands for the thrust over the time that is nearest to it.
            opens, closes = allowed.bounds(times)
            others = jnp.where(times[None] == times[:, None], np.nan, times[None] - times[:, None])
            ahead, behind = (jnp.where(s * others > 0, s * others, np.inf).min(1) for s in (1, -1))
            widths = jnp.minimum(ahead / 2, closes - times) + jnp.minimum(behind / 2, times - opens)
            largest = jnp.minimum(largest, propulsion.level * widths)
        space = dataclasses.replace(
            space, box=Box(times, times, largest, jnp.zeros(())), usable=is_new
        )
        return variables_of(times, jnp.zeros((len(times), 3))), space

    variables, spaces = jax.vmap(space_of)(problems)
    start, program = Start(Slots(spaces, jnp.zeros(len(variables))), variables), program.relaxed()
    normals = np.random.default_rng(0).normal(size=(*variables.shape[:2], 3)) / np.sqrt(count)
    variables = _perturb_delta_vs(start, _LEAST_KICK * detour_cost(program), normals)
    return program, start._replace(variables=variables)


def _gather_burns(
    problem: Reconfiguration, candidates: Float[Array, "candidates 4"], count: int
) -> Impulses:
    """The largest candidates, each with its neighbours. The least become useful spare slots."""
    linear, limits, spacing = linearise(problem), problem.limits, least_spacing(problem.limits)
    times, delta_vs = candidates[:, 3], candidates[:, :3]
    sizes, rates = safe_norm(delta_vs), linear.clock.rates(times)
    opens, closes = linear.allowed.bounds(times)
    largest = np.inf if limits is None else limits.max_delta_v
    most = count if limits is None else limits.max_burns or count

    def take_largest(left: Array, taken: Array) -> tuple[Array, tuple[Array, Array]]:
        peak = jnp.argmax(jnp.where(left, sizes, -1.0))
        apart, exists = jnp.abs(times - times[peak]), left.any() & (taken < most)
        beside = left & (opens == opens[peak]) & (delta_vs @ delta_vs[peak] >= 0)
        near = beside & (apart * rates[peak] <= _REACH)
        joined = (beside & (apart < spacing)) | (near & (sizes @ near <= largest))
        weights = sizes * joined
        shift = weights @ (times - times[peak]) / jnp.maximum(weights.sum(), 1e-300)
        on_edge = (times[peak] == opens[peak]) | (times[peak] == closes[peak])
        time = times[peak] + jnp.where(on_edge | (spacing * rates[peak] > _REACH), 0.0, shift)
        left &= ~joined & (jnp.abs(times - time) >= spacing * (1 - 1e-9))
        return left, (time, exists * (joined @ delta_vs))

    return Impulses(*jax.lax.scan(take_largest, sizes > 0, jnp.arange(count))[1])


@cached_filter_jit
def _all_starts(
    program: Program,
    problems: Reconfiguration,
    propulsion: Propulsion | None,
    on_grid: Variables,
    random: tuple[Any, Any, Any],
) -> Start:
    given, (normals, retiming_draws, shares) = program.paths.plan, random
    count = given.start_times.shape[1]
    gathered = jax.vmap(lambda problem, own: _gather_burns(problem, own, count))(problems, on_grid)
    if propulsion is not None:
        gathered = jax.vmap(propulsion.burns)(gathered)
    both = jax.tree.map(lambda *each: jnp.stack(each), gathered, given)
    both = jax.vmap(lambda plans: _start_from(problems, plans, propulsion, program.tolerance))(both)
    starts = jax.tree.map(lambda leaf: leaf[np.arange(len(normals)) % 2], both)

    def scatter(start: Start, scale: Scalar, normals: Array, draw: Array, share: Array) -> Start:
        box, variables = (
            start.slots.spaces.box,
            _perturb_delta_vs(start, scale * detour_cost(program), normals),
        )
        is_idle = ~start.variables[..., :3].any(axis=-1)
        is_retimed = (draw < scale - 0.3) | (is_idle & (scale > _LEAST_KICK))
        anywhere = box.earliest + share * (box.latest - box.earliest)
        times = jnp.where(is_retimed, anywhere, variables[..., 3])
        return start._replace(variables=variables.at[..., 3].set(times))

    scales = np.append(_LEAST_KICK, np.linspace(_LEAST_KICK, _MOST_KICK, max(len(normals) - 1, 1)))
    return jax.vmap(scatter)(
        starts, jnp.asarray(scales[: len(normals)]), normals, retiming_draws, shares
    )


def first_starts(
    program: Program,
    problems: Reconfiguration,
    propulsion: Propulsion | None,
    count: int,
    seed: int,
) -> Start:
    """With a leading axis: the grid's plan and the program's own by turns, ever more scattered."""
    relaxed, start = _on_grid(program, problems, propulsion)
    found = minimise(relaxed, *start, np.asarray(COLD), np.zeros(()), None)
    random, shape = np.random.default_rng(seed), (count, *program.paths.plan.start_times.shape)
    draws = random.normal(size=(*shape, 3)), random.uniform(size=shape), random.uniform(size=shape)
    return _all_starts(program, problems, propulsion, found.variables, draws)


def prune(start: Start, smallest: Array, pruning: Any) -> Start:
    """With small burns merged or dropped, and their slots closed."""
    reach, share, share_of_smallest = pruning

    def of_craft(space: Any, variables: Array, smallest: Scalar) -> tuple[Any, Array]:
        box = Box(space.box.earliest, space.box.latest, space.box.largest)
        variables = merge_neighbours(variables, space._least_spacing)
        fewer = merge_and_prune(variables, space.phase_rates(variables), box, reach, share)
        usable = space.usable & (safe_norm(fewer[:, :3]) > share_of_smallest * smallest)
        return dataclasses.replace(space, usable=usable), fewer.at[:, :3].multiply(usable[:, None])

    spaces, variables = jax.vmap(of_craft)(start.slots.spaces, start.variables, smallest)
    return Start(Slots(spaces, smallest), variables)
