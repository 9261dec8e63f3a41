"""A reconfiguration in the linear model: Σ B(t_k) δv_k = change (Chernick and D'Amico, Eq 19)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._cache import cached_jit
from .._core import Matrix6, Scalar, Vector6, product, safe_norm
from ..models._internal import burn_effect, drag_effect, transition_matrix
from ..orbits import Body
from ..orbits._internal import (
    Nodal,
    SecularRates,
    nodal_from_elements,
    propagate_secular,
    secular_rates,
)
from ._phase import PhaseClock
from ._problem import Reconfiguration, coordinates_of, required_mask
from ._windows import Intervals, allowed_intervals

Times = Float[Array, " burns"]
DeltaVs = Float[Array, "burns 3"]

# A change smaller than this, in metres, is no change.
NEGLIGIBLE = 1e-6


class LinearPlan(NamedTuple):
    """Impulses inside a planner's kernel, where nothing is checked."""

    times: Times
    delta_vs: DeltaVs

    @property
    def sizes(self) -> Float[Array, " burns"]:
        return safe_norm(self.delta_vs)

    @property
    def used(self) -> Bool[Array, " burns"]:
        return self.sizes > 0

    @property
    def total_delta_v(self) -> Scalar:
        return self.sizes.sum()


class LinearProblem(eqx.Module):
    """In modified elements at the final time, whatever coordinates the problem was stated in.

    Attributes:
        gap: The target, less where the deputy would drift to.
        to_coordinates: Takes modified elements back to the problem's coordinates.
        required: One for each of those coordinates that must be met, otherwise zero.
        axes: One for each of R, T and N that may be used, otherwise zero.
    """

    chief: Nodal
    body: Body
    duration: Scalar
    allowed: Intervals
    gap: Vector6
    to_coordinates: Matrix6
    from_coordinates: Matrix6
    required: Vector6
    axes: Float[Array, "3"]

    @property
    def rates(self) -> SecularRates:
        return secular_rates(self.chief, self.body)

    @property
    def final_chief(self) -> Nodal:
        return propagate_secular(self.chief, self.duration, self.body)

    @property
    def clock(self) -> PhaseClock:
        return PhaseClock.of(self.chief, self.rates.mean_anomaly)

    @property
    def row_scale(self) -> Vector6:
        """Turns each element into the delta-v that it roughly costs."""
        n = self.rates.n
        return (n * jnp.ones(6)).at[1].divide(1 + 1.5 * n * self.duration)

    @property
    def _projection(self) -> Matrix6:
        """Drops the part of the modified elements that is not required."""
        dropped = (1 - self.required)[:, None] * self.to_coordinates
        return jnp.eye(6) - product(self.from_coordinates, dropped)

    @property
    def change(self) -> Vector6:
        """What the burns must supply."""
        return product(self._projection, self.gap)

    def _whole_effects(self, times: Times) -> Float[Array, "burns 6 3"]:
        each = jax.vmap(lambda t: burn_effect(self.chief, t, self.duration, self.body))
        return each(times) * self.axes[None, None]

    def effects(self, times: Times) -> Float[Array, "burns 6 3"]:
        """B at each time, less what is not required, with the columns of unusable axes zeroed."""
        effects, projection = self._whole_effects(times), self._projection
        # Only δi is ever dropped, so two columns of the projection differ from the identity's.
        dropped = (projection - jnp.eye(6))[None, :, 4:, None] * effects[:, None, 4:]
        return effects + dropped[:, :, 0] + dropped[:, :, 1]

    def _error(self, times: Times, delta_vs: DeltaVs) -> Vector6:
        return jnp.sum(self._whole_effects(times) * delta_vs[:, None], axis=(0, 2)) - self.gap

    def shortfall(self, times: Times, delta_vs: DeltaVs) -> Vector6:
        """What these burns achieve, minus `change`."""
        return self._projection @ self._error(times, delta_vs)

    def miss(self, times: Times, delta_vs: DeltaVs) -> Vector6:
        """In all six of the problem's coordinates."""
        return product(self.to_coordinates, self._error(times, delta_vs))


def drag_drift(problem: Reconfiguration, until: Scalar) -> Vector6:
    """What drag up to that time has done to the final modified elements."""
    if problem.drag is None:
        return jnp.zeros(6)
    chief, end = nodal_from_elements(jnp.asarray(problem.chief)), jnp.asarray(problem.duration)
    return drag_effect(chief, problem.drag, until, end, problem.body)


@cached_jit
def linearise(problem: Reconfiguration) -> LinearProblem:
    chief, duration = nodal_from_elements(jnp.asarray(problem.chief)), jnp.asarray(problem.duration)
    coordinates, final = coordinates_of(problem), propagate_secular(chief, duration, problem.body)
    drift = transition_matrix(chief, duration, problem.body) @ coordinates.to_modified(chief)
    return LinearProblem(
        chief=chief,
        body=problem.body,
        duration=duration,
        allowed=allowed_intervals(jnp.asarray(problem.forbidden), duration),
        gap=coordinates.to_modified(final) @ problem.target
        - drift @ problem.initial
        - drag_drift(problem, duration),
        to_coordinates=coordinates.from_modified(final),
        from_coordinates=coordinates.to_modified(final),
        required=jnp.asarray(required_mask(problem)),
        axes=jnp.asarray(np.array([axis in problem.axes for axis in "rtn"], float)),
    )
