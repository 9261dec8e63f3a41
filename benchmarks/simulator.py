"""Short steps of `truth.Simulator`: their speed beside a plain RK4, and the bound on their error.

python -m benchmarks.simulator [speed] [bound]
"""

import functools
import sys
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from benchmarks.timing import Row, least_cpu_seconds, print_setting
from jaxrel import orbits, relative, truth
from jaxrel.truth._forces._dynamics import Dynamics, Environment
from jaxrel.truth._integrators._short_step import _THRUST_TURN, is_short

LANES, SECONDS = 1024, 10.0
# Ten low orbits, over which the tolerance is a millimetre. A tenth of them is timed.
STEPS = 5830
EARTH = orbits.EARTH
SIMULATOR = truth.Simulator()


def _rate(state: Array, thrust: Array | None) -> Array:
    position, velocity = state[:3], state[3:]
    r = jnp.linalg.norm(position)
    zonal = jnp.array([1.0, 1.0, 3.0]) - 5 * (position[2] / r) ** 2
    pull = -EARTH.mu / r**3 * position * (1 + 1.5 * EARTH.j2 * (EARTH.radius / r) ** 2 * zonal)
    if thrust is not None:
        normal = jnp.cross(position, velocity)
        radial, normal = position / r, normal / jnp.linalg.norm(normal)
        pull += thrust[0] * radial + thrust[1] * jnp.cross(normal, radial) + thrust[2] * normal
    return jnp.concatenate([velocity, pull])


def _rk4(state: Array, thrust: Array | None) -> Array:
    first = _rate(state, thrust)
    second = _rate(state + SECONDS / 2 * first, thrust)
    third = _rate(state + SECONDS / 2 * second, thrust)
    fourth = _rate(state + SECONDS * third, thrust)
    return state + SECONDS / 6 * (first + 2 * second + 2 * third + fourth)


@functools.partial(jax.jit, static_argnums=0)
def by_rk4(steps: int, chiefs: Array, deputies: Array, thrusts: Array | None) -> Array:
    """Each deputy has its own chief if `chiefs` is a batch."""

    def step(pair: tuple, _: None) -> tuple:
        chiefs = (jax.vmap(_rk4) if pair[0].ndim == 2 else _rk4)(pair[0], None)
        return (chiefs, jax.vmap(_rk4)(pair[1], thrusts)), None

    return relative.state_to_rtn(*jax.lax.scan(step, (chiefs, deputies), length=steps)[0])


@functools.partial(jax.jit, static_argnums=0)
def by_simulator(steps: int, chiefs: Array, deputies: Array, thrusts: Array | None) -> Array:
    def fly(chief: Array, deputy: Array, thrust: Array | None) -> Array:
        def step(state: truth.SimulatorState, _: None) -> tuple:
            return SIMULATOR.step(state, truth.Command(thrust=thrust), SECONDS), None

        return jax.lax.scan(step, SIMULATOR.init(chief, deputy), length=steps)[0].rtn

    return (jax.vmap(fly) if chiefs.ndim == 2 else fly)(chiefs, deputies, thrusts)


def speed() -> Iterator[Row]:
    """One RK4 step of 10 s keeps near craft to about the tolerance, though each errs far more."""
    random = np.random.default_rng(0)
    chief = orbits.elements_to_state([7000e3, 0.001, 1.7, 0.2, 0.5, 0.8])
    offsets = random.normal(size=(LANES, 6)) * np.repeat([100, 0.1], 3)
    deputies, pushes = relative.rtn_to_state(chief, offsets), 1e-6 * random.normal(size=(LANES, 3))
    for work, chiefs, thrusts in [
        ("pairs under `vmap`, coasting", jnp.tile(chief, (LANES, 1)), None),
        ("pairs under `vmap`, thrusting", jnp.tile(chief, (LANES, 1)), pushes),
        ("deputies of one chief, thrusting", chief, pushes),
    ]:
        flights = {
            each: functools.partial(each, STEPS // 10, chiefs, deputies, thrusts)
            for each in (by_simulator, by_rk4)
        }
        ours, theirs = least_cpu_seconds(flights, 5).values()
        rates = (f"{LANES * (STEPS // 10) / each / 1e6:.1f} million/s" for each in (ours, theirs))
        yield Row(f"Steps of 10 s, {LANES:,} {work}", *rates, theirs / ours, least=0.5)

    exact = truth.propagate(chief, deputies[:8], [STEPS * SECONDS], tolerance=3e-5).rtn[:, 0]
    errors = (each(STEPS, chief, deputies[:8], None) - exact for each in (by_simulator, by_rk4))
    worst = (f"{1e3 * np.abs(each[:, :3]).max():.2g} mm" for each in errors)
    yield Row("Their error in relative position after ten orbits", *worst)


def bound() -> Iterator[Row]:
    """Each craft's own error at the longest short step, coasting and under the most thrust."""

    @jax.jit
    def fly(simulator: Any, state: Array, thrusts: Array, steps: int, seconds: float) -> Array:
        def step(_: Array, state: truth.SimulatorState) -> truth.SimulatorState:
            return simulator.step(state, truth.Command(thrust=thrusts), seconds)

        return jax.lax.fori_loop(0, steps, step, simulator.init(state, [state] * 3)).deputy

    for tolerance in (1e-3, 1.0):
        shares = []
        for perigee, e, i, j2 in np.broadcast(
            *np.ix_([6.6e6, 4.2e7], [0, 0.1, 0.4, 0.74], [0, 0.9, 1.6], [0, 0.002])
        ):
            forces, a = truth.Forces(orbits.Body(j2=j2)), perigee / (1 - e)
            state = orbits.elements_to_state([a, e, i, 0.2, 0.5, 0.0])
            sizes, lanes = jnp.geomspace(1, 2000, 1000), jnp.tile(state[:, None], 1000)
            dynamics = Dynamics(Environment.of(forces), None, None)
            seconds = 0.98 * sizes[is_short(dynamics, (lanes[:3], lanes[3:]), sizes, tolerance)][-1]
            steps = int(10 * orbits.period(a) / seconds)
            simulator = truth.Simulator(forces, tolerance=tolerance)
            slowest = np.linalg.norm(state[3:]) * (1 - e) / (1 + e)
            thrusts = 0.9 * _THRUST_TURN * slowest / seconds * np.diag([1.0, 0, 1])
            # Steps half as long err 64 times less.
            ends = [fly(simulator, state, thrusts, k * steps, seconds / k) for k in (1, 2)]
            error = np.linalg.norm((ends[0] - ends[1])[:, :3], axis=1).max()
            shares.append(error / tolerance / (1 + 9 * (e > 0.1)))
        work = f"The longest short steps' error, over a tolerance of {tolerance:g} m"
        yield Row(work, f"median {np.median(shares):.2g}", "", max(shares), most=1 / 3)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setting()
    print("| Work | Simulator | Plain RK4 | Ratio | Target |\n|---|---|---|---|---|")
    for part in (speed, bound):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            for row in part():
                print(row, flush=True)
