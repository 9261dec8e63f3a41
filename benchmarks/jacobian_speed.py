"""Final states and their Jacobians in the initial ones, beside heyoka's variational equations."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

from jaxrel import truth

from .fleet import DEPUTIES, fleet, relative_error
from .heyoka_model import batch_integrator, flown, loosest
from .timing import Row, least_cpu_seconds

CHECKED = 64


def rows() -> Iterator[Row]:
    states, end = fleet()
    seeded = np.hstack([states, np.tile(np.eye(6).ravel(), (len(states), 1))])

    @jax.jit
    def ours(states: jax.Array) -> jax.Array:
        # Deputies do not interact, so one shift of them all gives each one's Jacobian.
        def shifted(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
            flight = truth.propagate(states[0], states[1:] + shift, [end])
            final = jax.numpy.vstack([flight.chief, flight.deputies[:, 0]])
            return final, final

        jacobians, final = jax.jacfwd(shifted, has_aux=True)(np.zeros(6))
        return jax.numpy.hstack([final, jacobians.reshape(-1, 36)])

    def theirs(size: int, tolerance: float, count: int | None = None) -> np.ndarray:
        return flown(batch_integrator(size, tolerance, variational=True), seeded[:count], end)

    exact = theirs(4, 1e-16, CHECKED)

    def described(seconds: float, found: np.ndarray) -> str:
        off = np.abs(found[1:CHECKED, 6:] - exact[1:, 6:]).max() / np.abs(exact[1:, 6:]).max()
        error = relative_error(found, exact)
        return f"{1e6 * seconds / DEPUTIES:.0f} µs, {error:.2g} mm, Jacobian {off:.0e}"

    tolerance = loosest(lambda each: relative_error(theirs(4, each, CHECKED), exact) < 1)
    peers = {size: partial(theirs, size, tolerance) for size in (4, 8)}
    seconds = least_cpu_seconds({"jaxrel": partial(ours, states), **peers}, rounds=4)
    size = min(peers, key=seconds.__getitem__)
    yield Row(
        "Final state and Jacobian, J2, 1 mm",
        described(seconds["jaxrel"], np.asarray(ours(states))),
        f"heyoka {described(seconds[size], peers[size]())} (batch {size}, {tolerance:.0e})",
        seconds[size] / seconds["jaxrel"],
        1,
    )
