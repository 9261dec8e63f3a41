"""The Sun and the Moon from short series, and the forces that they exert near the Earth.

Positions are in the true equator of the date, to about 0.02° for the Sun and 0.15° for the Moon.
The series are those of Montenbruck and Gill, "Satellite Orbits" (2000), section 3.3.2, but referred
to the equinox of date. The forces and the conical shadow are from their sections 3.3 and 3.4.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import arctan2, sin_cos
from ...orbits import MOON
from ...orbits._internal import Vectors, dot

SUN_MU, MOON_MU = 1.32712440042e20, float(MOON.mu)
SUN_RADIUS, _ASTRONOMICAL_UNIT = 6.957e8, 1.495978707e11
# The pressure of sunlight at one astronomical unit, N/m².
PRESSURE = 4.56e-6
_CENTURY, _ARCSECOND = 36525 * 86400.0, np.pi / 648000

Seconds = Float[Array, " lanes"]

# Each row is an angle at J2000 and its change in a century, in degrees. They are the Moon's mean
# longitude, its mean anomaly, the Sun's mean anomaly, the Moon's argument of latitude, and its
# elongation from the Sun.
_ARGUMENTS = np.radians(
    [
        [218.31617, 481267.88088],
        [134.96292, 477198.86753],
        [357.52543, 35999.04944],
        [93.27283, 483202.01873],
        [297.85027, 445267.11135],
    ]
)
# Each row is an amplitude, in arcseconds or km, then the multiples of the last four angles.
_LONGITUDE = np.array(
    [
        *([22640, 1, 0, 0, 0], [769, 2, 0, 0, 0], [-4586, 1, 0, 0, -2], [2370, 0, 0, 0, 2]),
        *([-668, 0, 1, 0, 0], [-412, 0, 0, 2, 0], [-212, 2, 0, 0, -2], [-206, 1, 1, 0, -2]),
        *([192, 1, 0, 0, 2], [-165, 0, 1, 0, -2], [148, 1, -1, 0, 0], [-125, 0, 0, 0, 1]),
        *([-110, 1, 1, 0, 0], [-55, 0, 0, 2, -2]),
    ],
    float,
)
_LATITUDE_PHASE = np.array([[412, 0, 0, 2, 0], [541, 0, 1, 0, 0]], float)
_LATITUDE = np.array(
    [
        *([-526, 0, 0, 1, -2], [44, 1, 0, 1, -2], [-31, -1, 0, 1, -2], [-25, -2, 0, 1, 0]),
        *([-23, 0, 1, 1, -2], [21, -1, 0, 1, 0], [11, 0, -1, 1, -2]),
    ],
    float,
)
_DISTANCE = np.array(
    [
        *([-20905, 1, 0, 0, 0], [-3699, -1, 0, 0, 2], [-2956, 0, 0, 0, 2], [-570, 2, 0, 0, 0]),
        *([246, 2, 0, 0, -2], [-205, 0, 1, 0, -2], [-171, 1, 0, 0, 2], [-152, 1, 1, 0, -2]),
    ],
    float,
)


def _equatorial(distance: Array, longitude: Array, latitude: Array, centuries: Array) -> Vectors:
    obliquity = np.radians(23.43929111) - 46.815 * _ARCSECOND * centuries
    sines, cosines = sin_cos(jnp.stack([latitude, longitude, obliquity]))
    (z, sin_longitude, sin), (cos_latitude, cos_longitude, cos) = sines, cosines
    x, y = cos_latitude * cos_longitude, cos_latitude * sin_longitude
    return distance[None] * jnp.stack([x, y * cos - z * sin, y * sin + z * cos])


def sun_position(seconds: Seconds) -> Vectors:
    """`seconds` are of TT, from J2000."""
    centuries = seconds / _CENTURY
    anomaly = _ARGUMENTS[2, 0] + _ARGUMENTS[2, 1] * centuries
    sin, cos = sin_cos(anomaly)
    centre = _ARCSECOND * (6892 * sin + 72 * 2 * sin * cos)
    # The longitude of perigee gains 1.397° a century by precession, and 0.323° by its own motion.
    perigee = np.radians(282.94) + np.radians(1.7195) * centuries
    distance = 1e9 * (149.619 - 2.499 * cos - 0.021 * (cos**2 - sin**2))
    return _equatorial(distance, perigee + anomaly + centre, 0 * anomaly, centuries)


def moon_position(seconds: Seconds) -> Vectors:
    centuries = seconds / _CENTURY
    angles = _ARGUMENTS[:, :1] + _ARGUMENTS[:, 1:] * centuries[None]

    def series(terms: np.ndarray, wave: int = 0) -> Array:
        """The sum of a table's sine terms, or with `wave=1` of its cosine terms."""
        phases = sum(terms[:, k, None] * angles[k, None] for k in range(1, 5))
        return functools.reduce(jnp.add, terms[:, :1] * sin_cos(phases)[wave])

    periodic_longitude = _ARCSECOND * series(_LONGITUDE)
    main_latitude = (
        18520 * sin_cos(angles[3] + periodic_longitude + _ARCSECOND * series(_LATITUDE_PHASE))[0]
    )
    distance = 1e3 * (385000 + series(_DISTANCE, wave=1))
    latitude = _ARCSECOND * (main_latitude + series(_LATITUDE))
    return _equatorial(distance, angles[0] + periodic_longitude, latitude, centuries)


def _inverse_square(vector: Vectors) -> Vectors:
    return vector * (jax.lax.rsqrt(dot(vector, vector)) ** 3)[None]


def tide(position: Vectors, source: Vectors, mu: float) -> Vectors:
    """The acceleration that a third body gives a craft, minus that which it gives the Earth."""
    return mu * (_inverse_square(source - position) - _inverse_square(source))


def light_pressure(position: Vectors, sun: Vectors, reflecting: Array) -> Vectors:
    """The acceleration in full sunlight of a sphere whose Cr A / m is `reflecting`, in m/s²."""
    strength = PRESSURE * _ASTRONOMICAL_UNIT**2 * reflecting
    return strength[None] * _inverse_square(position - sun)


class Discs(NamedTuple):
    """The angular radii of the Sun and the body as a craft sees them, and their separation."""

    sun: Array
    body: Array
    separation: Array

    @classmethod
    def seen_from(cls, position: Vectors, sun: Vectors, radius: Any) -> "Discs":
        to_sun = sun - position
        squared, per_distance = dot(position, position), jax.lax.rsqrt(dot(to_sun, to_sun))
        sine, behind = SUN_RADIUS * per_distance, -dot(position, to_sun) * per_distance
        to_limb = jnp.sqrt(jnp.maximum(squared - radius**2, 1e-12 * squared))
        off_axis = jnp.sqrt(jnp.maximum(squared - behind**2, 1e-15 * squared))
        return cls(sine + sine**3 / 6, arctan2(radius, to_limb), arctan2(off_axis, behind))

    @property
    def clearance(self) -> Array:
        """Of the Sun's centre above the limb, in radii of the Sun: the penumbra is from -1 to 1."""
        return (self.separation - self.body) / self.sun

    @property
    def sunlit_share(self) -> Array:
        """The fraction of the Sun's disc that the body does not hide."""
        sun, body, separation = self
        in_penumbra = (separation < sun + body) & (separation > jnp.abs(sun - body))
        gap = jnp.where(in_penumbra, separation, jnp.maximum(sun, body))

        def segment(own: Array, other: Array) -> Array:
            cos = jnp.clip((gap**2 + own**2 - other**2) / (2 * gap * own), -1 + 1e-15, 1 - 1e-15)
            sin = jnp.sqrt(1 - cos**2)
            return own**2 * (arctan2(sin, cos) - cos * sin)

        partly = (segment(sun, body) + segment(body, sun)) / (np.pi * sun**2)
        wholly = jnp.where(body < sun, (body / sun) ** 2, 1.0)
        return 1 - jnp.where(in_penumbra, partly, jnp.where(separation < sun + body, wholly, 0.0))
