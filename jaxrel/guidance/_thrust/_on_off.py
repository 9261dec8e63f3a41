"""The least thrusting, at one level along track, that meets δa, δλ and δe.

The flight is cut into cells, each with a throttle from -1 to 1, which makes this a linear
programme (Tillerson, Inalhan and How, "Co-ordination and control of distributed spacecraft systems
using convex optimization techniques", Int. J. Robust and Nonlinear Control, 2002). It has four
equations, so at its optimum all but four cells are fully on or off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._cache import cached_jit
from ..._core import (
    Field,
    Flag,
    Numbers,
    Scalar,
    Status,
    as_positive,
    fail,
    first_failure,
    nan_unless,
    pick,
    safe_norm,
    succeeded,
    throw_if_failed,
)
from ...maneuvers import Burns
from .._impulsive._exchange import cheapest_at_times
from .._linear import NEGLIGIBLE, LinearProblem, linearise
from .._problem import Reconfiguration, circular_status
from .._solution import orbit_capacity, planning_status, whole_orbits, within_limits
from ._finite import Actuation

PerCell = Float[Array, " cells"]
Effects = Float[Array, "4 cells"]

_CELLS_PER_ORBIT = 24
# Left free at each end, in orbits, so that refinement can move every switch either way.
_MARGIN = 0.25
# Many plans often tie. This extra weight on mid-flight cost picks one with few, long firings.
_MID_FLIGHT_SURCHARGE = 0.3
# A cell this near to off or to full, as a share of the busiest cell's delta-v, is taken to be so.
_SNAP = 1e-5
# Plans whose costs differ by this share are equally good.
_TIE = 1e-4
# The share of the change that may be left undone.
_REACHED = 1e-7


class _Cells(NamedTuple):
    """Those past the end of the flight, or that touch a forbidden window, are not `usable`."""

    middles: PerCell
    width: Scalar
    prices: PerCell
    usable: Bool[Array, " cells"]


def _cut_into_cells(linear: LinearProblem, max_orbits: int) -> _Cells:
    margin = jnp.minimum(_MARGIN * 2 * np.pi / linear.rates.n, linear.duration / 10)
    count = _CELLS_PER_ORBIT * jnp.clip(whole_orbits(linear), 1, max_orbits)
    index = jnp.arange(_CELLS_PER_ORBIT * max_orbits)
    width, inside = (linear.duration - 2 * margin) / count, jnp.minimum(index, count - 1)
    middles = margin + width * (inside + 0.5)
    earliest, latest = linear.allowed.bounds(middles)
    allowed = (earliest <= middles - width / 2) & (middles + width / 2 <= latest)
    usable = allowed & (index < count) & (width > 0)
    prices = 1 + _MID_FLIGHT_SURCHARGE * (1 - (2 * inside / (count - 1) - 1) ** 2)
    return _Cells(middles, width, prices, usable)


def _whitened_equations(linear: LinearProblem, cells: _Cells) -> tuple[Effects, Float[Array, "4"]]:
    """What 1 m/s in each cell does to δa, δλ and δe, and what is wanted, in uncorrelated rows."""
    rows = (linear.row_scale[:, None] * linear.to_coordinates)[:4]
    effects = rows @ linear.effects(cells.middles)[:, :, 1].T * cells.usable[None]
    spread = jax.lax.stop_gradient(effects @ effects.T) / jnp.maximum(cells.usable.sum(), 1)
    whitener = jnp.linalg.inv(jnp.linalg.cholesky(spread + 1e-14 * jnp.eye(4)))
    change = linear.change * (safe_norm(linear.change) >= NEGLIGIBLE)
    return whitener @ effects, whitener @ rows @ change


def _approximate_delta_vs(
    effects: Effects, change: Float[Array, "4"], prices: PerCell, full: Scalar
) -> PerCell:
    """The optimum with its corners slightly rounded. `full` is a whole cell's delta-v."""
    scale = jnp.where(change.any(), safe_norm(change), 1.0)
    # A cap far above the whole cost would only spoil the scaling.
    caps = prices * jnp.minimum(full / scale, 10.0)
    per_cost = (effects / prices[None]).T[:, :, None]
    return cheapest_at_times(per_cost, change / scale, caps)[0][:, 0] * scale / prices


def _throttles(linear: LinearProblem, cells: _Cells, level: Field) -> tuple[PerCell, Flag]:
    """Each cell's throttle, and whether together they reach the target."""
    effects, change = _whitened_equations(linear, cells)
    full = jnp.where(cells.width > 0, level * cells.width, 1.0)
    frozen = jax.lax.stop_gradient((effects, change, cells.prices, full))
    rough = _approximate_delta_vs(*frozen) / frozen[3]

    def complete(partial: Bool[Array, " cells"]) -> tuple[PerCell, Flag]:
        """These cells make up the rest exactly, and so carry the derivative."""
        throttles = jnp.where(partial, rough, jnp.round(rough))
        shortfall = change / full - effects @ throttles
        throttles += partial * (jnp.linalg.pinv(effects * partial[None]) @ shortfall)
        throttles = jnp.clip(throttles, -1, 1)
        left = safe_norm(change - full * (effects @ throttles))
        return throttles, left <= _REACHED * safe_norm(change)

    fractions = jnp.abs(rough - jnp.round(rough))
    partial = fractions > _SNAP * jnp.abs(rough).max()
    # Where cells nearly tie, more than four are partly on. Four avoid a firing of almost no length.
    with_four = complete(partial & (fractions >= jax.lax.top_k(fractions, 4)[0][-1]))
    as_cheap = cells.prices @ (jnp.abs(with_four[0]) - (1 + _TIE) * jnp.abs(rough)) <= 0
    return pick(with_four[1] & as_cheap, with_four, complete(partial))


def _merge_into_firings(
    cells: _Cells, throttles: PerCell, level: Field, duration: Scalar, slots: int
) -> tuple[Burns, Flag]:
    """Each run of one sign becomes a firing with its delta-v and centre. Also, whether all fit."""
    signs, weights = jnp.sign(throttles), jnp.abs(throttles)
    begins = (signs != 0) & (jnp.diff(signs, prepend=0.0) != 0)
    firing, count = jnp.cumsum(begins) - 1, begins.sum()
    on, moment, direction = (
        jax.ops.segment_sum(each * (signs != 0), firing, slots)
        for each in (weights, weights * cells.middles, signs * begins)
    )
    durations = on * cells.width
    starts = jnp.where(on > 0, moment / jnp.where(on > 0, on, 1.0) - durations / 2, duration)
    # Refinement needs four switches for four conditions, and can lengthen an empty firing.
    ends = jnp.where(count < 2, jnp.array([1.0, -1.0]), 0.0)
    direction = jnp.append(direction, ends)
    starts = jnp.append(starts, jnp.stack([(count >= 2) * duration, duration]))
    order = jnp.lexsort((direction == 0, starts))
    accelerations = jnp.outer(level * direction, jnp.array([0.0, 1.0, 0.0]))
    plan = Burns(starts[order], jnp.pad(durations, (0, 2))[order], accelerations[order])
    return plan, count <= slots


@cached_jit(static=["max_orbits"])
def _plan_firings(problem: Reconfiguration, level: Field, max_orbits: int) -> Actuation:
    linear = linearise(problem)
    cells = _cut_into_cells(linear, max_orbits)
    throttles, reached = _throttles(linear, cells, level)
    # The primer vector swings once an orbit, so it calls for at most one firing each way in each.
    plan, fits = _merge_into_firings(cells, throttles, level, linear.duration, 2 * max_orbits + 4)
    status = first_failure(circular_status(problem), planning_status(problem, linear, max_orbits))
    status = fail(status, ~(jnp.isfinite(level) & (level > 0)), Status.invalid_input)
    status = fail(status, ~(reached & fits), Status.burns_do_not_fit)
    delta_vs = plan.accelerations * plan.durations[:, None]
    within = within_limits(plan.starts, delta_vs, problem.limits, plan.durations)
    status = fail(status, ~within, Status.over_limits)
    return Actuation(nan_unless(succeeded(status), plan), status)


def on_off(
    problem: Reconfiguration,
    acceleration: Numbers,
    *,
    max_orbits: int | None = None,
    throw: bool = True,
) -> Actuation:
    """Along-track firings at one level, forwards or backwards, that meet δa, δλ and δe together.

    The flight is cut into 24 cells an orbit, and a linear programme chooses those in which to fire.
    It minimises the firing time, with up to 30 % more weight in mid-flight, which gives fewer and
    longer firings. There is no firing in the first and last quarter orbit. The discretisation
    leaves a small miss, which `refine.arcs` removes. `differential_drag` turns it into switches of
    drag.

    It keeps out of the problem's forbidden windows. Its `limits` are checked, but do not constrain
    the optimisation. Derivatives hold fixed which cells are off, partly on and fully on.

    Args:
        problem: The reconfiguration to plan, about a near-circular chief, with `in_plane=True`.
        acceleration: The level of every firing, m/s².
        max_orbits: As for `optimal`. The plan has twice as many slots, and six more.
        throw: Raise on failure. Otherwise the status says so and the plan is NaN.

    Returns:
        An `Actuation` with `Burns` in order of time. Unused slots come last, with no thrust. If
            fewer than two firings are needed, an empty one at each end is there for refinement.

    Examples:
        >>> chief, behind = [6878e3, 0, 1.7, 0, 0, 0], [0, -2000, 0, 0, 0, 0]
        >>> problem = guidance.Reconfiguration(chief, behind, [0] * 6, 40_000, in_plane=True)
        >>> plan = guidance.on_off(problem, 1e-5).plan
        >>> round(float(plan.total_delta_v), 2)
        0.04
    """
    capacity = orbit_capacity(problem, max_orbits)
    if not problem.in_plane or "t" not in problem.axes:
        raise ValueError(
            "On/off firings are along track, and cannot steer δi. Give the problem in_plane=True, "
            'and "t" among its axes.'
        )
    level = as_positive(acceleration, "acceleration", "m/s²")
    return throw_if_failed(_plan_firings(problem, level, capacity), throw)
