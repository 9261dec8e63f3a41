"""Mean, eccentric and true anomalies.

Each map takes an angle in radians and an eccentricity in [0, 1), broadcasts them, and keeps the
revolution: an anomaly that grows past 2π maps to one that does too.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Numbers, Scalar, arctan2, as_numbers, broadcasting, sin_cos
from ._kepler import eccentric_longitude
from ._validate import require_elliptic


def eccentric_from_mean(anomaly: Scalar, e: Scalar) -> Scalar:
    return eccentric_longitude(anomaly, e, jnp.zeros_like(e))


def mean_from_eccentric(anomaly: Scalar, e: Scalar) -> Scalar:
    return anomaly - e * sin_cos(anomaly)[0]


def true_from_eccentric(anomaly: Scalar, e: Scalar) -> Scalar:
    # Unlike the half-angle tangents, this has no pole at apogee (Broucke and Cefola, "A note on the
    # relations between true and eccentric anomalies in the two-body problem", Celestial Mechanics,
    # 1973).
    beta = e / (1 + jnp.sqrt(1 - e**2))
    sin, cos = sin_cos(anomaly)
    return anomaly + 2 * arctan2(beta * sin, 1 - beta * cos)


def eccentric_from_true(anomaly: Scalar, e: Scalar) -> Scalar:
    return true_from_eccentric(anomaly, -e)


def true_from_mean(anomaly: Scalar, e: Scalar) -> Scalar:
    return true_from_eccentric(eccentric_from_mean(anomaly, e), e)


def _mean_from_true(anomaly: Scalar, e: Scalar) -> Scalar:
    return mean_from_eccentric(eccentric_from_true(anomaly, e), e)


def _with_input_checks(
    kernel: Callable[[Scalar, Scalar], Scalar],
) -> Callable[[Numbers, Numbers], Array]:
    mapped = broadcasting(kernel, "(),()->()")

    def convert(anomaly: Numbers, e: Numbers) -> Array:
        e = as_numbers(e, "e")
        require_elliptic(e, "e")
        return mapped(as_numbers(anomaly, "anomaly"), e)

    return convert


_MEAN_TO_ECCENTRIC = _with_input_checks(eccentric_from_mean)
_ECCENTRIC_TO_MEAN = _with_input_checks(mean_from_eccentric)
_ECCENTRIC_TO_TRUE = _with_input_checks(true_from_eccentric)
_TRUE_TO_ECCENTRIC = _with_input_checks(eccentric_from_true)
_MEAN_TO_TRUE = _with_input_checks(true_from_mean)
_TRUE_TO_MEAN = _with_input_checks(_mean_from_true)


def mean_to_eccentric_anomaly(anomaly: Numbers, e: Numbers) -> Float[Array, "..."]:
    """Solve Kepler's equation, M = E - e sin E, to rounding error, with implicit derivatives.

    The method is Markley's (1995), which does not iterate.

    Args:
        anomaly: The mean anomaly, rad.
        e: The eccentricity, in [0, 1).

    Returns:
        The eccentric anomaly, rad, in the same revolution.

    Examples:
        >>> round(float(orbits.mean_to_eccentric_anomaly(1.0, 0.5)), 9)
        1.498701134
    """
    return _MEAN_TO_ECCENTRIC(anomaly, e)


def eccentric_to_mean_anomaly(anomaly: Numbers, e: Numbers) -> Float[Array, "..."]:
    """Kepler's equation, M = E - e sin E.

    Args:
        anomaly: The eccentric anomaly, rad.
        e: The eccentricity, in [0, 1).

    Returns:
        The mean anomaly, rad, in the same revolution.
    """
    return _ECCENTRIC_TO_MEAN(anomaly, e)


def eccentric_to_true_anomaly(anomaly: Numbers, e: Numbers) -> Float[Array, "..."]:
    """Solve tan(ν/2) = √((1 + e)/(1 - e)) tan(E/2) for ν, smoothly through apogee.

    Args:
        anomaly: The eccentric anomaly, rad.
        e: The eccentricity, in [0, 1).

    Returns:
        The true anomaly, rad, in the same revolution.
    """
    return _ECCENTRIC_TO_TRUE(anomaly, e)


def true_to_eccentric_anomaly(anomaly: Numbers, e: Numbers) -> Float[Array, "..."]:
    """The inverse of `eccentric_to_true_anomaly`.

    Args:
        anomaly: The true anomaly, rad.
        e: The eccentricity, in [0, 1).

    Returns:
        The eccentric anomaly, rad, in the same revolution.
    """
    return _TRUE_TO_ECCENTRIC(anomaly, e)


def mean_to_true_anomaly(anomaly: Numbers, e: Numbers) -> Float[Array, "..."]:
    """`mean_to_eccentric_anomaly`, then `eccentric_to_true_anomaly`.

    Args:
        anomaly: The mean anomaly, rad.
        e: The eccentricity, in [0, 1).

    Returns:
        The true anomaly, rad, in the same revolution.
    """
    return _MEAN_TO_TRUE(anomaly, e)


def true_to_mean_anomaly(anomaly: Numbers, e: Numbers) -> Float[Array, "..."]:
    """The inverse of `mean_to_true_anomaly`.

    Args:
        anomaly: The true anomaly, rad.
        e: The eccentricity, in [0, 1).

    Returns:
        The mean anomaly, rad, in the same revolution.
    """
    return _TRUE_TO_MEAN(anomaly, e)
