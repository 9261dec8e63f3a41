"""A whole `dispersion.monte_carlo` beside heyoka, which is timed for the flights alone."""

import functools
import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from jaxrel import dispersion
from jaxrel.dispersion._sampling._flight import Watch, dispersion_of
from jaxrel.truth._engine._options import as_options

from .fleet import relative_error
from .heyoka_model import Reference, batch_integrator, flown, loosest
from .mission import mission
from .timing import Row, least_cpu_seconds

SAMPLES, CHECKED = 16384, 64


def _kicked(states: np.ndarray, delta_vs: np.ndarray) -> np.ndarray:
    def unit(vectors: np.ndarray) -> np.ndarray:
        return vectors / np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None]

    radial, normal = unit(states[:, :3]), unit(np.cross(states[:, :3], states[:, 3:]))
    axes = np.stack([radial, np.cross(normal, radial), normal], axis=1)
    return np.hstack([states[:, :3], states[:, 3:] + np.einsum("ia,iak->ik", delta_vs, axes)])


@functools.cache
def _drawn_legs() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The deputy's first state, and each sample's burns and the times between which it coasts."""
    problem, plan, errors = mission()
    shared = dispersion_of(problem, plan, errors, 0, None, as_options(), Watch())
    plans = shared.burns(shared.drawn(np.asarray(0), SAMPLES))[0].plan
    edges = np.pad(plans.times, [(0, 0), (1, 1)], constant_values=(0.0, float(problem.duration)))
    return np.asarray(problem.initial_states()[1]), np.asarray(plans.delta_vs), edges.T


def fly_samples(coast: Callable[..., np.ndarray], count: int) -> np.ndarray:
    """The final states of the mission's first samples, by `coast(states, spans, starts)`."""
    start, delta_vs, edges = _drawn_legs()
    states = np.tile(start, (count, 1))
    for leg, (begins, ends) in enumerate(itertools.pairwise(edges[:, :count])):
        states = _kicked(states, delta_vs[:count, leg - 1]) if leg else states
        states = coast(states, ends - begins, begins)
    return states


def rows() -> Iterator[Row]:
    flight, fly = mission(), fly_samples

    def theirs(size: int, tolerance: float, count: int = SAMPLES) -> np.ndarray:
        return fly(partial(flown, batch_integrator(size, tolerance)), count)

    reference = Reference()
    exact = fly(
        lambda *legs: np.vstack(list(map(reference.fly, legs[0], legs[1][:, None]))), CHECKED
    )
    tolerance = loosest(lambda each: relative_error(theirs(8, each, CHECKED), exact) < 1)
    ours = partial(dispersion.monte_carlo, *flight, samples=SAMPLES, seed=0)
    peers = {size: partial(theirs, size, tolerance) for size in (8, 16, 32)}
    seconds = least_cpu_seconds({"jaxrel": ours, **peers}, rounds=8)
    size = min(peers, key=seconds.__getitem__)

    def described(name: str | int, final: np.ndarray) -> str:
        return f"{1e6 * seconds[name] / SAMPLES:.1f} µs, {relative_error(final, exact):.2g} mm"

    yield Row(
        "A whole dispersion, four burns in ten orbits",
        described("jaxrel", ours().final_states),
        f"heyoka {described(size, peers[size]())} (batch {size}, {tolerance:.0e})",
        seconds[size] / seconds["jaxrel"],
        1,
    )
