"""A low-thrust plan as arcs that slide and stretch, in pieces that turn."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._cache import cached_jit
from ..._core import Field, Flag, Scalar, Vector6, is_concrete
from ...guidance import Reconfiguration
from ...guidance._internal import (
    FEWEST_SLOTS,
    Arcs,
    ArcVariables,
    PhaseClock,
    Times,
    linearise,
    middles_of,
)
from ...maneuvers import Burns, Thruster
from ...maneuvers._internal import Plan, pieces_in_order
from ._descent import AbstractSpace, Point
from ._miss import end_conditions

# Design choices. The descent ends when a step would save less than this share of the delta-v.
_WORTHWHILE = 2e-4
# At the end, an arc below this share is dropped, if that costs nothing.
_NEGLIGIBLE_SHARE = 1e-5
# Plans of about the same length then share a compilation.
_SLOTS_AT_A_TIME = 8
# Seconds. No thruster stops and starts again within this.
_TOUCHING = 1e-4


def without_idle_slots(plan: Burns) -> Burns:
    """The constrained optimiser moves every slot, so a concrete plan sheds the unused ones."""
    if not is_concrete(plan):
        return plan
    order = np.argsort(~np.asarray(plan._in_use()), kind="stable")
    count = _SLOTS_AT_A_TIME * (int(plan._in_use().sum()) // _SLOTS_AT_A_TIME + 1)
    return plan._take(order[:count])


def arcs_of_touching(plan: Plan) -> Float[Array, "... burns"]:
    """For pieces, in order, that were moved one by one: those that still touch are one firing."""
    begins = plan.start_times - jnp.roll(plan.end_times, 1, axis=-1) > _TOUCHING
    return jnp.cumsum(begins, axis=-1, dtype=float)


class ArcParameters(AbstractSpace):
    """`slots` has the slot in the plan `given` of each piece in `arcs`."""

    arcs: Arcs
    given: Burns
    slots: Int[Array, " pieces"]
    clock: PhaseClock

    def plan(self, variables: ArcVariables) -> Burns:
        return self.arcs.burns(variables)

    def in_given_slots(self, plan: Burns) -> Burns:
        def place(given: Array, moved: Array) -> Array:
            used = self.arcs.used.reshape(-1, *(1,) * (moved.ndim - 1))
            return given.at[self.slots].set(jnp.where(used, moved, given[self.slots]))

        placed = map(place, self.given._columns, plan._columns)
        return self.given._with(**dict(zip(plan._column_names, placed, strict=True)))

    def phase_rates(self, variables: ArcVariables) -> Times:
        return self.clock.rates(middles_of(variables))

    def _total(self, variables: ArcVariables) -> Scalar:
        return self.arcs.burns(variables).total_delta_v

    def _jacobian(self, point: Point) -> Array:
        return self.rows[:, None, None] * point.jacobian

    def _units(self, point: Point) -> ArcVariables:
        """The scale of each variable in which the cost and its curvature are both about 1."""
        none = jnp.zeros((len(self.slots), 2), bool)
        mobility = self.arcs.mobility(point.variables, point.phase_rates, none)
        own = jnp.concatenate([mobility.turning, mobility.own], axis=1)
        return jnp.sqrt(own * self._total(point.variables))

    def _step(self, point: Point, wanted: ArcVariables) -> ArcVariables:
        variables, rates, jacobian = point.variables, point.phase_rates, self._jacobian(point)
        residual = self.rows * point.miss + jnp.sum(jacobian * wanted[None], axis=(1, 2))
        step, _ = self.arcs.adjust(variables, jacobian, residual, rates, 0 * variables)
        return self.arcs.take_step(variables, wanted + step, rates)

    def cost(self, variables: ArcVariables, best: Point, pruning: Flag) -> Scalar:
        return self._total(variables)

    def newton_step(self, point: Point, start: ArcVariables, pruning: Flag) -> ArcVariables:
        return self._step(point, jnp.zeros_like(start))

    def slope(self, point: Point) -> tuple[ArcVariables, Vector6]:
        total, gradient = jax.value_and_grad(self._total)(point.variables)
        step, multiplier = self.arcs.adjust(
            point.variables, self._jacobian(point), jnp.zeros(6), point.phase_rates, -gradient
        )
        units = self._units(point)
        moves = (units > 0) & (-jnp.sum(gradient * step) > _WORTHWHILE * total)
        return jnp.where(moves, -step / jnp.where(moves, units, 1.0), 0.0), multiplier

    def step_along(self, point: Point, update: ArcVariables) -> ArcVariables:
        return self._step(point, self._units(point) * update)

    def prune(self, point: Point) -> ArcVariables:
        starts, ends = point.variables[:, 3:].T
        is_kept = ends - starts > _NEGLIGIBLE_SHARE * jnp.sum(ends - starts)
        return point.variables.at[:, 4].set(jnp.where(is_kept, ends, starts))

    def follow_bounds(self, point: Point, problem: Reconfiguration) -> ArcVariables:
        allowed = linearise(problem).allowed
        return self.arcs._replace(allowed=allowed).follow_windows(point.variables)

    def correction(self, point: Point, miss: Vector6) -> ArcVariables:
        residual = self.rows * miss
        return self.arcs.correction(
            point.variables, self._jacobian(point), residual, point.phase_rates
        )


@cached_jit(static=["count"])
def _around_arcs(
    problem: Reconfiguration, plan: Burns, thruster: Thruster | None, tolerance: Scalar, count: int
) -> tuple[ArcVariables, ArcParameters]:
    linear = jax.lax.stop_gradient(linearise(problem))
    slots, used, continues = (each[:count] for each in pieces_in_order(plan))
    pieces = plan._take(slots)
    arcs, variables = Arcs.of(
        jnp.stack([pieces.starts, pieces.end_times], axis=1),
        pieces.accelerations,
        used,
        continues,
        linear.allowed,
        thruster or pieces._strengths,
        linear.axes,
    )
    fixed = jax.lax.stop_gradient((end_conditions(linear, linear.axes), tolerance))
    return variables, ArcParameters(*fixed, arcs, plan, slots, linear.clock)


def around_arcs(
    problem: Reconfiguration, plan: Burns, thruster: Thruster | None, tolerance: Field
) -> tuple[ArcVariables, ArcParameters]:
    """A flight's derivative pays for unused slots, so a concrete plan sheds most of them."""
    count = FEWEST_SLOTS if is_concrete(plan) else len(plan.starts)
    while is_concrete(plan) and count < plan._in_use().sum():
        count *= 2
    return _around_arcs(problem, plan, thruster, tolerance, min(count, len(plan.starts)))
