"""Relative navigation: sensors, Kalman filters, and batch fits."""

from ._estimate import Estimates, estimate
from ._filter import Filter
from ._fit import Fit, fit, fit_ephemerides
from ._measurements import Measurements, measure
from ._sensors import AngleSensor, FunctionSensor, PositionSensor, RangeSensor

__all__ = [
    "AngleSensor",
    "Estimates",
    "Filter",
    "Fit",
    "FunctionSensor",
    "Measurements",
    "PositionSensor",
    "RangeSensor",
    "estimate",
    "fit",
    "fit_ephemerides",
    "measure",
]
