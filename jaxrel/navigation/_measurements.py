"""A sensor's measurements, recorded or simulated."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._core import Field, Numbers, as_shape, as_stops, require, require_type
from ..truth import Observation, Trajectory
from ._sensors import AbstractSensor, AngleSensor


def require_sensor(sensor: Any, name: str) -> None:
    if not isinstance(sensor, AbstractSensor):
        raise TypeError(
            f"`{name}` must be one of navigation's sensors, not {type(sensor).__name__}."
        )


class Measurements(eqx.Module):
    """One sensor's measurements. Those made while it was blind or in an outage are ignored.

    Args:
        sensor: The sensor, which defines the values and their noise. Its `period` is not used.
        times: (T,) seconds, strictly ascending.
        values: (T, M) the measurement at each time.
    """

    sensor: AbstractSensor
    times: Field
    values: Field

    def __init__(self, sensor: AbstractSensor, times: Numbers, values: Numbers) -> None:
        require_sensor(sensor, "sensor")
        self.sensor, self.times = sensor, as_stops(times, "times")
        message = (
            "The measurements are out of order: `times` must rise, with none twice. Sort them."
        )
        require(lambda times: np.diff(times, prepend=-1.0) > 0, message, self.times)
        self.values = as_shape(values, "values", (len(self.times), sensor._size))
        if isinstance(sensor, AngleSensor):
            message = "A camera's `values` are unit vectors to the chief, and not angles."
            require(lambda rows: abs(np.linalg.norm(rows, axis=1) - 1) < 1e-3, message, self.values)


def as_measurements(measurements: Any) -> tuple[Measurements, ...]:
    each = tuple(measurements) if isinstance(measurements, Sequence) else (measurements,)
    if not each:
        raise ValueError("`measurements` is empty. Give those of one sensor or more.")
    for index, one in enumerate(each):
        require_type(one, f"measurements[{index}]", Measurements)
    return each


def along_flight(function: Any, times: Any, chiefs: Any, deputies: Any, *rows: Any) -> Any:
    """`function(seen, *row)` at each saved time."""

    def at(t: Any, chief: Any, deputy: Any, *row: Any) -> Any:
        return function(Observation(t, chief, deputy, chief, 0 * t), *row)

    return jax.vmap(at)(times, chiefs, deputies, *rows)


def measure(sensor: AbstractSensor, flight: Trajectory, seed: ArrayLike) -> Measurements:
    """Simulate a sensor's measurements at the saved times of one deputy's flight.

    Args:
        sensor: The sensor. Its noise is drawn for each measurement, and its bias once.
        flight: From `truth.propagate`, with ascending times.
        seed: An integer that seeds the random draws.
    """
    require_sensor(sensor, "sensor")
    require_type(flight, "flight", Trajectory)
    if flight.deputies.ndim != 2:
        raise ValueError("`flight` must be of one deputy. Use jax.vmap for many.")
    normals = jax.random.normal(jax.random.key(seed), (len(flight.times) + 1, sensor._size))
    bias = 0.0 if sensor.bias_sigma is None else sensor.bias_sigma * normals[0]
    states = jnp.asarray(flight.times), flight.chief, flight.deputies
    values = along_flight(
        lambda seen, row: sensor._measurement(seen, bias, row), *states, normals[1:]
    )
    return Measurements(sensor, flight.times, values)
