"""One orbit: the central body, Kepler's equation, element sets, mean and osculating elements.

A `state` is inertial `[x, y, z, vx, vy, vz]`, with z along the body's pole. `elements` are
`[a, e, i, raan, argp, mean_anomaly]`. Units are SI and radians; maps broadcast over leading axes.
"""

from ._anomalies import (
    eccentric_to_mean_anomaly,
    eccentric_to_true_anomaly,
    mean_to_eccentric_anomaly,
    mean_to_true_anomaly,
    true_to_eccentric_anomaly,
    true_to_mean_anomaly,
)
from ._body import EARTH, MARS, MOON, Body
from ._classical import elements_to_state, state_to_elements
from ._equinoctial import (
    elements_to_equinoctial,
    equinoctial_to_elements,
    equinoctial_to_state,
    state_to_equinoctial,
)
from ._euler import euler_to_state, state_to_euler
from ._secular import mean_motion, period, propagate_mean
from ._short_period import (
    mean_to_osculating,
    mean_to_osculating_state,
    osculating_to_mean,
    osculating_to_mean_state,
)

__all__ = [
    "EARTH",
    "MARS",
    "MOON",
    "Body",
    "eccentric_to_mean_anomaly",
    "eccentric_to_true_anomaly",
    "elements_to_equinoctial",
    "elements_to_state",
    "equinoctial_to_elements",
    "equinoctial_to_state",
    "euler_to_state",
    "mean_motion",
    "mean_to_eccentric_anomaly",
    "mean_to_osculating",
    "mean_to_osculating_state",
    "mean_to_true_anomaly",
    "osculating_to_mean",
    "osculating_to_mean_state",
    "period",
    "propagate_mean",
    "state_to_elements",
    "state_to_equinoctial",
    "state_to_euler",
    "true_to_eccentric_anomaly",
    "true_to_mean_anomaly",
]
