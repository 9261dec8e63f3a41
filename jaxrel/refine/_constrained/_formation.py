"""Refine several deputies' plans together, so that no two come near each other."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from ..._core import (
    Numbers,
    Status,
    StatusItem,
    as_count,
    as_positive,
    require,
    require_finite,
    require_type,
    throw_if_failed,
)
from ...guidance import Reconfiguration
from ...guidance._internal import (
    aimed,
    forces_for,
    require_no_waypoints,
    require_stackable,
    with_target,
)
from ...maneuvers import Burns, Impulses, Thruster
from ...safety._internal import as_time, time_after
from ...truth import Forces
from ...truth._internal import (
    MAX_STEPS,
    TOLERANCE,
    Solver,
    alone_under,
    as_refinement_options,
    require_one_or_each,
    with_ballistics,
)
from ._constrained import Request, blame, refine_constrained, stack_craft
from ._constraints import (
    AbstractConstrained,
    Constraint,
    Worst,
    as_constraints,
)
from ._inequalities import Apart
from ._minimise import PLAIN_DESCENT
from ._search import Search


class Formation(AbstractConstrained):
    """What `formation` returns. Plans that come too near are returned too, with their distances.

    Attributes:
        plan: Of the kind given, with a row for each craft. Unused slots hold zero delta-v.
        miss: (N, 6) flown minus target, in the problems' mean coordinates, m.
        distance: (N, N) the closest approach of each two craft, m. The diagonal is infinite.
        status: A `Status`. See also `.ok` and `.message`.
        margins: Each constraint's margin as in `Refinement`, at its minimum over all craft. `None`
            with no constraints.
        worst: The index of the constraint with the smallest margin, as in `Refinement`.
    """

    plan: Impulses | Burns
    miss: Float[Array, "*batch craft 6"]
    distance: Float[Array, "*batch craft craft"]
    status: StatusItem
    margins: Float[Array, "*batch constraints"] | None = None
    worst: Int[Array, "*batch"] | None = None
    _worst: Worst | None = None

    @property
    def message(self) -> str:
        """The cause and remedy of each kind of failure; empty when all succeeded."""
        too_near = np.argwhere(np.asarray(self.status == Status.too_near))
        if not len(too_near):
            return super().message
        distance = np.asarray(self.distance)[*too_near[0]]
        first, second = np.unravel_index(distance.argmin(), distance.shape)
        return f"{super().message} Craft {first} and {second} pass at {distance.min():.4g} m."


def _as_problems(
    problems: Sequence[Reconfiguration] | Reconfiguration, forces: Forces | None
) -> Reconfiguration:
    """With a leading axis over the craft, and aimed under the chief's forces."""
    require_type(forces, "forces", Forces, type(None))
    forces = forces and alone_under(forces, "chief")
    if isinstance(problems, Sequence) and len(problems) > 1:
        require_stackable(problems)
        problems = stack_craft([aimed(each, forces) for each in problems])
    if not (isinstance(problems, Reconfiguration) and problems.duration.shape[:1] > (1,)):
        raise ValueError(
            "`problems` must be a list of two `Reconfiguration`s or more, one a craft."
        )
    for shared in jax.tree.leaves((problems.chief, problems.duration, problems.body)):
        message = "`problems` must all have the same chief, duration and body."
        require(lambda values: values == values[:1], message, shared)
    if problems.target_rtn is None:
        return problems
    return with_target(problems, jax.vmap(lambda each: aimed(each, forces).target)(problems))


def _as_plans(
    plans: Sequence[Impulses | Burns] | Impulses | Burns, problems: Reconfiguration
) -> Impulses | Burns:
    count = len(problems.duration)
    if isinstance(plans, Sequence) and plans:
        for each in plans:
            require_type(each, "plans", Impulses, Burns)
            require_no_waypoints(problems, each)
        if len({(jax.tree.structure(each), each.start_times.shape) for each in plans}) > 1:
            raise ValueError("`plans` must be of one kind, with as many slots each.")
        plans = stack_craft(plans)
    require_type(plans, "plans", Impulses, Burns)
    assert isinstance(plans, Impulses | Burns)
    require_no_waypoints(problems, plans)
    if plans.start_times.shape[:-1] != (count,):
        raise ValueError(f"`plans` must have a row for each of the {count} problems.")
    for values in jax.tree.leaves(plans):
        require_finite(values, "plans")
    return plans


def _forces_for_all(
    problems: Reconfiguration, plans: Impulses | Burns, forces: Forces | None
) -> Forces:
    first = jax.tree.map(lambda leaf: leaf[0], problems)
    if forces is None:
        forces, drag = forces_for(first, None), problems.drag
        if drag is not None:
            forces = with_ballistics(forces, drag.chief_ballistic[0], drag.deputy_ballistic)
        return forces
    require_one_or_each(plans, forces, problems.duration.shape)
    forces_for(first, alone_under(forces, "chief"))
    return forces


def formation(
    problems: Sequence[Reconfiguration] | Reconfiguration,
    plans: Sequence[Impulses | Burns] | Impulses | Burns,
    min_distance: Numbers,
    forces: Forces | None = None,
    *,
    thruster: Thruster | None = None,
    constraints: Sequence[Constraint] | Constraint = (),
    coast: Numbers = 0.0,
    spare: int | None = None,
    panels: int | None = None,
    tolerance: Numbers = 0.01,
    starts: int = 2,
    steps: int = 150,
    optimizer: optax.GradientTransformation = PLAIN_DESCENT,
    throw: bool = True,
    solver: Solver | None = None,
    integration_tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
) -> Formation:
    """Refine the plans of several deputies together, so that no two come within a distance.

    It minimises the total delta-v of all the craft, by the method of `impulses` with constraints,
    and has the same derivatives. The result is not guaranteed to be the global optimum.

    Args:
        problems: One for each craft, as a list or a batch, with the same chief and duration.
        plans: The initial guess: `Impulses` or `Burns`, as a list or with a row for each craft.
        min_distance: No two deputies may come nearer than this, m. To keep them from the chief
            too, add a `safety.KeepOut` to the constraints.
        forces: By default those of the problems. Drag may have a coefficient for each deputy.
        thruster: For `Burns`, as in `burns`. Every craft has the same thruster.
        constraints: As for `impulses`. Each holds for every craft.
        coast: The distance must be kept for this many seconds past the problems' end.
        spare: How many slots to add to each plan. By default 6, and more for constraints.
        panels: As for `safety.closest_approach`.
        tolerance: The miss allowed in each mean coordinate, m.
        starts: How many descents to run.
        steps: As for `impulses` with constraints.
        optimizer: Any optax optimizer that needs only gradients. It moves the burns' times.
        throw: Raise on failure. Otherwise the status says so.
        solver: As for `truth.propagate`, but not `Float32Differences`.
        integration_tolerance: The `tolerance` of `truth.propagate`, m.
        max_steps: The most steps that one spacecraft may take in one flight.
    """
    problems = _as_problems(problems, forces)
    count, duration = len(problems.duration), problems.duration[0, ...]
    plans = _as_plans(plans, problems)
    require_type(thruster, "thruster", *(Thruster,) * isinstance(plans, Burns), type(None))
    min_distance = as_positive(min_distance, "min_distance", "metres")
    request = Request(
        *(problems, plans, thruster, _forces_for_all(problems, plans, forces)),
        options=as_refinement_options(solver, integration_tolerance, max_steps),
        tolerance=as_positive(tolerance, "tolerance", "metres"),
        constraints=as_constraints(constraints, duration),
        further=(Apart(min_distance, time_after(duration, as_time(coast, "coast"))),),
    )
    search = Search(as_count(starts, "starts"), 0, optimizer, as_count(steps, "steps"))
    found = refine_constrained(request, search, spare, panels)
    margins, (first, second) = found.further[0].margin, np.triu_indices(count, 1)
    distance = jnp.full((count, count), np.inf).at[first, second].set(margins + min_distance)
    status = blame(found.status, ~(margins >= 0).all(), Status.too_near)
    result = Formation(
        found.plans, found.misses, jnp.minimum(distance, distance.T), status, *found.kept
    )
    return throw_if_failed(result, throw)
