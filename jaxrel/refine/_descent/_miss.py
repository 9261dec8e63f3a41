"""Fly a plan to its miss, in the truth model or a linear one."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import Field, Scalar, Status, StatusItem, Vector3, Vector6, fail
from ...guidance import Reconfiguration
from ...guidance._internal import LinearProblem, coordinates_of, mean_of_rtn
from ...maneuvers import Burns
from ...maneuvers._internal import Plan
from ...models._internal import propagate_arcs
from ...orbits import Body
from ...orbits._internal import keplerian_rate
from ...relative._internal import Coordinates, rtn_from_offset
from ...truth import Forces, propagate
from ...truth._internal import Environment, Options, cheap_forces

# With more variables than this, six passes in reverse cost less than one forward for each.
_MOST_TANGENTS = 200
# The Jacobian of one flight serves another that ends within this fraction of the orbit's radius.
# Its relative error is about that fraction, and the excess in the cost about the square of it.
_NEAR_ENOUGH = 0.02

_Jacobian = Float[Array, "6 ..."]


def _jacobian(function: Callable[[Any], Any], variables: Array) -> tuple[_Jacobian, Any]:
    differentiate = jax.jacrev if variables.size > _MOST_TANGENTS else jax.jacfwd
    return differentiate(function, has_aux=True)(variables)


def end_conditions(linear: LinearProblem, axes: Vector3) -> Vector6:
    """The scale of each end condition, or zero for one that is not enforced."""
    # δi is controllable only with the normal axis, and the rest only with an in-plane one.
    steerable = jnp.full(6, axes[:2].max()).at[4:].set(axes[2])
    return linear.row_scale * steerable * linear.required


class AbstractMissModel(eqx.Module):
    """The part of a problem that a flight needs, so that changing the rest does not recompile."""

    duration: Field
    coordinates: Coordinates
    target: Field

    @abc.abstractmethod
    def miss(self, plan: Plan, *, plan_only: bool) -> tuple[Vector6, StatusItem]:
        """`plan_only` promises that nothing else is being differentiated."""

    def linearise(
        self, plan_of: Callable[[Any], Plan], variables: Array
    ) -> tuple[Vector6, _Jacobian, StatusItem]:
        """The miss, and its Jacobian in the variables of the plan."""

        def miss_and_status(variables: Array) -> tuple[Vector6, tuple[Vector6, StatusItem]]:
            miss, status = self.miss(plan_of(variables), plan_only=True)
            return miss, (miss, status)

        jacobian, (miss, status) = _jacobian(miss_and_status, variables)
        return miss, jacobian, status


class TruthMiss(AbstractMissModel):
    starts: tuple[Vector6, Vector6]
    forces: Forces
    options: Options
    # Left only if the plan moves the chief, so that the mean target changes with every step.
    target_rtn: Field | None

    @classmethod
    def of(cls, problem: Reconfiguration, forces: Forces, options: Options) -> "TruthMiss":
        ends = problem.duration, coordinates_of(problem), problem.target
        return cls(*ends, problem.initial_states(), forces, options, problem.target_rtn)

    def miss(self, plan: Plan, *, plan_only: bool) -> tuple[Vector6, StatusItem]:
        return self.fly(plan, self.forces, plan_only)[:2]

    def fly(
        self, plan: Plan, forces: Forces, plan_only: bool
    ) -> tuple[Vector6, StatusItem, Float[Array, "2 3"]]:
        """The miss under these forces, the status, and where the two craft end."""
        end, options = self.duration[None], self.options.as_keywords()
        flight = propagate(*self.starts, end, forces, plan=plan, throw=False, **options)
        chief = flight.chief[0]
        if plan_only and not plan._moves_chief:
            chief = jax.lax.stop_gradient(chief)
        reached = self.coordinates.measure(chief, flight.deputies[0], forces.body)
        target = self.target
        if self.target_rtn is not None:
            target = mean_of_rtn(chief, self.target_rtn, forces.body, self.coordinates)
        return reached - target, flight.status, jnp.stack([chief, flight.deputies[0]])[:, :3]


class QuasiNewtonMiss(AbstractMissModel):
    """The true miss, with the Jacobian of a flight without the costly forces.

    That Jacobian is many times quicker to compile and to run. If the two flights end too far apart
    for it to serve, the status is `not_converged`.
    """

    exact: TruthMiss

    @classmethod
    def of(cls, exact: TruthMiss) -> "QuasiNewtonMiss":
        return cls(exact.duration, exact.coordinates, exact.target, exact)

    @staticmethod
    def suits(plan: Plan, forces: Forces) -> bool:
        """A plan that moves the chief steers by drag, so its Jacobian needs the true air."""
        environment = Environment.of(forces)
        is_slow = environment.has_short_waves or environment.has_costly_air
        return is_slow and not plan._moves_chief

    def miss(self, plan: Plan, *, plan_only: bool) -> tuple[Vector6, StatusItem]:
        return self.exact.miss(plan, plan_only=plan_only)

    def linearise(
        self, plan_of: Callable[[Any], Plan], variables: Array
    ) -> tuple[Vector6, _Jacobian, StatusItem]:
        def cheap_flight(variables: Array) -> tuple[Vector6, Any]:
            miss, _, ends = self.exact.fly(
                plan_of(variables), cheap_forces(self.exact.forces), True
            )
            return miss, ends

        miss, status, ends = self.exact.fly(plan_of(variables), self.exact.forces, True)
        jacobian, cheap_ends = _jacobian(cheap_flight, variables)
        is_near = jnp.linalg.norm(cheap_ends - ends) < _NEAR_ENOUGH * jnp.linalg.norm(ends)
        return miss, jacobian, fail(status, ~is_near, Status.not_converged)


class LinearMiss(AbstractMissModel):
    """The model flies from the first ignition to the last cut-off; the coasts outside are exact.

    A linear model cannot coast for hours at hundreds of kilometres. The burns must be in order.
    """

    chief: Field
    initial: Field
    body: Body
    model: str = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Reconfiguration, model: str) -> "LinearMiss":
        ends = problem.duration, coordinates_of(problem), problem.target
        body = eqx.tree_at(lambda body: body.j2, problem.body, np.zeros(()))
        return cls(*ends, problem.chief, problem.initial, body, model)

    def _coast(self, differences: Vector6, t: Scalar) -> Vector6:
        a = self.chief[0]
        drift = keplerian_rate(a + differences[0], self.body) - keplerian_rate(a, self.body)
        return differences.at[1].add(a * drift * t)

    def _state(self, t: Scalar, differences: Vector6) -> Vector6:
        chief = self.chief.at[5].add(keplerian_rate(self.chief[0], self.body) * t)
        return self.coordinates.state(chief, differences, self.body)

    def miss(self, plan: Plan, *, plan_only: bool) -> tuple[Vector6, StatusItem]:
        assert isinstance(plan, Burns)
        ignition, cut_off = plan.starts[0], plan.starts[-1] + plan.durations[-1]
        coasts = jnp.append(jnp.diff(plan.starts) - plan.durations[:-1], 0.0)
        # A gap that rounding has made negative is a gap of zero, with its derivative kept.
        coasts -= jax.lax.stop_gradient(jnp.minimum(coasts, 0.0))
        lengths = jnp.stack([plan.durations, coasts], axis=1).reshape(-1)
        thrusts = jnp.stack([plan.accelerations, 0 * plan.accelerations], axis=1).reshape(-1, 3)

        offsets = jnp.zeros((3, 6)).at[1].set(self._coast(self.initial, ignition))
        times = jnp.stack([ignition, ignition, cut_off])
        chief, deputy, later = jax.vmap(self._state)(times, offsets)
        start = rtn_from_offset(chief, deputy - chief)
        end = propagate_arcs(start, self.chief[0], thrusts, lengths, self.body, model=self.model)[
            -1
        ]
        reached = mean_of_rtn(later, end, self.body, self.coordinates)
        return self._coast(reached, self.duration - cut_off) - self.target, Status.successful
