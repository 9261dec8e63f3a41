"""The closest approach of every pair among several deputies.

Each craft is flown once, on panels that end at its own burns, and that gives one polynomial for
its position on each. A pair's panels end at the burns of both, so there the difference of two of
those polynomials is the pair's path, and the search for one deputy serves again.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._cache import cached_jit
from .._core import (
    AbstractOutcome,
    Field,
    Numbers,
    Status,
    StatusItem,
    any_failure,
    as_shape,
    fail,
    nan_unless,
    require,
    require_type,
    safe_norm,
    succeeded,
    throw_if_failed,
)
from ..maneuvers import Burns, Impulses
from ..orbits._internal import as_state, as_states, dot
from ..truth import Float32Differences, Forces
from ..truth._internal import (
    DEFAULT_FORCES,
    MAX_STEPS,
    TOLERANCE,
    Paths,
    Solver,
    Spacecraft,
    as_options,
    fly,
    require_one_or_each,
    require_plans,
)
from ._approach import allowed_error, nearest_point, panel_values, truncation_errors
from ._panels import DEGREE, NODES, node_times, panel_count, powers_of

# Seconds. On a shorter panel a polynomial's slope is rounding error.
_SHORTEST_PANEL = 1e-6
# Groups of this many pairs stay in a CPU's cache.
_PAIRS_PER_GROUP = 128

Pairs = Int[Array, "pairs 2"]


class PairwiseApproach(AbstractOutcome):
    """The result of `pairwise_approach`: symmetric matrices, with a row for each deputy.

    A craft that failed has NaN in its row and column, and so has a pair that was not resolved.

    Attributes:
        distance: The least distance between each two craft, m. The diagonal is infinite, so
            `distance.min()` is that of the nearest pair, and `distance.min(axis=1)` each craft's.
        time: The time of each pair's closest approach, s. The diagonal is zero.
        error: The estimated interpolation error in `distance`, beyond the truth model's own, m.
        status: A failure if any craft or pair failed. See also `.ok` and `.message`.
    """

    distance: Float[Array, "*batch craft craft"]
    time: Float[Array, "*batch craft craft"]
    error: Float[Array, "*batch craft craft"]
    status: StatusItem


class _Polynomials(NamedTuple):
    """Each craft's position in the chief's frame, panel by panel."""

    edges: Float[Array, "craft edges"]
    powers: Float[Array, "13 3 craft panels"]
    errors: Float[Array, "craft panels"]

    def on_panels(self, craft: Array, edges: Array) -> tuple[Array, Array]:
        """Positions at the nodes of other panels, each within one of the craft's, and errors."""
        starts, ends = edges[:, :-1], edges[:, 1:]
        passed = self.edges[craft, None, 1:-1] < (starts + ends)[..., None] / 2
        row, panel = craft[:, None], passed.sum(axis=2)
        first, length = self.edges[row, panel], jnp.diff(self.edges)[row, panel]
        nodes = (starts - first)[None] + (ends - starts)[None] * (NODES[:, None, None] + 1) / 2
        x = 2 * nodes / jnp.maximum(length, _SHORTEST_PANEL)[None] - 1
        powers = self.powers[:, :, row, panel][::-1, None]
        positions = functools.reduce(lambda total, power: total * x[:, None] + power, powers)
        return positions, self.errors[row, panel]

    def nearest(self, pairs: Pairs, edges: Float[Array, "pairs edges"]) -> Any:
        positions, errors = jax.vmap(self.on_panels, (1, None))(pairs, edges)
        return nearest_point(positions[0] - positions[1], edges, errors.sum(axis=0))


def _closest_panels(paths: _Polynomials, pairs: Pairs, edges: Array) -> tuple[Array, Array]:
    """The panel that holds each pair's closest approach, and the error of that approach."""
    _, time, error = paths.nearest(pairs, edges)
    outside = jnp.maximum(edges[:, :-1] - time[:, None], time[:, None] - edges[:, 1:])
    return jnp.argmin(jnp.where(jnp.diff(edges) > _SHORTEST_PANEL, outside, np.inf), axis=1), error


def _search_in_groups(paths: _Polynomials, pairs: Pairs, edges: Array) -> tuple[Array, Array]:
    groups = -(-len(pairs) // _PAIRS_PER_GROUP)
    rows = np.resize(np.arange(len(pairs)), (groups, -(-len(pairs) // groups)))
    found = jax.lax.map(lambda row: _closest_panels(paths, pairs[row], edges[row]), rows)
    return jax.tree.map(lambda leaf: leaf.reshape(-1)[: len(pairs)], found)


class _Layout(NamedTuple):
    """What sets the panels. A craft's events are its own burns and the chief's."""

    chief: Field
    mu: Field
    duration: Field
    events: Float[Array, "craft events"]

    def times(self, groups: Array | np.ndarray, panels: int) -> Float[Array, "groups times"]:
        """The nodes of panels that end at every event of a group of craft."""
        events = self.events[groups].reshape(len(groups), -1)
        return node_times(jnp.asarray(self.chief), self.mu, self.duration, events, panels)


@cached_jit(static=["panels"])
def _lay_out(
    chief: Field, deputies: Field, duration: Field, mu: Field, plans: tuple, panels: int
) -> tuple[tuple[Spacecraft, Spacecraft], Array, _Layout]:
    count, events = len(deputies), [plan._event_times() for plan in plans if plan is not None]
    events = jnp.concatenate([jnp.broadcast_to(t, (count, t.shape[-1])) for t in events], axis=1)
    # The ends of the watch stay where they are when a burn that lies on one moves.
    events = jnp.where(events <= 0, 0.0, jnp.where(events >= duration, duration, events))
    layout = _Layout(chief, mu, duration, events)
    chiefs = Spacecraft(jnp.broadcast_to(chief, deputies.shape), plans[0])
    times = layout.times(np.arange(count)[:, None], panels)
    return (chiefs, Spacecraft(deputies, plans[1])), times, layout


@cached_jit(static=["panels"])
def _of_all_pairs(flown: Paths, times: Array, layout: _Layout, panels: int) -> PairwiseApproach:
    values, count = panel_values(flown), len(times)
    errors = truncation_errors(values)
    paths = _Polynomials(times[:, ::DEGREE], powers_of(values), jnp.sqrt(dot(errors, errors)))
    first, second = np.triu_indices(count, 1)
    pairs = jnp.stack([first, second], axis=1)
    edges = layout.times(pairs, panels)[:, ::DEGREE]

    # Only the panel that wins is differentiated.
    panel, error = _search_in_groups(*jax.lax.stop_gradient((paths, pairs, edges)))
    ends = jnp.take_along_axis(edges, jnp.stack([panel, panel + 1], axis=1), axis=1)
    point, time, _ = paths.nearest(pairs, ends)
    distance = safe_norm(point.T)

    unresolved = error > allowed_error(distance)
    ok = succeeded(flown.status)[pairs].all(axis=1) & ~unresolved

    def as_matrix(each: Array, diagonal: float) -> Array:
        each = nan_unless(ok, each)
        blank = jnp.full((count, count), diagonal)
        return blank.at[first, second].set(each).at[second, first].set(each)

    status = fail(any_failure(flown.status), unresolved.any(), Status.unresolved)
    matrices = as_matrix(distance, np.inf), as_matrix(time, 0.0), as_matrix(error, 0.0)
    return PairwiseApproach(*matrices, status)


def pairwise_approach(
    chief_state: Numbers,
    deputy_states: Numbers,
    duration: Numbers,
    forces: Forces = DEFAULT_FORCES,
    *,
    plan: Impulses | Burns | None = None,
    panels: int | None = None,
    throw: bool = True,
    chief_plan: Impulses | Burns | None = None,
    solver: Solver | None = None,
    tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
) -> PairwiseApproach:
    """Fly several deputies from t = 0 in the truth model, and find where each two come nearest.

    The search covers all times, between saved points and at the corners that impulses make. The
    result can be differentiated in all that `truth.propagate` can. The chief only gives the frame:
    if it is a craft too, add its state to `deputy_states`, with a row of unused slots.

    Args:
        chief_state: (6,) inertial, m and m/s.
        deputy_states: (N, 6), for two craft or more.
        duration: The seconds to search, which may run past the last burn.
        forces: Point mass and J2 by default. Drag may have a coefficient for each deputy.
        plan: `Impulses` or `Burns` with a leading axis N, or one plan that every deputy flies.
        panels: As for `closest_approach`.
        throw: Raise on failure. Otherwise the status says so, and the pairs concerned are NaN.
        chief_plan: `Impulses` or `Burns` for the chief.
        solver: As for `truth.propagate`, but not `Float32Differences`.
        tolerance: The integration tolerance, as for `truth.propagate`, m.
        max_steps: The most steps that one spacecraft may take.

    Examples:
        >>> chief = [6878e3, 0, 1.7, 0, 0, 0]
        >>> line = [[0, along, 0, 0, 0, 0] for along in (0, 100, 250, 700)]
        >>> states = relative.roe_to_state(chief, line)
        >>> found = safety.pairwise_approach(states[0], states[1:], 20_000)
        >>> round(float(found.distance.min()))
        150
    """
    require_type(forces, "forces", Forces)
    require_type(plan, "plan", Impulses, Burns, type(None))
    require_plans(plan, chief_plan, forces)
    chief = as_state(chief_state, "chief_state", forces.body)
    deputies = as_states(deputy_states, "deputy_states", forces.body)
    if deputies.ndim != 2 or len(deputies) < 2:
        raise ValueError(
            f"`deputy_states` must have shape (N, 6) with N of 2 or more, but has shape "
            f"{deputies.shape}. For one deputy and the chief, use `closest_approach`."
        )
    require_one_or_each(plan, forces, deputies.shape[:-1])
    duration = as_shape(duration, "duration", ())
    require(np.greater_equal, "`duration` must not be negative.", duration, 0.0)
    options = as_options(solver, tolerance, max_steps)
    if isinstance(options.solver, Float32Differences):
        raise ValueError("A closest approach is flown in float64. Leave out `solver`.")

    panels = panel_count(chief, forces.body.mu, duration, panels, False)
    plans = chief_plan, Impulses([], []) if plan is None else plan
    crafts, times, layout = _lay_out(chief, deputies, duration, forces.body.mu, plans, panels)
    flown = fly(crafts[0], crafts[1], times, forces, options)
    return throw_if_failed(_of_all_pairs(flown, times, layout, panels), throw)
