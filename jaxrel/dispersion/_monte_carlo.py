"""Fly a plan many times through the truth model, with random errors."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._cache import cached_jit
from .._core import (
    Boxed,
    Field,
    Numbers,
    as_count,
    as_vectors,
    first_failure,
    is_concrete,
    nan_unless,
    require_type,
    succeeded,
    throw_if_failed,
)
from ..guidance import Reconfiguration
from ..guidance._internal import KeepingRule
from ..maneuvers import Burns, DragSwitches, Impulses
from ..maneuvers._internal import Plan
from ..navigation import Filter
from ..navigation._internal import FilterWarning, navigator_for
from ..safety import Cone, KeepOut
from ..safety._internal import DRIFT, pairs_per_batch
from ..truth import (
    AbstractController,
    AbstractLaw,
    Float32Differences,
    Forces,
    Trajectory,
    propagate,
)
from ..truth._internal import (
    MAX_STEPS,
    TOLERANCE,
    Options,
    Paths,
    Solver,
    as_controller,
    as_options,
    chunk_size,
    fly,
    with_ballistics,
)
from ._actual import Actual, Tally, all_as_flown, count_forbidden
from ._batches import CHUNKS_IN_BATCH, as_indices, as_seed, in_batches
from ._draw import SOURCES, Faults, Sampler, draw_faults, only
from ._mission import Mission, mission_of
from ._mistimed import without_late_impulses
from ._navigation import Navigation, assumptions_for, navigation_of, with_sensor_noise
from ._nominal import failure_tables, nominal_table, with_table
from ._replanning import Guide, Replanning, fly_replanning, guide_for
from ._samples import Samples
from ._station_keeping import (
    StationKeeping,
    fly_keeping,
    keeping_batch_size,
    rule_for,
    unused_slots,
    with_box,
)
from ._watch import Separation, Watch, fly_watched, watch_of

Controller = AbstractController | AbstractLaw
Flyable = Plan | Replanning | StationKeeping | Controller


class _Study(NamedTuple):
    mission: Mission
    sampler: Sampler
    seed: Any
    guide: Guide | None
    watch: Watch | None
    rule: KeepingRule | None = None
    forbidden: Field | None = None  # the windows in which burns are counted


class _Drawn(NamedTuple):
    """Replanning and station keeping find their burns only by flying, so they have more to give."""

    actual: Actual
    tally: Tally
    ends: Paths | None = None
    box_margin: Array | None = None
    navigation: Navigation | None = None


@cached_jit
def _at_the_end(paths: Paths) -> Paths:
    assert paths.delta_v is not None
    ends = paths.chiefs[:, -1:], paths.deputies[:, -1:]
    return Paths(*ends, paths.status, None, paths.delta_v[:, -1:])


@cached_jit
def _before_late_impulses(paths: Paths, plan: Any, problem: Reconfiguration) -> Paths:
    states = without_late_impulses(paths.deputies[:, -1], plan, problem.duration, problem.body)
    return paths._replace(deputies=paths.deputies.at[:, -1].set(states))


def _faults_of(study: _Study, first: Any, size: int) -> Faults:
    return draw_faults(study.sampler, study.seed, first, size, study.mission.burns)


def _draw_actual(study: _Study, faults: Faults, with_history: bool = True) -> _Drawn:
    mission = study.mission
    if study.rule is not None:
        return _Drawn(*fly_keeping(mission, study.rule, faults))
    if study.guide is not None:
        paths, commanded = fly_replanning(mission, study.guide, faults)
        actual, tally = all_as_flown(commanded, faults, mission.problem.duration)
        paths = _before_late_impulses(paths, actual.plan, mission.problem)
    elif mission.navigator is None or not with_history:
        return _Drawn(*mission.as_flown(faults))
    else:
        actual, tally = mission.as_flown(faults)
        paths = mission.fly_with_filter(actual)
    return _Drawn(
        actual, tally, _at_the_end(paths), None, mission.navigator and navigation_of(paths)
    )


@cached_jit
def _samples_of(
    target: Field, reached: Array, ends: Paths, plan: Plan | None, clipped: Array, windows: Field
) -> Samples:
    final = ends.deputies[:, 0]
    spent = jnp.zeros(len(final)) if plan is None else plan.total_delta_v
    spent += 0.0 if ends.delta_v is None else ends.delta_v[:, 0]
    numbers = nan_unless(succeeded(ends.status), (reached - target[None], final, spent))
    forbidden = None if plan is None else count_forbidden(plan, windows)
    return Samples(*numbers, clipped, ends.status, forbidden=forbidden)


@cached_jit
def _final_states(ends: Paths, tally: Tally) -> tuple[Array, Array, Any]:
    return ends.chiefs[:, 0], ends.deputies[:, 0], first_failure(tally.status, ends.status)


def flown_samples(
    mission: Mission,
    actual: Actual,
    tally: Tally,
    replanned: Paths | None = None,
    watch: Watch | None = None,
    forbidden: Field | None = None,
) -> Samples:
    problem, approach, drift = mission.problem, None, None
    if watch is not None:
        approach, ends, drift = fly_watched(mission, watch, actual)
    elif replanned is None or isinstance(mission.options.solver, Float32Differences):
        ends = mission.fly(actual, problem.duration[None])
    else:
        # Without a controller, all that was spent is in the plan.
        ends = replanned._replace(delta_v=replanned.delta_v if mission.controller else None)
    if replanned is not None:
        # What a sample commanded before it failed is lost, so a flight of that says nothing.
        ends = ends._replace(status=first_failure(replanned.status, ends.status))
        approach, drift = _blank_unless_flown(replanned.status, (approach, drift))
    ends = ends._replace(records=None)
    reached, status = mission.reached(actual, *_final_states(ends, tally))
    windows = problem.forbidden if forbidden is None else forbidden
    samples = _samples_of(
        problem.target, reached, ends._replace(status=status), actual.plan, tally.clipped, windows
    )
    return dataclasses.replace(samples, approach=approach, free_drift=drift)


@cached_jit
def _blank_unless_flown(status: Any, outcomes: Any) -> Any:
    def blank(leaf: Array) -> Array:
        if eqx.is_inexact_array(leaf):
            return nan_unless(succeeded(status), leaf)
        codes = jax.tree.leaves(status)[0].reshape(-1, *(1,) * (leaf.ndim - 1))
        return jnp.where(codes != 0, codes, leaf)

    return jax.tree.map(blank, outcomes)


def _batch(study: _Study, first: Any, size: int) -> Samples:
    return samples_with(study, _faults_of(study, first, size))


def samples_with(study: _Study, faults: Faults) -> Samples:
    actual, tally, ends, box_margin, navigation = _draw_actual(study, faults)
    samples = flown_samples(study.mission, actual, tally, ends, study.watch, study.forbidden)
    samples = dataclasses.replace(samples, navigation=navigation)
    if box_margin is None:
        return samples
    return with_box(samples, box_margin, study.mission.problem.duration)


def paths_with(study: _Study, faults: Faults, times: Any) -> Paths:
    actual = _draw_actual(study, faults, False).actual
    mission = study.mission
    crafts, control = mission.spacecraft(actual, True), mission.control(actual)
    return fly(crafts[0], crafts[1], times, mission.forces, mission.options, control)


def batch_size(mission: Mission, watch: Watch | None = None, replanned: bool = False) -> int:
    size = (
        chunk_size(False)
        if mission.controller or mission.navigator
        else chunk_size() * (1 if replanned else CHUNKS_IN_BATCH)
    )
    if watch is None:
        return size
    events = 1 if mission.plan is None else mission.plan._event_times().size
    return min(size, pairs_per_batch((watch.drift_span or watch.span).panels, events))


def plan_and_controller(
    problem: Reconfiguration, plan: Flyable, control: Controller | None = None
) -> tuple[Plan | None, AbstractController | None]:
    kinds = (
        Impulses,
        Burns,
        DragSwitches,
        Replanning,
        StationKeeping,
        AbstractController,
        AbstractLaw,
    )
    require_type(plan, "plan", *kinds)
    if isinstance(plan, Plan):
        return plan, None if control is None else as_controller(control)
    if control is not None:
        raise ValueError(
            "A flight has one closed loop. With `control`, give `Impulses`, `Burns` or "
            "`DragSwitches` as the `plan`."
        )
    if isinstance(plan, StationKeeping):
        return unused_slots(problem, plan), None
    return (plan.plan, None) if isinstance(plan, Replanning) else (None, as_controller(plan))


def study_of(
    problem: Reconfiguration,
    flyable: Flyable,
    control: Controller | None,
    errors: Sampler,
    seed: Any,
    forces: Forces | None,
    options: Options,
    *,
    is_one_flight: bool = False,
    navigation: Filter | None = None,
    forbidden: Field | None = None,
    **watched: Any,
) -> tuple[_Study, int]:
    """`watched` has the arguments of `watch_of`."""
    loop = flyable if isinstance(flyable, Replanning) else None
    is_kept = isinstance(flyable, StationKeeping)
    plan, controller = plan_and_controller(problem, flyable, control)
    loops = {"replanned": loop is not None or is_kept, "is_kept": is_kept}
    mission = mission_of(problem, plan, errors, forces, options, controller=controller, **loops)
    if is_kept and watched.get("free_drift"):
        raise ValueError("`free_drift` needs a plan, which `StationKeeping` lacks. Leave it out.")
    watch = watch_of(mission, **watched)
    until = problem.duration if watch is None else watch.span.duration
    mission = mission._replace(options=options.for_controller(controller, until))
    navigator = None
    if navigation is not None:
        if isinstance(options.solver, Float32Differences):
            raise ValueError("A filter is flown in float64. Leave out `solver`.")
        model, errors = (
            assumptions_for(navigation, errors, mission.forces),
            with_sensor_noise(errors),
        )
        known = None if loop is not None or is_kept else mission.plan
        navigator = navigator_for(model, mission.starts, problem.duration, known)
    if watch is not None and watch.drift_span is not None:
        watch = watch._replace(failure_tables=failure_tables(mission, watch.drift_span.duration))
    rule = rule_for(mission, flyable, until) if is_kept else None
    if rule is not None:
        mission = with_table(mission, rule.options.table)
    elif loop is not None or not is_one_flight:
        mission = with_table(mission, nominal_table(mission, until))
    if navigator is not None:
        inner = mission.options if controller else mission.options.with_max_events(0)
        mission = mission._replace(
            navigator=Boxed(navigator), options=navigator.options_for(inner, until)
        )
    # In this form, any choice among the errors runs the same compiled kernels.
    study = _Study(mission, only(errors, *SOURCES), as_seed(seed), None, watch, rule, forbidden)
    size = batch_size(mission, watch, loop is not None)
    if is_kept:
        return study, min(size, keeping_batch_size(flyable))
    if loop is None:
        return study, size
    faultless = draw_faults(only(errors), study.seed, np.asarray(0), size, mission.burns)
    return study._replace(guide=guide_for(mission, faultless, loop)), size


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
    solver: Solver | None = None,
    control: Controller | None = None,
    tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
    cone: Cone | None = None,
    navigation: Filter | None = None,
    drift: Numbers = DRIFT,
    separation: Separation | None = None,
    forbidden: Numbers | None = None,
) -> Samples:
    """Fly `plan` through the truth model, once for each draw of `errors`.

    Sample k depends only on `seed` and k, not on how many are asked for nor on the other samples.
    One that fails gets a status and is left out of the statistics. A burn is flown when its
    timing error puts it, before t = 0 or after the end too. Outside `jit`, the work is spread over
    all local devices, or over the CPU's cores.

    Args:
        problem: Gives the initial states, the duration and the target.
        plan: `Impulses`, `Burns` or `DragSwitches`, flown open loop; `Replanning`;
            `StationKeeping`; or a feedback law or controller.
        errors: `Errors`, or your own sampler: see `Draw`. The result is differentiable in it, and
            in the rest.
        samples: How many to fly.
        seed: A non-negative integer.
        forces: By default those of the problem's `body` and `drag`. Another body is an error.
        first: The index of the first sample, to continue a study or fly one sample again.
        keep_out: Also find each sample's closest approach, and its clearance of this zone.
        coast: Watch the zone for this many seconds past the problem's end, and in any case until
            the sample's last burn. Feedback stays on.
        free_drift: Also fly each sample's `safety.free_drift`, two more flights for each burn.
            The burns that fire are those that the sample flew, and are not planned again.
        panels: As for `safety.closest_approach`.
        solver: As for `truth.propagate`. `truth.Float32Differences()` takes no `keep_out`.
        control: A law or controller to fly together with a plan. Its errors are those of one more
            slot, after the plan's, and its delta-v adds to the plan's.
        tolerance: Of the integration, as for `truth.propagate`, m.
        max_steps: The most steps that one spacecraft may take.
        cone: Also find each sample's closest approach, and its least margin in this corridor. With
            no `end`, it applies to the problem's end and not through the `coast`.
        navigation: A `navigation.Filter` to fly in each sample. Any closed loop then acts on its
            estimate. Outside `jit` there is a warning if it is overconfident or diverges.
        drift: Watch each free drift for this many seconds past the problem's end, or through the
            `coast` if that is longer. By default a day.
        separation: With a `keep_out`, also find each flight's least radial-normal `.separation`:
            from the problem's end through the "coast", or if "passive" from the start and in the
            free drifts too. The chief must be near-circular.
        forbidden: (W, 2) the windows in which `.forbidden` counts burns, s. By default the
            problem's. Give the true ones if you planned around wider ones.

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
    options = as_options(solver, tolerance, max_steps)
    study, size = study_of(
        *(problem, plan, control, errors, seed, forces, options),
        navigation=navigation,
        forbidden=None
        if forbidden is None
        else as_vectors(forbidden, "forbidden", 2).reshape(-1, 2),
        keep_out=keep_out,
        cone=cone,
        coast=coast,
        panels=panels,
        free_drift=free_drift,
        drift=drift,
        separation=separation,
    )
    flown = in_batches(_batch, study, indices, size)
    if flown.navigation is not None and is_concrete(flown):
        for text in flown.navigation.warnings:
            warnings.warn(text, FilterWarning, stacklevel=2)
    return flown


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
    solver: Solver | None = None,
    control: Controller | None = None,
    tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
    navigation: Filter | None = None,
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
        solver: As for `monte_carlo`.
        control: The same.
        tolerance: The same.
        max_steps: The same.
        navigation: The same.

    Returns:
        Its trajectory, in m and m/s.
    """
    index = as_indices(1, as_count(sample, "sample", 0)).start
    options = as_options(solver, tolerance, max_steps)
    study, size = study_of(
        problem,
        plan,
        control,
        errors,
        seed,
        forces,
        options,
        is_one_flight=True,
        navigation=navigation,
    )
    mission, row = study.mission, index % size
    actual, _, replanned, *_ = _draw_actual(
        study, _faults_of(study, np.asarray(index - row), size), False
    )
    loop = mission.control(actual)
    chief, deputy, own, status = jax.tree.map(
        lambda leaf: leaf[row],
        (*mission.spacecraft(actual, True), loop and loop.own, replanned and replanned.status),
    )
    flight = propagate(
        chief.states,
        deputy.states,
        times,
        with_ballistics(mission.forces, chief.ballistic, deputy.ballistic),
        plan=deputy.plan,
        control=loop and eqx.combine(own, loop.controller.unbox()),
        solver=solver,
        tolerance=tolerance,
        max_steps=max_steps,
        throw=throw and replanned is None,
    )
    if replanned is None:
        return flight
    deputies, rtn = nan_unless(succeeded(status), (flight.deputies, flight.rtn))
    status = first_failure(status, flight.status)
    return throw_if_failed(
        dataclasses.replace(flight, deputies=deputies, rtn=rtn, status=status), throw
    )
