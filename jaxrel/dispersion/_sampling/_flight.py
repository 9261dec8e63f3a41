"""A sample's way: one draw of errors, one flight, and the few numbers that are kept of it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._cache import cached_jit
from ..._core import (
    Boxed,
    Field,
    Status,
    first_failure,
    is_concrete,
    nan_unless,
    require_type,
    succeeded,
)
from ...guidance import Reconfiguration
from ...guidance._internal import YEAR, require_problem
from ...maneuvers import Burns, DragSwitches, Impulses
from ...maneuvers._internal import Plan
from ...navigation import Filter
from ...navigation._internal import navigator_for
from ...relative._internal import rtn_from_offset
from ...safety import KeepOut
from ...safety._internal import approach_of
from ...truth import AbstractController, AbstractLaw, Float32Differences, Forces
from ...truth._internal import (
    NEVER,
    STAND_IN,
    Monitors,
    Options,
    Paths,
    as_controller,
    batch_size,
    chunk_size,
    fly,
)
from .._loops._replanning import Replanning, replanner_of
from .._loops._station_keeping import StationKeeping, keeper_of
from ._as_flown import AsFlown, Tally, count_forbidden
from ._batches import as_seed
from ._draw import SOURCES, DrawnErrors, Sampler, draw_errors, only, only_for
from ._drifts import Drifts
from ._mission import Mission, mission_of
from ._mistimed import last_cut_offs
from ._navigation import HISTORY, assumptions_for, inner_paths, navigation_of, with_sensor_noise
from ._nominal import nominal_table, with_table
from ._samples import Samples
from ._watch import Watch

Controller = AbstractController | AbstractLaw
Loop = Replanning | StationKeeping
Flyable = Plan | Loop | Controller


class _Saves(NamedTuple):
    """The times at which flights are saved, in order, and the rows that each use has among them."""

    times: Any
    end: Any
    outputs: Any
    history: Any  # of a filter
    decisions: Any  # of a loop

    @classmethod
    def of(cls, mission: Mission, outputs: Field | np.ndarray) -> "_Saves":
        duration, count = mission.problem.duration, 0 if mission.navigator is None else HISTORY + 1
        decisions = mission.loop.unbox().saved_times if mission.loop else np.zeros(0)
        parts = duration[None], outputs, duration * np.linspace(0, 1, count), decisions
        xp = np if is_concrete(parts) else jnp
        times = xp.concatenate(parts)
        rows = xp.split(xp.argsort(xp.argsort(times)), np.cumsum([len(x) for x in parts[:-1]]))
        return cls(xp.sort(times), *rows)


def _rows(paths: Paths, rows: Any) -> Paths:
    timed = paths._replace(status=None, extremes=None, stop=None)
    return jax.tree.map(lambda leaf: leaf[:, rows], timed)._replace(status=paths.status)


class Dispersion(NamedTuple):
    """All that the samples share."""

    mission: Mission
    sampler: Any
    seed: Any
    saves: _Saves
    windows: Field  # in which burns are counted
    horizon: Field
    monitors: Monitors | None = None
    zone: KeepOut | None = None
    drifts: Drifts | None = None
    wanted: Any = None  # the first index, and the one after the last

    @classmethod
    def plain(cls, mission: Mission) -> "Dispersion":
        problem = mission.problem
        return cls(
            mission,
            None,
            None,
            _Saves.of(mission, np.zeros(0)),
            problem.forbidden,
            problem.duration,
        )

    @property
    def batch_size(self) -> int:
        mission = self.mission
        if mission.controller or mission.navigator:
            return chunk_size(False)
        return mission.loop.unbox().batch_size if mission.loop else batch_size()

    def drawn(self, first: Any, size: int) -> DrawnErrors:
        drawn = draw_errors(self.sampler, self.seed, first, size, self.mission.burns)
        if self.wanted is None or not is_concrete(self, drawn):
            return drawn
        indices = first + np.arange(size)
        return only_for((self.wanted[0] <= indices) & (indices < self.wanted[1]), drawn)

    def fly(self, actual: AsFlown) -> Paths:
        """Those that are watched, or that decide their own burns, fly on to their last burn."""
        mission, times, start = self.mission, self.saves.times, None
        control = mission.control(actual)
        chiefs, deputies = mission.spacecraft(actual, self.monitors is not None)
        if self.monitors or mission.loop:
            times, start = _times_of_each(times, self.horizon, mission.loop, actual)
        if mission.loop:
            deputies = deputies._replace(plan=None)
        how = mission.forces, mission.options, control, self.monitors
        return fly(chiefs, deputies, times, *how, None if control else start)

    def burns(self, drawn: DrawnErrors) -> tuple[AsFlown, Tally, Paths | None]:
        """The samples as they fire. A loop finds its burns only by flying, so it has paths."""
        mission = self.mission
        actual, tally = mission.as_flown(drawn)
        if mission.loop is None:
            return actual, tally, None
        paths = self.fly(actual)
        plan, tally = _burns_of(mission.loop, paths, self.saves, mission.without_sensors(drawn))
        return actual._replace(plan=plan, controller=None), tally, paths

    def samples(self, actual: AsFlown, tally: Tally, paths: Paths | None = None) -> Samples:
        mission, paths = self.mission, paths or self.fly(actual)
        plan, *ends = _ends(paths, self.saves, actual.plan, tally)
        reached, status = mission.reached(actual._replace(plan=plan), *ends)
        paths = paths._replace(status=status)
        samples = _samples_of(
            self._replace(sampler=None, drifts=None, wanted=None), paths, reached, plan, tally
        )
        if self.drifts is None:
            return samples
        drift = self.drifts.fly(mission, actual)
        # What a loop commanded before it failed is lost, so a drift of that says nothing.
        drift = _failed_with(paths.status, drift) if mission.loop else drift
        return dataclasses.replace(samples, free_drift=drift)

    def batch(self, first: Any, size: int) -> Samples:
        return self.samples(*self.burns(self.drawn(first, size)))


@cached_jit
def _times_of_each(times: Field, horizon: Field, loop: Boxed | None, actual: AsFlown) -> tuple:
    """A row for each sample, which ends at its own horizon. And when each starts."""
    zero = jnp.zeros(len(actual.initial_state))
    ends = zero + horizon if actual.plan is None else last_cut_offs(actual.plan, horizon)
    if loop is not None:
        latest = loop.unbox().latest_cut_offs(actual.controller)
        ends = jnp.where(latest > ends, latest, ends)
    return jnp.column_stack([zero[:, None] + times[None], ends]), zero


@cached_jit
def _burns_of(loop: Boxed, paths: Paths, saves: _Saves, drawn: DrawnErrors) -> tuple[Plan, Tally]:
    return loop.unbox().burns(inner_paths(_rows(paths, jnp.append(saves.decisions, -1))), drawn)


@cached_jit
def _ends(paths: Paths, saves: _Saves, plan: Plan | None, tally: Tally) -> tuple:
    """What fired before any stop, the states at the problem's end or that stop, and the status."""
    if plan is not None and paths.stop is not None:
        stop = paths.stop[:, None]
        if not isinstance(plan, Impulses):
            durations = jnp.where(plan.end_times > stop, stop - plan.starts, plan.durations)
            plan = plan._with_times(plan.starts, jnp.where(durations > 0, durations, 0.0))
        plan = plan.scale(1.0 * (plan.start_times <= stop))
    states = (each[:, saves.end[0]] for each in (paths.chiefs, paths.deputies))
    return plan, *states, first_failure(paths.status, tally.status)


def _relative(paths: Paths) -> Array:
    chiefs = jnp.where(succeeded(paths.status)[:, None, None], paths.chiefs, STAND_IN[None, None])
    return jax.vmap(jax.vmap(rtn_from_offset))(chiefs, paths.deputies - chiefs)


@cached_jit
def _samples_of(
    dispersion: Dispersion, paths: Paths, reached: Array, plan: Plan | None, tally: Tally
) -> Samples:
    mission, saves, ok = dispersion.mission, dispersion.saves, succeeded(paths.status)
    problem, extremes = mission.problem, dict(paths.extremes or {})
    final, final_time = _rows(paths, saves.end), problem.duration + jnp.zeros(len(ok))
    stop = NEVER + 0 * final_time if paths.stop is None else paths.stop
    if paths.stop is not None:
        final, final_time = jax.tree.map(
            lambda x, y: jnp.where(jnp.expand_dims(stop < NEVER, range(1, x.ndim)), x, y),
            *((_rows(paths, np.array([-1])), stop), (final, final_time)),
        )
    spent = 0 * final_time if plan is None else plan.total_delta_v
    # What a loop has spent is in its plan.
    spent += final.delta_v[:, 0] if mission.controller and final.delta_v is not None else 0.0
    numbers = {
        "miss": reached - problem.target[None],
        "final_states": final.deputies[:, 0],
        "total_delta_v": spent,
        "final_rtn": _relative(final)[:, 0],
        "final_time": final_time,
    }
    shown = final
    if len(saves.outputs):
        shown = _rows(paths, saves.outputs)
        is_flown = saves.times[saves.outputs][None] <= stop[:, None]
        numbers["rtn"] = jnp.where(is_flown[..., None], _relative(shown), np.nan)
    if mission.controller and (records := inner_paths(shown).records) is not None:
        memory = mission.controller.unbox().controller._memory_to_report(
            records.memory.inner if mission.navigator else records.memory
        )
        numbers["memory"] = (
            memory if len(saves.outputs) else jax.tree.map(lambda x: x[:, 0], memory)
        )
    if "box" in extremes:
        numbers["box_margin"] = extremes.pop("box").margin
        numbers["delta_v_per_year"] = spent * (YEAR / problem.duration)
    approach = None
    if "distance" in extremes:
        approach = approach_of(extremes, paths.status, dispersion.monitors, dispersion.zone)
    status = paths.status if approach is None else approach.status
    return Samples(
        **nan_unless(succeeded(status), numbers),
        clipped=tally.clipped,
        status=status,
        approach=approach,
        navigation=mission.navigator and navigation_of(_rows(paths, saves.history)),
        forbidden=None if plan is None else count_forbidden(plan, dispersion.windows),
    )


@cached_jit
def _failed_with(status: Any, outcomes: Any) -> Any:
    def blank(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return nan_unless(succeeded(status), leaf)
        codes = jnp.expand_dims(jax.tree.leaves(status)[0], range(1, leaf.ndim))
        return jnp.where(codes != jax.tree.leaves(Status.successful)[0], codes, leaf)

    return jax.tree.map(blank, outcomes)


def parts_of(
    problem: Reconfiguration, flyable: Flyable, control: Controller | None = None
) -> dict[str, Any]:
    """The plan, the controller and the number of a loop's slots, as `mission_of` takes them."""
    kinds = Impulses, Burns, DragSwitches, *Loop.__args__, *Controller.__args__
    require_type(flyable, "plan", *kinds)
    if isinstance(flyable, Plan):
        return {"plan": flyable, "controller": None if control is None else as_controller(control)}
    if control is not None:
        raise ValueError(
            "A flight has one closed loop, since two would each undo the other's thrust. With "
            "`control`, give `Impulses`, `Burns` or `DragSwitches` as the `plan`."
        )
    if isinstance(flyable, Replanning):
        return {"plan": flyable.plan, "loop_slots": 0}
    if isinstance(flyable, StationKeeping):
        require_problem(problem)
        return {"plan": None, "loop_slots": flyable._slots(problem)}
    return {"plan": None, "controller": as_controller(flyable)}


def dispersion_of(
    problem: Reconfiguration,
    flyable: Flyable,
    errors: Sampler,
    seed: Any,
    forces: Forces | None,
    options: Options,
    watch: Watch,
    control: Controller | None = None,
    navigation: Filter | None = None,
    *,
    is_one_flight: bool = False,
) -> Dispersion:
    parts = parts_of(problem, flyable, control)
    if isinstance(flyable, Replanning) and isinstance(options.solver, Float32Differences):
        options = options.with_solver(None)
    mission = mission_of(problem, errors=errors, forces=forces, options=options, **parts)
    problem, controller = mission.problem, parts.get("controller")
    monitors, horizon = watch.monitors(problem), watch.horizon(problem)
    mission = mission._replace(options=options.for_controller(controller, horizon))
    drifts = Drifts.of(mission, watch) if watch.free_drift else None
    if isinstance(flyable, StationKeeping):
        mission, monitors = keeper_of(mission, flyable, monitors, horizon)
    elif isinstance(flyable, Replanning) or not is_one_flight:
        mission = with_table(mission, nominal_table(mission, horizon))
    if isinstance(flyable, Replanning):
        mission = mission.under_loop(replanner_of(mission, flyable))

    # In this form, any choice among the errors runs the same compiled kernels.
    sampler, outputs = only(errors, *SOURCES), watch.output_times(problem)
    shared = watch.windows(problem), horizon, monitors, watch.keep_out, drifts
    dispersion = Dispersion(mission, sampler, as_seed(seed), _Saves.of(mission, outputs), *shared)
    if isinstance(flyable, Replanning):
        # The nominal flight is flown as a batch of samples is, and so needs no kernel of its own.
        errorless = dispersion._replace(
            sampler=only(errors), monitors=_unstopped(monitors), wanted=np.arange(2)
        )
        actual = mission.as_flown(errorless.drawn(np.asarray(0), dispersion.batch_size))[0]
        nominal = _nominal(errorless.fly(actual), dispersion.saves)
        mission = mission.under_loop(replanner_of(mission, flyable, nominal))
    if navigation is not None:
        model = assumptions_for(navigation, errors, mission.forces)
        known = None if mission.loop else mission.plan
        navigator = navigator_for(model, mission.starts, problem.duration, known)
        inner = (
            mission.options if controller or mission.loop else mission.options.with_max_events(0)
        )
        options = navigator.options_for(inner, horizon)
        mission = mission._replace(navigator=Boxed(navigator), options=options)
        sampler = only(with_sensor_noise(errors), *SOURCES)
    return dispersion._replace(mission=mission, sampler=sampler, saves=_Saves.of(mission, outputs))


def _unstopped(monitors: Monitors | None) -> Monitors | None:
    until = (
        monitors and monitors.until and dataclasses.replace(monitors.until, end=np.asarray(-1.0))
    )
    return monitors and monitors._replace(until=until)


@cached_jit
def _nominal(paths: Paths, saves: _Saves) -> Paths:
    """At the problem's end, with what the replanner knew last."""
    assert paths.records is not None
    return _rows(paths, saves.end)._replace(records=_rows(paths, np.array([-1])).records)
