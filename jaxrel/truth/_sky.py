"""The Sun and the Moon from short series, and the forces that they exert near the Earth.

Positions are in the true equator of the date, to about 0.02° for the Sun and 0.15° for the Moon.
The series are those of Montenbruck and Gill, Satellite Orbits, section 3.3.2, with the equinox of
date.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import sin_cos
from ..orbits import MOON
from ..orbits._frame import Vectors, dot

SUN_MU, MOON_MU = 1.32712440042e20, float(MOON.mu)
_SUN_RADIUS, _ASTRONOMICAL_UNIT = 6.957e8, 1.495978707e11
# N/m² at one astronomical unit.
_PRESSURE = 4.56e-6
_CENTURY, _ARCSECOND = 36525 * 86400.0, np.pi / 648000

Seconds = Float[Array, " lanes"]

# Degrees at J2000 and in a century: the Moon's mean longitude; then its mean anomaly, the Sun's,
# its argument of latitude, and its elongation.
_ARGUMENTS = np.radians(
    [
        [218.31617, 481267.88088],
        [134.96292, 477198.86753],
        [357.52543, 35999.04944],
        [93.27283, 483202.01873],
        [297.85027, 445267.11135],
    ]
)
# An amplitude, in arcseconds or km, then the multiples of those last four arguments.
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
    tilt = np.radians(23.43929111) - 46.815 * _ARCSECOND * centuries
    (z, east, sin), (level, ahead, cos) = sin_cos(jnp.stack([latitude, longitude, tilt]))
    x, y = level * ahead, level * east
    return distance[None] * jnp.stack([x, y * cos - z * sin, y * sin + z * cos])


def sun_position(seconds: Seconds) -> Vectors:
    """`seconds` are of TT, from J2000."""
    centuries = seconds / _CENTURY
    anomaly = _ARGUMENTS[2, 0] + _ARGUMENTS[2, 1] * centuries
    sin, cos = sin_cos(anomaly)
    centre = _ARCSECOND * (6892 * sin + 72 * 2 * sin * cos)
    perigee = np.radians(282.94) + np.radians(1.7195) * centuries
    distance = 1e9 * (149.619 - 2.499 * cos - 0.021 * (cos**2 - sin**2))
    return _equatorial(distance, perigee + anomaly + centre, 0 * anomaly, centuries)


def moon_position(seconds: Seconds) -> Vectors:
    centuries = seconds / _CENTURY
    angles = _ARGUMENTS[:, :1] + _ARGUMENTS[:, 1:] * centuries[None]

    def series(terms: np.ndarray, wave: int = 0) -> Array:
        """Of sines, or with `wave=1` of cosines."""
        phases = sum(terms[:, k, None] * angles[k, None] for k in range(1, 5))
        return jnp.sum(terms[:, :1] * sin_cos(phases)[wave], axis=0)

    ahead = _ARCSECOND * series(_LONGITUDE)
    main = 18520 * sin_cos(angles[3] + ahead + _ARCSECOND * series(_LATITUDE_PHASE))[0]
    distance = 1e3 * (385000 + series(_DISTANCE, wave=1))
    latitude = _ARCSECOND * (main + series(_LATITUDE))
    return _equatorial(distance, angles[0] + ahead, latitude, centuries)


def _inverse_square(vector: Vectors) -> Vectors:
    return vector * (jax.lax.rsqrt(dot(vector, vector)) ** 3)[None]


def tide(position: Vectors, source: Vectors, mu: float) -> Vectors:
    """A third body's pull on a craft, less its pull on the Earth."""
    return mu * (_inverse_square(source - position) - _inverse_square(source))


def _sunlit_share(position: Vectors, to_sun: Vectors, radius: Array) -> Array:
    """The part of the Sun's disc that the Earth's leaves uncovered."""
    near, far = jax.lax.rsqrt(dot(position, position)), jax.lax.rsqrt(dot(to_sun, to_sun))
    sun, earth = jnp.arcsin(_SUN_RADIUS * far), jnp.arcsin(jnp.minimum(radius * near, 1 - 1e-12))
    apart = jnp.arccos(jnp.clip(-dot(position, to_sun) * near * far, -1 + 1e-15, 1 - 1e-15))
    partly = (apart < sun + earth) & (apart > jnp.abs(sun - earth))
    gap = jnp.where(partly, apart, jnp.maximum(sun, earth))

    def segment(own: Array, other: Array) -> Array:
        cos = jnp.clip((gap**2 + own**2 - other**2) / (2 * gap * own), -1 + 1e-15, 1 - 1e-15)
        return own**2 * (jnp.arccos(cos) - cos * jnp.sqrt(1 - cos**2))

    whole = jnp.where(apart < sun + earth, np.pi * jnp.minimum(sun, earth) ** 2, 0.0)
    return 1 - jnp.where(partly, segment(sun, earth) + segment(earth, sun), whole) / (
        np.pi * sun**2
    )


def sunlight(position: Vectors, sun: Vectors, reflecting: Array, radius: Array) -> Vectors:
    strength = _PRESSURE * _ASTRONOMICAL_UNIT**2 * reflecting
    lit = _sunlit_share(position, sun - position, radius)
    return (strength * lit)[None] * _inverse_square(position - sun)
