"""The probability that two objects collide, from their states and covariances near that time."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import ArrayLike

from ... import orbits
from ..._cache import cached_jit
from ..._core import (
    Field,
    Numbers,
    as_count,
    as_covariance,
    as_float64,
    as_positive,
    as_shape,
    require,
    require_type,
    throw_if_failed,
)
from ...orbits._internal import as_state, equinoctial_from_state, state_from_equinoctial
from ...safety._internal import (
    approach_monitors,
    approach_of,
    panel_count,
    span_times,
)
from ...truth import Forces
from ...truth._internal import (
    Spacecraft,
    as_options,
    chunk_size,
    fly,
    require_one_deputy,
    with_sense,
)
from .._sampling._batches import as_seed, on_one_device
from ._collision_times import likely_collisions
from ._failure_search import Flights, Outcomes, Slopes
from ._importance import estimate_chance
from ._rare import MOST_FLIGHTS, RareRisk, result_of

_KEPLER = orbits.Body(j2=0)
_BLOCK = 1024
# The nominal distance is looked at this many times in each half orbit.
_LOOKS = 256
# Of a window, under the point mass alone and under given forces.
_MOST_ORBITS, _MOST_ORBITS_UNDER_FORCES = 2, 32
# An encounter is slow below this share of the orbital speed.
_SLOW = 0.02
# A slow one is still brief if five deviations pass within this share of an orbit.
_BRIEF = 0.01
# The velocity follows the orbit if it turns with an error along it to within this share.
_FOLLOWING = 0.1
# No sample's orbit is more eccentric than this, nor smaller than this share of the nominal one.
_MOST_ECCENTRIC, _SMALLEST = 0.999, 0.1
# The closest passes are sought as densely over this many orbits as over one short window.
_ORBITS_PER_LOOK = 4


@cached_jit
def _to_states(elements: Any, sense: Any) -> Any:
    return jax.vmap(lambda each: state_from_equinoctial(each, _KEPLER, sense))(elements)


@cached_jit
def _to_elements(states: Any, sense: Any) -> Any:
    return jax.vmap(lambda each: equinoctial_from_state(each, _KEPLER, sense))(states)


def _in_blocks(convert: Any, rows: np.ndarray, sense: np.ndarray) -> np.ndarray:
    """The rows are padded to share a compilation. They are not checked, as a far draw may fail."""
    flat = rows.reshape(-1, 6)
    padded = np.take(flat, np.arange(_BLOCK * math.ceil(len(flat) / _BLOCK)), 0, mode="clip")
    found = [convert(block, sense) for block in np.split(padded, len(padded) // _BLOCK)]
    return np.concatenate(found)[: len(flat)].reshape(rows.shape)


def _root(covariance: np.ndarray) -> np.ndarray:
    """By eigenvalues, which keep an error of metres across the track beside one of 1,000 km."""
    sigmas = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
    values, vectors = np.linalg.eigh(covariance / np.outer(sigmas, sigmas))
    root = sigmas[:, None] * vectors * np.sqrt(values.clip(0))[None]
    # With the long error in one number alone, its curvature spoils no other finite difference.
    return root @ np.linalg.svd(root[:3])[2].T


def _along_the_orbit(state: np.ndarray, root: np.ndarray, is_fast: bool) -> np.ndarray:
    """The errors, with the velocity turned so that an object that is late stays on its orbit.

    Otherwise the elements take an error along the track for one of eccentricity, and bend it the
    wrong way. Velocity terms that are given are changed only if the pass is too fast to feel them.
    """
    position, velocity = state[:3], state[3:]
    gravity = -_KEPLER.mu * position / np.linalg.norm(position) ** 3
    lead = velocity @ root[:3] / (velocity @ velocity)
    missing = gravity - root[3:] @ lead / (lead @ lead + 1e-300)
    follows = np.linalg.norm(missing) < _FOLLOWING * np.linalg.norm(gravity)
    if follows or (np.abs(root[3:]).max() > 1e-100 and not is_fast):
        return root
    return root + np.pad(np.outer(missing, lead), [(3, 0), (0, 0)])


class _Object(NamedTuple):
    """In equinoctial elements, in which an error of kilometres along the track stays Gaussian."""

    mean: np.ndarray
    root: np.ndarray
    sense: np.ndarray  # -1 for the retrograde set

    @classmethod
    def of(cls, state: np.ndarray, root: np.ndarray) -> "_Object":
        sense = np.asarray(-1.0 if np.cross(state[:3], state[3:])[2] < 0 else 1.0)
        mean = _in_blocks(_to_elements, state, sense)
        # Differences of these sizes are good to 1e-9, and compile nothing new.
        steps = np.diag(1e-5 * np.array([mean[0], 1, 1, 1, 1, 1]))
        ahead, behind = _in_blocks(_to_states, np.array([mean + steps, mean - steps]), sense)
        jacobian = (ahead - behind).T / (2 * np.diag(steps))[None]
        return cls(mean, np.linalg.solve(jacobian, root), sense)

    @property
    def period(self) -> float:
        return float(2 * np.pi * np.sqrt(self.mean[0] ** 3 / _KEPLER.mu))

    def states(self, elements: np.ndarray) -> np.ndarray:
        """The tails of a wide Gaussian reach elements that are no ellipse, and are held to one."""
        elements = elements.copy()
        elements[:, 0] = elements[:, 0].clip(_SMALLEST * self.mean[0])
        excess = np.linalg.norm(elements[:, 1:3], axis=1, keepdims=True) / _MOST_ECCENTRIC
        elements[:, 1:3] /= excess.clip(1.0)
        return _in_blocks(_to_states, elements, self.sense)

    def drawn(self, normals: np.ndarray) -> Field:
        return as_float64(self.states(self.mean[None] + normals @ self.root.T), "states")


def _as_states(states: Any) -> np.ndarray:
    if len(states) != 2:
        raise ValueError("`states` must hold two, one for each object.")
    return np.array([as_state(states[k], f"states[{k}]", _KEPLER) for k in range(2)])


def _objects(states: np.ndarray, covariances: Any) -> list[_Object]:
    if len(covariances) != 2:
        raise ValueError("`covariances` must hold two, one for each object.")
    roots = (_root(np.array(as_covariance(covariances[k], f"covariances[{k}]"))) for k in range(2))
    return [
        _Object.of(state, _along_the_orbit(state, root, not is_slow(states)))
        for state, root in zip(states, roots, strict=True)
    ]


def is_slow(states: np.ndarray) -> bool:
    """Whether the two are in nearly one orbit, and so can meet again."""
    first, second = states[:, 3:]
    return bool(np.linalg.norm(second - first) < _SLOW * np.linalg.norm(first))


def is_brief(states: np.ndarray, covariances: np.ndarray, radius: float) -> bool:
    """Whether the pass is over before errors of velocity can move the objects."""
    velocity = states[1, 3:] - states[0, 3:]
    speed, spread = np.linalg.norm(velocity), covariances.sum(axis=0)[:3, :3]
    period = 2 * np.pi * np.linalg.norm(states[0, :3]) / np.linalg.norm(states[0, 3:])
    reach = 5 * np.sqrt(max(velocity @ spread @ velocity, 0.0)) + radius * speed
    return not is_slow(states) or bool(reach < _BRIEF * period * speed**2)


def encounter_window(states: Numbers) -> tuple[float, float]:
    """The seconds before and after, as far as the distance grows, or half an orbit if slow."""
    states = _as_states(states)
    objects = _objects(states, np.zeros((2, 6, 6)))
    half, ends = min(each.period for each in objects) / 2, []
    if is_slow(states):
        return half, half
    for sense in (-1, 1):
        times = sense * half * np.arange(1, _LOOKS + 1) / _LOOKS
        turns = np.outer(2 * np.pi * times, np.eye(6)[5])
        first, second = (each.states(each.mean[None] + turns / each.period) for each in objects)
        changes = np.diff(np.linalg.norm((first - second)[:, :3], axis=1))
        is_past_peak = (changes < 0) & (np.cumsum(changes > 0) > 0)
        ends.append(float(abs(times[np.argmax(np.append(is_past_peak, True))])))
    return ends[0], ends[1]


class _Encounter(NamedTuple):
    """A sample has six numbers for each object. Drag adds one for each, and one for the air."""

    objects: list[_Object]
    radius: float
    forces: Forces
    window: tuple[float, float]
    drag_sigmas: np.ndarray

    @property
    def size(self) -> int:
        return 15 if self.forces.drag else 12

    def _spacecraft(self, normals: np.ndarray) -> list[Spacecraft]:
        ballistics: Any = None, None
        if drag := self.forces.drag:
            sigmas = self.drag_sigmas[None]
            *own, air = np.exp(sigmas * normals[:, 12:] - sigmas**2 / 2).T
            ballistics = drag.chief_ballistic * own[0] * air, drag.deputy_ballistic * own[1] * air
        draws = zip(self.objects, (normals[:, :6], normals[:, 6:12]), ballistics, strict=True)
        return [Spacecraft(each.drawn(own), None, ballistic) for each, own, ballistic in draws]

    def _legs(self, normals: np.ndarray, keep: Any) -> Iterator[tuple[float, Any]]:
        """Each sense of time, and `keep(flight, chief, duration)` of the pairs flown that way."""
        crafts, chief = (
            self._spacecraft(normals),
            self.objects[0].states(self.objects[0].mean[None]),
        )

        def batch(leg: Any, first: Any, size: int) -> Any:
            crafts, forces, *rest = leg
            rows = int(first) + np.arange(size)
            chiefs, deputies = jax.tree.map(
                lambda leaf: jax.device_put(np.take(leaf, rows, 0, mode="clip")), crafts
            )
            flight = functools.partial(fly, chiefs, deputies, forces=forces, options=as_options())
            return keep(flight, *rest)

        for sense, seconds in zip((-1.0, 1.0), self.window, strict=True):
            signs = np.repeat([1.0, sense], 3)
            leg = (
                [each._replace(states=each.states * signs[None]) for each in crafts],
                with_sense(self.forces, np.asarray(sense)),
                *(chief[0] * signs, as_float64(seconds, "window")),
            )
            yield sense, on_one_device(batch, leg, len(normals), chunk_size())

    def fly(self, normals: np.ndarray) -> Outcomes:
        def approach(flight: Any, _: Any, duration: Any) -> Any:
            monitors = approach_monitors(duration, duration)
            paths = flight(duration[None], monitors=monitors)
            return approach_of(paths.extremes, paths.status, monitors, None)

        points, times = [], []
        for sense, found in self._legs(normals, approach):
            # Reversing the velocity reverses the axes T and N.
            points.append(found.position * np.array([[1, sense, sense]]) / self.radius)
            times.append(sense * found.time)
        margins = np.linalg.norm(points, axis=2) - 1
        # A collision on one leg stands, even if the other could not be flown.
        least = np.argmin(np.where(margins < 0, margins, np.inf), axis=0)
        rows = np.where((margins < 0).any(0), least, margins.argmin(0)), np.arange(len(normals))
        return Outcomes(margins[rows], np.array(points)[rows], np.array(times)[rows])

    def passes(self) -> list[Slopes]:
        """The likely collisions at every time, if the elements are linear in the errors."""

        # The same for both legs, to share a compilation.
        mu, means = self.forces.body.mu, (each.states(each.mean[None])[0] for each in self.objects)
        panels = max(panel_count(state, mu, max(self.window)) for state in means)

        def keep(flight: Any, chief: Any, duration: Any) -> Any:
            paths = flight(times := span_times(chief, mu, duration, panels))
            return paths.chiefs, paths.deputies, times[None]

        (_, back), (_, ahead) = self._legs(np.eye(self.size + 1, self.size, -1), keep)
        times, rows = np.unique(np.append(-back[2][0], ahead[2][0]), return_index=True)
        splines = []
        for k, each in enumerate(self.objects):
            states = np.concatenate([back[k] * np.repeat([1, -1], 3), ahead[k]], axis=1)[:, rows]
            if not states.any(axis=2).all():
                return []  # A flight failed, so the samples will too.
            elements = _in_blocks(_to_elements, states, each.sense)
            elements[..., 5] = np.unwrap(elements[..., 5], axis=1)
            elements[1:] -= elements[:1]
            elements[1:, :, 5] = np.unwrap(np.angle(np.exp(1j * elements[1:, :, 5])), axis=1)
            splines.append(scipy.interpolate.CubicSpline(times, elements.swapaxes(0, 1)))

        def offsets(normals: np.ndarray, at: np.ndarray) -> np.ndarray:
            distinct, rows = np.unique(at, return_inverse=True)
            weights = np.column_stack([np.ones(len(normals)), normals])
            first, second = (
                each.states(np.einsum("nd,ndi->ni", weights, spline(distinct)[rows]))
                for each, spline in zip(self.objects, splines, strict=True)
            )
            return (second - first) / self.radius

        density = math.ceil(sum(self.window) / self.objects[0].period / _ORBITS_PER_LOOK)
        return likely_collisions(offsets, self.size, times[0], times[-1], density=density)


def conjunction_risk(
    states: Numbers,
    covariances: Numbers,
    radius: Numbers,
    *,
    seed: ArrayLike,
    window: Numbers | None = None,
    max_flights: int = MOST_FLIGHTS,
    throw: bool = False,
    forces: Forces | None = None,
    drag_sigmas: Numbers = (0.0, 0.0, 0.0),
) -> RareRisk:
    """The probability that two objects about the Earth come within a distance, as by `rare_risk`.

    Each is drawn in equinoctial elements, and both are flown through the window. Unlike
    `safety.collision_probability_2d`, it holds for slow encounters and for long errors along the
    track. The result has no `likeliest` draw.

    An error along the track keeps an object on its orbit if its covariance has zeros for the
    velocity, and in a fast encounter whatever it has there.

    Args:
        states: (2, 6) inertial, at about their closest approach, m and m/s.
        covariances: (2, 6, 6) of those states, whose errors are independent.
        radius: The distance, which is the sum of their radii, m.
        seed: A non-negative integer.
        window: Seconds before and after the states' time: one number, or those two. By default half
            an orbit if the encounter is slow, and otherwise as far as the distance goes on growing.
            Each is at most 2 orbits, or 32 with `forces`.
        max_flights: About the most pairs to fly, and at least 10,000.
        throw: Raise if the estimate is not to be trusted. By default the status says so.
        forces: With the first object as the chief, and t = 0 at the states' time. By default the
            point mass alone, as is usual for one encounter.
        drag_sigmas: (3,) the standard deviations of the logarithms of each object's Cd A / m, and
            of the density that they share.
    """
    states, radius = _as_states(states), float(as_positive(radius, "radius", "metres"))
    objects = _objects(states, covariances)
    spans = encounter_window(states) if window is None else np.broadcast_to(window, 2)
    before, after = (float(as_positive(each, "window", "seconds")) for each in spans)
    require_type(forces, "forces", Forces, type(None))
    most = _MOST_ORBITS if forces is None else _MOST_ORBITS_UNDER_FORCES
    if max(before, after) > most * min(each.period for each in objects):
        raise ValueError(f"`window` is over {most} orbits. Shorten it; it is in seconds.")
    require_one_deputy(forces := forces or Forces(_KEPLER))
    sigmas = np.asarray(as_shape(drag_sigmas, "drag_sigmas", (3,)))
    require(np.greater_equal, "`drag_sigmas` must not be negative.", sigmas, 0.0)
    if sigmas.any() and forces.drag is None:
        raise ValueError("`drag_sigmas` needs drag. Pass forces=truth.Forces(drag=...).")

    encounter = _Encounter(objects, radius, forces, (before, after), sigmas)
    flights = Flights(encounter.fly, encounter.size)
    hints = encounter.passes()
    found = estimate_chance(
        flights, int(as_seed(seed)), as_count(max_flights, "max_flights", 10_000), hints=hints
    )
    return throw_if_failed(result_of(found, flights, None), throw)
