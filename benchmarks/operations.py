"""Arithmetic in one step of the truth model, and its rate beside that of a matrix product.

The count is of the formulas as written: a division, root or exponential is one operation, and
what XLA works out twice counts once. The product runs as near the core's peak as anything does.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import diffrax
import jax
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr

from jaxrel import truth
from jaxrel.truth._forces._dynamics import Dynamics, Environment
from jaxrel.truth._forces._forces import craft_of
from jaxrel.truth._integrators._accuracy import step_settings
from jaxrel.truth._integrators._regularised import Regularised
from jaxrel.truth._integrators._stormer import picard_startup
from jaxrel.truth._integrators._weights import STEPS

from .fleet import DEPUTIES, WITH_DRAG, fleet
from .timing import Row, least_cpu_seconds

_ARITHMETIC = {"add", "sub", "mul", "div", "integer_pow", "square", "sqrt", "rsqrt", "exp"}
_LANES, _SIDE = 64, 1024


def _counted(jaxpr: Any) -> int:
    total = 0
    for equation in jaxpr.eqns:
        if equation.primitive.name in _ARITHMETIC:
            total += equation.outvars[0].aval.size // _LANES
        inner = [value for value in equation.params.values() if hasattr(value, "eqns")]
        total += equation.params.get("length", 1) * sum(map(_counted, inner))
    return total


def _per_step(states: np.ndarray, end: float, forces: truth.Forces) -> tuple[float, float]:
    """Operations in a step, and steps in the flight."""
    launch = tuple(jax.numpy.split(states[:_LANES].T, 2))
    dynamics = Dynamics(Environment.of(forces), craft_of(forces, False, _LANES), None)
    allowance = step_settings(
        0 * launch[0][0], launch, dynamics, jax.numpy.asarray(end), jax.numpy.asarray(1e-3)
    )
    equations, y = Regularised.of(launch, dynamics, 0 * allowance.turn, STEPS * allowance.turn)
    term = diffrax.ODETerm(equations.rates)
    history = picard_startup(term, 0.0, 1.0, y, None, equations.keplerian_guess, 1)
    step = jax.make_jaxpr(
        lambda *at: truth.Stormer().step(term, 0.0, 1.0, at[0], None, at[1], False)[:2]
    )
    whole = step(y, history).jaxpr
    needed = dce_jaxpr(whole, [True] * len(whole.outvars))[0]
    return _counted(needed) / STEPS, 20 * np.pi / float(allowance.turn[0])


def rows() -> Iterator[Row]:
    (states, end), matrix = fleet(), np.ones((_SIDE, _SIDE))
    for work, forces in (("J2", truth.Forces()), ("J2 and drag", WITH_DRAG)):
        fly = partial(truth.propagate, states[0], states[1:], [end], forces)
        seconds = least_cpu_seconds({"flight": fly, "product": lambda: matrix @ matrix}, rounds=12)
        operations, steps = _per_step(states, end, forces)
        rate = operations * steps * DEPUTIES / seconds["flight"] / 1e9
        peak = 2 * _SIDE**3 / seconds["product"] / 1e9
        ours = f"{steps:.0f} steps of {operations:.0f} operations, {rate:.1f} Gflop/s"
        yield Row(f"Arithmetic, {work}", ours, f"BLAS {peak:.1f} Gflop/s a core", rate / peak)
