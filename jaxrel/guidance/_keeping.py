"""Formation keeping with perfect navigation and burns."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._cache import cached_jit
from .._core import (
    AbstractOutcome,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    as_count,
    fail,
    first_failure,
    nan_unless,
    succeeded,
    throw_if_failed,
)
from ..maneuvers import Impulses
from ..truth import Forces
from ..truth._internal import MAX_STEPS, Control, Monitors, Paths, Spacecraft, as_options, fly
from ._keeper import (
    YEAR,
    Keeper,
    KeepingRule,
    as_box,
    at_middles,
    burns_kept,
    earliest_failure,
    keeping_rule,
)
from ._problem import (
    Reconfiguration,
    aimed,
    coordinates_of,
    forces_for,
    mean_coordinates,
    require_problem,
)

_DAY = 86400.0


class Keeping(AbstractOutcome):
    """What `keep_formation` returns. If the deputy left the box, the numbers are still valid.

    Attributes:
        plan: Every burn, in seconds from the start. Unused slots hold zero delta-v.
        times: (T,) the start, and 16 times in each cycle, s.
        roe: (T, 6) the deputy's mean coordinates at those times, as flown, m.
        delta_v_per_day: The mean delta-v per day, m/s.
        status: A `Status`. See also `.ok` and `.message`.
        box_margin: (6,) how far each coordinate stayed inside the box at all times, m. If it is
            negative, the deputy left the box by that much.
    """

    plan: Impulses
    times: Float[Array, " checks"]
    roe: Float[Array, "checks 6"]
    delta_v_per_day: Scalar
    status: StatusItem
    box_margin: Vector6

    @property
    def delta_v_per_year(self) -> Scalar:
        """The mean delta-v per year of 365.25 days, m/s."""
        return self.delta_v_per_day * (YEAR / _DAY)


@cached_jit
def _keeping_of(rule: KeepingRule, paths: Paths) -> Keeping:
    assert paths.records is not None and paths.extremes is not None
    problem, (plans, _, statuses) = rule.problem, burns_kept(at_middles(paths.records.memory))
    states = paths.chiefs[0, 1:], paths.deputies[0, 1:]
    roe = mean_coordinates(*states, problem.body, coordinates_of(problem))
    plan, flown, planned = jax.tree.map(lambda leaf: leaf[0], (plans, paths.status, statuses))
    plan, roe, margins = nan_unless(succeeded(flown), (plan, roe, paths.extremes["box"].margin[0]))
    roe = jnp.concatenate([problem.initial[None], roe])
    status = first_failure(rule.status(), flown, earliest_failure(planned))
    status = fail(status, (margins < 0).any(), Status.left_box)
    return Keeping(
        plan, rule.checks, roe, plan.total_delta_v * _DAY / problem.duration, status, margins
    )


def keep_formation(
    problem: Reconfiguration,
    box: Numbers,
    forces: Forces | None = None,
    *,
    cycles: int,
    max_orbits: int | None = None,
    throw: bool = True,
) -> Keeping:
    """Hold the deputy near `problem.target` for the problem's duration, in the truth model.

    The duration is cut into equal cycles. At the start of each, the deputy is flown two cycles
    ahead without burns. If it would leave the box, the `optimal` plan takes it back to the centre
    by the end of this cycle. Navigation and burns are perfect. The problem's windows and axes hold
    throughout, and its limits hold for each cycle. `dispersion.StationKeeping` adds errors.

    Args:
        problem: The chief, the initial state, the centre of the box and the total time.
        box: (6,) half-widths about the target in each mean coordinate, m.
        forces: By default those of the problem's `body` and `drag`. Another body is an error.
        cycles: The number of cycles. Each should last at least an orbit or two.
        max_orbits: As for `optimal`, but for one cycle.
        throw: Raise if a plan or flight fails, or if the deputy leaves the box.

    Returns:
        A `Keeping`, with delta-vs in m/s along the deputy's own RTN axes.
    """
    require_problem(problem)
    box, cycles, forces = as_box(box), as_count(cycles, "cycles"), forces_for(problem, forces)
    options = as_options(max_steps=MAX_STEPS * cycles)
    rule = keeping_rule(aimed(problem, forces), box, forces, options, cycles, max_orbits)
    keeper, (chief, deputy) = Keeper(rule), problem.initial_states()
    crafts = Spacecraft(chief[None]), Spacecraft(deputy[None])
    how = options.for_controller(keeper, 0.0), Control.of(keeper), Monitors({"box": rule.monitor})
    paths = fly(*crafts, rule.checks, forces, *how)
    return throw_if_failed(_keeping_of(rule, paths), throw)
