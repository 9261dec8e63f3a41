"""A force, an atmosphere and a controller, as a user would write them outside the package."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel import truth


class Ripple(truth.AbstractForce):
    """A cosine series in time, on the deputy alone."""

    table: jax.Array

    def acceleration(self, t, position, velocity, craft):
        waves = jnp.cos(np.linspace(0, 2e-3, len(self.table)) * t)
        return jnp.where(craft.is_chief, 0.0, waves @ self.table)


class Storm(truth.AbstractAtmosphere):
    peak: float

    def density_at(self, t, position, body):
        surge = 1 + self.peak * jnp.exp(-(((t - 1500) / 2000) ** 2))
        return 4e-12 * surge * jnp.exp((body.radius + 400e3 - jnp.linalg.norm(position)) / 58e3)


class Integrator(truth.AbstractController):
    """Every 100 s, an impulse against the velocity, and thrust against the summed position."""

    gains: jax.Array

    def init(self, seen):
        return {"count": 0, "integral": jnp.zeros(3)}

    def next_event(self, memory):
        return 100.0 * memory["count"]

    def at_event(self, seen, memory):
        integral = memory["integral"] + 100 * seen.rtn[:3]
        command = truth.Command(-self.gains[0] * seen.rtn[3:], -self.gains[1] * integral)
        return command, {"count": memory["count"] + 1, "integral": integral}

    def max_events(self, duration):
        return None if duration is None else int(duration // 100) + 1
