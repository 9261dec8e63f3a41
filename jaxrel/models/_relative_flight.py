"""Integrate the equations of relative motion, from event to event."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._cache import cached_filter_jit
from .._core import (
    AbstractOutcome,
    Numbers,
    Scalar,
    Status,
    StatusItem,
    Vector3,
    Vector6,
    all_finite,
    as_count,
    as_positive,
    as_shape,
    as_stops,
    by_forward_jacobian,
    fail,
    first_failure,
    nan_unless,
    require_choice,
    succeeded,
    throw_if_failed,
)
from ..maneuvers import Burns
from ..maneuvers._internal import require_one_plan
from ..orbits._internal import as_state, dot, onto_axes, rtn_axes
from ..relative._internal import curvilinear_from_rtn, offset_from_rtn, rtn_from_curvilinear
from ..truth import Forces
from ..truth._internal import DEFAULT_FORCES, Dynamics, Environment, craft_of, require_one_deputy
from ._relative_equations import Chief, angle_rates, time_rates

Acceleration = Callable[[Scalar, Vector6], Any]
# The chief's inertial state, the relative state and the time.
Packed = Float[Array, "13"]
Thrusts = Float[Array, "2 3"]


class RelativeFlight(AbstractOutcome):
    """What `integrate_relative` returns. If it failed, the numbers are NaN.

    Attributes:
        times: (T,) seconds from the start.
        chief: (T, 6) inertial states, m and m/s.
        rtn: (T, 6) the deputy in the chief's RTN frame, as `relative.state_to_rtn` gives it.
        status: A `Status`. See also `.ok` and `.message`.
    """

    times: Float[Array, " times"]
    chief: Float[Array, "times 6"]
    rtn: Float[Array, "times 6"]
    status: StatusItem


class _Model(NamedTuple):
    """Pairs are the chief's, then the deputy's."""

    forces: Forces
    extras: tuple[Acceleration | None, Acceleration | None]
    by_angle: bool
    equations: str
    curvilinear: bool

    @property
    def is_dimensionless(self) -> bool:
        return self.by_angle or self.equations != "exact"

    def central(self, position: Vector3) -> Vector3:
        return -self.forces.body.mu * position * jax.lax.rsqrt(dot(position, position)) ** 3

    def perturbation(self, craft: int, t: Scalar, state: Vector6, thrusts: Thrusts) -> Vector3:
        """The inertial acceleration of one craft, excluding point-mass gravity."""
        own, extra = craft_of(self.forces, craft == 0, 1), self.extras[craft]
        dynamics = Dynamics(Environment.of(self.forces), own, thrusts[craft, :, None])
        total = dynamics.acceleration(t, state[:3, None], state[3:, None])[:, 0]
        if extra is not None:
            total += as_shape(extra(t, state), "acceleration(t, state)", (3,))
        return total - self.central(state[:3])

    def chief(self, state: Vector6, perturbation: Vector3 | None = None) -> Chief:
        perturbation = jnp.zeros(3) if perturbation is None else perturbation
        return Chief.at(state, perturbation, jnp.asarray(self.forces.body.mu))

    def from_rtn(self, chief: Chief, rtn: Vector6) -> Vector6:
        if self.curvilinear:
            rtn = curvilinear_from_rtn(rtn, chief.radius, chief.radial_speed)
        return chief.to_dimensionless(rtn) if self.is_dimensionless else rtn

    def to_rtn(self, chief: Chief, state: Vector6) -> Vector6:
        rtn = chief.in_metres(state) if self.is_dimensionless else state
        if self.curvilinear:
            return rtn_from_curvilinear(rtn, chief.radius, chief.radial_speed)
        return rtn

    def rates(self, packed: Packed, thrusts: Thrusts) -> Packed:
        chief_inertial, state, t = packed[:6], packed[6:12], packed[12]
        axes, perturbation = (
            rtn_axes(chief_inertial[:3], chief_inertial[3:]),
            self.perturbation(0, t, chief_inertial, thrusts),
        )
        chief = self.chief(chief_inertial, onto_axes(perturbation, axes))

        def difference(craft: int, state: Vector6) -> Vector3:
            offset = offset_from_rtn(
                chief_inertial, chief.in_metres(state) if self.is_dimensionless else state
            )
            return onto_axes(
                self.perturbation(craft, t, chief_inertial + offset, thrusts) - perturbation, axes
            )

        def in_angle(state: Vector6) -> Vector6:
            forcing_difference = difference(0 if self.curvilinear else 1, state)
            return angle_rates(
                state, forcing_difference, chief, circular=self.equations == "circular"
            )

        if not self.is_dimensionless:
            relative = time_rates(state, difference(1, state), chief)
        elif self.equations == "exact":
            relative = chief.turn_rate * in_angle(state)
        else:
            # The linear forms are the exact one to first order in the separation. Curved axes turn
            # with the deputy, so its own forces keep their direction in them.
            constant, change = jax.jvp(in_angle, (jnp.zeros(6),), (state,))
            if self.curvilinear:
                constant = angle_rates(0 * state, difference(1, 0 * state), chief, circular=True)
            relative = chief.turn_rate * (constant + change)
        pull = self.central(chief_inertial[:3]) + perturbation
        rates = jnp.concatenate([chief_inertial[3:], pull, relative, jnp.ones(1)])
        return rates / chief.turn_rate if self.by_angle else rates

    def underground(self, packed: Packed) -> Array:
        chief = self.chief(packed[:6])
        deputy = self.to_rtn(chief, packed[6:12])[:3].at[0].add(chief.radius)
        return jnp.minimum(chief.radius**2, dot(deputy, deputy)) < self.forces.body.radius**2


def _legs(stops: Array, plans: tuple[Burns, Burns]) -> tuple[Array, Array, Array]:
    """The length of each leg, the thrusts on it, and which leg ends at each stop."""
    events, changes = [stops], [jnp.zeros((len(stops), 2, 3))]
    for craft, plan in enumerate(plans):
        switched = jnp.zeros((len(plan.starts), 2, 3)).at[:, craft].set(plan.accelerations)
        events += [jnp.asarray(plan.starts), jnp.asarray(plan.starts + plan.durations)]
        changes += [switched, -switched]
    events, last = jnp.concatenate(events), stops[jnp.argmax(stops)]
    # Stops go first among ties, so an event after the last one adds a leg of no length or effect.
    order = jnp.argsort(events, stable=True)
    lengths = jnp.diff(jnp.where(events > last, last, events)[order], prepend=0.0)
    changes = jnp.concatenate(changes)[order]
    return lengths, jnp.cumsum(changes, axis=0) - changes, jnp.argsort(order)[: len(stops)]


@cached_filter_jit
def _integrate(
    model: _Model,
    chief_state: Vector6,
    rtn: Vector6,
    stops: Array,
    plans: tuple[Burns, Burns],
    relative_tolerance: Scalar,
    max_steps: int,
) -> RelativeFlight:
    chief = model.chief(chief_state)
    sizes = jnp.repeat(chief.radius * jnp.stack([1.0, chief.turn_rate]), 3)
    units = [sizes, jnp.ones(6) if model.is_dimensionless else sizes, 1 / chief.turn_rate[None]]
    units = jax.lax.stop_gradient(jnp.concatenate(units))

    def fly_leg(carry: tuple[Packed, StatusItem], leg: tuple[Scalar, Thrusts]) -> tuple:
        start, status = carry
        length = jnp.where(succeeded(status), leg[0], 0.0)

        def solve(scaled: Packed) -> tuple[Packed, StatusItem]:
            # Each leg runs from 0 to 1, so that one of no length still has its derivative.
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(lambda _, y, __: length * model.rates(y * units, leg[1]) / units),
                diffrax.Dopri8(scan_kind="lax"),
                0.0,
                1.0,
                None,
                scaled,
                stepsize_controller=diffrax.PIDController(
                    rtol=relative_tolerance, atol=relative_tolerance
                ),
                event=diffrax.Event(lambda t, y, args, **_: model.underground(y * units)),
                adjoint=diffrax.ForwardMode(),
                max_steps=max_steps,
                throw=False,
            )
            status = fail(Status.successful, jnp.asarray(solution.event_mask), Status.hit_surface)
            stalled = solution.result != diffrax.RESULTS.successful
            return jnp.asarray(solution.ys)[0], fail(status, stalled, Status.max_steps_reached)

        scaled, outcome = by_forward_jacobian(solve, start / units)
        status = first_failure(status, outcome)
        end = jnp.where(succeeded(status), scaled * units, start)
        return (end, status), end

    lengths, thrusts, stopping = _legs(stops, plans)
    start = jnp.concatenate([chief_state, model.from_rtn(chief, rtn), jnp.zeros(1)])
    finite = all_finite(start, stops, plans, model.forces)
    status = fail(Status.successful, ~finite, Status.invalid_input)
    backward = (lengths < 0).any() | (plans[0].durations < 0).any() | (plans[1].durations < 0).any()
    status = fail(status, backward, Status.negative_time)
    (_, status), ends = jax.lax.scan(fly_leg, (start, status), (lengths, thrusts))

    ends = ends[stopping]
    rtns = jax.vmap(lambda end: model.to_rtn(model.chief(end[:6]), end[6:12]))(ends)
    return RelativeFlight(*nan_unless(succeeded(status), (ends[:, 12], ends[:, :6], rtns)), status)


def _as_burns(plan: Burns | None, name: str) -> Burns:
    plan = Burns([], [], []) if plan is None else plan
    require_one_plan(plan, name, Burns)
    return plan


def integrate_relative(
    chief_state: Numbers,
    rtn: Numbers,
    stops: Numbers,
    forces: Forces = DEFAULT_FORCES,
    *,
    plan: Burns | None = None,
    chief_plan: Burns | None = None,
    acceleration: Acceleration | None = None,
    chief_acceleration: Acceleration | None = None,
    form: Literal["time", "angle"] | str = "time",
    equations: Literal["exact", "linear", "circular"] | str = "exact",
    curvilinear: bool = False,
    relative_tolerance: Numbers = 1e-14,
    max_steps: int = 20_000,
    throw: bool = True,
) -> RelativeFlight:
    """Integrate Van der Ha and Mugellesi's equations of relative motion, with diffrax's Dopri8.

    The exact ones agree with `truth.propagate`, which is much faster for a batch. Use these to
    measure the linearisation error, or to integrate in the orbital angle. `jax.grad` and
    `jax.jacfwd` both work.

    Args:
        chief_state: (6,) inertial, m and m/s.
        rtn: (6,) the deputy at the start in the chief's RTN frame, m and m/s.
        stops: (T,) where to save, in any order: seconds, or radians in the angle form.
        forces: Point mass and J2 by default.
        plan: The deputy's `Burns`, along its own axes (Eq 6). In the angle form their starts and
            durations are in radians.
        chief_plan: The chief's `Burns`, along its own axes.
        acceleration: A smooth function of the time in seconds and the deputy's inertial state,
            which returns a further inertial acceleration, (3,) in m/s².
        chief_acceleration: A function like `acceleration`, which acts on the chief.
        form: The independent variable. The angle is ν, which grows from zero at h/r².
        equations: "exact" (Eq 4 and 5, or 10 to 12); "linear" in the separation, for any chief
            (Eq 14); or linear about a "circular" one (Eq 15 and 16).
        curvilinear: Solve the linear equations in curvilinear coordinates, which removes the error
            due to along-track range. `rtn` and the result stay rectilinear.
        relative_tolerance: The error allowed in one step, as a fraction of the orbit's radius.
        max_steps: The most steps between two stops or switches. An orbit takes about 60.
        throw: Raise on failure. Otherwise the status says so.

    Examples:
        >>> chief = orbits.elements_to_state([7500e3, 0.1, 1.0, 0, 0, 0])
        >>> flight = models.integrate_relative(chief, [100, 0, 0, 0, 0, 0], [3000])
        >>> flight.rtn[0, :2].round().tolist()
        [887.0, -1917.0]
    """
    require_one_deputy(forces)
    require_choice(form, "form", "time", "angle")
    require_choice(equations, "equations", "exact", "linear", "circular")
    extras = chief_acceleration, acceleration
    if not all(extra is None or callable(extra) for extra in extras):
        raise TypeError("An `acceleration` must be a function of time and state, or None.")
    flight = _integrate(
        _Model(forces, extras, form == "angle", equations, curvilinear and equations != "exact"),
        as_state(chief_state, "chief_state", forces.body),
        as_shape(rtn, "rtn", (6,)),
        as_stops(stops, "stops"),
        (_as_burns(chief_plan, "chief_plan"), _as_burns(plan, "plan")),
        as_positive(relative_tolerance, "relative_tolerance", "orbit radii"),
        as_count(max_steps, "max_steps"),
    )
    return throw_if_failed(flight, throw)
