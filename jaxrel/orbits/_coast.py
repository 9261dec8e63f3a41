"""Carry a state along its orbit in closed form, at any eccentricity and inclination."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core import Scalar, Vector6, rotation, safe_norm
from ._body import Body
from ._classical import Nodal
from ._frame import rtn_axes
from ._kepler import into_plane, into_space, planar_elements, planar_state
from ._secular import keplerian_rate, propagate_secular


class Coast(NamedTuple):
    """`orbit` is measured from the craft's own axes at t = 0, in place of its node."""

    orbit: Nodal
    axes: Float[Array, "2 3"]
    body: Body

    @classmethod
    def of(cls, state: Vector6, body: Body) -> "Coast":
        radial, along, normal = rtn_axes(state[:3], state[3:])
        axes = jnp.stack([radial, along])
        a, ex, ey, longitude = planar_elements(into_plane(state, axes), jnp.asarray(body.mu))
        i = jnp.arctan2(safe_norm(normal[:2]), normal[2])
        return cls(Nodal(a, ex, ey, i, jnp.zeros(()), longitude), axes, body)

    @property
    def n(self) -> Scalar:
        return keplerian_rate(self.orbit.a, self.body)

    def _state(self, orbit: Nodal) -> Vector6:
        planar = planar_state(orbit.a, orbit.ex, orbit.ey, orbit.u, jnp.asarray(self.body.mu))
        return into_space(planar, self.axes)

    def keplerian(self, t: Scalar) -> Vector6:
        return self._state(self.orbit._replace(u=self.orbit.u + self.n * t))

    def secular(self, t: Scalar) -> Vector6:
        """For a mean state, under J2."""
        later = propagate_secular(self.orbit, t, self.body)
        vectors = self._state(later).reshape(2, 3)
        return vectors.at[:, :2].set(vectors[:, :2] @ rotation(later.raan).T).reshape(6)
