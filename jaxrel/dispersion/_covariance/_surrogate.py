"""A second-order polynomial for the miss, sampled in place of full flights.

The quadratic interpolates (n + 1)(n + 2) / 2 flights in n inputs: the nominal one, two along each
axis, and one for each pair of axes. That is the first set of points in Powell, "UOBYQA:
unconstrained optimization by quadratic approximation", Mathematical Programming 92 (2002).
"""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._cache import cached_filter_jit, cached_jit
from ..._core import (
    AbstractOutcome,
    Status,
    StatusItem,
    Vector6,
    any_failure,
    as_count,
    fail,
    first_failure,
    is_concrete,
    nan_unless,
    require_type,
    safe_norm,
    succeeded,
    throw_if_failed,
)
from ...guidance import Reconfiguration
from ...maneuvers import Burns, DragSwitches, Impulses
from ...maneuvers._internal import Plan
from ...truth import Forces
from ...truth._internal import as_options, chunk_size, in_chunks
from .._sampling._as_flown import AsFlown, Tally, all_as_flown, count_forbidden
from .._sampling._batches import as_indices, as_seed, in_batches
from .._sampling._draw import SOURCES, Sampler, draw_errors, only, sources_of
from .._sampling._flight import Dispersion
from .._sampling._mission import Mission, mission_of
from .._sampling._nominal import nominal_table, with_table
from .._sampling._samples import Samples
from ._misfit import RESOLVED, misfit, warn_unless

# These three are design choices. The surrogate is trusted up to this root mean square error over
# the standard deviation, which also bounds the relative error of its own standard deviations.
_MAX_TRUSTED_ERROR = 0.01
# The number of flights to fit grows with the square of the number of burns.
_MOST_BURNS = 32
# How far a sample may lie from the nominal flight, in units of the largest error that was fitted.
_MAX_EXTRAPOLATION = 4.0

Inputs = Float[Array, " inputs"]


def _columns(actual: AsFlown) -> Float[Array, "inputs samples"]:
    return jax.vmap(lambda one: ravel_pytree(one)[0], out_axes=1)(actual)


class _Stencil(eqx.Module):
    """The interpolation points, as offsets of the numbers in an `AsFlown`.

    For each number, `far` is the largest offset among the draws, and `near` is the largest of the
    other sign. If the error has one sign only, as a missed burn has, `near` is half
    of `far`.
    """

    nominal: AsFlown
    far: Inputs
    near: Inputs

    @property
    def size(self) -> int:
        return (len(self.far) + 1) * (len(self.far) + 2) // 2

    def points(self, indices: Array) -> AsFlown:
        """The nominal flight, then each `far`, each `near`, and each pair of `far`."""
        origin, unflatten = ravel_pytree(self.nominal)
        count = len(origin)
        offsets = jnp.concatenate([jnp.zeros((1, count)), jnp.diag(self.far), jnp.diag(self.near)])
        single = np.arange(2 * count + 1)
        pairs = np.concatenate([[single, 0 * single], 1 + np.array(np.triu_indices(count, 1))], 1)
        one, other = jnp.asarray(pairs)[:, jnp.minimum(indices, self.size - 1)]
        return jax.vmap(unflatten)(origin[None] + offsets[one] + offsets[other])


class _Polynomial(eqx.Module):
    """Its inputs are in units of the stencil's `far`. `quadratic` is upper triangular."""

    origin: Inputs
    far: Inputs
    value: Vector6
    linear: Float[Array, "6 inputs"]
    quadratic: Float[Array, "6 inputs inputs"]

    def __call__(
        self, actual: AsFlown
    ) -> tuple[Float[Array, "samples 6"], Bool[Array, " samples"]]:
        """The miss, and whether it is too far from the flights that were fitted."""

        def evaluate(offsets: Float[Array, "inputs lanes"]) -> tuple[Array, Array]:
            x = offsets * (1 / jnp.where(self.far == 0, np.inf, self.far))[:, None]
            slopes = self.linear[..., None] + jnp.tensordot(self.quadratic, x, 1)
            change = sum(slopes[:, k] * x[k][None] for k in range(len(x)))
            within = jnp.abs(offsets) <= _MAX_EXTRAPOLATION * jnp.abs(self.far)[:, None]
            return self.value[:, None] + change, ~within.all(axis=0)

        miss, beyond = in_chunks(evaluate, _columns(actual) - self.origin[:, None])
        return miss.T, beyond


class Surrogate(AbstractOutcome):
    """What `surrogate` returns.

    Attributes:
        error: (6,) for each element of the miss, the root mean square error against full flights,
            over their standard deviation. NaN if one of them failed.
        status: A `Status`. See also `.ok` and `.message`.
    """

    error: Vector6
    status: StatusItem
    _polynomial: _Polynomial
    _mission: Mission
    _sampler: Sampler

    @property
    def trusted(self) -> Bool[Array, ""]:
        """Whether every error is within 1 %."""
        return (self.error <= _MAX_TRUSTED_ERROR).all()

    def sample(self, *, samples: int, seed: ArrayLike, first: int = 0) -> Samples:
        """The samples of `monte_carlo` with the same seed, with the polynomial for their miss.

        A sample with an error over four times the largest that was fitted gets
        `Status.beyond_surrogate`, and a warning is given.

        Args:
            samples: How many to draw.
            seed: A non-negative integer.
            first: The index of the first.
        """
        indices, size = as_indices(samples, first), max(chunk_size(), 2**14)
        result = in_batches(_batch, (self, as_seed(seed)), indices, size)
        if is_concrete(result) and result.message:
            warnings.warn(f"The statistics leave out samples. {result.message}", stacklevel=2)
        return result


@cached_filter_jit
def _batch(arguments: tuple[Surrogate, Any], first: Any, size: int) -> Samples:
    model, seed = arguments
    drawn = draw_errors(model._sampler, seed, first, size, model._mission.burns)
    actual, tally = model._mission.as_flown(drawn)
    miss, beyond = model._polynomial(actual)
    status = fail(model.status, beyond, Status.beyond_surrogate)
    assert actual.plan is not None
    miss, delta_v = nan_unless(succeeded(status), (miss, actual.plan.total_delta_v))
    forbidden = count_forbidden(actual.plan, model._mission.problem.forbidden)
    return Samples(miss, None, delta_v, tally.clipped, status, forbidden=forbidden)


@cached_jit
def _stencil(errorless: AsFlown, draws: AsFlown) -> _Stencil:
    nominal = jax.tree.map(lambda leaf: leaf[0], errorless)
    offsets = jax.lax.stop_gradient(_columns(draws) - _columns(errorless)[:, :1])
    low, high = offsets.min(axis=1), offsets.max(axis=1)
    far, opposite = jnp.where(high > -low, high, low), jnp.where(high > -low, low, high)
    return _Stencil(nominal, far, jnp.where(opposite * far < -(far**2) / 4, opposite, far / 2))


@cached_filter_jit
def _points(stencil: _Stencil, first: Any, size: int) -> tuple[AsFlown, Tally]:
    no_tally = Tally(jnp.zeros(size, int), Status.successful)
    return stencil.points(first + np.arange(size)), no_tally


def _fly_points(arguments: tuple[Mission, _Stencil], first: Any, size: int) -> Samples:
    return Dispersion.plain(arguments[0]).samples(*_points(arguments[1], first, size))


@cached_jit
def _fit_polynomial(stencil: _Stencil, misses: Float[Array, "points 6"]) -> _Polynomial:
    """The quadratic that interpolates the misses at the stencil's points."""
    count, (one, other) = len(stencil.far), np.triu_indices(len(stencil.far), 1)
    far, near, both = jnp.split((misses[1:] - misses[:1]).T, [count, 2 * count], axis=1)
    ratio = jnp.where(
        stencil.far == 0, -1, stencil.near / jnp.where(stencil.far == 0, 1, stencil.far)
    )[None]
    squares = (far - near / ratio) / (1 - ratio)
    quadratic = (
        jax.vmap(jnp.diag)(squares).at[:, one, other].set(both - far[:, one] - far[:, other])
    )
    origin = ravel_pytree(stencil.nominal)[0]
    return _Polynomial(origin, stencil.far, misses[0], far - squares, quadratic)


@cached_filter_jit
def _check_fit(
    polynomial: _Polynomial,
    actual: AsFlown,
    flown: Array,
    stencil_status: StatusItem,
    plan_status: StatusItem,
    count: int,
    skipped_burns: int,
) -> tuple[Vector6, StatusItem]:
    status = first_failure(any_failure(plan_status), any_failure(stencil_status))
    predicted = polynomial(actual)[0]
    error = misfit(predicted[:count], flown[:count], RESOLVED)
    # A flight that was made to skip a burn is judged alone, against its own displacement.
    rows = slice(count, count + skipped_burns)
    displacement = jnp.maximum(safe_norm(flown[rows] - polynomial.value[None]), RESOLVED)[:, None]
    worst = jnp.max(jnp.abs(predicted[rows] - flown[rows]) / displacement, axis=0, initial=0.0)
    return jnp.maximum(error, jax.lax.stop_gradient(worst)), status


def surrogate(
    problem: Reconfiguration,
    plan: Plan,
    errors: Sampler,
    *,
    forces: Forces | None = None,
    checks: int = 512,
    seed: ArrayLike = 0,
    throw: bool = True,
) -> Surrogate:
    """Expand an open-loop plan's miss to second order, for sampling at a fraction of the cost.

    The polynomial is in the initial states, the drag and the burns as they are flown. So it serves
    any sampler, and pointing errors and missed burns enter it exactly. It passes
    through a few hundred flights that span the errors, and is compared with `checks` others. If
    they differ by over 1 % of the spread, `.trusted` is false and, outside `jit`, a warning is
    given. That says nothing of the far tails: fly the worst samples again with `replay`. It gives
    no closest approach.

    Args:
        problem: Gives the initial states, the duration and the target.
        plan: `Impulses`, `Burns` or `DragSwitches`, with at most 32 slots, or pieces of arcs.
        errors: `Errors`, or your own sampler.
        forces: By default those of the problem's `body` and `drag`.
        checks: How many full flights to compare with.
        seed: Of those.
        throw: Raise if a flight that it must pass through fails. Otherwise the status says so.
    """
    require_type(plan, "plan", Impulses, Burns, DragSwitches)
    mission, seed = mission_of(problem, plan, errors, forces, as_options()), as_seed(seed)
    mission = with_table(mission, nominal_table(mission, problem.duration))
    checks = as_count(checks, "checks", 2 * _MOST_BURNS)
    burns = mission.burns
    size = Dispersion.plain(mission).batch_size
    plan = mission.plan or plan
    if len(plan.start_times) > _MOST_BURNS:
        raise ValueError(f"A surrogate takes at most {_MOST_BURNS} burns. Use `monte_carlo`.")

    count, zero = size * -(-(checks + burns) // size), np.asarray(0)
    drawn, skipped_burns = draw_errors(only(errors, *SOURCES), seed, zero, count, burns), 0
    if "missed" in sources_of(errors, burns):
        # A missed burn may be too rare to turn up, so a few more flights each skip one.
        firing, skipped_burns = 1 - np.eye(count, burns, -checks), burns
        drawn = drawn._replace(strength=drawn.strength * firing)
    actual, tally = all_as_flown(plan, drawn, problem.duration)
    errorless = all_as_flown(
        plan, draw_errors(only(errors), seed, zero, count, burns), problem.duration
    )

    stencil = _stencil(errorless[0], actual)
    stencil_flights = in_batches(_fly_points, (mission, stencil), range(stencil.size), size)
    polynomial = _fit_polynomial(stencil, stencil_flights.miss)
    flown = (
        Dispersion.plain(jax.lax.stop_gradient(mission))
        .samples(jax.lax.stop_gradient(actual), tally)
        .miss
    )
    error, status = _check_fit(
        polynomial,
        actual,
        flown,
        stencil_flights.status,
        errorless[1].status,
        checks,
        skipped_burns,
    )
    model = throw_if_failed(Surrogate(error, status, polynomial, mission, errors), throw)
    warn_unless(model.trusted, model.error, "surrogate")
    return model
