"""Fly a plan, or what is left of it after a failure, and find the closest approach."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._cache import cached_jit
from .._core import (
    AbstractOutcome,
    Field,
    Numbers,
    StatusItem,
    as_shape,
    is_concrete,
    require,
    throw_if_failed,
)
from .._device import on_cpu
from ..maneuvers import Burns, DragSwitches, Impulses
from ..maneuvers._internal import Plan, arc_of_each_slot, has_pieces, require_one_plan
from ..orbits._internal import as_state
from ..truth import AbstractController, AbstractLaw, Forces
from ..truth._internal import (
    DEFAULT_FORCES,
    MAX_STEPS,
    TOLERANCE,
    Control,
    Options,
    Solver,
    Spacecraft,
    as_controller,
    as_options,
    batch_size,
    fly,
    gains_from_table,
    require_one_deputy,
    require_plans,
)
from ._approach import Approach, approach_monitors, approach_of
from ._cone import Cone
from ._keep_out import KeepOut
from ._region import AbstractRegion

# Seconds for which a free drift is watched by default. Passive safety is commonly asked for a day.
DRIFT = 86_400.0


class FreeDrift(AbstractOutcome):
    """What `free_drift` returns: an `Approach` for each burn's failure, in the order of the slots.

    Attributes:
        missed: That burn does not fire, and all the others do.
        abandoned: Neither it nor any later one fires.
        status: A failure if any of those flights failed. See also `.ok` and `.message`.
    """

    missed: Approach
    abandoned: Approach
    status: StatusItem


def drift_time(coast: Numbers, drift: Numbers) -> Field:
    """How long after a problem's end its free drifts are watched, s."""
    coast, drift = as_shape(coast, "coast", ()), as_shape(drift, "drift", ())
    require(np.greater_equal, "`drift` must not be negative.", drift, 0.0)
    longer: Any = (np if is_concrete(coast, drift) else jnp).where(drift > coast, drift, coast)
    return longer


def fires_before(times: Field) -> Bool[Array, "burns burns"]:
    """Whether the column's burn fires before the row's. In a tie, the earlier slot is first."""
    times = jnp.asarray(times)
    ties = (times[None] == times[:, None]) & np.tri(len(times), k=-1, dtype=bool)
    return (times[None] < times[:, None]) | ties


def firing_in_failures(times: Field) -> Float[Array, "failures burns"]:
    """One for each burn that still fires, as each in turn is missed and then abandoned."""
    return jnp.concatenate([1 - jnp.eye(len(times)), fires_before(times).astype(float)])


@cached_jit
def firing_in_failures_of(plan: Plan) -> Float[Array, "failures burns"]:
    """`firing_in_failures`, in which an arc fails whole with any of its pieces."""
    arcs = arc_of_each_slot(plan)
    starts = jax.ops.segment_min(jnp.asarray(plan.start_times), arcs, len(arcs))
    rows = jnp.concatenate([arcs, arcs + len(arcs)])
    return firing_in_failures(starts)[rows][:, arcs]


def drift_of(failures: Approach, axis: int) -> FreeDrift:
    """From one `Approach` whose `axis` runs over `firing_in_failures`."""
    missed, abandoned = (
        jax.tree.map(lambda leaf, k=k: jnp.split(leaf, 2, axis)[k], failures) for k in range(2)
    )
    status = jax.tree.map(lambda codes: codes.max(axis=axis, initial=0), failures.status)
    return FreeDrift(missed, abandoned, status)


@cached_jit
def _lanes(states: Any, plans: Any, duration: Field, firing: Field, count: Any) -> tuple:
    """In the shapes of a dispersion's flights, which also have a start and save the problem's end.

    The rows after the first `count` only fill the batch, and end at once.
    """
    (chiefs, deputies), (chief_plan, plan), times, start = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (len(firing), *leaf.shape)),
        (states, plans, jnp.stack([duration, duration]), jnp.zeros(())),
    )
    deputies = Spacecraft(deputies, plan.scale(firing))
    is_wanted = (np.arange(len(firing)) < count)[:, None]
    return Spacecraft(chiefs, chief_plan), deputies, times * is_wanted, start


def _approaches(
    states: tuple[Numbers, Numbers],
    duration: Numbers,
    forces: Forces,
    plans: tuple[Plan | None, Plan],
    controller: AbstractController | None,
    options: Options,
    firing: Any,
    keep_out: KeepOut | None,
    **watched: Any,
) -> Approach:
    """For each row of `firing`. Pairs have the chief's part first."""
    require_one_deputy(forces)
    require_plans(plans[1], plans[0], forces)
    chief = as_state(states[0], "chief_state", forces.body)
    deputy = as_state(states[1], "deputy_state", forces.body)
    duration, count = as_shape(duration, "duration", ()), len(firing)
    require(np.greater_equal, "`duration` must not be negative.", duration, 0.0)
    monitors = approach_monitors(duration, duration, keep_out, **watched)
    is_cheap = controller is None and not gains_from_table(forces, options) and on_cpu()
    if is_cheap and is_concrete(chief, deputy, duration, forces, plans, firing, monitors):
        # A full batch takes milliseconds, and shares its compilation with a dispersion.
        firing = np.pad(np.asarray(firing), [(0, -count % batch_size()), (0, 0)])
    chiefs, deputies, times, start = _lanes(
        (chief, deputy), plans, duration, firing, np.asarray(count)
    )
    how = options.for_controller(controller, duration), Control.of(controller), monitors
    paths = fly(chiefs, deputies, times, forces, *how, None if controller else start)
    return _first(approach_of(paths.extremes, paths.status, monitors, keep_out), count)


@cached_jit(static=["count"])
def _first(approaches: Approach, count: int) -> Approach:
    return jax.tree.map(lambda leaf: leaf[:count], approaches)


def closest_approach(
    chief_state: Numbers,
    deputy_state: Numbers,
    duration: Numbers,
    forces: Forces = DEFAULT_FORCES,
    *,
    plan: Plan | None = None,
    control: AbstractController | AbstractLaw | None = None,
    keep_out: KeepOut | None = None,
    panels: int | None = None,
    throw: bool = True,
    chief_plan: Plan | None = None,
    solver: Solver | None = None,
    tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
    cone: Cone | None = None,
    regions: Mapping[str, AbstractRegion] | None = None,
) -> Approach:
    """Fly from t = 0 in the truth model, and find where the deputy comes nearest to the chief.

    The search covers all times, and the corners that any impulse makes. The result can be
    differentiated twice in all that `truth.propagate` can, and in the regions.

    Args:
        chief_state: (6,) inertial, m and m/s.
        deputy_state: (6,). Use `jax.vmap` for many.
        duration: Seconds to watch, which may run past the last burn.
        forces: Point mass and J2 by default.
        plan: `Impulses`, `Burns` or `DragSwitches`.
        control: A feedback law or controller, alone or with the plan.
        keep_out: A zone whose clearance is wanted too.
        panels: Search in at least this many pieces of time. The search adapts by itself, so only a
            region with a brief spike, and no sign of it before or after, needs any.
        throw: Raise on failure. Otherwise the status says so and the numbers are NaN.
        chief_plan: `Impulses` or `Burns` for the chief, which always fire.
        solver: As for `truth.propagate`, but not `Float32Differences`.
        tolerance: Of the integration, as for `truth.propagate`, m.
        max_steps: The most steps that one spacecraft may take.
        cone: A corridor whose least margin is wanted too.
        regions: By name, any further regions whose least `.margins` are wanted.

    Examples:
        >>> chief = [6878e3, 0, 1.7, 0, 0, 0]
        >>> states = relative.roe_to_state(chief, [[0] * 6, [0, 0, 0, 300, 0, 500]])
        >>> round(float(safety.closest_approach(*states, 20_000).distance))
        300
    """
    plan = Impulses([], []) if plan is None else plan
    require_one_plan(plan, "plan", Impulses, Burns, DragSwitches)
    controller = None if control is None else as_controller(control)
    options = as_options(solver, tolerance, max_steps)
    found = _approaches(
        *((chief_state, deputy_state), duration, forces, (chief_plan, plan), controller, options),
        *(np.ones((1, plan.start_times.size)), keep_out),
        **{"cone": cone, "regions": regions, "panels": panels},
    )
    return throw_if_failed(jax.tree.map(lambda leaf: leaf[0], found), throw)


def free_drift(
    chief_state: Numbers,
    deputy_state: Numbers,
    duration: Numbers,
    forces: Forces = DEFAULT_FORCES,
    *,
    plan: Plan,
    keep_out: KeepOut | None = None,
    panels: int | None = None,
    throw: bool = True,
    chief_plan: Plan | None = None,
    solver: Solver | None = None,
    tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
    regions: Mapping[str, AbstractRegion] | None = None,
) -> FreeDrift:
    """`closest_approach` as each burn in turn is missed, and as the plan is abandoned before it.

    Args:
        chief_state: (6,) inertial, m and m/s.
        deputy_state: (6,).
        duration: Seconds from t = 0 for which every flight is watched. Make it longer than the plan
            by as long as a recovery would take.
        forces: Point mass and J2 by default.
        plan: `Impulses`, `Burns` or `DragSwitches`, with K slots. An arc of a low-thrust plan
            fails whole, so each of its pieces has the same result.
        keep_out: A zone whose clearance is wanted too.
        panels: As for `closest_approach`.
        throw: Raise on failure. Otherwise the status says so and the numbers are NaN.
        chief_plan: `Impulses` or `Burns` for the chief, which always fire.
        solver: As for `truth.propagate`, but not `Float32Differences`.
        tolerance: Of the integration, as for `truth.propagate`, m.
        max_steps: The most steps that one spacecraft may take.
        regions: As for `closest_approach`.

    Returns:
        Two `Approach`es, whose arrays have a leading axis K.
    """
    require_one_plan(plan, "plan", Impulses, Burns, DragSwitches)
    if not plan.start_times.size:
        raise ValueError("`plan` has no burn that could fail. Use `closest_approach`.")
    options = as_options(solver, tolerance, max_steps)
    firing, rows = firing_in_failures_of(plan), slice(None)
    if has_pieces(plan) and is_concrete(firing):
        fired = np.asarray(firing) * plan._in_use()[None]
        firing, rows = np.unique(fired, axis=0, return_inverse=True)
    flight = (chief_state, deputy_state), duration, forces, (chief_plan, plan), None, options
    found = _approaches(*flight, firing, keep_out, regions=regions, panels=panels)
    return throw_if_failed(drift_of(jax.tree.map(lambda leaf: leaf[rows], found), 0), throw)
