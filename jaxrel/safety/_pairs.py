"""The closest approach of every pair among several deputies, each flown as a pair of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._cache import cached_jit
from .._core import (
    AbstractOutcome,
    Field,
    Numbers,
    StatusItem,
    any_failure,
    as_shape,
    require,
    require_type,
    throw_if_failed,
)
from ..maneuvers import Burns, Impulses
from ..orbits._internal import as_state, as_states
from ..truth import Forces
from ..truth._internal import (
    DEFAULT_FORCES,
    MAX_STEPS,
    TOLERANCE,
    Solver,
    Spacecraft,
    alone_under,
    as_options,
    fly,
    require_one_or_each,
    require_plans,
)
from ._approach import Approach, approach_monitors, approach_of


class PairwiseApproach(AbstractOutcome):
    """The result of `pairwise_approach`: symmetric matrices, with a row for each deputy.

    A craft that failed has NaN in its row and column.

    Attributes:
        distance: The least distance between each two craft, m. The diagonal is infinite, so
            `distance.min()` is that of the nearest pair, and `distance.min(axis=1)` each craft's.
        time: The time of each pair's closest approach, s. The diagonal is zero.
        error: The estimated interpolation error in `distance`, beyond the truth model's own, m.
        status: A failure if any craft failed. See also `.ok` and `.message`.
    """

    distance: Float[Array, "*batch craft craft"]
    time: Float[Array, "*batch craft craft"]
    error: Float[Array, "*batch craft craft"]
    status: StatusItem


@cached_jit
def _pairs(deputies: Field, plan: Any, forces: Forces) -> list[Spacecraft]:
    """The first of each pair takes the chief's place, and is a deputy to the forces."""
    count, drag = len(deputies), forces.drag
    if plan.start_times.ndim == 1:
        plan = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), plan)
    crafts = Spacecraft(deputies, plan, drag and drag.deputy_ballistic + jnp.zeros(count))
    return [
        jax.tree.map(lambda leaf, rows=rows: leaf[rows], crafts)._replace(is_chief=np.False_)
        for rows in np.triu_indices(count, 1)
    ]


@cached_jit(static=["count"])
def _as_matrices(found: Approach, count: int) -> PairwiseApproach:
    first, second = np.triu_indices(count, 1)

    def as_matrix(each: Array, diagonal: float) -> Array:
        blank = jnp.full((count, count), diagonal)
        return blank.at[first, second].set(each).at[second, first].set(each)

    matrices = (
        as_matrix(found.distance, np.inf),
        as_matrix(found.time, 0.0),
        as_matrix(found.error, 0.0),
    )
    return PairwiseApproach(*matrices, any_failure(found.status))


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

    The search covers all times, and the corners that impulses make. The
    result can be differentiated in all that `truth.propagate` can. The chief takes no part: if it
    is a craft too, add its state to `deputy_states`, with a row of unused slots.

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
    as_state(chief_state, "chief_state", forces.body)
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
    monitors = approach_monitors(duration, duration, panels=panels)
    first, second = _pairs(deputies, Impulses([], []) if plan is None else plan, forces)
    forces = alone_under(forces, "deputy")
    paths = fly(first, second, duration[None], forces, options, None, monitors)
    found = approach_of(paths.extremes, paths.status, monitors, None)
    return throw_if_failed(_as_matrices(found, len(deputies)), throw)
