"""Fly a plan many times through the truth model, with random errors."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core import (
    Field,
    Numbers,
    Status,
    as_count,
    as_shape,
    fail,
    first_failure,
    is_concrete,
    nan_unless,
    require,
    require_type,
    succeeded,
)
from ..guidance import Reconfiguration
from ..maneuvers import Burns, DragSwitches, Impulses
from ..maneuvers._plans import Plan
from ..safety import Approach, FreeDrift, KeepOut
from ..safety._flights import drift_of, firing_in_failures, watched
from ..safety._panels import pairs_per_batch, panel_count
from ..truth import AbstractLaw, Feedback, Float32Differences, Forces, Trajectory, propagate
from ..truth._batching import chunk_size
from ..truth._feedback import as_feedback
from ..truth._forces import with_ballistics
from ..truth._pairs import Paths
from ..truth._steering import as_keyword, events_of
from ._actual import Actual, Tally, all_as_flown, crafts_of
from ._batches import as_indices, as_seed, in_batches
from ._draw import SOURCES, Sampler, draw_faults, only
from ._mission import Mission, measured, mission_of, require_not_too_long
from ._replanning import Guide, Replanning, commanded, guide_for
from ._samples import Samples

Flyable = Plan | Replanning | Feedback | AbstractLaw


class _Watch(NamedTuple):
    zone: KeepOut
    until: Field
    panels: int
    free_drift: bool


class _Study(NamedTuple):
    mission: Mission
    sampler: Sampler
    seed: Any
    guide: Guide | None
    watch: _Watch | None
    solver: Float32Differences | None = None


def _actual(study: _Study, first: Any, size: int) -> tuple[Actual, Tally]:
    mission = study.mission
    faults = draw_faults(study.sampler, study.seed, first, size, mission.burns)
    plan = mission.plan if study.guide is None else commanded(mission, study.guide, faults)
    return all_as_flown(plan, faults, mission.problem.duration)


def _watched(mission: Mission, watch: _Watch, actual: Actual) -> tuple[Approach, Paths, Array]:
    crafts = crafts_of(actual, mission.plan, mission.starts, mission.forces.drag, True)
    span = mission.starts[0], mission.problem.duration, watch.until, watch.panels
    return watched(*crafts, mission.forces, watch.zone, *span)


@jax.jit
def _only_firing(actual: Actual, firing: Array) -> Actual:
    assert isinstance(actual.plan, Plan)
    return actual._replace(plan=actual.plan.scale(firing[None]))


@jax.jit
def _by_sample(failures: Approach) -> FreeDrift:
    return drift_of(jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, 1), failures), 1)


def _free_drifts(mission: Mission, watch: _Watch, actual: Actual) -> FreeDrift:
    def fly(firing: Array) -> Approach:
        return _watched(mission, watch, _only_firing(actual, firing))[0]

    assert isinstance(mission.plan, Plan)
    failures = firing_in_failures(mission.plan.start_times)
    if not is_concrete(mission, watch, actual):
        return _by_sample(jax.lax.map(fly, failures))
    return _by_sample(jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(fly, failures)))


@jax.jit
def _at_end(paths: Paths, times: Array, duration: Field, approach: Approach) -> Paths:
    """The last row saved at that time, which is the problem's end and a panel's edge."""
    pair, row = np.arange(len(times)), jnp.sum(times <= duration, axis=1) - 1
    ends = jax.tree.map(lambda leaf: leaf[pair, row][:, None], paths._replace(status=None))
    return ends._replace(status=first_failure(paths.status, approach.status))


@jax.jit
def _landed(
    problem: Reconfiguration, ends: Paths, plan: Plan | None, tally: Tally, chief: Array
) -> Samples:
    final = ends.deputies[:, 0]
    status = fail(ends.status, tally.late, Status.late_burn)
    reached, status = measured(problem, ends.chiefs[:, 0], final, status, chief)
    spent = jnp.asarray(ends.delta_v)[:, 0] if plan is None else plan.total_delta_v
    numbers = nan_unless(succeeded(status), (reached - problem.target[None], final, spent))
    return Samples(*numbers, tally.clipped, status)


def flown_samples(
    mission: Mission,
    actual: Actual,
    tally: Tally,
    watch: _Watch | None = None,
    solver: Float32Differences | None = None,
) -> Samples:
    problem, approach, drift = mission.problem, None, None
    if watch is None:
        ends = mission.fly(actual, problem.duration[None], solver)
    else:
        approach, paths, times = _watched(mission, watch, actual)
        ends = _at_end(paths, times, problem.duration, approach)
        drift = _free_drifts(mission, watch, actual) if watch.free_drift else None
    plan = actual.plan if isinstance(actual.plan, Plan) else None
    samples = _landed(problem, ends, plan, tally, mission.starts[0])
    return dataclasses.replace(samples, approach=approach, free_drift=drift)


def _batch(study: _Study, first: Any, size: int) -> Samples:
    return flown_samples(study.mission, *_actual(study, first, size), study.watch, study.solver)


def _watch_of(
    mission: Mission, zone: KeepOut | None, coast: Numbers, panels: int | None, free_drift: bool
) -> _Watch | None:
    require_type(zone, "keep_out", KeepOut, type(None))
    problem, coast = mission.problem, as_shape(coast, "coast", ())
    closed = isinstance(mission.plan, Feedback)
    if zone is None:
        if free_drift or panels is not None or (is_concrete(coast) and coast):
            raise ValueError("`coast`, `panels` and `free_drift` are for a zone. Pass `keep_out`.")
        return None
    if free_drift and (closed or not mission.burns):
        raise ValueError("`free_drift` needs a plan with burns that could fail. Leave it out.")
    require(np.greater_equal, "`coast` must not be negative.", coast, 0.0)
    require_not_too_long(problem, coast, "`coast`")
    until = as_shape(problem.duration + coast, "coast", ())
    panels = panel_count(mission.starts[0], problem.body.mu, until, panels, closed)
    return _Watch(zone, until, panels, bool(free_drift))


def batch_size(mission: Mission, watch: _Watch | None = None) -> int:
    size = chunk_size() // 4 if isinstance(mission.plan, Feedback) else 4 * chunk_size()
    if watch is None:
        return size
    return min(size, pairs_per_batch(watch.panels, events_of(mission.plan).size))


def as_planned(plan: Flyable) -> Plan | Feedback:
    require_type(plan, "plan", Impulses, Burns, DragSwitches, Replanning, Feedback, AbstractLaw)
    if isinstance(plan, Replanning):
        return plan.plan
    return plan if isinstance(plan, Plan) else as_feedback(plan)


def _prepared(
    problem: Reconfiguration,
    plan: Flyable,
    errors: Sampler,
    seed: Any,
    forces: Forces | None,
    *watch: Any,
) -> tuple[_Study, int]:
    loop = plan if isinstance(plan, Replanning) else None
    mission = mission_of(problem, as_planned(plan), errors, forces, replanned=loop is not None)
    # In this form, any choice among the errors runs the same compiled kernels.
    study = _Study(mission, only(errors, *SOURCES), as_seed(seed), None, _watch_of(mission, *watch))
    size = batch_size(mission, study.watch)
    if loop is None:
        return study, size
    faultless = draw_faults(only(errors), study.seed, np.asarray(0), size, mission.burns)
    return study._replace(guide=guide_for(mission, faultless, loop.price)), size


def monte_carlo(
    problem: Reconfiguration,
    plan: Flyable,
    errors: Sampler,
    *,
    samples: int,
    seed: ArrayLike,
    forces: Forces | None = None,
    first: int = 0,
    keep_out: KeepOut | None = None,
    coast: Numbers = 0.0,
    free_drift: bool = False,
    panels: int | None = None,
    solver: Float32Differences | None = None,
) -> Samples:
    """Fly `plan` through the truth model, once for each draw of `errors`.

    Sample k depends only on `seed` and k, not on how many are asked for nor on the other samples.
    One that fails gets a status and is left out of the statistics. A burn that a timing error
    pushes outside the flight is flown at its start or end, and counted. Outside `jit`, the work is
    spread over all local devices, or over the CPU's cores.

    Args:
        problem: Gives the initial states, the duration and the target.
        plan: `Impulses`, `Burns` or `DragSwitches`, flown open loop; `Replanning`; or feedback.
        errors: `Errors`, or your own sampler: see `Draw`. The result is differentiable in it, and
            in the rest.
        samples: How many to fly.
        seed: A non-negative integer.
        forces: By default those of the problem's `body` and `drag`. Another body is an error.
        first: The index of the first sample, to continue a study or fly one sample again.
        keep_out: Also find each sample's closest approach, and its clearance of this zone.
        coast: Watch the zone for this many seconds past the problem's end. Feedback stays on.
        free_drift: Also fly each sample's `safety.free_drift`, which is two flights for each burn.
            The burns that fire are those that the sample flew, and are not planned again.
        panels: As for `safety.closest_approach`.
        solver: `truth.Float32Differences()`, on a GPU that is slow in float64. It flies plans, with
            no `keep_out`.

    Returns:
        A row for each sample, and their statistics.

    Examples:
        >>> chief = [6878e3, 0.001, 1.7, 0, 0, 0]
        >>> problem = guidance.Reconfiguration(
        ...     chief, [0, 0, 0, 300, 0, 400], [0, 0, 0, 200, 0, 250], duration=20_000
        ... )
        >>> plan = guidance.closed_form(problem).plan
        >>> errors = dispersion.Errors(magnitude_sigma=0.01)
        >>> flown = dispersion.monte_carlo(problem, plan, errors, samples=1000, seed=0)
        >>> int(flown.failed), round(float(flown.miss_std[5]), 1)
        (0, 1.5)
    """
    indices = as_indices(samples, first)
    study, size = _prepared(
        problem, plan, errors, seed, forces, keep_out, coast, panels, free_drift
    )
    require_type(solver, "solver", Float32Differences, type(None))
    if solver is not None and (keep_out is not None or isinstance(study.mission.plan, Feedback)):
        raise ValueError("Feedback and `keep_out` are flown in float64. Leave out `solver`.")
    return in_batches(_batch, study._replace(solver=solver), indices, size)


def replay(
    problem: Reconfiguration,
    plan: Flyable,
    errors: Sampler,
    times: Numbers,
    *,
    sample: int,
    seed: ArrayLike,
    forces: Forces | None = None,
    throw: bool = True,
) -> Trajectory:
    """Fly one sample of `monte_carlo` alone, and save it along the way.

    Args:
        problem: Gives the initial states, the duration and the target.
        plan: As for `monte_carlo`.
        errors: `Errors`, or your own sampler.
        times: (T,) seconds, in any order.
        sample: Its index.
        seed: That of the dispersion.
        forces: By default those of the problem's `body` and `drag`.
        throw: Raise if it fails. Otherwise the status says so.

    Returns:
        Its trajectory, in m and m/s.
    """
    index = as_indices(1, as_count(sample, "sample", 0)).start
    study, size = _prepared(problem, plan, errors, seed, forces, None, 0.0, None, False)
    mission, row = study.mission, index % size
    actual = _actual(study, np.asarray(index - row), size)[0]
    crafts = crafts_of(actual, mission.plan, mission.starts, mission.forces.drag, True)
    chief, deputy = jax.tree.map(lambda leaf: leaf[row] if eqx.is_array(leaf) else leaf, crafts)
    own = with_ballistics(mission.forces, chief.ballistic, deputy.ballistic)
    return propagate(
        chief.states, deputy.states, times, own, throw=throw, **as_keyword(deputy.plan)
    )
