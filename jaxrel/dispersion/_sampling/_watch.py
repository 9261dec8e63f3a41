"""What each sample is watched for, and when its state is saved."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._cache import cached_jit
from ..._core import (
    Field,
    Numbers,
    as_shape,
    as_stops,
    as_vectors,
    is_concrete,
    require,
    require_choice,
)
from ...guidance import Reconfiguration
from ...guidance._internal import NEAR_CIRCULAR, AbstractMeanMonitor, linearise
from ...safety import AbstractRegion, Cone, KeepOut
from ...safety._internal import (
    DRIFT,
    approach_monitors,
    drift_time,
    monitor_of,
    separation_of_components,
)
from ...truth._internal import NEVER, Monitors
from ._mission import require_not_too_long

Separation = Literal["coast", "passive"]


class Watch(NamedTuple):
    """The arguments of `monte_carlo` that say what is wanted of each flight."""

    keep_out: KeepOut | None = None
    cone: Cone | None = None
    regions: Any = None
    coast: Numbers = 0.0
    free_drift: bool = False
    drift: Numbers = DRIFT
    separation: Separation | None = None
    panels: int | None = None
    until: AbstractRegion | None = None
    times: Numbers | None = None
    forbidden: Numbers | None = None

    @property
    def seeks_approach(self) -> bool:
        return bool(self.keep_out or self.cone or self.regions)

    def horizon(self, problem: Reconfiguration, in_drifts: bool = False) -> Field:
        """When the flights or their free drifts end, unless a burn is still to fire."""
        name = "drift" if in_drifts else "coast"
        past_end = as_shape(
            drift_time(self.coast, self.drift) if in_drifts else self.coast, name, ()
        )
        require(np.greater_equal, f"`{name}` must not be negative.", past_end, 0.0)
        require_not_too_long(problem, past_end, f"`{name}`")
        return as_shape(problem.duration + past_end, name, ())

    def output_times(self, problem: Reconfiguration) -> Field | np.ndarray:
        if self.times is None:
            return np.zeros(0)
        times = as_stops(self.times, "times")
        message = "`times` must not be after the problem's end. To fly on, pass `coast`."
        require(np.less_equal, message, times, self.horizon(problem))
        return times

    def windows(self, problem: Reconfiguration) -> Field:
        if self.forbidden is None:
            return problem.forbidden
        return as_vectors(self.forbidden, "forbidden", 2).reshape(-1, 2)

    def monitors(self, problem: Reconfiguration, in_drifts: bool = False) -> Monitors | None:
        """A drift's have the same structure, so that it runs the same compiled flight."""
        if (self.free_drift or self.separation) and not (self.keep_out or self.regions):
            raise ValueError(
                "`free_drift` and `separation` are for a zone. Pass `keep_out` or `regions`."
            )
        is_longer = self.panels is not None or (is_concrete(self.coast) and self.coast)
        if is_longer and not (self.seeks_approach or self.until or self.times is not None):
            raise ValueError("`coast` and `panels` are for a zone. Pass `keep_out` or `regions`.")
        if not (self.seeks_approach or self.until):
            return None
        spans = problem.duration, self.horizon(problem, in_drifts)
        monitors = approach_monitors(*spans, self.keep_out, self.cone, self.regions, self.panels)
        each = monitors.each if self.seeks_approach else {}
        if self.separation is not None:
            require_choice(self.separation, "separation", "coast", "passive")
            message = f"`separation` needs a chief with e below {NEAR_CIRCULAR}. Leave it out."
            require(np.less, message, problem.chief[1], NEAR_CIRCULAR)
            start = np.zeros(()) if self.separation == "passive" else problem.duration
            each["separation"] = _Separation.of(problem, start, np.asarray(NEVER), _as_roe(problem))
        for name in self.left_out_of_drifts if in_drifts else ():
            each[name] = dataclasses.replace(each[name], end=np.asarray(-1.0))
        until = self.until and monitor_of(self.until, "until", *spans, is_exact=True)
        return Monitors(each, until, monitors.longest)

    @property
    def left_out_of_drifts(self) -> list[str]:
        return ["cone"] * bool(self.cone) + ["separation"] * (self.separation == "coast")


@cached_jit
def _as_roe(problem: Reconfiguration) -> Array | None:
    """The matrix from the problem's coordinates, if those are equinoctial."""
    return None if problem.coordinates == "roe" else linearise(problem).from_coordinates


@cached_jit
def separations(
    problem: Reconfiguration, coordinates: Float[Array, "rows 6"]
) -> Float[Array, " rows"]:
    """`radial_normal_separation` for the problem's coordinates."""
    monitor = _Separation.of(problem, problem.duration, problem.duration, _as_roe(problem))
    return monitor.of_coordinates(coordinates.T)[0]


class _Separation(AbstractMeanMonitor):
    to_roe: Array | None

    def of_coordinates(self, coordinates: Array) -> Array:
        if self.to_roe is not None:
            coordinates = jnp.stack(
                [sum(map(jnp.multiply, row, coordinates)) for row in self.to_roe]
            )
        return separation_of_components(coordinates)[None]
