"""Watch each sample for its closest approach, as planned and in each free drift."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._cache import cached_jit
from .._core import Field, Numbers, as_shape, first_failure, is_concrete, require, require_type
from ..safety import Approach, Cone, FreeDrift, KeepOut
from ..safety._internal import (
    Span,
    approach_and_mark,
    approach_of,
    cone_for_flight,
    drift_of,
    firing_in_failures_of,
    fly_panels,
    panel_count,
)
from ..truth import Float32Differences
from ..truth._internal import DEPUTY, ForceTable, Paths, Spacecraft, fly
from ._actual import Actual
from ._mission import Mission, require_not_too_long
from ._nominal import stack_by_failure, with_table


class Watch(NamedTuple):
    zone: KeepOut | None
    cone: Cone | None
    span: Span
    free_drift: bool
    failure_tables: Any = None


class _Failures(NamedTuple):
    """A row for each of `firing_in_failures`."""

    firing: Float[Array, "failures burns"]
    tables: ForceTable | None


def watch_of(
    mission: Mission,
    zone: KeepOut | None,
    cone: Cone | None,
    coast: Numbers,
    panels: int | None,
    free_drift: bool,
) -> Watch | None:
    require_type(zone, "keep_out", KeepOut, type(None))
    problem, coast = mission.problem, as_shape(coast, "coast", ())
    closed = mission.controller is not None
    is_timed = panels is not None or (is_concrete(coast) and coast)
    if zone is None and (free_drift or (is_timed and cone is None)):
        raise ValueError("`coast`, `panels` and `free_drift` are for a zone. Pass `keep_out`.")
    if zone is None and cone is None:
        return None
    if free_drift and (closed or not mission.burns):
        raise ValueError(
            "`free_drift` needs a plan with burns that could fail, and no controller. Leave it out."
        )
    if isinstance(mission.options.solver, Float32Differences):
        raise ValueError("`keep_out` is flown in float64, as is `cone`. Leave out `solver`.")
    require(np.greater_equal, "`coast` must not be negative.", coast, 0.0)
    require_not_too_long(problem, coast, "`coast`")
    until = as_shape(problem.duration + coast, "coast", ())
    panels = panel_count(mission.starts[0], problem.body.mu, until, panels, closed)
    span = Span(mission.starts[0], until, panels, problem.duration)
    return Watch(zone, cone_for_flight(cone, problem.duration, until), span, bool(free_drift))


def _fly_panels(mission: Mission, watch: Watch, actual: Actual) -> tuple[Paths, Array]:
    flight = mission.forces, mission.options, mission.control(actual)
    return fly_panels(*mission.spacecraft(actual, True), *flight, watch.span)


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
def _in_halves(deputies: Array, status: Any, planned_status: Any) -> list[tuple[Array, Any]]:
    """A drift fails with the planned flight, since its chief is taken from there."""
    count = len(deputies) // 2
    halves = (
        jax.tree.map(lambda leaf, k=k: leaf[k * count : (k + 1) * count], (deputies, status))
        for k in range(2)
    )
    return [(half, first_failure(planned_status, own)) for half, own in halves]


@cached_jit
def _by_sample(failures: Approach) -> FreeDrift:
    return drift_of(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, 1), failures), 1)


def _free_drifts(
    mission: Mission, watch: Watch, actual: Actual, planned: Paths, times: Array
) -> FreeDrift:
    """Unless the plan moves the chief, a failure leaves the chief's path as it was.

    The deputies of two failures then fly together, which makes as many lanes as the planned flight
    has, and so runs its compiled program.
    """
    assert mission.plan is not None and actual.plan is not None
    failures = _Failures(firing_in_failures_of(mission.plan), watch.failure_tables)
    together, deputies = 1 if mission.plan._moves_chief else 2, mission.spacecraft(actual, True)[1]

    def paths_in(rows: Any) -> list[Paths]:
        if together == 1:
            failed, table = _in_failure(actual, failures, rows)
            return [_fly_panels(with_table(mission, table), watch, failed)[0]]
        both, saved, table = _in_two_failures(deputies, times, failures, rows)
        flown = fly(None, both, saved, mission.forces, with_table(mission, table).options)
        halves = _in_halves(flown.deputies, flown.status, planned.status)
        return [Paths(planned.chiefs, *half) for half in halves]

    def approaches_in(rows: Any) -> Sequence[Approach]:
        return [approach_of(paths, times, watch.zone, None) for paths in paths_in(rows)]

    if is_concrete(mission, watch, actual, failures):
        return _by_sample(stack_by_failure(approaches_in, failures.firing, actual.plan, together))
    groups = np.arange(len(failures.firing)).reshape(together, -1).T
    found = jax.lax.map(approaches_in, groups)
    return _by_sample(jax.tree.map(lambda *parts: jnp.concatenate(parts), *found))


def fly_watched(
    mission: Mission, watch: Watch, actual: Actual
) -> tuple[Approach, Paths, FreeDrift | None]:
    """The paths are saved at the problem's end alone."""
    paths, times = _fly_panels(mission, watch, actual)
    drift = _free_drifts(mission, watch, actual, paths, times) if watch.free_drift else None
    return *approach_and_mark(paths, times, watch.zone, watch.span, watch.cone), drift
