"""The chance that two objects collide, from their states and covariances near closest approach."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from .. import orbits
from .._core import (
    Numbers,
    as_count,
    as_covariance,
    as_positive,
    covariance_root,
    throw_if_failed,
)
from ..orbits._internal import as_state
from ..safety._internal import Span, pairs_per_batch, propagate_with_approach
from ..truth import Forces
from ..truth._internal import Spacecraft, as_options
from ._batches import as_seed, on_one_device
from ._collision_times import likely_collisions
from ._failure_search import Flights, Outcomes
from ._importance import estimate_chance
from ._rare import MOST_FLIGHTS, RareRisk, result_of

_KEPLER = orbits.Body(j2=0)
_PANELS, _BLOCK = 16, 1024
# The nominal distance is looked at this many times in each half orbit.
_LOOKS = 256
_MOST_ORBITS = 2
# An encounter is slow below this share of the orbital speed.
_SLOW = 0.02


class _Object(NamedTuple):
    """In equinoctial elements, in which an error of kilometres along the track stays Gaussian."""

    mean: np.ndarray
    root: np.ndarray
    retrograde: bool

    @classmethod
    def of(cls, state: Any, covariance: Any) -> "_Object":
        retrograde = bool(np.cross(state[:3], state[3:])[2] < 0)
        mean = np.asarray(orbits.state_to_equinoctial(state, _KEPLER, retrograde=retrograde))
        # Differences of these sizes are good to 1e-9, and compile nothing new.
        steps = np.diag(1e-5 * np.array([mean[0], 1, 1, 1, 1, 1]))
        blank = cls(mean, np.zeros((6, 6)), retrograde)
        ahead, behind = np.split(blank.states(np.vstack([mean + steps, mean - steps]), 0.0), 2)
        jacobian = (ahead - behind).T / (2 * np.diag(steps))[None]
        return blank._replace(
            root=np.linalg.solve(jacobian, np.asarray(covariance_root(covariance)))
        )

    @property
    def period(self) -> float:
        return float(2 * np.pi * np.sqrt(self.mean[0] ** 3 / _KEPLER.mu))

    def states(self, elements: np.ndarray, times: Any) -> np.ndarray:
        """So many seconds on, by Kepler's laws. The rows are padded to share a compilation."""
        turns = np.sqrt(_KEPLER.mu / elements[:, 0] ** 3) * times
        moved = elements + turns[:, None] * np.eye(6)[None, 5]
        padded = np.take(moved, np.arange(_BLOCK * -(-len(moved) // _BLOCK)), 0, mode="clip")
        blocks = np.split(padded, len(padded) // _BLOCK)
        found = [
            orbits.equinoctial_to_state(each, _KEPLER, retrograde=self.retrograde)
            for each in blocks
        ]
        return np.concatenate(found)[: len(moved)]


def _objects(states: Any, covariances: Any) -> list[_Object]:
    if len(states) != 2 or len(covariances) != 2:
        raise ValueError("`states` and `covariances` must each hold two, one for each object.")
    return [
        _Object.of(
            as_state(states[k], f"states[{k}]", _KEPLER),
            as_covariance(covariances[k], f"covariances[{k}]"),
        )
        for k in range(2)
    ]


def _is_slow(states: Any) -> bool:
    first, second = np.asarray(states)[:, 3:]
    return bool(np.linalg.norm(second - first) < _SLOW * np.linalg.norm(first))


def encounter_window(states: Numbers) -> tuple[float, float]:
    """The seconds before and after, as far as the distance grows, or half an orbit if slow."""
    objects = _objects(states, np.zeros((2, 6, 6)))
    half, ends = min(each.period for each in objects) / 2, []
    if _is_slow(states):
        return half, half
    for sense in (-1, 1):
        times = sense * half * np.arange(1, _LOOKS + 1) / _LOOKS
        first, second = (each.states(np.tile(each.mean, (_LOOKS, 1)), times) for each in objects)
        changes = np.diff(np.linalg.norm((first - second)[:, :3], axis=1))
        is_past_peak = (changes < 0) & (np.cumsum(changes > 0) > 0)
        ends.append(float(abs(times[np.argmax(np.append(is_past_peak, True))])))
    return ends[0], ends[1]


def conjunction_risk(
    states: Numbers,
    covariances: Numbers,
    radius: Numbers,
    *,
    seed: ArrayLike,
    window: Numbers | None = None,
    max_flights: int = MOST_FLIGHTS,
    throw: bool = False,
) -> RareRisk:
    """The chance that two objects about the Earth come within a distance, by `rare_risk`'s method.

    Each is drawn in equinoctial elements, and both are flown through the window under the point
    mass alone, as is usual. Unlike `safety.collision_probability_2d`, it holds for slow encounters
    and for long errors along the track. The result has no `likeliest` draw.

    Args:
        states: (2, 6) inertial, at about their closest approach, m and m/s.
        covariances: (2, 6, 6) of those states, whose errors are independent.
        radius: The distance, which is the sum of their radii, m.
        seed: A non-negative integer.
        window: Seconds before and after the states' time: one number, or those two. By default half
            an orbit if the encounter is slow, and otherwise as far as the distance goes on growing.
        max_flights: About the most pairs to fly, and at least 10,000.
        throw: Raise if the estimate is not to be trusted. By default the status says so.
    """
    objects, radius = _objects(states, covariances), float(as_positive(radius, "radius", "metres"))
    spans = encounter_window(states) if window is None else np.broadcast_to(window, 2)
    before, after = (float(as_positive(each, "window", "seconds")) for each in spans)
    if max(before, after) > _MOST_ORBITS * min(each.period for each in objects):
        raise ValueError(f"`window` is over {_MOST_ORBITS} orbits. Shorten it; it is in seconds.")
    first, duration = (
        objects[0].states(objects[0].mean[None], -before)[0],
        np.asarray(before + after),
    )
    panels = _PANELS * int(np.ceil(duration / min(each.period for each in objects) - 1e-9))
    span: Any = Span(first, duration, panels, duration)  # pyright: ignore

    def batch(starts: Any, first: Any, size: int) -> Any:
        chiefs, deputies = (
            Spacecraft(jax.device_put(np.take(each, int(first) + np.arange(size), 0, mode="clip")))
            for each in starts
        )
        return propagate_with_approach(
            chiefs, deputies, Forces(_KEPLER), as_options(), None, None, span
        )[0]

    def states_of(normals: np.ndarray, times: Any) -> list[np.ndarray]:
        halves = zip(objects, np.split(normals, 2, axis=1), strict=True)
        return [each.states(each.mean[None] + own @ each.root.T, times) for each, own in halves]

    def fly(normals: np.ndarray) -> Outcomes:
        starts = states_of(normals, -before)
        found = on_one_device(batch, starts, len(normals), pairs_per_batch(panels, 1))
        points = np.asarray(found.position) / radius
        return Outcomes(np.linalg.norm(points, axis=1) - 1, points, np.asarray(found.time))

    def offsets(normals: np.ndarray, times: np.ndarray) -> np.ndarray:
        first, second = states_of(normals, times)
        return (second - first) / radius

    flights = Flights(fly, 12)
    hints = likely_collisions(offsets, 12, -before, after) if _is_slow(states) else []
    found = estimate_chance(
        flights, int(as_seed(seed)), as_count(max_flights, "max_flights", 10_000), hints=hints
    )
    return throw_if_failed(result_of(found, flights, None), throw)
