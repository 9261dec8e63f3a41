"""A cheap, smooth model of how near a dispersed plan comes to a keep-out zone.

Positions are those of `_path`. Errors enter linearly, by their covariance. Lengths are in the
zone's own scale, in which it is the unit sphere.

At each time the zone is replaced by a tangent half-space, which turns the chance constraint into a
margin of so many standard deviations. See Blackmore, Ono and Williams, "Chance-constrained optimal
path planning with obstacles", IEEE Transactions on Robotics 27 (2011). They divide the risk among
the times. Here each time has all of it, and Monte Carlo corrects the result.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from ... import dispersion
from ..._cache import cached_filter_jit, cached_jit
from ..._core import Boxed, Field, Scalar, Status, safe_unit
from ...dispersion._internal import DrawnErrors, Sampler, draw_errors, quantile_ranks, sources_of
from ...guidance import Reconfiguration
from ...maneuvers import Impulses
from ...safety import KeepOut
from ...safety._internal import firing_in_failures, stretch_of
from ...truth import Forces
from ...truth._internal import Options
from ._flown import Flight, Setting
from ._inequalities import Least, OutsideZone, Rows, nearest_on_chords
from ._path import Path, map_craft

# These are design choices. A failure is ignored if it is so rare that the risk allowed would let
# it enter the zone with this probability.
_IGNORED_ABOVE = 0.95
# The clearance given to an ignored failure, which is too large ever to be the least.
_IGNORED_CLEARANCE = 1e3
_DIRECTION_ITERATIONS = 3
# The clearance to aim for, above 1.
_SLACK = 0.003
# A correction flies enough samples for this many to lie below the quantile, within these bounds.
_TAIL_SAMPLES, _FEWEST_FLIGHTS, MOST_TRIALS = 40, 1024, 32768
# The most samples in one call, which bounds the memory.
_SAMPLES_PER_CALL = 2**16


class Spread(NamedTuple):
    """`covariance` is of the initial state, then of each burn's magnitude, pointing and time."""

    covariance: Float[Array, "errors errors"]
    missed: Float[Array, " burns"]


@cached_jit
def spread_of(drawn: DrawnErrors) -> Spread:
    missed = drawn.strength == 0
    sizes = jnp.where(missed, 0.0, drawn.strength - 1)
    burns = jnp.concatenate([sizes[..., None], drawn.pointing, drawn.timing[..., None]], axis=2)
    errors = jnp.concatenate([drawn.initial_state, burns.reshape(len(burns), -1)], axis=1)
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


class Trials(NamedTuple):
    """Flies a plan's samples in the truth model."""

    problem: Reconfiguration
    forces: Forces
    zone: KeepOut
    coast: Field
    drift: Field  # which is at least as long
    passive: bool
    options: Options
    seed: np.ndarray

    @property
    def until(self) -> np.ndarray:
        """The latest time that is watched."""
        return np.asarray(self.problem.duration + (self.drift if self.passive else self.coast))

    def clearances(self, plan: Impulses, errors: Sampler, indices: range) -> np.ndarray:
        """The least clearance of each sample. NaN for one that failed."""
        pieces = []
        for first in indices[::_SAMPLES_PER_CALL]:
            flown = dispersion.monte_carlo(
                *(self.problem, plan, errors),
                samples=min(_SAMPLES_PER_CALL, indices.stop - first),
                seed=int(self.seed),
                forces=self.forces,
                first=first,
                keep_out=self.zone,
                coast=self.coast,
                free_drift=self.passive,
                drift=self.drift,
                **self.options.as_keywords(),
            )
            drift = flown.free_drift
            each: list[Any] = [flown.approach, *([drift.missed, drift.abandoned] if drift else [])]
            pieces.append(np.column_stack([one.clearance for one in each]).min(axis=1))
        return np.concatenate(pieces)


class LikelyOutsideZone(OutsideZone):
    """One craft's impulses enter the zone with no more than this `chance`.

    Attributes:
        failures: Which are modelled: "none", each burn "missed" by chance, or "all" for certain.
        flights: How many samples correct the model.
        level: The lowest quantile that they show well. From there the model extrapolates.
    """

    spread: Spread
    chance: Field
    level: Field
    flights: np.ndarray
    trials: Trials
    errors: Boxed
    failures: str = eqx.field(static=True)

    @classmethod
    def of(cls, trials: Trials, errors: Sampler, chance: float, burns: int) -> "LikelyOutsideZone":
        most = MOST_TRIALS // (4 if trials.passive else 1)
        flights = int(np.clip(_TAIL_SAMPLES / chance, _FEWEST_FLIGHTS, most))
        numbers = chance, max(chance, _TAIL_SAMPLES / flights), flights
        spread = spread_of(draw_errors(errors, trials.seed, np.asarray(0), MOST_TRIALS, burns))
        failures = "missed" if "missed" in sources_of(errors, burns) else "none"
        watched = Boxed(trials.zone), np.zeros(()), trials.until
        parts: list[Any] = [*watched, spread, *map(np.asarray, numbers), trials, Boxed(errors)]
        return cls(*parts, failures="all" if trials.passive else failures)

    @property
    def monitor(self) -> None:
        return None

    def relaxed(self) -> OutsideZone:
        return OutsideZone(self.boxed, self.start, self.end)

    def slack(self, tolerance: Scalar) -> Scalar:
        return _SLACK * self.least_size

    def _cases(self, times: Array) -> tuple[Float[Array, "cases burns"], Float[Array, " cases"]]:
        """Which burns fire in each case, and its chance, which is 1 if it must be safe."""
        count = len(times)
        chances = {"none": jnp.zeros(0), "missed": self.spread.missed, "all": jnp.ones(2 * count)}[
            self.failures
        ]
        firing = jnp.concatenate([jnp.ones((1, count)), firing_in_failures(times)[: len(chances)]])
        return firing, jnp.append(1.0, chances)

    def _clearances(self, path: Path, level: Any) -> Float[Array, "cases spans"]:
        """Between each two times of the grid, the quantile of the clearance at this `level`."""
        tables, plan = path.tables, path.plan
        assert isinstance(plan, Impulses)
        times, delta_vs, grid = plan.times, plan.delta_vs, tables.grid
        effects, rates = jax.jvp(
            lambda times: tables.impulse.at(grid, times), (times,), (jnp.ones_like(times),)
        )
        changes = jnp.sum(effects * delta_vs[:, None], axis=2)
        by_pointing = jnp.cross(delta_vs[:, None], effects)
        by_timing = jnp.sum(rates * delta_vs[:, None], axis=2)
        by_error = jnp.concatenate([changes[..., None], by_pointing, by_timing[..., None]], axis=2)
        from_initial = jnp.linalg.inv(tables.to_rtn.values[0])
        to_position = tables.to_rtn.values[:, :3] * stretch_of(self.zone)[0][None, :, None]

        stage = jnp.sum(times[None] <= grid[:-1, None], axis=1)
        is_past = jnp.argsort(jnp.argsort(times))[None] < np.arange(len(times) + 1)[:, None]

        def of_case(firing: Array, chance: Scalar, end: Scalar, positions: Array) -> Array:
            fired = is_past * firing[None]
            burns = jnp.einsum("sk,kij->sikj", fired, by_error).reshape(len(fired), 6, -1)
            jacobians = jnp.concatenate([jnp.tile(from_initial, (len(fired), 1, 1)), burns], 2)
            spreads = jnp.einsum("sij,jk,slk->sil", jacobians, self.spread.covariance, jacobians)
            mean, share = nearest_on_chords(jax.vmap(self.in_zone_scale)(positions))
            maps = to_position[:-1] + share[:, None, None] * jnp.diff(to_position, axis=0)
            spreads = spreads[stage]

            allowed = level / jnp.maximum(chance, 1e-300)
            sigmas = -ndtri(jnp.minimum(allowed, _IGNORED_ABOVE))
            covariance = jnp.einsum("tij,tjk,tlk->til", maps, spreads, maps)
            direction = _riskiest_direction(*jax.lax.stop_gradient((mean, covariance, sigmas)))
            sensitivity = jnp.sum(direction[..., None] * maps, axis=1)
            variance = jnp.sum(sensitivity[:, None] * spreads * sensitivity[..., None], axis=(1, 2))
            least = jnp.sum(direction * mean, axis=1) - sigmas * jnp.sqrt(variance + 1e-18)
            counts = (allowed < _IGNORED_ABOVE) & (grid[:-1] < end)
            return jnp.where(counts, least, _IGNORED_CLEARANCE)

        firing, chances = self._cases(jax.lax.stop_gradient(times))
        ends = (
            jnp.full(len(firing), self.end)
            .at[0]
            .set(self.trials.problem.duration + self.trials.coast)
        )
        return jax.vmap(of_case)(firing, chances, ends, path.on_grid(3, firing))

    def _own_rows(self, path: Path) -> Rows:
        return self.from_clearance(self._clearances(path, self.chance)).reshape(1, -1, 1)

    def flown_at_start(self, setting: Setting, flight: Flight, paths: Path) -> Least:
        return Least(jnp.full(1, np.nan), jnp.zeros(1), Status.successful)

    def flown(self, setting: Setting, flight: Flight, paths: Path) -> Least:
        plan, flights = jax.tree.map(lambda leaf: leaf[0], paths.plan), int(self.flights)
        flown = np.sort(
            np.nan_to_num(self.trials.clearances(plan, self.errors.unbox(), range(flights)))
        )
        quantile: Any = flown[quantile_ranks(float(self.level), flights, np)].reshape(1)
        return Least(_extrapolate(self, paths, quantile), jnp.zeros(1), Status.successful)


@cached_filter_jit
def _extrapolate(zone: LikelyOutsideZone, paths: Path, quantile: Field) -> Array:
    """The margin at the zone's chance, from the samples' clearance at its level."""
    levels = jnp.stack([zone.chance, zone.level])
    least = map_craft(lambda path: jax.vmap(zone._clearances, (None, 0))(path, levels), paths)
    wanted, shown = least.min(axis=(0, 2, 3))
    return zone.from_clearance(quantile + wanted - shown)
