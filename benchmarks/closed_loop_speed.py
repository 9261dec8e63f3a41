"""512 deputies for ten orbits under feedback, beside an open loop and beside heyoka."""

import functools
from collections.abc import Iterator
from functools import partial
from typing import Any

import heyoka
import numpy as np

from jaxrel import control, truth

from .fleet import fleet, relative_error
from .heyoka_model import equations, flown, loosest
from .hover import GAINS, RATE, Hover
from .timing import Row, least_cpu_seconds

DEPUTIES, CHECKED, PERIOD, MOST = 512, 16, 60.0, 50


def _axes(state: np.ndarray) -> tuple[np.ndarray, Any]:
    """R, T and N as rows of heyoka's expressions, and the rate at which they turn."""
    position, momentum = state[:3], np.cross(state[:3], state[3:])
    r2, h2 = position @ position, momentum @ momentum
    radial, normal = position * r2**-0.5, momentum * h2**-0.5
    return np.array([radial, np.cross(normal, radial), normal]), heyoka.sqrt(h2) / r2


def _with_thrust(system: list, thrust: np.ndarray) -> list:
    push = thrust @ _axes(np.array([name for name, _ in system]))[0]
    return system[:3] + [
        (name, rate + each) for (name, rate), each in zip(system[3:], push, strict=True)
    ]


@functools.cache
def _integrator(continuous: bool, size: int, tolerance: float) -> Any:
    """Of the deputy and its chief under `Hover`, or of one craft whose thrust is a parameter."""
    if continuous:
        chief, deputy = equations(craft="c"), equations()
        leader, follower = (np.array([name for name, _ in each]) for each in (chief, deputy))
        axes, rate = _axes(leader)
        position, velocity = (axes @ each for each in np.split(follower - leader, 2))
        velocity = velocity + np.array([rate * position[1], -rate * position[0], 0.0])
        system = _with_thrust(deputy, -GAINS[0] * position - GAINS[1] * velocity) + chief
    else:
        system = _with_thrust(equations(), np.array([heyoka.par[k] for k in range(3)]))
    start = np.ones((len(system), size))
    return heyoka.taylor_adaptive_batch(system, start, tol=tolerance, fast_math=True)


def _continuous(size: int, tolerance: float, states: np.ndarray, end: float) -> np.ndarray:
    pairs = np.hstack([states[1:], np.tile(states[0], (len(states) - 1, 1))])
    found = flown(_integrator(True, size, tolerance), pairs, end)
    return np.vstack([found[0, 6:], found[:, :6] - found[:, 6:] + found[0, 6:]])


def _sampled(size: int, tolerance: float, states: np.ndarray, end: float) -> np.ndarray:
    """The chief flies once, as one more craft, and the law is one matrix for all the deputies."""
    integrator, count = _integrator(False, size, tolerance), len(states)
    states = np.pad(states, [(0, -count % size), (0, 0)], "edge")
    batches = np.ascontiguousarray(states.reshape(-1, size, 6).transpose(0, 2, 1))
    state, parameters = integrator.state, integrator.pars
    for start in np.arange(0, end, PERIOD):
        r, v = np.split(batches[0, :, 0], 2)
        h = np.cross(r, v)
        axes = np.array([r, np.cross(h, r), h])
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        turning = np.linalg.norm(h) / (r @ r) * np.array([axes[1], -axes[0], np.zeros(3)])
        law = -np.hstack([GAINS[0] * axes + GAINS[1] * turning, GAINS[1] * axes])
        thrusts, span = law @ (batches - batches[:1, :, :1]), min(PERIOD, end - start)
        for batch, thrust in zip(batches, thrusts, strict=True):
            state[:], parameters[:] = batch, thrust
            integrator.propagate_for(span)
            batch[:] = state
    return batches.transpose(0, 2, 1).reshape(-1, 6)[:count]


def rows() -> Iterator[Row]:
    states, end = fleet(count=DEPUTIES)
    laws = {
        "a PD law": Hover(GAINS),
        "`LroeFeedback`": control.LroeFeedback(RATE, target_state=states[0]),
    }

    def ours(loop: truth.Feedback | None = None) -> np.ndarray:
        flight = truth.propagate(states[0], states[1:], [end], control=loop)
        return np.vstack([flight.chief, flight.deputies[:, 0]])

    for timing, period, theirs in (
        ("continuous", None, _continuous),
        ("sampled each minute", PERIOD, _sampled),
    ):
        exact = theirs(4, 1e-16, states[:CHECKED], end)

        def errors(found: np.ndarray, exact: np.ndarray = exact) -> tuple[float, float]:
            return relative_error(found, exact), 1e3 * np.linalg.norm((found - exact[0])[0, :3])

        # The loop wipes out relative errors, so heyoka is also held to 1 cm in the chief's orbit.
        def is_good(tolerance: float, theirs: Any = theirs, errors: Any = errors) -> bool:
            return bool(np.less(errors(theirs(4, tolerance, states[:CHECKED], end)), [1, 10]).all())

        tolerance = loosest(is_good)
        loops = {
            name: partial(ours, truth.Feedback(law, sample_period=period))
            for name, law in laws.items()
        }
        sizes = (4, 8) if period is None else (32, 64)
        peers = {size: partial(theirs, size, tolerance, states, end) for size in sizes}
        seconds = least_cpu_seconds({"open": ours, **loops, **peers}, rounds=4)
        micro = {name: 1e6 * each / DEPUTIES for name, each in seconds.items()}
        for name in laws:
            open_loop = f"itself in open loop, {micro['open']:.1f} µs"
            ratio = micro[name] / micro["open"]
            yield Row(
                f"Under {name}, {timing}", f"{micro[name]:.0f} µs", open_loop, ratio, most=MOST
            )
        size, name = min(peers, key=micro.__getitem__), "a PD law"
        ours_found, theirs_found = (
            "{:.0f} µs, {:.1g} mm; the chief {:.2g} mm".format(micro[key], *errors(fly()))
            for key, fly in ((name, loops[name]), (size, peers[size]))
        )
        peer = f"heyoka {theirs_found} (batch {size}, {tolerance:.0e})"
        yield Row(f"Under {name}, {timing}", ours_found, peer, micro[size] / micro[name], 1)
