"""The forces for the day after a slow conjunction, from what its message says of the two objects.

In a day, J2 turns the relative orbit by degrees, and a difference in drag or in radiation pressure
moves it by hundreds of metres. The rest of the gravity field changes it by about a metre for each
kilometre between the objects, mostly along the track, and would take several times as long.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .. import formats, orbits, truth
from ..formats._internal import coast
from ..truth._internal import drag_acceleration

# Chosen deviations of logarithms. A Cd A / m that was fitted, and one taken from the other object.
_FITTED_BALLISTIC, _BORROWED_BALLISTIC = 0.1, 1.0
# The next day's density given that of the last few, and given nothing of the solar cycle.
_MEASURED_DENSITY, _UNKNOWN_DENSITY = 0.3, 1.0
# Beyond these multiples of the standard density, a SEDR measures something other than drag.
_DENSITY_SCALES = 0.02, 20.0
# From this apogee, m, the Sun and the Moon pull the two apart as much as the omitted field does.
_HIGH_APOGEE = 12_000e3
# Below this perigee, m, drag matters more than radiation pressure.
_LOW_PERIGEE = float(orbits.EARTH.radius) + 800e3
_POINTS = 1024


class DayForces(NamedTuple):
    forces: truth.Forces
    drag_sigmas: tuple[float, float, float]
    names: list[str]
    warnings: list[str]


def _apsides(state: np.ndarray) -> tuple[float, float]:
    a, e = map(float, orbits.state_to_elements(state)[:2])
    return a * (1 - e), a * (1 + e)


def _standard_dissipation(state: np.ndarray, ballistic: float) -> float:
    """The mean power of drag over an orbit in the standard atmosphere, W/kg."""
    times = np.linspace(0, float(orbits.period(np.mean(_apsides(state)))), _POINTS, endpoint=False)
    position, velocity = jnp.split(coast(state, times).T, 2)
    air, each = truth.StandardAtmosphere(), jnp.full(_POINTS, ballistic)
    drag = drag_acceleration(0.0, position, velocity, each, air, orbits.EARTH)
    return -float(jnp.sum(drag * velocity)) / _POINTS


def _drag(objects: Sequence[formats.StateVector]) -> tuple[truth.Drag, tuple[float, float, float]]:
    """A message has no space weather, but its SEDR shows how dense the air has lately been."""
    scales = [
        each.energy_dissipation / _standard_dissipation(each.state_at(), each.ballistic)
        for each in objects
        if each.energy_dissipation and each.ballistic
    ]
    air = truth.StandardAtmosphere(np.clip(np.mean(scales or 1.0), *_DENSITY_SCALES))
    # An operator's own ephemeris comes with a coefficient of zero, which stands for none.
    first, second = (each.ballistic or 0.0 for each in objects)
    own = [_FITTED_BALLISTIC if each else _BORROWED_BALLISTIC for each in (first, second)]
    sigmas = own[0], own[1], _MEASURED_DENSITY if scales else _UNKNOWN_DENSITY
    return truth.Drag(air, first or second, second or first), sigmas


def forces_for_a_day(objects: Sequence[formats.StateVector]) -> DayForces:
    perigee, apogee = _apsides(objects[0].state_at())
    is_high = apogee > _HIGH_APOGEE
    has_drag = any(each.ballistic for each in objects)
    drag, sigmas = _drag(objects) if has_drag else (None, (0.0, 0.0, 0.0))
    first, second = (each.reflecting for each in objects)
    radiation = truth.Radiation(first, second) if first and second else None
    forces = truth.Forces(
        drag=drag, radiation=radiation, sun=is_high, moon=is_high, epoch=objects[0].epoch
    )
    used = {"J2": True, "drag": drag, "radiation pressure": radiation}
    used |= {"the Sun": is_high, "the Moon": is_high}

    kind, key, force = ("ballistic", "CD", "drag")
    if perigee > _LOW_PERIGEE:
        kind, key, force = "reflecting", "CR", "radiation pressure"
    unknown = " or ".join(repr(each.name) for each in objects if not getattr(each, kind))
    warning = (
        f"The message has no {key}_AREA_OVER_MASS for {unknown}, so the probability within a day "
        f"takes the two as alike in {force}. Add it if they differ."
    )
    return DayForces(forces, sigmas, [k for k, on in used.items() if on], [warning] * bool(unknown))
