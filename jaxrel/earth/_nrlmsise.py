"""NRLMSISE-00 as an atmosphere for drag: from a time and an inertial position to its inputs."""

from datetime import UTC, datetime, timedelta
from typing import Any, ClassVar

import erfa
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._cache import cached_jit
from .._core import Field, Numbers, Scalar, as_shape, materialize, require, require_type
from ..formats._internal import instant_of, julian_ut1
from ..orbits import Body
from ..orbits._internal import Vectors, dot
from ..truth import AbstractAtmosphere
from ._nrlmsise_profile import density_by_height, logistic
from ._nrlmsise_variations import YEAR_DAYS, Activity, Clock, PerLane, Place, base_conditions
from ._rotation import SPIN
from ._space_weather import AP_RANGE, F107_RANGE, SpaceWeather, daily_indices

_DAY = erfa.DAYSEC
_RADIUS, _FLATTENING = map(float, erfa.eform(erfa.WGS84))
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)
_AFTER_LEAP_YEAR, _LEAP_CYCLE = datetime(2001, 1, 1, tzinfo=UTC), 4 * YEAR_DAYS + 1
_DAYS_BEFORE, _DAYS_AFTER = 32, 1120
# An index makes 80 % of its change within 44 minutes of midnight, and by noon the rest to rounding.
_BLEND_DAYS = 1 / 72
_DEFAULT_F107, _FOREVER = 150, 1e30


class NRLMSISE00(AbstractAtmosphere):
    """The Earth's atmosphere by NRLMSISE-00, for positions in TEME of the epoch.

    It gives the total mass density for drag, which includes anomalous oxygen, under a daily Ap.
    The model's steps in time and height are smoothed away. Below 120 km it passes into one mean
    profile. The model was fitted up to 1,000 km, and above that its formulas simply go on.

    Args:
        epoch: The time t = 0, with a time zone.
        f107: The solar flux at 10.7 cm, from 50 to 400 solar flux units. It is also used as its
            81-day mean. Leave it out if you give `space_weather`.
        ap: The daily geomagnetic index, from 0 to 400. With `space_weather`, it is used only on the
            days that have none, which are those of the monthly predictions.
        space_weather: Indices for each day, from `read_space_weather`. They are held from 32 days
            before the epoch to 1,120 days after it.
        scale: Multiplies the density.

    Examples:
        >>> from datetime import UTC, datetime
        >>> air = earth.NRLMSISE00(datetime(2026, 6, 1, tzinfo=UTC), f107=180)
        >>> forces = truth.Forces(drag=truth.Drag(air, 0.010, 0.012))
    """

    f107: Field
    ap: Field
    scale: Field
    _days: Field  # from `_AFTER_LEAP_YEAR` to the epoch's midnight
    _seconds: Field  # from that midnight to the epoch
    _sidereal: Field
    _indices: Field | None
    _span: Field  # the first and last t for which the indices hold
    _is_costly: ClassVar[bool] = True

    def __init__(
        self,
        epoch: datetime,
        *,
        f107: Numbers = _DEFAULT_F107,
        ap: Numbers = 15,
        space_weather: SpaceWeather | None = None,
        scale: Numbers = 1.0,
    ) -> None:
        self._sidereal = as_shape(erfa.gmst82(*julian_ut1(instant_of(epoch))), "epoch", ())
        days, since = divmod(epoch - _AFTER_LEAP_YEAR, timedelta(days=1))
        self._days = as_shape(days, "epoch", ())
        self._seconds = as_shape(since.total_seconds(), "epoch", ())
        self.f107 = _as_index(f107, "f107", F107_RANGE)
        self.ap = _as_index(ap, "ap", AP_RANGE)
        self.scale = as_shape(scale, "scale", ())
        require(np.greater_equal, "`scale` must not be negative.", self.scale, 0.0)
        require_type(space_weather, "space_weather", SpaceWeather, type(None))
        if space_weather is None:
            self._indices, span = None, np.array([-_FOREVER, _FOREVER])
        else:
            message = "`space_weather` gives the solar flux. Leave out `f107`."
            require(np.equal, message, self.f107, _DEFAULT_F107)
            day = epoch.astimezone(UTC).date()
            indices, covered = daily_indices(space_weather, day, _DAYS_BEFORE, _DAYS_AFTER)
            self._indices = as_shape(indices, "space_weather", indices.shape)
            span = covered * _DAY - self._seconds
        self._span = as_shape(span, "space_weather", (2,))

    def density_at(self, t: Numbers, position: Numbers, body: Body) -> Scalar:
        """The density in kg/m³, `t` seconds after the epoch at a (3,) position in m.

        Heights are above WGS-84, whatever the `body`.
        """
        t, position = as_shape(t, "t", ()), as_shape(position, "position", (3,), absolute=True)
        require(
            lambda t, span: (span[0] <= t) & (t <= span[1]),
            "The space weather does not cover `t`. Use a newer file, or a later epoch.",
            t,
            self._span,
        )
        return _density_at_point(self, t, position)

    def _factors(self, t: Any, position: Vectors, body: Body) -> tuple[Any, Array]:
        density = self._unscaled_density(t, position)
        return self.scale, (density * density).astype(position.dtype)

    def _unscaled_density(self, t: Any, position: Vectors) -> PerLane:
        place = _geodetic(jnp.asarray(position, float))
        seconds = self._seconds + jnp.broadcast_to(jnp.asarray(t, float), place.height.shape)
        days = seconds / _DAY
        sidereal = self._sidereal + SPIN * (seconds - self._seconds)
        clock = Clock(_day_of_year(self._days + days), 2 * np.pi * days, sidereal)
        return density_by_height(place, base_conditions(place, clock, self._activity(days)))

    def _activity(self, days: PerLane) -> Activity:
        """`days` count from the epoch's midnight."""
        if self._indices is None:
            f107 = jnp.reshape(self.f107, 1)
            return Activity(f107, f107, jnp.reshape(self.ap, 1))
        midnight = jnp.round(days)
        columns = jnp.stack([midnight - 1, midnight]).astype(jnp.int32) + _DAYS_BEFORE
        found = jnp.take(self._indices, columns, axis=1, mode="clip")
        before, after = found[:, 0], found[:, 1]
        blended = before + (after - before) * logistic((days - midnight) / _BLEND_DAYS)[None]
        f107, f107_mean, ap, lacks_ap = materialize(blended)
        return Activity(f107, f107_mean, ap + lacks_ap * self.ap)


@cached_jit
def _density_at_point(air: NRLMSISE00, t: Any, position: Any) -> Scalar:
    return air.scale * air._unscaled_density(t, position[:, None])[0]


def _as_index(value: Numbers, name: str, limits: tuple[int, int]) -> Field:
    index, (low, high) = as_shape(value, name, ()), limits
    require(lambda x: (low <= x) & (x <= high), f"`{name}` must be from {low} to {high}.", index)
    return index


def _geodetic(position: Float[Array, "3 lanes"]) -> Place:
    """With no iteration. The normal is within 2″, and the height is stationary in it."""
    bulge = _ECCENTRICITY_SQUARED * _RADIUS * jax.lax.rsqrt(dot(position, position))
    normal = position * (1 + np.eye(3)[:, 2:] * (bulge * (1 + bulge))[None])
    normal = materialize(normal * jax.lax.rsqrt(dot(normal, normal))[None])
    surface = _RADIUS * jnp.sqrt(1 - _ECCENTRICITY_SQUARED * normal[2] ** 2)
    return Place(materialize((dot(normal, position) - surface) / 1e3), normal)


def _day_of_year(days: PerLane) -> PerLane:
    """From the days since a leap year ended, give or take whole years of the model's 365 days.

    It is the calendar's at noon. The calendar counts the first day twice after a leap year, and
    here the count slows to a stop and starts again.
    """
    cycles = jnp.round(days / _LEAP_CYCLE)
    since = days - cycles * _LEAP_CYCLE
    return since + 0.5 + logistic(-4 * since)
