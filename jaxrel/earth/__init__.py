"""The real Earth: its gravity field, orientation, tides and air, with the Sun and the Moon."""

__all__ = []
