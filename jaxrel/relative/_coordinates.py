"""The two sets of mean differences in which a reconfiguration can be stated."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._core import Matrix6, Vector6, rotation, wrap
from ..orbits import Body
from ..orbits._internal import (
    Nodal,
    equinoctial_from_elements,
    equinoctial_from_state,
    mean_from_osculating,
    osculating_from_mean,
    state_from_equinoctial,
    tilt_tangent,
)
from ._modified import across_apsides, longitude_offset, modified_from_roe, roe_from_modified
from ._roe import roe_from_states, state_from_roe

# Where each of [δa, δλ, δex, δey, δix, δiy] sits among the equinoctial elements.
_ROE_ORDER = np.array([0, 5, 1, 2, 3, 4])


class Roe(eqx.Module):
    def state(self, chief: Vector6, differences: Vector6, body: Body) -> Vector6:
        """The deputy's osculating state, from the chief's mean elements."""
        return state_from_roe(chief, differences, body)

    def measure(self, chief_state: Vector6, deputy_state: Vector6, body: Body) -> Vector6:
        return roe_from_states(chief_state, deputy_state, body)

    def from_modified(self, chief: Nodal) -> Matrix6:
        return roe_from_modified(chief)

    def to_modified(self, chief: Nodal) -> Matrix6:
        return modified_from_roe(chief)


class Equinoctial(eqx.Module):
    """δa, then a times the differences of mean longitude, ex, ey, 2 ix and 2 iy.

    About an equatorial chief these are what `roe` would be, were its node on the x axis.
    """

    sense: float = eqx.field(static=True)

    def _scale(self, chief: Vector6) -> Vector6:
        return (chief[0] * np.array([1.0, 1, 1, 1, 2, 2])).at[0].set(1)

    def state(self, chief: Vector6, differences: Vector6, body: Body) -> Vector6:
        elements = equinoctial_from_elements(chief, self.sense)
        deputy = elements.at[_ROE_ORDER].add(differences / self._scale(elements))
        return osculating_from_mean(state_from_equinoctial(deputy, body, self.sense), body)

    def measure(self, chief_state: Vector6, deputy_state: Vector6, body: Body) -> Vector6:
        chief, deputy = (
            equinoctial_from_state(mean_from_osculating(state, body), body, self.sense)
            for state in (chief_state, deputy_state)
        )
        differences = (deputy - chief)[_ROE_ORDER]
        return differences.at[1].set(wrap(differences[1])) * self._scale(chief)

    def from_modified(self, chief: Nodal) -> Matrix6:
        tangent = tilt_tangent(chief.i, self.sense)
        longitude_per_iy = self.sense * tangent
        e_rotation = rotation(self.sense * chief.raan)
        i_rotation = (1 + tangent**2) * rotation(chief.raan) * np.array([[self.sense, 1.0]])
        matrix = jnp.eye(6).at[1, 2:4].set(longitude_offset(chief)).at[1, 5].set(longitude_per_iy)
        matrix = matrix.at[2:4, 2:4].set(e_rotation).at[4:, 4:].set(i_rotation)
        return matrix.at[2:4, 5].set(longitude_per_iy * e_rotation @ across_apsides(chief))

    def to_modified(self, chief: Nodal) -> Matrix6:
        return jnp.linalg.inv(self.from_modified(chief))


Coordinates = Roe | Equinoctial
