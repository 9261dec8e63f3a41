"""The real Earth: its gravity field, orientation, tides and air, with the Sun and the Moon."""

from ._nrlmsise import NRLMSISE00
from ._space_weather import SpaceWeather, read_space_weather

__all__ = ["NRLMSISE00", "SpaceWeather", "read_space_weather"]
