"""The real Earth: gravity field, orientation, tides and atmosphere, with the Sun and the Moon."""

from ._field import GravityField
from ._forces import body_forces, forces
from ._icgem import read_gravity_field
from ._nrlmsise import NRLMSISE00
from ._space_weather import SpaceWeather, read_space_weather

__all__ = [
    "NRLMSISE00",
    "GravityField",
    "SpaceWeather",
    "body_forces",
    "forces",
    "read_gravity_field",
    "read_space_weather",
]
