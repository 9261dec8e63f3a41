"""The default `truth.propagate` beside heyoka's batch mode: 4,096 deputies, ten orbits, 1 mm."""

import functools

import heyoka
import jax
import numpy as np

from jaxrel import orbits, relative, truth

from .heyoka_model import Reference, drag_parameters, equations
from .timing import least_cpu_seconds, print_setting

DEPUTIES, CHECKED, ALLOWED = 4096, 512, 1e-3
AIR, BALLISTIC = truth.ExponentialAtmosphere(7e-13, 500e3, 64e3), 0.01


def heyoka_flight(
    integrator: heyoka.taylor_adaptive_batch_dbl, states: np.ndarray, end: float
) -> np.ndarray:
    size = integrator.batch_size
    padded = np.pad(states, [(0, -len(states) % size), (0, 0)], "edge")
    batches = np.ascontiguousarray(padded.reshape(-1, size, 6).transpose(0, 2, 1))
    state = integrator.state
    for batch in batches:
        integrator.set_time(0.0)
        state[:] = batch
        integrator.propagate_until(end)
        batch[:] = state
    return batches.transpose(0, 2, 1).reshape(-1, 6)[: len(states)]


def compare(title: str, *, drag: bool) -> None:
    chief = np.asarray(orbits.elements_to_state([6878e3, 0.001, np.radians(97.4), 0, 0, 0]))
    offsets = np.random.default_rng(0).normal(size=(DEPUTIES, 6)) * np.repeat([100, 0.1], 3)
    states = np.vstack([chief, relative.rtn_to_state(chief, offsets)])
    end = 10 * float(orbits.period(6878e3))
    parameters = drag_parameters(AIR, BALLISTIC) if drag else None
    forces = truth.Forces(drag=truth.Drag(AIR, BALLISTIC, BALLISTIC) if drag else None)
    reference = Reference()
    exact = np.array(
        [reference.fly(state, [end], parameters)[0] for state in states[: CHECKED + 1]]
    )

    def error(final: np.ndarray) -> float:
        off = (final[: CHECKED + 1] - exact)[:, :3].astype(float)
        return np.linalg.norm(off[1:] - off[0], axis=1).max()

    def integrator(size: int, tolerance: float) -> heyoka.taylor_adaptive_batch_dbl:
        made = heyoka.taylor_adaptive_batch(
            equations(drag=drag), np.ones((6, size)), tol=tolerance, fast_math=True
        )
        if drag:
            made.pars[:] = parameters[:, None]
        return made

    def loosest(size: int) -> heyoka.taylor_adaptive_batch_dbl:
        for tolerance in 10 ** -np.arange(7, 16, 0.5):
            made = integrator(size, tolerance)
            if error(heyoka_flight(made, states[: CHECKED + 1], end)) < ALLOWED:
                return made
        raise RuntimeError("heyoka met 1 mm at no tolerance.")

    peers = {size: loosest(size) for size in (4, 8, 16, 32)}
    rivals = {
        size: functools.partial(heyoka_flight, peer, states, end) for size, peer in peers.items()
    }
    ours = functools.partial(truth.propagate, chief, states[1:], [end], forces)
    seconds = least_cpu_seconds({"jaxrel": ours, **rivals}, rounds=15)
    size, flight = min(peers, key=seconds.__getitem__), ours()

    rows = {
        "jaxrel, default call": (
            seconds["jaxrel"],
            np.vstack([flight.chief, flight.deputies[:, 0]]),
        ),
        f"heyoka, batch {size}, tol {peers[size].tol:.0e}": (seconds[size], rivals[size]()),
    }
    print(title)
    for name, (spent, final) in rows.items():
        print(
            f"  {name:32}{1e6 * spent / DEPUTIES:7.1f} µs each, error {1e3 * error(final):.3f} mm"
        )
    print(f"  jaxrel runs at {seconds[size] / seconds['jaxrel']:.2f} times heyoka's speed\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setting("heyoka")
    print(f"Errors are the largest in relative position, over the first {CHECKED} deputies.\n")
    compare("J2", drag=False)
    compare("J2 and drag", drag=True)
