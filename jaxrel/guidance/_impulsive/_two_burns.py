"""Plans of two burns: at the ends of the transfer, or half an orbit apart."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ..._cache import cached_jit
from ..._core import (
    Numbers,
    Scalar,
    Status,
    Vector6,
    as_numbers,
    broadcasting,
    fail,
    require_type,
    throw_if_failed,
    wrap_positive,
)
from ...maneuvers import Impulses
from ...orbits import EARTH, Body
from ...orbits._internal import as_elements, keplerian_rate, require_ellipse
from .._linear import LinearPlan, Times, linearise
from .._problem import Reconfiguration, circular_status, input_status, require_problem
from .._solution import Solution, drop_rounding, solution, within_limits
from ._bound import simple_bound
from ._polish import on_target

# A direction that the burns move this much less than the best is out of their reach.
_SINGULAR = 1e-7


@cached_jit
def _burn_at_ends(problem: Reconfiguration) -> Solution:
    linear = linearise(problem)
    times = linear.allowed.clamp(jnp.stack([jnp.zeros(()), linear.duration]))
    rows = jnp.concatenate(list(linear.effects(times)), axis=1) * linear.row_scale[:, None]
    wanted = linear.row_scale * linear.change
    delta_vs = (jnp.linalg.pinv(rows, rtol=_SINGULAR) @ wanted).reshape(2, 3)
    delta_vs = drop_rounding(delta_vs)
    status = fail(
        input_status(problem), ~linear.allowed.exist.any() & delta_vs.any(), Status.too_short
    )
    reached = on_target(linear, LinearPlan(times, delta_vs), slack=10.0)
    status = fail(status, ~reached, Status.singular_transfer)
    status = fail(status, ~within_limits(times, delta_vs, problem.limits), Status.over_limits)
    return solution(linear, times, delta_vs * linear.axes[None], simple_bound(linear), status)


def two_impulse(problem: Reconfiguration, *, throw: bool = True) -> Solution:
    """The classic transfer: one burn at the first allowed time, and one at the last.

    It solves Chernick and D'Amico's Eq 19 at those times, so it holds for any ellipse, with or
    without J2. The cost rises steeply as the duration nears a whole or half orbit.

    Args:
        problem: The reconfiguration to plan. To reach an `rtn` state, build it with
            `Reconfiguration.from_rtn`.
        throw: Raise on failure. Otherwise the status says so and the plan is NaN.

    Returns:
        A `Solution` of two burns. Its `.lower_bound` may be loose.

    Examples:
        >>> hop = guidance.Reconfiguration.from_rtn(
        ...     [6878e3, 0, 1.7, 0, 0, 0], [0, -1000, 0, 0, 0, 0], [0, -100, 0, 0, 0, 0], 2000
        ... )
        >>> guidance.two_impulse(hop).plan.times.tolist()
        [0.0, 2000.0]
    """
    require_problem(problem)
    return throw_if_failed(_burn_at_ends(problem), throw)


@cached_jit
def _phased_transfer(problem: Reconfiguration) -> Solution:
    linear = linearise(problem)
    n, delta_a = linear.rates.n, linear.change[0]
    half = np.pi / linear.rates.mean_anomaly * np.array([0.0, 1.0])
    delta_vs = jnp.zeros((2, 3)).at[:, 1].set(n * delta_a / 4)
    # The miss in δλ is linear in the wait.
    waits = jnp.stack([jnp.zeros(()), linear.duration - half[1]])
    early, late = jax.vmap(lambda wait: linear.miss(wait + half, delta_vs)[1])(waits)
    share = early / jnp.where(early == late, 1.0, early - late)
    times = share * waits[1] + half

    reached = (waits[1] >= 0) & (share >= 0) & (share <= 1) & (early != late)
    status = fail(circular_status(problem), ~reached, Status.no_phasing)
    status = fail(status, linear.axes[1] == 0, Status.unreachable)
    status = fail(status, ~linear.allowed.allow(times).all(), Status.forbidden_burn)
    status = fail(status, ~within_limits(times, delta_vs, problem.limits), Status.over_limits)
    return solution(linear, times, delta_vs, simple_bound(linear), status)


def phased_hohmann(problem: Reconfiguration, *, throw: bool = True) -> Solution:
    """Coast until the phase is right, then change δa by two equal burns half an orbit apart.

    This is the rendezvous between circular orbits from which Van der Ha and Mugellesi start. It
    meets δa and δλ. It leaves δe and δi to drift, and `.miss` reports them.

    Args:
        problem: The reconfiguration to plan. The chief's e must be below 0.01.
        throw: Raise on failure. Otherwise the status says so and the plan is NaN.

    Returns:
        A `Solution` of two along-track burns.
    """
    require_problem(problem)
    return throw_if_failed(_phased_transfer(problem), throw)


def _burn_at_apses(
    elements: Vector6, delta_a: Scalar, delta_e: Scalar, body: Body, *, first_order: bool
) -> tuple[Times, Times]:
    a, e = elements[:2]
    n, ratio = keplerian_rate(a, body), jnp.sqrt((1 + e) / (1 - e))
    perigee, apogee = a * (1 - e), (a + delta_a) * (1 + e + delta_e)

    def speed(at: Scalar, opposite: Scalar) -> Scalar:
        return jnp.sqrt(2 * body.mu * opposite / (at * (at + opposite)))

    if first_order:
        raised = jnp.stack([(1 + e) * delta_a + a * delta_e, (1 - e) * delta_a - a * delta_e])
        sizes, coast = n / 4 * raised * jnp.stack([1 / ratio, ratio]), np.pi / n
    else:
        first = speed(perigee, apogee) - speed(perigee, a * (1 + e))
        second = speed(apogee, (a + delta_a) * (1 - e - delta_e)) - speed(apogee, perigee)
        sizes = jnp.stack([first, second])
        coast = np.pi / keplerian_rate((perigee + apogee) / 2, body)
    return wrap_positive(-elements[5]) / n + coast * np.array([0.0, 1.0]), sizes


_EXACT = broadcasting(functools.partial(_burn_at_apses, first_order=False), "(6),(),()->(2),(2)")
_FIRST_ORDER = broadcasting(
    functools.partial(_burn_at_apses, first_order=True), "(6),(),()->(2),(2)"
)


def hohmann(
    elements: Numbers,
    delta_a: Numbers,
    delta_e: Numbers,
    body: Body = EARTH,
    *,
    first_order: bool = False,
) -> Impulses:
    """Change a and e by along-track burns at the next perigee and the apogee after it.

    This is the Keplerian elliptic Hohmann transfer of Chernick and D'Amico's Section VII. It keeps
    the line of apsides and leaves δλ to drift. It broadcasts.

    Args:
        elements: Classical elements of the spacecraft that burns, at t = 0, m and rad.
        delta_a: The change of semi-major axis, m.
        delta_e: The change of eccentricity.
        body: The central body. Its J2 plays no part.
        first_order: Solve to first order in the changes (Eq 48 and 49), instead of exactly (Eq 46).

    Returns:
        Two `Impulses`, in seconds and in m/s along the spacecraft's own RTN axes.

    Examples:
        >>> plan = guidance.hohmann([7000e3, 0, 1.7, 0, 0, 0], 1000, 0)
        >>> plan.delta_vs[:, 1].round(3).tolist()
        [0.269, 0.269]
    """
    require_type(body, "body", Body)
    elements = as_elements(elements, "elements", body)
    delta_a, delta_e = as_numbers(delta_a, "delta_a"), as_numbers(delta_e, "delta_e")
    times, sizes = (_FIRST_ORDER if first_order else _EXACT)(elements, delta_a, delta_e, body)
    with jax.numpy_rank_promotion("allow"):
        e = abs(elements[..., 1] + delta_e)
        perigee = (elements[..., 0] + delta_a) * (1 - e)
    require_ellipse(e, perigee, "elements + delta_a, delta_e", body)
    return Impulses(times, jnp.zeros((*sizes.shape, 3)).at[..., 1].set(sizes))
