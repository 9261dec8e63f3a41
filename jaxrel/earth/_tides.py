"""The tides of the solid Earth, by chapter 6 of the IERS Conventions (2010).

They are step 1 for degree 2 and for the Moon's degree 3, the three largest corrections of step 2,
and the pole tide. What is left out comes to about a hundredth of the whole.
"""

import erfa
import jax
import numpy as np
from jaxtyping import Float

from ..orbits._internal import Vectors, dot
from ..truth._internal import MOON_MU, SUN_MU
from ._field import GravityField
from ._rotation import DailyRotation

Positions = Float[np.ndarray, "days 3"]

# The anelastic Love numbers of degree 2 by order, and that of degree 3 (Table 6.3).
_LOVE = np.array([0.30190, 0.29830 - 0.00144j, 0.30102 - 0.00130j])
_LOVE_3 = 0.093
# The permanent tide's own potential, as a C20 (Eq 6.14), and how much of it each system holds.
_PERMANENT = 4.4228e-8 * -0.31460
_HELD = {
    "tide_free": 0.0,
    "unknown": 0.0,
    "zero_tide": _LOVE[0].real,
    "mean_tide": 1 + _LOVE[0].real,
}
# What resonance with the core adds to C21 - i S21 at zero sidereal time and phase (Table 6.5a), for
# K1, its nodal companion and P1.
_RESONANCES = np.array([30.2 + 470.9j, 4.6 + 68.1j, -2.9 - 43.4j]) * 1e-12
# The pole tide's C21 - i S21 for each radian of wobble in x + iy (section 6.4).
_POLE_TIDE = -1.333e-9 * (1 + 0.0115j) / erfa.DAS2R


def daily_quadrupole(
    field: GravityField, rotation: DailyRotation, sun: Positions, moon: Positions
) -> Float[np.ndarray, "days 3 3"]:
    """The matrix M, in TEME of the epoch, for which the potential of degree 2 is r·Mr / r⁵.

    The bulge follows the Sun and the Moon. So it changes slowly, in axes that do not spin.
    """
    changes = np.zeros((len(sun), 3), complex)  # C - iS by order
    for mu, source in ((SUN_MU, sun), (MOON_MU, moon)):
        distance, direction = erfa.pn(erfa.rxp(rotation.to_intermediate, source))
        z, across = direction[:, 2], direction[:, 0] - 1j * direction[:, 1]
        harmonics = [5**0.5 * (1.5 * z**2 - 0.5), 15**0.5 * z * across, 15**0.5 / 2 * across**2]
        size = mu / field.mu * (field.radius / distance) ** 3
        changes += _LOVE / 5 * size[:, None] * np.column_stack(harmonics)
    changes[:, 0] -= _HELD[field.tide_system] * _PERMANENT
    centuries = (rotation.days - erfa.DJM00) / erfa.DJC
    node = erfa.faom03(centuries)
    sun_longitude = erfa.faf03(centuries) - erfa.fad03(centuries) + node
    phases = rotation.equinox - np.stack([0 * node, node, 2 * sun_longitude])
    changes[:, 1] += _RESONANCES @ np.exp(1j * phases)

    zonal = 5**0.5 / 2 * changes[:, 0].real
    (c21, c22), (s21, s22) = 15**0.5 / 2 * np.stack([changes[:, 1:].real.T, -changes[:, 1:].imag.T])
    matrix = np.array([[c22 - zonal, s22, c21], [s22, -c22 - zonal, s21], [c21, s21, 2 * zonal]])
    turn = rotation.to_intermediate
    return float(field.mu * field.radius**2) * turn.mT @ np.moveaxis(matrix, -1, 0) @ turn


def pole_tide_tilt(rotation: DailyRotation) -> Float[np.ndarray, "days 2"]:
    """The pole tide as the x and y of a tilt of J2's axis, whose C21 is √3 C20 x."""
    change = _POLE_TIDE * (rotation.wobble[:, 0] + 1j * rotation.wobble[:, 1])
    return np.column_stack([change.real, -change.imag]) / (3**0.5 * -4.8417e-4)


def third_degree_pull(position: Vectors, moon: Vectors, radius: jax.Array) -> Vectors:
    """That of the Moon's tide. The Sun's is a thousandth of it."""
    per_radius, per_distance = (jax.lax.rsqrt(dot(each, each)) for each in (position, moon))
    cosine = dot(position, moon) * per_radius * per_distance
    size = _LOVE_3 * MOON_MU * (radius * per_distance) ** 4 * (radius * per_radius) ** 3
    outward = size * per_radius**3 * (7.5 - 17.5 * cosine**2) * cosine
    moonward = size * per_radius**2 * per_distance * (7.5 * cosine**2 - 1.5)
    return outward[None] * position + moonward[None] * moon
