"""The central body."""

import equinox as eqx

from .._core import Field, Numbers, as_shape, require


class Body(eqx.Module):
    """Constants of the central body. Any that is left out is the Earth's.

    Args:
        mu: Gravitational parameter, m³/s².
        radius: Equatorial radius, m.
        j2: Oblateness coefficient. Zero gives Keplerian motion.
        rotation_rate: Spin about the inertial z axis, rad/s. The atmosphere turns with it.

    Examples:
        >>> float(orbits.Body(j2=0).radius)
        6378137.0
    """

    mu: Field
    radius: Field
    j2: Field
    rotation_rate: Field

    def __init__(
        self,
        mu: Numbers = 3.986004418e14,
        radius: Numbers = 6378137.0,
        j2: Numbers = 1.08262668e-3,
        rotation_rate: Numbers = 7.2921159e-5,
    ) -> None:
        self.mu = as_shape(mu, "mu", (), absolute=True)
        self.radius = as_shape(radius, "radius", (), absolute=True)
        self.j2 = as_shape(j2, "j2", ())
        self.rotation_rate = as_shape(rotation_rate, "rotation_rate", ())
        require(lambda mu: mu > 0, "`mu` must be positive, in m³/s².", self.mu)
        require(lambda radius: radius > 0, "`radius` must be positive, in metres.", self.radius)


EARTH = Body()
MOON = Body(4.902800066e12, 1738000.0, 2.0321e-4, 2.6617e-6)
MARS = Body(4.282837362e13, 3396000.0, 1.95661e-3, 7.088218e-5)
