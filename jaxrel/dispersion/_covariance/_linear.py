"""Covariance along a flight, from the derivative of the truth model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._cache import cached_filter_jit, cached_jit
from ..._core import (
    AbstractOutcome,
    Field,
    Matrix6,
    Numbers,
    StatusItem,
    Vector6,
    any_failure,
    as_count,
    as_stops,
    first_failure,
    nan_unless,
    require_type,
    succeeded,
    throw_if_failed,
)
from ...guidance import Reconfiguration
from ...maneuvers import Burns, DragSwitches, Impulses
from ...maneuvers._internal import Plan
from ...orbits._internal import keplerian_rate
from ...relative._internal import rtn_from_offset
from ...truth import Forces
from ...truth._internal import Options, as_options, fixed_step_first
from .._sampling._batches import as_seed
from .._sampling._draw import errors_of_draw, sample_keys
from .._sampling._errors import Errors, draw_from, noise_for
from .._sampling._mission import Mission, mission_of
from ._misfit import RESOLVED, misfit, warn_unless

# The misfit up to which a linear prediction is trusted.
_TRUSTED = 0.05


class LinearCovariance(AbstractOutcome):
    """What `linear_covariance` returns.

    Attributes:
        times: (T,) seconds, as they were asked for.
        rtn: (T, 6) the flight with no errors, m and m/s.
        covariance: (T, 6, 6) of `rtn`, in the products of those units.
        miss: (6,) the miss of that flight, in the problem's mean coordinates, m.
        miss_covariance: (6, 6) m².
        error: (T, 6) for each component of `rtn`, the root mean square error of the linear
            prediction against full flights, over their standard deviation. NaN if one failed.
        miss_error: (6,) the same for the miss.
        status: A `Status`. See also `.ok` and `.message`.
    """

    times: Float[Array, " times"]
    rtn: Float[Array, "times 6"]
    covariance: Float[Array, "times 6 6"]
    miss: Vector6
    miss_covariance: Matrix6
    error: Float[Array, "times 6"]
    miss_error: Vector6
    status: StatusItem

    @property
    def trusted(self) -> Bool[Array, ""]:
        """Whether every error is within 5 %."""
        return (self.error <= _TRUSTED).all() & (self.miss_error <= _TRUSTED).all()


def _flat_noise(errors: Errors, key: Array, burns: int) -> tuple[Array, Any]:
    return ravel_pytree(noise_for(errors, key, burns))


def _outcomes(
    mission: Mission, errors: Errors, times: Field, noises: Array, options: Options
) -> tuple[Float[Array, "flights rows 6"], StatusItem]:
    """`rtn` at each time, and then the miss."""
    problem, chief, burns = mission.problem, mission.starts[0], mission.burns
    unflatten = _flat_noise(errors, jax.random.key(0), burns)[1]
    drawn = jax.vmap(lambda z: errors_of_draw(draw_from(errors, unflatten(z)), burns, None))(noises)
    actual, tally = mission.as_flown(drawn)
    stops = jnp.append(times, problem.duration)
    paths, rows = (
        mission._replace(options=options).fly(actual, jnp.sort(stops)),
        jnp.argsort(jnp.argsort(stops)),
    )

    chiefs, deputies = paths.chiefs[:, rows], paths.deputies[:, rows]
    status = first_failure(paths.status, tally.status)
    reached, status = mission.reached(actual, chiefs[:, -1], deputies[:, -1], status)
    chiefs = jnp.where(succeeded(status)[:, None, None], chiefs, chief[None, None])
    rtn = jax.vmap(jax.vmap(rtn_from_offset))(chiefs, deputies - chiefs)
    return rtn.at[:, -1].set(reached - problem.target[None]), status


@cached_filter_jit
def _flight_jacobian(
    mission: Mission, errors: Errors, times: Field, options: Options
) -> tuple[tuple[Array, Array], StatusItem]:
    def outcome(noise: Array) -> tuple[Array, Any]:
        rows, status = jax.tree.map(
            lambda x: x[0], _outcomes(mission, errors, times, noise[None], options)
        )
        return rows, (rows, status)

    none = jnp.zeros_like(_flat_noise(errors, jax.random.key(0), mission.burns)[0])
    jacobian, (rows, status) = jax.jacfwd(outcome, has_aux=True)(none)
    return (rows, jacobian), status


@cached_filter_jit
def _checks(
    mission: Mission, errors: Errors, times: Field, seed: Any, count: int, options: Options
) -> tuple[tuple[Array, Array], StatusItem]:
    mission, errors, times = jax.lax.stop_gradient((mission, errors, times))
    keys = sample_keys(seed, 0, count)
    noises = jax.vmap(lambda key: _flat_noise(errors, key, mission.burns)[0])(keys)
    rows, status = _outcomes(mission, errors, times, noises, options)
    return (noises, nan_unless(succeeded(status), rows)), any_failure(status)


@cached_jit
def _conclude(problem: Reconfiguration, times: Field, model: Any, checks: Any) -> LinearCovariance:
    ((rows, jacobian), status), (noises, flown) = model, checks
    n = keplerian_rate(problem.chief[0], problem.body)
    floor = jnp.full(rows.shape, RESOLVED).at[:-1, 3:].multiply(n)
    error = misfit(rows[None] + jnp.einsum("tij,nj->nti", jacobian, noises), flown, floor)
    covariance = jnp.einsum("tik,tjk->tij", jacobian, jacobian)
    numbers = rows[:-1], covariance[:-1], rows[-1], covariance[-1], error[:-1], error[-1]
    return LinearCovariance(times, *nan_unless(succeeded(status), numbers), status)


def linear_covariance(
    problem: Reconfiguration,
    plan: Plan,
    errors: Errors,
    times: Numbers,
    *,
    forces: Forces | None = None,
    checks: int = 256,
    seed: ArrayLike = 0,
    throw: bool = True,
) -> LinearCovariance:
    """The covariance of `rtn` along an open-loop flight, and of its miss, to first order.

    The truth model is differentiated with respect to every error. The first `checks` samples of
    `monte_carlo` are then flown in full and compared with what that predicts for them. If they
    differ by over 5 % of the spread, `.trusted` is false and, outside `jit`, a warning is given.
    That happens for large errors, and at a time within a burn's timing error.

    Args:
        problem: Gives the initial states, the duration and the target.
        plan: `Impulses`, `Burns` or `DragSwitches`.
        errors: `Errors` with no missed burns, which are not Gaussian.
        times: (T,) seconds, in any order.
        forces: By default those of the problem's `body` and `drag`.
        checks: How many full flights to compare with.
        seed: Of those.
        throw: Raise if the flight with no errors fails. Otherwise the status says so.
    """
    require_type(plan, "plan", Impulses, Burns, DragSwitches)
    require_type(errors, "errors", Errors)
    if errors.missed_probability is not None:
        raise ValueError(
            "Missed burns are not Gaussian. Use `surrogate` or `monte_carlo` for them."
        )
    options, seed, checks = as_options(), as_seed(seed), as_count(checks, "checks", 2)
    flight = mission_of(problem, plan, errors, forces, options), errors, as_stops(times, "times")
    model = fixed_step_first(functools.partial(_flight_jacobian, *flight), options, flight)
    flown, _ = fixed_step_first(
        functools.partial(_checks, *flight, seed, checks), options, flight, seed
    )
    result = throw_if_failed(_conclude(problem, flight[2], model, flown), throw)
    warn_unless(result.trusted, jnp.append(result.error, result.miss_error), "linear covariance")
    return result
