"""A filter in each sample: what it is told of the errors, and how well it does."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import chdtri

from ..._cache import cached_jit
from ..._core import (
    Shown,
    Table,
    nan_unless,
    require_type,
    safe_norm,
    solve_without_pivoting,
    succeeded,
)
from ...navigation import Filter
from ...navigation._internal import Assumptions, Knowledge, report_of
from ...truth import Forces
from ...truth._internal import Paths
from ._draw import Draw, Only, Sampler, as_checked_draw
from ._errors import Errors

# How many times a flight's errors are kept at, after its start.
HISTORY = 32
# The truth model's own error, m and m/s. A filter that claims less is judged as if it claimed this.
_RESOLUTION = np.repeat([1e-3, 1e-6], 3)
# A consistent filter's normalised error passes this in under one sample in 1e18.
_DIVERGED = 100.0
# A mean normalised error is too high if its chance is this small, and it is this many times over.
_CHANCE, _OVERCONFIDENT = 1e-4, 1.5


def is_too_high(mean: Any, rows: Any) -> Any:
    """For the mean of so many normalised squares, each of which should be 1 on average."""
    return mean > np.maximum(
        chdtri(np.maximum(rows, 1), _CHANCE) / np.maximum(rows, 1), _OVERCONFIDENT
    )


def filter_warnings(
    errors: Any, innovation: float, samples: int, innovations: Any, diverged: int
) -> list[str]:
    """From the mean normalised errors of `samples` at some times, and the mean of `innovations`."""
    texts, worst = [], np.nanmax(errors, initial=0.0)
    if is_too_high(worst / 6, 6 * samples) or is_too_high(innovation, innovations):
        texts.append(
            f"The filter is overconfident: its mean normalised error reaches {worst:.3g} in place "
            f"of 6, and its normalised innovation is {innovation:.3g} in place of 1. Give it more "
            "process noise, or have it estimate what it leaves out."
        )
    if diverged:
        texts.append(
            f"The filter diverged in {diverged:,} samples. They were flown on their "
            "wrong estimates, and count in the statistics."
        )
    return texts


class Navigation(Shown):
    """How each sample's filter did, at 33 times from the start to the end.

    Rows of samples that failed are NaN, and the statistics leave them out.

    Attributes:
        times: (N, T) the filter's latest step by each of those times, s. The last is the end.
        error: (N, T, 6) the estimate of `rtn` less the truth, m and m/s.
        sigma: (N, T, 6) the standard deviations that the filter claims.
        normalised_error: (N, T) the square of the error in the claimed covariance. It averages 6
            if that is true.
        innovations: (N, 2) the sum of the squared normalised innovations, and how many there were.
    """

    times: Float[Array, "samples times"]
    error: Float[Array, "samples times 6"]
    sigma: Float[Array, "samples times 6"]
    normalised_error: Float[Array, "samples times"]
    innovations: Float[Array, "samples 2"]

    @property
    def error_rms(self) -> Float[Array, "times 6"]:
        """(T, 6) the real error's root mean square over the samples, m and m/s."""
        return _root_mean_square(self.error)

    @property
    def sigma_rms(self) -> Float[Array, "times 6"]:
        """(T, 6) the same of the claimed one."""
        return _root_mean_square(self.sigma)

    @property
    def mean_normalised_error(self) -> Float[Array, " times"]:
        """(T,) over the samples. It should be 6."""
        return jnp.nanmean(self.normalised_error, axis=0)

    @property
    def normalised_innovation(self) -> Float[Array, ""]:
        """The mean square of all innovations, each over its predicted variance. It should be 1."""
        total, count = jnp.nansum(self.innovations, axis=0)
        return total / jnp.maximum(count, 1)

    @property
    def diverged(self) -> Bool[Array, " samples"]:
        """(N,) true for a sample that flew, and whose normalised error ends above 100 or as NaN."""
        return ~(self.normalised_error[:, -1] <= _DIVERGED) & ~jnp.isnan(self.times[:, -1])

    @property
    def warnings(self) -> list[str]:
        """A sentence if the filter is overconfident, and one if it diverged in any sample."""
        flown = int(np.sum(~np.isnan(self.times[:, -1])))
        errors = np.asarray(self.mean_normalised_error)
        counts = flown, np.nansum(np.asarray(self.innovations)[:, 1]), int(self.diverged.sum())
        return filter_warnings(errors, float(self.normalised_innovation), *counts)

    def _blocks(self) -> list[Table | str]:
        rows = {"real": self.error_rms[-1], "formal": self.sigma_rms[-1]}
        cells = [[name, *(f"{x:.3g}" for x in row.tolist())] for name, row in rows.items()]
        headings = [f"{axis} {unit}" for unit in ("m", "m/s") for axis in "RTN"]
        return [Table(["final navigation error", *headings], cells), *self.warnings]


def _root_mean_square(values: Array) -> Array:
    is_known = jnp.isfinite(values)
    return jnp.sqrt(jnp.sum(jnp.where(is_known, values, 0.0) ** 2, axis=0) / is_known.sum(axis=0))


@cached_jit
def navigation_of(paths: Paths) -> Navigation:
    """From flights behind a `Navigator`."""
    assert paths.records is not None
    memory = paths.records.memory._replace(inner=None)
    ok = succeeded(paths.status)

    def at(memory: Any) -> tuple:
        found = report_of(memory)
        covariance = found.covariance + np.diag(_RESOLUTION**2)
        normalised = found.error @ solve_without_pivoting(covariance, found.error[:, None])[:, 0]
        variances = jnp.diag(found.covariance)
        sigma = jnp.sqrt(jnp.where(variances > 0, variances, 1.0)) * (variances > 0)
        return found.t, found.error, sigma, normalised, found.innovations

    *rows, innovations = jax.vmap(jax.vmap(at))(memory)
    return nan_unless(ok, Navigation(*rows, innovations=innovations[:, -1]))


def inner_paths(paths: Paths) -> Paths:
    """With the memory of the controller that stands behind any filter."""
    assert paths.records is not None
    memory = getattr(paths.records.memory, "inner", paths.records.memory)
    return paths._replace(records=paths.records._replace(memory=memory))


class _WithSensorNoise(eqx.Module):
    """Its `navigation` is the identity, so that leaving that source out silences the sensors."""

    sampler: Sampler

    def __call__(self, key: Any, burns: int) -> Draw:
        draw = as_checked_draw(self.sampler(key, burns), burns)
        if draw.navigation is not None:
            raise ValueError(
                "A filter takes the place of single fixes. Leave out `navigation_covariance`, and "
                "give the filter a `PositionSensor`."
            )
        return dataclasses.replace(draw, navigation=jnp.eye(6))


def with_sensor_noise(errors: Sampler) -> Sampler:
    if isinstance(errors, Only):
        return Only(_WithSensorNoise(errors.sampler), errors.weights)
    return _WithSensorNoise(errors)


def _knowledge(errors: Errors, forces: Forces) -> Knowledge:
    def combined(own: Any, bias: Any) -> Array:
        return safe_norm(jnp.array([jnp.max(own), 0.0 if bias is None else bias]))

    covariance, drag = errors.covariance, None
    if covariance is None:
        covariance = jnp.diag(jnp.concatenate([errors.position_sigma, errors.velocity_sigma]) ** 2)
    sigmas = errors.density_sigma, errors.ballistic_sigma
    if forces.drag is not None and any(each is not None for each in sigmas):
        chiefs, deputys = forces.drag.chief_ballistic, forces.drag.deputy_ballistic
        density, own = (0.0 if each is None else each for each in sigmas)
        drag = safe_norm(jnp.array([density * (deputys - chiefs), own * chiefs, own * deputys]))
    magnitude = combined(errors.magnitude_sigma, errors.magnitude_bias_sigma)
    return Knowledge(
        covariance, magnitude, combined(errors.pointing_sigma, errors.pointing_bias_sigma), drag
    )


def assumptions_for(onboard: Filter, errors: Sampler, forces: Forces) -> Assumptions:
    require_type(onboard, "navigation", Filter)
    if not onboard.sensors:
        raise ValueError("The filter has no sensors. Give it one or more.")
    errors = errors.sampler if isinstance(errors, Only) else errors
    known = _knowledge(errors, forces) if isinstance(errors, Errors) else Knowledge()
    return Assumptions.of(onboard, onboard.sensors, forces, known)


def with_knowledge_of(onboard: Filter, errors: Errors, forces: Forces) -> Filter:
    """The same filter, told outright what it would take from these errors."""
    known = _knowledge(errors, forces)._asdict()
    told: dict[str, Any] = {
        name: known[name] if getattr(onboard, name) is None else getattr(onboard, name)
        for name in known
    }
    own = {"kind": onboard.kind, "process_noise": onboard.process_noise, "forces": onboard.forces}
    return Filter(onboard.sensors, **own, **told)
