"""A thruster, and the rocket equation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import Field, Numbers, as_numbers, as_positive, require

_STANDARD_GRAVITY = 9.80665
# Seconds. An unused slot is given this long, so that a delta-v in it has a derivative.
SHORTEST = 1e-7


class Thruster(eqx.Module):
    """A thruster of fixed force on a spacecraft that gets lighter as it burns.

    Args:
        thrust: The force, N.
        mass: The mass of the whole spacecraft at t = 0, kg.
        specific_impulse: The specific impulse, s.

    Examples:
        >>> round(float(maneuvers.Thruster(70, 3400, 220).propellant(5.758)), 2)
        9.06
    """

    thrust: Field
    mass: Field
    specific_impulse: Field

    def __init__(self, thrust: Numbers, mass: Numbers, specific_impulse: Numbers) -> None:
        self.thrust = as_positive(thrust, "thrust", "newtons")
        self.mass = as_positive(mass, "mass", "kilograms")
        self.specific_impulse = as_positive(specific_impulse, "specific_impulse", "seconds")

    def propellant(self, delta_v: Numbers) -> Float[Array, "..."]:
        """The kilograms that a total `delta_v`, in m/s, uses by the rocket equation."""
        delta_v = as_numbers(delta_v, "delta_v")
        require(np.greater_equal, "`delta_v` is a total, and must not be negative.", delta_v, 0.0)
        return -self.mass * jnp.expm1(-delta_v / _exhaust_speed(self))


def _exhaust_speed(thruster: Thruster) -> Array:
    return jnp.asarray(_STANDARD_GRAVITY * thruster.specific_impulse)


def burn_durations(
    thruster: Thruster | Field, times: Float[Array, " burns"], sizes: Float[Array, " burns"]
) -> Float[Array, " burns"]:
    """How long each delta-v takes, for a `Thruster` or at fixed accelerations."""
    if not isinstance(thruster, Thruster):
        return jnp.maximum(sizes / thruster, SHORTEST)
    order = jnp.argsort(times)
    earlier = jnp.append(0.0, jnp.cumsum(sizes[order]))[jnp.searchsorted(times[order], times)]
    burned = thruster.propellant(sizes) * (1 - thruster.propellant(earlier) / thruster.mass)
    return jnp.maximum(burned * _exhaust_speed(thruster) / thruster.thrust, SHORTEST)


def initial_acceleration(thruster: Thruster) -> Array:
    return jnp.asarray(thruster.thrust / thruster.mass)


def acceleration_after(thruster: Thruster, delta_v: Array) -> Array:
    """Once this much has been spent."""
    return initial_acceleration(thruster) * jnp.exp(delta_v / _exhaust_speed(thruster))


def mean_accelerations(thruster: Thruster | Field, durations: Float[Array, " burns"]) -> Array:
    """Of burns that follow one another. The mass stops falling at a hundredth of the first."""
    if not isinstance(thruster, Thruster):
        return jnp.broadcast_to(thruster, durations.shape)
    shares = durations * initial_acceleration(thruster) / _exhaust_speed(thruster)
    # With no `cumsum` and no `log1p`, this can be part of `one_kernel`.
    spent = jax.lax.scan(
        lambda total, share: (total + share, total + share), jnp.zeros(()), shares
    )[1]
    before, after = jnp.maximum(1 - spent + shares, 0.01), jnp.maximum(1 - spent, 0.01)
    fall = 1 - after / before
    rise = -jnp.log(after / before) / jnp.maximum(fall, 1e-4)
    rise = jnp.where(fall > 1e-4, rise, 1 + fall / 2 + fall**2 / 3)
    return initial_acceleration(thruster) / before * rise
