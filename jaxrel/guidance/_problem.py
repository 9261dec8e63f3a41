"""The problem that planners solve."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._cache import brief_work, cached_jit
from .._core import (
    Field,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector6,
    all_finite,
    as_count,
    as_float64,
    as_positive,
    as_shape,
    broadcasting,
    fail,
    is_concrete,
    require,
    require_choice,
    require_type,
    require_x64,
)
from ..maneuvers import Impulses
from ..maneuvers._internal import Plan, Waypoint, as_waypoints, as_windows, require_one_plan
from ..orbits import EARTH, Body
from ..orbits._internal import as_elements, as_states, sense_of
from ..relative import rtn_to_state
from ..relative._internal import Coordinates, Equinoctial, Roe, offset_from_rtn
from ..truth import Drag, Forces, propagate
from ..truth._internal import MAX_STEPS, alone_under, require_one_coefficient, require_one_deputy

# An equinoctial set is refused this near its singular pole, where the other set is at its best.
_POLAR_CAP = np.radians(10.0)
NEAR_CIRCULAR = 0.01
# Seconds. Two burns nearer than this could not be commanded as two.
SENDABLE_SPACING = 1.0
# The slots of a plan whose burns have a largest size, if nothing else sets their number.
_SLOTS_TO_SPLIT = 24
_LIMITS = ("max_delta_v", "min_spacing", "max_burns", "min_delta_v")


class BurnLimits(eqx.Module):
    """What one burn can do, and how often and how many there may be. Give any of the four.

    A limit that is left out reads back as infinity or zero, or for `max_burns` as `None`.

    Args:
        max_delta_v: The largest size of one burn, m/s.
        min_spacing: The least time between two burns, s.
        max_burns: How many burns a plan holds. It sets a shape, so changing it recompiles.
        min_delta_v: The least size of a burn that fires, m/s.
    """

    max_delta_v: Field
    min_spacing: Field
    max_burns: int | None = eqx.field(static=True)
    min_delta_v: Field
    _given: tuple[str, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self,
        max_delta_v: Numbers | None = None,
        min_spacing: Numbers | None = None,
        max_burns: Any = None,
        min_delta_v: Numbers | None = None,
    ) -> None:
        self.max_delta_v = _as_limit(max_delta_v, "max_delta_v", "m/s", np.inf)
        self.min_spacing = _as_limit(min_spacing, "min_spacing", "seconds", 0.0)
        self.max_burns = None if max_burns is None else as_count(max_burns, "max_burns")
        self.min_delta_v = _as_limit(min_delta_v, "min_delta_v", "m/s", 0.0)
        given = zip(_LIMITS, (max_delta_v, min_spacing, max_burns, min_delta_v), strict=True)
        self._given = tuple(name for name, value in given if value is not None)
        message = "`min_delta_v` must be below `max_delta_v`."
        require(np.less, message, self.min_delta_v, self.max_delta_v)


def _as_limit(value: Numbers | None, name: str, unit: str, absent: float) -> Field:
    return as_float64(absent, name) if value is None else as_positive(value, name, unit)


def is_limited(limits: BurnLimits | None, *names: str) -> bool:
    """Whether any of these limits was given. The search for one that was not is never compiled."""
    return limits is not None and any(name in limits._given for name in names)


def least_spacing(limits: BurnLimits | None) -> Scalar:
    """The time that planners leave between two burns, s."""
    return jnp.maximum(0.0 if limits is None else limits.min_spacing, SENDABLE_SPACING)


def slot_count(limits: BurnLimits | None) -> int:
    """How many slots the optimal planner's plan has."""
    if limits is None:
        return 6
    return limits.max_burns or (_SLOTS_TO_SPLIT if is_limited(limits, "max_delta_v") else 6)


def too_near_equator(chief: Any, initial: Any, target: Any, xp: Any) -> Any:
    tilt = xp.maximum(xp.hypot(initial[4], initial[5]), xp.hypot(target[4], target[5]))
    # The millimetre refuses an equatorial chief even if δi is zero, since a flight's will not be.
    return xp.maximum(tilt, 1e-3) > 0.01 * chief[0] * xp.sin(chief[2])


def _as_axes(axes: str) -> str:
    if not isinstance(axes, str) or not axes or set(axes.lower()) - set("rtn"):
        raise ValueError(f'`axes` must be letters from "rtn", such as "t" or "tn", not {axes!r}.')
    return "".join(axis for axis in "rtn" if axis in axes.lower())


class Reconfiguration(eqx.Module):
    """Take a deputy from one mean relative orbit to another in a fixed time.

    This is the problem of Chernick and D'Amico's Section III. It is a pytree: `jax.vmap` over its
    numbers for a batch, or `jax.grad` through them.

    Args:
        chief: The chief's mean classical elements at t = 0, m and rad.
        initial: The deputy's mean `roe` at t = 0, in metres.
        target: Its wanted mean `roe` at the end, in metres.
        duration: Seconds.
        body: The central body. With `j2=0` the problem is Keplerian.
        forbidden: (W, 2) starts and ends, in seconds, of windows with no burn strictly inside.
        coordinates: "roe", or "equinoctial" for a chief near the equator, where `roe` is singular.
            `initial` and `target` are then δa, and a times the differences of mean longitude, ex,
            ey, 2 ix and 2 iy.
        retrograde: Use the retrograde equinoctial elements, for a chief near i = 180°.
        axes: The axes along which the deputy can thrust, in its own frame: letters from "rtn".
        in_plane: Require only δa, δλ and δe, and let δi drift. A miss still reports all six.
        limits: Limits on the size, spacing and number of burns.
        drag: A `truth.Drag`. Planners then allow for the difference between the two craft, and it
            is among the default forces wherever the problem is flown.
        waypoints: `refine.Waypoint`s to pass on the way. `through_waypoints`, `refine.impulses`,
            `refine.burns` and `refine.safe_impulses` meet them. What cannot refuses the problem.
        target_rtn: The target as an osculating `rtn` state, m and m/s, which `from_rtn` sets.
            Refinements and dispersions then aim at this state under whatever forces they fly, and
            `target` serves only the linear model.

    Examples:
        >>> chief = [6878e3, 0.001, 1.7, 0, 0, 0]
        >>> problem = guidance.Reconfiguration(
        ...     chief, [0, 0, 0, 300, 0, 400], [0, 0, 0, 200, 0, 250], duration=20_000
        ... )
        >>> problem.measure(*problem.initial_states())[3].round(6).item()
        300.0
    """

    chief: Field
    initial: Field
    target: Field
    duration: Field
    body: Body
    forbidden: Field
    limits: BurnLimits | None
    drag: Drag | None
    waypoints: tuple[Waypoint, ...]
    target_rtn: Field | None
    coordinates: str = eqx.field(static=True)
    retrograde: bool = eqx.field(static=True)
    axes: str = eqx.field(static=True)
    in_plane: bool = eqx.field(static=True)

    def __init__(
        self,
        chief: Numbers,
        initial: Numbers,
        target: Numbers,
        duration: Numbers,
        body: Body = EARTH,
        forbidden: Numbers | None = None,
        coordinates: Literal["roe", "equinoctial"] | str = "roe",
        *,
        retrograde: bool = False,
        axes: str = "rtn",
        in_plane: bool = False,
        limits: BurnLimits | None = None,
        drag: Drag | None = None,
        waypoints: Sequence[Waypoint] = (),
        target_rtn: Numbers | None = None,
    ) -> None:
        if drag is not None:
            require_one_coefficient(drag)
        require_type(body, "body", Body)
        require_type(limits, "limits", BurnLimits, type(None))
        require_choice(coordinates, "coordinates", "roe", "equinoctial")
        self.chief = as_shape(as_elements(chief, "chief", body), "chief", (6,))
        self.initial = as_shape(initial, "initial", (6,))
        self.target = as_shape(target, "target", (6,))
        self.duration = as_shape(duration, "duration", ())
        self.body = body
        self.forbidden = as_windows([] if forbidden is None else forbidden)
        self.limits = limits
        self.drag = drag
        self.waypoints = as_waypoints(waypoints)
        self.target_rtn = None if target_rtn is None else as_shape(target_rtn, "target_rtn", (6,))
        self.coordinates = coordinates
        self.retrograde = bool(retrograde)
        self.axes = _as_axes(axes)
        self.in_plane = bool(in_plane)

        require(np.greater_equal, "`duration` must not be negative.", self.duration, 0.0)
        for index, each in enumerate(self.waypoints):
            message = f"`waypoints[{index}]` comes after the problem's end. Its time is in seconds."
            require(np.less_equal, message, each.time, self.duration)
        if coordinates == "roe":
            require(
                lambda chief, initial, target: ~too_near_equator(chief, initial, target, np),
                Status[Status.near_equatorial],
                *(self.chief, self.initial, self.target),
            )
        else:
            require(
                lambda chief: (chief[2] if retrograde else np.pi - chief[2]) > _POLAR_CAP,
                f"At this inclination equinoctial coordinates need retrograde={not retrograde}.",
                self.chief,
            )
        for name in ("initial", "target"):
            require(
                _clears_surface,
                f"`{name}` puts the deputy's perigee underground. It is in metres.",
                *(self.chief, getattr(self, name), body.radius),
            )

    @classmethod
    def from_rtn(
        cls,
        chief: Numbers,
        initial: Numbers,
        target: Numbers,
        duration: Numbers,
        body: Body = EARTH,
        forbidden: Numbers | None = None,
        coordinates: Literal["roe", "equinoctial"] | str = "roe",
        *,
        forces: Forces | None = None,
        **options: Any,
    ) -> "Reconfiguration":
        """The problem whose `initial` and `target` are given as osculating `rtn` states.

        The target is kept as `target_rtn`, and is met as that state under any forces.

        Args:
            chief: The chief's elements at t = 0, m and rad. They are still mean ones.
            initial: The deputy in the chief's turning frame at t = 0, m and m/s.
            target: The same at the end.
            duration: Seconds.
            body: As for `Reconfiguration`.
            forbidden: As for `Reconfiguration`.
            coordinates: Those to which `initial` and `target` are converted.
            forces: The chief is flown under these to find the mean `target` at which the planners
                aim. By default they are those of the problem's `body` and `drag`.
            **options: The keyword arguments of `Reconfiguration`.
        """
        zero = np.zeros(6)
        blank = cls(chief, zero, zero, duration, body, forbidden, coordinates, **options)
        chiefs = chief_states(blank, forces)
        initial, target = as_shape(initial, "initial", (6,)), as_shape(target, "target", (6,))
        ends = blank.measure(chiefs, rtn_to_state(chiefs, jnp.stack([initial, target])))
        return dataclasses.replace(blank, initial=ends[0], target=ends[1], target_rtn=target)

    def initial_states(self) -> tuple[Vector6, Vector6]:
        """The chief's and the deputy's osculating inertial states at t = 0, in m and m/s."""
        require_x64()
        with brief_work():
            return _initial_states(self.chief, self.initial, self.body, coordinates_of(self))

    def measure(self, chief_state: Numbers, deputy_state: Numbers) -> Float[Array, "... 6"]:
        """The problem's mean coordinates, in metres, from osculating states. It broadcasts.

        Args:
            chief_state: The chief's inertial state, m and m/s.
            deputy_state: The deputy's at the same time.
        """
        chief = as_states(chief_state, "chief_state", self.body)
        deputy = as_states(deputy_state, "deputy_state", self.body)
        return mean_coordinates(chief, deputy, self.body, coordinates_of(self))

    def miss(self, chief_state: Numbers, deputy_state: Numbers) -> Float[Array, "... 6"]:
        """`measure` of a flight's final states, minus the target as seen from that chief.

        Args:
            chief_state: The chief's inertial state at the end, m and m/s.
            deputy_state: The deputy's.
        """
        reached = self.measure(chief_state, deputy_state)
        if self.target_rtn is None:
            return reached - jnp.broadcast_to(self.target, reached.shape)
        wanted = self.measure(chief_state, rtn_to_state(chief_state, self.target_rtn))
        return reached - jnp.broadcast_to(wanted, reached.shape)


def _clears_surface(chief: np.ndarray, differences: np.ndarray, radius: np.ndarray) -> np.bool_:
    """False only if the deputy's perigee is underground whichever way δe points."""
    least_e = abs(chief[1] - np.hypot(*differences[2:4]) / chief[0])
    return (least_e < 1) & ((chief[0] + differences[0]) * (1 - least_e) > radius)


def _measure(
    chief_state: Vector6, deputy_state: Vector6, body: Body, coordinates: Coordinates
) -> Vector6:
    return coordinates.measure(chief_state, deputy_state, body)


mean_coordinates = broadcasting(_measure, "(6),(6)->(6)")


@cached_jit
def mean_of_rtn(chief: Vector6, rtn: Vector6, body: Body, coordinates: Coordinates) -> Vector6:
    return coordinates.measure(chief, chief + offset_from_rtn(chief, rtn), body)


@cached_jit
def _initial_states(
    chief: Vector6, initial: Vector6, body: Body, coordinates: Coordinates
) -> tuple[Vector6, Vector6]:
    both = jnp.stack([jnp.zeros(6), initial])
    states = jax.vmap(lambda differences: coordinates.state(chief, differences, body))(both)
    return states[0], states[1]


def coordinates_of(problem: Reconfiguration) -> Coordinates:
    if problem.coordinates == "roe":
        return Roe()
    return Equinoctial(float(sense_of(problem.retrograde)))


def require_problem(problem: Reconfiguration, *, keeps_waypoints: bool = False) -> None:
    """A caller must say that it keeps waypoints, so that none can ignore them by oversight."""
    require_x64()
    require_type(problem, "problem", Reconfiguration)
    if problem.initial.shape != (6,) or problem.duration.shape != ():
        raise ValueError("`problem` is a batch. Map over it with jax.vmap.")
    if not keeps_waypoints:
        require_no_waypoints(problem)


def waypoints_of(problem: Reconfiguration, plan: Plan | None = None) -> tuple[Waypoint, ...]:
    """The problem's, or else those that the plan was made through. They may be in any order."""
    return problem.waypoints or getattr(plan, "waypoints", ())


def require_no_waypoints(problem: Reconfiguration, plan: Plan | None = None) -> None:
    if waypoints_of(problem, plan):
        raise ValueError(
            f"This aims at the target alone, and would drop the waypoints of the "
            f"{'problem' if problem.waypoints else 'plan'}. `guidance.through_waypoints`, "
            "`refine.impulses` and `refine.burns` keep them. To drop them, build it without them."
        )


def as_one_plan(plan: Impulses) -> Impulses:
    """An empty plan becomes one of unused slots."""
    require_one_plan(plan, "plan", Impulses)
    return (
        plan
        if plan.times.size
        else Impulses(np.zeros(6), np.zeros((6, 3)), waypoints=plan.waypoints)
    )


def required_mask(problem: Reconfiguration) -> np.ndarray:
    """One for each coordinate that must meet its target, otherwise zero."""
    return np.repeat([1.0, 0.0 if problem.in_plane else 1.0], [4, 2])


def with_duration(problem: Reconfiguration, duration: Any) -> Reconfiguration:
    return eqx.tree_at(lambda problem: problem.duration, problem, duration)


def without_waypoints(problem: Reconfiguration) -> Reconfiguration:
    return eqx.tree_at(lambda each: each.waypoints, problem, ())


def with_target(
    problem: Reconfiguration, target: Field, rtn: Field | None = None
) -> Reconfiguration:
    return eqx.tree_at(
        lambda each: (each.target, each.target_rtn),
        *(problem, (target, rtn)),
        is_leaf=lambda leaf: leaf is None,
    )


def with_limits(problem: Reconfiguration, limits: BurnLimits | None) -> Reconfiguration:
    return eqx.tree_at(lambda each: each.limits, problem, limits, is_leaf=lambda leaf: leaf is None)


def forces_for(problem: Reconfiguration, forces: Forces | None) -> Forces:
    """The forces to fly a problem under, which must share its body."""
    if forces is None:
        return Forces(problem.body, drag=problem.drag)
    require_one_deputy(forces)
    for ours, theirs in zip(*map(jax.tree.leaves, (problem.body, forces.body)), strict=True):
        require(
            np.equal,
            "`forces` and `problem` have different bodies, so their mean elements would disagree. "
            "Use truth.Forces(problem.body, ...).",
            *(ours, theirs),
        )
    return forces


def _final_chief(
    problem: Reconfiguration, forces: Forces | None, plan: Plan | None = None, **options: Any
) -> Vector6:
    start, forces = problem.initial_states()[0], forces_for(problem, forces)
    if plan is not None and plan._moves_chief:
        options["plan"] = plan
    else:
        forces = alone_under(forces, "chief")
    return propagate(start, start, problem.duration[None], forces, **options).chief[0]


def chief_states(problem: Reconfiguration, forces: Forces | None) -> Float[Array, "2 6"]:
    """The chief's osculating state at the start and, as flown, at the end."""
    end = _final_chief(problem, forces, throw=is_concrete(problem, forces))
    return jnp.stack([problem.initial_states()[0], end])


def aimed(
    problem: Reconfiguration,
    forces: Forces | None,
    plan: Plan | None = None,
    max_steps: Field | int = MAX_STEPS,
) -> Reconfiguration:
    """The problem in mean coordinates alone, for a flight under these forces.

    The mean coordinates of an `rtn` state depend on where the chief ends: so on the forces, and on
    a plan that moves the chief. They are NaN if it cannot be flown. The result has no `target_rtn`,
    and so shares its kernels with any other problem.
    """
    if problem.target_rtn is None:
        return problem
    chief = _final_chief(problem, forces, plan, throw=False, max_steps=max_steps)
    target = mean_of_rtn(chief, problem.target_rtn, problem.body, coordinates_of(problem))
    return with_target(problem, target)


def circular_status(problem: Reconfiguration) -> StatusItem:
    return fail(input_status(problem), ~(problem.chief[1] < NEAR_CIRCULAR), Status.not_circular)


def input_status(problem: Reconfiguration) -> StatusItem:
    """What the constructor would have refused, had the numbers been concrete."""
    a, e = problem.chief[0], jnp.abs(problem.chief[1])
    valid = all_finite(with_limits(problem, None)) & (e < 1)
    if (limits := problem.limits) is not None:
        valid &= all_finite(limits.min_spacing) & (limits.min_delta_v < limits.max_delta_v)
    status = fail(Status.successful, ~valid, Status.invalid_input)
    status = fail(status, a * (1 - e) <= problem.body.radius, Status.hit_surface)
    backward = (problem.duration < 0) | (problem.forbidden[:, 0] > problem.forbidden[:, 1]).any()
    status = fail(status, backward, Status.negative_time)
    if problem.coordinates == "roe":
        singular = too_near_equator(problem.chief, problem.initial, problem.target, jnp)
        status = fail(status, singular, Status.near_equatorial)
    return status
