"""A closed loop's deviations from its nominal flight, as one linear system from event to event.

The state joins the truth's deviation to the filter's, as in Geller, "Linear covariance techniques
for orbital rendezvous analysis and autonomous onboard mission planning", J. Guid. Control Dyn. 29
(2006). The filter's gains are those along the nominal flight.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core import solve_without_pivoting
from ...navigation._internal import (
    Assumptions,
    Layout,
    Leg,
    effects_over,
    error_columns,
    linearise_sensor,
    noise_columns,
    read_sensor,
    sensor_can_see,
)
from ...truth._internal import Observations

# The rows of the joint state: the true deviations, the held thrust's as delivered and as commanded,
# then each sensor's true bias, and last the filter's state.
OFFSET, DRAG, DELIVERED, COMMANDED, _BIASES = slice(6), 6, slice(7, 10), slice(10, 13), 13


class Nominal(NamedTuple):
    """At t = 0 and then just after each event."""

    times: Float[Array, " events+1"]
    chiefs: Float[Array, "events+1 6"]
    deputies: Float[Array, "events+1 6"]
    thrusts: Float[Array, "events+1 3"] | None


class Step(NamedTuple):
    """From one event to the next, and then the readings there."""

    motion: Float[Array, "*events 6 10"]  # from the first ten rows of the joint state
    transition: Float[Array, "*events states states"]  # the filter's
    noise: Float[Array, "*events states states"]
    sensed: Float[Array, "*events rows joint"]  # the innovations from the joint state
    jacobian: Float[Array, "*events rows states"]  # the filter's own
    variances: Float[Array, "*events rows"]


class Joint(NamedTuple):
    model: Assumptions
    layout: Layout

    @property
    def bias_sigmas(self) -> list[Array]:
        return [
            jnp.zeros(0) if each.bias_sigma is None else each.bias_sigma
            for each in self.model.sensors
        ]

    @property
    def estimate(self) -> slice:
        first = _BIASES + sum(map(len, self.bias_sigmas))
        return slice(first, first + self.layout.size)

    def _readings(self, nominal: Nominal, reads: Array) -> tuple[Array, Array, Array]:
        t, chief, deputy = nominal.times[1:], nominal.chiefs[1:].T, nominal.deputies[1:].T
        seen, first, parts = Observations(t, chief, deputy, chief, t), _BIASES, []
        for k, (sensor, sigmas) in enumerate(
            zip(self.model.sensors, self.bias_sigmas, strict=True)
        ):
            reading = read_sensor(sensor, seen, None, jnp.zeros((sensor._size, len(t))))
            point = jnp.pad(deputy - chief, [(0, len(sigmas)), (0, 0)])
            _, slopes, variances = linearise_sensor(sensor, seen, point, reading)
            slopes = jnp.moveaxis(
                slopes * (reads[:, k] & sensor_can_see(sensor, seen))[None, None], 2, 0
            )
            own = jnp.zeros((*slopes.shape[:2], self.layout.size)).at[..., :6].set(slopes[..., :6])
            if sensor.estimate_bias:
                own = own.at[..., self.layout.biases[k]].set(slopes[..., 6:])
            true = (
                jnp.zeros((*slopes.shape[:2], self.estimate.start)).at[..., :6].set(slopes[..., :6])
            )
            true = true.at[..., first : first + len(sigmas)].set(slopes[..., 6:])
            parts.append((jnp.concatenate([true, -own], axis=2), own, variances.T))
            first += len(sigmas)
        if not parts:
            blank = jnp.zeros((len(t), 1, self.estimate.stop))
            return blank, blank[..., self.estimate], blank[..., 0] + 1
        sensed, jacobian, variances = (
            jnp.concatenate(each, axis=1) for each in zip(*parts, strict=True)
        )
        return sensed, jacobian, variances

    def steps(self, nominal: Nominal, before: Float[Array, "events 6"], reads: Array) -> Step:
        """`before` is the deputy just before each event, and `reads` says which sensors do then."""
        model, layout, spans = self.model, self.layout, jnp.diff(nominal.times)
        thrust = jnp.zeros((3, len(spans))) if nominal.thrusts is None else nominal.thrusts[:-1].T
        leg = Leg(nominal.times[:-1], spans, nominal.chiefs[:-1].T, thrust, None)
        has_drag = model.forces.drag is not None
        effects = effects_over(model.environment, leg, nominal.deputies[:-1].T, before.T, has_drag)
        motion = jnp.moveaxis(effects if has_drag else jnp.insert(effects, DRAG, 0.0, axis=1), 2, 0)
        columns = [motion[..., : layout.drag.stop]]
        if nominal.thrusts is not None:
            columns.append(motion[..., DELIVERED] @ jnp.moveaxis(error_columns(thrust), 2, 0))
        identity = jnp.tile(jnp.eye(layout.size), (len(spans), 1, 1))
        transition = identity.at[:, :6, : layout.thrust.stop].set(jnp.concatenate(columns, axis=2))
        root = jnp.moveaxis(noise_columns(model.process_noise, spans), 2, 0)
        noise = (0 * identity).at[:, :6, :6].set(root @ root.swapaxes(1, 2))
        return Step(motion, transition, noise, *self._readings(nominal, reads))


class Pending(NamedTuple):
    """What has happened to every flight since they were last brought up to date."""

    transition: Float[Array, "joint joint"]
    noise: Float[Array, "states states"]  # the covariance that readings have added to the estimate

    @classmethod
    def nothing(cls, joint: Joint) -> "Pending":
        return cls(jnp.eye(joint.estimate.stop), jnp.zeros((joint.layout.size,) * 2))


def advance(joint: Joint, pending: Pending, claimed: Array, step: Step) -> tuple[Pending, Array]:
    """Over one step. `claimed` is the filter's own covariance, in Joseph's form."""
    rows, estimate = pending.transition, joint.estimate
    predicted = (
        (step.transition @ rows[estimate]).at[:6].add(step.motion[:, DELIVERED] @ rows[COMMANDED])
    )
    rows = jnp.concatenate([step.motion @ rows[:10], rows[6 : estimate.start], predicted])
    claimed = step.transition @ claimed @ step.transition.T + step.noise

    seen = step.jacobian @ claimed
    gain = solve_without_pivoting(seen @ step.jacobian.T + jnp.diag(step.variances), seen).T
    kept, added = (
        jnp.eye(len(claimed)) - gain @ step.jacobian,
        (gain * step.variances[None]) @ gain.T,
    )
    rows, carried = rows.at[estimate].add(gain @ (step.sensed @ rows)), kept @ step.transition
    pending = Pending(rows, carried @ pending.noise @ carried.T + added)
    return pending, kept @ claimed @ kept.T + added
