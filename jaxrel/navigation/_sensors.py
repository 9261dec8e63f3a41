"""What each sensor measures, how noisy it is, and when it is blind."""

import abc
from collections.abc import Callable
from datetime import datetime
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import (
    Field,
    Flag,
    Numbers,
    as_float64,
    as_positive,
    as_shape,
    require,
    safe_norm,
    safe_unit,
)
from ..orbits import EARTH
from ..truth import Observation
from ..truth._internal import Discs, as_epoch, sun_position

Measurement = Float[Array, " values"]


def _as_sigmas(value: Numbers, name: str, size: int) -> Field:
    sigmas = as_float64(value, name)
    if sigmas.shape not in ((), (size,)):
        wanted = "one number" + f" or {size}" * (size > 1)
        raise ValueError(f"`{name}` must be {wanted}, but has shape {sigmas.shape}.")
    message = f"`{name}` is a standard deviation, and must not be negative."
    require(np.greater_equal, message, sigmas, 0.0)
    return as_shape(sigmas * np.ones(size), name, (size,))


def _as_outages(outages: Numbers | None) -> Field:
    windows = as_float64(() if outages is None else outages, "outages")
    windows = windows if windows.size else np.zeros((0, 2))
    windows = as_shape(windows, "outages", (*windows.shape[:1], 2))
    message = "Each of `outages` is [start, end] in seconds, with its start first."
    require(np.less_equal, message, windows[:, 0], windows[:, 1])
    return windows


class AbstractSensor(eqx.Module):
    sigma: Field
    period: Field
    sigma_per_metre: Field
    bias_sigma: Field | None
    outages: Field
    estimate_bias: bool = eqx.field(static=True)

    def _set_up(
        self,
        size: int,
        sigma: Numbers,
        period: Numbers,
        sigma_per_metre: Numbers,
        bias_sigma: Numbers | None,
        estimate_bias: bool,
        outages: Numbers | None,
    ) -> None:
        self.sigma = _as_sigmas(sigma, "sigma", size)
        require(np.greater, "`sigma` must be positive: no sensor is perfect.", self.sigma, 0.0)
        self.period = as_positive(period, "period", "seconds")
        self.sigma_per_metre = _as_sigmas(sigma_per_metre, "sigma_per_metre", size)
        self.bias_sigma = None if bias_sigma is None else _as_sigmas(bias_sigma, "bias_sigma", size)
        self.estimate_bias = bool(estimate_bias) and bias_sigma is not None
        self.outages = _as_outages(outages)

    @property
    def _size(self) -> int:
        return len(self.sigma)

    @abc.abstractmethod
    def _true_value(self, seen: Observation) -> Measurement: ...

    def _sigmas(self, seen: Observation) -> Measurement:
        offset = (seen.deputy - seen.chief)[:3]
        return jnp.sqrt(self.sigma**2 + self.sigma_per_metre**2 * jnp.sum(offset**2))

    def _measurement(self, seen: Observation, bias: Any, normals: Any) -> Measurement:
        return self._true_value(seen) + bias + self._sigmas(seen) * normals

    def _residual(
        self, seen: Observation, bias: Any, measurement: Measurement
    ) -> Float[Array, " rows"]:
        """The predicted minus the actual measurement. Its rows have independent noise."""
        return self._true_value(seen) + bias - measurement

    def _variances(self, seen: Observation) -> Float[Array, " rows"]:
        return self._sigmas(seen) ** 2

    def _can_see(self, seen: Observation) -> Flag:
        if not len(self.outages):
            return jnp.array(True)
        return ~jnp.any((seen.t >= self.outages[:, 0]) & (seen.t <= self.outages[:, 1]))


class PositionSensor(AbstractSensor):
    """Measures the deputy's position in the chief's RTN frame, in m, as differential GNSS does.

    Args:
        sigma: The standard deviation of the white noise: one number, or one for each component.
        period: The time between measurements, s. The first is one period after t = 0.
        sigma_per_metre: Further noise for each metre of range. Its variance adds to that of
            `sigma`.
        bias_sigma: The standard deviation of a bias that is constant through a flight.
        estimate_bias: Whether a filter or a fit estimates that bias, or ignores it.
        outages: (W, 2) the start and end of each interval with no measurements, s.

    Examples:
        >>> gnss = navigation.PositionSensor(0.1, period=60, outages=[[3000, 3600]])
    """

    def __init__(
        self,
        sigma: Numbers,
        period: Numbers,
        *,
        sigma_per_metre: Numbers = 0.0,
        bias_sigma: Numbers | None = None,
        estimate_bias: bool = True,
        outages: Numbers | None = None,
    ) -> None:
        self._set_up(3, sigma, period, sigma_per_metre, bias_sigma, estimate_bias, outages)

    def _true_value(self, seen: Observation) -> Measurement:
        return seen.rtn[:3]


class RangeSensor(AbstractSensor):
    """Measures the range between the craft, m. The arguments are those of `PositionSensor`."""

    # Not shared with `PositionSensor`: type checkers ignore a module's inherited constructor.
    def __init__(
        self,
        sigma: Numbers,
        period: Numbers,
        *,
        sigma_per_metre: Numbers = 0.0,
        bias_sigma: Numbers | None = None,
        estimate_bias: bool = True,
        outages: Numbers | None = None,
    ) -> None:
        self._set_up(1, sigma, period, sigma_per_metre, bias_sigma, estimate_bias, outages)

    def _true_value(self, seen: Observation) -> Measurement:
        return safe_norm((seen.deputy - seen.chief)[:3])[None]


def _axes_across(direction: Measurement) -> tuple[Array, Array]:
    """Two unit vectors square to this one and to each other, for any direction.

    See Duff and others, "Building an orthonormal basis, revisited", JCGT 6 (2017).
    """
    x, y, z = direction
    sign = jnp.where(z < 0, -1.0, 1.0)
    a = -1 / (sign + z)
    first = jnp.stack([1 + sign * x * x * a, sign * x * y * a, -sign * x])
    return first, jnp.stack([x * y * a, sign + y * y * a, -y])


class AngleSensor(AbstractSensor):
    """A camera on the deputy. It measures the unit vector to the chief, in the chief's RTN axes.

    Unlike two angles, a unit vector has no singularity. Noise and bias are in radians about each of
    two axes across the line of sight, and the bias is fixed in the RTN axes.

    Args:
        sigma: The standard deviation of the white noise, as one number, rad.
        period: The time between measurements, s. The first is one period after t = 0.
        sigma_per_metre: Further noise for each metre of range, rad/m. Its variance adds to that of
            `sigma`.
        bias_sigma: The standard deviation of a bias that is constant through a flight, rad.
        estimate_bias: Whether a filter or a fit estimates that bias, or ignores it.
        outages: (W, 2) the start and end of each interval with no measurements, s.
        blind_in_eclipse: If true, there is no measurement while the chief is in the Earth's shadow.
        sun_exclusion: There is no measurement while the Sun is within this angle of the line of
            sight, rad.
        epoch: The date of t = 0, which `blind_in_eclipse` and `sun_exclusion` need: a `datetime`,
            or seconds of TT from J2000.
    """

    sun_exclusion: Field | None
    epoch: Field | None
    blind_in_eclipse: bool = eqx.field(static=True)

    def __init__(
        self,
        sigma: Numbers,
        period: Numbers,
        *,
        sigma_per_metre: Numbers = 0.0,
        bias_sigma: Numbers | None = None,
        estimate_bias: bool = True,
        outages: Numbers | None = None,
        blind_in_eclipse: bool = False,
        sun_exclusion: Numbers | None = None,
        epoch: datetime | Numbers | None = None,
    ) -> None:
        sigma, growth = (
            as_shape(sigma, "sigma", ()),
            as_shape(sigma_per_metre, "sigma_per_metre", ()),
        )
        require(np.less, "`sigma` is in radians, and must be below 0.2.", sigma, 0.2)
        self._set_up(3, sigma, period, growth, bias_sigma, estimate_bias, outages)
        self.blind_in_eclipse, self.sun_exclusion = bool(blind_in_eclipse), None
        if sun_exclusion is not None:
            self.sun_exclusion = as_positive(sun_exclusion, "sun_exclusion", "radians")
            require(np.less, "`sun_exclusion` is in radians, below π.", self.sun_exclusion, np.pi)
        self.epoch = as_epoch(epoch) if blind_in_eclipse or sun_exclusion is not None else None

    def _true_value(self, seen: Observation) -> Measurement:
        return -safe_unit(seen.rtn[:3])

    def _measurement(self, seen: Observation, bias: Any, normals: Any) -> Measurement:
        return safe_unit(super()._measurement(seen, bias, normals))

    def _residual(
        self, seen: Observation, bias: Any, measurement: Measurement
    ) -> Float[Array, " rows"]:
        predicted = safe_unit(self._true_value(seen) + bias)
        return jnp.stack(
            [jnp.sum(axis * predicted) for axis in _axes_across(safe_unit(measurement))]
        )

    def _variances(self, seen: Observation) -> Float[Array, " rows"]:
        return super()._variances(seen)[:2]

    def _can_see(self, seen: Observation) -> Flag:
        visible = super()._can_see(seen)
        if self.epoch is None:
            return visible
        sun, chief = sun_position((self.epoch + seen.t)[None]), seen.chief[:3]
        if self.blind_in_eclipse:
            visible &= Discs.seen_from(chief[:, None], sun, EARTH.radius).clearance[0] > 0
        if self.sun_exclusion is not None:
            to_chief, to_sun = (safe_unit(each - seen.deputy[:3]) for each in (chief, sun[:, 0]))
            visible &= jnp.sum(to_chief * to_sun) < jnp.cos(self.sun_exclusion)
        return visible


class FunctionSensor(AbstractSensor):
    """Your own sensor. The other arguments are those of `PositionSensor`, in its units.

    Args:
        function: Maps a `truth.Observation` to the measured vector. It must be smooth, so an angle
            must not wrap. To differentiate its parameters, make it an `equinox.Module`.

    Examples:
        >>> def range_rate(seen):
        ...     position, velocity = seen.rtn[:3], seen.rtn[3:]
        ...     return (position @ velocity / jnp.linalg.norm(position))[None]
        >>> doppler = navigation.FunctionSensor(range_rate, 1e-3, period=60)
    """

    function: Callable[..., Any]

    def __init__(
        self,
        function: Callable[..., Any],
        sigma: Numbers,
        period: Numbers,
        *,
        sigma_per_metre: Numbers = 0.0,
        bias_sigma: Numbers | None = None,
        estimate_bias: bool = True,
        outages: Numbers | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError("`function` must take a truth.Observation, and return a vector.")
        time, state = (jax.ShapeDtypeStruct(shape, float) for shape in ((), (6,)))
        returned = jax.eval_shape(lambda t, x: function(Observation(t, x, x, x, t)), time, state)
        if len(getattr(returned, "shape", ())) != 1 or not returned.size:
            raise ValueError("`function` must return one vector. Put a single number in an array.")
        self.function = function
        options = sigma_per_metre, bias_sigma, estimate_bias, outages
        self._set_up(returned.size, sigma, period, *options)

    def _true_value(self, seen: Observation) -> Measurement:
        return self.function(seen)
