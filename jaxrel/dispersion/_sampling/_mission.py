"""What all samples of a dispersion share, and what their flights come to."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._cache import cached_jit
from ..._core import (
    Boxed,
    Field,
    Status,
    StatusItem,
    as_count,
    fail,
    first_failure,
    require,
    succeeded,
)
from ...guidance import Reconfiguration
from ...guidance._internal import (
    MOST_ORBITS,
    aimed,
    coordinates_of,
    forces_for,
    input_status,
    require_problem,
)
from ...maneuvers import Burns
from ...maneuvers._internal import Plan, burns_in_order, count_pieces, has_pieces, require_one_plan
from ...navigation._internal import Sensing
from ...orbits._internal import conic
from ...relative._internal import offset_from_rtn
from ...truth import AbstractController, Feedback, Forces
from ...truth._internal import Control, Options, Paths, Spacecraft, fly, require_atmosphere_for
from .._loops._closed_loop import AbstractLoop, DispersedController
from ._as_flown import AsFlown, Tally, all_as_flown, spacecraft_of
from ._draw import DrawnErrors, Sampler, sources_of
from ._mistimed import from_start, with_late_burns

_MOST_BURNS = 1000


def slot_count(plan: Plan | None, controller: Any = None, loop_slots: int | None = None) -> int:
    """How many burns have errors of their own. The pieces of a concrete arc are one."""
    count = 0 if plan is None else plan.start_times.size
    if isinstance(plan, Burns) and has_pieces(plan):
        # An unused slot is dropped, unless a loop may use it.
        fired, continuing = count_pieces(plan)
        count = (fired if loop_slots is None else count) - continuing
    own = 0 if controller is None else as_count(controller.error_slots(), "error_slots()")
    return count + own + (loop_slots or 0)


class Mission(NamedTuple):
    problem: Reconfiguration
    plan: Plan | None
    controller: Boxed | None  # a `DispersedController` with no errors of its own
    forces: Forces
    starts: tuple[Array, Array]
    options: Options
    slots: Field  # empty, with a row for each, so that their number is known under `jit`
    target_rtn: Field | None  # of the problem as it was given
    navigator: Boxed | None = None
    loop: Boxed | None = None  # an `AbstractLoop`, which fires the plan in its own way

    @property
    def burns(self) -> int:
        return len(self.slots)

    def under(self, controller: AbstractController) -> "Mission":
        """With that controller in place of the plan."""
        boxed = Boxed(DispersedController(controller))
        return self._replace(plan=None, controller=boxed, slots=np.zeros((1, 0)))

    def under_loop(self, loop: AbstractLoop) -> "Mission":
        return self._replace(loop=Boxed(loop), options=self.options.for_controller(loop, 0.0))

    def as_flown(self, drawn: DrawnErrors) -> tuple[AsFlown, Tally]:
        control, errors = None, self.without_sensors(drawn)
        if self.controller is not None:
            own = self.controller.unbox().controller
            control = own._event_times(), np.zeros((own.error_slots(), 0))
        actual, tally = all_as_flown(self.plan, errors, self.problem.duration, control)
        if self.loop is not None:
            actual = actual._replace(controller=_own_parts(self.loop, errors))
        if self.navigator is None or drawn.navigation_root is None:
            return actual, tally
        sensing = Sensing(drawn.navigation_noise, drawn.navigation_root[:, 0, 0])
        if actual.plan is not None:
            head_start = self.spacecraft(actual)[1].states - self.unfired(actual)[1].states
            sensing = sensing._replace(head_start=head_start)
            if self.navigator.unbox().plan is not None:
                sensing = sensing._replace(start_times=actual.plan.start_times)
        return actual._replace(sensing=sensing), tally

    def without_sensors(self, drawn: DrawnErrors) -> DrawnErrors:
        """With a filter, the draws for navigation are its sensors', and no fix has an error."""
        return (
            drawn
            if self.navigator is None
            else drawn._replace(navigation_root=None, navigation_noise=None)
        )

    def unfired(self, actual: AsFlown, own_chiefs: bool = False) -> tuple[Spacecraft, Spacecraft]:
        """At t = 0, as if no burn had come early."""
        return spacecraft_of(actual, self.plan, self.starts, self.forces.drag, own_chiefs)

    def spacecraft(
        self, actual: AsFlown, own_chiefs: bool = False
    ) -> tuple[Spacecraft, Spacecraft]:
        chiefs, deputies = self.unfired(actual, own_chiefs)
        if (plan := deputies.plan) is not None and plan._moves_chief:
            chiefs = from_start(chiefs, plan._for_chief(), self.forces)._replace(plan=None)
        return chiefs, from_start(deputies, plan, self.forces)

    def reached(
        self, actual: AsFlown, chiefs: Array, deputies: Array, status: StatusItem
    ) -> tuple[Float[Array, "samples 6"], StatusItem]:
        """`measure_samples` of these final states, with any burn that is still to fire."""
        forces, end, plan = self.forces, self.problem.duration, actual.plan
        if plan is not None and plan._moves_chief:
            plan = self.unfired(actual)[1].plan
            chiefs = with_late_burns(chiefs, plan and plan._for_chief(), forces, end)
        deputies = with_late_burns(deputies, plan, forces, end)
        found, status = measure_samples(self.problem, chiefs, deputies, status, self.starts[0])
        if self.target_rtn is None:
            return found, status
        # Errors move each sample's chief, and with it the mean coordinates of an `rtn` target.
        aims = _at_rtn(chiefs, self.target_rtn, status, self.starts[0])
        wanted = measure_samples(self.problem, chiefs, aims, status, self.starts[0])[0]
        return found - wanted + self.problem.target[None], status

    def control(self, actual: AsFlown) -> Control | None:
        shared = self.loop or self.controller
        control = shared and Control(shared, actual.controller)
        return self.navigator.unbox().before(control, actual.sensing) if self.navigator else control

    def without_loop(self) -> "Mission":
        """To fly a loop's burns again. A filter stays only if something acts on it."""
        return self._replace(loop=None, navigator=self.controller and self.navigator)

    def fly(self, actual: AsFlown, times: Field | np.ndarray, own_chiefs: bool = False) -> Paths:
        crafts = self.spacecraft(actual, own_chiefs)
        return fly(*crafts, times, self.forces, self.options, self.control(actual))


@cached_jit
def _at_rtn(chiefs: Array, rtn: Field, status: StatusItem, stand_in: Array) -> Array:
    chiefs = jnp.where(succeeded(status)[:, None], chiefs, stand_in[None])
    return chiefs + jax.vmap(offset_from_rtn, (0, None))(chiefs, jnp.asarray(rtn))


@cached_jit
def _own_parts(loop: Boxed, drawn: DrawnErrors) -> Any:
    return loop.unbox().own_parts(drawn)


def require_not_too_long(problem: Reconfiguration, duration: Any, name: str) -> None:
    require(
        lambda t, a, mu: t * np.sqrt(mu / a**3) <= 2 * np.pi * MOST_ORBITS * (1 + 1e-9),
        f"{name} is over the limit of {MOST_ORBITS} orbits. Shorten it; it is in seconds.",
        *(duration, problem.chief[0], problem.body.mu),
    )


def mission_of(
    problem: Reconfiguration,
    plan: Plan | None,
    errors: Sampler,
    forces: Forces | None,
    options: Options,
    *,
    controller: AbstractController | None = None,
    loop_slots: int | None = None,
) -> Mission:
    """Refuses errors that the flight could not feel, rather than ignore them.

    `loop_slots` is given if a loop fires the burns: it has so many beside those of the plan.
    """
    require_problem(problem, keeps_waypoints=True)
    require_not_too_long(problem, problem.duration, "The problem's `duration`")
    boxed = None if controller is None else Boxed(DispersedController(controller))
    forces, starts = forces_for(problem, forces), problem.initial_states()
    if plan is not None:
        require_one_plan(plan, "plan", type(plan))
        require_atmosphere_for(plan, forces)
        # Most slots of a low-thrust plan are unused, and every sample would have to sort them.
        plan = burns_in_order(plan) if has_pieces(plan) and loop_slots is None else plan
    slots: Any = np.zeros((slot_count(plan, controller, loop_slots), 0))
    in_mean = aimed(problem, forces, plan, options.max_steps)
    mission = Mission(in_mean, plan, boxed, forces, starts, options, slots, problem.target_rtn)
    if slot_count(plan) > _MOST_BURNS and not isinstance(plan, Burns):
        raise ValueError(f"`plan` has over {_MOST_BURNS:,} burns. Disperse it in stages.")
    if not callable(errors):
        raise TypeError(f"`errors` must be Errors or a sampler, not {type(errors).__name__}.")
    given = sources_of(errors, mission.burns)
    if mission.forces.drag is None and {"ballistic", "density"} & set(given):
        raise ValueError(
            "Errors of density or ballistic coefficient need drag. Pass truth.Forces(drag=...)."
        )
    continuous = isinstance(controller, Feedback) and controller.sample_period is None
    if "navigation" in given and loop_slots is None and (controller is None or continuous):
        raise ValueError(
            "Navigation errors need a loop that makes estimates: `Replanning`, `StationKeeping`, "
            "a controller, or feedback with a `sample_period`. In open loop, they are errors of "
            "the initial state."
        )
    return mission


@cached_jit
def measure_samples(
    problem: Reconfiguration, chiefs: Array, deputies: Array, status: StatusItem, stand_in: Array
) -> tuple[Float[Array, "samples 6"], StatusItem]:
    """The problem's mean coordinates. They are zero for a failure, so that no derivative is NaN."""
    status = first_failure(input_status(problem), status)
    e, _ = conic(deputies[:, :3].T, deputies[:, 3:].T, problem.body.mu)
    status = fail(status, e >= 1, Status.escaped)
    ok = succeeded(status)[:, None]
    chiefs = jnp.where(ok if len(chiefs) == len(ok) else ok.any(), chiefs, stand_in[None])
    deputies = jnp.where(ok, deputies, chiefs)
    measure = jax.vmap(coordinates_of(problem).measure, (0 if len(chiefs) > 1 else None, 0, None))
    found = measure(chiefs if len(chiefs) > 1 else chiefs[0], deputies, problem.body)
    status = fail(status, jnp.isnan(found).any(axis=1), Status.escaped)
    return jnp.where(succeeded(status)[:, None], found, 0.0), status
