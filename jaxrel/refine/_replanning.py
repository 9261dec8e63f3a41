"""Choose the slots of a replanning loop by gradient, through its closed-loop covariance."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from .. import dispersion
from .._core import (
    AbstractOutcome,
    Scalar,
    StatusItem,
    as_count,
    pick,
    require_type,
    safe_norm,
    throw_if_failed,
)
from ..guidance import Reconfiguration
from ..guidance._internal import (
    aimed,
    least_spacing,
    linearise,
    require_no_waypoints,
    require_problem,
)
from ..maneuvers import Impulses
from ..navigation import Filter
from ..truth import Forces, Stormer

# Design choices. A unit step moves a time by a radian, and a burn by this share of the whole plan.
_BURN_SHARE = 0.05
_DEFAULT_OPTIMIZER = optax.adam(0.1)


class TunedReplanning(AbstractOutcome):
    """What `replanning` returns.

    Attributes:
        plan: The `dispersion.Replanning` with the lowest cost found.
        costs: (steps + 1,) the cost at each step, starting with that of the plan given.
        spread: Its `dispersion.ClosedLoopCovariance`, computed from new random numbers and checked
            against full flights.
        status: A `Status`. See also `.ok` and `.message`.
    """

    plan: dispersion.Replanning
    costs: Float[Array, " entries"]
    spread: dispersion.ClosedLoopCovariance
    status: StatusItem


def _time_bounds(problem: Reconfiguration, times: Array) -> tuple[Array, Array]:
    """Each slot keeps to its allowed interval, and to its own side of halfway to a neighbour."""
    apart, gap = times[None] - times[:, None], least_spacing(problem.limits)
    ahead, behind = (jnp.where(s * apart > 0, s * apart, np.inf).min(axis=1) for s in (1, -1))
    opens, closes = linearise(problem).allowed.bounds(times)
    earliest = jnp.maximum(opens, times - jnp.maximum(behind - gap, 0.0) / 2)
    return earliest, jnp.minimum(closes, times + jnp.maximum(ahead - gap, 0.0) / 2)


def replanning(
    problem: Reconfiguration,
    plan: dispersion.Replanning,
    errors: dispersion.Errors,
    cost: Callable[[dispersion.ClosedLoopCovariance], Scalar],
    *,
    navigation: Filter | None = None,
    forces: Forces | None = None,
    steps: int = 40,
    optimizer: optax.GradientTransformation = _DEFAULT_OPTIMIZER,
    members: int = 512,
    checks: int = 256,
    seed: ArrayLike = 0,
    throw: bool = True,
) -> TunedReplanning:
    """Move the times of a loop's burns and trims, and its `fixed` burns, to lower a cost.

    A fixed burn can improve observability: angles-only navigation can determine the range only from
    a known burn. Slots keep to the problem's windows, axes and largest burn, and stay in order. The
    result is a local optimum, so place the slots sensibly first.

    Args:
        problem: Gives the initial states, the duration and the target.
        plan: The `dispersion.Replanning` to start from.
        errors: The error sources, as `dispersion.Errors`.
        cost: A positive number from a `dispersion.ClosedLoopCovariance`, such as its `miss_rms`,
            its `delta_v_budget`, or a weighted sum. Minimising either one alone ignores the other.
        navigation: A `navigation.Filter`. Without one, the loop uses single navigation fixes or the
            true state.
        forces: By default those of the problem's `body` and `drag`.
        steps: The number of optimizer steps.
        optimizer: Any optax optimizer that needs only gradients. It descends on the cost's
            logarithm, with times in radians and burns in twentieths of the plan's delta-v.
        members: The size of the ensemble during the descent.
        checks: How many full flights check the result.
        seed: The seed of the random numbers, which stay the same from step to step.
        throw: Raise if the flight with no errors fails. Otherwise the status says so.
    """
    require_problem(problem)
    require_type(plan, "plan", dispersion.Replanning)
    require_no_waypoints(problem, plan.plan)
    if plan.is_constrained or not isinstance(plan.plan, Impulses):
        raise ValueError(
            "This moves impulses with no regard to the path, so it takes neither `constraints` nor "
            "finite burns. Tune the slots first, and then refine under the constraints."
        )
    if not callable(cost):
        raise TypeError("`cost` must be a function, such as `lambda spread: spread.miss_rms`.")
    problem = aimed(problem, forces)
    linear, times = linearise(problem), jnp.asarray(plan.plan.times)
    delta_vs = jnp.asarray(plan.plan.delta_vs)
    is_fixed = jnp.zeros(len(times), bool) if plan.fixed is None else jnp.asarray(plan.fixed)
    # The earliest burn flies as given too.
    is_fixed = is_fixed.at[jnp.argmin(times)].max(delta_vs[jnp.argmin(times)].any())
    size = _BURN_SHARE * plan.plan.total_delta_v + linear.rates.n
    scales = 1 / linear.clock.rates(times), size * is_fixed[:, None] * linear.axes[None]
    bounds, largest = _time_bounds(problem, times), getattr(problem.limits, "max_delta_v", np.inf)
    setting = {"navigation": navigation, "forces": forces, "throw": False}

    def loop_of(burns: tuple[Array, Array]) -> dispersion.Replanning:
        return dispersion.Replanning(Impulses(*burns), plan.price, is_fixed)

    def loss(burns: tuple[Array, Array]) -> tuple[Scalar, Array]:
        ends = problem, loop_of(burns), errors, problem.duration[None]
        spread = dispersion.closed_loop_covariance(
            *ends, members=members, checks=0, seed=seed, solver=Stormer(), **setting
        )
        return jnp.log(cost(spread)), spread.delta_vs

    def step(carry: tuple, _: None) -> tuple[tuple, Scalar]:
        burns, state, best, least = carry
        (value, commanded), slopes = jax.value_and_grad(loss, has_aux=True)(burns)
        best, least = pick(value < least, (burns, value), (best, least))
        slopes = jax.tree.map(lambda slope, scale: jnp.nan_to_num(slope * scale), slopes, scales)
        moves, state = optimizer.update(slopes, state)
        times, delta_vs = jax.tree.map(
            lambda x, move, scale: x + move * scale, burns, moves, scales
        )
        # The other burns follow what the loop commands, so that it stays near its nominal flight.
        delta_vs = jnp.where(is_fixed[:, None] | ~jnp.isfinite(commanded), delta_vs, commanded)
        delta_vs *= jnp.minimum(1.0, largest / jnp.maximum(safe_norm(delta_vs), 1e-300))[:, None]
        return ((jnp.clip(times, *bounds), delta_vs), state, best, least), jnp.exp(value)

    burns, count = (times, delta_vs), as_count(steps, "steps") + 1
    start = burns, optimizer.init(burns), burns, jnp.array(np.inf)
    (_, _, best, _), costs = jax.lax.scan(step, start, length=count)
    tuned = loop_of(best)
    spread = dispersion.closed_loop_covariance(
        problem, tuned, errors, problem.duration[None], checks=checks, seed=seed + 1, **setting
    )
    return throw_if_failed(TunedReplanning(tuned, costs, spread, spread.status), throw)
