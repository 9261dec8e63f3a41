"""The Gaussian error model."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core import Field, Numbers, as_covariance, as_float64, as_shape, covariance_root, require
from ._draw import Draw

# The random numbers of each source of error: uniform for "missed", and otherwise standard normal.
Noise = dict[str, Array]


def _as_sigma(value: Numbers, name: str, *, most_axes: int = 0) -> Field:
    sigma = as_float64(value, name)
    sigma = as_shape(sigma, name, sigma.shape[:most_axes])
    message = f"`{name}` is a standard deviation, and must not be negative."
    require(np.greater_equal, message, sigma, 0)
    return sigma


def _for_each_axis(value: Numbers, name: str) -> Field:
    sigma = as_float64(value, name)
    if sigma.shape not in ((), (3,)):
        raise ValueError(f"`{name}` must be one number or three, but has shape {sigma.shape}.")
    return _as_sigma(sigma * np.ones(3), name, most_axes=1)


def _optional(value: Numbers | None, name: str) -> Field | None:
    return None if value is None else _as_sigma(value, name)


class Errors(eqx.Module):
    """Independent Gaussian errors, by their standard deviations. Each is zero or off by default.

    Feedback counts as one burn: its thruster has a constant bias in magnitude and pointing, it
    starts early or late, and if missed it never starts. Turning on an error that defaults to `None`
    recompiles. Neither that nor adding a burn changes another error's draws.

    Covariances are in m and m/s, with the velocity as seen in the turning RTN frame.

    Args:
        position_sigma: Of the deputy's initial RTN position, m. One number or three.
        velocity_sigma: Of its initial RTN velocity, m/s. One number or three.
        magnitude_sigma: Of each burn's size, as a fraction of it. One number, or one for each burn.
        pointing_sigma: Of each burn's direction, in radians about each of two axes. Likewise.
        timing_sigma: Of each burn's time, s. Likewise.
        covariance: (6, 6) of the deputy's initial `rtn`, in place of the first two.
        chief_covariance: (6, 6) of the chief's initial state, as an `rtn` from its planned one. The
            deputy moves with the chief.
        magnitude_bias_sigma: Of an error in size that is common to all burns of a sample, as a
            fraction.
        pointing_bias_sigma: The same for direction: one rotation, fixed in the RTN axes, rad.
        timing_bias_sigma: The same for time, s.
        missed_probability: The chance that a burn does not fire. One number, or one for each burn.
        ballistic_sigma: Of the logarithm of each craft's Cd A / m, which is lognormal with its
            nominal value as the mean. A small value is the relative error.
        density_sigma: The same for the atmosphere's density, which both craft share.
        navigation_covariance: (6, 6) of each estimate of the deputy's `rtn`, for `Replanning`,
            `StationKeeping` or feedback with a `sample_period`.
    """

    position_sigma: Field
    velocity_sigma: Field
    magnitude_sigma: Field
    pointing_sigma: Field
    timing_sigma: Field
    covariance: Field | None
    chief_covariance: Field | None
    magnitude_bias_sigma: Field | None
    pointing_bias_sigma: Field | None
    timing_bias_sigma: Field | None
    missed_probability: Field | None
    ballistic_sigma: Field | None
    density_sigma: Field | None
    navigation_covariance: Field | None

    def __init__(
        self,
        position_sigma: Numbers = 0.0,
        velocity_sigma: Numbers = 0.0,
        magnitude_sigma: Numbers = 0.0,
        pointing_sigma: Numbers = 0.0,
        timing_sigma: Numbers = 0.0,
        *,
        covariance: Numbers | None = None,
        chief_covariance: Numbers | None = None,
        magnitude_bias_sigma: Numbers | None = None,
        pointing_bias_sigma: Numbers | None = None,
        timing_bias_sigma: Numbers | None = None,
        missed_probability: Numbers | None = None,
        ballistic_sigma: Numbers | None = None,
        density_sigma: Numbers | None = None,
        navigation_covariance: Numbers | None = None,
    ) -> None:
        self.position_sigma = _for_each_axis(position_sigma, "position_sigma")
        self.velocity_sigma = _for_each_axis(velocity_sigma, "velocity_sigma")
        self.magnitude_sigma = _as_sigma(magnitude_sigma, "magnitude_sigma", most_axes=1)
        self.pointing_sigma = _as_sigma(pointing_sigma, "pointing_sigma", most_axes=1)
        self.timing_sigma = _as_sigma(timing_sigma, "timing_sigma", most_axes=1)
        self.covariance = as_covariance(covariance, "covariance")
        self.chief_covariance = as_covariance(chief_covariance, "chief_covariance")
        self.magnitude_bias_sigma = _optional(magnitude_bias_sigma, "magnitude_bias_sigma")
        self.pointing_bias_sigma = _optional(pointing_bias_sigma, "pointing_bias_sigma")
        self.timing_bias_sigma = _optional(timing_bias_sigma, "timing_bias_sigma")
        self.ballistic_sigma = _optional(ballistic_sigma, "ballistic_sigma")
        self.density_sigma = _optional(density_sigma, "density_sigma")
        self.navigation_covariance = as_covariance(navigation_covariance, "navigation_covariance")
        self.missed_probability = None
        if missed_probability is not None:
            chance = as_float64(missed_probability, "missed_probability")
            self.missed_probability = as_shape(chance, "missed_probability", chance.shape[:1])
            message = "`missed_probability` must be from 0 to 1."
            require(lambda chance: (chance >= 0) & (chance <= 1), message, chance)
        if covariance is not None:
            message = "Give `covariance`, or `position_sigma` and `velocity_sigma`, but not both."
            require(lambda a, b: a + b == 0, message, self.position_sigma, self.velocity_sigma)

    def __call__(self, key: Any, burns: int) -> Draw:
        """The errors of one sample, for a plan of this many slots."""
        return draw_from(self, noise_for(self, key, burns))


def noise_for(errors: Errors, key: Any, burns: int) -> Noise:
    def normal(key: Any, size: int) -> Array:
        return jax.random.normal(key, (size,), jnp.float64)

    # In this mode a longer random array begins with the shorter one, so adding a burn changes no
    # other draw.
    with jax.threefry_partitionable(True):
        main = normal(key, 6 + 5 * burns)
        noise = {"state": main[:6], "burns": main[6:].reshape(burns, 5)}
        # 2**31 keeps these keys apart from any that a user's sampler makes with small integers.
        chief, bias, drag, missed = (jax.random.fold_in(key, 2**31 + k) for k in range(4))
        biases = errors.magnitude_bias_sigma, errors.pointing_bias_sigma, errors.timing_bias_sigma
        if errors.chief_covariance is not None:
            noise["chief"] = normal(chief, 6)
        if any(sigma is not None for sigma in biases):
            noise["bias"] = normal(bias, 5)
        if errors.ballistic_sigma is not None or errors.density_sigma is not None:
            noise["drag"] = normal(drag, 3)
        if errors.missed_probability is not None:
            noise["missed"] = jax.random.uniform(missed, (burns,), jnp.float64)
    return noise


def _for_each_burn(errors: Errors, name: str, burns: int) -> Array:
    value = getattr(errors, name)
    if value.shape not in ((), (burns,)):
        raise ValueError(
            f"`{name}` must be one number, or one for each of the plan's {burns} slots, but has "
            f"shape {value.shape}."
        )
    return jnp.broadcast_to(value, (burns,))


def draw_from(errors: Errors, noise: Noise) -> Draw:
    burns = len(noise["burns"])

    def of_burns(kind: str, columns: slice) -> Array:
        own = _for_each_burn(errors, f"{kind}_sigma", burns)[:, None] * noise["burns"][:, columns]
        bias = getattr(errors, f"{kind}_bias_sigma")
        return own if bias is None else own + bias * noise["bias"][None, columns]

    def lognormal(sigma: Field | None, part: Any) -> Array | None:
        return None if sigma is None else jnp.expm1(sigma * noise["drag"][part] - sigma**2 / 2)

    state = noise["state"] * jnp.concatenate([errors.position_sigma, errors.velocity_sigma])
    roots = jax.tree.map(
        covariance_root, (errors.covariance, errors.chief_covariance, errors.navigation_covariance)
    )
    missed = None
    if errors.missed_probability is not None:
        missed = noise["missed"] < _for_each_burn(errors, "missed_probability", burns)
    return Draw(
        initial_state=state if roots[0] is None else roots[0] @ noise["state"],
        chief=None if roots[1] is None else roots[1] @ noise["chief"],
        magnitude=of_burns("magnitude", slice(1))[:, 0],
        pointing=of_burns("pointing", slice(1, 4)),
        timing=of_burns("timing", slice(4, 5))[:, 0],
        missed=missed,
        ballistic=lognormal(errors.ballistic_sigma, slice(2)),
        density=lognormal(errors.density_sigma, 2),
        navigation=roots[2],
    )
