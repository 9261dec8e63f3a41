"""The dispersion, the navigation error and the delta-v of a closed loop, from one nominal flight.

Motion and navigation are linear, by `_loop_model`. Guidance is not: a trim that is nominally zero
has no derivative there. So an ensemble of deviations is brought up to date at each decision, and
meets the real replanner or law.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ... import orbits
from ..._cache import cached_filter_jit
from ..._core import (
    AbstractOutcome,
    Boxed,
    Matrix6,
    Numbers,
    Scalar,
    StatusItem,
    Vector6,
    as_count,
    as_stops,
    covariance_root,
    is_concrete,
    nan_unless,
    pick,
    require,
    require_type,
    safe_norm,
    succeeded,
    throw_if_failed,
)
from ...guidance import Reconfiguration
from ...guidance._internal import coordinates_of
from ...maneuvers import Burns, Impulses
from ...navigation import Filter
from ...navigation._internal import Assumptions, Knowledge, error_columns, longest_leg
from ...relative._internal import offset_from_rtn, rtn_from_offset
from ...truth import Feedback, Forces
from ...truth._internal import (
    Control,
    Observations,
    Options,
    Solver,
    Spacecraft,
    as_options,
    fixed_step_first,
    fly,
    in_each_lane,
    rtn_to_inertial,
)
from .._loops._closed_loop import as_delivered, estimate_deputy
from .._loops._corrections import Guide, plan_again
from .._loops._replanning import Replanning, goals_for, guide_about, ranks_in_time
from .._sampling._batches import as_seed
from .._sampling._draw import DrawnErrors, draw_errors
from .._sampling._errors import Errors
from .._sampling._mission import Mission, mission_of
from .._sampling._monte_carlo import monte_carlo
from .._sampling._navigation import assumptions_for, with_sensor_noise
from .._sampling._samples import BUDGET_LEVEL, quantile_ranks
from ._loop_model import COMMANDED, DELIVERED, DRAG, OFFSET, Joint, Nominal, Pending, Step, advance
from ._misfit import RESOLVED, warn_unless

# The misfit of a standard deviation up to which it is trusted, beside this many standard errors.
_TRUSTED, _STANDARD_ERRORS = 0.05, 3.5
# A filter that knows its own burn was small loses less by it. So members are sorted by the size of
# each burn into this many groups, each with gains of its own.
_GROUPS = 8
_READING, _DECISION, _OUTPUT = range(3)
# Keeps the ensemble's own random numbers apart from those of the samples.
_ENSEMBLE_STREAM = 2**32 - 1


class ClosedLoopCovariance(AbstractOutcome):
    """What `closed_loop_covariance` returns. Covariances of `rtn` are in m and m/s.

    Attributes:
        times: (T,) seconds, as they were asked for.
        covariance: (T, 6, 6) of the true `rtn`.
        navigation_covariance: (T, 6, 6) of the filter's real error. Zero with no filter.
        claimed_covariance: (T, 6, 6) of that error, as the filter claims it.
        miss: (6,) the mean miss, in the problem's mean coordinates, m.
        miss_covariance: (6, 6) m².
        total_delta_v: (N,) of each member of the ensemble, m/s.
        delta_vs: (K, 3) the mean of what each slot commands, m/s. Empty under feedback.
        error: (13,) by what share the full flights differ: in the standard deviation of each
            element of the miss and of the final navigation error, and in the mean delta-v.
        trusted: Whether each is within 5 %, beside what the number of flights leaves uncertain.
            With no `checks` it is false, and the errors are NaN.
        status: A `Status`. See also `.ok` and `.message`.
    """

    times: Float[Array, " times"]
    covariance: Float[Array, "times 6 6"]
    navigation_covariance: Float[Array, "times 6 6"]
    claimed_covariance: Float[Array, "times 6 6"]
    miss: Vector6
    miss_covariance: Matrix6
    total_delta_v: Float[Array, " members"]
    delta_vs: Float[Array, "burns 3"]
    error: Float[Array, "13"]
    trusted: Bool[Array, ""]
    status: StatusItem

    @property
    def delta_v_budget(self) -> Scalar:
        """The 99th percentile of the total delta-v, m/s."""
        count = len(self.total_delta_v)
        return jnp.sort(self.total_delta_v)[quantile_ranks(BUDGET_LEVEL, count, np)]

    @property
    def miss_rms(self) -> Scalar:
        """The root mean square length of the miss, m."""
        return jnp.sqrt(jnp.trace(self.miss_covariance) + self.miss @ self.miss)


class _Timeline(NamedTuple):
    """In order of time. In a tie readings come first, then decisions, then outputs."""

    times: Array
    kinds: Array
    numbers: Array  # of each event among its own kind
    reads: Array  # (events, sensors)


def _reading_times(
    model: Assumptions, chief: Any, duration: float
) -> tuple[np.ndarray, np.ndarray]:
    """With further ones, at which no sensor reads, so that no step is too long."""
    periods = [float(each.period) for each in model.sensors]
    longest = float(longest_leg(chief, model.forces.body.mu))
    tick = min(periods) / np.ceil(min(periods) / longest) if periods else longest
    clocks = [np.round(each * np.arange(1, duration // each + 1), 6) for each in (*periods, tick)]
    times = np.unique(np.concatenate(clocks))
    return np.minimum(times, duration), np.column_stack([np.isin(times, each) for each in clocks])


def _timeline(readings: tuple[Any, Any], decisions: Any, outputs: Any) -> _Timeline:
    parts = readings[0], decisions, outputs
    kinds = np.repeat(np.arange(3), [len(each) for each in parts])
    numbers = np.concatenate([np.arange(len(each)) for each in parts])
    reads = jnp.pad(readings[1], [(0, len(decisions) + len(outputs)), (0, 0)])
    times = jnp.concatenate(parts)
    order = jnp.argsort(times, stable=True)
    return _Timeline(*(jnp.asarray(each)[order] for each in (times, kinds, numbers, reads)))


class _Ensemble(NamedTuple):
    states: Float[Array, "joint members"]
    delta_vs: Float[Array, "burns 3 members"]  # as commanded, or as last planned
    spent: Float[Array, " members"]
    claimed: Float[Array, "groups states states"]
    groups: Float[Array, "groups members"]  # one for each member in its own group


class _Event(NamedTuple):
    t: Scalar
    number: Array
    chief: Vector6
    deputy: Vector6
    record: Any  # under feedback, the nominal loop's target, memory and thrust


class _Loop(NamedTuple):
    mission: Mission
    joint: Joint
    drawn: DrawnErrors
    guide: Guide | None

    def _believed(self, event: _Event, states: Array, number: Array) -> Array:
        """The deviation of each member's estimate."""
        if self.joint.model.sensors:
            return states[self.joint.estimate][:6]
        fixes = self.drawn.navigation_root, self.drawn.navigation_noise
        noisy = jax.vmap(estimate_deputy, (None, 1, 0, 0, None), 1)
        return noisy(event.chief, states[OFFSET], *fixes, number)

    def _to_mean(self, chief: Vector6, deputy: Vector6) -> tuple[Vector6, Matrix6]:
        problem = self.mission.problem

        def measure(deputy: Vector6) -> tuple[Vector6, Vector6]:
            mean = coordinates_of(problem).measure(chief, deputy, problem.body)
            return mean, mean

        return jax.jacfwd(measure, has_aux=True)(deputy)[::-1]

    def burn(self, event: _Event, ensemble: _Ensemble) -> _Ensemble:
        plan, drawn, slot, states = self.mission.plan, self.drawn, event.number, ensemble.states
        assert isinstance(plan, Impulses)
        turns, delta_vs, count = ranks_in_time(plan.times), ensemble.delta_vs, states.shape[1]
        if self.guide is not None:
            deviation = self._to_mean(event.chief, event.deputy)[1] @ self._believed(
                event, states, turns[slot]
            )
            lanes = (
                jnp.full(count, slot),
                jnp.tile(turns[:, None], (1, count)),
                jnp.full(count, turns[slot]),
            )
            delta_vs = plan_again(self.guide, deviation, delta_vs, *lanes)
        asked = delta_vs[slot]
        flown = as_delivered(asked.T, drawn.strength[:, slot], drawn.pointing[:, slot]).T
        delays = drawn.timing[:, slot]
        axes = rtn_to_inertial(
            jnp.eye(3), *(jnp.tile(x[:, None], (1, 3)) for x in jnp.split(event.deputy, 2))
        )

        def change(delta_v: Array) -> Array:
            """A burn that is late has moved the deputy that much less."""
            return jnp.concatenate(
                [-(axes @ delta_v) * delays[None], axes @ (delta_v - plan.delta_vs[slot, :, None])]
            )

        first = self.joint.estimate.start
        states = states.at[OFFSET].add(change(flown)).at[first : first + 6].add(change(asked))
        columns = error_columns(axes @ asked) * self.joint.model.burn_sigmas[None, :, None]
        places = jnp.argsort(jnp.argsort(jax.lax.stop_gradient(safe_norm(asked.T))))
        groups = jax.nn.one_hot(
            places * len(ensemble.groups) // count, len(ensemble.groups), axis=0
        )
        shares = groups / groups.sum(axis=1, keepdims=True)
        claimed = jnp.tensordot(shares @ ensemble.groups.T, ensemble.claimed, 1)
        claimed = claimed.at[:, 3:6, 3:6].add(
            jnp.einsum("gn,ikn,jkn->gij", shares, columns, columns)
        )
        return _Ensemble(states, delta_vs, ensemble.spent + safe_norm(flown.T), claimed, groups)

    def command(self, event: _Event, ensemble: _Ensemble) -> _Ensemble:
        (target, memory, nominal), states, drawn = event.record, ensemble.states, self.drawn
        assert self.mission.controller is not None
        loop, count = self.mission.controller.unbox().controller, states.shape[1]
        t, chief, target, memory = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf[..., None], (*leaf.shape, count)),
            (event.t, event.chief, target, memory),
        )
        deputy = event.deputy[:, None] + self._believed(event, states, event.number)
        seen = Observations(t, chief, deputy, target, t)
        asked = in_each_lane(Feedback._thrust, Boxed(loop), None, seen, memory)

        def deliver(thrust: Array) -> Array:
            return as_delivered(thrust.T, drawn.strength[:, -1], drawn.pointing[:, -1]).T

        flown = deliver(asked)
        states = states.at[DELIVERED].set(flown - nominal[:, None])
        # The thruster's error in a deviation is of second order, so the filter is spared it.
        states = states.at[COMMANDED].set(deliver(asked - nominal[:, None]))
        held = jnp.minimum(loop.sample_period, self.mission.problem.duration - event.t)
        return ensemble._replace(states=states, spent=ensemble.spent + held * safe_norm(flown.T))

    def first_ensemble(self, key: Any) -> _Ensemble:
        (joint, drawn), plan, air = (
            (self.joint, self.drawn),
            self.mission.plan,
            self.mission.forces.drag,
        )
        to_inertial, count = (
            jax.jacfwd(offset_from_rtn, 1)(self.mission.starts[0], jnp.zeros(6)),
            len(drawn.strength),
        )
        states = (
            jnp.zeros((joint.estimate.stop, count))
            .at[OFFSET]
            .set(to_inertial @ drawn.initial_state.T)
        )
        if air is not None and drawn.drag is not None:
            # A change that both craft feel alike leaves their relative orbit as it was.
            changes = (drawn.drag - 1) @ jnp.stack([-air.chief_ballistic, air.deputy_ballistic])
            states = states.at[DRAG].set(changes)
        sigmas = jnp.concatenate([jnp.zeros(0), *joint.bias_sigmas])
        biases = sigmas[:, None] * jax.random.normal(key, (len(sigmas), count))
        states = states.at[COMMANDED.stop : joint.estimate.start].set(biases)
        planned = plan.delta_vs if isinstance(plan, Impulses) else jnp.zeros((0, 3))
        root = joint.model.initial_root(to_inertial, joint.layout)
        kinds = _GROUPS if self.guide is not None and joint.model.sensors else 1
        claimed, groups = (
            jnp.tile(root @ root.T, (kinds, 1, 1)),
            jnp.zeros((kinds, count)).at[0].set(1),
        )
        return _Ensemble(
            states, jnp.tile(planned[..., None], (1, 1, count)), jnp.zeros(count), claimed, groups
        )

    def spreads(self, event: _Event, ensemble: _Ensemble) -> Float[Array, "3 6 6"]:
        to_rtn, states = jax.jacfwd(rtn_from_offset, 1)(event.chief, jnp.zeros(6)), ensemble.states
        errors = states[self.joint.estimate][:6] - states[OFFSET]
        claimed = jnp.tensordot(ensemble.groups.mean(axis=1), ensemble.claimed[:, :6, :6], 1)
        inertial = jnp.stack([jnp.cov(states[OFFSET]), jnp.cov(errors), claimed])
        inertial = inertial.at[1:].multiply(bool(self.joint.model.sensors))
        return to_rtn[None] @ inertial @ to_rtn.T[None]


def _stretches(kinds: Array, stops: int) -> tuple[Array, Array, Array]:
    """Runs of events, none over one length, that end at each decision and output.

    Returns the events in each, which of those are real, and the kind of the last.
    """
    count = len(kinds)
    length = -(-count // stops)
    is_end = (kinds != _READING) | (np.arange(1, count + 1) % length == 0)
    lasts = jnp.nonzero(is_end, size=stops + count // length, fill_value=count - 1)[0]
    events = lasts[:, None] - np.arange(length)[None, ::-1]
    are_real = events > jnp.append(-1, lasts[:-1])[:, None]
    return jnp.maximum(events, 0), are_real, jnp.where(are_real[:, -1], kinds[lasts], _READING)


def _fly_ensemble(
    loop: _Loop, steps: Step, described: _Event, stretches: tuple, outputs: int, key: Any
) -> tuple[_Ensemble, Float[Array, "outputs 3 6 6"]]:
    """Readings change only what is pending. The members catch up at each decision and output."""
    joint, (events, are_real, kinds) = loop.joint, stretches
    ensemble = loop.first_ensemble(jax.random.fold_in(key, 0))
    nothing = jax.vmap(lambda _: Pending.nothing(joint))(ensemble.claimed)
    decide = loop.command if loop.mission.plan is None else loop.burn

    def catch_up(pending: Pending, ensemble: _Ensemble, kind: Array, event: _Event) -> tuple:
        shape = ensemble.states[joint.estimate].shape
        draws = jax.random.normal(jax.random.fold_in(key, 2 * event.number + kind), shape)
        noise = jax.vmap(covariance_root)(pending.noise) @ draws
        each = (pending.transition @ ensemble.states).at[:, joint.estimate].add(noise)
        ensemble = ensemble._replace(states=jnp.sum(each * ensemble.groups[:, None], axis=0))
        return nothing, jax.lax.cond(
            kind == _DECISION, decide, lambda _, same: same, event, ensemble
        )

    def one_event(carry: tuple, row: tuple[Step, Array]) -> tuple:
        step, is_real = row
        moved = jax.vmap(lambda pending, claimed: advance(joint, pending, claimed, step))(*carry)
        return pick(is_real, moved, carry), None

    def one_stretch(carry: tuple, row: tuple) -> tuple:
        (pending, ensemble), (own_steps, own_are_real, kind, event) = carry, row
        (pending, claimed), _ = jax.lax.scan(
            one_event, (pending, ensemble.claimed), (own_steps, own_are_real)
        )
        carry = pending, ensemble._replace(claimed=claimed)
        carry = jax.lax.cond(
            kind == _READING, lambda: carry, lambda: catch_up(carry[0], carry[1], kind, event)
        )
        blank = jnp.zeros((3, 6, 6))
        return carry, jax.lax.cond(
            kind == _OUTPUT, lambda: loop.spreads(event, carry[1]), lambda: blank
        )

    lasts = jax.tree.map(lambda leaf: leaf[events[:, -1]], described)
    rows = jax.tree.map(lambda leaf: leaf[events], steps), are_real, kinds, lasts
    # A law decides too often for a derivative to keep every member's working at each decision.
    body = jax.checkpoint(one_stretch) if loop.mission.plan is None else one_stretch
    (_, ensemble), spreads = jax.lax.scan(body, (nothing, ensemble), rows)
    places = jnp.where(kinds == _OUTPUT, lasts.number, outputs)
    return ensemble, jnp.zeros((outputs, 3, 6, 6)).at[places].add(spreads, mode="drop")


@cached_filter_jit
def _propagate(
    mission: Mission,
    model: Assumptions,
    drawn: DrawnErrors,
    replanning: tuple[Replanning, Any] | None,
    events: tuple,
    seed: Any,
    options: Options,
) -> tuple[tuple[ClosedLoopCovariance, Matrix6], StatusItem]:
    """The result and the final navigation covariance, then the nominal flight's status."""
    (readings, decisions, times), problem, plan = events, mission.problem, mission.plan
    line = _timeline(readings, decisions, jnp.append(times, problem.duration))
    saved = jnp.append(0.0, line.times)
    control = mission.controller and Control.of(mission.controller.unbox().controller)
    crafts = Spacecraft(mission.starts[0][None]), Spacecraft(mission.starts[1][None], plan)
    flown = fly(*crafts, saved, mission.forces, options, control)
    guide = replanning and guide_about(problem, mission.starts[0], *replanning, flown)
    paths = jax.tree.map(lambda leaf: leaf[0], flown)
    thrusts, records = paths.records and paths.records.thrust, None
    if paths.records is not None:
        targets = paths.chiefs if paths.targets is None else paths.targets
        records = jax.tree.map(lambda leaf: leaf[1:], (targets, paths.records.memory, thrusts))
    joint = Joint(model, model.layout(thrusts is not None))
    loop, nominal = (
        _Loop(mission, joint, drawn, guide),
        Nominal(saved, paths.chiefs, paths.deputies, thrusts),
    )
    # Its velocity has any impulse there in it, which is next to nothing beside an orbit's.
    steps = joint.steps(nominal, paths.deputies[1:], line.reads)
    key = jax.random.fold_in(jax.random.key(seed), _ENSEMBLE_STREAM)

    described = _Event(line.times, line.numbers, paths.chiefs[1:], paths.deputies[1:], records)
    stretches = _stretches(line.kinds, len(decisions) + len(times) + 1)
    ensemble, spreads = _fly_ensemble(loop, steps, described, stretches, len(times) + 1, key)
    reached, to_mean = loop._to_mean(paths.chiefs[-1], paths.deputies[-1])
    misses = to_mean @ ensemble.states[OFFSET]
    numbers = (
        *spreads[:-1].swapaxes(0, 1),
        *(reached - problem.target + misses.mean(axis=1), jnp.cov(misses)),
        *(ensemble.spent, ensemble.delta_vs.mean(axis=2)),
    )
    unchecked = {"error": jnp.full(13, np.nan), "trusted": jnp.array(False)}
    numbers: Any = nan_unless(succeeded(paths.status), numbers)
    found = ClosedLoopCovariance(times, *numbers, **unchecked, status=paths.status)
    return (found, spreads[-1, 1]), paths.status


def _checked(
    found: ClosedLoopCovariance, final_errors: Array, flown: Any, rate: Any
) -> ClosedLoopCovariance:
    ours = jnp.sqrt(jnp.concatenate([jnp.diag(found.miss_covariance), jnp.diag(final_errors)]))
    errors = (
        jnp.zeros((len(flown.miss), 6))
        if flown.navigation is None
        else flown.navigation.error[:, -1]
    )
    columns = jnp.concatenate([flown.miss, errors], axis=1)
    squares = (columns - columns.mean(axis=0, keepdims=True)) ** 2
    theirs = jnp.append(jnp.sqrt(squares.mean(axis=0)), flown.total_delta_v.mean())
    floors = RESOLVED * jnp.ones(13).at[9:].multiply(rate)
    scales = jnp.maximum(theirs, floors)
    error = jnp.abs(jnp.append(ours, found.total_delta_v.mean()) - theirs) / scales
    # A standard deviation's own error follows from the fourth moment, which is large for trims.
    scatter = (
        jnp.append(squares.std(axis=0) / (2 * scales[:-1]), flown.total_delta_v.std()) / scales
    )
    uncertain = scatter * np.sqrt(1 / len(columns) + 1 / len(found.total_delta_v))
    trusted = (error <= _TRUSTED + _STANDARD_ERRORS * uncertain).all()
    return dataclasses.replace(found, error=jax.lax.stop_gradient(error), trusted=trusted)


def closed_loop_covariance(
    problem: Reconfiguration,
    plan: Impulses | Replanning | Feedback,
    errors: Errors,
    times: Numbers,
    *,
    navigation: Filter | None = None,
    forces: Forces | None = None,
    members: int = 4096,
    checks: int = 256,
    seed: ArrayLike = 0,
    throw: bool = True,
    solver: Solver | None = None,
) -> ClosedLoopCovariance:
    """The true dispersion, the navigation error and the delta-v of a closed loop, in one pass.

    Motion and the filter are linearised about the flight with no errors, under the point mass, J2
    and drag. An ensemble of deviations meets the real replanner or law at each decision, so limits
    and dead bands count. It is then compared with `checks` full flights. If they differ by over
    5 % and what chance explains, `.trusted` is false and, outside `jit`, a warning is given.
    That happens for an overconfident filter, large errors, or a late start of feedback.

    The result can be differentiated in the plan, the errors and the sensors' noise. The chief, the
    duration and all periods set shapes, and so cannot be traced.

    Args:
        problem: Gives the initial states, the duration and the target.
        plan: `Replanning`, `Feedback` with a `sample_period`, or `Impulses` that a filter watches.
        errors: `Errors`.
        times: (T,) seconds, in any order, up to the duration.
        navigation: A `navigation.Filter`. With none, the loop has single fixes or the truth.
        forces: By default those of the problem's `body` and `drag`.
        members: Of the ensemble. A standard deviation is good to about 1 / √(2 members).
        checks: How many full flights to compare with. Zero leaves that out, as in an optimisation.
        seed: Of the ensemble and of those flights.
        throw: Raise if the flight with no errors fails. Otherwise the status says so.
        solver: Of that flight, as for `truth.propagate`. Under `jit`, `truth.Stormer()` compiles
            sooner.
    """
    require_type(plan, "plan", Impulses, Replanning, Feedback)
    require_type(errors, "errors", Errors)
    loop = plan if isinstance(plan, Replanning) else None
    law: Any = plan if isinstance(plan, Feedback) else None
    if law is not None and law.sample_period is None:
        raise ValueError(
            "The loop needs a `sample_period`. For continuous feedback use `monte_carlo`."
        )
    burns: Any = loop.plan if loop else None if law else plan
    if isinstance(burns, Burns):
        raise ValueError(
            "Burns are linearised as impulses here. For finite ones use `monte_carlo`."
        )
    options, seed = as_options(solver).for_controller(law, problem.duration), as_seed(seed)
    mission = mission_of(
        problem, burns, errors, forces, options, controller=law, loop_slots=0 if loop else None
    )
    periods = [each.period for each in getattr(navigation, "sensors", ())]
    if not is_concrete(
        problem.chief, problem.duration, periods, law and (law.start, law.sample_period)
    ):
        raise TypeError(
            "The chief, the duration and the periods set shapes here, so they cannot be traced."
        )
    times, duration = as_stops(times, "times"), float(problem.duration)
    require(np.less_equal, "`times` must not be after the problem's end.", times, duration)
    if navigation is None:
        model = Assumptions.of(Filter(), (), mission.forces, Knowledge(np.zeros((6, 6))))
    else:
        model = assumptions_for(navigation, errors, mission.forces)
        with_sensor_noise(errors)(jax.random.key(0), mission.burns)
    with jax.ensure_compile_time_eval():
        chief = orbits.elements_to_state(problem.chief, problem.body)
    readings = _reading_times(model, chief, duration)
    decisions = burns.times if law is None else np.arange(law.start, duration, law.sample_period)
    drawn = draw_errors(
        errors, seed, np.asarray(0), as_count(members, "members", 2 * _GROUPS), mission.burns
    )
    inputs = (
        mission,
        model,
        drawn,
        loop and (loop, goals_for(mission, loop)),
        (readings, decisions, times),
        seed,
    )
    run = functools.partial(_propagate, *inputs)
    (found, final_errors), _ = run(options) if law else fixed_step_first(run, options, inputs)
    found = throw_if_failed(found, throw)
    if not as_count(checks, "checks", 0):
        return found
    flight = eqx.filter((problem, plan, errors, navigation, forces), eqx.is_array)
    flight = eqx.combine(
        jax.tree.map(_without_derivative, flight), (problem, plan, errors, navigation, forces)
    )
    flown = monte_carlo(
        *flight[:3], samples=checks, seed=seed, navigation=flight[3], forces=flight[4]
    )
    found = _checked(found, final_errors, flown, orbits.mean_motion(problem.chief[0], problem.body))
    warn_unless(found.trusted, found.error, "closed-loop covariance")
    return found


def _without_derivative(leaf: Any) -> Any:
    return leaf if is_concrete(leaf) else jax.lax.stop_gradient(leaf)
