"""Fly a plan many times through the truth model, with random errors."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._core import (
    AbstractOutcome,
    Status,
    StatusItem,
    Vector6,
    as_count,
    fail,
    first_failure,
    is_concrete,
    nan_unless,
    pick,
    require_type,
    safe_norm,
    succeeded,
)
from ..guidance import Reconfiguration
from ..guidance._problem import coordinates_of, forces_for, input_status, require_problem
from ..maneuvers import Burns, DragSwitches, Impulses
from ..maneuvers._plans import Plan
from ..orbits._validate import conic
from ..relative._rtn import offset_from_rtn
from ..truth import AbstractLaw, Drag, Feedback, Forces, Trajectory, propagate
from ..truth._batching import chunk_size
from ..truth._closed_loop import fly_under
from ..truth._feedback import as_feedback
from ..truth._flight import Flown
from ..truth._propagate import flight_limits, fly_chiefs, fly_deputies
from ._errors import Errors, draw, draw_loop

# Sample indices are folded into the key as 32-bit integers.
_MOST_SAMPLES = 2**32


class Samples(AbstractOutcome):
    """What `monte_carlo` returns: a row per sample, NaN for one that failed.

    Attributes:
        miss: (N, 6) flown minus target, in the problem's mean coordinates, m.
        final_states: (N, 6) the deputy's inertial state at the end.
        total_delta_v: (N,) as flown, m/s.
        clipped: (N,) how many of the sample's burns a timing error pushed outside the flight.
            They were flown at its start or end.
        status: A `Status` for each sample. See also `.ok` and `.message`.
    """

    miss: Float[Array, "samples 6"]
    final_states: Float[Array, "samples 6"]
    total_delta_v: Float[Array, " samples"]
    clipped: Int[Array, " samples"]
    status: StatusItem

    @property
    def failed(self) -> Int[Array, ""]:
        """How many samples failed."""
        return jnp.sum(~self.ok)

    @property
    def miss_mean(self) -> Vector6:
        """The mean miss of the samples that succeeded."""
        return jnp.sum(jnp.where(self.ok[:, None], self.miss, 0.0), axis=0) / jnp.sum(self.ok)

    @property
    def miss_std(self) -> Vector6:
        """Their sample standard deviation."""
        deviations = jnp.where(self.ok[:, None], self.miss - self.miss_mean[None], 0.0)
        return safe_norm(deviations.T) / jnp.sqrt(jnp.sum(self.ok) - 1)


class _Tally(NamedTuple):
    total_delta_v: Array
    clipped: Array
    late: Array


def _keys(size: int, seed: Any, first: Any) -> Array:
    root, indices = jax.random.key(seed, impl="threefry2x32"), first + np.arange(size)
    return jax.vmap(jax.random.fold_in, (None, 0))(root, indices.astype(np.uint32))


@functools.partial(jax.jit, static_argnums=0)
def _launch(
    size: int, seed: Any, first: Any, errors: Errors, plan: Plan, starts: Any, duration: Any
) -> tuple[Array, Plan, _Tally]:
    draws = jax.vmap(draw, (0, None, None, None))(_keys(size, seed, first), errors, plan, duration)
    offsets = jax.vmap(offset_from_rtn, (None, 0))(starts[0], draws.rtn_error)
    tally = _Tally(draws.plan.total_delta_v, draws.clipped, draws.late)
    return starts[1][None] + offsets, draws.plan, tally


@jax.jit
def _never_negative(plans: DragSwitches, air: Drag) -> DragSwitches:
    """A craft that sheds all its drag cannot err by shedding more."""
    chiefs = jnp.maximum(plans.chief_changes, -air.chief_ballistic)
    deputies = jnp.maximum(plans.deputy_changes, -air.deputy_ballistic)
    return DragSwitches(plans.starts, plans.durations, chiefs, deputies)


@eqx.filter_jit
def _fly_loops(
    size: int, seed: Any, first: Any, errors: Errors, feedback: Feedback, flight: Any
) -> tuple[_Tally, Flown, Flown]:
    (chief, deputy), duration, forces = flight

    def fly_one(key: Array) -> tuple[_Tally, Any, Any]:
        rtn_error, flown, clipped = draw_loop(key, errors, feedback, duration)
        start = deputy + offset_from_rtn(chief, rtn_error)
        record, status = fly_under(flown, chief, start, duration[None], forces, flight_limits())
        tally = _Tally(record.delta_v[0], clipped.astype(int), flown.start > duration)
        return tally, (record.deputy, status), (record.chief, status)

    return jax.vmap(fly_one)(_keys(size, seed, first))


@jax.jit
def _land(
    problem: Reconfiguration, nominal: Trajectory, tally: _Tally, flown: Flown, led: Flown | None
) -> Samples:
    """`led` holds each sample's own chief, if it has one."""
    states, status = flown
    chief = nominal.chief[0]
    refused = jnp.isnan(chief[0]) | (nominal.status == Status.negative_drag)
    status = pick(refused, nominal.status, status)
    status = first_failure(input_status(problem), status, *([led[1]] if led else []))
    status = fail(status, tally.late, Status.late_burn)
    e, _ = conic(states[:, 0, :3].T, states[:, 0, 3:].T, problem.body.mu)
    status = fail(status, e >= 1, Status.escaped)

    def standing_in(states: Array) -> Array:
        # The nominal chief stands in for a failed sample, so that no derivative is NaN.
        return jnp.where(succeeded(status)[:, None], states[:, 0], chief[None])

    final = standing_in(states)
    measure = jax.vmap(coordinates_of(problem).measure, (0 if led else None, 0, None))
    miss = measure(standing_in(led[0]) if led else chief, final, problem.body)
    miss -= problem.target[None]
    status = fail(status, jnp.isnan(miss).any(axis=1), Status.escaped)
    miss, final, total = nan_unless(succeeded(status), (miss, final, tally.total_delta_v))
    return Samples(miss, final, total, tally.clipped, status)


def _as_seed(seed: Any) -> Any:
    if is_concrete(seed):
        seed = np.asarray(seed)
        if seed.shape or seed.dtype.kind not in "iu" or not 0 <= seed < 2**63:
            raise ValueError(f"`seed` must be one integer from 0 to 2**63 - 1, not {seed}.")
    return seed.astype(np.int64)


def monte_carlo(
    problem: Reconfiguration,
    plan: Plan | Feedback | AbstractLaw,
    errors: Errors,
    *,
    samples: int,
    seed: ArrayLike,
    forces: Forces | None = None,
    first: int = 0,
) -> Samples:
    """Fly `plan` through the truth model, once for each draw of `errors`.

    Sample k depends only on `seed` and k, not on how many are asked for nor on the other samples.
    One that fails gets a status and is left out of the statistics. A burn that a timing error
    pushes outside the flight is flown at its start or end, and counted.

    Args:
        problem: Gives the initial states, the duration and the target.
        plan: `Impulses`, `Burns` or `DragSwitches`, flown open loop; or a feedback law.
        errors: The error model. The result is differentiable in it, and in the rest.
        samples: How many to fly.
        seed: A non-negative integer.
        forces: By default the point mass and J2 of the problem's body. Another body is an error.
        first: The index of the first sample, to continue a study or fly one sample again.

    Example:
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
    require_problem(problem)
    require_type(plan, "plan", Impulses, Burns, DragSwitches, Feedback, AbstractLaw)
    require_type(errors, "errors", Errors)
    forces, seed = forces_for(problem, forces), _as_seed(seed)
    samples, first = as_count(samples, "samples"), as_count(first, "first", 0)
    if first + samples > _MOST_SAMPLES:
        raise ValueError("`first` + `samples` must be at most 2**32. Use another seed for more.")

    starts, end = problem.initial_states(), problem.duration[None]
    # Every batch has one shape, so a sample's rounding does not depend on how many there are.
    open_loop = plan if isinstance(plan, Plan) else None
    size = chunk_size() // 4 if open_loop is None else 4 * chunk_size()
    nominal = propagate(*starts, end, forces, plan=open_loop, throw=False)

    def batch(first: Any) -> Samples:
        if not isinstance(plan, Plan):
            flight = starts, problem.duration, forces
            flown = _fly_loops(size, seed, first, errors, as_feedback(plan), flight)
            return _land(problem, nominal, *flown)
        states, plans, tally = _launch(size, seed, first, errors, plan, starts, problem.duration)
        led = None
        if isinstance(plans, DragSwitches) and (air := forces.drag):
            plans = _never_negative(plans, air)
            led = fly_chiefs(jnp.broadcast_to(starts[0], states.shape), end, forces, plans)
        return _land(problem, nominal, tally, fly_deputies(states, end, forces, plans), led)

    firsts = np.arange(first, first + samples, size)
    if is_concrete(nominal, plan, errors, seed, problem):
        batches = [batch(first) for first in firsts]
        return jax.tree.map(
            lambda *parts: jax.device_put(np.concatenate(parts)[:samples]), *batches
        )
    stacked = jax.lax.map(batch, firsts)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:samples], stacked)
