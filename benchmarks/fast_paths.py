"""What each of the CPU's fast paths gains: public calls with all of them, and without one."""

import contextlib
import types
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

from jaxrel import dispersion, guidance, relative, truth
from jaxrel._core import _broadcasting, _components, _kernels
from jaxrel.guidance._impulsive import _primer_grid

from . import cone_program
from .fleet import fleet
from .hover import GAINS, Hover
from .mission import mission
from .timing import least_cpu_seconds, print_setting


def _by_vmap(function: Callable[..., Any], items: list, last: bool = False) -> Any:
    return jax.vmap(function, out_axes=-1 if last else 0)(*items)


WITHOUT = {
    "`one_kernel`": [(_kernels, "_needs_no_library", lambda _: False)],
    "`materialize`": [(_kernels, "_materialize", types.SimpleNamespace(bind=lambda same: same))],
    "`by_components`": [
        (_components, "_FEWEST_LANES", np.inf),
        (_broadcasting, "by_components", _by_vmap),
        (_primer_grid, "by_components", _by_vmap),
    ],
}


def _works() -> dict[str, Callable[[], Any]]:
    (states, end), loop = fleet(), truth.Feedback(Hover(GAINS), sample_period=60)
    problems = cone_program.random_problems(256, 0, (4, 8))
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    plan = jax.jit(jax.vmap(lambda problem: guidance.optimal(problem, max_orbits=8, throw=False)))
    many, flight = np.tile(states[1:], (16, 1)), mission()
    return {
        "Flights under J2": lambda: truth.propagate(states[0], states[1:], [end]),
        "A dispersion": lambda: dispersion.monte_carlo(*flight, samples=8192, seed=0),
        "A sampled law": lambda: truth.propagate(states[0], states[1:257], [end], control=loop),
        "Optimal plans": lambda: plan(batch),
        "States to mean `roe`": lambda: relative.state_to_roe(states[0], many),
    }


def _seconds(patches: list[tuple]) -> Iterator[float]:
    jax.clear_caches()
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield from least_cpu_seconds(_works(), rounds=3).values()


def main() -> None:
    names, with_all = list(_works()), np.array(list(_seconds([])))
    print("| CPU time without it, over that with | " + " | ".join(names) + " |")
    print("|---" * (len(names) + 1) + "|")
    for name, patches in WITHOUT.items():
        ratios = np.array(list(_seconds(patches))) / with_all
        print(f"| {name} | " + " | ".join(f"{ratio:.2g}" for ratio in ratios) + " |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_setting()
    main()
