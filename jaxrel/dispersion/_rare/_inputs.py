"""All the random inputs of a flight, as one row of standard normal numbers.

A sensor's noise makes thousands, and only a few combinations of them move the deputy: those on
which the loop's decisions rest. They are found from the flight's response to each stretch of noise,
as in Constantine, Dow and Wang, "Active subspace methods in theory and practice", SIAM J. Sci.
Comput. 36 (2014). A poor choice costs flights, and biases nothing.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtr
from jaxtyping import Array

from ..._cache import cached_filter_jit
from ...maneuvers import Impulses
from ...truth import Feedback
from .._loops._replanning import Replanning
from .._loops._station_keeping import StationKeeping
from .._sampling._draw import Draw, DrawnErrors, errors_of_draw
from .._sampling._errors import Errors, draw_from, noise_for
from .._sampling._flight import Flyable
from .._sampling._mission import Mission

# Design choices. The most numbers of noise that a flight may have, that are each searched along,
# and that are probed in stretches about each of so many random flights.
_MOST_NOISE, _MOST_SEARCHED, _MOST_PROBES, _PROBED_FLIGHTS = 2**16, 96, 512, 2
# The combinations leave out this share of the response's variance.
_LEFT_OUT = 0.002
# The estimates allowed to a controller that does not bound its events.
_UNKNOWN_EVENTS = 1024


class CannotSearch(ValueError):
    """The flight has no random input, or too many."""


@cached_filter_jit
def _draw_of(errors: Errors, burns: int, normals: Any) -> Draw:
    """From a standard normal number for each that `Errors` draws."""
    noise = ravel_pytree(noise_for(errors, jax.random.key(0), burns))[1](normals)
    return draw_from(
        errors, noise | ({"missed": ndtr(noise["missed"])} if "missed" in noise else {})
    )


@cached_filter_jit
def _drawn(errors: Errors, burns: int, has_filter: bool, normals: Any, tables: Any) -> DrawnErrors:
    def of_flight(normals: Array, table: Array | None) -> DrawnErrors:
        draw = dataclasses.replace(_draw_of(errors, burns, normals), noise=table)
        draw = dataclasses.replace(draw, navigation=np.eye(6)) if has_filter else draw
        return errors_of_draw(draw, burns, None)

    return jax.vmap(of_flight)(normals, tables)


def _idle_slots(plan: Flyable, burns: int) -> np.ndarray:
    """True for each slot that can never fire."""
    is_given = np.ones(1, bool)
    if isinstance(plan, Replanning):
        plan, is_given = plan.plan, np.asarray(False if plan.fixed is None else plan.fixed)
    if not isinstance(plan, Impulses):
        return np.zeros(burns, bool)
    idle = is_given & ~np.asarray(plan.delta_vs).any(axis=1)
    return np.pad(idle, (0, burns - len(idle)))


@cached_filter_jit
def _changes_the_draw(errors: Errors, burns: int) -> Array:
    size = len(ravel_pytree(noise_for(errors, jax.random.key(0), burns))[0])
    probes = np.eye(size + 1, size, -1)
    draws = jax.vmap(lambda normals: ravel_pytree(_draw_of(errors, burns, normals))[0])(probes)
    return (draws[1:] != draws[:1]).any(axis=1)


@cached_filter_jit
def _blank_noise(errors: Errors, burns: int) -> Any:
    return jax.tree.map(jnp.zeros_like, noise_for(errors, jax.random.key(0), burns))


def _numbers_that_act(errors: Errors, idle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the random numbers change anything, and below what each misses a burn."""
    burns = len(idle)
    limits = jax.tree.map(lambda leaf: np.full(leaf.shape, -np.inf), _blank_noise(errors, burns))
    matters = jax.tree.map(lambda leaf: np.ones(leaf.shape, bool), limits)
    matters["burns"][idle] = False
    if errors.missed_probability is not None:
        chances = np.clip(errors.missed_probability + np.zeros(burns), 0, 1 - 1e-16)
        limits["missed"], matters["missed"] = scipy.special.ndtri(chances), ~idle
    switches, matters = (
        np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(each)])
        for each in (limits, matters)
    )
    acts = matters & (np.asarray(_changes_the_draw(errors, burns)) | np.isfinite(switches))
    return acts, switches[acts]


def _noise_in_use(mission: Mission, plan: Flyable, errors: Errors, until: float) -> np.ndarray:
    """True where a flight reads its `Draw.noise`."""
    controller = mission.controller and mission.controller.unbox().controller
    if mission.navigator is not None:
        # Only a controller goes on through the coast.
        rows = mission.navigator.unbox().noise_rows(
            until if controller else float(mission.problem.duration)
        )
    elif errors.navigation_covariance is None:
        return np.zeros((0, 0), bool)
    elif isinstance(controller, Feedback) and controller.sample_period is not None:
        rows = [int(until / controller.sample_period) + 2] * 6
    elif controller is not None:
        rows = [controller.max_events(until) or _UNKNOWN_EVENTS] * 6
    elif isinstance(plan, StationKeeping):
        rows = [plan.cycles] * 6
    else:
        rows = [mission.burns] * 6
    return np.arange(max(rows))[:, None] < np.array(rows)[None]


def _stretches(in_use: np.ndarray) -> np.ndarray:
    """Orthonormal rows, each level over a stretch of one column. The biases' row is alone."""
    rows, columns = np.nonzero(in_use)
    lengths = np.ceil(in_use.sum(axis=0) * in_use.shape[1] / _MOST_PROBES)
    labels = np.ceil(rows / lengths[columns]) * in_use.shape[1] + columns
    members = np.unique(labels)[:, None] == labels[None]
    return members / np.sqrt(members.sum(axis=1, keepdims=True))


class Inputs(NamedTuple):
    """A row has the numbers of `Errors` that act, and then the noise that is in use."""

    errors: Errors
    burns: int
    has_filter: bool
    acts: np.ndarray
    switches: np.ndarray  # as in `slopes_at`, for those that act
    in_use: np.ndarray

    @classmethod
    def of(cls, mission: Mission, plan: Flyable, errors: Errors, until: float) -> "Inputs":
        acts, switches = _numbers_that_act(errors, _idle_slots(plan, mission.burns))
        in_use = _noise_in_use(mission, plan, errors, until)
        if not (acts.any() or in_use.any()):
            raise CannotSearch(
                "The errors have none that could be sampled by importance. Count samples instead."
            )
        if in_use.sum() > _MOST_NOISE:
            raise CannotSearch(
                f"A flight has {in_use.sum():,} numbers of navigation noise, and at most "
                f"{_MOST_NOISE:,} can be searched. Measure less often, or count samples instead."
            )
        return cls(errors, mission.burns, mission.navigator is not None, acts, switches, in_use)

    @property
    def size(self) -> int:
        return len(self.switches) + int(self.in_use.sum())

    def switches_of(self, size: int) -> np.ndarray:
        """For a search in so many combinations."""
        return np.pad(self.switches, (0, size - len(self.switches)), constant_values=-np.inf)

    def _parts(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        normals, count = np.zeros((len(numbers), len(self.acts))), len(self.switches)
        normals[:, self.acts] = numbers[:, :count]
        if not self.in_use.any():
            return normals, None
        tables = np.zeros((len(numbers), *self.in_use.shape))
        tables[:, self.in_use] = numbers[:, count:]
        return normals, tables

    def drawn(self, numbers: np.ndarray) -> DrawnErrors:
        normals, tables = self._parts(numbers)
        if tables is not None and not self.has_filter:
            # A controller that makes more estimates than were allowed for must fail, and be seen.
            tables = np.pad(tables, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
        return _drawn(self.errors, self.burns, self.has_filter, normals, tables)

    def draw(self, numbers: np.ndarray) -> Draw:
        normals, tables = self._parts(numbers[None])
        draw = _draw_of(self.errors, self.burns, normals[0])
        return dataclasses.replace(draw, noise=None if tables is None else tables[0])

    def basis(self, paths: Callable[[np.ndarray], np.ndarray], seed: int) -> np.ndarray | None:
        """For `Flights`. `paths` gives (N, times, 6) relative states for rows of numbers."""
        if self.in_use.sum() <= _MOST_SEARCHED:
            return None
        stretches, count = _stretches(self.in_use), len(self.switches)
        probes, responses = np.pad(stretches, [(1, 0), (count, 0)]), []
        # With no errors a loop makes no corrections, and so shows little of what moves them.
        for about in np.random.default_rng([seed, 1]).normal(size=(_PROBED_FLIGHTS, self.size)):
            about[np.isfinite(self.switches_of(self.size))] = 0
            places = paths(about[None] + probes)[..., :3]
            changes = np.nan_to_num(places[1:] - places[:1])
            # Any time and axis may be the one that fails, so all but the faintest count alike.
            lengths = np.linalg.norm(changes, axis=0, keepdims=True)
            lengths = np.maximum(lengths, 1e-3 * lengths.max(axis=1, keepdims=True) + 1e-9)
            responses.append((changes / lengths).reshape(len(changes), -1))
        response = np.hstack(responses)
        variances, directions = np.linalg.eigh(response @ response.T)
        kept = np.cumsum(variances) >= _LEFT_OUT * variances.sum()
        combinations = directions.T[kept][-_MOST_SEARCHED:] @ stretches
        return scipy.linalg.block_diag(np.eye(count), combinations) if count else combinations
