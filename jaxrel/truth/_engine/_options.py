"""How a flight is to be integrated: the one value that every caller passes on."""

import dataclasses
import math
from typing import Any

import diffrax
import equinox as eqx
import numpy as np

from ..._core import Field, Numbers, as_count, as_positive, is_concrete
from .._controllers._controller import AbstractController
from .._forces._table import ForceTable
from .._integrators._stormer import Stormer

TOLERANCE, MAX_STEPS = 1e-3, 1_000_000


class Float32Differences(eqx.Module):
    """A `solver` for GPUs that are slow in float64. On a CPU it is slower than the default.

    The chief coasts in float64, and every craft's difference from it is integrated in float32.
    `tolerance` does not apply: over ten orbits the error is about 1e-4 of the largest separation at
    most. A craft with e above 0.15, or further from the chief than 3 % of the orbit's radius, gets
    `Status.inaccurate`. The forces may be J2, drag in a steady atmosphere, and a plan.

    Examples:
        >>> chief = orbits.elements_to_state([7000e3, 0, 1.7, 0, 0, 0])
        >>> push, single = maneuvers.Impulses([0.0], [[0, 0.01, 0]]), truth.Float32Differences()
        >>> flight = truth.propagate(chief, chief, [5828.5], plan=push, solver=single)
        >>> round(float(flight.rtn[-1, 1]))
        -174
    """


Solver = diffrax.AbstractSolver | Float32Differences


class Options(eqx.Module):
    """`tolerance` is in metres over ten orbits. It and `max_steps` never recompile."""

    solver: Solver | None = eqx.field(static=True)
    tolerance: Field
    max_steps: Field
    # A bound on the controller's events, if one is known. Only derivatives use it.
    max_events: int | None = eqx.field(static=True, default=None)
    # The costly forces near the nominal flights, if the spacecraft are samples about those.
    table: ForceTable | None = None

    def with_solver(self, solver: Solver | None) -> "Options":
        return dataclasses.replace(self, solver=solver)

    def as_keywords(self) -> dict[str, Any]:
        """For a public function that flies."""
        return {"solver": self.solver, "tolerance": self.tolerance, "max_steps": self.max_steps}

    def for_controller(self, controller: AbstractController | None, times: Any) -> "Options":
        """Call it where the times are still concrete, if they are anywhere."""
        if controller is None:
            return self
        return self.with_max_events(
            controller.max_events(float(np.max(times)) if is_concrete(times) else None)
        )

    def with_max_events(self, bound: int | None) -> "Options":
        if bound is not None:
            # A few sizes serve every duration, so that a new one seldom compiles.
            bound = as_count(bound, "max_events(duration)", 0)
            step = 2 ** max(bound.bit_length() - 4, 0)
            bound = step * math.ceil(bound / step)
        return dataclasses.replace(self, max_events=bound)


def as_options(
    solver: Any = None,
    tolerance: Numbers = TOLERANCE,
    max_steps: Numbers = MAX_STEPS,
    tolerance_name: str = "tolerance",
) -> Options:
    adaptive = isinstance(solver, diffrax.AbstractERK)
    adaptive = adaptive and isinstance(solver, diffrax.AbstractAdaptiveSolver)
    if not (adaptive or isinstance(solver, Stormer | Float32Differences | None)):
        name = f"the class {solver.__name__}" if isinstance(solver, type) else type(solver).__name__
        raise TypeError(
            "`solver` must be truth.Stormer(), truth.Float32Differences(), or one of diffrax's "
            f"adaptive explicit solvers, such as diffrax.Dopri8() or diffrax.Tsit5(); not {name}."
        )
    tolerance = as_positive(tolerance, tolerance_name, "metres")
    return Options(solver, tolerance, as_positive(max_steps, "max_steps", "steps"))


def as_refinement_options(solver: Any, tolerance: Numbers, max_steps: Numbers) -> Options:
    if isinstance(solver, Float32Differences):
        raise ValueError("A refinement is flown in float64. Leave out `solver`.")
    return as_options(solver, tolerance, max_steps, "integration_tolerance")
