"""Orbit files, and the frames and time scales that they come in."""

from ._catalogue import Catalogue
from ._elements import ElementSet
from ._ephemeris import Ephemeris
from ._frames import change_frame
from ._reading import read
from ._state import StateVector
from ._writing import write_csv, write_oem, write_opm

__all__ = [
    "Catalogue",
    "ElementSet",
    "Ephemeris",
    "StateVector",
    "change_frame",
    "read",
    "write_csv",
    "write_oem",
    "write_opm",
]
