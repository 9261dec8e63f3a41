"""`truth.propagate` beside what a JAX user would write instead: `vmap` of `diffeqsolve`."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import orbits, truth

from .fleet import fleet, relative_error
from .timing import Row, least_cpu_seconds

DEPUTIES, CHECKED = 512, 32


def _rate(_: Any, state: jax.Array, body: orbits.Body) -> jax.Array:
    position, r2 = state[:3], state[:3] @ state[:3]
    oblate = (
        1.5 * body.j2 * body.radius**2 / r2 * (jnp.array([1, 1, 3]) - 5 * position[2] ** 2 / r2)
    )
    return jnp.concatenate([state[3:], -body.mu * r2**-1.5 * position * (1 + oblate)])


@jax.jit
@partial(jax.vmap, in_axes=(0, None, None))
def _by_diffrax(state: jax.Array, end: jax.Array, tolerance: jax.Array) -> jax.Array:
    steps = diffrax.PIDController(rtol=tolerance, atol=tolerance)
    flight = diffrax.ODETerm(_rate), diffrax.Dopri8(), 0.0, end, 60.0, state, orbits.EARTH
    return diffrax.diffeqsolve(*flight, stepsize_controller=steps).ys[0]


def rows() -> Iterator[Row]:
    states, end = fleet(count=DEPUTIES)
    exact = np.asarray(_by_diffrax(states, end, 1e-14))[:CHECKED]
    tolerance = next(
        each
        for each in 10 ** -np.arange(7, 14, 0.5)
        if relative_error(_by_diffrax(states, end, each), exact) < 1
    )

    def ours(**options: Any) -> np.ndarray:
        flight = truth.propagate(states[0], states[1:], [end], **options)
        return np.vstack([flight.chief, flight.deputies[:, 0]])

    rivals = {
        "the default solver": ours,
        "`solver=diffrax.Dopri8()`": partial(ours, solver=diffrax.Dopri8()),
        "peer": partial(_by_diffrax, states, end, tolerance),
    }
    seconds = least_cpu_seconds(rivals, rounds=2)

    def describe(name: str) -> str:
        error = relative_error(rivals[name](), exact)
        return f"{1e6 * seconds[name] / DEPUTIES:.1f} µs, {error:.2g} mm"

    for name in list(rivals)[:2]:
        peer = f"`vmap(diffeqsolve)` {describe('peer')} (Dopri8, {tolerance:.0e})"
        yield Row(
            f"Truth model, J2, by {name}", describe(name), peer, seconds["peer"] / seconds[name]
        )
