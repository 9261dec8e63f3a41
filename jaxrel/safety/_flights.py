"""Fly a plan, or what is left of it after a failure, and find the closest approach."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import (
    AbstractOutcome,
    Field,
    Numbers,
    StatusItem,
    as_shape,
    is_concrete,
    require,
    require_type,
    throw_if_failed,
)
from ..maneuvers import Burns, DragSwitches, Impulses
from ..maneuvers._plans import Plan, require_one_plan
from ..orbits._validate import as_state
from ..truth import AbstractLaw, Feedback, Forces
from ..truth._feedback import as_feedback
from ..truth._forces import DEFAULT_FORCES, require_air_for, require_one_deputy
from ..truth._pairs import Crafts, Paths, chiefs_part, fly_pairs
from ..truth._steering import events_of
from ._approach import Approach, approach_of
from ._keep_out import KeepOut
from ._panels import node_times, pairs_per_batch, panel_count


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


@eqx.filter_jit
def _stops(chief: Field, mu: Field, plans: Any, mark: Field, duration: Field, panels: int) -> Array:
    events = events_of(plans)
    events = jnp.concatenate([events, jnp.full((len(events), 1), mark)], axis=1)
    return node_times(jnp.asarray(chief), mu, duration, events, panels)


def watched(
    chiefs: Crafts, deputies: Crafts, forces: Forces, zone: KeepOut | None, *span: Any
) -> tuple[Approach, Paths, Array]:
    """Fly pairs that each have their own plan. Also returns the paths, and their times.

    `span` is a state like the chiefs', one more time to save, the duration and the panels.
    """
    chief, mark, duration, panels = span
    times = _stops(chief, forces.body.mu, deputies.plan, mark, duration, panels)
    paths = fly_pairs(chiefs, deputies, times, forces)
    return approach_of(paths, times, zone), paths, times


def firing_in_failures(times: Field) -> Float[Array, "failures burns"]:
    """One for each burn that still fires, as each in turn is missed and then abandoned."""
    times = jnp.asarray(times)
    earlier = (times[None] < times[:, None]) | (
        (times[None] == times[:, None]) & np.tri(len(times), k=-1, dtype=bool)
    )
    return jnp.concatenate([1 - jnp.eye(len(times)), earlier.astype(float)])


def drift_of(failures: Approach, axis: int) -> FreeDrift:
    """From one `Approach` whose `axis` runs over `firing_in_failures`."""
    missed, abandoned = (
        jax.tree.map(lambda leaf, k=k: jnp.split(leaf, 2, axis)[k], failures) for k in range(2)
    )
    status = jax.tree.map(lambda codes: codes.max(axis=axis, initial=0), failures.status)
    return FreeDrift(missed, abandoned, status)


@eqx.filter_jit
def _copies(
    states: Any, plan: Plan | Feedback, firing: Field, forces: Forces
) -> tuple[Crafts, Crafts]:
    def many(leaf: Any) -> Any:
        return jnp.broadcast_to(leaf, (len(firing), *leaf.shape)) if eqx.is_array(leaf) else leaf

    (chiefs, deputies), plans, air = *jax.tree.map(many, (states, plan)), forces.drag
    plans = plans if isinstance(plans, Feedback) else plans.scale(firing)
    return (
        Crafts(chiefs, chiefs_part(plans), air and air.chief_ballistic),
        Crafts(deputies, plans, air and air.deputy_ballistic),
    )


def _approaches(
    states: tuple[Numbers, Numbers],
    duration: Numbers,
    forces: Forces,
    plan: Plan | Feedback,
    firing: Any,
    zone: KeepOut | None,
    panels: int | None,
) -> Approach:
    """For each row of `firing`."""
    require_one_deputy(forces)
    require_air_for(plan, forces)
    require_type(zone, "keep_out", KeepOut, type(None))
    chief = as_state(states[0], "chief_state", forces.body)
    deputy = as_state(states[1], "deputy_state", forces.body)
    duration, count = as_shape(duration, "duration", ()), len(firing)
    require(np.greater_equal, "`duration` must not be negative.", duration, 0.0)
    closed = isinstance(plan, Feedback)
    panels = panel_count(chief, forces.body.mu, duration, panels, closed)
    if not closed and is_concrete(chief, deputy, duration, forces, plan, firing, zone):
        # A full batch takes milliseconds, and shares its compilation with a dispersion.
        spare = -count % pairs_per_batch(panels, events_of(plan).size)
        firing = np.pad(np.asarray(firing), [(0, spare), (0, 0)])
    crafts = _copies((chief, deputy), plan, firing, forces)
    found = watched(*crafts, forces, zone, chief, np.zeros(()), duration, panels)[0]
    return _first(found, count)


@functools.partial(jax.jit, static_argnums=1)
def _first(approaches: Approach, count: int) -> Approach:
    return jax.tree.map(lambda leaf: leaf[:count], approaches)


def closest_approach(
    chief_state: Numbers,
    deputy_state: Numbers,
    duration: Numbers,
    forces: Forces = DEFAULT_FORCES,
    *,
    plan: Plan | None = None,
    control: Feedback | AbstractLaw | None = None,
    keep_out: KeepOut | None = None,
    panels: int | None = None,
    throw: bool = True,
) -> Approach:
    """Fly from t = 0 in the truth model, and find where the deputy comes nearest to the chief.

    The search covers all times, between saved points and at the corners that impulses make. The
    result can be differentiated in all that `truth.propagate` can, and in the zone.

    Args:
        chief_state: (6,) inertial, m and m/s.
        deputy_state: (6,). Use `jax.vmap` for many.
        duration: Seconds to watch, which may run past the last burn.
        forces: Point mass and J2 by default.
        plan: `Impulses`, `Burns` or `DragSwitches`.
        control: In its place, a feedback law.
        keep_out: A zone whose clearance is wanted too.
        panels: How many pieces the path is cut into, beside those that burns make. It sets a
            shape. By default two an orbit, and more for an eccentric chief or under feedback; or
            64 if the chief or the duration is traced. Too few give `Status.unresolved`.
        throw: Raise on failure. Otherwise the status says so and the numbers are NaN.

    Examples:
        >>> chief = [6878e3, 0, 1.7, 0, 0, 0]
        >>> states = relative.roe_to_state(chief, [[0] * 6, [0, 0, 0, 300, 0, 500]])
        >>> round(float(safety.closest_approach(*states, 20_000).distance))
        300
    """
    if control is not None and plan is not None:
        raise ValueError("`control` flies alone. Leave out the `plan`.")
    plan = Impulses([], []) if plan is None else plan
    require_one_plan(plan, "plan", Impulses, Burns, DragSwitches)
    flown = plan if control is None else as_feedback(control)
    firing = np.ones((1, plan.start_times.size))
    found = _approaches(
        (chief_state, deputy_state), duration, forces, flown, firing, keep_out, panels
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
) -> FreeDrift:
    """`closest_approach` as each burn in turn is missed, and as the plan is abandoned before it.

    Args:
        chief_state: (6,) inertial, m and m/s.
        deputy_state: (6,).
        duration: Seconds from t = 0 for which every flight is watched. Make it longer than the plan
            by as long as a recovery would take.
        forces: Point mass and J2 by default.
        plan: `Impulses`, `Burns` or `DragSwitches`, with K slots.
        keep_out: A zone whose clearance is wanted too.
        panels: As for `closest_approach`.
        throw: Raise on failure. Otherwise the status says so and the numbers are NaN.

    Returns:
        Two `Approach`es, whose arrays have a leading axis K.
    """
    require_one_plan(plan, "plan", Impulses, Burns, DragSwitches)
    if not plan.start_times.size:
        raise ValueError("`plan` has no burn that could fail. Use `closest_approach`.")
    firing = firing_in_failures(plan.start_times)
    found = _approaches(
        (chief_state, deputy_state), duration, forces, plan, firing, keep_out, panels
    )
    return throw_if_failed(drift_of(found, 0), throw)
