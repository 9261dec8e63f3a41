"""Fly a plan, or what is left of it after a failure, and find the closest approach."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._cache import cached_filter_jit, cached_jit
from .._core import (
    AbstractOutcome,
    Field,
    Numbers,
    StatusItem,
    as_shape,
    first_failure,
    is_concrete,
    require,
    require_type,
    throw_if_failed,
)
from ..maneuvers import Burns, DragSwitches, Impulses
from ..maneuvers._internal import Plan, arc_of_each_slot, has_pieces, require_one_plan
from ..orbits._internal import as_state
from ..truth import AbstractController, AbstractLaw, Float32Differences, Forces
from ..truth._internal import (
    DEFAULT_FORCES,
    MAX_STEPS,
    TOLERANCE,
    Control,
    Options,
    Paths,
    Solver,
    Spacecraft,
    as_controller,
    as_options,
    fly,
    gains_from_table,
    require_one_deputy,
    require_plans,
)
from ._approach import Approach, approach_of
from ._cone import Cone, cone_for_flight
from ._keep_out import KeepOut
from ._panels import node_times, pairs_per_batch, panel_count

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


class Span(NamedTuple):
    """The time over which a flight is watched."""

    chief: Field  # a state like the chiefs', whose orbit spaces the panels
    duration: Field
    panels: int
    mark: Field  # a time within it at which the states are wanted too
    ends: Field | None = None  # of each pair, if some are watched for a little longer


def drift_time(coast: Numbers, drift: Numbers) -> Field:
    """How long after a problem's end its free drifts are watched, s."""
    coast, drift = as_shape(coast, "coast", ()), as_shape(drift, "drift", ())
    require(np.greater_equal, "`drift` must not be negative.", drift, 0.0)
    longer: Any = (np if is_concrete(coast, drift) else jnp).where(drift > coast, drift, coast)
    return longer


@cached_filter_jit
def _stops(span: Span, mu: Field, crafts: tuple[Spacecraft, ...], control: Control | None) -> Array:
    count = len(crafts[-1].states)
    events = [each.plan._event_times() for each in crafts if each.plan is not None]
    if control is not None:
        events.append(control.event_times(count))
    events = [
        jnp.broadcast_to(each, (count, each.shape[-1])) for each in (*events, span.mark[None])
    ]
    chief = jnp.asarray(span.chief)
    events = jnp.concatenate(events, axis=1)
    return node_times(chief, mu, span.duration, events, span.panels, span.ends)


@cached_jit
def _at_mark(paths: Paths, times: Array, mark: Field, approach: Approach) -> Paths:
    """The last row saved at that time, which is a panel's edge."""
    pair, row = np.arange(len(times)), jnp.sum(times <= mark, axis=1) - 1
    ends = jax.tree.map(lambda leaf: leaf[pair, row][:, None], paths._replace(status=None))
    return ends._replace(status=first_failure(paths.status, approach.status))


def fly_panels(
    chiefs: Spacecraft,
    deputies: Spacecraft,
    forces: Forces,
    options: Options,
    control: Control | None,
    span: Span,
) -> tuple[Paths, Float[Array, "pairs times"]]:
    """Fly pairs, and save them at the times that `approach_of` needs, which are returned too."""
    times = _stops(span, forces.body.mu, (chiefs, deputies), control)
    paths = fly(chiefs, deputies, times, forces, options, control)
    return paths._replace(targets=None, records=None), times


def approach_and_mark(
    paths: Paths, times: Array, zone: KeepOut | None, span: Span, cone: Cone | None
) -> tuple[Approach, Paths]:
    """Each pair's closest approach, and its path at the span's mark alone."""
    approach = approach_of(paths._replace(delta_v=None), times, zone, cone)
    return approach, _at_mark(paths, times, span.mark, approach)


def propagate_with_approach(
    chiefs: Spacecraft,
    deputies: Spacecraft,
    forces: Forces,
    options: Options,
    control: Control | None,
    zone: KeepOut | None,
    span: Span,
    cone: Cone | None = None,
) -> tuple[Approach, Paths]:
    paths, times = fly_panels(chiefs, deputies, forces, options, control, span)
    return approach_and_mark(paths, times, zone, span, cone)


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
def _copies(states: Any, plans: Any, firing: Field) -> tuple[Spacecraft, Spacecraft]:
    (chiefs, deputies), (chief_plan, plan) = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (len(firing), *leaf.shape)), (states, plans)
    )
    return Spacecraft(chiefs, chief_plan), Spacecraft(deputies, plan.scale(firing))


class _Flight(NamedTuple):
    """The arguments that `closest_approach` and `free_drift` share."""

    chief_state: Numbers
    deputy_state: Numbers
    duration: Numbers
    forces: Forces
    plan: Plan
    chief_plan: Plan | None
    controller: AbstractController | None
    options: Options


def _approaches(
    flight: _Flight, firing: Any, zone: KeepOut | None, panels: int | None, cone: Cone | None = None
) -> Approach:
    """For each row of `firing`."""
    forces, plans, controller = flight.forces, (flight.chief_plan, flight.plan), flight.controller
    require_one_deputy(forces)
    require_plans(flight.plan, flight.chief_plan, forces)
    require_type(zone, "keep_out", KeepOut, type(None))
    if isinstance(flight.options.solver, Float32Differences):
        raise ValueError("A closest approach is flown in float64. Leave out `solver`.")
    chief = as_state(flight.chief_state, "chief_state", forces.body)
    deputy = as_state(flight.deputy_state, "deputy_state", forces.body)
    duration, count = as_shape(flight.duration, "duration", ()), len(firing)
    require(np.greater_equal, "`duration` must not be negative.", duration, 0.0)
    cone = cone_for_flight(cone, duration, duration)
    panels = panel_count(chief, forces.body.mu, duration, panels, controller is not None)
    is_cheap = controller is None and not gains_from_table(forces, flight.options)
    if is_cheap and is_concrete(chief, deputy, duration, forces, plans, firing, zone, cone):
        # A full batch takes milliseconds, and shares its compilation with a dispersion.
        spare = -count % pairs_per_batch(panels, flight.plan._event_times().size)
        firing = np.pad(np.asarray(firing), [(0, spare), (0, 0)])
    crafts, span = (
        _copies((chief, deputy), plans, firing),
        Span(chief, duration, panels, duration),
    )
    options, control = flight.options.for_controller(controller, duration), Control.of(controller)
    found, _ = propagate_with_approach(
        crafts[0], crafts[1], forces, options, control, zone, span, cone
    )
    return _first(found, count)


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
        control: A feedback law or controller, alone or with the plan.
        keep_out: A zone whose clearance is wanted too.
        panels: How many pieces the path is cut into, beside those that burns make. It sets a
            shape. By default two an orbit, and more for an eccentric chief or under feedback; or
            64 if the chief or the duration is traced. Too few give `Status.unresolved`.
        throw: Raise on failure. Otherwise the status says so and the numbers are NaN.
        chief_plan: `Impulses` or `Burns` for the chief, which always fire.
        solver: As for `truth.propagate`, but not `Float32Differences`.
        tolerance: Of the integration, as for `truth.propagate`, m.
        max_steps: The most steps that one spacecraft may take.
        cone: A corridor whose least margin is wanted too. With one, only first derivatives can
            be taken.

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
    flight = _Flight(
        chief_state, deputy_state, duration, forces, plan, chief_plan, controller, options
    )
    found = _approaches(flight, np.ones((1, plan.start_times.size)), keep_out, panels, cone)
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

    Returns:
        Two `Approach`es, whose arrays have a leading axis K.
    """
    require_one_plan(plan, "plan", Impulses, Burns, DragSwitches)
    if not plan.start_times.size:
        raise ValueError("`plan` has no burn that could fail. Use `closest_approach`.")
    options = as_options(solver, tolerance, max_steps)
    flight = _Flight(chief_state, deputy_state, duration, forces, plan, chief_plan, None, options)
    firing, rows = firing_in_failures_of(plan), slice(None)
    if has_pieces(plan) and is_concrete(firing):
        fired = np.asarray(firing) * plan._in_use()[None]
        firing, rows = np.unique(fired, axis=0, return_inverse=True)
    found = jax.tree.map(lambda leaf: leaf[rows], _approaches(flight, firing, keep_out, panels))
    return throw_if_failed(drift_of(found, 0), throw)
