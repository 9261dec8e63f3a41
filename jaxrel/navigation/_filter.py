"""A filter as the user asks for it, and all that it then assumes."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import (
    Field,
    Numbers,
    as_covariance,
    as_shape,
    covariance_root,
    require,
    require_choice,
    require_type,
)
from ..truth import Forces, StandardAtmosphere
from ..truth._internal import Environment, require_one_deputy
from ._measurements import require_sensor
from ._sensors import AbstractSensor


class FilterWarning(UserWarning):
    """A filter was overconfident in a dispersion, or diverged."""


def _as_optional(value: Numbers | None, name: str) -> Field | None:
    if value is None:
        return None
    number = as_shape(value, name, ())
    require(np.greater_equal, f"`{name}` must not be negative.", number, 0.0)
    return number


class Filter(eqx.Module):
    """A square-root Kalman filter of the deputy's state relative to a chief whose orbit is known.

    The filter knows each burn as it was commanded, and the time at which it fires. In a dispersion
    it starts from the nominal state, and any argument left as `None` is taken from the `Errors`.

    Args:
        sensors: One sensor or several. `estimate` uses those of its measurements instead.
        kind: "extended", or "unscented", which costs about ten times as much.
        covariance: (6, 6) the covariance of the initial `rtn` estimate, in m and m/s.
        process_noise: The spectral density of a white acceleration on each axis, m²/s³.
        magnitude_sigma: The standard deviation of each burn's magnitude, as a fraction of it.
        pointing_sigma: The standard deviation of each burn's pointing error, rad.
        drag_sigma: The standard deviation of a constant error in the deputy's Cd A / m, m²/kg. The
            filter then estimates that error as differential drag.
        forces: The filter's force model. By default it is the flight's own without the expensive
            forces: a gravity field, tides, the Sun, the Moon and radiation are left out, and the
            standard atmosphere replaces NRLMSISE-00. `process_noise` must cover the difference.

    Examples:
        >>> camera = navigation.AngleSensor(jnp.radians(40 / 3600), period=120)
        >>> onboard = navigation.Filter(camera, process_noise=1e-14)
    """

    sensors: tuple[AbstractSensor, ...]
    covariance: Field | None
    process_noise: Field | None
    magnitude_sigma: Field | None
    pointing_sigma: Field | None
    drag_sigma: Field | None
    forces: Forces | None
    kind: str = eqx.field(static=True)

    def __init__(
        self,
        sensors: Sequence[AbstractSensor] | AbstractSensor = (),
        *,
        kind: Literal["extended", "unscented"] | str = "extended",
        covariance: Numbers | None = None,
        process_noise: Numbers = 0.0,
        magnitude_sigma: Numbers | None = None,
        pointing_sigma: Numbers | None = None,
        drag_sigma: Numbers | None = None,
        forces: Forces | None = None,
    ) -> None:
        self.sensors = tuple(sensors) if isinstance(sensors, Sequence) else (sensors,)
        for index, each in enumerate(self.sensors):
            require_sensor(each, f"sensors[{index}]")
        require_choice(kind, "kind", "extended", "unscented")
        require_type(forces, "forces", Forces, type(None))
        self.kind, self.forces = kind, forces
        self.covariance = as_covariance(covariance, "covariance")
        self.process_noise = _as_optional(
            0.0 if process_noise is None else process_noise, "process_noise"
        )
        self.magnitude_sigma = _as_optional(magnitude_sigma, "magnitude_sigma")
        self.pointing_sigma = _as_optional(pointing_sigma, "pointing_sigma")
        self.drag_sigma = _as_optional(drag_sigma, "drag_sigma")


class Knowledge(NamedTuple):
    """What a dispersion's errors say, for a filter that was not told otherwise."""

    covariance: Any = None
    magnitude_sigma: Any = 0.0
    pointing_sigma: Any = 0.0
    drag_sigma: Any = None


class Layout(NamedTuple):
    """The rows of a filter's state. The first six are the deputy's inertial offset."""

    drag: slice
    thrust: slice  # the error in size, then the rotation vector
    biases: tuple[slice, ...]  # of each sensor
    size: int


class Assumptions(eqx.Module):
    sensors: tuple[AbstractSensor, ...]
    first_root: Float[Array, "6 6"]  # of the covariance of `rtn`
    process_noise: Any
    burn_sigmas: Float[Array, "4"]
    drag_sigma: Any
    forces: Forces
    is_simplified: bool = eqx.field(static=True)
    is_unscented: bool = eqx.field(static=True)

    @classmethod
    def of(cls, onboard: Filter, sensors: tuple, forces: Forces, known: Knowledge) -> "Assumptions":
        covariance, magnitude, pointing, drag = (
            value if (own := getattr(onboard, name)) is None else own
            for name, value in known._asdict().items()
        )
        if covariance is None:
            raise ValueError("The filter needs the `covariance` of its first state. Give it one.")
        forces = onboard.forces or forces
        require_one_deputy(forces)
        if forces.drag is None and onboard.drag_sigma is not None:
            raise ValueError(
                "To estimate drag, the filter's forces need it. Pass truth.Forces(drag=)."
            )
        sigmas, drag = jnp.array([magnitude, *[pointing] * 3], float), forces.drag and drag
        numbers = covariance_root(covariance), onboard.process_noise, sigmas, drag
        return cls(sensors, *numbers, forces, onboard.forces is None, onboard.kind == "unscented")

    @property
    def environment(self) -> Environment:
        whole = Environment.of(self.forces)
        if not self.is_simplified:
            return whole
        air = StandardAtmosphere() if whole.has_costly_air else whole.atmosphere
        return whole.without_costly_parts()._replace(atmosphere=air)

    def layout(self, has_thrust: bool) -> Layout:
        sizes = [self.drag_sigma is not None, 4 * has_thrust]
        edges = 6 + np.cumsum(
            [0, *sizes, *(each._size * each.estimate_bias for each in self.sensors)]
        )
        drag, thrust, *biases = map(slice, edges[:-1].tolist(), edges[1:].tolist())
        return Layout(drag, thrust, tuple(biases), int(edges[-1]))

    def initial_root(self, to_inertial: Float[Array, "6 6"], layout: Layout) -> Array:
        sigmas: list[Any] = (
            [jnp.zeros(0)] if self.drag_sigma is None else [jnp.reshape(self.drag_sigma, 1)]
        )
        sigmas.append(self.burn_sigmas[: layout.thrust.stop - layout.thrust.start])
        sigmas += [each.bias_sigma for each in self.sensors if each.estimate_bias]
        others = jnp.diag(jnp.concatenate([jnp.zeros(6), *sigmas]))
        return others + jnp.pad(to_inertial @ self.first_root, (0, layout.size - 6))
