"""A cheap, smooth model of how near a dispersed plan comes to a keep-out zone.

Positions are linear in the burns and the errors, about one flight of the truth model. Errors enter
by their covariance. Lengths are in the zone's own scale, in which it is the unit sphere.

At each time the zone is replaced by a tangent half-space, which turns the chance constraint into a
margin of so many standard deviations. See Blackmore, Ono and Williams, "Chance-constrained optimal
path planning with obstacles", IEEE Transactions on Robotics 27 (2011). They divide the risk among
the times. Here each time has all of it, and `_search` corrects the result by Monte Carlo.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from .._core import Field, Matrix6, Scalar, Vector6, safe_unit
from ..dispersion._internal import Faults
from ..guidance._internal import LinearProblem, Variables
from ..models._internal import transition_matrix
from ..orbits._internal import propagate_secular
from ..relative._internal import rtn_from_modified
from ..safety import KeepOut
from ..safety._internal import firing_in_failures, nearest_shares, stretch_of

# These are design choices. A failure is ignored if it is so rare that the risk allowed would let
# it enter the zone with this probability.
_IGNORED_ABOVE = 0.95
# The clearance given to an ignored failure, which is too large ever to be the least.
_IGNORED_CLEARANCE = 1e3
_DIRECTION_ITERATIONS = 3


class Spread(NamedTuple):
    """`covariance` is of the initial state, then of each burn's magnitude, pointing and time."""

    covariance: Float[Array, "errors errors"]
    missed: Float[Array, " burns"]


@jax.jit
def spread_of(faults: Faults) -> Spread:
    missed = faults.strength == 0
    sizes = jnp.where(missed, 0.0, faults.strength - 1)
    burns = jnp.concatenate([sizes[..., None], faults.pointing, faults.timing[..., None]], axis=2)
    errors = jnp.concatenate([faults.initial_state, burns.reshape(len(burns), -1)], axis=1)
    return Spread(errors.T @ errors / len(errors), missed.mean(axis=0, dtype=float))


def _solution_direction(matrices: Float[Array, "times 3 3"], vectors: Array) -> Array:
    """The direction of the solution, for positive definite matrices."""
    adjugate = jnp.cross(jnp.roll(matrices, -1, axis=1), jnp.roll(matrices, -2, axis=1))
    return safe_unit(jnp.sum(adjugate * vectors[:, None], axis=2))


def _riskiest_direction(mean: Array, covariance: Array, sigmas: Scalar) -> Array:
    """The direction from the zone's centre to the nearest point of the `sigmas` error ellipsoid."""

    def improve(_: Array, direction: Array) -> Array:
        variance = jnp.sum(direction[:, None] * covariance * direction[..., None], axis=(1, 2))
        weight = jnp.maximum(sigmas, 0.0) / jnp.sqrt(variance + 1e-12)
        return _solution_direction(jnp.eye(3)[None] + weight[:, None, None] * covariance, mean)

    return jax.lax.fori_loop(0, _DIRECTION_ITERATIONS, improve, safe_unit(mean))


class Risk(eqx.Module):
    """A change of state is expressed here by its effect on the final modified elements.

    Attributes:
        to_position: What such a change does to the position at each of the `times`.
        from_initial: The change that an error in the initial `rtn` makes.
        coasting: The position with no burns, offset so that the model matches a true flight.
        bias: That flight's miss, minus the linear model's.
    """

    linear: LinearProblem
    times: Float[Array, " times"]
    to_position: Float[Array, "times 3 6"]
    from_initial: Matrix6
    spread: Spread
    coasting: Float[Array, "times 3"]
    bias: Vector6
    failures: str = eqx.field(static=True)

    def miss(self, variables: Variables) -> Vector6:
        return self.linear.miss(variables[:, 3], variables[:, :3]) + self.bias

    def _cases(self, times: Array) -> tuple[Float[Array, "cases burns"], Float[Array, " cases"]]:
        """Which burns fire in each case, and its chance, which is 1 if it must be safe."""
        count = len(times)
        chances = {"none": jnp.zeros(0), "missed": self.spread.missed, "all": jnp.ones(2 * count)}[
            self.failures
        ]
        firing = jnp.concatenate([jnp.ones((1, count)), firing_in_failures(times)[: len(chances)]])
        return firing, jnp.append(1.0, chances)

    def clearances(self, variables: Variables, level: Any) -> Float[Array, "cases spans"]:
        """Between each two times, the low quantile of the clearance at this `level`."""
        times, delta_vs = variables[:, 3], variables[:, :3]
        effects, rates = jax.jvp(self.linear.effects, (times,), (jnp.ones_like(times),))
        changes = jnp.sum(effects * delta_vs[:, None], axis=2)
        by_pointing = jnp.cross(delta_vs[:, None], effects)
        by_timing = jnp.sum(rates * delta_vs[:, None], axis=2)
        by_error = jnp.concatenate([changes[..., None], by_pointing, by_timing[..., None]], axis=2)

        stage = jnp.sum(times[None] < self.times[:, None], axis=1)
        is_past = jnp.argsort(jnp.argsort(times))[None] < np.arange(len(times) + 1)[:, None]

        def of_case(firing: Array, chance: Scalar) -> Array:
            fired = is_past * firing[None]
            burns = jnp.einsum("sk,kij->sikj", fired, by_error).reshape(len(fired), 6, -1)
            jacobians = jnp.concatenate([jnp.tile(self.from_initial, (len(fired), 1, 1)), burns], 2)
            spreads = jnp.einsum("sij,jk,slk->sil", jacobians, self.spread.covariance, jacobians)
            path = self.coasting + jnp.sum(
                self.to_position * (fired @ changes)[stage, None], axis=2
            )

            # A fast pass could otherwise cross the zone between two of the times.
            chords = jnp.diff(path, axis=0)
            share = jax.lax.stop_gradient(nearest_shares(path[:-1], chords))[:, None]
            mean, spreads = path[:-1] + share * chords, spreads[stage[:-1]]
            maps = self.to_position[:-1] + share[..., None] * jnp.diff(self.to_position, axis=0)

            allowed = level / jnp.maximum(chance, 1e-300)
            sigmas = -ndtri(jnp.minimum(allowed, _IGNORED_ABOVE))
            covariance = jnp.einsum("tij,tjk,tlk->til", maps, spreads, maps)
            direction = _riskiest_direction(*jax.lax.stop_gradient((mean, covariance, sigmas)))
            sensitivity = jnp.sum(direction[..., None] * maps, axis=1)
            variance = jnp.sum(sensitivity[:, None] * spreads * sensitivity[..., None], axis=(1, 2))
            least = jnp.sum(direction * mean, axis=1) - sigmas * jnp.sqrt(variance + 1e-18)
            return jnp.where(allowed < _IGNORED_ABOVE, least, _IGNORED_CLEARANCE)

        return jax.vmap(of_case)(*self._cases(jax.lax.stop_gradient(times)))


@eqx.filter_jit
def risk_model(
    linear: LinearProblem, zone: KeepOut, times: Field, spread: Spread, failures: str
) -> Risk:
    chief, body = linear.chief, linear.body
    back = jnp.linalg.inv(transition_matrix(chief, linear.duration, body))

    def to_rtn(t: Scalar) -> Matrix6:
        at_t = jax.jacfwd(rtn_from_modified, 1)(
            propagate_secular(chief, t, body), jnp.zeros(6), body
        )
        return at_t @ transition_matrix(chief, t, body) @ back

    maps = jax.vmap(to_rtn)(times)
    to_position = maps[:, :3] * stretch_of(zone)[0][None, :, None]
    blank = jnp.zeros((len(times), 3)), jnp.zeros(6)
    return Risk(
        linear, jnp.asarray(times), to_position, jnp.linalg.inv(maps[0]), spread, *blank, failures
    )


@jax.jit
def anchor_to_flight(
    risk: Risk, zone: KeepOut, variables: Variables, positions: Array, miss: Vector6
) -> Risk:
    """Offset the model so that it gives these RTN positions and this miss for this plan."""
    (scale, centre), times, delta_vs = stretch_of(zone), variables[:, 3], variables[:, :3]
    changes = jnp.sum(risk.linear.effects(times) * delta_vs[:, None], axis=2)
    so_far = (times[None] < risk.times[:, None]) @ changes
    coasting = (positions - centre[None]) * scale[None] - jnp.sum(
        risk.to_position * so_far[:, None], axis=2
    )
    bias = miss - risk.linear.miss(times, delta_vs)
    return eqx.tree_at(lambda risk: (risk.coasting, risk.bias), risk, (coasting, bias))
