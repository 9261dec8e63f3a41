"""Watch each sample for its closest approach, as planned and in each free drift."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._cache import cached_jit
from .._core import (
    Field,
    Numbers,
    as_shape,
    first_failure,
    is_concrete,
    require,
    require_choice,
    require_type,
    succeeded,
)
from ..guidance import Reconfiguration
from ..guidance._internal import NEAR_CIRCULAR, linearise
from ..maneuvers._internal import Plan
from ..safety import Approach, Cone, FreeDrift, KeepOut, radial_normal_separation
from ..safety._internal import (
    DEGREE,
    DRIFT,
    Span,
    approach_and_mark,
    approach_of,
    cone_for_flight,
    drift_of,
    drift_time,
    firing_in_failures_of,
    fly_panels,
    panel_count,
)
from ..truth import Float32Differences
from ..truth._internal import DEPUTY, ForceTable, Paths, Spacecraft, fly
from ._actual import Actual
from ._mission import Mission, measure_samples, require_not_too_long
from ._mistimed import from_start, last_cut_offs
from ._nominal import stack_by_failure, with_table

# The nodes of a panel at which the mean elements are looked at, an eighth of an orbit apart or so.
# They jump only at its edges, so its first node and its last before the next are among them.
_MEAN_NODES = 0, 4, 8, DEGREE - 1

Separation = Literal["coast", "passive"]


class Watch(NamedTuple):
    zone: KeepOut | None
    cone: Cone | None
    span: Span
    drift_span: Span | None  # if free drifts are flown
    separation: Separation | None
    failure_tables: Any = None


class _Failures(NamedTuple):
    """A row for each of `firing_in_failures`."""

    firing: Float[Array, "failures burns"]
    tables: ForceTable | None


def _span(mission: Mission, past_end: Numbers, name: str, panels: int | None = None) -> Span:
    problem, chief, past_end = mission.problem, mission.starts[0], as_shape(past_end, name, ())
    require(np.greater_equal, f"`{name}` must not be negative.", past_end, 0.0)
    require_not_too_long(problem, past_end, f"`{name}`")
    until = as_shape(problem.duration + past_end, name, ())
    panels = panel_count(chief, problem.body.mu, until, panels, mission.controller is not None)
    return Span(chief, until, panels, problem.duration)


def watch_of(
    mission: Mission,
    keep_out: KeepOut | None = None,
    cone: Cone | None = None,
    coast: Numbers = 0.0,
    panels: int | None = None,
    free_drift: bool = False,
    drift: Numbers = DRIFT,
    separation: Separation | None = None,
) -> Watch | None:
    require_type(keep_out, "keep_out", KeepOut, type(None))
    problem, coast = mission.problem, as_shape(coast, "coast", ())
    is_timed = panels is not None or (is_concrete(coast) and coast)
    if keep_out is None and (free_drift or separation or (is_timed and not cone)):
        raise ValueError(
            "`coast`, `panels`, `free_drift` and `separation` are for a zone. Pass `keep_out`."
        )
    if keep_out is None and cone is None:
        return None
    if free_drift and (mission.controller is not None or not mission.burns):
        raise ValueError(
            "`free_drift` needs a plan with burns that could fail, and no controller. Leave it out."
        )
    if isinstance(mission.options.solver, Float32Differences):
        raise ValueError("`keep_out` is flown in float64, as is `cone`. Leave out `solver`.")
    span, drift_span = _span(mission, coast, "coast", panels), None
    if free_drift:
        drift_span = _span(mission, drift_time(coast, drift), "drift")
        # Panels that were asked for are as dense in the drifts.
        count = drift_span.panels * span.panels // _span(mission, coast, "coast").panels
        drift_span = drift_span._replace(panels=count)
    if separation is not None:
        require_choice(separation, "separation", "coast", "passive")
        message = f"`separation` needs a chief with e below {NEAR_CIRCULAR}. Leave it out."
        require(np.less, message, problem.chief[1], NEAR_CIRCULAR)
    cone = cone_for_flight(cone, problem.duration, span.duration)
    return Watch(keep_out, cone, span, drift_span, separation)


def _fly_panels(
    mission: Mission, span: Span, actual: Actual, whole: Plan | None
) -> tuple[Paths, Array]:
    """At times that suit the `whole` plan, of which `actual` may lack some burns."""
    chiefs, deputies = mission.spacecraft(actual, True)
    span = span._replace(ends=whole and last_cut_offs(whole, span.duration))
    flight = mission.forces, mission.options, mission.control(actual)
    return fly_panels(chiefs, deputies, *flight, span)


@cached_jit
def separations(
    problem: Reconfiguration, coordinates: Float[Array, "rows 6"]
) -> Float[Array, " rows"]:
    """`radial_normal_separation` for the problem's coordinates, which may be equinoctial."""
    if problem.coordinates != "roe":
        coordinates = coordinates @ linearise(problem).from_coordinates.T
    return radial_normal_separation(coordinates)


@cached_jit
def _least_separation(
    problem: Reconfiguration, paths: Paths, times: Array, start: Field, chief: Array
) -> Array:
    nodes = np.flatnonzero(np.isin(np.arange(times.shape[1]) % DEGREE, _MEAN_NODES))
    rows = (each[:, nodes].reshape(-1, 6) for each in (paths.chiefs, paths.deputies))
    status = jax.tree.map(lambda codes: jnp.repeat(codes, len(nodes)), paths.status)
    found, status = measure_samples(problem, *rows, status, chief)
    found = jnp.where(succeeded(status), separations(problem, found), np.nan)
    return jnp.where(times[:, nodes] >= start, found.reshape(len(times), -1), np.inf).min(axis=1)


def _with_separation(
    approach: Approach, mission: Mission, start: Any, paths: Paths, times: Array
) -> Approach:
    """From the `start` on, if there is one."""
    if start is None:
        return approach
    paths = Paths(paths.chiefs, paths.deputies, approach.status)
    least = _least_separation(mission.problem, paths, times, start, mission.starts[0])
    return dataclasses.replace(approach, separation=least)


@cached_jit
def _in_failure(
    actual: Actual, failures: _Failures, rows: Int[Array, "1"] | Field
) -> tuple[Actual, ForceTable | None]:
    firing, table = jax.tree.map(lambda leaf: leaf[rows[0]], failures)
    return actual._replace(plan=actual.plan and actual.plan.scale(firing[None])), table


@cached_jit
def _in_two_failures(
    deputies: Spacecraft, times: Array, failures: _Failures, rows: Int[Array, "2"] | Field
) -> tuple[Spacecraft, Array, ForceTable | None]:
    """The deputies in one failure and then in the other, their times, and a table for both."""
    firing, tables = jax.tree.map(lambda leaf: leaf[rows], failures)
    path = np.repeat(np.arange(2, dtype=np.int32), len(times))
    deputies, times = jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf]), (deputies, times))
    assert deputies.plan is not None
    deputies = deputies._replace(plan=deputies.plan.scale(firing[path]), path=path)
    if tables is None:
        return deputies, times, None
    segments, reach = jax.tree.map(lambda leaf: leaf[:, DEPUTY], (tables.segments, tables.reach))
    table = jax.tree.map(lambda leaf: leaf[0], tables)._replace(segments=segments, reach=reach)
    return deputies, times, table


@cached_jit
def _in_halves(deputies: Array, status: Any, chief_status: Any) -> list[tuple[Array, Any]]:
    """A drift fails with the flight that its chief is taken from."""
    count = len(deputies) // 2
    halves = (
        jax.tree.map(lambda leaf, k=k: leaf[k * count : (k + 1) * count], (deputies, status))
        for k in range(2)
    )
    return [(half, first_failure(chief_status, own)) for half, own in halves]


@cached_jit
def _by_sample(failures: Approach) -> FreeDrift:
    return drift_of(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, 1), failures), 1)


def _free_drifts(mission: Mission, watch: Watch, span: Span, actual: Actual) -> FreeDrift:
    """Unless the plan moves the chief, a failure leaves the chief's path as it was.

    It is flown once. The deputies of two failures then fly together, which makes as many lanes, and
    so runs the same compiled program.
    """
    assert mission.plan is not None and actual.plan is not None
    failures = _Failures(firing_in_failures_of(mission.plan), watch.failure_tables)
    together, deputies = 1 if mission.plan._moves_chief else 2, mission.unfired(actual, True)[1]

    def with_chief(rows: Any) -> tuple[Paths, Array]:
        failed, table = _in_failure(actual, failures, rows)
        return _fly_panels(with_table(mission, table), span, failed, actual.plan)

    first = with_chief(np.zeros(1, int)) if together == 2 else None

    def paths_in(rows: Any) -> list[tuple[Paths, Array]]:
        if first is None:
            return [with_chief(rows)]
        both, saved, table = _in_two_failures(deputies, first[1], failures, rows)
        both = from_start(both, both.plan, mission.forces)
        flown = fly(None, both, saved, mission.forces, with_table(mission, table).options)
        halves = _in_halves(flown.deputies, flown.status, first[0].status)
        return [(Paths(first[0].chiefs, *half), first[1]) for half in halves]

    def approaches_in(rows: Any) -> Sequence[Approach]:
        start = np.zeros(()) if watch.separation == "passive" else None
        return [
            _with_separation(approach_of(*flown, watch.zone, None), mission, start, *flown)
            for flown in paths_in(rows)
        ]

    if is_concrete(mission, watch, actual, failures):
        return _by_sample(stack_by_failure(approaches_in, failures.firing, actual.plan, together))
    groups = np.arange(len(failures.firing)).reshape(together, -1).T
    found = jax.lax.map(approaches_in, groups)
    return _by_sample(jax.tree.map(lambda *parts: jnp.concatenate(parts), *found))


def fly_watched(
    mission: Mission, watch: Watch, actual: Actual
) -> tuple[Approach, Paths, FreeDrift | None]:
    """The paths are saved at the problem's end alone."""
    paths, times = _fly_panels(mission, watch.span, actual, actual.plan)
    approach, ends = approach_and_mark(paths, times, watch.zone, watch.span, watch.cone)
    drift = watch.drift_span and _free_drifts(mission, watch, watch.drift_span, actual)
    start = np.zeros(()) if watch.separation == "passive" else mission.problem.duration
    start = start if watch.separation else None
    return _with_separation(approach, mission, start, paths, times), ends, drift
