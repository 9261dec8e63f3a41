"""Orbit files."""

from ._catalogue import Catalogue, read
from ._tle import ElementSet

__all__ = ["Catalogue", "ElementSet", "read"]
