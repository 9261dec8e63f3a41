"""The cost of a gradient over that of the value, for one flight of ten orbits under `jit`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import maneuvers, truth

from .fleet import fleet
from .timing import Row, least_cpu_seconds

MOST, REPEATS = 10, 20


class Network(truth.AbstractLaw):
    layers: eqx.nn.MLP

    def __call__(self, seen: truth.Observation) -> jax.Array:
        return 1e-6 * self.layers(seen.rtn / np.repeat([100, 0.1], 3))


def _compare(work: str, cost: Callable[[Any], jax.Array], inputs: Any) -> Row:
    programs = [jax.jit(each).lower(inputs).compile() for each in (cost, jax.grad(cost))]

    # A process's CPU time is counted too coarsely for one call of a few milliseconds.
    def repeat(program: Callable[[Any], Any]) -> list:
        return [jax.block_until_ready(program(inputs)) for _ in range(REPEATS)]

    least = least_cpu_seconds(dict(enumerate(partial(repeat, each) for each in programs)), rounds=4)
    seconds = [least[k] / REPEATS for k in range(2)]
    megabytes = programs[1].memory_analysis().temp_size_in_bytes / 1e6
    ours = f"{1e3 * seconds[1]:.3g} ms, {megabytes:.2g} MB"
    return Row(
        work, ours, f"its value, {1e3 * seconds[0]:.3g} ms", seconds[1] / seconds[0], most=MOST
    )


def rows() -> Iterator[Row]:
    (chief, deputy), end = fleet(count=1)

    def miss(plan: maneuvers.Burns) -> jax.Array:
        return truth.propagate(chief, deputy, [end], plan=plan, throw=False).rtn[0, 1]

    for count in (4, 30, 200, 1000):
        thrusts = np.random.default_rng(0).normal(size=(count, 3)) * 1e-6
        plan = maneuvers.Burns(
            np.arange(count) * end / count, np.full(count, end / count / 2), thrusts
        )
        yield _compare(f"Gradient in the times and thrusts of {count:,} burns", miss, plan)

    law = Network(eqx.nn.MLP(6, 3, 32, 2, jnp.tanh, key=jax.random.key(0)))
    weights, rest = eqx.partition(law, eqx.is_array)

    def loss(weights: Network) -> jax.Array:
        loop = truth.Feedback(eqx.combine(weights, rest), sample_period=60)
        flight = truth.propagate(chief, deputy, [end], control=loop, throw=False)
        return flight.rtn[0, 1] + flight.delta_v[0]

    count = sum(each.size for each in jax.tree.leaves(weights))
    yield _compare(f"Gradient in the {count:,} weights of a law sampled each minute", loss, weights)
